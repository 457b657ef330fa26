"""Files as they arrive, and the archives they come in."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from hashlib import sha256
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, BinaryIO

from domain.core.errors import InputError
from pipelines.feeds.tabular.shelf import Spool

if TYPE_CHECKING:
    from _hashlib import HASH

MIB = 2**20
MAX_FILE_BYTES = 2048 * MIB
MAX_UNPACKED_BYTES = 8192 * MIB
MAX_NESTING = 4
MAX_MEMBERS = 100_000
# Market files shrink 5 to 50 times. Above a size that is harmless anyway, far more than that is not data.
MAX_EXPANSION = 300
HARMLESS_BYTES = 64 * MIB
LARGE_BYTES = 12 * MIB
BATCH_BYTES = 4 * MIB

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, NotImplementedError)


@dataclass(frozen=True)
class SourceFile:
    """A file's bytes, and the name that messages call it by."""

    name: str
    # A large file is copied to disk, so that it cannot change while it is read.
    held: bytes | Spool = field(repr=False)
    origin: str | None = None  # a digest of its path, which tells files of one name apart

    @property
    def content(self) -> bytes:
        """All of it, in memory."""
        return self.held[:]

    @property
    def is_large(self) -> bool:
        """Whether it is to be read in batches."""
        return len(self.held) > LARGE_BYTES

    def starts_with(self, marks: bytes | tuple[bytes, ...]) -> bool:
        """Whether it opens with one of these marks."""
        return self.held[:16].startswith(marks)

    def chunks(self) -> Iterator[bytes]:
        """The bytes of a large file in batches, or those of a small one at once."""
        size = BATCH_BYTES if self.is_large else LARGE_BYTES
        return (self.held[first : first + size] for first in range(0, len(self.held), size))

    def stream(self) -> BinaryIO:
        """The bytes as a file to read."""
        return io.BytesIO(self.held) if isinstance(self.held, bytes) else self.held.stream()

    def digest(self) -> "HASH":
        """The SHA-256 of its bytes, which can be continued."""
        return self._digest.copy()

    @cached_property
    def _digest(self) -> "HASH":
        digest = sha256()
        for chunk in self.chunks():
            digest.update(chunk)
        return digest


def read_source(path: Path) -> SourceFile:
    """The bytes at a path. A file that is missing, unreadable or too large is an input error."""
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path}: larger than the limit of {MAX_FILE_BYTES // MIB:,} MiB; split it")
        if not path.is_file():
            raise InputError(f"{path}: not a file")
        with path.open("rb") as file:
            held = _held(iter(partial(file.read, BATCH_BYTES), b""))
        return SourceFile(path.name, held, sha256(bytes(path.resolve())).hexdigest()[:16])
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def unpack(source: SourceFile) -> Iterator[SourceFile]:
    """The files inside gzip and zip archives, one at a time. Any other file, a workbook too, is itself."""
    return _Unpacker(source).files(source, depth=0)


def is_workbook(source: SourceFile) -> bool:
    """Whether the file is an xlsx workbook, and not some other zip archive."""
    if not source.starts_with(b"PK"):
        return False
    try:
        return "xl/workbook.xml" in zipfile.ZipFile(source.stream()).namelist()
    except _DAMAGE:
        return False


class _Unpacker:
    """Counts one archive's bytes and members against the limits, across all its levels."""

    def __init__(self, source: SourceFile) -> None:
        self._name = source.name
        self._limit = _allowance(len(source.held))
        self._bytes = 0
        self._members = 0

    def files(self, source: SourceFile, depth: int) -> Iterator[SourceFile]:
        if source.starts_with(b"\x1f\x8b"):
            members = self._gunzip(source)
        elif source.starts_with((b"PK\x03\x04", b"PK\x05\x06")):
            members = self._unzip(source)
        else:
            yield source
            return
        if depth == MAX_NESTING:
            raise InputError(f"{source.name}: archives are nested deeper than the limit of {MAX_NESTING}")
        try:
            for member in members:
                yield from [member] if member is source else self.files(member, depth + 1)
        except _DAMAGE as error:
            raise InputError(f"{source.name}: the archive is damaged or cut off ({error})") from error

    def _gunzip(self, source: SourceFile) -> Iterator[SourceFile]:
        yield SourceFile(source.name, _held(self._gunzipped(source.stream())))

    def _gunzipped(self, packed: BinaryIO) -> Iterator[bytes]:
        with gzip.GzipFile(fileobj=packed, mode="rb") as stream:
            while chunk := stream.read(4 * MIB):
                self._count(len(chunk), members=0)
                # gzip declares no size, so it is held to the limit for as much as has been read of it.
                if stream.tell() > _allowance(packed.tell()):
                    raise self._too_large(_allowance(packed.tell()))
                yield chunk

    def _unzip(self, source: SourceFile) -> Iterator[SourceFile]:
        archive = zipfile.ZipFile(source.stream())
        entries = [entry for entry in archive.infolist() if not _is_clutter(entry)]
        self._count(sum(entry.file_size for entry in entries), len(entries))
        if is_workbook(source):
            yield source
            return
        if not entries:
            raise InputError(f"{source.name}: the archive is empty")
        for entry in sorted(entries, key=lambda entry: entry.filename):
            name = f"{source.name}/{entry.filename}"
            if entry.flag_bits & 1:
                raise InputError(f"{name}: protected by a password; unpack it first")
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError(f"{name}: compressed by a method other than deflate; unpack it first")
            with archive.open(entry) as stream:
                # zipfile gives no more than the declared size, which holds an archive to what was counted.
                held = _held(iter(partial(stream.read, BATCH_BYTES), b""))
            yield SourceFile(name, held)

    def _count(self, size: int, members: int) -> None:
        self._bytes += size
        self._members += members
        if self._bytes > self._limit:
            raise self._too_large(self._limit)
        if self._members > MAX_MEMBERS:
            raise InputError(f"{self._name}: holds more than the limit of {MAX_MEMBERS:,} files")

    def _too_large(self, limit: int) -> InputError:
        return InputError(
            f"{self._name}: unpacks to more than {limit // MIB:,} MiB. The limit is {MAX_EXPANSION} times "
            f"an archive's own size, and {MAX_UNPACKED_BYTES // MIB:,} MiB at most"
        )


def _held(chunks: Iterator[bytes]) -> bytes | Spool:
    first, size = [], 0
    for chunk in chunks:
        first.append(chunk)
        if (size := size + len(chunk)) > LARGE_BYTES:
            return Spool(chain(first, chunks))
    return b"".join(first)


def _allowance(packed_bytes: int) -> int:
    return min(MAX_UNPACKED_BYTES, max(HARMLESS_BYTES, MAX_EXPANSION * packed_bytes))


def _is_clutter(entry: zipfile.ZipInfo) -> bool:
    path = PurePosixPath(entry.filename)
    return entry.is_dir() or "__MACOSX" in path.parts or path.name in (".DS_Store", "Thumbs.db")
