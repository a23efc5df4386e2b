"""How often particle MCMC's 95% interval of β holds the truth, on as many outbreaks as time allows.

python particle_coverage.py [MINUTES]   CPU time on one core; by default an hour

The outbreaks are those of `linear_noise.py`, with γ known, from designs A and B in turn. They are
exact, and the fitted model takes steps of half a day.
"""

import os
import sys
import time
import warnings

from linear_noise import DESIGNS, outbreak
from scipy import stats

import fitpop as fp


def holds(name: str, seed: int) -> bool | None:
    """None if the fit or the chains give no interval."""
    design = DESIGNS[name]
    try:
        fit = fp.fit(outbreak(design, seed).replace(solver=fp.EulerMultinomial(0.5)))
        posterior = fp.sample(fit, ensembles=2, walkers=4, max_steps=4000)
    except fp.FitpopError:
        return None
    low, high = posterior.interval("beta")
    return low <= design.beta <= high if posterior.converged else None


def main(minutes: float) -> None:
    os.environ["FITPOP_CORES"] = "1"
    warnings.simplefilter("ignore", fp.FitpopWarning)
    found: list[bool | None] = []
    # The next outbreak is begun only if one of average cost would still fit.
    while time.process_time() * (1 + 1 / max(len(found), 1)) < 60 * minutes:
        name, seed = "AB"[len(found) % 2], len(found) // 2
        found.append(holds(name, seed))
        print(f"{name} {seed}: {found[-1]} at {time.process_time():.0f} s", file=sys.stderr)
    if not (judged := [one for one in found if one is not None]):
        sys.exit(f"None of {len(found)} outbreaks gave an interval.")
    low, high = stats.binomtest(sum(judged), len(judged)).proportion_ci()
    print(
        f"In {time.process_time() / 60:.0f} minutes, {sum(judged)} of {len(judged)} intervals held "
        f"β: a coverage of {low:.0%} to {high:.0%}. {len(found) - len(judged)} more outbreaks gave "
        "none."
    )


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 60)
