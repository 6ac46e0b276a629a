"""Tables as dictionaries of arrays: their units, and CSV that restores them."""

import csv
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

if TYPE_CHECKING:
    from astropy.table import Table

Columns = dict[str, np.ndarray]

# The columns of the line-shape scores.
SHAPES = (
    *(f"shape_{name}" for name in ("depth", "width", "asymmetry", "colour")),
    *(f"shape_{number}" for number in range(5, 18)),
)

# An error column takes the unit of its name without "_err", so "moon" stands for moon_err.
_VELOCITIES = (
    "rv", "drift", "secular", "ccf_rv", "berv", "crx", "slope", "ccf_fwhm", "ccf_bisector",
    "photon_limit", "nzp", "scatter", "median_error", "mean", "width", "second_offset", "size",
    "rv_corrected", "spot_rv", "rv_2", "rv_err_orders", "moon", *SHAPES,
)  # fmt: skip
_UNITS = dict.fromkeys(_VELOCITIES, "m / s") | {
    "bjd": "d",
    "bjd_tdb": "d",
    "exposure_time": "s",
    "water": "mm",
    "moon_distance": "deg",
    "dlw": "1000 m2 / s2",
    "shape_depth": "%",
    "shape_width": "1000 m2 / s2",
    "wavelength": "Angstrom",
}
# A spreadsheet runs a cell that begins with one of these. The apostrophe marks text, so a real
# one is doubled.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


def rounded(columns: Columns) -> Columns:
    """Drop meaningless digits, so that a CSV file is short and restores the values exactly."""
    return {
        name: np.round(values, 9 if name.startswith(("jitter", "surrogate")) else 6) + 0.0
        if values.dtype.kind == "f" and not name.startswith("bjd")
        else values
        for name, values in columns.items()
    }


def as_table(
    columns: Mapping[str, Any], units: Mapping[str, str] | None = None, **meta: Any
) -> "Table":
    """Return an astropy table with units. `units` adds those of users' own columns."""
    from astropy.table import Table

    table = Table(dict(columns), meta=meta)
    for name in table.colnames:
        table[name].unit = {**_UNITS, **(units or {})}.get(name.removesuffix("_err")) or None
    return table


def rejection_columns(rejected: Sequence[tuple[str, str]]) -> Columns:
    """Return the table rejected.csv, from each file's name and reason."""
    file, reason = np.array(rejected, str).reshape(-1, 2).T
    return {"file": file, "reason": reason}


def from_rows(names: Sequence[str], rows: Sequence[Sequence[Any]]) -> Columns:
    """Return a table whose rows have their values in the order of `names`."""
    return {name: np.array([row[k] for row in rows]) for k, name in enumerate(names)}


def as_text(text: str) -> str:
    """Return a cell that a spreadsheet will not run as a formula."""
    return "'" + text if text.lstrip(" ").startswith(_FORMULA_STARTS) else text


def write_csv(columns: Mapping[str, Any], path: Path) -> None:
    """Write a table with one header line. Unknown numbers are left empty."""

    def cells(values: np.ndarray) -> list[Any]:
        if values.dtype.kind == "U":
            return [as_text(value) for value in values.tolist()]
        return ["" if math.isnan(value) else value for value in values.tolist()]

    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(_LineFeedEndings(file), lineterminator="\r\n")
        writer.writerow(columns)
        writer.writerows(zip(*(cells(np.asarray(v)) for v in columns.values()), strict=True))


class _LineFeedEndings:
    """A file that ends each row with a line feed alone.

    Python 3.11's CSV writer quotes a carriage return in a cell only if its rows end with one too.
    """

    def __init__(self, file: TextIO) -> None:
        self._file = file

    def write(self, row: str) -> None:
        self._file.write(row.removesuffix("\r\n") + "\n")


def read_csv(path: Path, kinds: dict[str, str]) -> Columns:
    """Read a file that `write_csv` wrote. `kinds` gives each column's NumPy kind."""
    with path.open(newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    parsers: dict[str, tuple[Any, type]] = {
        "U": (lambda cell: cell.removeprefix("'"), str),
        "f": (lambda cell: float("nan" if cell == "" else cell), float),
        "i": (int, int),
        "u": (int, int),
        "b": (lambda cell: cell == "True", bool),
    }
    return {
        name: np.array([parsers[kind][0](row[name]) for row in rows], parsers[kind][1])
        for name, kind in kinds.items()
    }


def where(columns: Columns, chosen: np.ndarray) -> Columns:
    """Return the rows that a mask or an array of indices selects."""
    return {name: values[chosen] for name, values in columns.items()}


def joined(parts: Sequence[Columns]) -> Columns:
    """Put tables that have the same columns below one another."""
    if not parts:
        return {}
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
