"""A row of totals that has no label, known by its sums."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitpop._core.errors import shorten
from fitpop.tables._numbers import narrowed

# Smaller counts add up to their neighbour by chance.
_TELLING_SUM = 20


def without_total(table: pd.DataFrame, lines: NDArray[np.intp], doubts: list[str]) -> pd.DataFrame:
    """Leave out a last or first row that is plainly a total, and report one that may be."""
    if len(table) < 3:
        return table
    numeric = table.select_dtypes("number")
    columns = numeric.to_numpy(np.float64).T
    for row, rest in ((-1, slice(None, -1)), (0, slice(1, None))):
        sums = {}
        for name, values in zip(numeric, columns, strict=True):
            terms = values[rest][np.isfinite(values[rest]) & (values[rest] != 0)]
            if len(terms) > 1 and values[row] and np.isclose(terms.sum(), values[row], 1e-9, 0):
                sums[name] = len(terms) > 3 and abs(values[row]) >= _TELLING_SUM
        if not sums:
            continue
        first = table.iloc[:, 0].isna().to_numpy()
        unlabelled = first[row] and not first[rest].any()
        all_summed = 1 < len(sums) == numeric.iloc[row].count() and any(sums.values())
        found = f"Line {lines[row]} holds the sum of the other rows in {shorten(list(sums))}"
        if unlabelled or (all_summed and table.iloc[row].count() == len(sums)):
            doubts.append(f"{found}, and was left out as a total. Delete it if that is right.")
            kept = table.iloc[rest].reset_index(drop=True)
            for name in numeric:
                kept[name] = narrowed(kept[name].to_numpy(np.float64))
            return kept
        if any(sums.values()):
            doubts.append(f"{found}. It was kept as data: if it is a total, delete it.")
    return table
