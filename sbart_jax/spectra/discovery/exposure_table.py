"""Read a table of exposures: a column `file`, and beside it the values that no header gives."""

import hashlib
import math
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

from ...support.angles import degrees
from ...support.errors import InputError
from ...support.findings import Finding, note, warning
from ...support.options import suggestion
from ...support.text_table import TextTable, find_table, is_missing, number
from ...support.wording import listing
from ..air import air_to_vacuum
from ..exposure import Exposure, Metadata, Rejection, check_range, padded
from ..formats.checks import (
    ERROR_TYPES,
    as_errors,
    check_gas_cell,
    check_interleaving,
    likely_error_type,
)
from ..formats.containers import Location, only_member
from ..formats.plain import PlainSpectrum, in_angstroms, read_plain, unit_named
from ..formats.products import Arrays, SpectrumFile, doppler_ratio, snr_of
from ..times import exposure_date

_CHOICES = {
    "medium": ("vacuum", "air"),
    "frame": ("barycentric", "observatory"),
    "error_type": (*ERROR_TYPES, "none"),
}
_TEXTS = {spec.name for spec in fields(Metadata) if spec.type is str} | {"unit", *_CHOICES}
_NUMBERS = {spec.name for spec in fields(Metadata) if spec.type is float}
_SWITCHES = {"tellurics_removed", "berv_removes_secular"}
_COLUMNS = _TEXTS | _NUMBERS | _SWITCHES
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_TIMES = {"barycentric": ("bjd", "bjd_tdb"), "observatory": ("jd_utc",)}
_LIKE_A_TIME = re.compile(r".*jd.*|(date|time|utc?)(_.*)?|obs_?(date|time)")


class _FileConvention(NamedTuple):
    """How to read a listed file. `applied` is the BERV that its wavelengths carry, in m/s."""

    unit: str
    medium: str
    error_type: str
    applied: float


class _Listed(NamedTuple):
    """A row that could be read. `digest` identifies the numbers in its file."""

    line: int
    spectrum: SpectrumFile
    digest: bytes


def exposure_table(text: str) -> TextTable | None:
    """Find the table in a text. Its first row has the names of the columns."""

    def is_heading(cells: list[str], separator: str) -> bool:
        names = {_column_name(cell) for cell in cells}
        # A title may contain the word "file" too.
        is_sentence = separator == " " and len(cells) > 2
        has_time = not is_sentence and any(_LIKE_A_TIME.fullmatch(name) for name in names)
        return "file" in names and (has_time or bool(names & _COLUMNS - {"file"}))

    return find_table(text, is_heading, commented=True) if "file" in text.lower() else None


def listed_spectra(
    path: Path, table: TextTable, locate: Callable[[str], Path]
) -> list[SpectrumFile | Rejection]:
    """Read each row of the table at `path`. `locate` finds a file from the name in its row."""
    heading, *rows = table.rows()
    names = [_column_name(cell) for cell in heading.cells]
    for name in filter(None, names):
        if names.count(name) > 1:
            raise InputError(f"{path}: two columns are called {name}. Remove or rename one.")
    if not rows:
        return [Rejection(str(path), "the table lists no exposure. Add a row for each spectrum.")]
    if not {"bjd", "bjd_tdb", "jd_utc"} & set(names):
        return [Rejection(str(path), _no_time_column(names))]
    findings = _unknown_columns(path, names)
    listed, rejected = [], []
    for line, values in rows:
        if any(values[len(names) :]):
            raise InputError(
                f"{path}, line {line}: the row has {len(values)} cells, but there are {len(names)} "
                "column names. Put a cell that contains the separator in double quotes."
            )
        cells = dict(zip(names, values + [""] * len(names), strict=False))
        if cells["file"].lower() == "file":  # Tables were joined, each with its heading.
            continue
        location = Location(locate(cells["file"]))
        try:
            listed.append(_read_row(line, cells, location, findings))
        except InputError as error:
            rejected.append(Rejection(str(location), f"{error} ({path.name}, line {line})"))
    return [*_without_repeats(path, listed), *rejected]


def _column_name(cell: str) -> str:
    return re.sub(r"[ -]", "_", cell.lower())


def _no_time_column(names: list[str]) -> str:
    found = [name for name in names if _LIKE_A_TIME.fullmatch(name)]
    problem = "the table has no column of times."
    if found:
        problem = f"the column {found[0]} is not read, because it does not say which time it holds."
    advice = (
        "Name the column bjd for a full barycentric Julian date, or jd_utc for the midpoint in UTC "
        "at the observatory (which needs frame = observatory)."
    )
    if any("mjd" in name for name in found):
        advice += (
            " Add 2400000.5 to an MJD. Also add half the exposure time if the MJD is the start of "
            "the exposure, as MJD-OBS usually is."
        )
    return f"{problem} {advice}"


def _unknown_columns(path: Path, names: list[str]) -> list[Finding]:
    return [
        note(
            "unknown_column",
            f"The column {name} of {path.name} is not used{suggestion(name, _COLUMNS) or '.'}",
            advice="Rename the column if it should be used.",
        )
        for name in sorted(set(names) - _COLUMNS - {""})
    ]


def _without_repeats(path: Path, listed: list[_Listed]) -> list[SpectrumFile | Rejection]:
    """Reject a spectrum that is listed at two times. Exact repeats are dropped later."""
    by_content = defaultdict(list)
    for row in listed:
        by_content[row.digest].append(row)
    found: list[SpectrumFile | Rejection] = []
    for rows in by_content.values():
        if len({row.spectrum.meta.bjd for row in rows}) == 1:
            found += [row.spectrum for row in rows]
            continue
        reason = (
            f"the same spectrum is listed at different times, on lines "
            f"{listing([row.line for row in rows], most=5)} of {path.name}. Correct the file "
            "names, or delete the wrong rows."
        )
        found += [Rejection(row.spectrum.meta.file, reason) for row in rows]
    return found


def _read_row(
    line: int, cells: dict[str, str], location: Location, findings: list[Finding]
) -> _Listed:
    values = {
        name: _value(name, cell)
        for name, cell in cells.items()
        if name in _COLUMNS and not _is_empty(name, cell)
    }
    if not values.pop("file", ""):
        raise InputError("the row names no file.")
    _check_time(values)
    stated = _FileConvention(
        unit=values.pop("unit", ""),
        medium=values.pop("medium", ""),
        error_type=values.pop("error_type", ""),
        applied=values.get("berv", 0.0),
    )
    meta = Metadata(**values)
    if "bjd" not in values:
        meta = replace(meta, bjd=meta.bjd_tdb)
    location = only_member(location)
    with location.open() as stream:
        plain = read_plain(stream, stated.medium)
    convention, on_errors = _settle(stated, plain, meta.resolution)
    arrays = _arrays(convention, plain)
    exposure = Exposure(**vars(replace(meta, file="in this row")), **arrays._asdict())
    snr = meta.snr if meta.snr > 0 else snr_of(exposure.wavelength, exposure.flux, exposure.error)
    meta = replace(
        meta,
        file=str(location.path).encode(errors="backslashreplace").decode(),
        bjd=meta.bjd if meta.frame == "barycentric" else meta.jd_utc,
        snr=snr,
        error_inflation=exposure.error_inflation,
    )
    on_spectrum = on_errors + check_interleaving(arrays.wavelength) + check_gas_cell(plain.header)
    spectrum = SpectrumFile(
        location=location,
        spectrograph=meta.instrument,
        started=math.nan,
        meta=meta,
        shape=exposure.flux.shape,
        read=partial(_read, convention),
        any_shape=True,
        findings=(*findings, *on_spectrum),
    )
    digest = hashlib.sha256(arrays.wavelength.tobytes() + arrays.flux.tobytes()).digest()
    return _Listed(line, spectrum, digest)


def _is_empty(name: str, cell: str) -> bool:
    return is_missing(cell) and not (name == "error_type" and cell.lower() == "none")


def _check_time(values: dict[str, Any]) -> None:
    frame = values.get("frame", "barycentric")
    if values.keys() & _TIMES[frame]:
        return
    if frame == "observatory":
        raise InputError(
            "the row has no jd_utc, which frame = observatory needs. Give the midpoint of the "
            "exposure in UTC, as a full Julian date or an ISO time."
        )
    raise InputError(
        "the row has no bjd, which barycentric wavelengths need. If the wavelengths are as "
        "observed, give jd_utc and set frame to observatory."
    )


def _value(name: str, cell: str) -> Any:
    """Convert a cell to the type and the unit of its column."""
    if name == "unit":
        if not unit_named(cell):
            raise InputError(f"unit is {cell!r}, but must be angstrom, nm or um.")
        return unit_named(cell)
    if name in _CHOICES:
        if cell.lower() not in _CHOICES[name]:
            raise InputError(f"{name} is {cell!r}, but must be {listing(_CHOICES[name], 'or')}.")
        return cell.lower()
    if name in _SWITCHES:
        if cell.lower() not in _TRUTH:
            raise InputError(f"{name} is {cell!r}, but must be true or false.")
        return _TRUTH[cell.lower()]
    if name in _TEXTS:
        return cell
    value = number(cell)
    if value is None and name in ("ra", "dec", "longitude", "latitude"):
        value = degrees(cell, hours=name == "ra")
    if value is None and name == "jd_utc":
        value = exposure_date(cell)
    if value is None or math.isnan(value):
        raise InputError(f"{name} is {cell!r}, but must be a number.")
    check_range(name, value)
    return value


def _settle(
    stated: _FileConvention, plain: PlainSpectrum, resolution: float
) -> tuple[_FileConvention, list[Finding]]:
    """Combine what the row says with what the file says, and check the errors against the flux."""
    for name in ("unit", "medium"):
        in_row, in_file = getattr(stated, name), getattr(plain, name)
        if in_row and in_file and in_row != in_file:
            raise InputError(
                f"{name} is {in_row} in the table, but the file labels its wavelengths {in_file}. "
                "Correct the one that is wrong."
            )
    convention = stated._replace(
        unit=stated.unit or plain.unit or "angstrom",
        medium=stated.medium or plain.medium,
        error_type=stated.error_type or plain.error_type or "error",
    )
    if stated.error_type or plain.uncertainty is None:
        return convention, []
    arrays = padded(plain.wavelength), padded(plain.flux), padded(plain.uncertainty)
    likely = likely_error_type(*arrays, resolution, convention.error_type)
    if likely == convention.error_type:
        return convention, []
    column = f"The column named as {plain.error_type}" if plain.error_type else "The third column"
    summary = (
        f"{column} of the spectra looks like {ERROR_TYPES[likely]}, and not like "
        f"{ERROR_TYPES[convention.error_type]}, when compared with the noise in the flux."
    )
    advice = (
        f"If so, add a column error_type with the value {likely} to the table of exposures, which "
        "ends this warning. If you are unsure, give the value none, and the noise is measured."
    )
    if plain.error_type:
        action = "The name was trusted, so the pixels may be weighted wrongly."
    else:
        action = f"The column was read as {ERROR_TYPES[likely]}. If that is right, so are the RVs."
        convention = convention._replace(error_type=likely)
    return convention, [warning("error_column", summary, action=action, advice=advice)]


def _arrays(convention: _FileConvention, plain: PlainSpectrum) -> Arrays:
    wavelength, flux = in_angstroms(padded(plain.wavelength), convention.unit), padded(plain.flux)
    if convention.medium == "air":
        wavelength = air_to_vacuum(wavelength)
    if plain.uncertainty is None or convention.error_type == "none":
        return Arrays(wavelength, flux, None)
    error = as_errors(convention.error_type, padded(plain.uncertainty), flux)
    return Arrays(wavelength, flux, error)


def _read(convention: _FileConvention, stream: IO[bytes], berv: float) -> Arrays:
    arrays = _arrays(convention, read_plain(stream, convention.medium))
    return arrays._replace(wavelength=arrays.wavelength * doppler_ratio(berv, convention.applied))
