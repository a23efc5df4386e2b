"""Writes a sample of each format at its current version. Samples of old versions stay for ever.

With --again it replaces those of the current version, which is right only until that is released.
"""

import dataclasses
import sys
from pathlib import Path

from scipy import stats

import fitpop as fp
from fitpop._core.archive import VERSIONS

FOLDER = Path(__file__).with_name("samples")
SETTINGS = {"seed": 1, "ensembles": 2, "walkers": 8}


def problem():
    return fp.Problem(
        dataclasses.replace(fp.models.sir(), events={"home": fp.Event(8, {"S": "0.9 * S"})}),
        fp.datasets.load("boarding_school"),
        time="day",
        observe=[fp.Observe("in_bed", "I")],
        params={
            "beta": fp.Param(1, 0, prior=stats.lognorm(1, scale=2)),
            "gamma": fp.Steps([fp.Param(0.5, 0, 2), 0.5], at=[9]),
            "N": fp.Covariate([0, 14], [763, 763]),
        },
        initial={"S": "N - 1", "I": 1, "R": 0},
        t0=0,
        title="Influenza in a boarding school",
    )


if __name__ == "__main__":
    paths = {kind: FOLDER / f"{kind}-{version}.fitpop" for kind, version in VERSIONS.items()}
    for path in paths.values() if "--again" in sys.argv else ():
        path.unlink(missing_ok=True)
    fit = fp.fit(problem(), priors=True)
    if not paths["fit"].exists():
        fp.save(fit, paths["fit"])
    if not paths["posterior"].exists():
        fp.save(fp.sample(fit, **SETTINGS), paths["posterior"])
    if not paths["checkpoint"].exists():
        fp.sample(fit, max_steps=32, checkpoint=paths["checkpoint"], **SETTINGS)
