"""Reading velocity series: our own results, surveys, .rdb and plain tables."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..results.result import Result
from ..spectra.exposure import Rejection
from ..support.errors import InputError
from ..support.text import Row, number, read_table
from ..tables.storage import holds_result, load_table
from ..tables.survey_index import finished_folders, holds_survey

_NAMES = {
    "time": r"(b|r|m|h)?jd.*|time|t",
    "rv": r"rv|vrad|mnvel|vel|velocity",
    "error": r"rv_?err(or)?|e_?rv|svrad|errvel|err(or)?|sig(ma)?_?rv|rv_?unc",
    "instrument": r"instrument|tel|inst",
}
_BLANK = {"", "nan", "na", "n/a", "-", "--", "null", "none"}
_SMALLEST_IN_M_PER_S = 0.03  # No spectrograph's typical error is smaller.


class Series(NamedTuple):
    """One star: BJD, m/s, and each point's era ("" where the table names none)."""

    name: str
    bjd: np.ndarray
    rv: np.ndarray
    rv_err: np.ndarray
    instrument: np.ndarray


def read_series(
    source: Any, rv_unit: str | None, notices: list[str]
) -> Iterator[Series | Rejection]:
    """Every series in a `Result`, a table in memory, a file or a folder."""
    if isinstance(source, Result):
        yield _from_columns(source.star, source.tables["rvs"])
        return
    if not isinstance(source, str | os.PathLike):
        yield _from_columns(getattr(source, "meta", {}).get("star", "star"), source)
        return
    path = Path(source)
    try:
        if holds_result(path):
            yield _from_columns(path.resolve().name, load_table(path, "rvs"))
            return
        if holds_survey(path):
            children = finished_folders(path)
        elif path.is_dir():
            children = sorted(child for child in path.iterdir() if not child.name.startswith("."))
        elif not (children := [] if path.exists() else sorted(map(Path, glob.glob(str(path))))):  # noqa: PTH207
            yield _from_text(path, rv_unit, notices)
    except InputError as error:
        yield Rejection(str(path), str(error).removeprefix(f"{path}: "))
        return
    for child in children:
        yield from read_series(child, rv_unit, notices)


def _from_columns(name: str, table: Any) -> Series:
    try:
        bjd, rv, rv_err = np.array(
            [np.ma.filled(np.ma.array(table[key], float), np.nan) for key in Series._fields[1:4]]
        )
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"a table needs the columns bjd, rv and rv_err: {error!r}") from error
    has_era = "instrument" in getattr(table, "colnames", table)
    era = np.array(table["instrument"] if has_era else [""] * len(bjd), str)
    found = np.isfinite(bjd + rv) & (rv_err > 0)
    return Series(name, *(np.asarray(values)[found] for values in (bjd, rv, rv_err, era)))


def _from_text(path: Path, rv_unit: str | None, notices: list[str]) -> Series:
    above, rows = read_table(path, numbers=3)
    columns, labels = _columns(above, len(rows[0].cells))
    cells = [[row.cells[k] if k < len(row.cells) else "" for k in columns.values()] for row in rows]
    values = np.array([_numbers(own[:3], row) for own, row in zip(cells, rows, strict=True)])
    marks = {mark for own in cells for cell in own[:3] for mark in ".," if mark in cell}
    if len(marks) > 1:
        raise InputError("has both points and commas in its numbers: remove thousands separators")
    if np.isnan(values).any(axis=1).all():
        raise InputError(f"line {rows[0].line}: expected time, velocity and error")
    in_km = rv_unit == "km/s" or (rv_unit is None and bool(re.search(r"km\W?s", labels[1], re.I)))
    if rv_unit is None and not in_km and np.nanmedian(values[:, 2]) < _SMALLEST_IN_M_PER_S:
        in_km = True
        notices.append(f"{path}: its errors are so small that it is read as km/s (--rv-unit).")
    factor = 1e3 if in_km else 1.0
    table = {
        "bjd": _full_dates(values[:, 0], labels[0]),
        "rv": factor * values[:, 1],
        "rv_err": factor * values[:, 2],
        "instrument": [own[3] if own[3:] else "" for own in cells],
    }
    series = _from_columns(path.resolve().parent.name if path.stem == "rvs" else path.stem, table)
    if len(series.bjd) < len(rows):
        notices.append(f"{path}: {len(rows) - len(series.bjd)} rows have no velocity or no error.")
    return series


def _columns(above: list[list[str]], width: int) -> tuple[dict[str, int], list[str]]:
    """Where time, velocity, error and perhaps instrument are, by name or else in that order."""
    for labels in reversed(above):
        names = [
            re.sub(r"\s*[\[(].*", "", label).strip().lower().replace(" ", "_") for label in labels
        ]
        places = {
            role: next(k for k, name in enumerate(names) if re.fullmatch(pattern, name))
            for role, pattern in _NAMES.items()
            if any(re.fullmatch(pattern, name) for name in names)
        }
        if len(labels) == width and {"time", "rv", "error"} <= places.keys():
            return places, [labels[places["time"]], labels[places["rv"]]]
    heading = " ".join(above[-1]) if above else ""
    return {"time": 0, "rv": 1, "error": 2}, [heading, heading]


def _numbers(cells: list[str], row: Row) -> list[float]:
    values = [np.nan if cell.lower() in _BLANK else number(cell) for cell in cells]
    if None in values:
        raise InputError(f"line {row.line}: {cells[values.index(None)]!r} is not a number")
    return values  # type: ignore[return-value]


def _full_dates(times: np.ndarray, label: str) -> np.ndarray:
    stated = re.search(r"-\s*(24\d{5}(\.5)?)", label)
    offset = (
        float(stated[1]) if stated else 2_400_000.5 if re.match("mjd", label, re.I) else 2_400_000
    )
    dates = np.where(times > 2.4e6, times, times + offset)
    wrong = (dates < 2_440_000) | (dates > 2_500_000)
    if wrong.any():
        raise InputError(
            f"time {times[wrong][0]} is neither a full nor a reduced Julian date. "
            "Name the offset in the column's heading, as in BJD-2450000"
        )
    return dates
