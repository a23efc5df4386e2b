"""The weighted interval score, and the baseline that forecasts are set against."""

from collections.abc import Sequence

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.inference._hubverse import QUANTILES


def weighted_interval_score(quantiles: Floats, observed: Floats) -> Floats:
    """For each row of `QUANTILES`. It is twice their mean pinball loss, and lower is better."""
    miss = observed[:, None] - quantiles
    return np.asarray(2 * np.mean(miss * (np.array(QUANTILES) - (miss < 0)), axis=1))


def repeated(
    known: Floats, values: Floats, times: Floats, period: float, shares: Sequence[float]
) -> Floats:
    """By time and share, the quantiles of repeating the last `period` of `values`.

    Around the repeated value lie the errors that this rule has made so far, with either sign.
    """
    slack = 1e-9 * period

    def latest(moments: Floats) -> Floats:
        return values.take((np.searchsorted(known, moments + slack) - 1).clip(min=0))

    lags = period * np.ceil((times - known[-1] - slack) / period)
    spreads = {}
    for lag in np.unique(lags):
        errors = (values - latest(known - lag))[known - lag > known[0] - slack]
        spreads[lag] = np.quantile([*errors, *-errors] or [0.0], shares)
    quantiles = latest(times - lags)[:, None] + np.array([spreads[lag] for lag in lags])
    return np.asarray(quantiles.clip(min=0) if values.min() >= 0 else quantiles)
