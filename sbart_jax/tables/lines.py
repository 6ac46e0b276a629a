"""lines.csv, which can outgrow memory, and so passes as text one piece at a time."""

import csv
import io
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
    "bjd": float, "instrument": object, "line": int, "order": int, "wavelength": float,
    "depth": float, "rv": float, "rv_err": float,
}  # fmt: skip
HEADER = ",".join(_TYPES).encode() + b"\n"
_PIECE = 2**20  # bytes


class LineTable:
    """`pieces` gives the file's bytes anew at each call."""

    def __init__(self, pieces: Callable[[], Iterable[bytes]]) -> None:
        self._pieces = pieces

    def write(self, path: Path) -> int:
        """Returns the checksum that `stored_lines` asks for."""
        checksum = 0
        with path.open("wb") as file:
            for piece in self._pieces():
                file.write(piece)
                checksum = zlib.crc32(piece, checksum)
        return checksum

    def columns(self) -> Columns:
        text = b"".join(self._pieces()).replace(b",,\n", b",nan,nan\n")
        rows = np.empty(0, list(_TYPES.items()))
        if text != HEADER:
            rows = np.loadtxt(
                io.TextIOWrapper(io.BytesIO(text), "utf-8"), rows.dtype, comments=None,
                delimiter=",", quotechar='"', skiprows=1, ndmin=1,
            )  # fmt: skip
        eras = np.array([name.removeprefix("'") for name in rows["instrument"]], str)
        return {name: eras if name == "instrument" else rows[name] for name in _TYPES}

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the text itself, as it may outlive the file."""
        return LineTable, (partial(iter, list(self._pieces())),)


def stored_lines(path: Path, checksum: int) -> LineTable:
    """The table in a result's folder, which is read only when it is asked for."""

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
            raise InputError(f"{path} has changed since the rest of this result was written")

    return LineTable(pieces)


def line_labels(era: str, lines: Columns) -> list[str]:
    """What each line's row says in every exposure of an era."""
    cell = io.StringIO()
    csv.writer(cell, lineterminator="\r\n").writerow([as_text(era)])
    name = cell.getvalue().removesuffix("\r\n")
    fields = (lines[key].tolist() for key in ("line", "order", "wavelength", "depth"))
    return [
        f"{name},{n},{order},{at:.4f},{depth:.4f}"
        for n, order, at, depth in zip(*fields, strict=True)
    ]


def exposure_text(bjd: float, labels: list[str], rv: np.ndarray, rv_err: np.ndarray) -> bytes:
    date, known = repr(float(bjd)), np.isfinite(rv + rv_err).tolist()
    rows = (
        f"{date},{label},{value:.3f},{error:.3f}\n" if is_known else f"{date},{label},,\n"
        for label, value, error, is_known in zip(
            labels, rv.tolist(), rv_err.tolist(), known, strict=True
        )
    )
    return "".join(rows).encode(errors="backslashreplace")
