"""Read tables of radial velocities: results, surveys, .rdb files and plain text."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..spectra.exposure import Rejection
from ..support.columns import Columns, where
from ..support.errors import InputError
from ..support.text_table import TextRow, number, read_table
from ..support.wording import plural
from ..tables.storage import holds_result, load_table
from ..tables.survey_index import finished_folders, holds_survey
from .result import Result

_HEADINGS = {
    "bjd": r"(b|r|m|h)?jd.*|time|t",
    "rv": r"rv|vrad|mnvel|vel|velocity",
    "rv_err": r"rv_?err(or)?|e_?rv|svrad|errvel|err(or)?|sig(ma)?_?rv|rv_?unc",
    "instrument": r"instrument|tel|inst",
}
_REQUIRED = ("bjd", "rv", "rv_err")
_BLANK = {"", "nan", "na", "n/a", "-", "--", "null", "none"}
_SMALLEST_IN_M_PER_S = 0.03  # No spectrograph's typical error is smaller.


class RVTable(NamedTuple):
    """The rows of one star's table that have a date, an RV and an error.

    Attributes:
        name: The star, or else the file or folder.
        bjd: Full Julian dates.
        rv: The RVs in m/s.
        rv_err: Their errors in m/s.
        instrument: Each row's era, or "" if the table names none.
        other_columns: The remaining columns by name, such as activity indicators.
    """

    name: str
    bjd: np.ndarray
    rv: np.ndarray
    rv_err: np.ndarray
    instrument: np.ndarray
    other_columns: Columns


def read_rv_tables(
    source: Any, rv_unit: str | None, notices: list[str]
) -> Iterator[RVTable | Rejection]:
    """Yield every table in a `Result`, a table in memory, a file, a folder or a glob."""
    if isinstance(source, Result):
        yield _from_columns(source.star, source.tables["rvs"])
        return
    if not isinstance(source, str | os.PathLike):
        yield _from_columns(getattr(source, "meta", {}).get("star", "star"), source)
        return
    path, children = Path(source), []
    try:
        if holds_result(path):
            yield _from_columns(path.resolve().name, load_table(path, "rvs"))
        elif holds_survey(path):
            children = finished_folders(path)
        elif path.is_dir():
            children = sorted(child for child in path.iterdir() if not child.name.startswith("."))
        else:
            if not path.exists():
                children = sorted(map(Path, glob.glob(str(path))))  # noqa: PTH207
            if not children:
                yield _from_text(path, rv_unit, notices)
    except InputError as error:
        yield Rejection(str(path), str(error).removeprefix(f"{path}: "))
    for child in children:
        yield from read_rv_tables(child, rv_unit, notices)


def with_era_dates(table: RVTable, starts: list[tuple[float, str]]) -> RVTable:
    """Begin a new era at each of the `starts`, which are those of `era_starts`."""
    names = table.instrument.tolist()
    for start, label in starts:
        for row in np.flatnonzero(table.bjd >= start):
            names[row] = f"{table.instrument[row]}_{label}"
    return table._replace(instrument=np.array(names, str))


def _from_columns(name: str, table: Any) -> RVTable:
    try:
        bjd, rv, rv_err = np.array([_filled(table[key]) for key in _REQUIRED])
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"a table needs the columns bjd, rv and rv_err: {error!r}") from error
    others = {}
    for key in table.dtype.names if hasattr(table, "dtype") else table:
        if key not in _REQUIRED and np.shape(table[key]) == bjd.shape:
            is_number = np.asarray(table[key]).dtype.kind in "fiu"
            others[str(key)] = _filled(table[key]) if is_number else np.array(table[key], str)
    era = np.array(table["instrument"] if "instrument" in others else [""] * len(bjd), str)
    others.pop("instrument", None)
    usable = np.isfinite(bjd + rv + rv_err) & (rv_err > 0)
    return RVTable(
        name, bjd[usable], rv[usable], rv_err[usable], era[usable], where(others, usable)
    )


def _filled(column: Any) -> np.ndarray:
    """Return a column as plain floats. Masked values become NaN, and velocities are in m/s."""
    values = np.array(column, float)
    values[np.ma.getmaskarray(column)] = np.nan
    unit = getattr(column, "unit", None)
    if unit is not None and unit.is_equivalent("m/s"):
        values *= unit.to("m/s")
    return values


def _from_text(path: Path, rv_unit: str | None, notices: list[str]) -> RVTable:
    header_lines, rows = read_table(path, numbers=3)
    places, headings = _find_columns(header_lines, rows[0])
    cells = {
        name: [row.cells[place] if place < len(row.cells) else "" for row in rows]
        for name, place in places.items()
    }
    values = np.array([_numbers(cells[name], rows) for name in _REQUIRED])
    digits = "".join("".join(cells[name]) for name in _REQUIRED)
    if "." in digits and "," in digits:
        raise InputError("has both points and commas in its numbers: remove thousands separators")
    if np.isnan(values).any(axis=0).all():
        raise InputError(f"line {rows[0].line}: expected time, velocity and error")

    if rv_unit is None and re.search(r"km\W?s", headings["rv"], re.IGNORECASE):
        rv_unit = "km/s"
    if rv_unit is None and np.nanmedian(values[2]) < _SMALLEST_IN_M_PER_S:
        rv_unit = "km/s"
        notices.append(
            f"{path}: the errors are so small that the table was read as km/s. If it is in m/s, "
            "give --rv-unit m/s."
        )
    columns: dict[str, Any] = dict(cells)
    for name in cells.keys() - {"instrument", "flags"}:
        columns[name] = np.array([number(cell) for cell in cells[name]], float)
    columns["bjd"] = _full_dates(values[0], headings["bjd"])
    for name in columns.keys() & {"rv", "rv_err", "rv_2", "rv_2_err"}:
        columns[name] *= 1e3 if rv_unit == "km/s" else 1.0
    table = _from_columns(path.resolve().parent.name if path.stem == "rvs" else path.stem, columns)
    if skipped := len(rows) - len(table.bjd):
        notices.append(f"{path}: skipped {plural(skipped, 'row')} without an RV or an error.")
    return table


def _find_columns(
    header_lines: list[list[str]], first: TextRow
) -> tuple[dict[str, int], dict[str, str]]:
    """Return each column's index and heading.

    Without known headings, the columns are time, RV, error and, if it is text, the instrument.
    """
    for headings in reversed(header_lines):
        places: dict[str, int] = {}
        for place, heading in enumerate(headings):
            name = re.sub(r"\s*[\[(].*", "", heading).strip().lower().replace(" ", "_")
            roles = [role for role, pattern in _HEADINGS.items() if re.fullmatch(pattern, name)]
            places.setdefault(roles[0] if roles else name, place)
        if len(headings) == len(first.cells) and places.keys() >= set(_REQUIRED):
            return places, {name: headings[place] for name, place in places.items()}
    places = {"bjd": 0, "rv": 1, "rv_err": 2}
    fourth = first.cells[3] if len(first.cells) == 4 and not header_lines else ""
    if fourth.lower() not in _BLANK and re.fullmatch(r"[A-Za-z][\w+-]*", fourth):
        places["instrument"] = 3
    return places, dict.fromkeys(places, " ".join(header_lines[-1]) if header_lines else "")


def _numbers(cells: list[str], rows: list[TextRow]) -> list[float]:
    values = []
    for cell, row in zip(cells, rows, strict=True):
        value = np.nan if cell.lower() in _BLANK else number(cell)
        if value is None:
            raise InputError(f"line {row.line}: {cell!r} is not a number")
        values.append(value)
    return values


def _full_dates(times: np.ndarray, heading: str) -> np.ndarray:
    if stated := re.search(r"-\s*(24\d{5}(\.5)?)", heading):
        offset = float(stated[1])
    elif heading.lower().startswith("mjd"):
        offset = 2_400_000.5
    else:
        offset = 2_400_000
    dates = np.where(times > 2.4e6, times, times + offset)
    wrong = (dates < 2_440_000) | (dates > 2_500_000)
    if wrong.any():
        raise InputError(
            f"time {times[wrong][0]} is neither a full nor a reduced Julian date. "
            "Name the offset in the column's heading, as in BJD-2450000"
        )
    return dates
