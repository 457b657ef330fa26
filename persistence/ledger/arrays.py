"""Arrays, named by the SHA-256 of their `.npy` file, and checked against that name whenever they are read."""

import mmap
import re
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from hashlib import sha256
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import zstandard
from numpy.typing import NDArray

from domain.core.errors import Failure
from persistence.ledger.array_codec import array_in, bases_of, decoded, npy_file

# Quotes inside JSON strings are escaped, so users' text cannot match this.
_REFERENCE = re.compile(r'\{"array":"([0-9a-f]{64})"\}')
_CACHE_BYTES = 128 * 2**20
_OVERHEAD_BYTES = 500
_CHECKED_AT_ONCE = 50
_UNDECODABLE = (zstandard.ZstdError, MemoryError, ValueError, LookupError, TypeError, ArithmeticError)


class DamagedRecord(Failure):
    """Stored bytes are missing, or are not what their hash says."""


class DamagedArray(DamagedRecord):
    """One array is missing or altered."""

    def __init__(self, digest: str, fault: str) -> None:
        super().__init__(digest, fault)
        self.digest, self.fault = digest, fault

    def __str__(self) -> str:
        return f"stored array {self.digest} {self.fault}"


class StoredArray(NamedTuple):
    """An array's stored bytes, and where they were looked for."""

    data: bytes | None  # None if they are not there
    archive_file: str = ""  # empty for the database


Fetch = Callable[[Collection[str]], Mapping[str, StoredArray]]


def referenced_arrays(payload: str) -> list[str]:
    """The hashes of the stored arrays that an event's payload names."""
    return _REFERENCE.findall(payload)


class ArrayWriter:
    """Collects the arrays of the events being encoded."""

    def __init__(self) -> None:
        self.arrays: dict[str, NDArray[Any]] = {}
        self._digests: dict[
            int, tuple[NDArray[Any], str]
        ] = {}  # by identity: events share their homes' arrays

    def put(self, array: NDArray[Any]) -> str:
        """Keep an array for storing, and return the hash that stands for it in the payload."""
        if id(array) not in self._digests:
            self._digests[id(array)] = array, (digest := sha256(npy_file(array)).hexdigest())
            self.arrays.setdefault(digest, array)
            release_pages(array)
        return self._digests[id(array)][1]


def release_pages(array: NDArray[Any]) -> None:
    """A large source file is mapped from disk. The pages that were read would otherwise stay in memory."""
    owner = array.base
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, mmap.mmap):
        owner.madvise(mmap.MADV_DONTNEED)


class ArrayReader:
    """Reads stored arrays, checks each against its hash, and keeps the recently used."""

    def __init__(self, fetch: Fetch) -> None:
        self._fetch = fetch
        self._cache: OrderedDict[str, NDArray[Any]] = OrderedDict()
        self._cached_bytes = 0

    def prefetch(self, digests: Collection[str]) -> None:
        """Fetch many arrays in one query. Raises DamagedArray for the first that is missing or altered."""
        for fault in self._load(digests).values():
            raise fault

    def get(self, digest: str) -> NDArray[Any]:
        """The array with this hash, which must have been prefetched."""
        self._cache.move_to_end(digest)
        return self._cache[digest]

    def each(self, digests: Iterable[str]) -> Iterator[tuple[str, NDArray[Any] | DamagedArray]]:
        """Each array, or what is wrong with it, read a few at a time."""
        remaining = iter(digests)
        while page := list(islice(remaining, _CHECKED_AT_ONCE)):
            faults = self._load(page)
            yield from ((digest, faults.get(digest) or self.get(digest)) for digest in page)

    def _load(self, digests: Collection[str]) -> dict[str, DamagedArray]:
        # Room is made first, so that none is evicted before it is used.
        while self._cached_bytes > _CACHE_BYTES:
            self._cached_bytes -= self._cache.popitem(last=False)[1].nbytes + _OVERHEAD_BYTES
        found, wanted = dict[str, StoredArray](), set(digests)
        while wanted := {digest for digest in wanted if digest not in self._cache and digest not in found}:
            found |= dict.fromkeys(wanted, StoredArray(None)) | dict(self._fetch(wanted))
            wanted = {base for digest in wanted for base in bases_in(found[digest])}
        faults = {}
        for digest in digests:
            try:
                self._decode(digest, found, ())
            except DamagedArray as fault:
                faults[digest] = fault
        return faults

    def _decode(
        self, digest: str, found: Mapping[str, StoredArray], needed_by: tuple[str, ...]
    ) -> NDArray[Any]:
        if digest in self._cache:
            return self._cache[digest]
        stored = found[digest]
        place = f" the archive file {stored.archive_file}" if stored.archive_file else ""
        if stored.data is None:
            raise DamagedArray(digest, f"is missing{place and ' from'}{place}")
        if digest in needed_by:
            raise DamagedArray(digest, "needs itself to be decoded")
        try:
            bases = {base: self._decode(base, found, (*needed_by, digest)) for base in bases_in(stored)}
        except DamagedArray as fault:
            raise DamagedArray(digest, f"needs {fault.digest}, which {fault.fault}") from fault
        try:
            content = decoded(stored.data, bases)
        except _UNDECODABLE as error:
            raise DamagedArray(digest, f"cannot be decompressed{place and ' from'}{place}") from error
        if sha256(content).hexdigest() != digest:
            raise DamagedArray(digest, f"does not match its hash{place and ' in'}{place}")
        self._cache[digest] = array_in(content)
        self._cached_bytes += self._cache[digest].nbytes + _OVERHEAD_BYTES
        return self._cache[digest]


def bases_in(stored: StoredArray) -> list[str]:
    """The arrays that are needed to decode it, as far as its bytes can be trusted to say."""
    try:
        return [base for base in bases_of(stored.data or b"") if isinstance(base, str) and base.isalnum()]
    except _UNDECODABLE:
        return []  # decoding it will then say that it is damaged
