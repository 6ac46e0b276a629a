"""Writing so that a crash or a full disk leaves what was there before."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError

_STAGING = ".sbart-jax-writing"
_FINISHED = ".sbart-jax-finished"


def refuse_existing(*paths: Path) -> None:
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path} exists: give --overwrite (overwrite=True) to replace it")


def _sync(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def replacing(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """A temporary name that becomes `path` if the block ends well."""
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
def replacing_files(folder: Path, *, overwrite: bool, expendable: str = "") -> Iterator[Path]:
    """A temporary folder whose files move into `folder`, all or none, if the block ends well.

    One rename marks them as finished. If the moves that follow are cut short, `current` finds
    the files that are left, and the next write completes them.
    """
    folder.mkdir(parents=True, exist_ok=True)
    _move_finished(folder)
    for abandoned in folder.glob(f"{_STAGING}-*"):
        shutil.rmtree(abandoned, ignore_errors=True)
    staging = folder / f"{_STAGING}-{secrets.token_hex(4)}"
    staging.mkdir()
    try:
        yield staging
        for file in staging.iterdir():
            if not overwrite and file.name != expendable:
                refuse_existing(folder / file.name)
            _sync(file)
        staging.rename(folder / _FINISHED)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    _move_finished(folder)


def _move_finished(folder: Path) -> None:
    finished = folder / _FINISHED
    if finished.is_dir():
        for file in finished.iterdir():
            file.replace(folder / file.name)
        finished.rmdir()


def current(folder: Path, name: str) -> Path:
    """Where the latest whole version of a file in `folder` is."""
    waiting = folder / _FINISHED / name
    return waiting if waiting.exists() else folder / name
