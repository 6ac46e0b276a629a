"""A table of exposures: a column `file`, and beside it what no header says."""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

from ...support.angles import degrees
from ...support.errors import InputError
from ...support.findings import note
from ...support.options import suggestion
from ...support.text import number
from ..air import air_to_vacuum
from ..exposure import JULIAN_DATES, Exposure, Metadata, Rejection, padded
from ..formats.containers import Location
from ..formats.plain import in_angstroms, read_plain, unit_named
from ..formats.products import Arrays, SpectrumFile, doppler_ratio, snr_of
from ..times import julian_date

_TEXTS = {spec.name for spec in fields(Metadata) if spec.type is str} | {"medium", "unit"}
_NUMBERS = {spec.name for spec in fields(Metadata) if spec.type is float}
_CHOICES = {"medium": ("vacuum", "air"), "frame": ("barycentric", "observatory")}
_EMPTY = ("", "nan", "na", "n/a", "--")
_MOST_TITLES = 50  # lines

Row = tuple[int, dict[str, str]]


def table_rows(path: Path, text: str) -> list[Row] | None:
    """Each line's number and cells. None if the text is no such table."""
    lines = text.replace("\xa0", " ").split("\n")
    for index, line in enumerate(lines[:_MOST_TITLES]):
        for separator in "\t;|, ":
            names = [name.lower() for name in _cells(line.lstrip("# "), separator)]
            # A title may speak of a file too.
            if "file" in names and (_TEXTS | _NUMBERS) & set(names) - {"file"}:
                if doubled := [name for name in names if name and names.count(name) > 1]:
                    raise InputError(f"{path}: two columns are called {doubled[0]}")
                return list(_rows(path, names, lines, index + 1, separator))
    return None


def _cells(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _rows(path: Path, names: list[str], lines: list[str], first: int, mark: str) -> Iterator[Row]:
    for index, line in enumerate(lines[first:], start=first + 1):
        cells = _cells(line, mark)
        if line.lstrip().startswith("#") or not re.search(r"\w", line):
            continue
        if any(cells[len(names) :]):
            raise InputError(f"{path}, line {index}: {len(cells)} cells under {len(names)} names")
        row = dict(zip(names, cells + [""] * len(names), strict=False))
        if row["file"].lower() != "file":
            yield index, {name: cell for name, cell in row.items() if name}


def listed_spectrum(table: Path, row: Row, path: Path) -> SpectrumFile | Rejection:
    """`path` is where the row's file was found."""
    (line, cells), location = row, Location(path)
    try:
        values = {
            name: _value(name, cell)
            for name, cell in cells.items()
            if name in _TEXTS | _NUMBERS and cell.lower() not in _EMPTY
        }
        if not values.pop("file", ""):
            raise InputError("it names no file")
        read = partial(_read, values.pop("unit", ""), values.pop("medium", "") == "air")
        if "bjd_tdb" in values:
            values.setdefault("bjd", values["bjd_tdb"])
        meta = Metadata(**values)
        with location.open() as stream:
            arrays = read(meta.berv, stream, meta.berv)
        exposure = Exposure(**vars(replace(meta, file="its row")), **arrays._asdict())
    except InputError as error:
        return Rejection(str(location), f"{error} ({table.name}, line {line})")
    meta = replace(
        meta,
        file=str(location),
        bjd=meta.bjd if meta.frame == "barycentric" else meta.jd_utc,
        snr=meta.snr
        if meta.snr > 0
        else snr_of(exposure.wavelength, exposure.flux, exposure.error),
        error_inflation=exposure.error_inflation,
    )
    unknown = [
        note("unknown_column", f"The column {name} of {table.name} is not used{hint}.")
        for name in cells.keys() - _TEXTS - _NUMBERS
        for hint in [suggestion(name, _TEXTS | _NUMBERS).rstrip(".")]
    ]
    return SpectrumFile(
        location, meta.instrument, math.nan, meta, exposure.flux.shape, partial(read, meta.berv),
        any_shape=True, findings=tuple(sorted(unknown)),
    )  # fmt: skip


def _value(name: str, cell: str) -> Any:
    if name == "unit":
        if not unit_named(cell):
            raise InputError(f"unit is {cell!r}, not angstrom, nm or um")
        return unit_named(cell)
    if name in _CHOICES:
        if cell.lower() not in _CHOICES[name]:
            raise InputError(f"{name} is {cell!r}, not {' or '.join(_CHOICES[name])}")
        return cell.lower()
    if name in _TEXTS:
        return cell
    value = number(cell)
    if value is None and name in ("ra", "dec"):
        value = degrees(cell, hours=name == "ra")
    if value is None and name == "jd_utc":
        value = julian_date(cell)
    if value is None or math.isnan(value):
        raise InputError(f"{name} is {cell!r}, which is no number")
    if name in ("bjd", "bjd_tdb", "jd_utc") and not JULIAN_DATES[0] < value < JULIAN_DATES[1]:
        raise InputError(f"{name} is {cell}, but must be a full Julian date, such as 2459000.5")
    if name == "resolution" and not 1e3 <= value <= 1e7:
        raise InputError(f"resolution is {cell}, but must be a resolving power, such as 115000")
    return value


def _read(unit: str, in_air: bool, applied: float, stream: IO[bytes], berv: float) -> Arrays:
    columns = read_plain(stream)
    if unit and columns.unit and unit != columns.unit:
        raise InputError(f"unit is {unit}, but the file says {columns.unit}")
    wavelength = in_angstroms(padded(columns.wavelength), unit or columns.unit or "angstrom")
    wavelength = air_to_vacuum(wavelength) if in_air else wavelength
    error = None if columns.error is None else padded(columns.error)
    return Arrays(wavelength * doppler_ratio(berv, applied), padded(columns.flux), error)
