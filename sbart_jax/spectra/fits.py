"""A minimal reader of FITS headers and images.

General readers spend longer on a header of 3,000 cards than we spend on the whole spectrum, and
stumble over malformed cards that we never use. Tile-compressed images go to astropy.
"""

import io
import math
import re
import warnings
from typing import IO, NamedTuple

import numpy as np

from ..support.errors import InputError
from .containers import MAX_FILE_BYTES

MAX_PIXELS = 2**24
MAX_HEADER_CARDS = 100_000
MAX_HDUS = 64
_BLOCK, _CARD = 2880, 80
_STRING = re.compile(r"\s*'((?:[^']|'')*)'")
_END = re.compile(rb"END {77}")
_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


class Header:
    """Keywords and values. A value is parsed when it is asked for."""

    def __init__(self, text: str) -> None:
        cards = (text[i : i + _CARD].partition("=") for i in range(0, len(text), _CARD))
        self._raw = {key.removeprefix("HIERARCH ").strip(): raw for key, _, raw in cards}

    def __contains__(self, key: str) -> bool:
        return key in self._raw

    def get(self, key: str) -> str | float | None:
        raw = self._raw.get(key)
        if raw is None:
            return None
        if quoted := _STRING.match(raw):
            return quoted[1].replace("''", "'").strip()
        value = raw.partition("/")[0].strip()
        try:
            return float(value.replace("D", "E"))
        except ValueError:
            return value or None

    def text(self, *keys: str) -> str:
        """The first of these keywords that has a value, as text."""
        values = (value for key in keys if (value := self.get(key)) not in (None, ""))
        value = next(values, "")
        return f"{value:.15g}" if isinstance(value, float) else str(value)

    def number(self, *keys: str, within: tuple[float, float] = (-1e300, 1e300)) -> float:
        """The first of these keywords that holds a number in the range, else NaN."""
        for key in keys:
            value = self.get(key)
            if isinstance(value, float) and within[0] <= value <= within[1]:
                return value
        return math.nan

    def count(self, key: str, default: int | None = None) -> int:
        """A keyword that must be a whole number."""
        value = self.number(key, within=(0, 1e15))
        if value.is_integer():
            return int(value)
        if default is None or key in self:
            raise InputError(f"corrupt header: {key} is {self.get(key)!r}")
        return default


class Hdu(NamedTuple):
    """A header and where its data lie. `shape` is the image's, slowest axis first."""

    header: Header
    name: str
    shape: tuple[int, ...]
    position: int
    offset: int
    tiled: bool


def is_fits(start: bytes) -> bool:
    return start.startswith(b"SIMPLE  =")


def read_hdus(stream: IO[bytes]) -> list[Hdu]:
    """Every header in the file, after checking that its data are all there."""
    size = stream.seek(0, io.SEEK_END)
    if size > MAX_FILE_BYTES:
        raise InputError(f"larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
    stream.seek(0)
    hdus: list[Hdu] = []
    while True:
        if len(hdus) == MAX_HDUS:
            raise InputError(f"has more than the limit of {MAX_HDUS} HDUs")
        header = _read_header(stream)
        tiled = header.get("ZIMAGE") == "T"
        stored = _shape(header, "NAXIS")
        shape = _shape(header, "ZNAXIS") if tiled else stored
        if (tiled or "TFIELDS" not in header) and math.prod(shape) > MAX_PIXELS:
            raise InputError(f"declares an array of {shape}, over the limit of {MAX_PIXELS} pixels")
        offset = stream.tell()
        length = _dtype(header).itemsize * math.prod(stored) if stored else 0
        length += header.count("PCOUNT", 0)
        if offset + length > size:
            raise InputError(f"truncated: {size} bytes, but its header needs {offset + length}")
        hdus.append(Hdu(header, header.text("EXTNAME").upper(), shape, len(hdus), offset, tiled))
        following = offset + length + -length % _BLOCK
        stream.seek(following)
        if stream.read(8) != b"XTENSION":
            return hdus
        stream.seek(following)


def _read_header(stream: IO[bytes]) -> Header:
    start, data = stream.tell(), b""
    while len(data) < MAX_HEADER_CARDS * _CARD:
        chunk = stream.read(max(len(data), 100 * _BLOCK))
        if not chunk:
            raise InputError("truncated or corrupt: a header has no END card")
        searched, data = len(data), data + chunk
        for end in _END.finditer(data, searched):
            if end.start() % _CARD == 0:
                stream.seek(start + end.end() + -end.end() % _BLOCK)
                return Header(data[: end.start()].decode("latin-1"))
    raise InputError(f"corrupt: a header has more than the limit of {MAX_HEADER_CARDS} cards")


def _shape(header: Header, key: str) -> tuple[int, ...]:
    return tuple(header.count(f"{key}{axis}") for axis in range(header.count(key), 0, -1))


def _dtype(header: Header) -> np.dtype:
    for bits, code in _DTYPES.items():
        if header.get("BITPIX") == bits:
            return np.dtype(code)
    raise InputError(f"corrupt header: BITPIX is {header.get('BITPIX')!r}")


def read_image(stream: IO[bytes], hdu: Hdu) -> np.ndarray:
    """An image in the machine's byte order, with BSCALE and BZERO applied."""
    if hdu.tiled:
        return _read_tiled(stream, hdu)
    image = np.empty(hdu.shape, _dtype(hdu.header))
    stream.seek(hdu.offset)
    if stream.readinto(image.data.cast("B")) != image.nbytes:  # type: ignore[attr-defined]
        raise InputError("truncated: the image ends early")
    image = image.astype(image.dtype.newbyteorder("="))
    scale, zero = hdu.header.number("BSCALE"), hdu.header.number("BZERO")
    if math.isfinite(scale) and scale != 1:
        image = image * np.float32(scale)
    return image + np.float32(zero) if math.isfinite(zero) and zero != 0 else image


def _read_tiled(stream: IO[bytes], hdu: Hdu) -> np.ndarray:
    from astropy.io import fits

    stream.seek(0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fits.verify.VerifyWarning)
            with fits.open(io.BytesIO(stream.read())) as hdus:
                image = np.asarray(hdus[hdu.position].data)
    except Exception as error:  # The codecs raise many types.
        raise InputError(f"corrupt tile-compressed image: {error}") from error
    return image.astype(image.dtype.newbyteorder("="))
