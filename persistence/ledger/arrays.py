"""Arrays as NumPy `.npy` bytes, named by their SHA-256 and compressed with Zstandard. Never pickled."""

import io
import mmap
import re
from collections import OrderedDict
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from hashlib import sha256
from math import prod
from typing import Any

import numpy as np
import zstandard
from numpy.lib import format as npy
from numpy.typing import NDArray

from domain.core.errors import Failure

# Quotes inside JSON strings are escaped, so users' text cannot match this.
_REFERENCE = re.compile(r'\{"array":"([0-9a-f]{64})"\}')
_CACHE_BYTES = 128 * 2**20
_OVERHEAD_BYTES = 500


class DamagedRecord(Failure):
    """Stored bytes are missing, or are not what their hash says."""


def referenced_arrays(payload: str) -> list[str]:
    """The hashes of the stored arrays that an event's payload names."""
    return _REFERENCE.findall(payload)


def compress(array: NDArray[Any]) -> bytes:
    """An array as it is stored."""
    return zstandard.compress(_npy(array), 3)


def decompress(digest: str, data: bytes | None) -> bytes:
    """A stored array's `.npy` bytes. Raises DamagedRecord if they are missing or do not match `digest`."""
    if data is None:
        raise DamagedRecord(f"stored array {digest} is missing")
    try:
        content = zstandard.decompress(data)
    except (zstandard.ZstdError, MemoryError) as error:
        raise DamagedRecord(f"stored array {digest} cannot be decompressed") from error
    if sha256(content).hexdigest() != digest:
        raise DamagedRecord(f"stored array {digest} does not match its hash")
    return content


class ArrayWriter:
    """Collects the arrays of the events being encoded."""

    def __init__(self) -> None:
        self.arrays: dict[str, NDArray[Any]] = {}

    def put(self, array: NDArray[Any]) -> str:
        """Keep an array for storing, and return the hash that stands for it in the payload."""
        digest = sha256(_npy(array)).hexdigest()
        self.arrays[digest] = array
        return digest


class ArrayReader:
    """Reads stored arrays, checks each against its hash, and keeps the recently used."""

    def __init__(self, fetch: Callable[[Collection[str]], Mapping[str, bytes]]) -> None:
        self._fetch = fetch
        self._cache: OrderedDict[str, NDArray[Any]] = OrderedDict()
        self._cached_bytes = 0

    def prefetch(self, digests: Collection[str]) -> None:
        """Fetch many arrays in one query. Room is made first, so that none is evicted before it is used."""
        while self._cached_bytes > _CACHE_BYTES:
            self._cached_bytes -= self._cache.popitem(last=False)[1].nbytes + _OVERHEAD_BYTES
        missing = {digest for digest in digests if digest not in self._cache}
        found = self._fetch(missing) if missing else {}
        for digest in sorted(missing):
            self._cache[digest] = _parse(decompress(digest, found.get(digest)))
            self._cached_bytes += self._cache[digest].nbytes + _OVERHEAD_BYTES

    def get(self, digest: str) -> NDArray[Any]:
        """The array with this hash, which must have been prefetched."""
        self._cache.move_to_end(digest)
        return self._cache[digest]


def _npy(array: NDArray[Any]) -> bytes:
    content, owner = _header(array.dtype.str, array.shape) + array.tobytes(), array.base
    while isinstance(owner, np.ndarray):
        owner = owner.base
    # A large source file is mapped from disk. The pages that were read would otherwise stay in memory.
    if isinstance(owner, mmap.mmap):
        owner.madvise(mmap.MADV_DONTNEED)
    return content


@lru_cache(maxsize=4096)
def _header(dtype: str, shape: tuple[int, ...]) -> bytes:
    buffer = io.BytesIO()
    npy.write_array_header_1_0(buffer, {"descr": dtype, "fortran_order": False, "shape": shape})
    return buffer.getvalue()


@lru_cache(maxsize=4096)
def _layout(header: bytes) -> tuple[tuple[int, ...], np.dtype[Any]]:
    shape, _, dtype = npy.read_array_header_1_0(io.BytesIO(header))
    return shape, dtype


def _parse(content: bytes) -> NDArray[Any]:
    start = 10 + int.from_bytes(content[8:10], "little")
    shape, dtype = _layout(content[8:start])
    return np.frombuffer(content, dtype, prod(shape), start).reshape(shape)
