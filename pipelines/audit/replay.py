"""Recomputing recorded runs from the ledger as each of them saw it."""

import json
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, zip_longest
from typing import Any, Protocol

from domain.accounting.events import EntriesPosted
from domain.core.errors import InputError
from domain.core.event_index import EventIndex
from domain.core.events import Fact, Submission, event_types
from domain.core.input_events import PortfolioConfigured
from domain.core.intervals import ALWAYS, Interval
from domain.core.known import EventSource, Header, Known, Stream
from domain.core.run_events import RunCompleted
from domain.core.trading_events import TradingHalted
from persistence.ledger.archive_files import ArchiveUnreachable
from persistence.ledger.arrays import ArrayWriter, DamagedRecord
from persistence.ledger.filters import EventFilter
from persistence.ledger.ledger import Ledger
from persistence.ledger.rows import Envelope, Row, encode
from persistence.ledger.sources import Snapshot, stored_headers
from pipelines.engine.executor import Job, RunConditions, decide
from pipelines.engine.versions import code_versions

Encoded = tuple[Envelope, str]


class ReplayedRecord(Protocol):
    """A ledger, or one aggregator's part of one in an audit file."""

    def decode(self, rows: Sequence[Row]) -> list[Fact[Any]]:
        """The facts that stored rows hold."""

    def source_at(self, portfolio: str, head: int) -> EventSource:
        """A portfolio's events as they stood at a position."""

    def source_of(self, positions: Sequence[int]) -> EventSource:
        """Just these events, as far as the record has them."""

    def conditions(
        self, source: EventSource, job: Job, completed: RunCompleted, rows: Sequence[Row]
    ) -> RunConditions:
        """Which of a run's steps this record cannot recompute, and for whom it recomputes the others."""


@dataclass
class Replay:
    """The verdicts of a replay. A run that is in neither of the first two lists came out identical."""

    runs: int = 0
    differences: dict[str, str] = field(default_factory=dict)  # by run
    # Runs that other code made and that this code would decide otherwise. Their money recomputes exactly.
    decided_otherwise: dict[str, str] = field(default_factory=dict)
    releases: set[str] = field(default_factory=set)  # the versions that made those
    cut_short: dict[str, str] = field(default_factory=dict)  # steps taken as recorded, by run
    other_versions: set[str] = field(default_factory=set)

    @property
    def identical(self) -> int:
        """How many runs came out exactly as recorded."""
        return self.runs - len(self.differences) - len(self.decided_otherwise)

    def passes(self, *, strict: bool = False) -> bool:
        """Whether no run differs. If `strict`, another release's decisions must be this one's too."""
        return not (self.differences or (strict and self.decided_otherwise))


def replay_ledger(
    ledger: Ledger,
    progress: Callable[[int, int], None] = lambda done, total: None,
    portfolio: str | None = None,
    period: Interval | None = None,
) -> Replay:
    """Recompute a ledger's runs, or those whose intervals overlap a period, and compare each with its record."""
    replay, head_position = Replay(), ledger.head()[0]
    record = _LedgerRecord(ledger, holds_headers=period is None)
    for rows in _runs(ledger, EventFilter(portfolio=portfolio, head=head_position), period):
        for row, fact in zip(rows, replay_run(replay, record, rows), strict=False):
            ledger.cache.put(row.position, fact)
        progress(rows[-1].position, head_position)
    return replay


def replay_run(replay: Replay, record: ReplayedRecord, rows: Sequence[Row]) -> list[Fact[Any]]:
    """Add one run's verdict to the tally. Returns its decisions if they came out byte for byte as recorded."""
    replay.runs += 1
    key = rows[0].run
    try:
        run = _RecordedRun(record, rows)
        completed = run.completed
        if completed.cuts:
            replay.cut_short[key] = "; ".join(f"{cut.step}: {cut.where}" for cut in completed.cuts)
        if run.is_foreign:
            replay.other_versions.add(completed.versions)
        difference, facts = run.recompute()
        if fault := run.overtaken() or (
            difference and (run.money_difference() if run.is_foreign else difference)
        ):
            replay.differences[key] = fault
        elif difference:
            replay.decided_otherwise[key] = difference
            replay.releases.add(completed.versions)
        return facts
    except (InputError, ArchiveUnreachable):
        raise
    except Exception as error:  # A damaged record can fail in any way; each is a difference, not a crash.
        replay.differences[key] = _not_recomputed(error)
        return []


class _RecordedRun:
    def __init__(self, record: ReplayedRecord, rows: Sequence[Row]) -> None:
        [last] = record.decode(rows[-1:])
        if not isinstance(last.event, RunCompleted):
            raise ValueError("the record of the run is missing")
        self._record, self._rows, self._portfolio = record, rows[:-1], rows[0].envelope.portfolio
        self._first_position = rows[0].position
        self.completed = completed = last.event
        self.is_foreign = completed.versions != code_versions()
        self._job = Job(completed.kind, last.interval, completed.clock)
        if completed.head is None:  # Release 1.0 recorded only what each run read.
            self._source = record.source_of(completed.input_positions())
        else:
            self._source = record.source_at(self._portfolio, min(completed.head, self._first_position - 1))
        own = record.conditions(self._source, self._job, completed, rows)
        given = {cut.step: self._facts_of(cut.step) for cut in completed.cuts} | dict(own.given)
        self._conditions = replace(own, given=given, fallback_reason=completed.fallback_reason)

    def recompute(self) -> tuple[str, list[Fact[Any]]]:
        """The first difference, if any; and the decisions, if their bytes are those recorded."""
        try:
            facts = decide(self._source, self._job, self._conditions).facts[:-1]
        except (InputError, ArchiveUnreachable, DamagedRecord):  # which another release does not excuse
            raise
        except Exception as error:
            return _not_recomputed(error), []
        now = self._encoded(facts)
        if now == [(row.envelope, row.payload) for row in self._rows]:
            return "", facts
        # Encoding the recorded events again brings older schema versions up to date.
        then = self._encoded(self._record.decode(self._rows))
        for row, before, after in zip_longest(self._rows, then, now):
            if before is None:
                return f"it now also decides {after[0].type}", []
            if change := _change(before, after, new_fields_allowed=self.is_foreign):
                return f"event {row.position} ({before[0].type}) {change}", []
        return "", []

    def money_difference(self) -> str:
        """Whether the postings follow from the run's other events, which are taken as recorded."""
        recorded = self._record.decode(self._rows)
        if not (posted := _money(recorded)):
            return ""
        given = {
            step: [fact for fact in recorded if fact.step == step]
            for step in {fact.step for fact in recorded}
        }
        conditions = replace(self._conditions, evidence=given)
        recomputed = _money(decide(self._source, self._job, conditions).facts)
        return "" if recomputed == posted else "its postings do not follow from its own readings and trades"

    def overtaken(self) -> str:
        """Whether it submitted although a halt or new settings had been committed first."""
        head = self.completed.head
        if head is None or not any(
            issubclass(event_types()[row.envelope.type], Submission) for row in self._rows
        ):
            return ""
        if head >= self._first_position - 1:
            return "" if head < self._first_position else "it claims to have seen events that came after it"
        at_commit = Known(self._record.source_at(self._portfolio, self._first_position - 1))
        for event_type in (TradingHalted, PortfolioConfigured):
            if missed := [
                each.position for each in at_commit.headers(event_type, ALWAYS) if each.position > head
            ]:
                return f"it submitted without having seen event {missed[0]} ({event_type.__name__}), which came first"
        return ""

    def _facts_of(self, step: str) -> list[Fact[Any]]:
        return self._record.decode([row for row in self._rows if row.envelope.step == step])

    def _encoded(self, facts: Sequence[Fact[Any]]) -> list[Encoded]:
        return [encode(self._portfolio, fact, ArrayWriter()) for fact in facts]


class _LedgerRecord:
    """For a whole ledger, headers are held in memory. For a period, each read is a query."""

    def __init__(self, ledger: Ledger, *, holds_headers: bool) -> None:
        self._ledger, self._holds_headers = ledger, holds_headers
        self._indexes: dict[str, tuple[EventIndex, deque[tuple[Stream, Header]]]] = {}

    def decode(self, rows: Sequence[Row]) -> list[Fact[Any]]:
        return self._ledger.decode(rows)

    def source_at(self, portfolio: str, head: int) -> EventSource:
        if not self._holds_headers:
            return Snapshot(self._ledger, portfolio, head)
        if portfolio not in self._indexes:
            self._indexes[portfolio] = (
                EventIndex(self._ledger.load),
                deque(stored_headers(self._ledger, portfolio)),
            )
        index, later = self._indexes[portfolio]
        # Added only as replay reaches them, so that no search has to step over the future.
        while later and later[0][1].position <= head:
            index.add(*later.popleft())
        return index.at(head)

    def source_of(self, positions: Sequence[int]) -> EventSource:
        return EventIndex.of(dict(zip(positions, self._ledger.load(positions), strict=True)))

    def conditions(
        self, source: EventSource, job: Job, completed: RunCompleted, rows: Sequence[Row]
    ) -> RunConditions:
        return RunConditions()


def _runs(ledger: Ledger, scope: EventFilter, period: Interval | None) -> Iterator[list[Row]]:
    """Only a run's decisions have a step, and its last event is the record of the run."""
    records = replace(scope, types=[RunCompleted.__name__], overlapping=period)
    if period is None:
        for _, rows in groupby(ledger.rows(replace(scope, decided=True), records), key=lambda row: row.run):
            yield list(rows)
        return
    for record in ledger.rows(records):
        receipt = ledger.receipt(record.run)
        yield list(ledger.rows(EventFilter(positions=receipt.positions))) if receipt else [record]


def _not_recomputed(error: Exception) -> str:
    return f"it cannot be recomputed: {type(error).__name__}: {error}"


def _money(facts: Sequence[Fact[Any]]) -> list[tuple[str, Interval, str, Any]]:
    entries = (
        (fact, entry)
        for fact in facts
        if isinstance(fact.event, EntriesPosted)
        for entry in fact.event.entries
    )
    return [(fact.party, fact.interval, entry.market, entry.postings) for fact, entry in entries]


def _change(before: Encoded, after: Encoded | None, *, new_fields_allowed: bool) -> str:
    if after is None or after[0].type != before[0].type:
        return "is no longer decided"
    if after[0] != before[0]:
        return "has another party, interval or time"
    name = (
        ""
        if before[1] == after[1]
        else _first_changed_field(json.loads(before[1]), json.loads(after[1]), new_fields_allowed)
    )
    return name and f"differs in {name}"


def _first_changed_field(before: dict[str, Any], after: dict[str, Any], new_fields_allowed: bool) -> str:
    """An earlier release could not record a field that was added later, so that is no difference."""
    for name in before if new_fields_allowed else before | after:
        old, new = before.get(name), after.get(name)
        if isinstance(old, dict) and isinstance(new, dict) and "array" not in old:
            if inner := _first_changed_field(old, new, new_fields_allowed):
                return f"{name}.{inner}"
        elif old != new:
            return name
    return ""
