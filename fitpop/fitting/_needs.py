"""The one check of what a verb needs of its problem or its fit."""

from fitpop._core.advice import advise
from fitpop._core.errors import SettingError, shorten
from fitpop._core.verbs import PROBLEM, VERBS
from fitpop.fitting._result import Fit, GroupFit
from fitpop.problem import Problem


def require_for(name: str, subject: object, what: str = "The fit") -> None:
    """Refuse a subject that the verb cannot work on, in a sentence that names what does work."""
    verb = VERBS[name]
    if verb.takes == PROBLEM:
        if not isinstance(subject, Problem):
            raise SettingError(f"Expected a Problem, not {shorten(subject)}.")
        if not subject.free and verb.needs_estimates:
            raise SettingError(advise("Nothing is to be estimated. Give a parameter as {param}."))
        problem = subject
    else:
        problem = require_fit(subject, verb.function, what, verb.needs_estimates).problem
    for need, refusal in verb.needs.items():
        require_of(problem, need, refusal)


def require_of(problem: Problem, need: str, refusal: str, **values: object) -> None:
    """`refusal` is a template for `advise`, in which `{solver}` is the problem's."""
    if need not in problem._objective.offers:
        raise SettingError(advise(refusal, solver=problem.solver, **values))


def require_fit(fit: object, verb: str, what: str = "The fit", converged: bool = True) -> Fit:
    """A whole fit. If it must have `converged`, it must also leave some noise to measure."""
    if not isinstance(fit, Fit):
        raise SettingError(f"{verb} needs the result of fp.fit(problem), not {shorten(fit)}.")
    if isinstance(fit, GroupFit):
        raise SettingError(
            f"{verb} needs the whole fit and not one group's share, as the groups' estimates "
            "depend on each other."
        )
    if converged and not fit.converged:
        raise SettingError(
            f"{what} has not converged ({fit.verdict.status}), so {verb} has no optimum to work "
            "from. Fit again with more starts, a better start or a larger budget."
        )
    objective = fit._objective
    if converged and objective.is_least_squares and objective.observations <= objective.size:
        raise SettingError(
            f"{what} has {objective.observations} values for {objective.size} parameters, which "
            f"leaves {verb} none to measure the noise. Add data, or fix some parameters."
        )
    return fit
