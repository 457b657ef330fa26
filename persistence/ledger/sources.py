"""A portfolio's events in a ledger, found by query or through an index held in memory."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

from domain.core.event_index import EventIndex
from domain.core.events import Fact
from domain.core.input_events import FileIngested
from domain.core.intervals import ALWAYS, Interval
from domain.core.known import HINDSIGHT, Header, Stream
from domain.core.operation_events import AlertsChanged
from persistence.ledger.filters import BY_PERIOD, LENGTH_CLASS, OF_LEDGER, longest_of
from persistence.ledger.ledger import Ledger

# These overlap every window and are added for ever, and no run reads them.
_STEPPED_OVER = [FileIngested.__name__, AlertsChanged.__name__]
_HEADER = "interval_end, known_at, position, interval_start"
_OF_PORTFOLIO = f"{OF_LEDGER} AND portfolio = %(portfolio)s"
_OF_TOPIC = f"{_OF_PORTFOLIO} AND type = %(type)s AND topic = %(topic)s"
_KNOWN = f"{_OF_TOPIC} AND party = %(party)s AND known_at <= %(as_of)s AND position <= %(head)s"


def _overlapping(party: str, event_type: str) -> str:
    """The last condition says nothing new, but lets the index stop short of all the later events."""
    own = f"{BY_PERIOD} AND portfolio = %(portfolio)s AND party = {party} AND type = {event_type}"
    longest = longest_of(f"(SELECT {LENGTH_CLASS} FROM events WHERE {own} ORDER BY 1 DESC LIMIT 1)")
    return f"AND interval_end > %(start)s AND interval_start < %(end)s AND interval_end < %(end)s + {longest}"


_OVERLAPPING = _overlapping("%(party)s", "%(type)s")

# One index probe per party, where DISTINCT would read the whole stream.
_PARTIES = f"""
WITH RECURSIVE found(name) AS (
    (SELECT party FROM events WHERE {_OF_TOPIC} ORDER BY party LIMIT 1)
    UNION ALL
    SELECT (SELECT party FROM events WHERE {_OF_TOPIC} AND party > name ORDER BY party LIMIT 1)
    FROM found WHERE name IS NOT NULL
)
SELECT name FROM found WHERE name IS NOT NULL
"""

# Every stream with its headers in a window. One step passes all source files, though each is a stream.
_ALL_IN_WINDOW = f"""
WITH RECURSIVE streams(kind, subject, owner) AS (
    (SELECT type, topic, party FROM events WHERE {_OF_PORTFOLIO} ORDER BY 1, 2, 3 LIMIT 1)
    UNION ALL
    SELECT later.* FROM streams, LATERAL (
        SELECT type, topic, party FROM events WHERE {_OF_PORTFOLIO}
        AND (type, topic, party) > (kind, CASE WHEN kind = ANY(%(skipped)s) THEN %(last_text)s ELSE subject END, owner)
        ORDER BY 1, 2, 3 LIMIT 1
    ) later
)
SELECT kind, subject, owner, own.* FROM streams LEFT JOIN LATERAL (
    SELECT {_HEADER} FROM events WHERE {_OF_PORTFOLIO} AND (type, topic, party) = (kind, subject, owner)
    AND position <= %(head)s {_overlapping("owner", "kind")} OFFSET 0
) own ON true WHERE kind <> ALL(%(skipped)s)
"""


class Snapshot:
    """The ledger as it stood at one position. Reads go by index, so their cost does not grow with it."""

    def __init__(
        self, ledger: Ledger, portfolio: str, head: int | None = None, window: Interval | None = None
    ) -> None:
        """With a `window`, the many reads of its parts cost one query for each stream."""
        self._window, self._in_window = window, dict[tuple[Stream, Interval], EventIndex]()
        self._ledger = ledger
        self.head = ledger.head()[0] if head is None else head
        self._scope = {"portfolio": portfolio, "head": self.head}
        self._parties: dict[tuple[str, str], list[str]] = {}
        self._has_all_streams = False

    @classmethod
    def for_run(cls, ledger: Ledger, portfolio: str, interval: Interval) -> "Snapshot":
        """A run asks about most streams in its own interval, so one query answers for them all."""
        snapshot = cls(ledger, portfolio, window=interval)
        asked = {
            "start": interval.start,
            "end": interval.end,
            "skipped": _STEPPED_OVER,
            "last_text": chr(0x10FFFF),
        }
        for row in ledger.query(_ALL_IN_WINDOW, **asked, **snapshot._scope):
            if ((stream := Stream._make(row[:3])), interval) not in snapshot._in_window:
                snapshot._parties.setdefault(stream[:2], []).append(stream.party)
                snapshot._in_window[stream, interval] = EventIndex(ledger.load)
            if row[3] is not None:
                snapshot._in_window[stream, interval].add(stream, Header._make(row[3:]))
        snapshot._has_all_streams = True
        return snapshot

    def parties(self, event_type: str, topic: str) -> Sequence[str]:
        """Every party that has an event of this type and topic, even one recorded since the snapshot."""
        if self._has_all_streams and event_type not in _STEPPED_OVER:
            return self._parties.get((event_type, topic), ())
        if (event_type, topic) not in self._parties:
            found = self._ledger.query(_PARTIES, type=event_type, topic=topic, **self._scope)
            self._parties[event_type, topic] = [name for (name,) in found]
        return self._parties[event_type, topic]

    def last(self, stream: Stream, as_of: datetime) -> Header | None:
        """Of a stream's events known by `as_of`, the one whose interval ends last; the newest if they tie."""
        found = self._headers(
            stream, "ORDER BY interval_end DESC, known_at DESC, position DESC LIMIT 1", as_of=as_of
        )
        return found[0] if found else None

    def first_ending_after(self, stream: Stream, moment: datetime) -> Header | None:
        """The stream's event whose interval ends soonest after a moment."""
        clause = "AND interval_end > %(moment)s ORDER BY interval_end, known_at, position LIMIT 1"
        return next(iter(self._headers(stream, clause, as_of=HINDSIGHT, moment=moment)), None)

    def last_ending_by(self, stream: Stream, moment: datetime) -> Header | None:
        """The stream's event whose interval ends last by a moment."""
        clause = (
            "AND interval_end <= %(moment)s ORDER BY interval_end DESC, known_at DESC, position DESC LIMIT 1"
        )
        return next(iter(self._headers(stream, clause, as_of=HINDSIGHT, moment=moment)), None)

    def overlapping(self, stream: Stream, interval: Interval, as_of: datetime) -> list[Header]:
        """The stream's events that overlap the interval and were known by `as_of`."""
        clause, window = _OVERLAPPING, self._window
        if interval == ALWAYS:  # such as the settings, which are asked for again and again
            window = ALWAYS
        elif window is None or interval.start < window.start or interval.end > window.end:
            return self._headers(stream, clause, as_of=as_of, start=interval.start, end=interval.end)
        if (stream, window) not in self._in_window:
            found = self._headers(stream, clause, as_of=HINDSIGHT, start=window.start, end=window.end)
            index = self._in_window[stream, window] = EventIndex(self.load)
            for header in sorted(found):
                index.add(stream, header)
        held = self._in_window[stream, window]
        return held.overlapping(stream, interval, as_of) if held.head else []

    def load(self, positions: Sequence[int]) -> list[Fact[Any]]:
        """The facts at these positions, in the same order."""
        return self._ledger.load(positions)

    def _headers(self, stream: Stream, clause: str, **parameters: Any) -> list[Header]:
        sql = f"SELECT {_HEADER} FROM events WHERE {_KNOWN} {clause}"
        return list(
            map(Header._make, self._ledger.query(sql, **stream._asdict(), **self._scope, **parameters))
        )


def stored_headers(ledger: Ledger, portfolio: str) -> Iterator[tuple[Stream, Header]]:
    """Every header of a portfolio in the ledger's order, for an index that serves work on most of it."""
    sql = f"SELECT type, topic, party, {_HEADER} FROM events WHERE {OF_LEDGER} AND portfolio = %(name)s"
    for row in ledger.query(sql + " ORDER BY position", name=portfolio):
        yield Stream._make(row[:3]), Header._make(row[3:])


def portfolio_names(ledger: Ledger) -> list[str]:
    """The portfolios that have events in a ledger, by name."""
    found = ledger.query(
        f"""
        WITH RECURSIVE found(name) AS (
            SELECT min(portfolio) FROM events WHERE {OF_LEDGER}
            UNION ALL
            SELECT (SELECT min(portfolio) FROM events WHERE {OF_LEDGER} AND portfolio > name)
            FROM found WHERE name IS NOT NULL
        )
        SELECT name FROM found WHERE name IS NOT NULL
        """
    )
    return [name for (name,) in found]
