"""The results that go into one report, and the check that they belong together."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fitpop import inference
from fitpop._errors import SettingError
from fitpop.fitting import Comparison, Fit, StepStudy
from fitpop.plot._panels import require
from fitpop.problem import Problem

if TYPE_CHECKING:
    from fitpop.inference import Bootstrap, Forecast, Posterior, Profile


@dataclass(frozen=True)
class Results:
    fit: Fit
    comparison: Comparison | None
    steps: StepStudy | None
    profiles: tuple["Profile", ...]
    bootstrap: "Bootstrap | None"
    posterior: "Posterior | None"
    forecast: "Forecast | None"

    def __post_init__(self) -> None:
        require(self.fit, Fit, "fit must be the result of fp.fit")
        ours = _identity(self.fit.problem)
        for argument, verb, result in self.studies():
            kind = {"comparison": Comparison, "steps": StepStudy}.get(argument)
            kind = kind or getattr(inference, _INFERENCE[argument])
            require(result, kind, f"{argument} must come from fp.{verb}")
            for part, theirs in _identity(result.problem).items():
                # A step study brings its own solvers.
                if theirs != ours[part] and (argument, part) != ("steps", "solver"):
                    raise SettingError(
                        f"{argument} is of another problem than the fit: they differ in the "
                        f"{part}. Write a report for each problem."
                    )

    def studies(self) -> Iterator[tuple[str, str, Any]]:
        """Each result beside the fit, after its argument's name and the verb that makes it."""
        given = [
            ("comparison", "compare_optimizers", self.comparison),
            ("steps", "step_study", self.steps),
            *(("profiles", "profile", profile) for profile in self.profiles),
            ("bootstrap", "bootstrap", self.bootstrap),
            ("posterior", "sample", self.posterior),
            ("forecast", "forecast", self.forecast),
        ]
        return (study for study in given if study[2] is not None)


_INFERENCE = {
    "profiles": "Profile",
    "bootstrap": "Bootstrap",
    "posterior": "Posterior",
    "forecast": "Forecast",
}


def _identity(problem: Problem) -> dict[str, object]:
    """What makes the objective what it is. Starts, bounds, priors and titles may differ."""
    series, predictor = problem._objective.series, problem._objective.predictor
    arrays = [(s.observed, s.output.times, s.output.opens, s.weights) for s in series]
    return {
        "model": problem.model._key,
        "data": [[None if part is None else part.tolist() for part in one] for one in arrays],
        "observations": [(s.output.expression.tree, s.noise) for s in series],
        "estimated parameters": set(problem.free),
        "fixed values": problem.fixed,
        "initial state": (predictor.grid[0], [e.tree for e in predictor.initial.values()]),
        "solver": problem.solver,
    }
