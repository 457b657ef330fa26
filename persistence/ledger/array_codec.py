"""How an array's bytes are stored. Every form gives back the same `.npy` file, bit for bit.

The *plain* form is that file in a Zstandard frame. Most of our numbers are whole watts, cents or 1/1024ths, whose
floating-point digits look like noise. The *counted* form stores them as whole numbers instead:

    "FLC1", the length of the description (4 bytes), the description (JSON), then one frame for each part

    value = (count + offset + Σ sign × the counts of a base) / scale

A *base* is an array stored earlier that predicts this one, as a bid does its shaped bid. An array with bases states its
*depth*, which is how many arrays must be decoded in turn to get it. The parts are the counts' bytes, lowest first; then
a bit for each value that the formula would not give back, such as NaN; then those values themselves.
"""

import io
import json
from collections.abc import Mapping
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import numpy as np
import zstandard
from numpy.lib import format as npy
from numpy.typing import NDArray

from domain.core.records import Floats, Ints

HEAD_BYTES = 1024  # of stored bytes, which are enough for `bases_of` and `note_stored`

_COUNTED = b"FLC1"
_LEVEL = 3
_SCALES = np.array([1, 100, 1000, 1024, 10_000, 100_000])
_LARGEST_COUNT = 2**40
_FEWEST_VALUES = 128  # below this, the description would outweigh the saving
_SAMPLED, _MOST_BASES, _LONGEST_CHAIN = 128, 3, 5
_PAIRS_FROM_VALUES = 4000
_LEAST_SAVING_BYTES = 200  # for a base to be worth naming, and fetching


class Encoder:
    """Encodes the arrays of one append, in order, so that earlier ones can be the bases of later ones."""

    def __init__(self) -> None:
        self._by_shape: dict[tuple[int, ...], list[_Base]] = {}

    def note_stored(self, digest: str, array: NDArray[Any], head: bytes) -> None:
        """Offer as a base an array that the ledger holds already, and whose stored bytes start with `head`."""
        if _may_be_counted(array):
            self._offer(digest, array, _depth_of(head))

    def encode(self, digest: str, array: NDArray[Any]) -> bytes:
        """An array as it is stored."""
        scale = _scale_of(_sample(array)) if _may_be_counted(array) else None
        if scale is None:
            return plain(npy_file(array))
        bases = _best_bases(array, scale, self._by_shape.get(array.shape, []))
        data, depth = _counted(array, scale, []), 1
        if bases and len(predicted := _counted(array, scale, bases)) < len(data):
            data, depth = predicted, _depth_of(predicted)
        self._offer(digest, array, depth)
        return data

    def _offer(self, digest: str, array: NDArray[Any], depth: int) -> None:
        if depth < _LONGEST_CHAIN:
            # Only the latest, since an append of many runs would otherwise take quadratic time.
            recent = self._by_shape.get(array.shape, [])[-23:]
            self._by_shape[array.shape] = [*recent, _Base(digest, array, _sample(array), depth)]


def plain(content: bytes) -> bytes:
    """A `.npy` file in the plain form."""
    return zstandard.compress(content, _LEVEL)


def is_plain(data: bytes) -> bool:
    """Whether stored bytes are in the plain form."""
    return not data.startswith(_COUNTED)


def bases_of(data: bytes) -> list[str]:
    """The hashes of the arrays that are needed to decode these stored bytes."""
    return [] if is_plain(data) else [digest for digest, _ in _described(data)[0]["bases"]]


def decoded(data: bytes, bases: Mapping[str, NDArray[Any]]) -> bytes:
    """The `.npy` file that stored bytes stand for. Damaged ones raise an error of any kind, or give another file."""
    if is_plain(data):
        return zstandard.decompress(data)
    said, start = _described(data)
    parts = []
    for length in said["parts"]:
        parts.append(zstandard.decompress(data[start : start + length]))
        start += length
    *planes, odd_bits, odd_values = parts
    counts = np.full(len(planes[0]), said["offset"], np.int64)
    for place, plane in enumerate(planes):
        counts += np.frombuffer(plane, np.uint8).astype(np.int64) << 8 * place
    for digest, sign in said["bases"]:
        counts += sign * _counts(bases[digest].ravel(), said["scale"])
    values = (counts / said["scale"]).astype(said["dtype"], copy=False)
    if odd_values:
        is_odd = np.unpackbits(np.frombuffer(odd_bits, np.uint8), count=len(values)).view(np.bool_)
        values[is_odd] = np.frombuffer(odd_values, values.dtype)
    return npy_file(values.reshape(said["shape"]))


def npy_file(array: NDArray[Any]) -> bytes:
    """An array as NumPy saves it. Its hash is that of these bytes."""
    return _header(array.dtype.str, array.shape) + array.tobytes()


def array_in(content: bytes) -> NDArray[Any]:
    """The read-only array that a `.npy` file holds. Nothing is unpickled."""
    start = 10 + int.from_bytes(content[8:10], "little")
    shape, dtype = _layout(content[8:start])
    return np.frombuffer(content, dtype, prod(shape), start).reshape(shape)


class _Base(NamedTuple):
    digest: str
    array: NDArray[Any]
    sample: NDArray[Any]
    depth: int


def _may_be_counted(array: NDArray[Any]) -> bool:
    return array.size >= _FEWEST_VALUES and array.dtype.str in ("<f8", "<f4", "<i8")


def _sample(array: NDArray[Any]) -> NDArray[Any]:
    # Steps of the golden ratio fall on every column of a matrix alike.
    return array.reshape(-1)[(np.arange(_SAMPLED) * 0.6180339887 % 1 * array.size).astype(np.int64)]


def _counts(values: NDArray[Any], scale: Any) -> Ints:
    """0 for a value that has none."""
    with np.errstate(over="ignore", invalid="ignore"):
        counts = np.rint(values.astype(np.float64, copy=False) * scale)
        return np.where(np.abs(counts) < _LARGEST_COUNT, counts, 0).astype(np.int64)


def _scale_of(sample: NDArray[Any]) -> int | None:
    """The one that fits most of the numbers, the coarsest if several do. None unless it fits half of them."""
    numbers, scales = sample[np.isfinite(sample)], _SCALES[:, None]
    fits = ((_counts(numbers, scales) / scales).astype(sample.dtype) == numbers).sum(axis=1)
    return int(_SCALES[fits.argmax()]) if 2 * fits.max() > len(numbers) and np.ptp(numbers) > 0 else None


def _best_bases(array: NDArray[Any], scale: int, offered: list[_Base]) -> list[tuple[_Base, int]]:
    """Up to three, each added or taken away because it shortens a sample's counts the most."""
    signed = [(base, sign) for sign in (1, -1) for base in offered]
    theirs = _counts(np.array([base.sample for base in offered], np.float64).reshape(-1, _SAMPLED), scale)
    theirs, left, chosen = np.concatenate([theirs, -theirs]), _counts(_sample(array), scale), list[int]()
    least_bits = max(0.5, 8 * _LEAST_SAVING_BYTES / array.size)
    while signed and len(chosen) < _MOST_BASES:
        moves = np.arange(len(signed))[:, None]
        saved_bits = _bits(left[None]) - _bits(left - theirs)
        # Load is the lowest offer less the battery's power, though neither alone says much of it.
        if not chosen and array.size >= _PAIRS_FROM_VALUES:
            pairs = np.column_stack(np.triu_indices(len(signed), 1))
            by_pairs = _bits(left[None]) - _bits(left - theirs[pairs].sum(axis=1))
            if by_pairs.max() > saved_bits.max() + least_bits:
                moves, saved_bits = pairs, by_pairs
        if saved_bits.max() < least_bits:
            break
        chosen += (move := moves[saved_bits.argmax()]).tolist()
        left = left - theirs[move].sum(axis=0)
    return [signed[each] for each in chosen]


def _bits(counts: Ints) -> Floats:
    """Roughly what each row takes to store, for each value."""
    middle = np.partition(counts, _SAMPLED // 2, axis=1)[:, _SAMPLED // 2, None]
    return np.log2(1 + 2 * np.abs(counts - middle)).mean(axis=1)


def _counted(array: NDArray[Any], scale: int, bases: list[tuple[_Base, int]]) -> bytes:
    values, bits = array.reshape(-1), f"<u{array.itemsize}"
    counts = _counts(values, scale)
    is_odd = (counts / scale).astype(values.dtype, copy=False).view(bits) != values.view(bits)
    for base, sign in bases:
        counts -= sign * _counts(base.array.reshape(-1), scale)
    offset = int(counts.min())
    counts -= offset
    width = max(1, (int(counts.max()).bit_length() + 7) // 8)
    planes = counts.astype("<i8", copy=False).view(np.uint8).reshape(-1, 8).T[:width]
    parts = [zstandard.compress(part.tobytes(), 1) for part in (*planes, np.packbits(is_odd), values[is_odd])]
    said = {
        "dtype": array.dtype.str,
        "shape": array.shape,
        "scale": scale,
        "offset": offset,
        "bases": [(base.digest, sign) for base, sign in bases],
        "parts": list(map(len, parts)),
    }
    if bases:
        said["depth"] = 1 + max(base.depth for base, _ in bases)
    description = json.dumps(said, separators=(",", ":")).encode()
    return b"".join([_COUNTED, len(description).to_bytes(4, "little"), description, *parts])


def _described(data: bytes) -> tuple[dict[str, Any], int]:
    end = 8 + int.from_bytes(data[4:8], "little")
    return json.loads(data[8:end]), end


def _depth_of(head: bytes) -> int:
    """If its bytes do not say, it counts as too deep to be a base."""
    try:
        return int(_described(head)[0]["depth"]) if bases_of(head) else 1
    except (ValueError, LookupError, TypeError):
        return _LONGEST_CHAIN


@lru_cache(maxsize=4096)
def _header(dtype: str, shape: tuple[int, ...]) -> bytes:
    buffer = io.BytesIO()
    npy.write_array_header_1_0(buffer, {"descr": dtype, "fortran_order": False, "shape": shape})
    return buffer.getvalue()


@lru_cache(maxsize=4096)
def _layout(header: bytes) -> tuple[tuple[int, ...], np.dtype[Any]]:
    shape, _, dtype = npy.read_array_header_1_0(io.BytesIO(header))
    return shape, dtype
