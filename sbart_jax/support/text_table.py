"""Find and parse a table in a text, with any common separator and decimal mark.

`find_table` is the one parser behind spectra in text, tables of exposures, RV series and lists of
masked ranges. Each of those only says what its first row looks like.
"""

import csv
import io
import math
import os
import re
import warnings
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from .errors import InputError
from .text import read_text

_MOST_TITLE_LINES = 4000  # A FITS header that is copied above the data has up to 3,000 cards.
# The comma comes last, because beside any other separator it is a decimal mark.
_SEPARATORS = ("\t", ";", "|", " ", ",")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?", re.IGNORECASE)
_MISSING = re.compile(r"|[+-]?nan|[+-]?inf(inity)?|n/?a|null|none|indef|--", re.IGNORECASE)
# What a spreadsheet writes in place of a number, in any language: #REF!, #¡VALOR!, #N/A, #NV,
# Err:502, or #### in a narrow column.
_ERROR = re.compile(r"#[¡¿]?[^\W\da-z][^\sa-z!?]*[!?]|#[^\Wa-z]/[^\Wa-z]|#NV|Err:\d+|#{3,}")
# A comment at the end of a line. The # of a spreadsheet's error or of "frame #2" starts none.
_END_COMMENT = re.compile(rf"(?<![^\W\d]) #(?=\d)| (?!{_ERROR.pattern})#(?!\d)| #{{3,}} *[^\W\d]")


def number(cell: str) -> float | None:
    """Return the number in a cell, which may have a decimal comma, or None if there is none."""
    cell = re.sub(r",(?=\d)", ".", cell.replace("−", "-"))
    return float(cell.lower().replace("d", "e")) if _NUMBER.fullmatch(cell) else None


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty, or holds a placeholder such as NaN or N/A."""
    return bool(_MISSING.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Return whether a cell holds a label, and not a number that is missing or damaged."""
    return cell[:1].isalpha() and not is_missing(cell) and not _ERROR.fullmatch(cell)


class TextRow(NamedTuple):
    """The cells of one line of a table. Lines are counted from 1."""

    line: int
    cells: list[str]


class TextTable(NamedTuple):
    """A table in a text, whose first row is `lines[start]`. A space stands for any white space."""

    lines: list[str]
    start: int
    separator: str

    def titles(self) -> list[list[str]]:
        """Return the cells of the lines above the table, which may name its columns and units."""
        above = filter(_has_content, self.lines[: self.start])
        return [_cells(line.lstrip("#%! "), self.separator) for line in above]

    def rows(self) -> Iterator[TextRow]:
        """Yield the first row, and every later one that is not empty or a comment."""
        first = self.lines[self.start]
        yield TextRow(
            self.start + 1,
            _cells(first.lstrip("# ") if _is_comment(first) else first, self.separator),
        )
        for index in range(self.start + 1, len(self.lines)):
            line = self.lines[index]
            if _has_content(line) and not _is_comment(line):
                yield TextRow(index + 1, _cells(line, self.separator))

    def numbers(self) -> np.ndarray:
        """Return a (columns, rows) array, with NaN for missing values and for columns of words.

        Lines of text may follow the numbers. A damaged line among them raises an `InputError`.
        """
        first = next(self.rows()).cells
        numeric = [index for index, cell in enumerate(first) if not is_word(cell)]
        body = re.sub(r"[\"']", "", "\n".join(self.lines[self.start :])).replace("−", "-")
        if self.separator != ",":
            body = body.replace(",", ".")
        try:
            with warnings.catch_warnings(action="ignore"):
                found = np.loadtxt(
                    io.StringIO(re.sub(r"[dD](?=[+-]?\d)", "e", body)),
                    delimiter=self.separator.strip(" ") or None,
                    usecols=numeric if len(numeric) < len(first) else None,
                    ndmin=2,
                )
        except ValueError:
            return self._numbers_by_row(first)
        if found.shape[1] != len(numeric):
            return self._numbers_by_row(first)
        values = np.full((len(first), len(found)), np.nan)
        values[numeric] = found.T
        return values

    def _numbers_by_row(self, first: list[str]) -> np.ndarray:
        """Do the work of `numbers` slowly, for a table with empty cells or irregular lines."""
        rows: list[list[float]] = []
        has_numbers = [False] * len(first)
        damaged = None
        for row in self.rows():
            cells = row.cells
            if self.separator != " ":
                cells = (cells + [""] * len(first))[: len(first)]
            values = [number(cell) for cell in cells]
            is_data = len(cells) == len(first) and all(
                value is not None or is_missing(cell) or (is_word(cell) and not is_numeric)
                for value, cell, is_numeric in zip(values, cells, has_numbers, strict=True)
            )
            if not is_data:
                damaged = damaged or row
            elif damaged:
                text = self.lines[damaged.line - 1].strip()[:60]
                raise InputError(
                    f"line {damaged.line} of the file is not a row of numbers like the others: "
                    f"{text!r}. Correct or delete that line."
                )
            else:
                rows.append([math.nan if value is None else value for value in values])
                for index, value in enumerate(values):
                    has_numbers[index] |= value is not None
        return np.array(rows, ndmin=2).T


def find_table(
    text: str,
    is_row: Callable[[list[str], str], bool],
    *,
    repeats: int = 1,
    commented: bool = False,
) -> TextTable | None:
    """Find where a table begins in a text, and what separates its cells.

    Args:
        text: The decoded text.
        is_row: Given a line's cells and their separator, whether the table can begin there.
        repeats: How many rows in sequence must pass that test.
        commented: Whether the first row may stand behind a #, as the names of columns often do.
    """
    lines = text.replace("\xa0", " ").split("\n")
    for start, line in enumerate(lines[:_MOST_TITLE_LINES]):
        if not _has_content(line) or (_is_comment(line) and not commented):
            continue
        for separator in _SEPARATORS:
            if separator != " " and separator not in line:
                continue
            table = TextTable(lines, start, separator)
            if (
                sum(is_row(row.cells, separator) for row in islice(table.rows(), repeats))
                == repeats
            ):
                return table
    return None


def read_table(
    path: str | os.PathLike[str], *, numbers: int
) -> tuple[list[list[str]], list[TextRow]]:
    """Read a text table whose first row holds at least `numbers` numbers.

    Returns:
        The lines above the data (titles, names, units), and the data rows, both cut into cells.
    """

    def is_row(cells: list[str], separator: str) -> bool:
        is_number = [number(cell) is not None for cell in cells]
        # Between spaces, a title such as "Nights 3 to 5 of 2020" holds numbers too.
        is_title = separator == " " and not any(is_number[:1]) and not all(is_number[1:])
        return sum(is_number) >= numbers and not is_title

    table = find_table(read_text(path), is_row)
    if table is None:
        raise InputError(f"{path}: found no row with {numbers} numbers.")
    width = len(next(table.rows()).cells)
    for index in reversed(range(table.start)):
        line = table.lines[index]
        if _has_content(line) and not _is_comment(line):
            if not _is_damaged_row(line, table.separator, width, numbers):
                break
            table = table._replace(start=index)
    return table.titles(), list(table.rows())


def _has_content(line: str) -> bool:
    return bool(re.search(r"[^\s,;|\"=-]", line))


def _is_comment(line: str) -> bool:
    """Tell a comment from a row that begins with a spreadsheet's error, such as #REF!."""
    if "#" not in line:
        return False
    first, second, *_ = *re.split(r"[\s,;|]+", line.strip()), ""
    if not first.strip("#") and not re.match(r"\s*#+[,;\t]", line):
        return bool(first)  # A rule, a heading, or a row that was commented out.
    is_row = not second or number(second) is not None or _ERROR.fullmatch(second)
    return first.startswith("#") and not (_ERROR.fullmatch(first) and is_row)


def _is_damaged_row(line: str, separator: str, width: int, numbers: int) -> bool:
    """Recognise data with a bad cell, which must not be taken for a title and dropped."""
    cells = _cells(line, separator)
    # Between spaces, a whole number may be a year in a title.
    numeral = r"\W?\d+\W\d+\W?" if separator == " " else r"\W?\d+(\W\d+)?\W?"
    numerals = sum(bool(re.fullmatch(numeral, cell)) for cell in cells)
    has_error = any(_ERROR.fullmatch(cell) for cell in cells)
    return has_error or (len(cells) == width and numerals >= numbers - 1)


def _cells(line: str, separator: str) -> list[str]:
    if "#" in line:
        line = _END_COMMENT.split(line)[0]
    if separator == " ":
        cells = re.findall(r'"[^"]*"(?!\S)|\S+', line)
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            return [line]
    return [_unquoted(cell.strip()) for cell in cells]


def _unquoted(cell: str) -> str:
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "\"'"
    return cell[1:-1] if is_quoted else cell
