"""A study's [data] table to a DataFrame."""

import functools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fitpop import datasets, tables
from fitpop._core.advice import Text
from fitpop._core.doubts import Doubt, collect_warnings, warn
from fitpop._core.errors import DataError, SettingError, shorten
from fitpop._core.files import expanded
from fitpop._core.progress import announce
from fitpop.problem import Observe, column_values, numbers, read_timeline, whole_column
from fitpop.study._files import bundled, is_file, read_toml
from fitpop.study._format import READING
from fitpop.study._schema import prefix_errors
from fitpop.tables import typed_labels, within

Data = str | os.PathLike[str] | pd.DataFrame | None

_COPY = "Copy it to this machine"
_FETCHING = "Fetching the data (downloaded on first use only)"
_SUPPLY = "supply the file with --data FILE" + Text(" (data= in Python)", "")


def table_from(table: Mapping[str, Any], folder: Path, data: Data, download: bool) -> pd.DataFrame:
    """Read `data`, or else the study's own file, and shape it as the study says."""
    if len(shapes := [key for key in ("widen", "add_up", "count_cases") if key in table]) > 1:
        raise SettingError(f"data: Give {shapes[0]} or {shapes[1]}, not both.")
    if isinstance(data, pd.DataFrame):
        return reshaped(data, table)
    file = _own_file(table, folder, download) if data is None else data
    with prefix_errors("data"):
        frame = _read(file, table)
    return reshaped(frame, table)


def reshaped(frame: pd.DataFrame, table: Mapping[str, Any]) -> pd.DataFrame:
    """The range of time comes last, so that it cuts no window of a line list in two."""
    time = table["time"]
    columns = time[:2] if isinstance(time, list) else time
    steps: dict[str, Callable[..., pd.DataFrame]] = {
        "lengthen": functools.partial(tables.lengthen, dayfirst=table.get("dayfirst")),
        "where": lambda frame, /, **where: tables.select(frame, where=where),
        "widen": functools.partial(tables.widen, time=columns),
        "add_up": functools.partial(tables.add_up, time=columns),
        "count_cases": functools.partial(tables.count_cases, time=time),
    }
    for key, step in steps.items():
        if key in table:
            with prefix_errors(f"data.{key}"):
                frame = step(frame, **table[key])
    with prefix_errors("data"):
        return in_range(frame, time, table.get("since"), table.get("until"))


def in_range(frame: pd.DataFrame, time: str | list[str], since: Any, until: Any) -> pd.DataFrame:
    """As `tables.select`, where the time may also be an expression."""
    if since is None and until is None:
        return frame
    if isinstance(time, list) or whole_column(frame, time) is not None:
        name = time if isinstance(time, list) else time.strip("`")
        return tables.select(frame, time=name, since=since, until=until)
    times = pd.Series(column_values(frame, time, "time"))
    return frame.loc[within(times, since, until)].reset_index(drop=True)


def doubts_on_range(table: Mapping[str, Any], observe: Iterable[Observe]) -> Iterator[Doubt]:
    """Where the first row that `since` leaves would be read as if it were the first of all."""
    for one in observe if "since" in table else ():
        if one.cumulative and one._has_width and not one.resets:
            yield Doubt(
                "data",
                f"The first total of {shorten(one._label)} is set against one window, but holds "
                "all that came before since.",
                "Remove window, and it only marks the start.",
                one._label,
            )
        elif one._is_since_last and not one.cumulative and "t0" in table:
            yield Doubt(
                "data",
                f"The first count of {shorten(one._label)} is set against all the time from t0, "
                "though since may leave out rows between.",
                "Remove t0, or give window a number.",
                one._label,
            )


def covariate_from(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A covariate's keys as its class takes them, with the columns of its file read."""
    own = {key: value for key, value in table.items() if key not in ("file", *READING)}
    columns = [key for key in ("times", "values") if isinstance(own.get(key), str)]
    if "file" in table and len(columns) == 2:
        frame = parameter_table(table, folder)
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
    frame = parameter_table(table, folder)
    labels = list(map(str, typed_labels(frame, frame.columns[0], [])))
    values = pd.DataFrame({name: numbers(frame, name) for name in frame.columns[1:]}, labels)
    return values.iloc[:, 0] if values.shape[1] == 1 else values


def named_files(study: Mapping[str, Any], folder: Path) -> list[Path]:
    """The files from which a study's covariates, matrices and delays are read."""
    params = [
        *study.get("params", {}).values(),
        *study.get("simulate", {}).get("params", {}).values(),
    ]
    observe = study.get("observe", [])
    params += [part for one in np.ravel(observe) for part in one.values()]
    named = [one for one in params if isinstance(one, Mapping) and "file" in one]
    return [named_file(one, folder, _COPY) for one in named]


def named_file(
    table: Mapping[str, Any], folder: Path, advice: str = "Give url and sha256, or " + _SUPPLY
) -> Path:
    """Where the key `file` points."""
    name: str = table["file"].replace("\\", "/")
    # Windows would connect to the host of //host/share, and offer it the user's login.
    if name.startswith(("//", "/??/")) or "://" in name:
        raise SettingError(
            f"{shorten(table['file'], 200)} is on a network, which a study may not reach by "
            "itself. " + advice + "."
        )
    return folder / expanded(name)


def _read(file: str | os.PathLike[str], table: Mapping[str, Any]) -> pd.DataFrame:
    """A study's keys are the reader's arguments, so its advice keeps the wording for Python."""
    doubts: list[Doubt] = []
    try:
        with collect_warnings(doubts):
            frame = tables.read_table(file, **{k: v for k, v in table.items() if k in READING})
    except DataError as error:
        error.args = (str(error),)
        raise
    warn(Doubt(one.code, one.finding, str(one.advice), one.subject) for one in doubts)
    return frame


def parameter_table(table: Mapping[str, Any], folder: Path) -> pd.DataFrame:
    return _read(_existing(named_file(table, folder, _COPY), "Correct it"), table)


def _existing(file: Path, advice: str) -> Path:
    if not is_file(file):
        raise DataError(
            f"There is no file {shorten(str(file), 300)}. The path counts from the study's "
            "folder. " + advice + "."
        )
    return file


def _own_file(table: Mapping[str, Any], folder: Path, download: bool) -> Path:
    given = [key for key in ("file", "url", "sha256") if key in table]
    if given == ["file"]:
        with prefix_errors("data.file"):
            return _existing(named_file(table, folder), "Correct it, or " + _SUPPLY)
    if given != ["url", "sha256"]:
        raise SettingError("data: Give either file, or url and sha256; or " + _SUPPLY + ".")
    with prefix_errors("data.url"):
        if not download and not _is_bundled_source(table):
            raise SettingError(
                f"The study asks to download {shorten(table['url'], 300)}. Allow that with "
                "--download" + Text(" (download=True in Python)", "") + ", or " + _SUPPLY + "."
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
