"""The summaries in a ledger's Merkle tree, by which an audit file shows that it has left nothing out.

Events are taken in *groups* of 64, numbered from 1. The last leaf of group g also holds a *summary*: for each party,
the times that its events concern, over the `reach(g)` groups that end with g. A few summaries therefore cover any
stretch of the ledger, as a few powers of two add up to any number.

Events that hold until further notice would blot out all other times, so a summary lists them one by one.
"""

import json
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from hashlib import sha256
from itertools import pairwise
from typing import NamedTuple

from pydantic import TypeAdapter, ValidationError

from domain.core.events import OPERATOR
from domain.core.intervals import ALWAYS, EPOCH, Interval
from persistence.ledger.rows import Row, party_tag
from persistence.signing.merkle import leaf_hash

GROUP = 64

_MOST_SPANS = 16
_OPEN_ENDED = "+"
_SECOND = timedelta(seconds=1)

# Under a party's tag, a start and an end in seconds since 1970. Under the tag and "+", a start and a position.
Pair = tuple[int, int]
Pairs = Mapping[str, Iterable[Pair]]
_SUMMARY = TypeAdapter(dict[str, list[Pair]])


class Concern(NamedTuple):
    """Whose an event is and when it applies, which is all that a summary takes from it."""

    portfolio: str
    party: str
    start: datetime
    end: datetime
    position: int  # only if it holds until further notice, so that most of a group's events are alike

    @classmethod
    def of(cls, row: Row) -> "Concern":
        """That of a stored event."""
        said = row.envelope
        position = row.position if said.interval_end >= ALWAYS.end else 0
        return cls(said.portfolio, said.party, said.interval_start, said.interval_end, position)

    def pairs(self) -> Pairs:
        """What it adds to a summary. No audit file is for the operator, whose source files would be many."""
        tag, span = party_tag(self.portfolio, self.party).hex(), _span_of(self.start, self.end)
        if not self.position:
            return {tag: [span]}
        return {} if self.party == OPERATOR else {tag + _OPEN_ENDED: [(span[0], self.position)]}


def reach(group: int) -> int:
    """How many groups a group's summary covers: the largest power of two that divides its number."""
    return group & -group


def group_of(position: int) -> int:
    """The group that holds an event."""
    return -(-position // GROUP)


def stretches_of(groups: Iterable[int], size: int, others: Iterable[int] = ()) -> list[range]:
    """The events of some groups, and some single others, as the fewest ranges of positions.

    >>> stretches_of([1, 2, 4], 200, [5, 129, 140])
    [range(1, 130), range(140, 141), range(193, 201)]
    """
    parts = [(GROUP * (group - 1) + 1, min(GROUP * group, size) + 1) for group in groups]
    return [range(*part) for part in _joined([*parts, *((position, position + 1) for position in others)])]


def summary_of(parts: Iterable[Pairs], *, exact: bool = False) -> str:
    """The summary, as JSON, that covers all these. Beyond 16 spans for a party, the narrowest gaps are closed.

    >>> summary_of([{"a": [(0, 5), (10, 15)], "a+": [(0, 9)]}, {"a+": [(0, 3)], "a": [(5, 7)]}])
    '{"a":[[0,7],[10,15]],"a+":[[0,3],[0,9]]}'
    """
    gathered: dict[str, list[Pair]] = {}
    for part in parts:
        for key, pairs in part.items():
            gathered.setdefault(key, []).extend(map(tuple, pairs))  # type: ignore[arg-type]
    for key, pairs in gathered.items():
        if key.endswith(_OPEN_ENDED):
            pairs.sort()
        else:
            gathered[key] = _joined(pairs) if exact else _fewer(_joined(pairs))
    return json.dumps(gathered, separators=(",", ":"), sort_keys=True)


def is_summary(text: str) -> bool:
    """Whether stored text has a summary's form."""
    try:
        _SUMMARY.validate_json(text, strict=True)
    except ValidationError:
        return False
    return True


def rules_out(summary: str, period: Interval, tags: Iterable[bytes] | None = None) -> bool:
    """Whether a summary shows that these parties, or all, have no event with an end that overlaps the period."""
    spans, (first, last) = json.loads(summary), _span_of(period.start, period.end)
    keys = [key for key in spans if not key.endswith(_OPEN_ENDED)] if tags is None else map(bytes.hex, tags)
    return not any(start < last and first < end for key in keys for start, end in spans.get(key, ()))


def open_ended(summary: str, period: Interval, tags: Iterable[bytes]) -> set[int]:
    """The positions of these parties' events that hold until further notice, from before the period's end."""
    listed, (_, last) = json.loads(summary), _span_of(period.start, period.end)
    return {at for tag in tags for start, at in listed.get(tag.hex() + _OPEN_ENDED, ()) if start < last}


def summary_hash(summary: str) -> bytes:
    """What stands for a summary in its leaf."""
    return sha256(summary.encode()).digest()


def leaf_of(event_hash: bytes, of_summary: bytes = b"") -> bytes:
    """The hash of an event's leaf, which for the last of a group also holds its summary's."""
    return leaf_hash(event_hash + of_summary)


def _span_of(start: datetime, end: datetime) -> Pair:
    """An interval, widened to whole seconds."""
    return (start - EPOCH) // _SECOND, -((EPOCH - end) // _SECOND)


def _joined(spans: Iterable[Pair]) -> list[Pair]:
    joined: list[Pair] = []
    for start, end in sorted(set(spans)):
        if joined and start <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], end)
        else:
            joined.append((start, end))
    return joined


def _fewer(spans: list[Pair]) -> list[Pair]:
    if len(spans) <= _MOST_SPANS:
        return spans
    gaps = sorted(
        ((before[1], after[0]) for before, after in pairwise(spans)), key=lambda gap: gap[0] - gap[1]
    )
    edges = [spans[0][0], *(edge for gap in sorted(gaps[: _MOST_SPANS - 1]) for edge in gap), spans[-1][1]]
    return list(zip(edges[::2], edges[1::2], strict=True))
