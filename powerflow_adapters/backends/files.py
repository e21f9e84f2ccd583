"""Model files as editors save them."""

import codecs
from pathlib import Path

from powerflow_adapters.backends.protocol import FeederError


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16 with a byte-order mark, or Windows-1252."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise FeederError(f"{path} cannot be read: {error.strerror}.") from error
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    if b"\0" in data:
        raise FeederError(f"{path} is not a text file. Save the model as text, in UTF-8.")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
