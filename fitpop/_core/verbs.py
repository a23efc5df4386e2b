"""Each verb's options, what it needs of a likelihood, its JSON and its section of the report.

Study files, commands and the report are all made from this table. It names functions and figures
as text, so that reading it imports none of them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

# What a verb takes first. A source is a fit, a bootstrap or a posterior.
PROBLEM, FIT, SOURCE = "problem", "fit", "source"
# What it may need of a likelihood.
GRADIENT, PARTICLES, INDEPENDENT_ROWS = "gradient", "particles", "independent rows"


class Option(NamedTuple):
    """A key of the verb's table in a study file. With `help` it is also a flag.

    Attributes:
        kind: Which values it takes, as `study/_format.py` and `cli/_commands.py` list them.
        flag: The flag's name, if that is not the key.
    """

    key: str
    kind: str
    help: str = ""
    flag: str = ""


@dataclass(frozen=True)
class Verb:
    """Its name in `VERBS` is that of its command, and of its table in a study file.

    Attributes:
        function: What users call, in `fitpop`. `run` is what a command calls, if that differs.
        result: The class that the function returns.
        json: The result's attributes that its JSON has. One with `?` is left out where empty.
        files: What the command can write, besides its table.
        needs: For each thing that it needs of the likelihood, the sentence that refuses.
        needs_estimates: Whether the fit must have converged, or the problem have a `Param`.
        argument: Under which `report.write` takes the result. Its section is headed `topic`.
        figure: In `fitpop.plot`, what gives the panels of its figure.
    """

    function: str
    takes: str
    result: str
    panel: str
    help: str
    example: str
    options: Sequence[Option]
    json: str
    run: str = ""
    files: Sequence[str] = ()
    needs: Mapping[str, str] = field(default_factory=dict)
    needs_estimates: bool = True
    argument: str = ""
    topic: str = ""
    figure: str = ""
    caption: str = ""


_SEED = Option("seed", "whole", "The seed of the random numbers.")
_LEVEL = Option("level", "number", "The level of the intervals. By default 0.95.")
_OPTIMIZER = Option("optimizer", "text", "l-bfgs-b (the default), cobyla or lmfit.")
_SEARCH = (
    Option("max_evaluations", "whole", "The most evaluations for each search."),
    Option(
        "precondition", "off", "Give the library the raw problem and its own defaults.", "unaided"
    ),
)
_BANDS = (
    Option("until", "time", "The last time: a number or a date."),
    Option("times", "times"),
    Option("source", "source", "Where the uncertainty comes from: fit, bootstrap or posterior."),
    _LEVEL,
    _SEED,
)

VERBS = {
    "fit": Verb(
        "fit", PROBLEM, "fitting.Fit", "Fit",
        "Estimate the parameters, with standard errors and a verdict.",
        "niamey --optimizer cobyla --step 0.01",
        [
            _OPTIMIZER,
            Option("starts", "starts", "How many searches to run, from scattered starts."),
            _SEED,
            *_SEARCH,
            Option("priors", "flag", "Count the priors, and find the posterior's mode."),
        ],
        "optimizer converged verdict objective params stderr derived derived_stderr at_bounds "
        "correlation evaluations seed priors smoothness degrees_of_freedom aic misfits "
        "process_noise monte_carlo?",
        files=["save"],
    ),
    "compare": Verb(
        "compare_optimizers", PROBLEM, "fitting.Comparison", "Fit",
        "Fit by L-BFGS-B, COBYLA and lmfit, and set them side by side.",
        "niamey --unaided",
        [Option("optimizers", "texts", "Only this one. May be repeated.", "optimizer"), *_SEARCH],
        "table conclusions",
        needs={
            GRADIENT: "{solver} is fitted by particle filters, and not by these optimisers: "
            "compare them with {linear_noise} or {ode}."
        },
        argument="comparison",
        topic="Optimisers",
    ),
    "steps": Verb(
        "step_study", PROBLEM, "fitting.StepStudy", "Fit",
        "Refit at each step size, to see how much of an estimate is the solver's.",
        "niamey --steps 2,1,0.1",
        [Option("steps", "numbers", "The steps to try."), Option("at", "values"), _OPTIMIZER],
        "table ode order extrapolated recommended costs conclusions",
        argument="steps",
        topic="Step size",
    ),
    "filter": Verb(
        "particle_filter", PROBLEM, "fitting.Filtered", "Fit",
        "Estimate the log-likelihood at the study's starting values, by particle filters.",
        "study.toml --solver euler-multinomial --step 0.25",
        [
            Option("particles", "whole", "How many each filter has."),
            Option("replicates", "whole", "How many separate filters to run."),
            _SEED,
        ],
        "log_likelihood stderr particles seed replicates table states",
        needs={
            PARTICLES: "A particle filter needs runs by chance, which only a stochastic solver "
            "makes. In place of {solver}, use {euler_multinomial} or {gillespie}."
        },
        needs_estimates=False,
    ),
    "profile": Verb(
        "profile", FIT, "inference.Profile", "Uncertainty",
        "Give profile-likelihood intervals.",
        "boarding-school --name R0 --name 1/gamma",
        [
            Option(
                "names", "texts",
                "A parameter, derived quantity or expression. May be repeated. By default, all.",
                "name",
            ),
            _LEVEL,
        ],
        "name estimate table inflation?",
        run="inference.profiles_at",
        argument="profiles",
        topic="Profiles",
        figure="profile_panels",
        caption="How much worse the best fit gets as a quantity is held away from its estimate. "
        "The interval is where the curve lies below the dashed line.",
    ),
    "bootstrap": Verb(
        "bootstrap", FIT, "inference.Bootstrap", "Uncertainty",
        "Give intervals by refitting simulated data.",
        "boarding-school --replicates 1000",
        [
            Option("replicates", "whole", "How many data sets to refit. By default 200."),
            Option("method", "text", "parametric (the default) or residual."),
            _SEED,
        ],
        "method replicates failures seed table",
        files=["draws"],
        needs={
            GRADIENT: "Hundreds of fits by {solver} would take too long for a bootstrap: use "
            "{profile} or {sample}, or {linear_noise}."
        },
        argument="bootstrap",
        topic="Bootstrap",
    ),
    "sample": Verb(
        "sample", FIT, "inference.Posterior", "Uncertainty",
        "Draw from the posterior by MCMC, until the chains converge.",
        "hare-lynx --draws draws.csv",
        [
            _SEED,
            Option("max_steps", "whole", "The budget of steps for each walker."),
            *(Option(key, "whole") for key in ("min_steps", "ensembles", "walkers", "particles")),
            Option("moves", "text"),
        ],
        "converged seed steps ensembles walkers acceptance table particles?",
        files=["checkpoint", "draws", "save"],
        needs_estimates=False,
        argument="posterior",
        topic="Posterior",
    ),
    "over_time": Verb(
        "over_time", SOURCE, "inference.OverTime", "Uncertainty",
        "Follow Rt, a changing rate or any expression through time, with a band.",
        "boarding-school --name Rt --name S/N --plot rt.png",
        [
            Option(
                "names", "texts",
                "Rt, or any expression. May be repeated. By default, the curves and Rt.", "name",
            ),
            *_BANDS,
            Option("infections", "infections"),
            Option("infected", "texts"),
        ],
        "name source converged level seed table",
        run="inference.quantities_over_time",
        files=["plot"],
        argument="over_time",
        topic="Over time",
        figure="over_time_panels",
        caption="A band holds the quantity at any one time, and takes the model to be right.",
    ),
    "nowcast": Verb(
        "nowcast", SOURCE, "inference.Nowcast", "Run forward",
        "Estimate the final counts of rows whose reports are still arriving.",
        "study.toml --plot nowcast.png",
        _BANDS[2:],
        "source converged level seed table",
        files=["plot"],
        argument="nowcast",
        topic="Nowcast",
        figure="nowcast_panels",
        caption="A band holds a row's final count, if reports keep to the stated delay.",
    ),
    "forecast": Verb(
        "forecast", SOURCE, "inference.Forecast", "Run forward",
        "Give bands for the curve and for new observations.",
        "boarding-school --until 20 --change beta=0.5 --at 4",
        [
            *_BANDS,
            Option("change", "changes", "An intervention, as in beta=beta/2. May be repeated."),
            Option("at", "time", "When the intervention starts."),
        ],
        "source converged level seed change at table extinction",
        files=["hubverse", "plot"],
        argument="forecast",
        topic="Forecast",
        figure="forecast_panels",
        caption="The narrow band is for the model's curve, and the wide one for a new observation. "
        "Both take the model to be right.",
    ),
    "backtest": Verb(
        "backtest", FIT, "inference.Backtest", "Run forward",
        "Refit at past times, forecast, and score against repeating the last week.",
        "boarding-school --horizon 2 --origins 3",
        [
            Option("horizon", "number", "How far ahead. By default 14 days, or 4 rows."),
            Option("origins", "origins", "From at most this many times. By default 10."),
            Option("origins", "times", "From this time. May be repeated.", "origin"),
            Option("level", "number", "The level of the bands. By default 0.9."),
            Option("replicates", "whole"),
            Option("starts", "whole"),
            _SEED,
        ],
        "horizon level seed baseline relative_score coverage baseline_coverage scores table",
        files=["hubverse", "plot"],
        needs={
            GRADIENT: "A backtest would take too many fits by {solver}: run it on a fit with "
            "{linear_noise}."
        },
        needs_estimates=False,
        argument="backtest",
        topic="Backtest",
        figure="backtest_panels",
        caption="Each forecast is from a fit to the data as they stood when it begins.",
    ),
}  # fmt: skip
