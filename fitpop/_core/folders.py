"""Where fitpop keeps compiled models and downloads."""

import contextlib
import functools
import os
import tempfile
from pathlib import Path

import platformdirs

from fitpop._core.files import expanded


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
