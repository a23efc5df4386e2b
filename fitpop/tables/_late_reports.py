"""The delay of reports, from their dates or from earlier editions of a table."""

import datetime

import numpy as np
import pandas as pd
from scipy import optimize, special

from fitpop._core.arrays import Floats
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import DataError, SettingError, shorten
from fitpop.parameters import Delay
from fitpop.tables._cells import as_numbers, require_size
from fitpop.tables._line_lists import last_time, left_out, times_in
from fitpop.tables._names import find_column

# The longest delays count once so many cases can show them. A single one would set every share.
_FEWEST = 5


def reporting_delay(
    frame: pd.DataFrame,
    *,
    event: str,
    report: str,
    count: str | None = None,
    editions: str | None = None,
    as_of: float | str | datetime.date | None = None,
) -> Delay:
    """The share of events that is reported after 0, 1, 2 ... days, with its standard errors.

    Recent events with long delays are not in the table yet. So each step of the delay is estimated
    from the events that are old enough to show it (Lawless 1994, the chain ladder).

    Args:
        frame: A row for each case, unless `count` or `editions` is given.
        event: The column of the dates, or the whole times, by which cases are counted.
        report: The column of when the case was reported, or when the edition came out.
        count: A column of how many cases each row stands for.
        editions: For editions of a table, one below another, the column of their counts.
        as_of: Up to when reports were recorded. By default, up to the last.
    """
    if count is not None and editions is not None:
        raise SettingError("Give count for new reports, or editions for whole tables, not both.")
    (events, is_dated), (reports, both) = times_in(frame, event), times_in(frame, report)
    if is_dated != both:
        raise DataError(f"{shorten(event)} and {shorten(report)} must both be dates or numbers.")
    column = editions if count is None else count
    sizes = np.ones(len(frame)) if column is None else as_numbers(frame[find_column(frame, column)])
    kept, doubts = reports - events + 0 * sizes >= 0, []
    if not kept.all():
        doubts.append(left_out(~kept, "lack a value, or were reported before the event"))
    kept &= reports <= (np.inf if as_of is None else last_time(as_of, is_dated, "as_of"))
    events, reports = np.ceil(events[kept]), np.ceil(reports[kept])
    if len(np.unique(reports)) < 2 or not sizes[kept].sum() > 0:
        raise DataError(f"A delay needs cases, reported at two times or more in {shorten(report)}.")
    last = reports.max() if as_of is None else last_time(as_of, is_dated, "as_of")
    require_size(len(np.unique(events)), int(last - reports.min() + 1) if not editions else 1)
    known = pd.Series(sizes[kept]).groupby([events, reports]).sum().unstack()
    if editions is None:
        known = known.reindex(columns=np.arange(reports.min(), last + 1)).fillna(0).cumsum(axis=1)
    else:  # An edition has nothing of the rows after its last.
        known = known.mask(known.bfill().isna(), 0)
    ages = known.columns.to_numpy(float) - known.index.to_numpy(float)[:, None]
    shares, stderr, scatter = _chain_ladder(known.to_numpy(float), ages.astype(int))
    longest = int(np.argmax(shares > 1 - 1e-9))
    is_cut = editions is None and (reports - events)[sizes[kept] > 0].max() > longest
    if is_cut or shares[int(0.75 * (len(shares) - 1))] < 0.98:
        finding = (
            f"Too few events are old enough to show delays over {longest}, so these are left out, "
            "and rows may seem more complete than they are."
        )
        advice = "Look for a mistyped date, or give a table that goes further back."
        doubts.append(Doubt("data", finding, advice, report))
    if scatter > 2:
        finding = (
            f"The delays differ between the times of {shorten(event)}, with {scatter:.2g} times "
            "the variance of chance. Bands for the last rows take them as alike, so are too narrow."
        )
        doubts.append(Doubt("data", finding, "If delays have changed, keep recent events.", report))
    warn(doubts)
    weights = np.diff(shares[: longest + 1], prepend=0)
    return Delay(weights=weights.tolist(), stderr=stderr[: longest + 1].tolist())


def _chain_ladder(known: Floats, ages: np.ndarray) -> tuple[Floats, Floats, float]:
    """From counts by event and edition: by age, the share reported and its standard error.

    The last value is how many times the binomial variance the counts clearly have, at most.
    """
    pairs = (ages[:, :-1] >= 0) & np.isfinite(known[:, :-1] + known[:, 1:])
    before, after = known[:, :-1][pairs].clip(min=0), known[:, 1:][pairs].clip(min=0)
    young, old = ages[:, :-1][pairs], ages[:, 1:][pairs]
    shares, variances = np.ones(ages.max() + 1), np.zeros(ages.max() + 1)
    greatest = 1.0
    for age in reversed(range(ages.max())):
        shares[age], variances[age] = shares[age + 1], variances[age + 1]
        rows = (young == age) & (after > 0)
        if shares[age] == 1 and after[rows].sum() < _FEWEST:
            continue
        if (seen := before[rows].sum()) == 0:
            shares[age] *= not rows.any()
            continue
        finals = after[rows] / shares[old[rows]].clip(min=1e-12)
        shares[age] = seen / finals.sum()
        chances = (shares[age] / shares[old[rows]].clip(min=1e-12)).clip(max=1)
        spreads = after[rows] * chances * (1 - chances)
        misses = (before[rows] - after[rows] * chances)[spreads > 1] ** 2 / spreads[spreads > 1]
        is_clear = len(misses) > 2 and special.chdtrc(len(misses) - 1, misses.sum()) < 1e-3
        scatter = misses.sum() / (len(misses) - 1) if is_clear else 1.0
        variances[age] = scatter * spreads.sum() / seen**2 + variances[old[rows]].mean()
        greatest = max(greatest, scatter * (shares[age] < 0.9))
    # An age that no edition shows has the share of the last that one does.
    shown = np.isin(range(len(shares)), ages)
    shares = np.append(0, shares[shown])[shown.cumsum()]
    shares = optimize.isotonic_regression(shares).x.clip(max=1)
    shares[-1] = 1
    variances = np.maximum.accumulate(variances[::-1])[::-1]
    return shares, shares * np.sqrt(variances), greatest
