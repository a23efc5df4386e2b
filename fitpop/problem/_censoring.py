"""Values that are known only to lie beyond a limit, stated or typed into their cells."""

import numpy as np
import pandas as pd

from fitpop._core.advice import advise
from fitpop._core.arrays import Floats
from fitpop._core.errors import DataError, SettingError, shorten
from fitpop.likelihood import ABOVE, BELOW
from fitpop.problem._columns import column_values, signed_values
from fitpop.problem._observe import Observe

SIGNS = {BELOW: "<", ABOVE: ">"}


def censored_values(
    observe: Observe, frame: pd.DataFrame, times: Floats
) -> tuple[Floats, dict[int, Floats]]:
    """Each row's value, at its limit if it is censored, and by side each row's limit."""
    values, signs = signed_values(frame, observe.data, "the data's side of an observation")
    stated = {BELOW: observe.below, ABOVE: observe.above}
    if signs is None and observe.below is None and observe.above is None:
        return values, {}
    counts, limits = _require_censorable(observe), {}
    for side, sign in SIGNS.items():
        # Times the side, every limit is an upper one.
        limit = np.full(len(values), np.inf)
        if stated[side] is not None:
            given = side * column_values(frame, stated[side], "a limit")
            limit = np.where(np.isnan(given), np.inf, np.ceil(given - 1e-9) if counts else given)
        if signs is not None and (typed := np.char.startswith(signs, sign)).any():
            own = side * values
            if counts:  # Fewer than 5 is at most 4.
                own = np.where(signs == sign, np.floor(own) + 1, np.ceil(own))
            values = np.where(typed, side * own, values)
            # Another row could have been censored too, at the limit of the nearest typed cell.
            nearby = _nearest(times, typed, own)
            nearby[side * values >= nearby] = np.inf
            limit = np.where(typed, np.minimum(limit, own), np.where(limit < np.inf, limit, nearby))
        if np.isfinite(limit).any():
            limits[side] = side * limit
    if len(limits) == 2:
        for row in np.flatnonzero((limits[BELOW] >= limits[ABOVE]) & ~np.isnan(values))[:1]:
            raise DataError(
                f"In row {row + 1}, {shorten(observe._label)} is censored below "
                f"{limits[BELOW][row]:g} and above {limits[ABOVE][row]:g}. The first limit must "
                "be under the second."
            )
    return np.clip(values, limits.get(BELOW, -np.inf), limits.get(ABOVE, np.inf)), limits


def _nearest(times: Floats, typed: np.ndarray, values: Floats) -> Floats:
    rows = np.flatnonzero(typed)
    rows = rows[np.argsort(times[rows], kind="stable")]
    places = np.interp(times, times[rows], np.arange(len(rows)))
    return np.asarray(values[rows[np.nan_to_num(places).round().astype(int)]])


def _require_censorable(observe: Observe) -> bool:
    """Whether the values are counts."""
    start = f"{shorten(observe._label)} has censored values"
    if observe.noise is None:
        raise SettingError(
            f"{start}, which least squares cannot score. "
            + advise("Give it a noise model, such as {normal}, and add sigma to params.")
        )
    if observe.cumulative:
        raise SettingError(
            f"{start}, and running totals with those cannot be differenced. Empty those cells, "
            "so that the next total covers them, or observe the count in each window."
        )
    if not observe.noise._has_tails:
        raise SettingError(
            f"{start}, so {type(observe.noise).__name__} needs the methods log_cdf and log_sf, "
            "with the arguments of its log_density. Add them, or use noise from fp.noise."
        )
    return observe.noise.counts
