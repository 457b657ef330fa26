"""The files that hold archived arrays, in a folder or an object store.

Each is a ZIP archive with one member for each array. The database's catalogue says at which byte a member starts, so
one array is read without the rest.
"""

import io
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit
from zipfile import ZipFile, ZipInfo

from domain.core.errors import Failure, InputError
from persistence.files import write_whole
from persistence.ledger.arrays import StoredArray

LOCATION_VARIABLE = "FLEXLEDGER_ARCHIVE"

# The catalogue names locations too, so nothing in it may make fsspec run code or call an arbitrary address.
_STORES = {"s3": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs"}
_MEMBER_HEADER_BYTES = 30
_GAP_READ_THROUGH_BYTES = 2**18  # cheaper than another request

# An array that was needed again is archived again. Its newest copy is the one that was last read back.
PLACES = """
SELECT DISTINCT ON (hash) hash, location, name, start_byte, member.size_bytes
FROM archived_arrays member JOIN archive_files file ON file.id = file_id
WHERE member.ledger_id = %(ledger)s AND hash = ANY(%(digests)b) ORDER BY hash, file_id DESC
"""


class ArchiveUnreachable(Failure):
    """The store did not answer or refused us, which says nothing about what it holds."""


class Place(NamedTuple):
    """Where one array was archived."""

    digest: str
    location: str
    name: str  # of the file
    start_byte: int
    size_bytes: int


@dataclass(frozen=True)
class Archive:
    """A folder, or a prefix in an object store."""

    location: str

    @classmethod
    def at(cls, text: str, given_by: str) -> "Archive":
        """The archive that a user names. A folder's path is made absolute, since the catalogue records it."""
        scheme, is_url, rest = text.partition("://")
        if not text.strip() or "::" in text:
            raise InputError(f"{given_by}: expected a folder, or an address such as s3://bucket/prefix")
        if not is_url or scheme == "file":
            return cls(str(Path(rest if is_url else text).expanduser().absolute()))
        if scheme not in _STORES:
            raise InputError(f"{given_by}: cannot archive to {scheme}://; choose from {', '.join(_STORES)}")
        parts = urlsplit(text)
        if not parts.netloc or ":" in parts.netloc or parts.query:
            raise InputError(
                f"{given_by}: give only a bucket and a prefix; credentials go in the environment"
            )
        return cls(text.rstrip("/"))

    def path(self, name: str) -> str:
        """The full path or address of one of its files."""
        return f"{self.location}/{name}"

    def lacks_folder_of(self, name: str) -> bool:
        """Whether it is on a disk, and has no folder for the ledger of this file."""
        return "://" not in self.location and not Path(self.path(name)).parent.is_dir()

    def write(self, name: str, content: bytes) -> None:
        """Store a file, whole or not at all."""
        with self._store() as store:
            if "://" in self.location:
                store.pipe_file(self.path(name), content)
            else:  # fsspec would not flush it to the disk
                write_whole(Path(self.path(name)), content)

    def read(self, name: str, start_byte: int | None = None, end_byte: int | None = None) -> bytes | None:
        """A file or a part of it; None if there is no such file."""
        with self._store() as store:
            try:
                return store.cat_file(self.path(name), start=start_byte, end=end_byte)
            except FileNotFoundError:
                return None
            except OSError as error:
                if "InvalidRange" in f"{error} {error.__cause__}":
                    return b""  # the file has been cut short
                raise

    @contextmanager
    def _store(self) -> Iterator[Any]:
        import fsspec

        scheme = self.location.partition("://")[0] if "://" in self.location else "file"
        try:
            yield fsspec.filesystem(scheme, use_listings_cache=False, skip_instance_cache=scheme == "file")
        except ImportError as error:
            remedy = "flexledger[s3]" if scheme == "s3" else _STORES[scheme]
            raise ArchiveUnreachable(
                f"the archive at {self.location} needs a library; install {remedy}"
            ) from error
        except Exception as error:  # each store's library has errors of its own
            cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
            raise ArchiveUnreachable(f"the archive at {self.location} cannot be used: {cause}") from error


def configured_archive() -> Archive | None:
    """The one that FLEXLEDGER_ARCHIVE names, if it is set."""
    text = os.environ.get(LOCATION_VARIABLE, "").strip()
    return Archive.at(text, LOCATION_VARIABLE) if text else None


def packed(arrays: Mapping[str, bytes]) -> tuple[bytes, dict[str, int]]:
    """A file that holds these stored arrays, and the byte at which each starts. The same arrays give the same file."""
    buffer, starts = io.BytesIO(), {}
    with ZipFile(buffer, "w") as file:
        for digest, data in arrays.items():
            file.writestr(member := ZipInfo(digest), data)
            starts[digest] = member.header_offset + _MEMBER_HEADER_BYTES + len(digest)
    return buffer.getvalue(), starts


def read_archived(places: Iterable[Place]) -> dict[str, StoredArray]:
    """The bytes at each place. An archive that was moved is found where FLEXLEDGER_ARCHIVE now says."""
    by_file, found = defaultdict[tuple[str, str], list[Place]](list), {}
    for place in sorted(places, key=lambda place: place.start_byte):
        by_file[place.location, place.name].append(place)
    for (location, name), own in by_file.items():
        recorded = Archive.at(location, "the catalogue of archived arrays")
        archives = list(dict.fromkeys(filter(None, [configured_archive(), recorded])))
        for neighbours in _close_together(own):
            start, end = neighbours[0].start_byte, neighbours[-1].start_byte + neighbours[-1].size_bytes
            archive, content = _first_copy(archives, name, start, end)
            for place in neighbours:
                data = (
                    content
                    and content[place.start_byte - start : place.start_byte - start + place.size_bytes]
                )
                found[place.digest] = StoredArray(data or None, archive.path(name))
    return found


def _first_copy(
    archives: list[Archive], name: str, start_byte: int, end_byte: int
) -> tuple[Archive, bytes | None]:
    """An archive that does not answer matters only if no other has the file."""
    outage = None
    for archive in archives:
        try:
            if (content := archive.read(name, start_byte, end_byte)) is not None:
                return archive, content
        except ArchiveUnreachable as error:
            outage = error
    if outage:
        raise outage
    # A disk that is not mounted, or an archive that was moved, is no evidence of a loss.
    if all(archive.lacks_folder_of(name) for archive in archives):
        raise ArchiveUnreachable(
            f"the archive at {' or '.join(archive.location for archive in archives)} cannot be used: "
            f"{name} is not there, and nor is its folder; mount it, or set {LOCATION_VARIABLE} to its new place"
        )
    return archives[-1], None


def _close_together(places: list[Place]) -> Iterator[list[Place]]:
    neighbours: list[Place] = []
    for place in places:
        if (
            neighbours
            and place.start_byte - neighbours[-1].start_byte - neighbours[-1].size_bytes
            > _GAP_READ_THROUGH_BYTES
        ):
            yield neighbours
            neighbours = []
        neighbours.append(place)
    yield neighbours
