"""Compiled operations on a concave, piecewise-linear value of stored energy.

The function is held as pieces `head <= i < tail` of two buffers, `slopes` and `lengths`, from the empty
store to the full one, so slopes never rise. Both ends can move, and each operation returns the new ends.
Indices are given as `uint64`, which spares Numba's test for a negative one in the innermost loops.
"""

from numba import njit, uint64

from domain.core.records import Floats

NEGLIGIBLE = 1e-11


@njit(cache=True, inline="always")
def insert_piece(
    slopes: Floats, lengths: Floats, head: int, tail: int, slope: float, length: float
) -> tuple[int, int]:
    """Merge in one piece of a step's reward, from the nearer end.

    Pieces are moved aside as they are passed, which is quicker than searching first. They move back if the
    new one only lengthens a piece that is there.
    """
    if head == tail or slope >= slopes[uint64((head + tail) >> 1)]:
        place = head
        while place < tail and slopes[uint64(place)] > slope:
            _copy(slopes, lengths, place, place - 1)
            place += 1
        if place == tail or slopes[uint64(place)] != slope:
            slopes[uint64(place - 1)], lengths[uint64(place - 1)] = slope, length
            return head - 1, tail
        for passed in range(place - 1, head - 1, -1):
            _copy(slopes, lengths, passed - 1, passed)
    else:
        # The middle piece is worth more, and so ends this loop.
        place = tail - 1
        while slopes[uint64(place)] < slope:
            _copy(slopes, lengths, place, place + 1)
            place -= 1
        if slopes[uint64(place)] != slope:
            slopes[uint64(place + 1)], lengths[uint64(place + 1)] = slope, length
            return head, tail + 1
        for passed in range(place + 1, tail):
            _copy(slopes, lengths, passed + 1, passed)
    lengths[uint64(place)] += length
    return head, tail


@njit(cache=True, inline="always")
def _copy(slopes: Floats, lengths: Floats, source: int, target: int) -> None:
    slopes[uint64(target)], lengths[uint64(target)] = slopes[uint64(source)], lengths[uint64(source)]


@njit(cache=True, inline="always")
def trim(lengths: Floats, head: int, tail: int, from_head: float, from_tail: float) -> tuple[int, int]:
    """Cut a length off each end."""
    while head < tail and lengths[uint64(head)] <= from_head + NEGLIGIBLE:
        from_head -= lengths[uint64(head)]
        head += 1
    if head < tail:
        lengths[uint64(head)] -= from_head
    while head < tail and lengths[uint64(tail - 1)] <= from_tail + NEGLIGIBLE:
        from_tail -= lengths[uint64(tail - 1)]
        tail -= 1
    if head < tail:
        lengths[uint64(tail - 1)] -= from_tail
    return head, tail


@njit(cache=True, inline="always")
def tilt_end(slopes: Floats, lengths: Floats, end: int, other_end: int, span: float, change: float) -> int:
    """Add `change` to the slopes within `span` of the piece `end`, and return that end's new index.

    `other_end` is the far piece. `change` is positive at the empty end and negative at the full one.
    """
    inward = 1 if change > 0 else -1
    piece = end
    while (other_end - piece) * inward >= 0 and span > NEGLIGIBLE:
        if lengths[uint64(piece)] > span + NEGLIGIBLE:
            for i in range(end, piece, inward):
                slopes[uint64(i - inward)], lengths[uint64(i - inward)] = (
                    slopes[uint64(i)],
                    lengths[uint64(i)],
                )
            slopes[uint64(piece - inward)], lengths[uint64(piece - inward)] = (
                slopes[uint64(piece)] + change,
                span,
            )
            lengths[uint64(piece)] -= span
            return end - inward
        slopes[uint64(piece)] += change
        span -= lengths[uint64(piece)]
        piece += inward
    return end


@njit(cache=True)
def pool_violators(slopes: Floats, lengths: Floats, head: int, tail: int, direction: float) -> int:
    """Average neighbours until slopes strictly rise (`direction` 1) or fall (-1), and return the new tail.

    This is the convex or the concave envelope.
    """
    kept = head
    for i in range(head, tail):
        slope, length = slopes[i], lengths[i]
        if length <= NEGLIGIBLE:
            continue
        while kept > head and (slope - slopes[kept - 1]) * direction <= 0:
            kept -= 1
            slope += (slopes[kept] - slope) * lengths[kept] / (length + lengths[kept])
            length += lengths[kept]
        slopes[kept], lengths[kept] = slope, length
        kept += 1
    return kept
