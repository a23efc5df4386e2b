"""Every key of a study file. Most are the keyword arguments of the function that they feed."""

from typing import Any

from fitpop._core.errors import SettingError, shorten
from fitpop.study._kinds import (
    EXPRESSION,
    FLAG,
    MOMENT,
    NUMBER,
    NUMBERS,
    TEXT,
    TEXTS,
    WHOLE,
    ByName,
    Choice,
    Either,
    Kind,
    ListOf,
    OneOf,
    Table,
    UnknownKey,
)

VERSION = 1

# The distributions of scipy.stats that a prior may be, and their shape parameters.
_PRIORS = {
    "beta": ("a", "b"), "cauchy": (), "expon": (), "gamma": ("a",), "halfcauchy": (),
    "halfnorm": (), "invgamma": ("a",), "laplace": (), "logistic": (), "lognorm": ("s",),
    "loguniform": ("a", "b"), "norm": (), "t": ("df",), "triang": ("c",),
    "truncnorm": ("a", "b"), "uniform": (), "weibull_min": ("c",),
}  # fmt: skip
_PRIOR = Choice(
    "prior",
    {
        name: Table(dict.fromkeys([*shapes, "loc", "scale"], NUMBER), shapes)
        for name, shapes in _PRIORS.items()
    },
)
_PARAM = Table(
    {"start": NUMBER, "lower": NUMBER, "upper": NUMBER, "prior": _PRIOR},
    ["start"],
    "a table such as { start = 1, lower = 0 }",
)
_STEP = Table({"step": NUMBER}, ["step"])
_NAMES = Either(TEXT, TEXTS)
SOLVER = Choice(
    "solver",
    {
        "ode": Table(
            {"method": TEXT, "rtol": NUMBER, "atol": NUMBER, "max_step": NUMBER, "max_steps": WHOLE}
        ),
        "mickens": Table({"step": NUMBER, "phi": TEXT}, ["step"]),
        "euler": _STEP,
        "rk4": _STEP,
        "gillespie": Table({"max_events": WHOLE, "stop_at": _NAMES}),
        "tau-leap": Table({"step": NUMBER, "stop_at": _NAMES}, ["step"]),
    },
)
_NOISE = Choice(
    "noise",
    {
        "normal": Table({"sigma": EXPRESSION}, ["sigma"]),
        "log-normal": Table({"sigma": EXPRESSION}, ["sigma"]),
        "poisson": Table({}),
        "negative-binomial": Table({"k": EXPRESSION}, ["k"]),
    },
)
_OBSERVE = Table(
    {
        "data": TEXT,
        "model": TEXT,
        "noise": _NOISE,
        "window": EXPRESSION,
        "weights": EXPRESSION,
        "cumulative": FLAG,
        "label": TEXT,
    },
    ["data", "model"],
)
READING: dict[str, Kind] = {
    "sheet": Either(TEXT, WHOLE),
    "encoding": TEXT,
    "separator": TEXT,
    "header": WHOLE,
    "names": TEXTS,
    "decimal": TEXT,
    "dayfirst": FLAG,
    "date_format": TEXT,
    "missing": ListOf(EXPRESSION, 'a list such as ["none", -999]'),
    "text": TEXTS,
}
_DATA = Table(
    {
        "file": TEXT,
        "url": TEXT,
        "sha256": TEXT,
        "time": _NAMES,
        "t0": MOMENT,
        **READING,
        "widen": Table(
            {"time": _NAMES, "series": TEXT, "value": TEXT, "duplicates": TEXT}, ["series", "value"]
        ),
        "count_cases": Table({"time": TEXT, "every": NUMBER, "by": TEXT, "end": MOMENT}),
    },
    ["time"],
)
_FACTORS = ListOf(EXPRESSION, "a list with an entry for each stage")
_MODEL = Table(
    {
        "name": TEXT,
        "states": TEXTS,
        "flows": ByName(TEXT),
        "equations": ByName(EXPRESSION),
        "derived": ByName(EXPRESSION),
        "phi": TEXT,
        "defaults": ByName(NUMBER),
        # What the catalogue's functions take.
        "stages": WHOLE,
        "infectivity": _FACTORS,
        "exit_rates": _FACTORS,
    },
    expected='a table headed [model], with a key such as name = "sir"',
)
_VALUES = ByName(NUMBER)
_SEARCH = {"max_evaluations": WHOLE, "precondition": FLAG}
_STUDY = Table(
    {
        "format": WHOLE,
        "title": TEXT,
        "notes": _NAMES,
        "data": _DATA,
        "model": _MODEL,
        "params": ByName(Either(NUMBER, _PARAM)),
        "initial": ByName(EXPRESSION),
        "derived": ByName(EXPRESSION),
        "solver": SOLVER,
        "observe": Either(ListOf(_OBSERVE, "tables headed [[observe]]"), _OBSERVE),
        "fit": Table(
            {
                "optimizer": TEXT,
                "starts": Either(WHOLE, ListOf(_VALUES, "a list such as [{ beta = 1 }]")),
                "seed": WHOLE,
                **_SEARCH,
            }
        ),
        "compare": Table({"optimizers": TEXTS, **_SEARCH}),
        "steps": Table({"steps": NUMBERS, "at": _VALUES, "optimizer": TEXT}),
        "profile": Table({"names": TEXTS, "level": NUMBER}),
        "bootstrap": Table({"replicates": WHOLE, "method": TEXT, "seed": WHOLE}),
        "sample": Table(
            dict.fromkeys(["seed", "max_steps", "min_steps", "ensembles", "walkers"], WHOLE)
        ),
        "forecast": Table(
            {
                "source": OneOf("source", ["fit", "bootstrap", "posterior"]),
                "until": MOMENT,
                "times": ListOf(MOMENT, "a list of numbers or dates"),
                "change": ByName(EXPRESSION),
                "at": MOMENT,
                "level": NUMBER,
                "seed": WHOLE,
            }
        ),
        "simulate": Table(
            {
                "until": MOMENT,
                "every": NUMBER,
                "times": NUMBERS,
                "solver": SOLVER,
                "params": ByName(Either(NUMBER, NUMBERS)),
                "initial": ByName(Either(EXPRESSION, NUMBERS)),
                "replicates": WHOLE,
                "seed": WHOLE,
            }
        ),
    },
    ["model"],
)


def checked_study(tables: dict[str, Any]) -> dict[str, Any]:
    """The study's tables with every key known and of the right kind, used by a command or not."""
    version = tables.get("format", VERSION)
    if type(version) is int and version != VERSION:
        raise SettingError(
            f"format is {shorten(version)}, but this fitpop reads format {VERSION}. "
            "A later format needs a later fitpop."
        )
    try:
        return _STUDY.read(tables, "")
    except UnknownKey as error:
        raise SettingError(f"{error}{_home_of(error.name)}") from None


def _home_of(name: str) -> str:
    """TOML puts a key into the last table above it, which is easily the wrong one."""
    if name in ("format", "title", "notes"):
        return f" {name} belongs at the top of the file, above the first [table]."
    tables = {f"[{key}]": kind for key, kind in _STUDY.keys.items() if isinstance(kind, Table)}
    tables |= {"[[observe]]": _OBSERVE, "[solver]": _STEP}
    homes = [heading for heading, table in tables.items() if name in table.keys]
    return f" {name} is a key of {' and '.join(homes)}." if homes else ""
