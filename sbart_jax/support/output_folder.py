"""Output folders that record which files we wrote, so that no other file is ever touched."""

import json
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from .atomic import commit, current, files_in, refuse_existing, staging_in, stays_inside
from .errors import InputError
from .log import log

_CHUNK = 2**20  # bytes


@dataclass(frozen=True)
class OutputFolder:
    """The files that one command keeps in a folder, which may also hold the user's own.

    A JSON record beside the files lists their names and checksums under its key `layout`. Only
    listed files are replaced or deleted. A listed file that was edited since is never lost: it
    stays where it is, or gets `.edited` in its name if a new version takes its place.

    Attributes:
        path: The folder.
        record_name: The name of the record, such as `run.json`.
        adopted: Names of files that the caller knows to be ours, because a release wrote them
            before it listed them.
    """

    path: Path
    record_name: str
    adopted: tuple[str, ...] = ()

    def record(self) -> dict[str, Any]:
        """Return the stored record. It is empty if there is none, or if we did not write it."""
        try:
            record = json.loads(current(self.path, self.record_name).read_bytes())
            layout = record["layout"]
            is_ours = (
                "format_version" in record
                and isinstance(layout["files"], list)
                and all(isinstance(name, str) for name in layout["files"])
                and isinstance(layout.get("checksums", {}), dict)
            )
        except (OSError, ValueError, KeyError, TypeError):
            return {}
        return record if is_ours else {}

    def owned(self) -> dict[str, int | None]:
        """Return the checksum of each file that is ours, or None where none was recorded."""
        owned: dict[str, int | None] = dict.fromkeys(self.adopted)
        if layout := self.record().get("layout"):
            checksums = layout.get("checksums", {})
            owned |= {name: checksums.get(name) for name in layout["files"]}
            owned[self.record_name] = None
        return {name: value for name, value in owned.items() if stays_inside(self.path, name)}

    def check(self, names: Iterable[str] = (), *, overwrite: bool) -> None:
        """Raise now the `InputError` that writing these files would raise after the work."""
        self.refuse_foreign([self.record_name, *names])
        if not overwrite:
            refuse_existing(current(self.path, self.record_name))
        existing = next(p for p in (self.path, *self.path.absolute().parents) if p.exists())
        try:
            tempfile.TemporaryFile(dir=existing).close()
        except OSError as error:
            raise InputError(
                f"The folder {self.path} cannot be written: {error.strerror}. Choose another --out."
            ) from error

    def refuse_foreign(self, names: Iterable[str]) -> None:
        """Raise an `InputError` if a file of one of these names exists and is not ours."""
        owned = self.owned()
        for name in names:
            if name not in owned and os.path.lexists(current(self.path, name)):
                raise InputError(
                    f"{self.path / name} already exists, and sbart-jax has no record of writing it "
                    "for this output. Such a file is never replaced. Move the file away, or choose "
                    "another --out."
                )

    @contextmanager
    def replace(self, record: dict[str, Any], *, overwrite: bool) -> Iterator[Path]:
        """Yield an empty folder whose files then replace all of ours, in one atomic step.

        Args:
            record: The record's content, with a `format_version`. It is written when the block
                ends, so the block may still change it.
            overwrite: Whether an earlier output may be replaced.
        """
        self.check(overwrite=overwrite)
        with staging_in(self.path) as staging:
            yield staging
            self._commit(staging, record, kept={})

    def add(self, staging: Path, record: dict[str, Any]) -> None:
        """Add the files of a folder from `staging_in` to ours, in one atomic step.

        Args:
            staging: The folder of new files.
            record: The record's content, which is usually `record()`.
        """
        kept = self.owned()
        kept.pop(self.record_name, None)
        self._commit(staging, record, kept)

    def _commit(self, staging: Path, record: dict[str, Any], kept: dict[str, int | None]) -> None:
        written = {name: checksum_of(staging / name) for name in files_in(staging)}
        self.refuse_foreign([self.record_name, *written])
        checksums = dict(sorted((kept | written).items()))
        outdated, messages = [], []
        for name, checksum in self.owned().items():
            path = self.path / name
            untouched = name in kept and name not in written
            if untouched or name == self.record_name or not path.is_file():
                continue
            if checksum is None or checksum_of(path) == checksum:
                if name not in written:
                    outdated.append(name)
            elif name in written:
                copy = _stage_copy(self.path, name, staging)
                messages.append(f"{path} had been edited. The edited file is now {copy}.")
            else:
                messages.append(f"{path} is out of date, but it had been edited, so it was kept.")
        layout = record.get("layout", {}) | {"files": list(checksums), "checksums": checksums}
        text = json.dumps(record | {"layout": layout}, indent=1)
        (staging / self.record_name).write_text(text + "\n")
        commit(staging, outdated)
        for message in messages:
            log.warning("%s", message)


def checksum_of(path: Path) -> int:
    """Return the CRC-32 of a file."""
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK):
            checksum = zlib.crc32(chunk, checksum)
    return checksum


def _stage_copy(folder: Path, name: str, staging: Path) -> Path:
    """Stage a copy of an edited file under a free name, and return where the copy will be."""
    original = Path(name)
    for number in count(1):
        mark = "edited" if number == 1 else f"edited-{number}"
        copy = original.with_name(f"{original.stem}.{mark}{original.suffix}")
        if not os.path.lexists(folder / copy):
            break
    shutil.copyfile(folder / name, staging / copy)
    return folder / copy
