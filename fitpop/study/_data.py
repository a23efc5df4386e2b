"""A study's [data] table to a DataFrame."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fitpop import datasets, tables
from fitpop._core.errors import DataError, SettingError, shorten
from fitpop._core.files import expanded
from fitpop._core.progress import announce
from fitpop.problem._columns import column_values, numbers
from fitpop.problem._timeline import read_timeline
from fitpop.study._format import READING
from fitpop.study._locate import bundled, is_file
from fitpop.study._schema import prefix_errors
from fitpop.study._toml import read_toml

Data = str | os.PathLike[str] | pd.DataFrame | None

_FETCHING = "Fetching the data (downloaded on first use only)"
_SUPPLY = "supply the file with --data FILE (data= in Python)"


def table_from(table: Mapping[str, Any], folder: Path, data: Data, download: bool) -> pd.DataFrame:
    """Read `data`, or else the study's own file, and reshape it as the study says."""
    if len(shapes := [key for key in ("widen", "lengthen", "count_cases") if key in table]) > 1:
        raise SettingError(f"data: Give {shapes[0]} or {shapes[1]}, not both.")
    if isinstance(data, pd.DataFrame):
        frame = data
    else:
        file = _own_file(table, folder, download) if data is None else data
        with prefix_errors("data"):
            frame = tables.read_table(file, **{k: v for k, v in table.items() if k in READING})
    time = table["time"]
    if "widen" in table:
        with prefix_errors("data.widen"):
            columns = time[:2] if isinstance(time, list) else time
            return tables.widen(frame, **{"time": columns, **table["widen"]})
    if "lengthen" in table:
        with prefix_errors("data.lengthen"):
            return tables.lengthen(frame, **table["lengthen"])
    if "count_cases" in table:
        with prefix_errors("data.count_cases"):
            return tables.count_cases(frame, **{"time": time, **table["count_cases"]})
    return frame


def covariate_from(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A covariate's keys as its class takes them, with the columns of its file read."""
    own = {key: value for key, value in table.items() if key not in ("file", *READING)}
    columns = [key for key in ("times", "values") if isinstance(own.get(key), str)]
    if "file" in table and len(columns) == 2:
        file = _existing(named_file(table, folder, "Copy it to this machine"), "Correct it")
        frame = tables.read_table(file, **{k: v for k, v in table.items() if k in READING})
        timeline = read_timeline(frame, own["times"])
        values = column_values(frame, own["values"], "values")
        rows = ~np.isnan(timeline.times) | ~np.isnan(values)
        return own | {"times": timeline.shown(timeline.times[rows]), "values": values[rows]}
    if len(own) == len(table):
        if not columns and {"times", "values"} <= set(own):
            return own
        if columns == ["values"] and "times" not in own:
            column = own.pop("values")
            return own | {"times": column}
    raise SettingError(
        'A covariate takes a column of the data, as values = "doses"; or lists of times and '
        "values; or a file, with the names of its columns as times and values."
    )


def labelled_from(table: Mapping[str, Any], folder: Path) -> "pd.DataFrame | pd.Series[float]":
    """A value for each stratum, or a matrix, from a file with the labels in its first column."""
    file = _existing(named_file(table, folder, "Copy it to this machine"), "Correct it")
    frame = tables.read_table(file, **{k: v for k, v in table.items() if k in READING})
    labels = frame.iloc[:, 0].astype(str).tolist()
    values = pd.DataFrame({name: numbers(frame, name) for name in frame.columns[1:]}, labels)
    return values.iloc[:, 0] if values.shape[1] == 1 else values


def named_files(study: Mapping[str, Any], folder: Path) -> list[Path]:
    """The files from which a study's covariates and matrices are read."""
    params = [
        *study.get("params", {}).values(),
        *study.get("simulate", {}).get("params", {}).values(),
    ]
    named = [one for one in params if isinstance(one, Mapping) and "file" in one]
    return [named_file(one, folder, "Copy it to this machine") for one in named]


def named_file(
    table: Mapping[str, Any], folder: Path, advice: str = f"Give url and sha256, or {_SUPPLY}"
) -> Path:
    """Where the key `file` points."""
    name: str = table["file"].replace("\\", "/")
    # Windows would connect to the host of //host/share, and offer it the user's login.
    if name.startswith(("//", "/??/")) or "://" in name:
        raise SettingError(
            f"{shorten(table['file'], 200)} is on a network, which a study may not reach by "
            f"itself. {advice}."
        )
    return folder / expanded(name)


def _existing(file: Path, advice: str) -> Path:
    if not is_file(file):
        raise DataError(
            f"There is no file {shorten(str(file), 300)}. The path counts from the study's "
            f"folder. {advice}."
        )
    return file


def _own_file(table: Mapping[str, Any], folder: Path, download: bool) -> Path:
    given = [key for key in ("file", "url", "sha256") if key in table]
    if given == ["file"]:
        with prefix_errors("data.file"):
            return _existing(named_file(table, folder), f"Correct it, or {_SUPPLY}")
    if given != ["url", "sha256"]:
        raise SettingError(f"data: Give either file, or url and sha256; or {_SUPPLY}.")
    with prefix_errors("data.url"):
        if not download and not _is_bundled_source(table):
            raise SettingError(
                f"The study asks to download {shorten(table['url'], 300)}. Allow that with "
                f"--download (download=True in Python), or {_SUPPLY}."
            )
        announce(_FETCHING, 0, 1)
        try:
            return datasets.download(table["url"], table["sha256"])
        finally:
            announce(_FETCHING, 1, 1)


def _is_bundled_source(table: Mapping[str, Any]) -> bool:
    """Only what fitpop's own studies name is fetched unasked, so copies of them run too."""
    sources = [read_toml(file).get("data", {}) for file in bundled().values()]
    return any(all(one.get(key) == table[key] for key in ("url", "sha256")) for one in sources)
