"""From what users type (folders, globs, links, lists of paths) to files."""

import glob
import os
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..support.errors import InputError
from ..support.text import read_text
from .exposure import Rejection
from .identify import DATA_SUFFIX

_MAX_LIST_BYTES = 64 * 2**20


def expand(paths: Iterable[str | os.PathLike[str]]) -> Iterator[Path | Rejection]:
    """Every file once, however many links or entries lead to it."""
    seen: set[Path] = set()
    for path in paths:
        yield from _expand(Path(path).expanduser(), seen, named=True)


def _expand(path: Path, seen: set[Path], *, named: bool) -> Iterator[Path | Rejection]:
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
        elif named and (entries := _listed_paths(path)):
            for entry in entries:
                yield from _expand(entry, seen, named=True)
        else:
            yield path
    except OSError as error:
        yield Rejection(str(path), f"cannot be read: {error.strerror}")


def _listed_paths(path: Path) -> list[Path]:
    """The paths in a text file, or nothing if it is not a list."""
    if DATA_SUFFIX.search(path.name) or path.stat().st_size > _MAX_LIST_BYTES:
        return []
    try:
        text = read_text(path)
    except InputError:
        return []
    if text.startswith("SIMPLE  ="):
        return []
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
