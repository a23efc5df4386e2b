"""Advice, worded both for Python and for the command line, where it names a flag or a study's key.

A message is built with `+`, as in `f"{name} is not determined. " + advise("See {profile}.")`. An
f-string would keep only the wording for Python.
"""

from collections.abc import Iterable
from typing import Any, Self


class Text(str):
    """The wording for Python, which knows its wording for a `command`."""

    command: str

    def __new__(cls, python: str, command: str | None = None) -> Self:
        text = super().__new__(cls, python)
        text.command = for_command(python) if command is None else command
        return text

    def __add__(self, other: str) -> "Text":
        return join("", [self, other])

    def __radd__(self, other: str) -> "Text":
        return join("", [other, self])

    def __mul__(self, count: Any) -> "Text":
        return join("", [self] * count)


def for_command(text: str) -> str:
    return text.command if isinstance(text, Text) else text


def join(separator: str, parts: Iterable[str]) -> Text:
    listed = list(parts)
    return Text(separator.join(listed), separator.join(map(for_command, listed)))


def advise(template: str, /, **values: object) -> Text:
    """Fill each `{name}` from `values`, or else from `TERMS`. Users' text belongs in `values`."""
    known: dict[str, object] = {**TERMS, **values}
    commands = {name: one.command for name, one in known.items() if isinstance(one, Text)}
    return Text(template.format_map(known), template.format_map(known | commands))


TERMS = {
    "ode": Text("fp.Ode()", "--solver ode"),
    "mickens": Text("fp.Mickens(step)", "--solver mickens --step H"),
    "linear_noise": Text("fp.LinearNoise()", "--solver linear-noise"),
    "gillespie": Text("fp.Gillespie()", "--solver gillespie"),
    "tau_leap": Text("fp.TauLeap(step)", "--solver tau-leap --step H"),
    "euler_multinomial": Text("fp.EulerMultinomial(step)", "--solver euler-multinomial --step H"),
    "as_flows": Text("model.as_flows()", "--set model.as_flows=true"),
    "replicates": Text("replicates=", "--replicates"),
    "simulate": Text("fp.simulate", "`fitpop simulate`"),
    "profile": Text("fp.profile", "`fitpop profile`"),
    "bootstrap": Text("fp.bootstrap", "`fitpop bootstrap`"),
    "sample": Text("fp.sample", "`fitpop sample`"),
    "forecast": Text("fp.forecast", "`fitpop forecast`"),
    "over_time": Text("fp.over_time", "`fitpop over-time`"),
    "step_study": Text("step_study", "`fitpop steps`"),
    "plot_profile": Text("fp.plot.profile", "its figure, in `fitpop report --profile`"),
    "from_posterior": Text("the result of fp.sample", "the source posterior"),
    "from_draws": Text(
        "the result of fp.bootstrap or fp.sample", "the source bootstrap or posterior"
    ),
    "more_starts": Text("more starts (starts=16)", "more starts (--set fit.starts=16)"),
    "budget": Text("max_evaluations", "max_evaluations (--set fit.max_evaluations=N)"),
    "priors": Text("priors=True", "--priors"),
    "by": Text('by="district"', "--by district"),
    "each": Text("each=True", "each = true"),
    "param": Text("fp.Param(start)", "{ start = 1, lower = 0 }"),
    "steps": Text("fp.Steps", '{ name = "steps", levels = ..., at = ... }'),
    "covariate": Text("fp.Covariate(times, values)", '{ name = "covariate", times = ... }'),
    # The options of `read_table` are flags of `fitpop init`.
    "sheet": Text("the option sheet", "--sheet"),
    "encoding": Text("the option encoding", "--encoding"),
    "separator": Text("the option separator", "--separator"),
    "header": Text("the option header", "--header"),
    "column_names": Text("names=[...]", "--names"),
    "decimal": Text("the option decimal", "--decimal"),
    "missing": Text("the option missing", "--missing"),
    # Any command may meet dates that need these.
    "date_format": Text("date_format", "date_format (--date-format in init)"),
    "dayfirst": Text("dayfirst", "dayfirst (--dayfirst or --monthfirst in init)"),
    "incomplete": Text("incomplete=fp.Delay(3, 2)", "incomplete = { mean = 3, sd = 2 }"),
    "poisson": Text("fp.noise.Poisson()", 'noise = "poisson"'),
    "normal": Text("fp.noise.Normal('sigma')", 'noise = { name = "normal", sigma = "sigma" }'),
}
