"""How often 95% profile intervals hold the truth, over 500 simulated outbreaks of each kind."""

import collections
import functools
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from common import Result, show

import fitpop as fp
from fitpop._core.parallel import run_tasks

OUTBREAKS = 500
LEAST, MOST = 92, 98
SIR = fp.models.sir()
WEEKS = 7.0 * np.arange(31)
TRUTH = {"beta": 0.18, "gamma": 0.1, "N": 20_000, "R0": 1.8}
RATES = {name: TRUTH[name] for name in ("beta", "gamma", "N")}
INITIAL = {"S": "N - 10", "I": 10, "R": 0}
GUESSES = {"beta": fp.Param(0.25, 0), "gamma": fp.Param(0.15, 0), "N": TRUTH["N"]}


class Coverage(Result):
    @property
    def met(self) -> bool:
        return self.target is None or LEAST <= self.ours <= MOST


def prevalence(rng: np.random.Generator) -> fp.Problem:
    ill = rng.normal(fp.simulate(SIR, RATES, INITIAL, WEEKS)["I"], 100)
    table = pd.DataFrame({"day": WEEKS, "ill": ill})
    observe = [fp.Observe("ill", "I")]
    return fp.Problem(SIR, table, time="day", observe=observe, params=GUESSES, initial=INITIAL)


def incidence(rng: np.random.Generator, by_chance: bool = False) -> fp.Problem:
    chance = {"solver": fp.Gillespie(), "seed": int(rng.integers(2**31))} if by_chance else {}
    reported = -0.4 * np.diff(fp.simulate(SIR, RATES, INITIAL, WEEKS, **chance)["S"])
    cases = rng.negative_binomial(10, 10 / (10 + reported))
    noise = fp.noise.NegativeBinomial("k")
    return fp.Problem(
        SIR,
        pd.DataFrame({"day": WEEKS[1:], "cases": cases}),
        time="day",
        observe=[fp.Observe("cases", "rho * incidence(infection)", noise, window=7)],
        params=GUESSES | {"rho": fp.Param(0.5, 0, 1), "k": fp.Param(5, 0)},
        initial=INITIAL,
    )


# Each kind of outbreak, and whether it is as the fitted model says, so that the target applies.
KINDS = {
    "prevalence, least squares": (prevalence, True),
    "incidence, negative binomial": (incidence, True),
    "incidence of a stochastic epidemic": (functools.partial(incidence, by_chance=True), False),
}


def outcomes(simulate: Callable[[np.random.Generator], fp.Problem], seed: int) -> list[str]:
    """The quantities whose interval holds the truth. A fit that does not converge holds none."""
    with warnings.catch_warnings(action="ignore", category=fp.FitpopWarning):
        fit = fp.fit(simulate(np.random.default_rng(seed)))
        if not fit.converged:
            return ["unconverged"]
        intervals = {name: fp.profile(fit, name).interval(0.95) for name in ("beta", "R0")}
    return [name for name, (low, high) in intervals.items() if low <= TRUTH[name] <= high]


def run() -> list[Result]:
    results: list[Result] = []
    for kind, (simulate, is_true) in KINDS.items():
        each = run_tasks(functools.partial(outcomes, simulate), range(OUTBREAKS), label=kind)
        counts = collections.Counter(name for names in each for name in names)
        for name in ("beta", "R0"):
            results.append(
                Coverage(
                    work=f"coverage of {name}: {kind}",
                    peer="the stated level",
                    ours=100 * counts[name] / OUTBREAKS,
                    theirs=95,
                    target=1 if is_true else None,
                    agreement=f"{counts[name]} of {OUTBREAKS} hold the truth"
                    + f", where {LEAST}% to {MOST}% should" * is_true
                    + f"; {counts['unconverged']} fits did not converge",
                    unit="%",
                )
            )
    return results


if __name__ == "__main__":
    show(run())
