"""What every measure returns: numbers, or why there are none."""

from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitpop._core.arrays import Floats
from fitpop._core.display import Displayed, Summary, number

# A float, or None where there is no answer. For arrays of values an array, with NaN for None.
Answer = Any
Reasons = NDArray[np.object_]


@dataclass(frozen=True, eq=False, repr=False)
class Measure(Displayed):
    """`reason` says why a number is missing, and is empty otherwise. Arrays give one a member."""

    _: KW_ONLY
    reason: Any
    _heading: str

    @classmethod
    def _of(cls, heading: str, has_arrays: bool, reasons: Reasons, *columns: Floats) -> Self:
        if has_arrays:
            return cls(*columns, reason=reasons, _heading=heading)
        answers = [None if np.isnan(column[0]) else float(column[0]) for column in columns]
        return cls(*answers, reason=reasons[0], _heading=heading)

    def to_frame(self) -> pd.DataFrame:
        """A row for each member, with NaN where there is no answer."""
        names = [field.name for field in fields(self) if not field.kw_only]
        columns = {name: np.array(getattr(self, name), dtype=float, ndmin=1) for name in names}
        return pd.DataFrame(columns | {"reason": np.array(self.reason, dtype=object, ndmin=1)})

    def _summary(self) -> Summary:
        table = self.to_frame().drop(columns="reason")
        tables = (table.map(number),) if table.notna().to_numpy().any() else ()
        return Summary(self._heading, tables, shown_reasons(self.reason))


def shown_reasons(reasons: str | Reasons) -> tuple[str, ...]:
    """The first ten that differ."""
    return tuple(str(reason) for reason in dict.fromkeys(np.ravel(reasons)) if reason)[:10]


def no_reasons(members: int) -> Reasons:
    return np.full(members, "", dtype=object)


def unless(reasons: Reasons, values: Floats) -> Floats:
    """`values`, with NaN wherever there is a reason against them."""
    return np.where(reasons == "", values, np.nan)
