"""Reaching the bytes of a file, through compression, tars and zips, within fixed limits.

Nothing is extracted under a name that an archive gives, and no link in it is followed.
"""

import bz2
import gzip
import io
import lzma
import os
import shutil
import stat
import tarfile
import tempfile
import threading
import weakref
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, NamedTuple

import ncompress

from ...support.errors import InputError

MAX_FILE_BYTES = 512 * 2**20
MAX_TAR_EXPANSION = 20
MAX_TAR_MEMBERS = 20_000
MAX_TAR_DEPTH = 3
_CHUNK = 2**20
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_UNIX_COMPRESS = b"\x1f\x9d"
_unpacking = threading.Lock()


class Member(NamedTuple):
    """`offset` is in bytes in a tar, and counts the entries of a zip."""

    name: str
    offset: int
    size: int
    zipped: bool = False


@dataclass(frozen=True)
class Location:
    """A file on disk, or a member of an archive (perhaps of another) on disk."""

    path: Path
    members: tuple[Member, ...] = ()

    def __str__(self) -> str:
        name = "/".join([str(self.path), *(member.name for member in self.members)])
        return name.encode(errors="backslashreplace").decode()

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The decompressed bytes. Any failure to read them becomes an `InputError`."""
        try:
            with ExitStack() as stack:
                stream = _open_on_disk(self.path, stack)
                for member in self.members:
                    stream.seek(0)
                    stream = (_open_in_zip if member.zipped else _open_in_tar)(
                        stream, member, stack
                    )
                    if _is_compressed(stream):
                        stream = _unpack_small(stream, stack)
                yield stream
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror or error}") from error
        except (
            EOFError,
            zlib.error,
            lzma.LZMAError,
            tarfile.TarError,
            zipfile.BadZipFile,
        ) as error:
            raise InputError(f"truncated or corrupt: {error}") from error


class _InTar(io.RawIOBase):
    """A member's bytes, read straight into the caller's buffer."""

    def __init__(self, tar: Any, member: Member) -> None:
        self._tar, self._member, self._position = tar, member, 0

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, self._member.size)[whence], 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        wanted = memoryview(buffer)[: max(self._member.size - self._position, 0)]
        self._tar.seek(self._member.offset + self._position)
        if self._tar.readinto(wanted) != len(wanted):
            raise EOFError("unexpected end of data")
        self._position += len(wanted)
        return len(wanted)


def _open_in_tar(stream: IO[bytes], member: Member, stack: ExitStack) -> Any:
    return stack.enter_context(_InTar(stream, member))


def _open_in_zip(stream: IO[bytes], member: Member, stack: ExitStack) -> IO[bytes]:
    copy = stack.enter_context(tempfile.SpooledTemporaryFile(32 * _CHUNK))  # noqa: SIM115
    try:
        with zipfile.ZipFile(stream) as zipped, zipped.open(zipped.infolist()[member.offset]) as f:
            shutil.copyfileobj(f, _LimitedWriter(copy, MAX_FILE_BYTES), _CHUNK)
    except (RuntimeError, LookupError, ValueError) as error:
        raise InputError(f"cannot be unzipped: {error}") from error
    copy.seek(0)
    return copy


def peek(stream: IO[bytes], count: int = 512) -> bytes:
    start = stream.read(count)
    stream.seek(0)
    return start


def is_tar(start: bytes) -> bool:
    return start[257:262] == b"ustar"


def is_zip(start: bytes) -> bool:
    return start.startswith(b"PK")


def _is_compressed(stream: IO[bytes]) -> bool:
    return peek(stream, 6).startswith((*_OPENERS, _UNIX_COMPRESS))


def _open_on_disk(path: Path, stack: ExitStack) -> IO[bytes]:
    stream = stack.enter_context(path.open("rb"))
    if not _is_compressed(stream):
        return stream
    status = os.fstat(stream.fileno())
    if status.st_size < MAX_FILE_BYTES // MAX_TAR_EXPANSION and not _holds_tar(stream):
        return _unpack_small(stream, stack)
    with _unpacking:
        copy = _unpack_to_disk(path, status.st_size, status.st_mtime_ns)
        return stack.enter_context(copy.path.open("rb"))


def _holds_tar(stream: IO[bytes]) -> bool:
    opener = next(
        (opener for magic, opener in _OPENERS.items() if peek(stream, 6).startswith(magic)), None
    )
    if opener is None:
        return False
    with opener(stream) as unpacked:
        start = unpacked.read(512)
    stream.seek(0)
    return is_tar(start)


def _unpack_small(stream: IO[bytes], stack: ExitStack) -> IO[bytes]:
    copy = stack.enter_context(tempfile.SpooledTemporaryFile(32 * _CHUNK))  # noqa: SIM115
    _unpack(stream, copy, MAX_FILE_BYTES)
    copy.seek(0)
    return copy


class _TemporaryCopy:
    """A temporary file that lives as long as this object."""

    def __init__(self) -> None:
        handle, name = tempfile.mkstemp(prefix="sbart-jax-")
        os.close(handle)
        self.path = Path(name)
        weakref.finalize(self, self.path.unlink, missing_ok=True)


@lru_cache(maxsize=4)
def _unpack_to_disk(path: Path, size: int, modified: int) -> _TemporaryCopy:
    """Kept, because reaching each member of a compressed tar would unpack it anew."""
    copy = _TemporaryCopy()
    with path.open("rb") as packed, copy.path.open("wb") as unpacked:
        _unpack(packed, unpacked, max(MAX_FILE_BYTES, MAX_TAR_EXPANSION * size))
    return copy


class _LimitedWriter(io.RawIOBase):
    def __init__(self, target: IO[bytes], limit: int) -> None:
        self.target, self.limit = target, limit

    def write(self, data: Any) -> int:
        if self.target.tell() + len(data) > self.limit:
            raise InputError(f"unpacks to more than the limit of {self.limit >> 20} MiB")
        return self.target.write(data)


def _unpack(packed: IO[bytes], target: IO[bytes], limit: int) -> None:
    magic, writer = peek(packed, 6), _LimitedWriter(target, limit)
    for start, opener in _OPENERS.items():
        if magic.startswith(start):
            with opener(packed) as stream:
                while chunk := stream.read(_CHUNK):
                    writer.write(chunk)
            return
    try:
        ncompress.decompress(packed, writer)
    except InputError:
        raise
    except (ValueError, RuntimeError) as error:
        raise InputError(f"truncated or corrupt: {error}") from error


class _SmallReads:
    """Keeps tarfile from loading an extended header of any size that the tar declares."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.stream, self.seek, self.tell = stream, stream.seek, stream.tell

    def read(self, count: int) -> bytes:
        if not 0 <= count <= _CHUNK:
            raise tarfile.ReadError("a member's header is over 1 MiB")
        return self.stream.read(count)


Listing = tuple[list[Location], list[tuple[Location, str]]]


def list_archive(archive: Location, stream: IO[bytes]) -> Listing:
    """The regular files in a tar or a zip, and with a reason whatever in it cannot be read."""
    if len(archive.members) >= MAX_TAR_DEPTH:
        raise InputError(f"archives are nested deeper than the limit of {MAX_TAR_DEPTH}")
    return (_list_tar if is_tar(peek(stream)) else _list_zip)(archive, stream)


def _list_zip(zipped: Location, stream: IO[bytes]) -> Listing:
    try:
        with zipfile.ZipFile(stream) as archive:
            entries = archive.infolist()
    except (RuntimeError, ValueError) as error:
        raise InputError(f"cannot be unzipped: {error}") from error
    if len(entries) > MAX_TAR_MEMBERS:
        raise InputError(f"holds more than the limit of {MAX_TAR_MEMBERS} members")
    limit = max(MAX_FILE_BYTES, MAX_TAR_EXPANSION * stream.seek(0, io.SEEK_END))
    if sum(entry.file_size for entry in entries) > limit:
        raise InputError(f"unpacks to more than the limit of {limit >> 20} MiB")
    files, refused = [], []
    for index, entry in enumerate(entries):
        member = Member(entry.filename, index, entry.file_size, zipped=True)
        location = Location(zipped.path, (*zipped.members, member))
        if stat.S_ISLNK(entry.external_attr >> 16):
            refused.append((location, "a link in a zip is not read"))
        elif not entry.filename.endswith("/"):
            files.append(location)
    return files, refused


def _list_tar(tar: Location, stream: IO[bytes]) -> Listing:
    files, refused = [], []
    small_reads: Any = _SmallReads(stream)
    try:
        with tarfile.TarFile(fileobj=small_reads) as archive:
            for count, entry in enumerate(archive, start=1):
                if count > MAX_TAR_MEMBERS:
                    raise InputError(f"holds more than the limit of {MAX_TAR_MEMBERS} members")
                member = Member(entry.name, entry.offset_data, entry.size)
                location = Location(tar.path, (*tar.members, member))
                if entry.isfile() and not entry.issparse():
                    files.append(location)
                elif not entry.isdir():
                    refused.append((location, "a link or special file in a tar is not read"))
            # tarfile takes a damaged or missing header for the end of the archive.
            stream.seek(archive.offset)
            if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise tarfile.ReadError("no end marker")
    except (tarfile.TarError, RecursionError) as error:
        refused.append((tar, f"tar is truncated or corrupt after {len(files)} files: {error}"))
    return files, refused
