"""Keeping the files of the compilation cache intact, and its size bounded.

JAX never replaces a damaged file of its own, and trusts any that it can unpack. So each file gets
a "seal", a second file with its checksum, and is deleted before JAX reads it if the two disagree.
Other processes may use the folder at the same time. Errors are ignored, since they cost only time.
"""

import hashlib
import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from .atomic import replacing

OWN_FOLDER = "sbart-jax"  # In a folder of any other name, only the files with `MARK` are ours.
MARK = "sbart_"
MAX_BYTES = 2**28  # A run on one spectrograph adds 2 to 3 MB.
_SEAL = ".seal"
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


def read(path: Path) -> bytes | None:
    """Return what `write` stored under this name, or None if that is missing or damaged."""
    with suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == _checksum(path, stored[32:]):
            _touch(path)
            return stored[32:]
    return None


def write(path: Path, content: bytes) -> None:
    """Store `content` with its checksum, if the folder can be written to."""
    with suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with replacing(path, overwrite=True) as temporary:
            temporary.write_bytes(_checksum(path, content) + content)


def check_kernel(folder: Path, name: str) -> None:
    """Check the cached files of one function. Call this before and after JAX compiles it."""
    files = _files_in(folder)
    paths = [Path(file) for file in files if name in file.name and file.name.endswith("-cache")]
    if _check(paths):
        _trim(folder)
    for path in paths:
        _touch(path, _seal_of(path))


def check_others(folder: Path) -> None:
    """Check the files of everything else that JAX has compiled, in a folder of our own."""
    if _check(path for path in folder.glob("*-cache") if MARK not in path.name):
        _trim(folder)


def _check(paths: Iterable[Path]) -> bool:
    """Seal the new files and delete the damaged ones. Return whether any was new."""
    grown = False
    for path in paths:
        with suppress(OSError):
            content, seal = path.read_bytes(), _seal_of(path)
            if not seal.exists() and _is_whole(content):
                seal.write_bytes(_checksum(path, content))
                grown = True
            elif not seal.exists() or seal.read_bytes() != _checksum(path, content):
                path.unlink()
                seal.unlink()
    return grown


def _is_whole(content: bytes) -> bool:
    """Return whether a file is complete, which it may not be after a full disk or a crash.

    JAX compresses with zlib or Zstandard. Only the first can be checked without a further library.
    """
    with suppress(zlib.error):
        return content.startswith(_ZSTANDARD) or bool(zlib.decompress(content))
    return False


def _trim(folder: Path) -> None:
    """Delete our least recently used files, until the rest take at most `MAX_BYTES`."""
    ours = [file for file in _files_in(folder) if folder.name == OWN_FOLDER or MARK in file.name]
    with suppress(OSError):
        total = 0
        for file in sorted(ours, key=lambda file: -file.stat().st_mtime_ns):
            total += file.stat().st_size
            if total > MAX_BYTES:
                Path(file).unlink(missing_ok=True)


def _files_in(folder: Path) -> list[os.DirEntry[str]]:
    """List a folder. A full cache has thousands of files, for which pathlib is slow."""
    with suppress(OSError), os.scandir(folder) as entries:
        return [entry for entry in entries if entry.is_file()]
    return []


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(os.fsencode(path.name) + content).digest()


def _seal_of(path: Path) -> Path:
    return path.with_name(path.name + _SEAL)


def _touch(*paths: Path) -> None:
    with suppress(OSError):
        for path in paths:
            os.utime(path)
