"""`fit` at its defaults on weekly Niamey with white noise, judged by fresh filters.

python particle_fits.py [SEED ...]   by default 0 to 4
"""

import dataclasses
import os
import sys
import time
import warnings

from common import weekly_table

import fitpop as fp

TARGET = -178.2

if __name__ == "__main__":
    os.environ["FITPOP_CORES"] = "1"
    warnings.simplefilter("ignore", fp.FitpopWarning)
    plain = fp.load_study("niamey-incidence", data=weekly_table())
    problem = plain.replace(
        model=dataclasses.replace(plain.model, white_noise={"infection": "sigma"}),
        params={"sigma": fp.Param(0.5, 0, 5), "k": fp.Param(5, 0, 1000)},
        solver=fp.EulerMultinomial(1),
    )
    print(f"| seed | verdict | CPU time | its own value | fresh filters (target {TARGET}) |")
    print("| --- | --- | --- | --- | --- |")
    for seed in map(int, sys.argv[1:] or range(5)):
        began = time.process_time()
        fit = fp.fit(problem, seed=seed)
        seconds, fresh = (
            time.process_time() - began,
            fp.particle_filter(fit, particles=20_000, seed=99),
        )
        print(
            f"| {seed} | {fit.verdict} | {seconds:.0f} s | {fit.log_likelihood:.2f} | "
            f"{fresh.log_likelihood:.2f} ± {fresh.stderr:.2f} |",
            flush=True,
        )
