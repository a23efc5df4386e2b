"""Run all benchmarks, or those that are named, and print one table."""

import importlib
import sys

from common import show

ALL = (
    "fitting", "ensembles", "ode", "sweep", "stochastic", "mcmc", "startup", "cores", "scaling",
    "reading", "strata", "groups", "observation_coverage", "linear_noise", "smooth", "backtest",
    "random_effects", "particle_filter", "stiff", "petab", "late_reports",
)  # fmt: skip

if __name__ == "__main__":
    results = []
    for name in sys.argv[1:] or ALL:
        print(f"Running {name}", file=sys.stderr)
        results += importlib.import_module(name).run()
    show(results)
