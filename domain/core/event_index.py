"""Event headers in memory, searched without touching the events."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from domain.core.events import Fact
from domain.core.intervals import Interval
from domain.core.known import Header, Stream


@dataclass
class _Headers:
    """Sorted, with the two extremes that bound how far a search must look."""

    ordered: list[Header] = field(default_factory=list)
    ends: list[datetime] = field(default_factory=list)  # theirs, which are quicker to search
    longest_span: timedelta = timedelta()
    longest_notice: timedelta = timedelta()  # from being known to the end of the interval

    def count_ending_by(self, moment: datetime) -> int:
        return bisect_right(self.ends, moment)

    def add(self, header: Header) -> None:
        end, known_at, _, start = header
        place = len(self.ends) if not self.ends or self.ends[-1] < end else bisect_right(self.ordered, header)
        self.ordered.insert(place, header)
        self.ends.insert(place, end)
        if end - start > self.longest_span:
            self.longest_span = end - start
        if end - known_at > self.longest_notice:
            self.longest_notice = end - known_at


class EventIndex:
    """An event source for backtests and replays, where a query per read would cost more than the decision."""

    def __init__(self, load: Callable[[Sequence[int]], list[Fact[Any]]]) -> None:
        self._load = load
        self.head = 0  # reads see nothing beyond it
        self._streams: dict[Stream, _Headers] = {}
        self._parties: dict[tuple[str, str], tuple[str, ...]] = {}

    @classmethod
    def of(cls, facts: Mapping[int, Fact[Any]] | Iterable[Fact[Any]]) -> "EventIndex":
        """An index that holds the facts themselves, under the given positions or numbered from 1."""
        held = facts if isinstance(facts, Mapping) else dict(enumerate(facts, start=1))
        index = cls(lambda positions: [held[position] for position in positions])
        for position, fact in held.items():
            index.add_fact(position, fact)
        return index

    def at(self, head: int) -> "EventIndex":
        """The same index as it stood at a position."""
        earlier = copy(self)
        earlier.head = head
        return earlier

    def add_fact(self, position: int, fact: Fact[Any]) -> None:
        """Index a fact under its ledger position. Only its header is kept."""
        stream = Stream(type(fact.event).__name__, fact.event.topic, fact.party)
        self.add(stream, Header(fact.interval.end, fact.known_at, position, fact.interval.start))

    def add(self, stream: Stream, header: Header) -> None:
        """Put a header in its sorted place in a stream."""
        if stream not in self._streams:
            self._streams[stream] = _Headers()
            self._parties[stream[:2]] = (*self._parties.get(stream[:2], ()), stream.party)
        self._streams[stream].add(header)
        self.head = max(self.head, header.position)

    def parties(self, event_type: str, topic: str) -> Sequence[str]:
        """Who has events of this type and topic."""
        return self._parties.get((event_type, topic), ())

    def last(self, stream: Stream, as_of: datetime) -> Header | None:
        """Of the stream's events known by `as_of`, the one whose interval ends last."""
        headers = self._streams[stream]
        for index in reversed(range(headers.count_ending_by(as_of + headers.longest_notice))):
            if headers.ordered[index].known_at <= as_of and headers.ordered[index].position <= self.head:
                return headers.ordered[index]
        return None

    def first_ending_after(self, stream: Stream, moment: datetime) -> Header | None:
        """The stream's event whose interval ends soonest after a moment."""
        headers = self._streams[stream]
        later = (
            headers.ordered[index] for index in range(headers.count_ending_by(moment), len(headers.ordered))
        )
        return next((header for header in later if header.position <= self.head), None)

    def last_ending_by(self, stream: Stream, moment: datetime) -> Header | None:
        """The stream's event whose interval ends last by a moment."""
        headers = self._streams[stream]
        earlier = (headers.ordered[index] for index in reversed(range(headers.count_ending_by(moment))))
        return next((header for header in earlier if header.position <= self.head), None)

    def overlapping(self, stream: Stream, interval: Interval, as_of: datetime) -> list[Header]:
        """The stream's events that overlap the interval and were known by `as_of`."""
        headers = self._streams[stream]
        ends, until, head = headers.ends, interval.end, self.head
        if ends[-1] <= interval.start:
            return []
        first = bisect_right(ends, interval.start)
        candidates = headers.ordered[first : bisect_left(ends, until + headers.longest_span, first)]
        return [h for h in candidates if h.start < until and h.known_at <= as_of and h.position <= head]

    def load(self, positions: Sequence[int]) -> list[Fact[Any]]:
        """The facts at these positions, in the same order."""
        return self._load(positions)
