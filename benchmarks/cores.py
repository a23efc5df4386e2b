"""1,000 bootstrap fits of the weekly Niamey problem, on two cores against one."""

import os
import warnings
from unittest import mock

from common import Result, race, show, weekly_table

import fitpop as fp
from fitpop._core import workers as _workers

REPLICATES = 1_000


def run() -> list[Result]:
    with warnings.catch_warnings(action="ignore", category=fp.FitpopWarning):
        fit = fp.fit(fp.load_study("niamey-weekly", data=weekly_table()))
        draws = {}

        def on(cores: int, replicates: int = REPLICATES, fresh: bool = False) -> None:
            if fresh:
                _workers.end_all()
            with mock.patch.dict(os.environ, FITPOP_CORES=str(cores)):
                draws[cores] = fp.bootstrap(fit, replicates, seed=1).draws

        def compared(work: str, replicates: int, fresh: bool, target: float | None) -> Result:
            repeats = 5 if replicates == REPLICATES else 1
            two, one = race(lambda: on(2, replicates, fresh), lambda: on(1, replicates), repeats)
            if not draws[1].equals(draws[2]):
                raise AssertionError("One core and two gave different draws.")
            work = f"{replicates:,} bootstrap fits on two cores, {work}"
            return Result(work, "one core", two, one, target, "identical draws")

        results = [
            compared("starting the worker", REPLICATES, fresh=True, target=None),
            compared("starting the worker", 10 * REPLICATES, fresh=True, target=None),
            compared("worker running", REPLICATES, fresh=False, target=1.6),
        ]
    _workers.end_all()
    return results


if __name__ == "__main__":
    show(run())
