"""The only way a decision reads: as of a time, for one party, keeping note of what it saw."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from math import inf
from operator import itemgetter
from typing import Any, NamedTuple, Protocol, TypeVar

from domain.core.errors import NotReady
from domain.core.events import OPERATOR, PUBLIC, Event, Fact
from domain.core.input_events import SeriesPublished
from domain.core.intervals import ALWAYS, Interval, format_utc
from domain.core.records import Floats, Texts
from domain.core.series import NO_SUBJECT, assemble

E = TypeVar("E", bound=Event)

HINDSIGHT = ALWAYS.end
# Sorts a run's own, still unrecorded events after every recorded one.
_UNRECORDED = 1 << 62
_SCAN_CHUNK = 64
_AS_THEY_BECAME_KNOWN = itemgetter(1, 2)


class Stream(NamedTuple):
    """The events of one type, topic and party, which are searched together."""

    type: str
    topic: str
    party: str


class Header(NamedTuple):
    """Enough of an event to choose it. Sorts by the end of its interval, then by when it was known."""

    end: datetime
    known_at: datetime
    position: int
    start: datetime


class EventSource(Protocol):
    """One portfolio's recorded events."""

    head: int  # the last position that it holds

    def parties(self, event_type: str, topic: str) -> Sequence[str]:
        """Who has events of this type and topic."""

    def last(self, stream: Stream, as_of: datetime) -> Header | None:
        """Of the stream's events known by `as_of`, the one whose interval ends last."""

    def first_ending_after(self, stream: Stream, moment: datetime) -> Header | None:
        """The stream's event whose interval ends soonest after a moment, whenever it became known."""

    def last_ending_by(self, stream: Stream, moment: datetime) -> Header | None:
        """The stream's event whose interval ends last by a moment, whenever it became known."""

    def overlapping(self, stream: Stream, interval: Interval, as_of: datetime) -> list[Header]:
        """The stream's events that overlap the interval and were known by `as_of`."""

    def load(self, positions: Sequence[int]) -> list[Fact[Any]]:
        """The facts at these positions, in the same order."""


@dataclass(frozen=True)
class Known:
    """What one reader knew at one time, with a note of every event that it reads.

    The operator sees every event, an aggregator its own and the public ones. Give `party` to a read to narrow
    it to one party's events.
    """

    source: EventSource
    as_of: datetime = HINDSIGHT
    reader: str = OPERATOR
    decided: list[Fact[Any]] = field(default_factory=list)  # by earlier steps of the same run
    positions_read: set[int] = field(default_factory=set)
    # By feed, how long its publications take to reach the reader. Only a backtest has any.
    delays: Mapping[str, timedelta] = field(default_factory=dict)

    def for_reader(self, party: str) -> "Known":
        """The narrower view of one aggregator, for an operator's step that works through them."""
        if self.reader not in (OPERATOR, party):
            raise PermissionError(f"{self.reader} cannot read as {party}")
        return self.seen_by(party, self.as_of)

    def seen_by(self, reader: str, as_of: datetime) -> "Known":
        """The same events as another reader knew them at another time. Its reads are noted with this one's."""
        return Known(self.source, as_of, reader, self.decided, self.positions_read, self.delays)

    def latest(self, event_type: type[E], *, topic: str = "", party: str | None = None) -> Fact[E] | None:
        """The event whose interval ends last; among those, the one known last."""
        found = [self._last(stream) for stream in self._streams(event_type, topic, party)]
        headers = [header for header in found if header] + self._own(event_type, topic, party, ALWAYS)
        return self._load(max(headers)) if headers else None

    def covering(
        self, event_type: type[E], interval: Interval, *, topic: str = "", party: str | None = None
    ) -> Fact[E] | None:
        """The event known last among those that overlap the interval."""
        headers = self.headers(event_type, interval, topic=topic, party=party)
        return self._load(headers[-1]) if headers else None

    def require(
        self, event_type: type[E], interval: Interval = ALWAYS, *, topic: str = "", party: str | None = None
    ) -> E:
        """As `covering`, for an event that the run cannot do without."""
        fact = self.covering(event_type, interval, topic=topic, party=party)
        if fact is None:
            when = "" if interval == ALWAYS else f" for {format_utc(interval.start)}"
            raise NotReady(f"no {topic or event_type.__name__} is recorded{when}")
        return fact.event

    def between(
        self, event_type: type[E], interval: Interval, *, topic: str = "", party: str | None = None
    ) -> list[Fact[E]]:
        """Every event that overlaps the interval, in the order they became known."""
        headers = self.headers(event_type, interval, topic=topic, party=party)
        return self._load_all(headers) if headers else []

    def scan(
        self, event_type: type[E], interval: Interval, *, topic: str = "", party: str | None = None
    ) -> Iterator[Fact[E]]:
        """As `between`, without holding them all in memory."""
        headers = self.headers(event_type, interval, topic=topic, party=party)
        for first in range(0, len(headers), _SCAN_CHUNK):
            yield from self._load_all(headers[first : first + _SCAN_CHUNK])

    def in_force(
        self, event_type: type[E], window: Interval, *, party: str | None = None, before: float = inf
    ) -> list[tuple[Interval, Fact[E]]]:
        """For events that each replace the earlier ones where they overlap: which holds in each part of a window.

        With `before`, as the ledger stood before that position.
        """
        headers = [h for h in self.headers(event_type, window, party=party) if h.position < before]
        if headers and headers[-1].start <= window.start and window.end <= headers[-1].end:
            return [(window, self._load(headers[-1]))]
        parts, uncovered = [], [window]
        for header in reversed(headers):
            for gap in [gap for gap in uncovered if header.start < gap.end and gap.start < header.end]:
                start, end = max(gap.start, header.start), min(gap.end, header.end)
                parts.append((Interval(start, end), header))
                uncovered.remove(gap)
                uncovered += [Interval(a, b) for a, b in ((gap.start, start), (end, gap.end)) if a < b]
        parts.sort()
        return list(
            zip((part for part, _ in parts), self._load_all([header for _, header in parts]), strict=True)
        )

    def recorded_before(self, event_type: type[E], position: int) -> Fact[E] | None:
        """The last event of a type that was in the ledger before a position."""
        earlier = [header for header in self.headers(event_type, ALWAYS) if header.position < position]
        return self._load(earlier[-1]) if earlier else None

    def headers(
        self, event_type: type[Event], interval: Interval, *, topic: str = "", party: str | None = None
    ) -> list[Header]:
        """As `between`, for a reader that needs only when the events became known and where they are."""
        headers = self._own(event_type, topic, party, interval) if self.decided else []
        name = event_type.__name__
        for owner in self.source.parties(name, topic):
            if self._sees(owner, party):
                headers += self._overlapping(Stream(name, topic, owner), interval)
        if len(headers) > 1:
            headers.sort(key=_AS_THEY_BECAME_KNOWN)
        return headers

    def first_ending_after(
        self, event_type: type[Event], moment: datetime, *, topic: str = ""
    ) -> Header | None:
        """The recorded event whose interval ends soonest after a moment, with hindsight."""
        found = (
            self.source.first_ending_after(stream, moment)
            for stream in self._streams(event_type, topic, None)
        )
        return min(filter(None, found), default=None)

    def last_ending_by(self, event_type: type[Event], moment: datetime, *, topic: str = "") -> Header | None:
        """The recorded event whose interval ends last by a moment, with hindsight."""
        streams = self._streams(event_type, topic, None)
        return max(
            filter(None, (self.source.last_ending_by(stream, moment) for stream in streams)), default=None
        )

    def parties(self, event_type: type[Event], *, topic: str = "") -> list[str]:
        """Who has had events of a type that this reader may see, sorted. It may name one that has none yet."""
        decided = {
            fact.party
            for fact in self.decided
            if type(fact.event) is event_type and self._sees(fact.party, None)
        }
        return sorted(decided | {stream.party for stream in self._streams(event_type, topic, None)})

    def series(self, feed: str, names: Sequence[str], window: Interval, step_minutes: int) -> Floats:
        """Mean values as [name, step], NaN where unknown."""
        return self.series_of(NO_SUBJECT, feed, names, window, step_minutes)[:, 0]

    def series_of(
        self, subjects: Texts, feed: str, names: Sequence[str], window: Interval, step_minutes: int
    ) -> Floats:
        """Mean values of homes or profiles as [name, subject, step], NaN where unknown."""
        return assemble(
            self.between(SeriesPublished, window, topic=feed), names, window, step_minutes, subjects
        )

    def _delay(self, stream: Stream) -> timedelta | None:
        return self.delays.get(stream.topic) if stream.type == SeriesPublished.__name__ else None

    def _overlapping(self, stream: Stream, interval: Interval) -> list[Header]:
        headers = self.source.overlapping(stream, interval, self.as_of)
        if not (stream.topic and (delay := self._delay(stream))):
            return headers
        # What is dated after its own interval already says when it arrived.
        published_by = self.as_of - delay
        return [each for each in headers if each.known_at <= published_by or each.known_at > each.end]

    def _last(self, stream: Stream) -> Header | None:
        newest = self.source.last(stream, self.as_of)
        if newest is None or not (delay := self._delay(stream)):
            return newest
        arrived = self.source.last(stream, self.as_of - delay)
        since = Interval(arrived.start if arrived else ALWAYS.start, newest.end)
        return max(self._overlapping(stream, since), default=None)

    def _sees(self, owner: str, party: str | None) -> bool:
        return party in (None, owner) and (self.reader == OPERATOR or owner in (PUBLIC, self.reader))

    def _streams(self, event_type: type[Event], topic: str, party: str | None) -> list[Stream]:
        owners = self.source.parties(event_type.__name__, topic)
        return [Stream(event_type.__name__, topic, owner) for owner in owners if self._sees(owner, party)]

    def _own(
        self, event_type: type[Event], topic: str, party: str | None, interval: Interval
    ) -> list[Header]:
        return [
            Header(fact.interval.end, fact.known_at, _UNRECORDED + index, fact.interval.start)
            for index, fact in enumerate(self.decided)
            if type(fact.event) is event_type
            and fact.event.topic == topic
            and fact.known_at <= self.as_of
            and fact.interval.overlaps(interval)
            and self._sees(fact.party, party)
        ]

    def _load(self, header: Header) -> Fact[Any]:
        if (position := header.position) >= _UNRECORDED:
            return self.decided[position - _UNRECORDED]
        self.positions_read.add(position)
        return self.source.load((position,))[0]

    def _load_all(self, headers: Sequence[Header]) -> list[Fact[Any]]:
        positions = [header.position for header in headers if header.position < _UNRECORDED]
        self.positions_read.update(positions)
        loaded = iter(self.source.load(positions))
        return [
            next(loaded) if header.position < _UNRECORDED else self.decided[header.position - _UNRECORDED]
            for header in headers
        ]
