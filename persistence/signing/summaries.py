"""The summaries in a ledger's Merkle tree, by which an audit file shows that it has left nothing out.

Events are taken in *groups* of 64, numbered from 1. The last leaf of group g also holds a *summary*: for each party,
the times that its events concern, over the `reach(g)` groups that end with g. A few summaries therefore cover any
stretch of the ledger, as a few powers of two add up to any number.
"""

import json
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from hashlib import sha256
from itertools import pairwise

from domain.core.intervals import ALWAYS, EPOCH, Interval
from persistence.signing.merkle import leaf_hash

GROUP = 64

_MOST_SPANS = 16
_OPEN_ENDED = "+"
_SECOND = timedelta(seconds=1)

Span = tuple[int, int]  # in seconds since 1970
Spans = Mapping[str, Iterable[Span]]  # by `key_of`


def reach(group: int) -> int:
    """How many groups a group's summary covers: the largest power of two that divides its number."""
    return group & -group


def group_of(position: int) -> int:
    """The group that holds an event."""
    return -(-position // GROUP)


def stretches_of(groups: Iterable[int], size: int) -> list[range]:
    """The events of some groups, as the fewest ranges of positions."""
    stretches: list[range] = []
    for group in sorted(groups):
        first, stop = GROUP * (group - 1) + 1, min(GROUP * group, size) + 1
        is_next = stretches and stretches[-1].stop == first
        stretches.append(range(stretches.pop().start if is_next else first, stop))
    return stretches


def summary_of(parts: Iterable[Spans]) -> str:
    """The summary, as JSON, that covers all these spans. Beyond 16 for a party, the narrowest gaps are closed.

    >>> summary_of([{"a": [(0, 5), (10, 15)]}, {"b": [(0, 1)], "a": [(5, 7)]}])
    '{"a":[[0,7],[10,15]],"b":[[0,1]]}'
    """
    gathered: dict[str, list[Span]] = {}
    for part in parts:
        for tag, spans in part.items():
            gathered.setdefault(tag, []).extend((start, end) for start, end in spans)
    return json.dumps({tag: _joined(gathered[tag]) for tag in sorted(gathered)}, separators=(",", ":"))


def span_of(start: datetime, end: datetime) -> Span:
    """An interval, widened to whole seconds."""
    return (start - EPOCH) // _SECOND, -((EPOCH - end) // _SECOND)


def key_of(tag: bytes, interval_end: datetime) -> str:
    """A party's tag. Its events that hold until further notice go apart, or they would blot out all the others."""
    return tag.hex() + _OPEN_ENDED * (interval_end >= ALWAYS.end)


def rules_out(summary: str, period: Interval, tags: Iterable[bytes] | None = None) -> bool:
    """Whether a summary shows that none of these parties has an event that overlaps the period.

    Without `tags`, it is asked of every party, and only of the events that have an end.
    """
    spans, (first, last) = json.loads(summary), span_of(period.start, period.end)
    if tags is None:
        keys = [key for key in spans if not key.endswith(_OPEN_ENDED)]
    else:
        keys = [tag.hex() + kind for tag in tags for kind in ("", _OPEN_ENDED)]
    return not any(start < last and first < end for key in keys for start, end in spans.get(key, ()))


def summary_hash(summary: str) -> bytes:
    """What stands for a summary in its leaf."""
    return sha256(summary.encode()).digest()


def leaf_of(event_hash: bytes, of_summary: bytes = b"") -> bytes:
    """The hash of an event's leaf, which for the last of a group also holds its summary's."""
    return leaf_hash(event_hash + of_summary)


def _joined(spans: list[Span]) -> list[list[int]]:
    joined: list[list[int]] = []
    for start, end in sorted(set(spans)):
        if joined and start <= joined[-1][1]:
            joined[-1][1] = max(joined[-1][1], end)
        else:
            joined.append([start, end])
    if len(joined) <= _MOST_SPANS:
        return joined
    gaps = sorted(
        ((before[1], after[0]) for before, after in pairwise(joined)), key=lambda gap: gap[0] - gap[1]
    )
    edges = [joined[0][0], *(edge for gap in sorted(gaps[: _MOST_SPANS - 1]) for edge in gap), joined[-1][1]]
    return [edges[first : first + 2] for first in range(0, len(edges), 2)]
