"""Expand what a user types (folders, glob patterns, lists of paths, tables) into files."""

import glob
import os
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...support.text import decode
from ..exposure import Rejection
from ..formats.containers import peek
from ..formats.fits import is_fits
from ..formats.plain import is_columns
from ..formats.products import SpectrumFile
from .exposure_table import exposure_table, listed_spectra
from .identify import DATA_SUFFIX, OTHER_ROUTES

_MAX_LIST_BYTES = 64 * 2**20

Found = Path | SpectrumFile | Rejection


def expand(paths: Iterable[str | os.PathLike[str]]) -> Iterator[Found]:
    """Yield every file once, however many links or entries lead to it."""
    seen: set[Path] = set()
    for path in paths:
        yield from _expand(Path(path).expanduser(), seen, named=True)


def _expand(path: Path, seen: set[Path], *, named: bool) -> Iterator[Found]:
    """Only a file that the user has `named` can be a table or a list, and not one in a folder."""
    try:
        if named and not os.path.lexists(path):
            matches = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
            if not matches:
                yield Rejection(str(path), "no such file or folder. Check the path.")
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
            yield Rejection(str(path), "not a regular file, but a pipe or a device.")
        elif named and (text := _text_of(path)) is not None:
            yield from _expand_text(path, text, seen)
        else:
            yield path
    except OSError as error:
        yield Rejection(str(path), f"cannot be read: {error.strerror}.")


def _expand_text(path: Path, text: str, seen: set[Path]) -> Iterator[Found]:
    def locate(name: str) -> Path:
        return _locate(name, path.parent) or path.parent / name

    if path.stat().st_size > _MAX_LIST_BYTES:
        problem = (
            f"the text is over the limit of {_MAX_LIST_BYTES >> 20} MiB for a table or a list."
        )
        yield Rejection(str(path), f"{problem} Split it, or give a folder or a glob pattern.")
    elif not text.strip():
        yield Rejection(str(path), "the file is empty, so it lists no spectrum.")
    elif table := exposure_table(text):
        yield from listed_spectra(path, table, locate)
    elif is_columns(text):
        yield Rejection(str(path), f"a text spectrum does not give its own time. {OTHER_ROUTES}")
    elif entries := _listed_paths(path, text):
        for entry in entries:
            yield from _expand(entry, seen, named=True)
    elif path.suffix.lower() not in (".csv", ".tsv", ".lst", ".list"):
        yield path  # A shell's * also names files such as a README.
    else:
        yield Rejection(
            str(path),
            "the text is neither a list of existing paths nor a table of exposures. A table needs "
            "a heading with the column file, and bjd or jd_utc.",
        )


def _text_of(path: Path) -> str | None:
    """Return a file's text, or only the start of an oversized one, or None if it is not text."""
    if DATA_SUFFIX.search(path.name):
        return None
    with path.open("rb") as file:
        if is_fits(peek(file)):
            return None
        data = file.read(_MAX_LIST_BYTES if path.stat().st_size <= _MAX_LIST_BYTES else 4096)
    try:
        return decode(data)
    except UnicodeError:
        return None


def _listed_paths(path: Path, text: str) -> list[Path]:
    """Return the paths in a text file, or nothing if the file is not a list."""
    lines = [line.strip(" \t\xa0,;").strip("\"'") for line in text.split("\n")]
    lines = [line for line in lines if line and not line.startswith("#")]
    located = [_locate(line, path.parent) for line in lines]
    # Lines above the first path are titles, unless they look like a missing file.
    first = next(
        (i for i, line in enumerate(lines) if located[i] or DATA_SUFFIX.search(line)), len(lines)
    )
    return [found or path.parent / line for line, found in zip(lines, located, strict=True)][first:]


def _locate(line: str, folder: Path) -> Path | None:
    """Find a path written on any system, relative to the list or else to the working folder."""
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
