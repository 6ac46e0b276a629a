"""The table lines.csv, which can outgrow memory and is therefore handled in pieces of text."""

import csv
import io
import tempfile
import weakref
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..support.columns import Columns, as_text
from ..support.errors import InputError

LINES = "lines.csv"
_TYPES = {
    "bjd": float,
    "instrument": object,
    "line": int,
    "order": int,
    "wavelength": float,
    "depth": float,
    "rv": float,
    "rv_err": float,
}
HEADER = ",".join(_TYPES).encode() + b"\n"
_PIECE = 2**20  # bytes


class LineTable:
    """The RVs of single lines. Each call of `pieces` yields the bytes of lines.csv anew."""

    def __init__(self, pieces: Callable[[], Iterable[bytes]]) -> None:
        self.pieces = pieces

    def write(self, path: Path) -> int:
        """Write the file, and return the checksum that `stored_lines` needs."""
        checksum = 0
        with path.open("wb") as file:
            for piece in self.pieces():
                file.write(piece)
                checksum = zlib.crc32(piece, checksum)
        return checksum

    def columns(self) -> Columns:
        """Read the whole table into memory."""
        text = b"".join(self.pieces()).replace(b",,\n", b",nan,nan\n")
        rows = np.empty(0, list(_TYPES.items()))
        if text != HEADER:
            rows = np.loadtxt(
                io.TextIOWrapper(io.BytesIO(text), "utf-8"),
                rows.dtype,
                comments=None,
                delimiter=",",
                quotechar='"',
                skiprows=1,
                ndmin=1,
            )
        eras = np.array([name.removeprefix("'") for name in rows["instrument"]], str)
        return {name: eras if name == "instrument" else rows[name] for name in _TYPES}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the text itself, because a pickle may outlive the file."""
        return LineTable, (partial(iter, list(self.pieces())),)


def stored_lines(path: Path, checksum: int) -> LineTable:
    """Return the table in a result's folder. The file is read only when it is needed."""

    def pieces() -> Iterator[bytes]:
        found = 0
        try:
            with path.open("rb") as file:
                while piece := file.read(_PIECE):
                    found = zlib.crc32(piece, found)
                    yield piece
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}") from error
        if found != checksum:
            raise InputError(
                f"{path} has changed since the rest of this result was written. "
                "Restore it from a backup, or run the spectra again."
            )

    return LineTable(pieces)


def concatenated(first: LineTable, second: LineTable) -> LineTable:
    """Return a table with the rows of `first` and then those of `second`, kept on disk.

    The rows are copied now, because saving the joined table replaces the file behind `first`.
    """
    file = tempfile.TemporaryFile()  # noqa: SIM115
    file.writelines(first.pieces())
    later = iter(second.pieces())
    file.write(next(later).removeprefix(HEADER))
    file.writelines(later)

    def pieces() -> Iterator[bytes]:
        for start in range(0, file.seek(0, io.SEEK_END), _PIECE):
            file.seek(start)
            yield file.read(_PIECE)

    table = LineTable(pieces)
    weakref.finalize(table, file.close)
    return table


def line_labels(era: str, lines: Columns) -> list[str]:
    """Return the cells of each line's row that are the same in every exposure of an era."""
    cell = io.StringIO()
    csv.writer(cell, lineterminator="\r\n").writerow([as_text(era)])
    name = cell.getvalue().removesuffix("\r\n")
    fields = (lines[key].tolist() for key in ("line", "order", "wavelength", "depth"))
    return [
        f"{name},{n},{order},{at:.4f},{depth:.4f}"
        for n, order, at, depth in zip(*fields, strict=True)
    ]


def exposure_text(bjd: float, labels: list[str], rv: np.ndarray, rv_err: np.ndarray) -> bytes:
    """Return one exposure's rows, given the (lines,) RVs and errors in m/s."""
    date, known = repr(float(bjd)), np.isfinite(rv + rv_err).tolist()
    rows = (
        f"{date},{label},{value:.3f},{error:.3f}\n" if is_known else f"{date},{label},,\n"
        for label, value, error, is_known in zip(
            labels, rv.tolist(), rv_err.tolist(), known, strict=True
        )
    )
    return "".join(rows).encode(errors="backslashreplace")
