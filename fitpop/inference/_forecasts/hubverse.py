"""Quantiles of new observations, in the columns that forecast hubs take."""

import numpy as np
import pandas as pd

from fitpop._core.errors import SettingError

QUANTILES = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)


def hub_table(rows: pd.DataFrame, target: str | None, location: str | None) -> pd.DataFrame:
    """`rows` has origin, series, end, horizon, any group, and a column for each of `QUANTILES`."""
    if rows.empty:
        raise SettingError("No time lies after the data, so there is nothing to export.")
    if rows["end"].dtype.kind != "M":
        raise SettingError("A forecast hub needs dates, and this problem's times are numbers.")
    rows = rows.assign(origin=rows["origin"].dt.normalize(), time=rows["end"].dt.normalize())
    if rows.filter(["origin", "group", "series", "time"]).duplicated().any():
        raise SettingError(
            "A forecast hub takes one value for each date, and these forecasts have several in a "
            "day. Ask for times, and origins, that lie on different days."
        )
    for what, given, column in (("target", target, "series"), ("location", location, "group")):
        if given is not None and column in rows and rows[column].nunique() > 1:
            raise SettingError(
                f"{what} gives one name to what has several: each {column} is a {what} of its own. "
                "Leave it out, and rename them in the table."
            )
    values = rows[list(QUANTILES)].to_numpy()
    if np.isnan(values).any():
        raise SettingError(
            "A series with weights has no quantiles for a new observation. Give it a noise model."
        )
    tasks = {
        "reference_date": rows["origin"],
        "target": rows["series"] if target is None else target,
        "horizon": rows["horizon"],
        "location": rows.get("group") if location is None else location,
        "target_end_date": rows["time"],
    }
    table = pd.DataFrame({name: column for name, column in tasks.items() if column is not None})
    table = table.take(np.repeat(np.arange(len(rows)), len(QUANTILES))).reset_index(drop=True)
    levels = np.tile(QUANTILES, len(rows))
    return table.assign(output_type="quantile", output_type_id=levels, value=values.ravel())
