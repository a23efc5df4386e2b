"""Writing a file so that it is either whole or as it was."""

import os
import secrets
from pathlib import Path

from fitpop._core.errors import SettingError


def write_atomically(path: str | os.PathLike[str], content: bytes) -> Path:
    """Write `content` beside `path`, then move it into place."""
    target = Path(path)
    partial = target.parent / f".{target.name}.{secrets.token_hex(4)}.partial"
    try:
        stream = partial.open("xb")
        try:
            with stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise SettingError(f"Cannot write {target}: {error.strerror or error}.") from error
    return target
