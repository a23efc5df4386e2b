"""How often 95% profile intervals hold the truth, for a censored decay and for a serosurvey."""

import collections
import functools
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from common import Result, show
from interval_coverage import LEAST, MOST, Coverage

import fitpop as fp
from fitpop._core.parallel import run_tasks

DATA_SETS = 500
DECAY = fp.models.death()
CATALYTIC = fp.Model(flows={"infection": "S -> R: force * S", "waning": "R -> S: waning * R"})


def decay(rng: np.random.Generator, censors: bool = True) -> fp.Problem:
    """A load that is measured four times a day, and falls under the limit on the seventh."""
    days = np.arange(0, 10, 0.25)
    load = np.maximum(1e4 * np.exp(-0.8 * days + rng.normal(0, 0.5, len(days))), 50)
    observe = fp.Observe("load", "X", fp.noise.LogNormal("s"), below=50 if censors else None)
    return fp.Problem(
        DECAY,
        pd.DataFrame({"day": days, "load": load}),
        time="day",
        observe=[observe],
        params={"d": fp.Param(0.5, 0), "X0": fp.Param(5e3, 0), "s": fp.Param(1, 0)},
        initial={"X": "X0"},
    )


def serosurvey(rng: np.random.Generator, clustered: bool = False) -> fp.Problem:
    """From 20 to 80 people of each age from 1 to 60."""
    ages, tested = np.arange(1.0, 61), rng.integers(20, 81, 60)
    share = 0.8 * -np.expm1(-0.1 * ages)
    if clustered:
        share = rng.beta(20 * share, 20 * (1 - share))
    noise = fp.noise.BetaBinomial("tested", "k") if clustered else fp.noise.Binomial("tested")
    params = {"force": fp.Param(0.05, 0), "waning": fp.Param(0.01, 0)}
    return fp.Problem(
        CATALYTIC,
        pd.DataFrame({"age": ages, "tested": tested, "positive": rng.binomial(tested, share)}),
        time="age",
        t0=0,
        observe=[fp.Observe("positive", "R", noise)],
        params=params | ({"k": fp.Param(10, 0)} if clustered else {}),
        initial={"S": 1, "R": 0},
    )


RATES = {"force": 0.08, "waning": 0.02}
# Each kind of data, its true values, and whether it is fitted as it was made.
KINDS = {
    "a censored decay": (decay, {"d": 0.8, "X0": 1e4}, True),
    "a decay with the limit as a value": (
        functools.partial(decay, censors=False),
        {"d": 0.8},
        False,
    ),
    "a serosurvey": (serosurvey, RATES, True),
    "a serosurvey in clusters": (functools.partial(serosurvey, clustered=True), RATES, True),
}


def outcomes(
    simulate: Callable[[np.random.Generator], fp.Problem], truth: dict[str, float], seed: int
) -> list[str]:
    """The parameters whose interval holds the truth. A fit that does not converge holds none."""
    with warnings.catch_warnings(action="ignore", category=fp.FitpopWarning):
        fit = fp.fit(simulate(np.random.default_rng(seed)))
        if not fit.converged:
            return ["unconverged"]
        intervals = {name: fp.profile(fit, name).interval(0.95) for name in truth}
    return [name for name, (low, high) in intervals.items() if low <= truth[name] <= high]


def run() -> list[Result]:
    results: list[Result] = []
    for kind, (simulate, truth, is_true) in KINDS.items():
        each = run_tasks(functools.partial(outcomes, simulate, truth), range(DATA_SETS), label=kind)
        counts = collections.Counter(name for names in each for name in names)
        results += [
            Coverage(
                work=f"coverage of {name}: {kind}",
                peer="the stated level",
                ours=100 * counts[name] / DATA_SETS,
                theirs=95,
                target=1 if is_true else None,
                agreement=f"{counts[name]} of {DATA_SETS} hold the truth"
                + f", where {LEAST}% to {MOST}% should" * is_true
                + f"; {counts['unconverged']} fits did not converge",
                unit="%",
            )
            for name in truth
        ]
    return results


if __name__ == "__main__":
    show(run())
