"""A file to its bytes, and those to text."""

import codecs
import contextlib
import importlib
import io
import os
import re
from collections.abc import Iterator

from fitpop._core import limits
from fitpop._core.advice import advise
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import DataError, FitpopError, SettingError, shorten
from fitpop._core.files import expanded

_MODULES = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\x00": "lzma"}
# The UTF-32 marks come first, because one of them starts with a UTF-16 mark.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SAMPLE_BYTES = 100_000
# Text in another code page, read as cp1252, gives rare characters or long runs of accents.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7fàáâãäåçèéêëíîïñóôõöùúûüßÀÁÂÄÅÇÈÉÊÍÎÑÓÔÖÚÜ\xa0°µ²€–—‘’“”…]"
    r"|[À-ÿ]{3}|[a-z][À-Þ]|\b[À-ÿ]{2}\b|[^\W\d][°²€…][^\W\d]|[À-ÿ][°µ²]|[°µ²][À-ÿ]"
)


def require_bytes(size: int) -> None:
    if size > limits.FILE_BYTES:
        raise DataError(
            f"The file, once unpacked, is above the limit of {limits.FILE_BYTES:,} bytes. "
            "Save only the rows and columns that you need."
        )


def file_content(path: str | os.PathLike[str]) -> bytes:
    """The bytes of a file, unpacked if it is a gzip, bzip2 or xz file."""
    try:
        file = expanded(path)
        require_bytes(file.stat().st_size)
        data = _read_within_limit(file.open("rb"))
    except DataError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise DataError(f"{cause}: {shorten(os.fspath(path), 300)}. Check the path.") from None
    for magic, module in _MODULES.items():
        if data.startswith(magic):
            with reading_as("compressed file"):
                return _read_within_limit(importlib.import_module(module).open(io.BytesIO(data)))
    return data


def _read_within_limit(stream: io.BufferedIOBase) -> bytes:
    content = io.BytesIO()
    with stream:
        while block := stream.read(1 << 20):
            content.write(block)
            require_bytes(content.tell())
    return content.getvalue()


@contextlib.contextmanager
def reading_as(kind: str) -> Iterator[None]:
    """Refuse a file on which a library fails, whichever exception that library uses."""
    try:
        yield
    except (FitpopError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in calamine is not an Exception.
        raise DataError(
            f"This {kind} is damaged or of a kind that cannot be read ({str(error)[:100]!r}). "
            "Save it again, or as CSV."
        ) from None


class UnknownCodePage(DataError):
    """The text is not UTF-8, and too little of it is there to tell what it is."""


def decode(data: bytes, encoding: str | None) -> str:
    """The text of a file, with every line end as a line feed."""
    chosen = encoding or _encoding_by_mark(data)
    try:
        text = data.decode(chosen or "utf-8")
    except UnicodeDecodeError as error:
        if chosen:
            raise DataError(
                f"{_place(data, error)} is not valid {chosen}. Save the file again as UTF-8, "
                + advise("or name its true encoding with {encoding}.")
            ) from None
        text = _from_code_page(data, error)
    except (LookupError, ValueError):
        raise SettingError(
            f'Unknown encoding {shorten(encoding)}. Expected one such as "utf-8" or "cp1252".'
        ) from None
    if re.search(r"[\x01-\x08]|\d\x00+\d", text[:_SAMPLE_BYTES]):
        raise DataError("This is not a text file, a workbook or an R data file. Save it as CSV.")
    text = text.replace("\ufeff", "").replace("\x00", "").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding_by_mark(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit and separator.
    head = data[:1000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _from_code_page(data: bytes, error: UnicodeDecodeError) -> str:
    western = data.decode("cp1252", errors="replace")
    if not _NOT_WESTERN.search(western):
        return western

    from charset_normalizer import from_bytes

    # Rows of digits say nothing of the language, and would drown the few words.
    words = dict.fromkeys(
        re.findall(rb"[A-Za-z ]{0,9}[\x80-\xff][^,;\t\r\n]*", data[:_SAMPLE_BYTES])
    )
    sample = b" ".join(words)
    guess = from_bytes(sample).best()
    if guess is not None and guess.coherence >= 0.5 and len(sample) >= 100:
        text = data.decode(guess.encoding, errors="replace")
        if "\ufffd" not in text:
            finding = (
                f"The file is not UTF-8 and was read as {guess.encoding}, which gives "
                f"{shorten(str(guess), 40)}."
            )
            warn([Doubt("data", finding, advise("If that is wrong, set {encoding}."))])
            return text
    raise UnknownCodePage(
        f"{_place(data, error)} is not UTF-8, and the file's code page cannot be told. "
        + advise("Save it as UTF-8, or set {encoding}: ")
        + '"cp1252" (Western Europe), "cp1250" (Central Europe), '
        '"cp1251" (Cyrillic), "gbk" (Chinese), "cp932" (Japanese), "cp949" (Korean) or another.'
    )


def _place(data: bytes, error: UnicodeDecodeError) -> str:
    line = len(data[: error.start + 1].splitlines())
    return f"The byte 0x{data[error.start]:02x} on line {line}"
