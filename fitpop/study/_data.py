"""A study's [data] table to a DataFrame."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from fitpop import datasets, tables
from fitpop._core.errors import DataError, SettingError, shorten
from fitpop._core.files import expanded
from fitpop._core.progress import announce
from fitpop.study._format import READING
from fitpop.study._locate import bundled, is_file
from fitpop.study._schema import prefix_errors
from fitpop.study._toml import read_toml

Data = str | os.PathLike[str] | pd.DataFrame | None

_FETCHING = "Fetching the data (downloaded on first use only)"
_SUPPLY = "supply the file with --data FILE (data= in Python)"


def table_from(table: Mapping[str, Any], folder: Path, data: Data, download: bool) -> pd.DataFrame:
    """Read `data`, or else the study's own file, and reshape it as the study says."""
    if "widen" in table and "count_cases" in table:
        raise SettingError("data: Give widen or count_cases, not both.")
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
    if "count_cases" in table:
        with prefix_errors("data.count_cases"):
            return tables.count_cases(frame, **{"time": time, **table["count_cases"]})
    return frame


def named_file(table: Mapping[str, Any], folder: Path) -> Path:
    """Where the key `file` points."""
    name: str = table["file"].replace("\\", "/")
    # Windows would connect to the host of //host/share, and offer it the user's login.
    if name.startswith(("//", "/??/")) or "://" in name:
        raise SettingError(
            f"{shorten(table['file'], 200)} is on a network, which a study may not reach by "
            f"itself. Give url and sha256, or {_SUPPLY}."
        )
    return folder / expanded(name)


def _own_file(table: Mapping[str, Any], folder: Path, download: bool) -> Path:
    given = [key for key in ("file", "url", "sha256") if key in table]
    if given == ["file"]:
        with prefix_errors("data.file"):
            if not is_file(file := named_file(table, folder)):
                raise DataError(
                    f"There is no file {shorten(str(file), 300)}. The path counts from the "
                    f"study's folder. Correct it, or {_SUPPLY}."
                )
        return file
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
