"""The results that go into one report, and the check that they belong together."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fitpop import fitting, inference
from fitpop._core.errors import SettingError
from fitpop.fitting import Comparison, Fit, StepStudy
from fitpop.inference import curves_hash
from fitpop.plot import require
from fitpop.problem import Problem

if TYPE_CHECKING:
    from fitpop.inference import Backtest, Bootstrap, Forecast, OverTime, Posterior, Profile


# What the page calls each argument of `write`.
TOPICS = {
    "comparison": "Optimisers",
    "steps": "Step size",
    "over_time": "Over time",
    "profiles": "Profiles",
    "bootstrap": "Bootstrap",
    "posterior": "Posterior",
    "forecast": "Forecast",
    "backtest": "Backtest",
}
# The verb that makes each, and its class by name, so that only what was given is imported.
_SOURCES = {
    "comparison": ("compare_optimizers", fitting, "Comparison"),
    "steps": ("step_study", fitting, "StepStudy"),
    "over_time": ("over_time", inference, "OverTime"),
    "profiles": ("profile", inference, "Profile"),
    "bootstrap": ("bootstrap", inference, "Bootstrap"),
    "posterior": ("sample", inference, "Posterior"),
    "forecast": ("forecast", inference, "Forecast"),
    "backtest": ("backtest", inference, "Backtest"),
}


@dataclass(frozen=True)
class Results:
    fit: Fit
    comparison: Comparison | None
    steps: StepStudy | None
    profiles: tuple["Profile", ...]
    bootstrap: "Bootstrap | None"
    posterior: "Posterior | None"
    forecast: "Forecast | None"
    over_time: tuple["OverTime", ...] = ()
    backtest: "Backtest | None" = None

    def __post_init__(self) -> None:
        require(self.fit, Fit, "fit must be the result of fp.fit")
        ours = _identity(self.fit.problem)
        for argument, result in self.analyses():
            verb, package, kind = _SOURCES[argument]
            require(result, getattr(package, kind), f"{argument} must come from fp.{verb}")
            for part, theirs in _identity(result.problem).items():
                # A step study brings its own solvers.
                if theirs != ours[part] and (argument, part) != ("steps", "solver"):
                    raise SettingError(
                        f"{argument} is of another problem than the fit: they differ in the "
                        f"{part}. Write a report for each problem."
                    )

    def analyses(self) -> Iterator[tuple[str, Any]]:
        """Each result that was given beside the fit, after the name of its argument."""
        for argument in TOPICS:
            given = getattr(self, argument)
            if argument in ("profiles", "over_time"):
                yield from ((argument, one) for one in given)
            elif given is not None:
                yield argument, given


def _identity(problem: Problem) -> dict[str, object]:
    """What makes the objective what it is. Starts, bounds, priors and titles may differ."""
    series = problem._objective.series
    predictors = [part.objective.predictor for part in problem._objective.parts]
    arrays = [(s.observed, s.output.times, s.output.opens, s.weights) for s in series]
    return {
        "model": problem.model._key,
        "data": [[None if part is None else part.tolist() for part in one] for one in arrays],
        "observations": [(s.output.expression.tree, s.noise, s.extras) for s in series],
        "estimated parameters": set(problem.free),
        "fixed values": problem.fixed,
        "curves": curves_hash(problem),
        "initial state": [(p.grid[0], [e.tree for e in p.initial.values()]) for p in predictors],
        "steady state": [p.steady and p.steady.stated for p in predictors],
        "solver": problem.solver,
    }
