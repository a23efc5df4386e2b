"""The results that go into one report, and the check that they belong together."""

from collections.abc import Iterable
from typing import Any

from fitpop._core.errors import SettingError, require_known
from fitpop._core.lazy import named
from fitpop._core.verbs import VERBS
from fitpop.fitting import Fit, Several
from fitpop.inference import curves_hash
from fitpop.plot import require
from fitpop.problem import Problem

# By argument of `write`, the verbs that have a section.
REPORTED = {verb.argument: verb for verb in VERBS.values() if verb.argument}
# The arguments that take a list, and what it becomes.
_LISTS = {"profiles": "inference.Profiles", "over_time": "inference.Quantities"}


class Results(dict[str, Any]):
    """By argument, in the order of `REPORTED`, each result that was given beside the `fit`."""

    def __init__(self, fit: Fit, **given: Any) -> None:
        require(fit, Fit, "fit must be the result of fp.fit")
        require_known("argument of write", given, REPORTED)
        self.fit, ours = fit, _identity(fit.problem)
        for argument, verb in REPORTED.items():
            if (result := given.get(argument)) is None:
                continue
            is_list = argument in _LISTS and isinstance(result, Iterable)
            if argument == "profiles" and not is_list:
                require(result, list, "profiles must be a list of results of fp.profile")
            listed = list(result) if is_list else [result]
            for one in listed:
                require(one, named(verb.result), f"{argument} must come from fp.{verb.function}")
                for part, theirs in _identity(one.problem).items():
                    # A step study brings its own solvers.
                    if theirs != ours[part] and (argument, part) != ("steps", "solver"):
                        raise SettingError(
                            f"{argument} is of another problem than the fit: they differ in the "
                            f"{part}. Write a report for each problem."
                        )
            if argument in _LISTS and not isinstance(result, Several):
                result = named(_LISTS[argument])(listed)
            if listed:
                self[argument] = result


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
