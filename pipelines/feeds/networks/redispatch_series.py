"""The redispatch market's tables that change with time: injections, flows, deliveries, outside bids and calls."""

from collections.abc import Iterator
from datetime import datetime, tzinfo

import numpy as np

from domain.core.events import OPERATOR, PUBLIC, Fact
from domain.core.intervals import Interval
from domain.core.records import Ints, Texts
from domain.markets.redispatch.bids import LARGEST_MW
from domain.markets.redispatch.events import BidsCalled, RedispatchBidsReceived
from domain.markets.redispatch.outside import call_for
from pipelines.feeds.networks.redispatch_tables import BidRows
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.contents import MINUTE, Document, Part, Readings
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.periods import Periods, series_numbers
from pipelines.feeds.tabular.roles import assign_roles
from pipelines.feeds.tabular.stamps import Times, as_datetime
from pipelines.feeds.tabular.time_columns import TIME_ROLES
from pipelines.feeds.tabular.timeline import Timeline

# A forecast or bid that does not say when it was made counts as made this long before its interval.
_ASSUMED_NOTICE = 60 * MINUTE
# An auctioneer's gate may be hours ahead, and its call must have come before that.
_ASSUMED_CALL_NOTICE = 24 * 60 * MINUTE


def read_injections(table: TextTable, options: DataOptions, timezone: tzinfo | None) -> Iterator[Part]:
    """Forecast injections by bus, in MW. Unless the table says when, each is known an hour ahead."""
    return _series(table, options, timezone, "injection_mw", table.integers("bus").astype(str), ahead=True)


def read_flows(table: TextTable, options: DataOptions, timezone: tzinfo | None) -> Iterator[Part]:
    """Measured flows by line, in MW, known no earlier than the end of their interval."""
    line = table.texts("line")
    table.refuse(
        np.strings.count(line, "-") != 1, "line is not written as 5-6, or 5-6#2 for a second circuit"
    )
    return _series(table, options, timezone, "flow_mw", line, ahead=False)


def read_deliveries(table: TextTable, options: DataOptions, timezone: tzinfo | None) -> Iterator[Part]:
    """What each participant's bid delivered, in MW, known no earlier than the end of its interval."""
    keys = table.texts("participant") + "/" + table.texts("bid")
    return _series(table, options, timezone, "delivered_mw", keys, ahead=False)


def read_timed_bids(table: TextTable, options: DataOptions, timezone: tzinfo | None) -> Iterator[Part]:
    """Outside bids, as one event for each interval and time of receipt. Without times they are only counted."""
    rows = BidRows(table)
    roles = assign_roles(table, options, table).keys
    if not roles.keys() & TIME_ROLES:
        yield Document("standing bids, for [redispatch] bids", {"bids": len(rows.bids(range(len(table))))})
        return
    timeline = Timeline(table, roles, options, timezone)
    periods, known_at = _times(timeline, np.full(len(table), ""), ahead=True)
    facts = [
        Fact(RedispatchBidsReceived(bids=rows.bids(members.tolist())), interval, received_at, OPERATOR)
        for members, interval, received_at in _messages(periods, known_at)
    ]
    yield Document("redispatch bids", {"bids": sum(len(fact.event.bids) for fact in facts)}, lambda _: facts)
    yield from timeline.notes


def read_calls(table: TextTable, options: DataOptions, timezone: tzinfo | None) -> Iterator[Part]:
    """An outside auctioneer's calls for bids, as one event for each interval and time of receipt."""
    roles = assign_roles(table, options, table).keys
    if not roles.keys() & TIME_ROLES:
        raise table.error(None, "a call for bids needs a column interval_start")
    line, bus = table.texts("line").tolist(), table.integers("bus").tolist()
    wanted_mw = table.numbers("wanted_relief_mw", minimum=0, maximum=LARGEST_MW).tolist()
    relief_per_mw = table.numbers("relief_per_mw", minimum=-LARGEST_MW, maximum=LARGEST_MW).tolist()

    def call(rows: Ints) -> BidsCalled:
        wanted: dict[str, float] = {}
        relief: dict[str, dict[int, float]] = {}
        for row in rows.tolist():
            if wanted.setdefault(line[row], wanted_mw[row]) != wanted_mw[row]:
                raise table.error(
                    row, f"this line's wanted_relief_mw is given above as {wanted[line[row]]:g}"
                )
            if (
                relief.setdefault(line[row], {}).setdefault(bus[row], relief_per_mw[row])
                != relief_per_mw[row]
            ):
                raise table.error(row, "this line and bus have another relief_per_mw above")
        return call_for(wanted, relief)

    timeline = Timeline(table, roles, options, timezone)
    periods, known_at = _times(timeline, np.full(len(table), ""), ahead=True, notice=_ASSUMED_CALL_NOTICE)
    facts = [Fact(call(rows), interval, at, PUBLIC) for rows, interval, at in _messages(periods, known_at)]
    yield Document("calls for congestion bids", {"calls": len(facts)}, lambda _: facts)
    yield from timeline.notes


def _messages(periods: Periods, known_at: Times) -> Iterator[tuple[Ints, Interval, datetime]]:
    """The rows that share an interval and a time of receipt, with those."""
    message = series_numbers(periods.start, periods.minutes, known_at)
    order = np.argsort(message, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(message[order])) + 1):
        first = rows[0]
        yield (
            rows,
            Interval.of(as_datetime(periods.start[first]), int(periods.minutes[first])),
            as_datetime(known_at[first]),
        )


def _series(
    table: TextTable, options: DataOptions, timezone: tzinfo | None, name: str, subjects: Texts, ahead: bool
) -> Iterator[Part]:
    roles = assign_roles(table, options, table).keys
    if not roles.keys() & TIME_ROLES:
        raise table.error(None, f"{name} needs a column interval_start")
    timeline = Timeline(table, roles, options, timezone)
    periods, known_at = _times(timeline, subjects, ahead)
    yield Readings.build(
        name,
        {name: ("MW", table.numbers(name, np.nan))},
        place=table.place,
        line=table.lines,
        subject=subjects,
        start=periods.start,
        minutes=periods.minutes,
        known_at=known_at,
    )
    yield from timeline.notes


def _times(
    timeline: Timeline, subjects: Texts, ahead: bool, notice: np.timedelta64 = _ASSUMED_NOTICE
) -> tuple[Periods, Times]:
    """Each row's interval and when it became known. A measurement is never known before its interval ends."""
    stated = [timeline.moments(role) for role in ("known_at", "issued_at") if role in timeline.roles]
    periods = timeline.periods(series_numbers(subjects, *stated), np.ones(len(subjects), dtype=bool))
    timeline.table.refuse(np.isnat(periods.start), "the time is in the hour that the clocks skip")
    if ahead:
        return periods, np.maximum.reduce(stated or [periods.start - notice])
    return periods, np.maximum.reduce([periods.start + periods.minutes * MINUTE, *stated])
