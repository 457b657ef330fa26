"""Questions about many events that the database answers without handing the events over."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from typing import Any

from domain.core.events import OPERATOR
from domain.core.input_events import SeriesPublished
from domain.core.intervals import Interval, joined
from persistence.ledger.filters import KINDS, OF_KIND, OF_LEDGER, EventFilter, longest_of
from persistence.ledger.ledger import Ledger
from persistence.ledger.rows import COLUMNS, Envelope, Row

_OF_TYPE = f"{OF_LEDGER} AND portfolio = %(portfolio)s AND type = %(type)s"
# One index probe for each stream, where GROUP BY would read every publication there has ever been.
_FEED_ENDS = f"""
WITH RECURSIVE streams(feed, owner) AS (
    (SELECT topic, party FROM events WHERE {_OF_TYPE} ORDER BY topic, party LIMIT 1)
    UNION ALL
    SELECT later.* FROM streams, LATERAL (
        SELECT topic, party FROM events WHERE {_OF_TYPE} AND (topic, party) > (feed, owner)
        ORDER BY topic, party LIMIT 1
    ) later
)
SELECT feed, owner, (SELECT max(interval_end) FROM events WHERE {_OF_TYPE} AND topic = feed AND party = owner)
FROM streams
"""
# Of each kind, the event that starts first is among those that end soon after the first to end.
_EXTENT = f"""{KINDS}
SELECT min(first_start), max(last_end) FROM (SELECT * FROM kinds WHERE {{wanted}} OFFSET 0) kind,
LATERAL (SELECT interval_end first_end FROM {OF_KIND} AND {{where}} ORDER BY 1 LIMIT 1) first,
LATERAL (SELECT interval_end last_end FROM {OF_KIND} AND {{where}} ORDER BY 1 DESC LIMIT 1) last,
LATERAL (
    SELECT min(interval_start) first_start FROM {OF_KIND} AND {{where}}
    AND interval_end >= first_end AND interval_end <= first_end + {longest_of("length_class")}
) early
"""


def any_event(ledger: Ledger, matching: EventFilter) -> bool:
    """Whether there is such an event."""
    return bool(_select(ledger, "1", matching, "LIMIT 1"))


def newest_rows(ledger: Ledger, matching: EventFilter, count: int) -> list[Row]:
    """The last events to be recorded, newest first."""
    return list(map(Row.of, _select(ledger, COLUMNS, matching, f"ORDER BY position DESC LIMIT {int(count)}")))


def rows_of_runs(ledger: Ledger, runs: Collection[str], matching: EventFilter) -> list[Row]:
    """The matching events among those that were appended under some keys, in order."""
    where, values = matching.sql()
    # OFFSET keeps the planner to the primary key, where the filter could tempt it to scan a whole stream.
    sql = (
        f"SELECT {COLUMNS} FROM (SELECT own.* FROM appends, LATERAL (SELECT * FROM events"
        f" WHERE {OF_LEDGER} AND position BETWEEN first_position AND last_position OFFSET 0) own"
        " WHERE appends.ledger_id = %(ledger)s AND appends.run = ANY(%(runs)s::text[])) events"
        f" WHERE {where} ORDER BY position"
    )
    return list(map(Row.of, ledger.query(sql, runs=list(runs), **values))) if runs else []


def positions_of(ledger: Ledger, matching: EventFilter) -> list[int]:
    """Where the events are, in any order."""
    return _select(ledger, "array_agg(position)", matching)[0][0] or []


def run_positions(ledger: Ledger, runs: Collection[str]) -> list[range]:
    """Where the events lie that were appended under some keys."""
    sql = (
        "SELECT first_position, last_position FROM appends"
        " WHERE ledger_id = %(ledger)s AND run = ANY(%(runs)s::text[])"
    )
    return [range(first, last + 1) for first, last in ledger.query(sql, runs=list(runs))]


def topics(ledger: Ledger, matching: EventFilter) -> set[str]:
    """The topics that the events have."""
    return {topic for (topic,) in _select(ledger, "DISTINCT topic", matching)}


def stream_counts(ledger: Ledger, matching: EventFilter) -> Counter[tuple[str, str]]:
    """How many of the events there are of each type and topic."""
    return Counter(_select(ledger, "type, topic", matching))


def last_payloads(ledger: Ledger, matching: EventFilter) -> dict[Envelope, str]:
    """The payload that was recorded last under each envelope."""
    found = _select(ledger, f"{', '.join(Envelope._fields)}, payload", matching, "ORDER BY position")
    return {Envelope(*columns): payload for *columns, payload in found}


def newest_standing_payloads(
    ledger: Ledger, portfolio: str, event_type: str, counts: Mapping[str, int]
) -> dict[str, list[str]]:
    """By topic, the payloads of so many of the operator's standing events, newest first."""
    # Standing events all have the same times, so this is their order of position, which the index then gives.
    sql = (
        "SELECT wanted, payload FROM unnest(%(topics)s::text[], %(counts)s::bigint[]) asked(wanted, most), LATERAL ("
        f"SELECT position, payload FROM events WHERE {_OF_TYPE} AND topic = wanted AND party = %(party)s"
        " ORDER BY interval_end DESC, known_at DESC, position DESC LIMIT most) newest ORDER BY position DESC"
    )
    asked = {"topics": list(counts), "counts": list(counts.values())}
    found: dict[str, list[str]] = {}
    for topic, payload in ledger.query(sql, portfolio=portfolio, type=event_type, party=OPERATOR, **asked):
        found.setdefault(topic, []).append(payload)
    return found


def extent(ledger: Ledger, matching: EventFilter) -> Interval | None:
    """From the earliest start to the latest end of the events' intervals."""
    (where, values), (wanted, more) = matching.sql(), matching.kinds("k")
    [(start, end)] = ledger.query(_EXTENT.format(wanted=wanted, where=where), **values, **more)
    return None if start is None else Interval(start, end)


def intervals(ledger: Ledger, matching: EventFilter) -> set[Interval]:
    """The distinct intervals of the events."""
    return {Interval(*row) for row in _select(ledger, "DISTINCT interval_start, interval_end", matching)}


def position_at(ledger: Ledger, moment: datetime) -> int:
    """Where the ledger's head stood at a moment of the database's clock."""
    sql = f"SELECT recorded_at > %(moment)s FROM events WHERE {OF_LEDGER} AND position = %(position)s"

    def is_later(position: int) -> bool:
        return any(later for (later,) in ledger.query(sql, moment=moment, position=position))

    # Each append reads the clock while it holds the ledger's lock, so the times are in order.
    return bisect_right(range(1, ledger.head()[0] + 1), False, key=is_later)


def spans(ledger: Ledger, matching: EventFilter) -> list[Interval]:
    """The stretches of time that the events cover, in order."""
    return joined(intervals(ledger, matching))


def intervals_without(ledger: Ledger, having: EventFilter, lacking: EventFilter) -> list[Interval]:
    """The intervals that have an event of the first kind and none of the second."""
    (first, values), (second, more) = having.source("a"), lacking.source("b")
    select = "SELECT interval_start, interval_end FROM"
    return [
        Interval(*row) for row in ledger.query(f"{select} {first} EXCEPT {select} {second}", **values, **more)
    ]


def feed_ends(ledger: Ledger, portfolio: str) -> Sequence[tuple[str, str, datetime]]:
    """Each feed and party, with the end of the last interval that it has published."""
    return ledger.query(_FEED_ENDS, portfolio=portfolio, type=SeriesPublished.__name__)


def run_keys(ledger: Ledger) -> set[str]:
    """The key of everything that has been appended."""
    return {run for (run,) in ledger.query("SELECT run FROM appends WHERE ledger_id = %(ledger)s")}


def last_position_under(ledger: Ledger, key: str) -> int | None:
    """Where the last append ended whose key is `key`, or `key` followed by a slash and more."""
    return ledger.query(
        "SELECT max(last_position) FROM appends WHERE ledger_id = %(ledger)s AND run BETWEEN %(low)s AND %(high)s",
        low=key,
        high=f"{key}/~",
    )[0][0]


def decision_digests(ledger: Ledger, run_records: Collection[str]) -> dict[str, str | None]:
    """A digest of what each run decided, in order. A run that left only one of `run_records` has None."""
    return dict(
        ledger.query(
            "SELECT run, md5(string_agg(party || type || payload, '' ORDER BY position) FILTER (WHERE step <> ''))"
            f" FROM events WHERE {OF_LEDGER} AND (step <> '' OR type = ANY(%(types)s))"
            " GROUP BY run ORDER BY min(position)",
            types=list(run_records),
        )
    )


def _select(ledger: Ledger, columns: str, matching: EventFilter, rest: str = "") -> list[Any]:
    source, values = matching.source()
    return ledger.query(f"SELECT {columns} FROM {source} {rest}", **values)
