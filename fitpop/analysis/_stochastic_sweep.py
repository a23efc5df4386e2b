"""Sweeps of the stochastic analyses, which take one point at a time."""

import inspect
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.errors import SolverError, collect_warnings
from fitpop.analysis._distribution import Distribution, master_equation
from fitpop.analysis._ensemble import Ensemble, ensemble
from fitpop.analysis._extinction import Extinction, extinction
from fitpop.analysis._extinction_distribution import ExtinctionDistribution, extinction_distribution
from fitpop.solvers._stochastic.replicates import checked_seed


def _shares(found: Extinction | ExtinctionDistribution) -> dict[str, float]:
    return {f"share {name}": share for name, share in found.shares.items()}


def _extinction_row(found: Extinction) -> dict[str, float]:
    median = found.quantile(0.5)
    moments = {"mean": found.mean, "stderr": found.stderr, "sd": found.sd}
    moments["median"] = median if np.isfinite(median) else np.nan
    return moments | _shares(found) | {"censored": found.censored}


def _extinction_distribution_row(found: ExtinctionDistribution) -> dict[str, float]:
    moments = {"mean": found.mean, "sd": found.sd}
    return moments | _shares(found) | {"probability": found.probability[-1]}


def _final_row(found: Ensemble | Distribution) -> dict[str, float]:
    row: dict[str, float] = {}
    for key in found.quantities if isinstance(found, Ensemble) else found.model.states:
        row |= {f"mean {key}": found.mean(key)[-1], f"sd {key}": found.variance(key)[-1] ** 0.5}
        if isinstance(found, Ensemble):
            row[f"stderr {key}"] = found.stderr(key)[-1]
    return row


# The row of a sweep that each analysis's result gives.
ROWS: dict[Callable[..., Any], Callable[[Any], dict[str, float]]] = {
    extinction: _extinction_row,
    extinction_distribution: _extinction_distribution_row,
    ensemble: _final_row,
    master_equation: _final_row,
}


def point_by_point(
    measure: Callable[..., Any],
    points: list[tuple[Any, ...]],
    options: Mapping[str, Any],
    executor: Executor | None,
) -> pd.DataFrame:
    """A row for each (model, params, initial). What a point warns of becomes its `reason`."""
    own: list[dict[str, Any]] = [{}] * len(points)
    if "seed" in inspect.signature(measure).parameters:
        options = {**options, "executor": executor}
        # Independent points have errors that do not pass for a trend.
        seeds = np.random.SeedSequence(checked_seed(options.get("seed")))
        own = [{"seed": seed} for seed in seeds.generate_state(len(points)).tolist()]
    rows, reasons = [], []
    for point, seed in zip(points, own, strict=True):
        try:
            with collect_warnings([]):
                found = measure(*point, **{**options, **seed})
        except SolverError as error:
            rows.append(seed)
            reasons.append(str(error))
        else:
            rows.append(ROWS[measure](found) | seed)
            reasons.append(" ".join(found.warnings))
    if not any(row.keys() - {"seed"} for row in rows):
        raise SolverError(f"Every point of the sweep fails. The first: {reasons[0]}")
    return pd.DataFrame(rows, columns=[*max(rows, key=len)]).assign(reason=reasons)
