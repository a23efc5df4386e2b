"""What the results come to, in sentences: the verdict, the conclusions and the doubts."""

import math
from typing import NamedTuple

from fitpop._core.display import first_few, number, with_uncertainty
from fitpop._core.doubts import Doubt
from fitpop.fitting import Fit, explained
from fitpop.report._results import REPORTED, Results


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
    if _lower_objective(results) or any(
        one.better is not None for one in results.get("profiles", ())
    ):
        headline = "The fit converged, but not at the best point."
        return Assessment("bad", headline, "Another search found a lower objective.")
    if not all(getattr(one, "converged", True) for one in results.values()):
        headline = "The fit converged, but the MCMC run did not."
        return Assessment("bad", headline, "Do not use the posterior, or a forecast made from it.")
    if not doubts(results):
        return Assessment("good", "The fit converged.", "None of fitpop's checks raised a doubt.")
    flags = " and ".join(
        filter(None, [", ".join(fit.verdict._flags[:-1]), *fit.verdict._flags[-1:]])
    )
    advice = "Read the doubts below before you use the result."
    opening = f"Some estimates are {flags}. " if flags else ""
    return Assessment("doubtful", "The fit converged, with doubts.", opening + advice)


def conclusions(results: Results) -> Findings:
    fit = results.fit
    findings: Findings = {}
    if fit.converged:
        caveat = fit._caveat.splitlines()
        estimates = [_estimates(fit)] * len(fit.table.head(1))
        terms = fit._on_terms()
        findings["Fit"] = [*caveat, *estimates, *terms, *explained(fit.problem._objective, fit._x)]
    for argument, result in results.items():
        findings[REPORTED[argument].topic] = list(result._conclusions)
    return {topic: sentences for topic, sentences in findings.items() if sentences}


def doubts(results: Results) -> Findings:
    """Every result's warnings, each once, and what only the results together show."""
    fit = results.fit
    topics = dict.fromkeys([*fit._lack_of_fit, *_lower_objective(results), *fit.warnings], "Fit")
    topics |= dict.fromkeys(fit.misfits, "Residuals") | dict.fromkeys(fit.process_noise, "Chance")
    for argument, result in results.items():
        for doubt in result.warnings:
            topics.setdefault(doubt, REPORTED[argument].topic)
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


def _lower_objective(results: Results) -> list[Doubt]:
    if "comparison" not in results:
        return []
    fit, best = results.fit, results["comparison"].best
    objective = fit.problem._objective
    if fit.objective <= best.objective + objective.leeway(best.objective):
        return []
    finding = (
        f"In the comparison, {best.optimizer} reached a {objective.description} of "
        f"{number(best.objective, 8)}, below this fit's {number(fit.objective, 8)}."
    )
    return [Doubt("local-optimum", finding, "Fit again from that point, or with more starts.")]
