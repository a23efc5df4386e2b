"""Several profiles as one table."""

from collections.abc import Sequence
from typing import Protocol

import pandas as pd

from fitpop._core.display import Summary
from fitpop.fitting import Fit
from fitpop.inference._intervals.interval import (
    USUAL_LEVEL,
    Interval,
    percent,
    rounded,
    without_empty_remarks,
)


class _Profile(Protocol):
    @property
    def fit(self) -> Fit: ...
    @property
    def name(self) -> str: ...
    @property
    def estimate(self) -> float: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...
    def interval(self, level: float) -> Interval: ...


def intervals(
    profiles: Sequence[_Profile], level: float = USUAL_LEVEL
) -> tuple[pd.DataFrame, Summary]:
    """A row for each profile, as numbers and for a reader."""
    found = [(profile.name, profile.estimate, profile.interval(level)) for profile in profiles]
    columns = ["name", "estimate", "low", "high", "remark"]
    table = pd.DataFrame([(n, e, *ends, ends.remark) for n, e, ends in found], columns=columns)
    rows = [(n, *rounded(e, ends), ends.remark) for n, e, ends in found]
    shown = without_empty_remarks(pd.DataFrame(rows, columns=columns))
    doubts = dict.fromkeys(doubt for profile in profiles for doubt in profile.warnings)
    heading = f"{profiles[0].fit._caveat}{percent(level)} profile-likelihood intervals"
    return table.assign(level=level), Summary(
        heading, (shown,), (*doubts, *profiles[0].fit.process_noise)
    )
