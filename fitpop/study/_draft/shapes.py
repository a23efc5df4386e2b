"""The shape of a series, from its known values in order of time."""

import numpy as np
import pandas as pd
from scipy import special

from fitpop._core.arrays import Floats, Ints
from fitpop._core.display import number

_BARS, _MOST_BARS = "▁▂▃▄▅▆▇█", 24
# New counts scatter by at least this share, beside Poisson's noise.
_LEAST_SCATTER = 0.1
SIGNIFICANCE = 0.02


def sparkline(values: Floats) -> str:
    if not (values := values[np.isfinite(values)]).size:
        return "no values"
    means = np.array([part.mean() for part in np.array_split(values, min(len(values), _MOST_BARS))])
    means -= min(means.min(), 0)
    bars = "".join(_BARS[round(7 * height)] for height in means / (means.max() or 1))
    return f"{bars} from {number(values.min(), 4)} to {number(values.max(), 4)}"


def is_whole(values: Floats) -> bool:
    return not np.any(values % 1)


def _trend(values: Floats) -> Floats:
    return pd.Series(values).rolling(max(len(values) // 10, 1)).mean().dropna().to_numpy()


def moves(values: Floats) -> bool:
    """Whether its level changes threefold, as that of an outbreak or a culture does."""
    return len(set(values)) > 2 and bool(_trend(values).max() > 3 * _trend(values).min())


def is_wave(values: Floats) -> bool:
    """Whether it rises to twice an earlier level, and then falls back by half."""
    trend = _trend(values)
    before, after = np.minimum.accumulate(trend), np.minimum.accumulate(trend[::-1])[::-1]
    return bool(np.any(trend > 2 * np.maximum(np.maximum(before, after), trend.max() / 4)))


def has_plateau(values: Floats) -> bool:
    trend = _trend(values)
    return bool(trend[0] < 0.6 * trend.max() < trend[-(len(values) // 3) :].min())


def scatters(values: Floats) -> bool:
    """Whether it is at least half as rough as Poisson counts of its size would be."""
    spread = np.sqrt(6 * np.abs(values[1:-1]))
    bends = np.abs(np.diff(values, 2))[spread > 0] / spread[spread > 0]
    return bool(bends.size and np.median(bends) > 0.67 / 2)


def glides(values: Floats) -> bool:
    """Whether a long series changes by under 4% a row, as a stock or a moving sum does."""
    return len(values) >= 30 and bool(np.mean(np.abs(np.diff(values)) < 0.04 * values[1:]) > 0.5)


def keeps_rising(values: Floats) -> bool:
    """As a running total does, but for corrections."""
    changes = np.diff(values)
    undone = -changes[changes < 0].sum() / (changes[changes > 0].sum() or 1)
    is_rare = np.mean(changes < 0) <= 0.1
    return bool(undone < 0.05 or (is_rare and values[-1] >= 0.8 * values.max()))


def chance_of_so_few_falls(runs: list[Floats]) -> float:
    """That new counts with these trends would fall as seldom from one row to the next."""
    changes = np.concatenate([[], *map(np.diff, runs)])
    level = np.abs(np.concatenate([[], *(run[1:] for run in runs)]) - changes / 2)
    scatter = np.sqrt(2 * (level + (_LEAST_SCATTER * level) ** 2))
    # A count falls by 1 at the least.
    expected = special.ndtr(-(np.abs(changes) + 0.5) / (scatter + 1e-9)).sum()
    return float(special.pdtr(np.sum(changes < 0), expected))


def levels_off(values: Floats) -> bool:
    """Whether the last values lie closer together than Poisson counts of their size would."""
    last = values[-4:]
    return bool(special.chdtr(3, 4 * last.var() / max(last.mean(), 1e-9)) < SIGNIFICANCE)


def restarts(values: Floats) -> Ints:
    """The rows in which a running total starts again. Any other series has none."""
    filled = values[values > 0]
    rows = np.flatnonzero(filled[1:] < filled[:-1] / 2) + 1
    # A total that is back in the next row was mistyped.
    rows = rows[np.append(filled, 0)[rows + 1] < 0.9 * filled[rows - 1]]
    runs = np.split(filled, rows)
    falls = np.sum(np.diff(filled) < 0) - len(rows)
    is_sawtooth = falls <= 0.05 * len(filled) and all(len(run) > 3 for run in runs[1:-1])
    # One run alone may be an outbreak that grows, with a last row that is incomplete.
    is_repeated = not falls and sum(len(run) > 3 for run in runs) > 1
    if is_sawtooth and (is_repeated or chance_of_so_few_falls(runs) < SIGNIFICANCE):
        return np.flatnonzero(values > 0)[rows - 1] + 1
    return rows[:0]
