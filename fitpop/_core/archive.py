"""The container of saved results and checkpoints: a zip of one JSON document and its arrays."""

import contextlib
import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fitpop._core import limits
from fitpop._core.arrays import Floats
from fitpop._core.errors import DataError, SettingError, printable, shorten
from fitpop._core.files import expanded, write_atomically
from fitpop._version import __version__

FilePath = str | os.PathLike[str]

# The newest version of each format that this release reads, and the one that it writes.
VERSIONS = {"fit": 3, "posterior": 3, "checkpoint": 2}
_DOCUMENT = "fitpop.json"
# All that a document of the wrong shape, or a broken zip, can raise while it is read.
_FAULTS = (
    ArithmeticError, AttributeError, EOFError, LookupError, OSError, RuntimeError, TypeError,
    ValueError, zipfile.BadZipFile, zlib.error,
)  # fmt: skip


def as_path(what: str, path: object) -> Path:
    if not isinstance(path, (str, os.PathLike)) or "\0" in str(path):
        raise SettingError(f"{what} must be the path of a file, not {shorten(path)}.")
    return expanded(path)


def write_archive(path: Path, kind: str, document: Mapping[str, Any]) -> Path:
    """Write `document`, whose values may be arrays and numbers that are not finite."""
    members: dict[str, bytes] = {}
    header = {"format": f"fitpop {kind}", "version": VERSIONS[kind], "fitpop": __version__}
    text = json.dumps(_packed(header | dict(document), "", members), indent=1, allow_nan=False)
    members = {_DOCUMENT: text.encode(), **members}
    if (size := sum(map(len, members.values()))) > limits.FILE_BYTES:
        raise SettingError(
            f"{path} would hold {size:,} bytes, above the limit of {limits.FILE_BYTES:,}."
        )
    content = io.BytesIO()
    # A checkpoint is written often and kept briefly, so it is not worth compressing.
    method = zipfile.ZIP_STORED if kind == "checkpoint" else zipfile.ZIP_DEFLATED
    with zipfile.ZipFile(content, "w") as archive:
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member, method, compresslevel=1)
    return write_atomically(path, content.getvalue())


def read_archive(path: Path) -> tuple[str, dict[str, Any]]:
    """The kind of file, and its document. Read the document inside `reading(path)`."""
    try:
        stream = path.open("rb")
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from None
    with stream:
        with reading(path):
            # The first member's name stands at a fixed place, even in a file that was cut short.
            is_zip = _DOCUMENT.encode() in stream.read(64) or zipfile.is_zipfile(stream)
            archive = zipfile.ZipFile(stream) if is_zip else None
        if archive is None or _DOCUMENT not in archive.namelist():
            raise DataError(f"{path} is not a file that fitpop saved.")
        with reading(path):
            if sum(member.file_size for member in archive.infolist()) > (most := limits.FILE_BYTES):
                raise ValueError(f"it unpacks to more than the limit of {most:,} bytes")
            document = json.loads(_member(archive, _DOCUMENT))
            kind, version = str(document["format"]).removeprefix("fitpop "), document["version"]
            if typed(version, int) < 1:
                raise ValueError(f"there is no version {version}")
            if version <= VERSIONS.get(kind, 0):
                return kind, _unpacked(document, archive, set())
    raise DataError(
        f"{path} holds version {version} of the format {shorten(kind)}, from fitpop "
        f"{shorten(document.get('fitpop'))}. This is fitpop {__version__}, which is too old to "
        "read it. Upgrade fitpop."
    )


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report whatever goes wrong with the contents of `path` as damage."""
    try:
        yield
    except _FAULTS as error:
        reason = f"{error} is missing" if type(error) is KeyError else str(error)
        if isinstance(error, (zipfile.BadZipFile, zlib.error, EOFError)):
            reason = "it is cut short, or its checksum is wrong"
        raise DataError(
            f"{path} is damaged: {printable(reason[:300].rstrip('.'))}. "
            "Use another copy, or make it again."
        ) from error


def typed(value: Any, kind: type) -> Any:
    """A value from a document, if it is of `kind`. A whole number will do for a float."""
    if kind is float and type(value) is int:
        return float(value)
    if type(value) is not kind:
        raise TypeError(f"expected {kind.__name__}, found {shorten(value, 40)}")
    return value


def shaped(value: Any, *shape: int | None) -> Floats:
    """An array of floats from a document, if it has `shape`. None is any length above zero."""
    array: Floats = typed(value, np.ndarray)
    lengths = zip(array.shape, shape, strict=False)
    fits = all(found > 0 if wanted is None else found == wanted for found, wanted in lengths)
    if array.dtype != np.float64 or array.ndim != len(shape) or not fits:
        raise ValueError(f"an array of {array.dtype} has the shape {array.shape}")
    return array


def _packed(value: Any, place: str, members: dict[str, bytes]) -> Any:
    if isinstance(value, np.ndarray):
        name, content = f"{place.lstrip('/')}.npy", io.BytesIO()
        np.save(content, np.ascontiguousarray(value), allow_pickle=False)
        members[name] = content.getvalue()
        return {"$array": name}
    if isinstance(value, Mapping):
        # A user's key that starts with $ gets a second one, so that it cannot pass for a tag.
        return {
            "$" * key.startswith("$") + key: _packed(item, f"{place}/{key}", members)
            for key, item in value.items()
        }
    if isinstance(value, (list, tuple)):
        return [_packed(item, f"{place}/{at}", members) for at, item in enumerate(value)]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    return value


def _unpacked(value: Any, archive: zipfile.ZipFile, used: set[str]) -> Any:
    if isinstance(value, list):
        return [_unpacked(item, archive, used) for item in value]
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return float(value["$float"])
    if "$array" in value:
        # Otherwise a small file could fill the memory with copies of one array.
        if value["$array"] in used:
            raise ValueError("an array is used twice")
        used.add(value["$array"])
        return _array(_member(archive, value["$array"]))
    return {key.removeprefix("$"): _unpacked(item, archive, used) for key, item in value.items()}


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    member = archive.getinfo(name)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("it is compressed in an unknown way")
    with archive.open(member) as stream:
        return stream.read(member.file_size + 1)


def _array(content: bytes) -> NDArray[Any]:
    """Unlike `np.load`, this takes only numbers, and no more memory than the bytes do."""
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biufcmM":
        raise ValueError(f"an array holds {dtype} values, not numbers")
    values = np.frombuffer(content, dtype, offset=stream.tell())
    return values.reshape(shape, order="F" if by_column else "C").astype(dtype.newbyteorder("="))
