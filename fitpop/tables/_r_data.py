"""R's .rda, .RData and .rds files."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.advice import advise
from fitpop._core.errors import DataError, shorten
from fitpop.tables._cells import Grid, require_size
from fitpop.tables._encoding import reading_as
from fitpop.tables._workbooks import choose

_WORKSPACE = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"RDB2\n", b"RDB3\n")


class SeveralTables(DataError):
    """`shapes` has the rows and columns of each, by name."""

    def __init__(self, shapes: Mapping[str, tuple[int, int]]) -> None:
        self.shapes = shapes
        super().__init__(
            f"The R file holds the data frames {shorten(list(shapes))}. "
            + advise("Choose one with {sheet}.")
        )


def is_r_data(data: bytes) -> bool:
    return data.startswith((*_WORKSPACE, b"X\n\0\0\0"))


def r_grid(data: bytes, wanted: str | int | None) -> Grid:
    """A data frame's cells, below its names."""
    frames = _frames(data)
    if not frames:
        raise DataError("The R file holds no data frame. Convert it with as.data.frame() in R.")
    if wanted is None and len(frames) > 1:
        raise SeveralTables({name: frame.shape for name, frame in frames.items()})
    frame = frames[choose("data frame", wanted or 1, list(frames))]
    require_size(*frame.shape)
    cells = np.full((len(frame) + 1, frame.shape[1]), "", dtype=object)
    for place, (name, column) in enumerate(frame.items()):
        known = column.dropna()
        numeric = known.dtype.kind in "iuf"
        cells[0, place] = str(name)
        cells[1:, place][column.notna().to_numpy()] = (
            known if numeric else known.astype(str)
        ).tolist()
    return Grid(cells)


class _Constructors(dict[Any, Any]):
    """Answers for every class, since rdata warns of each that it passes over, as a tibble's."""

    def get(self, *_: Any) -> Any:
        return self._construct

    def _construct(self, value: Any, attributes: Mapping[str, Any]) -> Any:
        known = [self[name] for name in attributes["class"] if name in self]
        return known[0](value, attributes) if known else value


def _frames(data: bytes) -> dict[str, pd.DataFrame]:
    """The file's data frames, or else those in its lists."""
    from rdata import conversion, parser

    own = {"Date": _days, "POSIXct": _instants, "factor": _levels, "ordered": _levels}
    classes = _Constructors(conversion.DEFAULT_CLASS_MAP)
    classes.update(own, integer64=_integers)
    extension = ".rda" if data.startswith(_WORKSPACE) else ".rds"
    with reading_as("R file"):
        parsed = parser.parse_data(
            data, altrep_constructor_dict=_compact_sequences(), extension=extension
        )
        with np.errstate(all="ignore"):
            content = conversion.convert(parsed, classes, default_encoding="utf-8")
    objects = content if isinstance(content, dict) else {"data": content}
    found = {str(name): item for name, item in objects.items() if isinstance(item, pd.DataFrame)}
    if found:
        return found
    lists = {name: item for name, item in objects.items() if isinstance(item, dict | list)}
    return {
        f"{outer}$" * (len(lists) > 1) + str(name): item
        for outer, items in lists.items()
        for name, item in (items.items() if isinstance(items, dict) else enumerate(items, 1))
        if isinstance(item, pd.DataFrame)
    }


def _compact_sequences() -> dict[bytes, Any]:
    """R stores 1:n in a few bytes, so its length is checked before it is spelled out."""
    from rdata.parser import DEFAULT_ALTREP_MAP

    def checked(expand: Any) -> Any:
        def construct(state: Any) -> Any:
            require_size(int(state.value[0]), 1)
            return expand(state)

        return construct

    return {
        name: checked(expand) if name.startswith(b"compact_") else expand
        for name, expand in DEFAULT_ALTREP_MAP.items()
    }


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values).astype(np.float64), np.nan)


def _integers(values: Any, attributes: Mapping[str, Any]) -> Any:
    """The package bit64 keeps each integer in the bits of a float. The least one is NA."""
    integers = np.asarray(values, dtype=np.float64).view(np.int64)
    return np.where(integers == np.iinfo(np.int64).min, np.nan, integers)


def _levels(codes: Any, attributes: Mapping[str, Any]) -> Any:
    levels = np.array([None, *attributes["levels"]], dtype=object)
    return levels[np.nan_to_num(_floats(codes)).astype(np.intp)]


def _days(values: Any, attributes: Mapping[str, Any]) -> Any:
    return np.datetime64("1970-01-01", "s") + np.floor(_floats(values)).astype("timedelta64[D]")


def _instants(values: Any, attributes: Mapping[str, Any]) -> Any:
    zone = str(np.ravel(attributes.get("tzone", ""))[0]) or "UTC"
    instants = pd.DatetimeIndex(pd.to_datetime(_floats(values), unit="s", utc=True))
    return instants.tz_convert(zone).tz_localize(None).to_numpy()
