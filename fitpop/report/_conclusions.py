"""What the results come to, in sentences: the verdict, the conclusions and the doubts."""

import math
from typing import NamedTuple

from fitpop._core.display import first_few, number, with_uncertainty
from fitpop.fitting import Fit, explained
from fitpop.report._inference import interval_conclusions
from fitpop.report._results import TOPICS, Results


class Assessment(NamedTuple):
    """The `tone` is "good", "doubtful" or "bad"."""

    tone: str
    headline: str
    advice: str


# Sentences by topic. Out of its section, a sentence needs its topic to be understood.
Findings = dict[str, list[str]]


def verdict(results: Results) -> Assessment:
    fit = results.fit
    if not fit.converged:
        missed = ", and does not describe the data" * bool(fit.verdict.undescribed)
        headline = f"The fit did not converge ({fit.verdict.status}){missed}."
        return Assessment("bad", headline, "Its values are the best point seen, not estimates.")
    if fit.verdict.undescribed:
        advice = "The search converged, but the curve misses the data. Do not rely on what follows."
        return Assessment("bad", "The model does not describe the data.", advice)
    if _lower_objective(results) or any(one.better is not None for one in results.profiles):
        headline = "The fit converged, but not at the best point."
        return Assessment("bad", headline, "Another search found a lower objective.")
    sampled = results.posterior, results.forecast, *results.over_time
    if any(one is not None and not one.converged for one in sampled):
        headline = "The fit converged, but the MCMC run did not."
        return Assessment("bad", headline, "Do not use the posterior, or a forecast made from it.")
    if not doubts(results):
        return Assessment("good", "The fit converged.", "None of fitpop's checks raised a doubt.")
    flags = " and ".join(str(fit.verdict).partition(", ")[2].rsplit(", ", 1))
    advice = "Read the doubts below before you use the result."
    opening = f"Some estimates are {flags}. " if flags else ""
    return Assessment("doubtful", "The fit converged, with doubts.", opening + advice)


def conclusions(results: Results) -> Findings:
    fit = results.fit
    findings: Findings = {}
    if fit.converged:
        caveat = fit._caveat.splitlines()
        estimates = [_estimates(fit)] * len(fit.table.head(1))
        terms = [sentence.partition(" fp.over_time")[0] for sentence in fit._on_terms()]
        findings["Fit"] = [*caveat, *estimates, *terms, *explained(fit.problem._objective, fit._x)]
    findings[TOPICS["over_time"]] = [one._conclusion for one in results.over_time if one.converged]
    if results.comparison is not None:
        unaided = [] if results.comparison.precondition else ["The libraries ran unaided."]
        findings[TOPICS["comparison"]] = [*unaided, *results.comparison.conclusions]
    if results.steps is not None:
        findings[TOPICS["steps"]] = [*results.steps.conclusions]
    findings |= interval_conclusions(results)
    return {topic: sentences for topic, sentences in findings.items() if sentences}


def doubts(results: Results) -> Findings:
    """Every result's warnings, each once, and what only the results together show."""
    fit = results.fit
    topics = dict.fromkeys([*fit._lack_of_fit, *_lower_objective(results), *fit.warnings], "Fit")
    topics |= dict.fromkeys(fit.misfits, "Residuals")
    topics |= dict.fromkeys(fit.process_noise, "Chance")
    for argument, result in results.analyses():
        for sentence in result.warnings:
            topics.setdefault(sentence, TOPICS[argument])
    findings: Findings = {}
    for sentence, topic in topics.items():
        findings.setdefault(topic, []).append(sentence)
    return findings


def _estimates(fit: Fit) -> str:
    parts = []
    for name, value, error in fit.table.itertuples(index=False):
        if math.isfinite(error):
            joined = " ± ".join(with_uncertainty(value, error))
            parts.append(f"{name} = {joined}")
        elif math.isinf(error):
            parts.append(f"{name} is not determined by the data")
        else:
            why = "on a bound" if name in fit.at_bounds else "no standard error"
            parts.append(f"{name} = {number(value)} ({why})")
    return f"Estimates, with one standard error: {first_few(parts)}."


def _lower_objective(results: Results) -> list[str]:
    if results.comparison is None:
        return []
    fit, best = results.fit, results.comparison.best
    objective = fit.problem._objective
    if fit.objective <= best.objective + objective.leeway(best.objective):
        return []
    return [
        f"In the comparison, {best.optimizer} reached a {objective.description} of "
        f"{number(best.objective, 8)}, below this fit's {number(fit.objective, 8)}. "
        "Fit again from that point, or with more starts."
    ]
