"""Spectra in no instrument's format: columns of text, and FITS with an axis or a table."""

import io
import math
import re
import warnings
from typing import IO, NamedTuple

import numpy as np

from ...support.errors import InputError
from ...support.text import MAX_TEXT_BYTES, decode
from .containers import peek
from .fits import Hdu, Header, columns_of, image_of, is_fits, read_column, read_hdus, read_image

ANGSTROMS = {"angstrom": 1.0, "nm": 10.0, "um": 1e4, "m": 1e10}
_SPELLINGS = {
    "angstrom": r"(a|å|aa|ang|angstr(o|ö|oe)ms?|0\.1nm)",
    "nm": r"(nm|nanomet(er|re)s?)",
    "um": r"(um|µm|μm|microns?|micromet(er|re)s?)",
    "m": "m",
}
# What columns are called, best first.
_NAMES = {
    "wavelength": r"wave?|wave[l_].*|wl|wvl|lam|lambda|λ",
    "loglam": "loglam",
    "flux": r"flux|spec|spectrum|intensity|counts?|norm\w*flux|flux_?norm\w*",
    "error": r"e_?flux|(flux_?)?(err|errors?|sig|sigma|unc|uncertainty|noise)(_?flux)?",
    "variance": r"(flux_?)?(var|variance)",
    "ivar": "ivar",
    "quality": r"qual|quality",
}
_MISSING = r"(?i:[+-]?nan|[+-]?inf(?:inity)?|n/?a|null|none|indef|--)"
_NUMBER = r"[+-]?(?:\d++[.,]?\d*+|[.,]\d++)(?:[eEdD][+-]?\d+)?"
# Å, from the ozone's edge to the K band: under a factor of ten, so that only one unit fits.
_PLAUSIBLE = (2.9e3, 2.8e4)
_THERMAL = (2.8, 5.5)  # µm: the L and M bands, which in nm would pass for visible light in Å
_OVERLAP = 3  # points by which a new order must go back, where a stray wavelength is one


class Columns(NamedTuple):
    """(orders, pixels), or a list of orders. `unit` is the wavelengths', if the file names one."""

    wavelength: np.ndarray | list[np.ndarray]
    flux: np.ndarray | list[np.ndarray]
    error: np.ndarray | list[np.ndarray] | None
    unit: str


class Axis(NamedTuple):
    """Wavelengths in even steps. `base` is 0, or that of the logarithm in which they are even."""

    first: float
    step: float
    base: float

    def values(self, count: int) -> np.ndarray:
        values = self.first + self.step * np.arange(count)
        with np.errstate(over="ignore"):
            return self.base**values if self.base else values


def unit_named(text: str) -> str:
    """A key of `ANGSTROMS`, or the empty string."""
    text = text.lower().replace(" ", "")
    return next((unit for unit, pattern in _SPELLINGS.items() if re.fullmatch(pattern, text)), "")


def in_angstroms(wavelength: np.ndarray, unit: str) -> np.ndarray:
    """Refuses a unit in which the spectrum lies where no telescope on the ground can see."""
    sample = wavelength.ravel()[:: max(wavelength.size // 1000, 1)]
    if len(sample := sample[sample > 0]):
        middle = float(np.median(sample))
        fitting = [
            u for u, size in ANGSTROMS.items() if _PLAUSIBLE[0] < size * middle < _PLAUSIBLE[1]
        ]
        if unit not in fitting and not (unit == "um" and _THERMAL[0] <= middle < _THERMAL[1]):
            advice = f": its unit must be {' or '.join(fitting)}" * bool(fitting)
            raise InputError(f"its wavelengths lie near {middle:.5g} {unit}{advice}")
    return wavelength * ANGSTROMS[unit]


def axis_of(header: Header) -> Axis:
    """By the FITS standard (Greisen et al. 2006), or by IRAF's `DC-FLAG`."""
    kind = header.text("CTYPE1").upper()
    value, step = header.number("CRVAL1"), header.number("CD1_1", "CDELT1")
    if "CD1_1" not in header and "PC1_1" in header:
        step *= header.number("PC1_1")
    if math.isnan(value + step) or not step:
        raise InputError("it has no wavelength axis: CRVAL1, and CDELT1 or CD1_1")
    if re.match(r"MULTISPE|FREQ|V[ROE]|WAVN|ENER|....-(?!LOG)", kind):
        raise InputError(f"its axis is {kind}, and only a linear or logarithmic one is read")
    pixel = header.number("CRPIX1")
    before = 0 if math.isnan(pixel) else 1 - pixel
    if kind.endswith("-LOG") and value > 0 and header.number("DC-FLAG") != 1:
        return Axis(math.log(value) + before * step / value, step / value, math.e)
    base = 0.0
    if header.number("DC-FLAG") == 1 or "LOG" in kind or kind.startswith("LN"):
        # The logarithm of 3,000 to 50,000 Å is below 5 to base 10, and above 8 to base e.
        base = 10.0 if value < 5 else math.e
    return Axis(value + before * step, step, base)


def read_plain(stream: IO[bytes]) -> Columns:
    if is_fits(peek(stream)):
        return _of_fits(stream, read_hdus(stream))
    if len(data := stream.read(MAX_TEXT_BYTES + 1)) > MAX_TEXT_BYTES:
        raise InputError(f"over {MAX_TEXT_BYTES >> 20} MiB, too large for text")
    try:
        return _of_text(decode(data))
    except UnicodeError as error:
        raise InputError("neither text nor FITS") from error


def _roles(names: list[str]) -> dict[str, int]:
    """Which column is which. A unit may follow a name."""
    bare = [re.sub(r"\s*[(\[/].*", "", name).strip().lower() for name in names]
    return {
        role: found[0]
        for role, pattern in _NAMES.items()
        if (found := [i for i, name in enumerate(bare) if re.fullmatch(pattern, name)])
    }


def _spectrum(columns: dict[str, np.ndarray], unit: str) -> Columns:
    with np.errstate(all="ignore"):
        wavelength = columns["wavelength"] if "wavelength" in columns else 10 ** columns["loglam"]
        flux, error = 1.0 * columns["flux"], columns.get("error")
        if error is None and columns.keys() & {"variance", "ivar"}:
            error = np.sqrt(columns["variance"] if "variance" in columns else 1 / columns["ivar"])
        if "quality" in columns:
            flux[columns["quality"] != 0] = np.nan
    error = error if error is not None and (error > 0).any() else None
    if wavelength.ndim == 2:
        return Columns(wavelength, flux, error, unit)
    cuts = _order_starts(wavelength)
    errors = None if error is None else np.split(error, cuts)
    return Columns(np.split(wavelength, cuts), np.split(flux, cuts), errors, unit)


def _order_starts(wavelength: np.ndarray) -> np.ndarray:
    """Where the wavelengths go back, because the orders are written one after the other."""
    known = np.flatnonzero(np.isfinite(wavelength))
    if len(known) < 2 * _OVERLAP:
        return known[:0]
    values = wavelength[known] * np.sign(np.median(np.diff(wavelength[known])))
    runs = np.lib.stride_tricks.sliding_window_view(values, _OVERLAP)
    return known[_OVERLAP:][np.flatnonzero(runs[_OVERLAP:].max(1) < runs[:-_OVERLAP].min(1))]


def _of_fits(stream: IO[bytes], hdus: list[Hdu]) -> Columns:
    for hdu in hdus:
        table = columns_of(hdu)
        found = {role: list(table.values())[i] for role, i in _roles(list(table)).items()}
        if "flux" in found and (wave := found.get("wavelength") or found.get("loglam")):
            if wave.dtype != ">f8":
                raise InputError("its wavelengths are not float64: float32 resolves only 30 m/s")
            shape = (wave.rows, wave.repeat) if min(wave.rows, wave.repeat) > 1 else (-1,)
            columns = {
                role: read_column(stream, column).reshape(shape)
                for role, column in found.items()
                if (column.rows, column.repeat) == (wave.rows, wave.repeat)
            }
            if "flux" in columns:
                return _spectrum(columns, unit_named(wave.unit))
    rows = [h for h in hdus if h.shape and 1 < h.shape[-1] == math.prod(h.shape)]
    if not (rows := [hdu for hdu in rows if hdu.tiled or "TFIELDS" not in hdu.header]):
        raise InputError(
            "no plain spectrum: it needs one row with an axis, or a table of WAVE and FLUX, but "
            f"has {contents(hdus)}. Describe such a format with --instrument"
        )
    roles = _roles([hdu.name for hdu in rows])
    flux = rows[roles.setdefault("flux", 0)]
    columns = {
        role: read_image(stream, image_of(rows[index])).ravel()
        for role, index in roles.items()
        if rows[index].shape == flux.shape
    }
    if "wavelength" not in columns:
        columns["wavelength"] = axis_of(flux.header).values(flux.shape[-1])
    return _spectrum(columns, unit_named(flux.header.text("CUNIT1")))


def contents(hdus: list[Hdu]) -> str:
    """A file's extensions and columns, for a message."""
    return ", ".join(
        f"{hdu.name or hdu.position} ({' '.join(columns_of(hdu)) or '×'.join(map(str, hdu.shape))})"
        for hdu in hdus
        if hdu.shape
    ) or "no data"  # fmt: skip


def _of_text(text: str) -> Columns:
    text = text.replace("\u2212", "-").replace("\xa0", " ")
    if not (first := _first_row(text)):
        raise InputError("it holds no rows of plain numbers, without words or thousands separators")
    start, separator = first
    body = re.sub(r"[\"']", "", text[start:])
    body = re.sub("[dD](?=[+-]?\\d)", "e", body if separator == "," else body.replace(",", "."))
    values = _numbers(body, separator, text.count("\n", 0, start))
    # A column that is empty, or that counts the rows, is no part of the spectrum.
    used = [
        index
        for index, column in enumerate(values)
        if np.isfinite(column).any() and not (column[0] in (0, 1) and (np.diff(column) == 1).all())
    ]
    if len(used) < 2:
        raise InputError("it needs a column of wavelengths and one of fluxes")
    roles, unit = dict(zip(("wavelength", "flux", "error"), used, strict=False)), ""
    for line in reversed(text[:start].split("\n")):
        line = re.sub(r"\s+(?=[(\[])", "", line.lstrip("#%! ").replace('"', ""))
        names = line.split(separator)
        if len(names) == len(values) and {"wavelength", "flux"} <= _roles(names).keys():
            roles = _roles(names)
            unit = unit_named(re.sub(r".*[(\[/_]|[)\]]", "", names[roles["wavelength"]]))
            break
    else:
        if len(used) > 3:
            raise InputError(
                f"it has {len(used)} columns. Name them in a line above: wavelength, flux, error"
            )
    return _spectrum({role: values[index] for role, index in roles.items()}, unit)


def is_columns(text: str) -> bool:
    return _first_row(text) is not None


def _first_row(text: str) -> tuple[int, str | None] | None:
    """Where three rows of numbers first follow each other, and what parts their cells."""
    found = []
    # Commas come last, since with any other separator they are decimal marks.
    for separator in (";", "|", "\t", None, ","):
        number = _NUMBER.replace("[.,]", r"\.") if separator == "," else _NUMBER
        cell = rf"[\"']?(?:{number}|{_MISSING})[\"']?"
        if separator:
            mark = rf" *+{re.escape(separator)} *+"
            row = rf" *+(?:{mark})*+{cell}(?:{mark}(?:{cell})?)++"
        else:
            row = rf"[ \t]*{cell}(?:[ \t]+{cell})+"
        if match := re.search(
            rf"^(?:{row} *(?:#.*)?\n(?:[ \t]*+\n)*+){{3}}", text[: 2**18], re.MULTILINE
        ):
            found.append((match.start(), separator))
    return min(found, key=lambda each: each[0], default=None)


def _numbers(body: str, separator: str | None, above: int) -> np.ndarray:
    """(columns, rows). Lines of text may follow the numbers, but not lie among them."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return np.loadtxt(io.StringIO(body), delimiter=separator, ndmin=2).T
    except ValueError:
        pass
    rows: list[list[float]] = []
    damaged = ""
    for number, line in enumerate(body.split("\n"), start=above + 1):
        cells = [cell.strip() for cell in line.partition("#")[0].split(separator)]
        if not any(cells):
            continue
        try:
            row = [math.nan if re.fullmatch(f"{_MISSING}|", c) else float(c) for c in cells]
        except ValueError:
            row = []
        if separator and row and rows:
            row = (row + [math.nan] * len(rows[0]))[: len(rows[0])]
        if not row or (rows and len(row) != len(rows[0])):
            damaged = damaged or f"line {number} is no row like the others: {line.strip()[:60]!r}"
        elif damaged:
            raise InputError(damaged)
        else:
            rows.append(row)
    return np.array(rows, ndmin=2).T
