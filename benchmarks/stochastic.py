"""Stochastic runs against rebop and NumPy, and the memory of a million extinction times."""

import subprocess
import sys

import numpy as np
import rebop
from common import Result, one_core, race, show

import fitpop as fp

SIR = fp.models.sir()
N, BETA, GAMMA = 10_000, 3.0, 1.0
PARAMS, INITIAL = {"beta": BETA, "gamma": GAMMA, "N": N}, {"S": N - 10, "I": 10, "R": 0}
TIMES = np.arange(41.0)

# Prints the growth of the peak resident memory in MB, then the mean and its standard error.
MILLION = """
import numba, numpy, pandas, fitpop as fp

def memory(field):
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith(field)) / 1024

extinction, model = fp.analysis.extinction, fp.models.death()
before = memory("VmRSS")
found = extinction(model, {"d": 1}, {"X": 25}, until=50, replicates=1_000_000, seed=1)
print(memory("VmHWM") - before, found.mean, found.stderr)
"""


def by_fitpop(solver, runs):
    return fp.simulate(SIR, PARAMS, INITIAL, TIMES, solver, replicates=runs, seed=1)["R"]


def by_rebop(runs):
    sir = rebop.Gillespie()
    sir.add_reaction(BETA / N, ["S", "I"], ["I", "I"])
    sir.add_reaction(GAMMA, ["I"], ["R"])
    rng = np.random.default_rng(1)
    return np.array([sir.run(INITIAL, tmax=40, nb_steps=40, rng=rng)["R"] for _ in range(runs)])


def by_numpy(step, runs):
    rng = np.random.default_rng(1)
    s, i = np.full(runs, INITIAL["S"]), np.full(runs, INITIAL["I"])
    recovered = np.zeros((runs, len(TIMES)))
    for output in range(1, len(TIMES)):
        for _ in range(round(1 / step)):
            infections = np.minimum(rng.poisson(BETA * step / N * s * i), s)
            recoveries = np.minimum(rng.poisson(GAMMA * step * i), i + infections)
            s -= infections
            i += infections - recoveries
        recovered[:, output] = N - s - i
    return recovered


def compare(work, peer, ours, theirs, target):
    """Race two ensembles, whose mean numbers of recovered must agree at every time."""
    first, second = ours()[:, 1:], theirs()[:, 1:]
    stderr = np.sqrt((first.var(axis=0) + second.var(axis=0)) / len(first))
    apart = np.max(np.abs(first.mean(axis=0) - second.mean(axis=0)) / stderr)
    assert apart < 4, f"{work}: the means are {apart:.1f} standard errors apart"
    agreement = f"means within {apart:.1f} standard errors"
    return Result(work, peer, *race(ours, theirs), target, agreement)


def million_extinctions():
    child = subprocess.run([sys.executable, "-c", MILLION], capture_output=True, check=True)
    megabytes, mean, stderr = map(float, child.stdout.split())
    apart = abs(mean - sum(1 / n for n in range(1, 26))) / stderr
    assert apart < 4, f"the mean is {apart:.1f} standard errors from the harmonic number"
    work = "a million extinction times, memory above the imports"
    agreement = f"mean within {apart:.1f} standard errors of the closed form"
    return Result(work, "the allowance", megabytes, 300, 1, agreement, unit="MB")


def run() -> list[Result]:
    with one_core():
        return [
            compare(
                "exact SIR, N = 10,000, 200 runs",
                "rebop",
                lambda: by_fitpop(fp.Gillespie(), 200),
                lambda: by_rebop(200),
                target=3,
            ),
            compare(
                "tau-leaping SIR, step 0.05, 10,000 runs",
                "NumPy over replicates",
                lambda: by_fitpop(fp.TauLeap(0.05), 10_000),
                lambda: by_numpy(0.05, 10_000),
                target=1,
            ),
            million_extinctions(),
        ]


if __name__ == "__main__":
    show(run())
