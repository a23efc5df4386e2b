"""Files that are downloaded once and known by their hash."""

import hashlib
import re
import time
from pathlib import Path

from fitpop._core import limits
from fitpop._core.advice import Text
from fitpop._core.errors import DataError, SettingError, shorten
from fitpop._core.files import cache_folder

_SILENCE_SECONDS = 10
_TOTAL_SECONDS = 600


def download(url: str, sha256: str) -> Path:
    """The cached copy of the file at `url`, which is fetched if it is absent or damaged."""
    name = _file_name(url)
    if not isinstance(sha256, str) or not re.fullmatch(r"[0-9a-fA-F]{64}", sha256):
        raise SettingError(f"sha256 must be 64 hexadecimal digits, not {shorten(sha256)}.")
    sha256 = sha256.lower()
    file = cache_folder() / "downloads" / sha256[:16] / name
    try:
        if not _has_hash(file, sha256):
            _retrieve(url, sha256, file)
    except (OSError, ValueError) as error:
        raise DataError(
            f"Could not download {shorten(url, 300)}: {_cause(error)}. Get the file another way "
            "and supply it with --data FILE" + Text(", or with data= in Python.", ".")
        ) from None
    return file


def _file_name(url: str) -> str:
    if isinstance(url, str) and re.fullmatch(r"https?://\S+", url):
        last = url.partition("?")[0].rpartition("/")[2]
        return re.sub(r"[^\w.-]", "_", last, flags=re.ASCII)[-100:].strip(".") or "data"
    raise SettingError(f"url must start with https:// or http://, not {shorten(url)}.")


def _has_hash(file: Path, sha256: str) -> bool:
    if not file.is_file():
        return False
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest() == sha256


def _retrieve(url: str, sha256: str, file: Path) -> None:
    import pooch

    def fetch(url: str, target: str, _: object) -> None:
        pooch.HTTPDownloader(timeout=_SILENCE_SECONDS, progressbar=_DownloadLimits())(
            url, target, None
        )
        # Pooch checks this too, but in a message that does not suit a user.
        if not _has_hash(Path(target), sha256):
            raise DataError("the file there does not have the expected SHA-256 hash")

    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel("WARNING")
    try:
        pooch.retrieve(url, f"sha256:{sha256}", file.name, file.parent, downloader=fetch)
    finally:
        logger.setLevel(level)


class _DownloadLimits:
    """Takes the place of Pooch's progress bar, to stop a download that has no end."""

    def __init__(self) -> None:
        self._bytes = 0
        self._deadline = time.monotonic() + _TOTAL_SECONDS

    def update(self, size: int) -> None:
        self._bytes += size
        if self._bytes > limits.FILE_BYTES:
            raise DataError(f"the file is above the limit of {limits.FILE_BYTES:,} bytes")
        if time.monotonic() > self._deadline:
            raise DataError(f"it took more than {_TOTAL_SECONDS} seconds")

    def reset(self) -> None:
        self._bytes = 0

    close = reset


def _cause(error: Exception) -> str:
    if (response := getattr(error, "response", None)) is not None:
        return f"the server answered with status {response.status_code}"
    if getattr(error, "request", None) is not None:
        return f"the server could not be reached ({type(error).__name__})"
    return str(error)[:200]
