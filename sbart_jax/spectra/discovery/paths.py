"""From what users type (folders, globs, links, lists of paths, tables) to files."""

import glob
import os
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...support.errors import InputError
from ...support.text import read_text
from ..exposure import Rejection
from ..formats.plain import is_columns
from ..formats.products import SpectrumFile
from .exposure_table import listed_spectrum, table_rows
from .identify import DATA_SUFFIX, OTHER_ROUTES

_MAX_LIST_BYTES = 64 * 2**20

Found = Path | SpectrumFile | Rejection


def expand(paths: Iterable[str | os.PathLike[str]]) -> Iterator[Found]:
    """Every file once, however many links or entries lead to it."""
    seen: set[Path] = set()
    for path in paths:
        yield from _expand(Path(path).expanduser(), seen, named=True)


def _expand(path: Path, seen: set[Path], *, named: bool) -> Iterator[Found]:
    try:
        if named and not os.path.lexists(path):
            matches = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
            if not matches:
                yield Rejection(str(path), "no such file or folder")
            for match in matches:
                yield from _expand(Path(match), seen, named=False)
            return
        real = Path(os.path.realpath(path, strict=True))
        if real in seen:
            return
        seen.add(real)
        if real.is_dir():
            for child in sorted(path.iterdir()):
                yield from _expand(child, seen, named=False)
        elif not real.is_file():
            yield Rejection(str(path), "not a regular file")
        elif not named or not (text := _text_of(path)):
            yield path
        elif (rows := table_rows(path, text)) is not None:
            if not rows:
                yield Rejection(str(path), "the table lists no exposure")
            for row in rows:
                name = row[1]["file"]
                yield listed_spectrum(path, row, _locate(name, path.parent) or path.parent / name)
        elif is_columns(text):
            yield Rejection(str(path), f"columns of text give no time. {OTHER_ROUTES}")
        elif entries := _listed_paths(path, text):
            for entry in entries:
                yield from _expand(entry, seen, named=True)
        else:
            yield path
    except OSError as error:
        yield Rejection(str(path), f"cannot be read: {error.strerror}")


def _text_of(path: Path) -> str:
    """Empty if the file is no text."""
    if DATA_SUFFIX.search(path.name) or path.stat().st_size > _MAX_LIST_BYTES:
        return ""
    try:
        text = read_text(path)
    except InputError:
        return ""
    return "" if text.startswith("SIMPLE  =") else text


def _listed_paths(path: Path, text: str) -> list[Path]:
    """The paths in a text file, or nothing if it is not a list."""
    lines = [line.strip(" \t\xa0,;").strip("\"'") for line in text.split("\n")]
    lines = [line for line in lines if line and not line.startswith("#")]
    located = [_locate(line, path.parent) for line in lines]
    # Lines above the first path are titles, unless they look like a missing file.
    first = next(
        (i for i, line in enumerate(lines) if located[i] or DATA_SUFFIX.search(line)), len(lines)
    )
    return [found or path.parent / line for line, found in zip(lines, located, strict=True)][first:]


def _locate(line: str, folder: Path) -> Path | None:
    """A listed path, relative to the list or else to the working folder, from any system."""
    spellings = [line, line.replace("\\", "/")]
    spellings += [
        unicodedata.normalize(form, text) for text in spellings for form in ("NFC", "NFD")
    ]
    for base in (folder, Path()):
        for spelling in spellings:
            candidate = base / os.path.expanduser(spelling)  # noqa: PTH111
            if os.path.lexists(candidate) or glob.glob(str(candidate), recursive=True):  # noqa: PTH207
                return candidate
    return None
