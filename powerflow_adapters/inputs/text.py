"""Bytes to text, for every file that a study reads."""

import codecs
from os import PathLike
from pathlib import Path
from typing import NamedTuple

MAX_FILE_BYTES = 200_000_000

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_BINARY_FORMATS = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\x1f\x8b": "a gzip archive",
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Office file",
    b"%PDF": "a PDF document",
    b"PAR1\x15": "a Parquet file",
    b"{\\rtf": "a rich-text document",
}


class Need(NamedTuple):
    """A value for an option that would let the reading go on, and what to check about it."""

    value: str | float | bool
    doubt: str = ""


class InputError(ValueError):
    """Data cannot be read. The message names the file, the line, the cause and the remedy."""

    def __init__(self, message: str, **needs: Need) -> None:
        super().__init__(message)
        self.needs = needs


def read_bytes(path: str | PathLike[str], *, max_bytes: int = MAX_FILE_BYTES) -> bytes:
    """Read a whole file, refusing one that is too large before reading it."""
    file = Path(path)
    too_large = f"{file.name}: the file is larger than the limit of {max_bytes / 1e6:g} MB."
    try:
        if file.is_dir():
            raise InputError(f"{file}: this is a folder. Name a file in it.")
        size = file.stat().st_size
        if size > max_bytes:
            raise InputError(too_large)
        with file.open("rb") as stream:
            # A pipe reports no size.
            data = stream.read((size or max_bytes) + 1)
    except FileNotFoundError:
        raise InputError(f"{file}: there is no such file.") from None
    except OSError as error:
        raise InputError(f"{file}: the file cannot be read ({error.strerror}).") from None
    if len(data) > max_bytes:
        raise InputError(too_large)
    return data


def read_text(
    path: str | PathLike[str], *, encoding: str | None = None, max_bytes: int = MAX_FILE_BYTES
) -> str:
    """Read a text file however it was saved. See `decode_text`."""
    return decode_text(read_bytes(path, max_bytes=max_bytes), Path(path).name, encoding=encoding)


def decode_text(data: bytes, name: str, *, encoding: str | None = None) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, and end every line with a line feed.

    Windows code pages cannot be told apart, so any but the Western one needs `encoding`.
    Digits and separators are the same in all of them.
    """
    for signature, kind in _BINARY_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"{name}: this is {kind}, not plain text. Save it as plain text.")
    chosen = encoding or _unicode_encoding(data)
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(f'encoding: "{chosen}" is unknown. Try "utf-8" or "cp1252".') from None
    except UnicodeError:
        if chosen:
            raise InputError(
                f"{name}: the file is not valid {chosen}. Save it again as UTF-8."
            ) from None
        text = data.decode("cp1252", errors="replace")
    # Loggers pad with NUL, DOS ends with Ctrl-Z, and joined files hold several marks.
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise InputError(f"{name}: this is a binary file, not plain text. Save it as plain text.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit and Latin letter.
    head = data[:2000]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
