"""A minimal reader of FITS headers, images and numeric table columns.

General readers take longer over a header of 3,000 cards than the RV takes to measure, and fail on
malformed cards that are never used. Tile-compressed images are left to astropy.
"""

import io
import math
import re
import warnings
from typing import IO, NamedTuple

import numpy as np

from ...support.errors import InputError
from .cards import Cards
from .containers import MAX_FILE_BYTES

MAX_PIXELS = 2**24
MAX_HEADER_CARDS = 100_000
MAX_HDUS = 64
_BLOCK, _CARD = 2880, 80
_STRING = re.compile(r"\s*'((?:[^']|'')*)'")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([EeDd][+-]?\d+)?")
_END = b"END".ljust(_CARD)
_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_FORMS = {"L": "S1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_OTHER_FORMS = {"A": 1, "X": 1 / 8, "C": 8, "M": 16, "P": 8, "Q": 16}  # bytes
_COPY_AGAIN = "Download or copy the file again."


class Header:
    """A FITS header, whose values are parsed when they are asked for.

    As in astropy, the case of a keyword is ignored, and the first of repeated keywords counts.
    """

    def __init__(self, cards: bytes) -> None:
        self._cards = Cards(cards)
        self._text = self._cards.text
        self._values: dict[str, str | float | None] = {}

    def __contains__(self, key: str) -> bool:
        return self._cards.start_of(key) is not None

    def matching(self, pattern: str) -> list[str]:
        """Return the keywords that match a regular expression, in the header's order."""
        return list(filter(re.compile(pattern).fullmatch, self._cards.keywords))

    def get(self, key: str) -> str | float | None:
        """Return a keyword's number or text, or None if it is absent or has no value."""
        if key not in self._values:
            self._values[key] = self._parsed(key)
        return self._values[key]

    def numbered(self, stem: str, count: int) -> np.ndarray:
        """Return the values of the keywords `stem`0, `stem`1 and so on, with NaN for gaps."""
        # One pass finds all that are written in the usual way.
        pattern = rf"HIERARCH {re.escape(stem)}(\d+) *= *([+-]?\d+\.?\d*(?:[Ee][+-]?\d+)?) "
        matches = list(re.finditer(pattern, self._text))
        found = {match[1]: match[2] for match in reversed(matches) if not match.start() % _CARD}
        values = (found.get(str(k)) or self.number(f"{stem}{k}") for k in range(count))
        return np.array([float(value) for value in values])

    def _parsed(self, key: str) -> str | float | None:
        start = self._cards.start_of(key)
        if start is None:
            return None
        raw = self._text[start : start + _CARD].partition("=")[2]
        if quoted := _STRING.match(raw):
            return self._continued(quoted[1].rstrip(), start).replace("''", "'").strip()
        value = raw.partition("/")[0].strip()
        if _NUMBER.fullmatch(value):
            return float(value.upper().replace("D", "E"))
        return value or None

    def _continued(self, value: str, start: int) -> str:
        """Complete a string from the CONTINUE cards that follow it."""
        while self._text.startswith("CONTINUE", start := start + _CARD) and (
            quoted := _STRING.match(self._text[start + 8 : start + _CARD])
        ):
            value = value.removesuffix("&") + quoted[1].rstrip()
        return value

    def verbatim(self, key: str) -> str:
        """Return a string with its leading blanks, or "" if the keyword holds no string."""
        start = self._cards.start_of(key)
        raw = "" if start is None else self._text[start : start + _CARD].partition("=")[2]
        quoted = _STRING.match(raw)
        return quoted[1].rstrip() if quoted else ""

    def comment(self, key: str) -> str:
        """Return the comment on a keyword's card."""
        start = self._cards.start_of(key)
        raw = "" if start is None else self._text[start : start + _CARD].partition("=")[2]
        return _STRING.sub("", raw, count=1).partition("/")[2].strip()

    def text(self, *keys: str) -> str:
        """Return the first value that these keywords have, as text, or the empty string."""
        for key in keys:
            if (value := self.get(key)) not in (None, ""):
                return f"{value:.15g}" if isinstance(value, float) else str(value)
        return ""

    def number(self, *keys: str, within: tuple[float, float] = (-1e300, 1e300)) -> float:
        """Return the first number within the range that these keywords have, or NaN."""
        for key in keys:
            value = self.get(key)
            if isinstance(value, float) and within[0] <= value <= within[1]:
                return value
        return math.nan

    def count(self, key: str, default: int | None = None) -> int:
        """Return a keyword that must be a whole number, unless it is absent with a default."""
        value = self.number(key, within=(0, 1e15))
        if value.is_integer():
            return int(value)
        if default is None or key in self:
            raise _corrupt_header(f"{key} is {self.get(key)!r}")
        return default


class Hdu(NamedTuple):
    """A header and the byte offset of its data. `shape` has the slowest axis first."""

    header: Header
    name: str
    shape: tuple[int, ...]
    position: int
    offset: int
    tiled: bool


class Image(NamedTuple):
    """All that is needed to read an image later, without its header.

    Attributes:
        tiled_at: The number of the HDU if it is tile-compressed, or None.
        plane: For one plane of a cube, its index. `shape` is then that of the plane.
    """

    shape: tuple[int, ...]
    dtype: str
    offset: int
    scale: float
    zero: float
    tiled_at: int | None
    plane: int | None = None


class Column(NamedTuple):
    """A numeric column of a binary table. Its cells hold `repeat` values, `stride` bytes apart."""

    dtype: str
    offset: int
    rows: int
    repeat: int
    stride: int
    unit: str
    ucd: str


def _corrupt_header(problem: str) -> InputError:
    return InputError(f"corrupt header: {problem}. {_COPY_AGAIN}")


def is_fits(start: bytes) -> bool:
    """Return whether a file's first bytes are those of a FITS file."""
    return start.startswith(b"SIMPLE  =")


def read_hdus(stream: IO[bytes]) -> list[Hdu]:
    """Read every header in a file, and check that its data are complete."""
    size = stream.seek(0, io.SEEK_END)
    if size > MAX_FILE_BYTES:
        raise InputError(f"the file is larger than the limit of {MAX_FILE_BYTES >> 20} MiB.")
    stream.seek(max(size - 1, 0))
    stream.read(1)  # A member of a truncated tar claims its whole size, and fails only here.
    stream.seek(0)
    hdus: list[Hdu] = []
    while True:
        if len(hdus) == MAX_HDUS:
            raise InputError(f"the file has more than the limit of {MAX_HDUS} HDUs.")
        header = _read_header(stream)
        tiled = header.get("ZIMAGE") == "T"
        stored = _shape(header, "NAXIS")
        shape = _shape(header, "ZNAXIS") if tiled else stored
        if (tiled or "TFIELDS" not in header) and math.prod(shape) > MAX_PIXELS:
            raise InputError(f"an array of {shape} is over the limit of {MAX_PIXELS} pixels.")
        offset = stream.tell()
        length = _dtype(header).itemsize * math.prod(stored) if stored else 0
        length += header.count("PCOUNT", 0)
        if offset + length > size:
            raise InputError(
                f"the file is truncated: it has {size} of {offset + length} bytes. {_COPY_AGAIN}"
            )
        hdus.append(Hdu(header, header.text("EXTNAME").upper(), shape, len(hdus), offset, tiled))
        following = offset + length + -length % _BLOCK
        stream.seek(following)
        if stream.read(8) != b"XTENSION":
            return hdus
        stream.seek(following)


def _read_header(stream: IO[bytes]) -> Header:
    start, data = stream.tell(), b""
    while len(data) < MAX_HEADER_CARDS * _CARD:
        chunk = stream.read(max(3 * len(data), 8 * _BLOCK))
        if not chunk:
            raise InputError(f"the file is truncated: a header has no END card. {_COPY_AGAIN}")
        end, data = len(data), data + chunk
        while (end := data.find(_END, end)) >= 0:
            if end % _CARD == 0 and end < MAX_HEADER_CARDS * _CARD:
                stream.seek(start + end + _CARD + -(end + _CARD) % _BLOCK)
                return Header(data[:end])
            end += 1
    raise _corrupt_header(f"it has more than the limit of {MAX_HEADER_CARDS} cards")


def _shape(header: Header, key: str) -> tuple[int, ...]:
    return tuple(header.count(f"{key}{axis}") for axis in range(header.count(key), 0, -1))


def _dtype(header: Header) -> np.dtype:
    for bits, code in _DTYPES.items():
        if header.get("BITPIX") == bits:
            return np.dtype(code)
    raise _corrupt_header(f"BITPIX is {header.get('BITPIX')!r}")


def image_of(hdu: Hdu) -> Image:
    """Return the place and the type of an HDU's image."""
    scale, zero = hdu.header.number("BSCALE"), hdu.header.number("BZERO")
    return Image(
        shape=hdu.shape,
        dtype=_dtype(hdu.header).str,
        offset=hdu.offset,
        scale=1.0 if math.isnan(scale) else scale,
        zero=0.0 if math.isnan(zero) else zero,
        tiled_at=hdu.position if hdu.tiled else None,
    )


def images_named(hdus: list[Hdu], *names: str) -> list[Image]:
    """Return the images of these extensions, which must all exist and share one 2-D shape."""
    by_name = {hdu.name: hdu for hdu in reversed(hdus)}
    for name in names:
        if name not in by_name:
            raise InputError(f"the file has no {name} extension. Check that it is complete.")
    shapes = [by_name[name].shape for name in names]
    if len(set(shapes)) != 1 or len(shapes[0]) != 2 or 0 in shapes[0]:
        raise InputError(f"{', '.join(names)} must share one 2-D shape, but have {shapes}.")
    return [image_of(by_name[name]) for name in names]


def read_image(stream: IO[bytes], image: Image) -> np.ndarray:
    """Read an image in the machine's byte order, with BSCALE and BZERO applied."""
    if image.tiled_at is not None:
        values = _read_tiled(stream, image.tiled_at)
        return values if image.plane is None else values[image.plane]
    count = math.prod(image.shape)
    offset = image.offset + (image.plane or 0) * count * np.dtype(image.dtype).itemsize
    values = _read_array(stream, offset, count, image.dtype)
    # Between two views of one 1-D buffer, NumPy swaps the bytes in place.
    native = values.view(values.dtype.newbyteorder("="))
    native[:] = values
    values = native.reshape(image.shape)
    if image.scale != 1:
        values = values * np.float32(image.scale)
    return values + np.float32(image.zero) if image.zero else values


def read_row(stream: IO[bytes], image: Image, row: int) -> np.ndarray:
    """Read one row of a 2-D image."""
    return read_image(stream, image._replace(shape=image.shape[1:], plane=row))


def _read_array(stream: IO[bytes], offset: int, count: int, dtype: str) -> np.ndarray:
    values = np.empty(count, dtype)
    stream.seek(offset)
    if stream.readinto(values.view("u1").data) != values.nbytes:  # type: ignore[attr-defined]
        raise InputError(f"the file is truncated: its data end early. {_COPY_AGAIN}")
    return values


def columns_of(hdu: Hdu) -> dict[str, Column]:
    """Return the numeric and logical columns of a binary table, by their names in upper case."""
    header, columns, start = hdu.header, {}, 0
    if header.text("XTENSION") != "BINTABLE" or hdu.tiled or len(hdu.shape) != 2:
        return {}
    rows, stride = hdu.shape
    for field in range(1, header.count("TFIELDS") + 1):
        form = re.match(r"(\d*)([BIJKEDLAXCMPQ])", header.text(f"TFORM{field}"))
        if not form:
            raise _corrupt_header(f"TFORM{field} is {header.get(f'TFORM{field}')!r}")
        repeat, dtype = int(form[1] or 1), _FORMS.get(form[2])
        if dtype and 0 < rows * repeat <= MAX_PIXELS:
            columns[header.text(f"TTYPE{field}").upper()] = Column(
                dtype=dtype,
                offset=hdu.offset + start,
                rows=rows,
                repeat=repeat,
                stride=stride,
                unit=header.text(f"TUNIT{field}"),
                ucd=header.text(f"TUCD{field}"),
            )
        start += math.ceil(repeat * (np.dtype(dtype).itemsize if dtype else _OTHER_FORMS[form[2]]))
    if start > stride:
        raise _corrupt_header(f"columns of {start} bytes do not fit in rows of {stride}")
    return columns


def read_column(stream: IO[bytes], column: Column) -> np.ndarray:
    """Read all of a column's values into a 1-D array, in the machine's byte order."""
    dtype = np.dtype(column.dtype)
    length = (column.rows - 1) * column.stride + column.repeat * dtype.itemsize
    cells: np.ndarray = np.ndarray(
        shape=(column.rows, column.repeat),
        dtype=dtype,
        buffer=_read_array(stream, column.offset, length, "u1"),
        strides=(column.stride, dtype.itemsize),
    )
    if column.dtype == _FORMS["L"]:
        return (cells == b"T").ravel()
    return cells.astype(dtype.newbyteorder("=")).ravel()


def _read_tiled(stream: IO[bytes], position: int) -> np.ndarray:
    from astropy.io import fits

    stream.seek(0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fits.verify.VerifyWarning)
            with fits.open(io.BytesIO(stream.read())) as hdus:
                image = np.asarray(hdus[position].data)
    except Exception as error:  # The codecs raise many types.
        raise InputError(f"corrupt tile-compressed image ({error}). {_COPY_AGAIN}") from error
    return image.astype(image.dtype.newbyteorder("="))
