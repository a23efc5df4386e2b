"""Where fitpop keeps compiled models and downloads."""

import functools
import os
import tempfile
from pathlib import Path

import platformdirs

from fitpop._core.errors import SettingError


def cache_folder() -> Path:
    """A folder that can be written: the chosen one, or else one that lasts for this process."""
    return _writable(os.environ.get("FITPOP_CACHE_DIR") or platformdirs.user_cache_dir("fitpop"))


@functools.cache
def _writable(chosen: str) -> Path:
    folder = Path(chosen).absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return Path(_scratch().name)
    return folder


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    try:
        return tempfile.TemporaryDirectory(prefix="fitpop-", ignore_cleanup_errors=True)
    except OSError as error:
        raise SettingError(
            "No folder can be written for compiled models. Set FITPOP_CACHE_DIR to one."
        ) from error
