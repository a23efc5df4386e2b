"""Users' paths, fitpop's own folder, and writing a file so that it is whole or as it was."""

import contextlib
import functools
import os
import secrets
import stat
import tempfile
import time
from pathlib import Path

import platformdirs

from fitpop._core.errors import SettingError

# On Windows, a virus scanner or a sync client locks a file for a moment after each change.
_PAUSES_SECONDS = (0.01, 0.05, 0.2, 0.5, 1.0)


def expanded(path: str | os.PathLike[str]) -> Path:
    """`path`, with the home folder in place of a leading ~."""
    return Path(os.path.expanduser(path))  # noqa: PTH111 - Path's raises for an unknown user


def write_atomically(path: str | os.PathLike[str], content: bytes) -> Path:
    """Write `content` beside `path`, then move it into place.

    A link is followed, and a file that is replaced hands on its permissions.
    """
    named = Path(path)
    try:
        old = None
        with contextlib.suppress(FileNotFoundError):
            old = named.stat()
        if old and not (stat.S_ISREG(old.st_mode) or stat.S_ISDIR(old.st_mode)):
            raise SettingError(f"Cannot write {named}: it is not an ordinary file.")
        _write(Path(os.path.realpath(named)), content, old)
    except OSError as error:
        raise SettingError(f"Cannot write {named}: {error.strerror or error}.") from error
    return named


def _write(target: Path, content: bytes, old: os.stat_result | None) -> None:
    partial = target.parent / f".{target.name[:50]}.{secrets.token_hex(4)}.partial"
    mode = 0o600 if old else 0o666
    stream = open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
    try:
        with stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if old:
            _copy_permissions(old, partial)
        _replace(partial, target)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _copy_permissions(old: os.stat_result, file: Path) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(file, owner, group)
        if file.stat().st_gid != old.st_gid:
            # Another group gets no more than everybody had.
            mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    with contextlib.suppress(OSError):  # Some file systems have no permissions.
        file.chmod(mode)


def _replace(source: Path, target: Path) -> None:
    for pause in _PAUSES_SECONDS:
        with contextlib.suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def cache_folder() -> Path:
    """The chosen folder. If only a temporary one can be written, that one, for this process."""
    return _writable(os.environ.get("FITPOP_CACHE_DIR") or platformdirs.user_cache_dir("fitpop"))


@functools.cache
def _writable(chosen: str) -> Path:
    folder = expanded(chosen).absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        with contextlib.suppress(OSError):
            return Path(_scratch().name)
    return folder


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="fitpop-", ignore_cleanup_errors=True)
