"""Atomic writes: a crash or a full disk leaves the files that were there before."""

import json
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from .errors import InputError

_STAGING = ".sbart-jax-writing"
_FINISHED = ".sbart-jax-finished"
_REMOVALS = ".sbart-jax-remove"

_commits = 0


def commits_so_far() -> int:
    """Return how many folders this process has written, to tell what an interruption left."""
    return _commits


def refuse_existing(*paths: Path) -> None:
    """Raise an `InputError` if any of the paths exists."""
    for path in paths:
        if os.path.lexists(path):
            raise InputError(
                f"{path} already exists. Add --overwrite (overwrite=True) to replace it."
            )


@contextmanager
def replacing(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary name, which becomes `path` if the block raises no exception."""
    path = Path(path)
    if not overwrite:
        refuse_existing(path)
    temporary = path.with_name(f"{_STAGING}-{secrets.token_hex(4)}")
    try:
        yield temporary
        _sync(temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def replacing_files(folder: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary folder whose files move into `folder`, all or none.

    With `overwrite`, any file of the same name is replaced. Use `OutputFolder` to replace only
    files that we wrote.
    """
    with staging_in(folder) as staging:
        yield staging
        if not overwrite:
            refuse_existing(*(folder / name for name in files_in(staging)))
        commit(staging)


@contextmanager
def staging_in(folder: Path) -> Iterator[Path]:
    """Yield an empty folder inside `folder`. It is discarded unless `commit` is called on it."""
    folder.mkdir(parents=True, exist_ok=True)
    _complete_commit(folder)
    for abandoned in folder.glob(f"{_STAGING}-*"):
        shutil.rmtree(abandoned, ignore_errors=True)
    staging = folder / f"{_STAGING}-{secrets.token_hex(4)}"
    staging.mkdir()
    try:
        yield staging
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def commit(staging: Path, remove: Iterable[str] = ()) -> None:
    """Move the staged files into the folder above them, and delete the files named in `remove`.

    One rename marks the files as finished. If the moves that follow are interrupted, `current`
    finds the files that are still waiting, and the next write completes the moves.
    """
    global _commits
    folder = staging.parent
    for name in files_in(staging):
        refuse_obstacles(folder, name)
    if removals := sorted(remove):
        (staging / _REMOVALS).write_text(json.dumps(removals))
    for name in files_in(staging):
        _sync(staging / name)
    staging.rename(folder / _FINISHED)
    _commits += 1
    _complete_commit(folder)


def current(folder: Path, name: str) -> Path:
    """Return the path of the latest complete version of a file in `folder`."""
    waiting = folder / _FINISHED / name
    return waiting if waiting.exists() else folder / name


def files_in(folder: Path) -> list[str]:
    """Return the relative names of all files below a folder, such as `spectra/a.fits`."""
    return sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())


def stays_inside(folder: Path, name: str) -> bool:
    """Return whether a stored name leads to a place in the folder, and through no link."""
    relative = PurePosixPath(name)
    if not relative.parts or relative.is_absolute() or ".." in relative.parts:
        return False
    if set(name) & set("\\:\0"):
        return False
    return not any((folder / parent).is_symlink() for parent in relative.parents[:-1])


def refuse_obstacles(folder: Path, name: str) -> None:
    """Refuse before the commit whatever would make a move fail after it."""
    target = folder / name
    if target.is_dir() and not target.is_symlink():
        raise InputError(f"{target} is a folder, so no file can be written there. Move it away.")
    for parent in (folder / each for each in PurePosixPath(name).parents[:-1]):
        if parent.is_symlink() or parent.is_file():
            raise InputError(
                f"{parent} is a file or a link, and a folder of that name is needed. "
                "Move it away, or choose another --out."
            )


def _complete_commit(folder: Path) -> None:
    finished = folder / _FINISHED
    if not finished.is_dir():
        return
    if (finished / _REMOVALS).exists():
        for name in json.loads((finished / _REMOVALS).read_text()):
            _remove(folder, name)
        (finished / _REMOVALS).unlink()
    for name in files_in(finished):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (finished / name).replace(folder / name)
    shutil.rmtree(finished)


def _remove(folder: Path, name: str) -> None:
    if not stays_inside(folder, name):
        return
    path = folder / name
    path.unlink(missing_ok=True)
    if path.parent != folder:
        with suppress(OSError):  # The subfolder stays if anything else is in it.
            path.parent.rmdir()


def _sync(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())
