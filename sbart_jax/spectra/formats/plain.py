"""Read spectra that follow no instrument's format: columns of text, and simple FITS files."""

import math
import re
from typing import IO, NamedTuple

import numpy as np

from ...support.errors import InputError
from ...support.text import MAX_TEXT_BYTES, decode
from ...support.text_table import TextTable, find_table, is_missing, is_word, number
from ...support.wording import listing
from .axes import axis_of, axis_unit, standard_bands
from .containers import peek
from .fits import Hdu, Header, columns_of, image_of, is_fits, read_column, read_hdus, read_image
from .products import require_float64

ANGSTROMS = {"angstrom": 1.0, "nm": 10.0, "um": 1e4, "m": 1e10}
_SPELLINGS = {
    "angstrom": r"(a|å|aa|ang|angstr(o|ö|oe)ms?|0\.1nm)",
    "nm": r"(nm|nanomet(er|re)s?)",
    "um": r"(um|µm|μm|microns?|micromet(er|re)s?)",
    "m": "m",
}
_COLUMN_NAMES = {
    "wavelength": r"((air|vac|vacuum)[_ ]?)?(wave?|wavel.*|wl|wvl|lam|lambda|λ|awav)"
    r"([_ ].*|air|vac)?",
    "loglam": "loglam",
    "flux": r"flux|spec|spectrum|intensity|counts?|norm\w*flux|flux_?norm\w*",
    "error": r"e_?flux|(flux_?)?(err|errors?|sig|sigma|unc|uncertainty|noise)(_?flux)?",
    "variance": r"(flux_?)?(var|variance)",
    "ivar": r"(flux_?)?(ivar|inv_?var|inverse_variance)",
    "quality": r"qual|quality",
}
_MEDIUM_NAMES = {"air": r"air|awav|obs\.atmos", "vacuum": "vac"}
# Å, from the ozone cut-off to the K band. That is under a factor of ten, so only one unit fits.
_PLAUSIBLE = (2.9e3, 2.8e4)
_THERMAL = (2.8, 5.5)  # µm: the L and M bands, which in nm would look like visible light in Å
_OVERLAP = 3  # points by which a new order must go back. A single one is a stray wavelength.
_FIRST_ROWS = 3  # rows of numbers in sequence, which no title has


class PlainSpectrum(NamedTuple):
    """A spectrum as its file holds it. Each array is (orders, pixels), or a list of orders.

    Attributes:
        uncertainty: The column of errors, or None if there is none.
        error_type: What the file calls that column: `error`, `variance`, `ivar`, or "" if unnamed.
        unit: The unit of the wavelengths as a key of `ANGSTROMS`, or "" if the file names none.
        medium: `air` or `vacuum`, or "" if the file names neither.
        header: The primary header of a FITS file.
    """

    wavelength: np.ndarray | list[np.ndarray]
    flux: np.ndarray | list[np.ndarray]
    uncertainty: np.ndarray | list[np.ndarray] | None
    error_type: str
    unit: str
    medium: str
    header: Header | None = None


def unit_named(text: str) -> str:
    """Return the key of `ANGSTROMS` that a text spells, or the empty string."""
    text = text.lower().replace(" ", "")
    return next((unit for unit, pattern in _SPELLINGS.items() if re.fullmatch(pattern, text)), "")


def in_angstroms(wavelength: np.ndarray, unit: str) -> np.ndarray:
    """Convert to Å. Refuse a unit that puts the spectrum outside the atmosphere's windows."""
    sample = wavelength.ravel()[:: max(wavelength.size // 1000, 1)]
    sample = sample[sample > 0]
    if len(sample):
        middle = float(np.median(sample))
        low, high = _PLAUSIBLE
        fitting = [name for name, size in ANGSTROMS.items() if low < size * middle < high]
        is_thermal = unit == "um" and _THERMAL[0] <= middle < _THERMAL[1]
        if unit not in fitting and not is_thermal:
            advice = "Check that the right column is read."
            if fitting:
                advice = f"Set unit to {listing(fitting, 'or')}."
            raise InputError(
                f"the wavelengths lie near {middle:.5g} {unit}, which is not in the optical or the "
                f"near infrared. {advice}"
            )
    return wavelength * ANGSTROMS[unit]


def read_plain(stream: IO[bytes], medium: str = "") -> PlainSpectrum:
    """Read a text or FITS spectrum. If it has wavelengths in both media, prefer `medium`."""
    if is_fits(peek(stream)):
        hdus = read_hdus(stream)
        spectrum = _from_fits_table(stream, hdus, medium) or _from_fits_image(stream, hdus)
        return spectrum._replace(header=hdus[0].header)
    data = stream.read(MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"the file is over the limit of {MAX_TEXT_BYTES >> 20} MiB for text.")
    try:
        return _from_text(decode(data), medium)
    except UnicodeError as error:
        raise InputError("the file is neither text nor FITS. Save it as one of those.") from error


def is_columns(text: str) -> bool:
    """Return whether a text holds columns of numbers, as a spectrum does."""
    return _numeric_table(text) is not None


def contents(hdus: list[Hdu]) -> str:
    """List a file's extensions with their columns or shapes, for a message."""
    parts = []
    for hdu in hdus:
        if hdu.shape:
            detail = " ".join(columns_of(hdu)) or "×".join(str(size) for size in hdu.shape)
            parts.append(f"{hdu.name or hdu.position} ({detail})")
    return ", ".join(parts) or "no data"


def _medium_named(name: str) -> str:
    found = [key for key, pattern in _MEDIUM_NAMES.items() if re.search(pattern, name.lower())]
    return found[0] if len(found) == 1 else ""


def _roles(names: list[str], medium: str = "") -> dict[str, int]:
    """Map each role to the first column that is named for it. A unit may follow a name."""
    bare = [re.sub(r"\s*[(\[/].*", "", name).strip().lower() for name in names]
    roles = {}
    for role, pattern in _COLUMN_NAMES.items():
        found = [index for index, name in enumerate(bare) if re.fullmatch(pattern, name)]
        preferred = [index for index in found if medium and _medium_named(names[index]) == medium]
        if found:
            roles[role] = (preferred or found)[0]
    return roles


def _spectrum(columns: dict[str, np.ndarray], unit: str, medium: str) -> PlainSpectrum:
    with np.errstate(all="ignore"):
        wavelength = columns["wavelength"] if "wavelength" in columns else 10 ** columns["loglam"]
        flux = 1.0 * columns["flux"]
        if "quality" in columns:
            flux[columns["quality"] != 0] = np.nan
    error_type = next((name for name in ("error", "variance", "ivar") if name in columns), "")
    uncertainty = columns.get(error_type or "unnamed")
    if uncertainty is not None and not (uncertainty > 0).any():
        uncertainty = None
    if wavelength.ndim == 2:
        return PlainSpectrum(wavelength, flux, uncertainty, error_type, unit, medium)
    cuts = _order_starts(wavelength)
    return PlainSpectrum(
        wavelength=np.split(wavelength, cuts),
        flux=np.split(flux, cuts),
        uncertainty=None if uncertainty is None else np.split(uncertainty, cuts),
        error_type=error_type,
        unit=unit,
        medium=medium,
    )


def _order_starts(wavelength: np.ndarray) -> np.ndarray:
    """Find where the wavelengths go back, because the orders are written one after the other."""
    known = np.flatnonzero(np.isfinite(wavelength))
    if len(known) < 2 * _OVERLAP:
        return known[:0]
    values = wavelength[known] * np.sign(np.median(np.diff(wavelength[known])))
    runs = np.lib.stride_tricks.sliding_window_view(values, _OVERLAP)
    return known[_OVERLAP:][np.flatnonzero(runs[_OVERLAP:].max(1) < runs[:-_OVERLAP].min(1))]


def _from_fits_table(stream: IO[bytes], hdus: list[Hdu], medium: str) -> PlainSpectrum | None:
    for hdu in hdus:
        table = columns_of(hdu)
        names = {role: list(table)[index] for role, index in _roles(list(table), medium).items()}
        name = names.get("wavelength") or names.get("loglam")
        if not name or "flux" not in names:
            continue
        wave = table[name]
        require_float64(wave)
        shape = (wave.rows, wave.repeat) if min(wave.rows, wave.repeat) > 1 else (-1,)
        columns = {
            role: read_column(stream, table[each]).reshape(shape)
            for role, each in names.items()
            if (table[each].rows, table[each].repeat) == (wave.rows, wave.repeat)
        }
        if "flux" in columns:
            return _spectrum(columns, unit_named(wave.unit), _medium_named(f"{name} {wave.ucd}"))
    return None


def _from_fits_image(stream: IO[bytes], hdus: list[Hdu]) -> PlainSpectrum:
    images = [hdu for hdu in hdus if _is_spectrum_image(hdu)]
    if not images:
        raise InputError(
            "the file is not a plain spectrum, which is an image with a wavelength axis or a table "
            f"with WAVE and FLUX. It has {contents(hdus)}. Describe its format with --instrument."
        )
    roles = _roles([hdu.name for hdu in images])
    main = images[roles.pop("flux", 0)]
    parts = standard_bands(main)
    for role, index in roles.items():
        if images[index].shape == main.shape:
            parts[role] = image_of(images[index])
    pixels = main.shape[-1]
    rows = math.prod(parts["flux"].shape) // pixels
    shape = (rows, pixels) if rows > 1 else (pixels,)
    columns = {role: read_image(stream, image).reshape(shape) for role, image in parts.items()}
    if "wavelength" in columns:
        medium = _medium_named(images[roles["wavelength"]].name)
    else:
        columns["wavelength"] = axis_of(main.header, rows).values(pixels).reshape(shape)
        medium = _medium_named(main.header.text("CTYPE1"))
    return _spectrum(columns, unit_named(axis_unit(main.header)), medium)


def _is_spectrum_image(hdu: Hdu) -> bool:
    """Accept one row, and IRAF's images with a row for each order or a plane for each band."""
    header = hdu.header
    if not hdu.shape or not all(hdu.shape) or ("TFIELDS" in header and not hdu.tiled):
        return False
    is_iraf = "WAT2_001" in header or "BANDID1" in header
    return hdu.shape[-1] > 1 and (is_iraf or hdu.shape[-1] == math.prod(hdu.shape))


def _from_text(text: str, medium: str) -> PlainSpectrum:
    table = _numeric_table(text)
    if table is None:
        raise InputError(
            "the file has no columns of numbers. It needs wavelengths and fluxes, written without "
            "thousands separators."
        )
    values = table.numbers()
    used = [index for index, column in enumerate(values) if _holds_data(column)]
    if len(used) < 2:
        raise InputError("the file needs a column of wavelengths and a column of fluxes.")
    for cells in reversed(table.titles()):
        names = _with_units(cells)
        roles = _roles(names, medium)
        if len(names) == len(values) and {"wavelength", "flux"} <= roles.keys():
            name = names[roles["wavelength"]]
            units = [unit_named(word) for word in re.split(r"[()\[\]/_, ]+", name)]
            columns = {role: values[index] for role, index in roles.items()}
            return _spectrum(columns, next(filter(None, units), ""), _medium_named(name))
    if len(used) > 3:
        raise InputError(
            f"the file has {len(used)} columns. Name them in a line above the numbers, with the "
            "words wavelength, flux and error."
        )
    columns = dict(zip(("wavelength", "flux", "unnamed"), values[used], strict=False))
    # A heading whose other names are unknown may still say "lambda_air".
    heading = table.titles()[-1] if table.titles() else []
    is_aligned = len(heading) == len(values) and "wavelength" in _roles([heading[used[0]]])
    return _spectrum(columns, "", _medium_named(heading[used[0]]) if is_aligned else "")


def _holds_data(column: np.ndarray) -> bool:
    counts_rows = column[0] in (0, 1) and (np.diff(column) == 1).all()
    return bool(np.isfinite(column).any()) and not counts_rows


def _with_units(cells: list[str]) -> list[str]:
    """Join a unit in brackets to the name before it, from which a space may have split it."""
    names: list[str] = []
    for cell in cells:
        if names and cell.startswith(("(", "[")):
            names[-1] += cell
        else:
            names.append(cell)
    return names


def _numeric_table(text: str) -> TextTable | None:
    """Find rows that begin with two numbers, or else rows with two numbers among words."""

    def is_value(cell: str) -> bool:
        return number(cell) is not None or is_missing(cell)

    def has_numbers(cells: list[str], separator: str) -> bool:
        values = [cell for cell in cells if not is_word(cell)]
        return len(values) > 1 and any(values) and all(is_value(cell) for cell in values)

    def begins_with_numbers(cells: list[str], separator: str) -> bool:
        leading = [cell for cell in cells if cell][:2]
        return has_numbers(cells, separator) and all(is_value(cell) for cell in leading)

    table = find_table(text, begins_with_numbers, repeats=_FIRST_ROWS)
    return table or find_table(text, has_numbers, repeats=_FIRST_ROWS)
