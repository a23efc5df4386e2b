"""Several profiles as one table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from fitpop._display import Summary, number

if TYPE_CHECKING:
    from fitpop.inference import Profile


def intervals(profiles: Sequence["Profile"], level: float) -> tuple[pd.DataFrame, Summary]:
    """A row for each profile, as numbers and for a reader."""
    rows = []
    for profile in profiles:
        estimates = {**profile.fit.params, **profile.fit.derived}
        rows.append((profile.name, estimates[profile.name], *profile.interval(level)))
    table = pd.DataFrame(rows, columns=["name", "estimate", "low", "high"])
    shown = table.set_index("name").map(number).reset_index()
    doubts = dict.fromkeys(doubt for profile in profiles for doubt in profile.warnings)
    heading = f"{100 * level:g}% profile-likelihood intervals"
    return table.assign(level=level), Summary(heading, (shown,), tuple(doubts))
