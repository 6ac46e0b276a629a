"""Open a file through compression, tars and zips, within fixed limits of size.

Nothing is extracted under a name that an archive gives, and links in archives are not followed.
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
from ...support.wording import plural

MAX_FILE_BYTES = 512 * 2**20
MAX_TAR_EXPANSION = 20
MAX_TAR_MEMBERS = 20_000
MAX_TAR_DEPTH = 3
_CHUNK = 2**20
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_UNIX_COMPRESS = b"\x1f\x9d"
_COPY_AGAIN = "Download or copy the file again."
_unpacking = threading.Lock()


class ArchiveMember(NamedTuple):
    """A file in an archive. `offset` is in bytes for a tar, and counts the entries of a zip."""

    name: str
    offset: int
    size: int
    zipped: bool = False


@dataclass(frozen=True)
class Location:
    """A file on disk, or a member of an archive, which may itself be inside other archives."""

    path: Path
    members: tuple[ArchiveMember, ...] = ()

    def __str__(self) -> str:
        name = "/".join([str(self.path), *(member.name for member in self.members)])
        return name.encode(errors="backslashreplace").decode()

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the decompressed bytes. Any failure to read them becomes an `InputError`."""
        try:
            with ExitStack() as stack:
                if not self.members:
                    stream = _open_on_disk(self.path, stack)
                else:
                    archive, member = Location(self.path, self.members[:-1]), self.members[-1]
                    open_member = _open_in_zip if member.zipped else _open_in_tar
                    stream = open_member(archive, member, stack)
                    if _is_compressed(stream):
                        stream = _unpack_small(stream, stack)
                yield stream
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror or error}.") from error
        except (
            EOFError,
            zlib.error,
            lzma.LZMAError,
            tarfile.TarError,
            zipfile.BadZipFile,
        ) as error:
            raise _corrupt(error) from error


def _corrupt(error: Exception) -> InputError:
    return InputError(f"the file is truncated or corrupt ({error}). {_COPY_AGAIN}")


def _over_limit(what: str) -> InputError:
    return InputError(f"{what}. Unpack the archive, and give its folder.")


class _InTar(io.RawIOBase):
    """The bytes of a tar's member, which are read straight into the caller's buffer."""

    def __init__(self, tar: Any, member: ArchiveMember) -> None:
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


def _open_in_tar(archive: Location, member: ArchiveMember, stack: ExitStack) -> Any:
    return stack.enter_context(_InTar(stack.enter_context(archive.open()), member))


class _OpenZip:
    """A zip whose directory has been read. Its file stays open as long as this object lives."""

    def __init__(self, archive: Location) -> None:
        stack = ExitStack()
        weakref.finalize(self, stack.close)
        self.zip = stack.enter_context(zipfile.ZipFile(stack.enter_context(archive.open())))


@lru_cache(maxsize=4)
def _open_zip(archive: Location, version: tuple[int, ...]) -> _OpenZip:
    """Cache the zip, because reading its directory for each member would take quadratic time."""
    return _OpenZip(archive)


def _open_in_zip(archive: Location, member: ArchiveMember, stack: ExitStack) -> IO[bytes]:
    copy = stack.enter_context(tempfile.SpooledTemporaryFile(32 * _CHUNK))  # noqa: SIM115
    status = archive.path.stat()
    # A forked process must not share the position in the file.
    version = (status.st_ino, status.st_size, status.st_mtime_ns, os.getpid())
    try:
        opened = _open_zip(archive, version)
        with opened.zip.open(opened.zip.infolist()[member.offset]) as packed:
            shutil.copyfileobj(packed, _LimitedWriter(copy, MAX_FILE_BYTES), _CHUNK)
    except (RuntimeError, LookupError, ValueError) as error:
        raise _cannot_unzip(error) from error
    copy.seek(0)
    return copy


def _cannot_unzip(error: Exception) -> InputError:
    if isinstance(error, InputError):
        return error
    return InputError(f"cannot be unzipped ({error}). Unpack the archive, and give its folder.")


def peek(stream: IO[bytes], count: int = 512) -> bytes:
    """Return the first bytes of a stream that is at its start, and rewind it."""
    start = stream.read(count)
    stream.seek(0)
    return start


def is_tar(start: bytes) -> bool:
    """Return whether a file's first 512 bytes are those of a tar."""
    return start[257:262] == b"ustar"


def is_zip(start: bytes) -> bool:
    """Return whether a file's first bytes are those of a zip."""
    return start.startswith((b"PK\3\4", b"PK\5\6"))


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
    """Cache the copy, because a compressed tar would else be unpacked again for each member."""
    copy = _TemporaryCopy()
    with path.open("rb") as packed, copy.path.open("wb") as unpacked:
        _unpack(packed, unpacked, max(MAX_FILE_BYTES, MAX_TAR_EXPANSION * size))
    return copy


class _LimitedWriter(io.RawIOBase):
    def __init__(self, target: IO[bytes], limit: int) -> None:
        self.target, self.limit = target, limit

    def write(self, data: Any) -> int:
        if self.target.tell() + len(data) > self.limit:
            raise InputError(f"the file unpacks to more than the limit of {self.limit >> 20} MiB.")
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
        raise _corrupt(error) from error


class _SmallReads:
    """A stream that stops tarfile from loading an extended header of unlimited size."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.stream, self.seek, self.tell = stream, stream.seek, stream.tell

    def read(self, count: int) -> bytes:
        if not 0 <= count <= _CHUNK:
            raise tarfile.ReadError("a member's header is over 1 MiB")
        return self.stream.read(count)


Listing = tuple[list[Location], list[tuple[Location, str]]]


def only_member(location: Location) -> Location:
    """Return the one file in an archive such as `00.txt.zip`, or the location of any other file."""
    with location.open() as stream:
        if not (is_tar(peek(stream)) or is_zip(peek(stream))):
            return location
        members = list_archive(location, stream)[0]
    # macOS adds a resource file for each member.
    members = [each for each in members if not Path(each.members[-1].name).name.startswith(".")]
    if len(members) != 1:
        raise InputError(
            f"the archive holds {len(members)} files, but a row of a table stands for one "
            "spectrum. Unpack the archive, and list its files."
        )
    return members[0]


def list_archive(archive: Location, stream: IO[bytes]) -> Listing:
    """Return the regular files in a tar or a zip, and the unreadable entries with their reasons."""
    if len(archive.members) >= MAX_TAR_DEPTH:
        raise _over_limit(f"archives are nested deeper than the limit of {MAX_TAR_DEPTH}")
    return (_list_tar if is_tar(peek(stream)) else _list_zip)(archive, stream)


def _list_zip(zipped: Location, stream: IO[bytes]) -> Listing:
    try:
        with zipfile.ZipFile(stream) as archive:
            entries = archive.infolist()
    except (RuntimeError, ValueError) as error:
        raise _cannot_unzip(error) from error
    if len(entries) > MAX_TAR_MEMBERS:
        raise _over_limit(f"the archive holds more than the limit of {MAX_TAR_MEMBERS} members")
    limit = max(MAX_FILE_BYTES, MAX_TAR_EXPANSION * stream.seek(0, io.SEEK_END))
    if sum(entry.file_size for entry in entries) > limit:
        raise _over_limit(f"the archive unpacks to more than the limit of {limit >> 20} MiB")
    files, refused = [], []
    for index, entry in enumerate(entries):
        member = ArchiveMember(entry.filename, index, entry.file_size, zipped=True)
        location = Location(zipped.path, (*zipped.members, member))
        if stat.S_ISLNK(entry.external_attr >> 16):
            refused.append((location, "a link in a zip is not followed. Give the file itself."))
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
                    raise _over_limit(
                        f"the archive holds more than the limit of {MAX_TAR_MEMBERS} members"
                    )
                member = ArchiveMember(entry.name, entry.offset_data, entry.size)
                location = Location(tar.path, (*tar.members, member))
                if entry.isfile() and not entry.issparse():
                    files.append(location)
                elif not entry.isdir():
                    reason = "a link or special file in a tar is not read. Give the file itself."
                    refused.append((location, reason))
            # tarfile takes a damaged or missing header for the end of the archive.
            stream.seek(archive.offset)
            if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise tarfile.ReadError("no end marker")
    except (tarfile.TarError, RecursionError) as error:
        problem = f"the tar is truncated or corrupt after {plural(len(files), 'file')} ({error})."
        refused.append((tar, f"{problem} {_COPY_AGAIN}"))
    return files, refused
