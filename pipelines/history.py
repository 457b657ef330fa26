"""Finding events in a ledger, as one reader may see them."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import islice
from typing import Any, NamedTuple

from domain.errors import InputError, NotReady
from domain.events import OPERATOR, PUBLIC, Fact, event_types
from domain.intervals import ALWAYS, Interval
from domain.portfolio import Portfolio
from domain.run_events import RunCompleted, RunFailed
from persistence.ledger import Ledger
from persistence.rows import COLUMNS, Row
from pipelines.feeds.headers import suggestion
from pipelines.results import open_view
from pipelines.runs.model import View

RUN_RECORDS = (RunCompleted.__name__, RunFailed.__name__)

_DECODED_AT_ONCE = 100


class StoredEvent(NamedTuple):
    row: Row
    fact: Fact[Any]

    def summary(self) -> dict[str, Any]:
        """Its envelope, and what happened in plain words."""
        row = self.row
        place = {"position": row.position, "run": row.run, "recorded_at": row.recorded_at}
        return place | row.envelope._asdict() | {"description": self.fact.event.describe()}

    def details(self) -> dict[str, Any]:
        """With its hash and its payload as stored, in which a large array is named by its hash."""
        return self.summary() | {"hash": self.row.hash.hex(), "payload": json.loads(self.row.payload)}


@dataclass(frozen=True)
class Selection:
    """The part of a ledger that is asked about, and who is asking."""

    portfolio: str | None = None  # needed if the ledger holds several
    period: Interval | None = None
    reader: str = OPERATOR  # or an aggregator, who sees its own events and the public ones

    def view(self, ledger: Ledger) -> View:
        view = open_view(ledger, self.portfolio, self.period, self.reader)
        if self.reader not in (OPERATOR, *view.aggregators) and not self._has_events(ledger, view):
            raise InputError(f"portfolio {view.portfolio.name} has no aggregator {self.reader!r}")
        return view

    def settings(self, ledger: Ledger) -> Portfolio:
        """Also of a portfolio that has had no run."""
        try:
            return replace(self, period=ALWAYS).view(ledger).portfolio
        except NotReady as missing:
            raise InputError(f"ledger {ledger.name}: {missing}") from missing

    def condition(self) -> tuple[str, dict[str, Any]]:
        """SQL, and its parameters."""
        clauses, period = ["true"], self.period or ALWAYS
        if self.portfolio is not None:
            clauses.append("portfolio = %(portfolio)s")
        if self.period is not None:
            clauses.append("interval_end > %(start)s AND interval_start < %(end)s")
        if self.reader != OPERATOR:
            clauses.append(f"party IN (%(reader)s, '{PUBLIC}')")
        values = {
            "portfolio": self.portfolio,
            "start": period.start,
            "end": period.end,
            "reader": self.reader,
        }
        return " AND ".join(clauses), values

    def _has_events(self, ledger: Ledger, view: View) -> bool:
        """A former aggregator, or one with no homes, is not listed but has a record all the same."""
        sql = "SELECT FROM events WHERE ledger_id = %(ledger)s AND portfolio = %(name)s AND party = %(party)s LIMIT 1"
        return self.reader != PUBLIC and bool(ledger.query(sql, name=view.portfolio.name, party=self.reader))


def instant(moment: datetime) -> Interval:
    """As a period, it selects the intervals that hold the moment."""
    return Interval(moment, moment + timedelta(microseconds=1))


def party_label(party: str) -> str:
    return f"({party[1:]})" if party in (PUBLIC, OPERATOR) else party


def find_events(
    ledger: Ledger,
    selection: Selection,
    *,
    types: Sequence[str] = (),
    run: str | None = None,
    as_of: datetime | None = None,
    positions: Sequence[int] | None = None,
    after: int = 0,
) -> Iterator[StoredEvent]:
    """In the ledger's order. An event is in a period if its interval overlaps it."""
    where, values = selection.condition()
    for name in types:
        if name not in event_types():
            raise InputError(f"there is no event type {name!r}{suggestion(name, event_types())}")
    if types:
        where += " AND type = ANY(%(types)s)"
    if as_of is not None:
        where += " AND known_at <= %(as_of)s"
    if positions is not None:
        where += " AND position = ANY(%(positions)b)"
    first = last = None
    if run is not None:
        if (receipt := ledger.receipt(run)) is None:
            raise InputError(f"ledger {ledger.name} has no run {run!r}")
        first, last = receipt.first_position, receipt.last_position
        where += " AND position BETWEEN %(first)s AND %(last)s"
    values |= {
        "types": list(types),
        "as_of": as_of,
        "positions": list(positions or ()),
        "first": first,
        "last": last,
    }
    return _decoded(ledger, ledger.rows(where, after=after, **values))


def latest_runs(
    ledger: Ledger, selection: Selection, count: int, before: int | None = None
) -> list[StoredEvent]:
    """The records of completed and failed runs, newest first."""
    where, values = selection.condition()
    found = ledger.query(
        f"SELECT {COLUMNS} FROM events WHERE ledger_id = %(ledger)s AND {where} AND type = ANY(%(types)s)"
        " AND position < %(before)s ORDER BY position DESC LIMIT %(count)s",
        **values,
        types=list(RUN_RECORDS),
        before=ledger.head()[0] + 1 if before is None else before,
        count=count,
    )
    return list(_decoded(ledger, map(Row.of, found)))


def run_status(record: RunCompleted | RunFailed) -> tuple[str, str]:
    """One of completed, fallback, cut short and failed; and why."""
    if isinstance(record, RunFailed):
        return "failed", record.cause
    if record.fallback_reason:
        return "fallback", record.fallback_reason
    if record.cuts:
        return "cut short", "; ".join(f"{cut.step}: {cut.where}" for cut in record.cuts)
    return "completed", ""


def _decoded(ledger: Ledger, rows: Iterable[Row]) -> Iterator[StoredEvent]:
    remaining = iter(rows)
    while page := list(islice(remaining, _DECODED_AT_ONCE)):
        yield from map(StoredEvent, page, ledger.decode(page))
