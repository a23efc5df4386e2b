"""Set-ups for the size of a population, or of a prey and its predator."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.errors import shorten
from fitpop.study._draft.counts import Counts
from fitpop.study._draft.set_up import SetUp, each, early_growth, free, rounded, shared

Groups = Mapping[str, Counts]


def growth(
    groups: Groups, shares_rate: bool, blank: float | None, estimates_blank: bool, relative: bool
) -> Iterator[SetUp]:
    """Logistic growth, or exponential growth where no carrying capacity shows.

    The readings may lie on a `blank`. Their noise is `relative` if asked, and if all are positive.
    """
    above = {label: one.values - (blank or 0) for label, one in groups.items()}
    above = {n: one.clip(min=np.ptp(one) / 100) if blank else one for n, one in above.items()}
    early = {label: early_growth(one.times, above[label]) for label, one in groups.items()}
    rates, firsts = ({label: both[at] for label, both in early.items()} for at in (0, 1))
    rate = {"r": shared(rates)} if shares_rate else each("r", rates)
    birth, text = {"birth": "X -> 2 X: r * X"}, next(iter(groups.values())).text
    capacity = each("K", {label: one.max() for label, one in above.items()})
    noise, spread = _noise(groups, "sigma", relative and _are_positive(groups))
    how = "" if "" in groups else " at one rate" if shares_rate else " at a rate for each group"
    if blank is not None:
        spread["blank"] = {"start": rounded(blank)} if estimates_blank else rounded(blank, 4)
        how += f", above {'an estimated' if estimates_blank else 'the measured'} blank"
    how += "" if relative else ", with normal noise"
    for name, flows, more in (
        ("logistic", birth | {"crowding": "X ->: r * X^2 / K"}, capacity),
        ("exponential", birth, {}),
    ):
        yield SetUp(
            f"{name} growth{how}",
            {
                "model": {"name": name, "flows": flows},
                "params": rate | more | each("X0", firsts) | spread,
                "initial": {"X": "X0"},
                "observe": [{"data": text, "model": "X" if blank is None else "X + blank"} | noise],
            },
            [f"{shorten(text)} is the size of a population, whose growth is {name}{how}."],
            remarks={"r": "The rate of growth.", "K": "The carrying capacity."},
        )


def predation(prey: Groups, predator: Groups) -> Iterator[SetUp]:
    """Lotka-Volterra. Its equilibrium is the mean of an orbit, and its frequency √(alpha gamma)."""
    eaten, eating = (next(iter(groups.values())) for groups in (prey, predator))
    x, y = eaten.values.mean(), eating.values.mean()
    rate = _frequency(eaten.times, eaten.values - x)
    rates = {"alpha": rate, "beta": rate / y, "gamma": rate, "delta": rate / x}
    params, observe = {name: free(value) for name, value in rates.items()}, []
    for state, groups, text in (("prey", prey, eaten.text), ("predator", predator, eating.text)):
        firsts = {label: one.values[0] or one.values.mean() / 10 for label, one in groups.items()}
        noise, spread = _noise(groups, f"sigma_{state}", _are_positive(prey, predator))
        observe.append({"data": text, "model": state, **noise})
        params |= each(f"{state}0", firsts) | spread
    yield SetUp(
        "prey and predator",
        {
            "model": {"name": "lotka_volterra"},
            "params": params,
            "initial": {"prey": "prey0", "predator": "predator0"},
            "observe": observe,
        },
        [f"{shorten(eaten.text)} is the prey of {shorten(eating.text)}, as in Lotka-Volterra."],
    )


def _are_positive(*series: Groups) -> bool:
    return all((one.values > 0).all() for groups in series for one in groups.values())


def _noise(groups: Groups, sigma: str, positive: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    scatter = np.concatenate([one.values for one in groups.values()]).std()
    name, start = ("log-normal", 0.3) if positive else ("normal", scatter / 2)
    return {"noise": {"name": name, "sigma": sigma}}, {sigma: free(start)}


def _frequency(times: Floats, deviations: Floats) -> float:
    """The angular frequency at the peak of the periodogram."""
    cycles = np.arange(0.5, min(len(times) / 3, 50), 0.05)
    frequencies = 2 * np.pi * cycles / (times[-1] - times[0])
    power = [abs(np.sum(deviations * np.exp(1j * frequency * times))) for frequency in frequencies]
    return float(frequencies[np.argmax(power)])
