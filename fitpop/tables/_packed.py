"""Compressed files, unpacked within the limit on size."""

import importlib
import io

from fitpop._core import limits
from fitpop._core.errors import DataError

_MODULES = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\x00": "lzma"}


def require_bytes(size: int) -> None:
    if size > limits.FILE_BYTES:
        raise DataError(
            f"The file, once unpacked, is above the limit of {limits.FILE_BYTES:,} bytes. "
            "Save only the rows and columns that you need."
        )


def read_within_limit(stream: io.BufferedIOBase) -> bytes:
    content = io.BytesIO()
    while block := stream.read(1 << 20):
        content.write(block)
        require_bytes(content.tell())
    return content.getvalue()


def unpacked(data: bytes) -> bytes:
    """The content of a gzip, bzip2 or xz file; any other file as it is."""
    for magic, module in _MODULES.items():
        if data.startswith(magic):
            try:
                with importlib.import_module(module).open(io.BytesIO(data)) as stream:
                    return read_within_limit(stream)
            except DataError:
                raise
            except Exception as error:  # each module has its own kinds
                raise damaged("compressed file", error) from None
    return data


def damaged(kind: str, error: BaseException) -> DataError:
    return DataError(
        f"This {kind} is damaged or of a kind that cannot be read ({str(error)[:100]!r}). "
        "Save it again, or as CSV."
    )
