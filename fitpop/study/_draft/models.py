"""Set-ups to try on a series, the most informative first, each with starts taken from the data."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.errors import DataError, shorten
from fitpop.study._draft.counts import Counts
from fitpop.study._draft.layout import Layout

# The days that an infection lasts, where the user gives no figure.
_INFECTIOUS_DAYS = 7
_REMARKS = {
    "beta": "The rate of transmission.",
    "gamma": "One over the infectious period.",
    "N": "The susceptible pool: those who could fall ill and be counted.",
    "I0": "The number infectious at the start.",
    "k": "The smaller, the more the counts scatter.",
}


@dataclass(frozen=True)
class SetUp:
    """The tables of a study that concern its model. `notes` are for the reader of its results."""

    tables: dict[str, Any]
    guesses: list[str]
    notes: list[str] = field(default_factory=list)
    remarks: dict[str, str] = field(default_factory=dict)


def epidemics(
    layout: Layout, counts: Counts, meaning: str, period: float | None
) -> Iterator[SetUp]:
    """SIR. What the counts turn out not to determine is fixed in the later set-ups."""
    times, values = counts.times, counts.values
    gap = float(np.median(np.diff(np.unique(times))))
    observe: dict[str, Any] = {"data": counts.text, "model": "incidence(infection)"}
    if " + " in counts.text:
        observe["label"] = "total"
    level = values
    if meaning == "current":
        observe["model"] = "I"
    elif meaning == "cumulative":
        observe["cumulative"] = True
        times, values = times[1:], np.maximum(np.diff(values), 0)
        level = values / np.maximum(np.diff(counts.times), 1e-9 * gap)
    else:
        reports = np.unique(layout.times[~np.isnan(layout.times)])
        spans = np.diff(reports) / gap
        # Whole windows that are absent, now and then, are missing reports and not longer ones.
        regular = np.isclose(spans, 1).mean() > 0.8 and np.allclose(spans, spans.round())
        observe["window"] = _rounded(gap, 12) if regular else "previous"
        before = np.concatenate([[reports[0] - gap], reports])[np.searchsorted(reports, times)]
        level = values / (gap if regular else times - before)

    growth, first = _early_growth(times, level)
    duration = period or {"day": _INFECTIOUS_DAYS, "week": 1}.get(layout.unit, _rounded(gap))
    ill = first if meaning == "current" else first / (1 / duration + growth)
    total = values.sum() * (gap / duration if meaning == "current" else 1)
    pool = max(total * max(1.2, 1 / (2 * growth * duration)), 2 * values.max(), 10 * ill)
    params: dict[str, Any] = {
        "beta": _free(1 / duration + growth),
        "gamma": f"1 / {duration:g}",
        "N": _free(pool),
    }
    params["I0"] = _free(ill)
    span = f"{duration:g} {layout.unit or 'time unit'}{'s' * (duration != 1)}"
    given = f"fixed at {span}" if period else f"a guess, {span}. Set gamma from the known one"
    assumed = [
        f"The infectious period is {given}: beta, N and R0 depend on it. "
        "The growth rate hardly does."
    ]
    pooled = (
        "N is estimated: it is the pool of susceptible people who would be counted if ill. Fix it "
        "only if that pool is known, as in a school or a ship. A city's population is not it."
    )
    huge_pool = _rounded(1e4 * max(total, values.max()), 1)
    growing = (
        "The counts show no slowing yet, so N is fixed far above them. The fit gives the growth "
        "rate, and says nothing of the peak or the final size."
    )
    variants = [(params, [*assumed, pooled])]
    if level[-2:].mean() > level.max() / 2 or level.argmax() >= 0.75 * len(level):
        variants.append((params | {"N": huge_pool}, [*assumed, growing]))
    elif meaning == "current" and period is None:  # Only their fall shows how long the ill stay so.
        variants.insert(0, (params | {"gamma": _free(1 / duration)}, [pooled]))
    for chosen, notes in variants:
        for noise, spread, sentence in _count_noises(counts, values):
            yield SetUp(
                {
                    "model": {"name": "sir"},
                    "params": chosen | spread,
                    "initial": {"S": "N - I0", "I": "I0", "R": 0},
                    "derived": {"growth_rate": "beta - gamma"},
                    "observe": [observe | noise],
                },
                [
                    _reading(observe),
                    "The model is SIR: one wave, in a closed population.",
                    sentence,
                ],
                notes,
                _REMARKS,
            )


def growth(counts: Counts) -> Iterator[SetUp]:
    """Logistic growth, or exponential growth where no carrying capacity shows."""
    rate, first = _early_growth(counts.times, counts.values)
    birth = {"birth": "X -> 2 X: r * X"}
    capacity = {"K": _free(counts.values.max())}
    for name, flows, more in (
        ("logistic", birth | {"crowding": "X ->: r * X^2 / K"}, capacity),
        ("exponential", birth, {}),
    ):
        noise, spread = _log_normal(counts, "sigma", bool((counts.values > 0).all()))
        yield SetUp(
            {
                "model": {"name": name, "flows": flows},
                "params": {"r": _free(rate), **more, "X0": _free(first), **spread},
                "initial": {"X": "X0"},
                "observe": [{"data": counts.text, "model": "X", **noise}],
            },
            [f"{shorten(counts.text)} is the size of a population, whose growth is {name}."],
            remarks={"r": "The rate of growth.", "K": "The carrying capacity."},
        )


def predation(prey: Counts, predator: Counts) -> Iterator[SetUp]:
    """Lotka-Volterra. Its equilibrium is the mean of an orbit, and its frequency √(alpha gamma)."""
    x, y = prey.values.mean(), predator.values.mean()
    positive = bool((prey.values > 0).all() and (predator.values > 0).all())
    rate = _frequency(prey.times, prey.values - x)
    params = {"alpha": rate, "beta": rate / y, "gamma": rate, "delta": rate / x}
    params |= {"prey0": prey.values[0] or x / 10, "predator0": predator.values[0] or y / 10}
    free, observe = {name: _free(value) for name, value in params.items()}, []
    for state, counts in (("prey", prey), ("predator", predator)):
        noise, spread = _log_normal(counts, f"sigma_{state}", positive)
        observe.append({"data": counts.text, "model": state, **noise})
        free |= spread
    yield SetUp(
        {
            "model": {"name": "lotka_volterra"},
            "params": free,
            "initial": {"prey": "prey0", "predator": "predator0"},
            "observe": observe,
        },
        [f"{shorten(prey.text)} is the prey of {shorten(predator.text)}, as in Lotka-Volterra."],
    )


def with_starts(set_up: SetUp, estimates: dict[str, float], digits: int) -> SetUp:
    """The set-up with each start moved to its estimate, rounded."""
    moved = {name: _free(value, digits) for name, value in estimates.items()}
    params = set_up.tables["params"] | moved
    return replace(set_up, tables=set_up.tables | {"params": params})


def _reading(observe: dict[str, Any]) -> str:
    what = shorten(observe["data"], 200)
    if observe["model"] == "I":
        return f"{what} is the number ill at each time."
    if "cumulative" in observe:
        return f"{what} is a running total of cases. Its rises are scored, but not its first value."
    if observe["window"] == "previous":
        return f"{what} is the new cases since the row before. The first row only marks the start."
    return f"{what} is the new cases in the window of {observe['window']:g} that ends at each time."


def _count_noises(
    counts: Counts, scored: Floats
) -> list[tuple[dict[str, Any], dict[str, Any], str]]:
    if not counts.whole and (scored > 0).all():
        sentence = "The values are not whole counts, so the noise is log-normal."
        return [(*_log_normal(counts, "sigma", True), sentence)]
    if not counts.whole:
        return [({}, {}, "The values are neither counts nor all positive: least squares.")]
    return [
        (
            {"noise": {"name": "negative-binomial", "k": "k"}},
            {"k": _free(5)},
            "The noise is negative binomial, which lets counts scatter more than Poisson ones.",
        ),
        ({"noise": "poisson"}, {}, "The noise is Poisson: the counts scatter no more than that."),
    ]


def _log_normal(
    counts: Counts, sigma: str, positive: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    name, start = ("log-normal", 0.3) if positive else ("normal", counts.values.std() / 2)
    return {"noise": {"name": name, "sigma": sigma}}, {sigma: _free(start)}


def _early_growth(times: Floats, values: Floats) -> tuple[float, float]:
    """The exponential rate up to the peak, and the level that it gives at the first time."""
    if not (values > 0).any():
        raise DataError("The counts never rise. Name others with --counts.")
    rising = (np.arange(len(values)) <= values.argmax()) & (values > 0)
    span = times[-1] - times[0]
    if len(np.unique(times[rising])) < 2:
        return 3 / span, values.max()
    slope, intercept = np.polyfit(times[rising] - times[0], np.log(values[rising]), 1)
    return max(slope, 1 / span), float(np.exp(max(intercept, -20)))


def _frequency(times: Floats, deviations: Floats) -> float:
    """The angular frequency at the peak of the periodogram."""
    cycles = np.arange(0.5, min(len(times) / 3, 50), 0.05)
    frequencies = 2 * np.pi * cycles / (times[-1] - times[0])
    power = [abs(np.sum(deviations * np.exp(1j * frequency * times))) for frequency in frequencies]
    return float(frequencies[np.argmax(power)])


def _free(start: float, digits: int = 3) -> dict[str, float]:
    return {"start": _rounded(start, digits), "lower": 0}


def _rounded(value: float, digits: int = 3) -> float:
    rounded = float(f"{value:.{digits}g}")
    return int(rounded) if rounded.is_integer() and abs(rounded) < 1e15 else rounded
