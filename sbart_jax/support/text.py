"""Read text files in any common encoding and line ending, and make text safe to store.

The settings use this module, so it must not import NumPy, which would slow down `--help`.
"""

import codecs
import os
import re
import string
import zlib
from pathlib import Path
from urllib.parse import quote

from .errors import InputError

MAX_TEXT_BYTES = 256 * 2**20
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a file's text, without a byte-order mark and with plain line feeds."""
    try:
        with Path(path).open("rb") as file:
            if os.fstat(file.fileno()).st_size > MAX_TEXT_BYTES:
                raise InputError(
                    f"{path}: the file is over the limit of {MAX_TEXT_BYTES >> 20} MiB for text."
                )
            return decode(file.read())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from error
    except UnicodeError as error:
        raise InputError(f"{path}: not a text file. Save it as plain text or CSV.") from error


def decode(data: bytes) -> str:
    """Decode bytes as `read_text` does. Raise `UnicodeError` if they are not text."""
    text = _characters(data)
    if "\0" in text:
        raise UnicodeError("binary data")
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x1a")


def _characters(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252")


def ascii_escaped(text: str) -> str:
    """Return printable ASCII for FITS, with other characters percent-encoded as in a URL."""
    return quote(text, safe=" " + string.punctuation.replace("%", ""), errors="backslashreplace")


def file_safe(name: str) -> str:
    """Return a file name that cannot leave its folder. A digest keeps changed names distinct."""
    safe = re.sub(r"[^A-Za-z0-9_+-]+", "_", name).strip("_-+")[:60]
    if safe and safe == name.replace(" ", "_"):
        return safe
    return f"{safe or 'x'}-{zlib.crc32(name.encode(errors='replace')):08x}"
