"""What a report says about one ledger."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from itertools import accumulate
from typing import Any

from domain.accounting.entries import CENT, Book, money
from domain.accounting.events import EntriesPosted
from domain.core.charts import Chart, Trace
from domain.core.intervals import Interval
from domain.core.portfolio import Portfolio
from domain.core.run_events import RunCompleted
from persistence.ledger.ledger import Ledger
from pipelines.engine.books import PostedEntry, main_book
from pipelines.engine.model import View
from pipelines.engine.wiring import strategy_of
from pipelines.queries.hindsight import hindsight_of
from pipelines.queries.history import (
    LISTED_AS_RUNS,
    Selection,
    StoredEvent,
    find_events,
    party_label,
)
from pipelines.queries.outcomes import ACKNOWLEDGED, RunOutcome, with_outcomes
from pipelines.queries.results import (
    book_keepers,
    is_same_case,
    price_gaps_in,
    shares_of_perfect,
    yardsticks_of,
)
from pipelines.queries.tables import GENERAL_TABLES, entries_in, statement_lines

_EXTREMES_SHOWN = 5
_FEWEST_FOR_A_CURVE = 5


@dataclass(frozen=True)
class StatementTable:
    """One party's statement, with a line for each market."""

    party: str
    lines: list[Mapping[str, Any]]
    total: Decimal  # the exact sum, rounded
    is_in_benefit: bool

    @property
    def rounding(self) -> Decimal:
        """By how much the total differs from the sum of the rounded lines."""
        return self.total - sum(line["amount"] for line in self.lines)


@dataclass(frozen=True)
class Incident:
    """Runs of one kind that did not go as planned, for one reason."""

    kind: str
    status: str
    reason: str
    runs: list[RunOutcome] = field(default_factory=list)


class LedgerReport:
    """One column of a report."""

    def __init__(self, ledger: Ledger, selection: Selection, label: str | None) -> None:
        self.ledger, (self.head_position, self.head_hash) = ledger.name, ledger.head()
        self.view: View = selection.view(ledger)
        self.portfolio: Portfolio = self.view.portfolio
        self.label = label or self.portfolio.strategy
        self.hindsight = hindsight_of(self.view)
        scope = Selection(self.portfolio.name, self.view.interval, selection.reader)
        self._read_books(find_events(ledger, scope, types=[EntriesPosted.__name__]), selection.book)
        self._read_runs(with_outcomes(ledger, self.view, find_events(ledger, scope, types=LISTED_AS_RUNS)))
        self.price_gaps, yardsticks = price_gaps_in(self.view), yardsticks_of(self.view)
        self.gain_over_self_consumption = (
            self.benefit - yardsticks.self_consumption_benefit if yardsticks else None
        )
        self.stored_energy_value = yardsticks.stored_energy_value if yardsticks else None
        self.share_of_perfect: float | None = None  # it depends on the other columns
        strategy = strategy_of(self.portfolio)
        self.figures = {
            name: value for figure in strategy.figures for name, value in figure(self.view).items()
        }
        self.charts = [chart for charts in strategy.charts for chart in charts(self.view)]

    @property
    def benefit(self) -> Decimal:
        """The net result of all markets, after wear."""
        return sum(self.by_market.values(), Decimal(0))

    @property
    def wear(self) -> Decimal:
        """The part of the benefit that is battery wear, and so is negative or zero."""
        return self.by_market.get("wear", Decimal(0))

    @property
    def run_count(self) -> int:
        """How many runs the period had, failed ones included."""
        return sum(counts.total() - counts["not run"] for counts in self.run_counts.values())

    @property
    def extremes(self) -> list[tuple[str, list[Interval]]]:
        """The best and the worst few intervals by benefit, each under its heading."""
        ranked = sorted(self.by_interval, key=self.by_interval.__getitem__)
        count = min(_EXTREMES_SHOWN, len(ranked) // 2)
        return [("Best", ranked[::-1][:count]), ("Worst", ranked[:count])] if count else []

    def _read_books(self, events: Iterable[StoredEvent], book: Book | None) -> None:
        both = entries_in(events, self.view, tuple(Book))
        self.book = book or main_book(both)
        posted = [each for each in both if each.book is self.book]
        self.has_other_book = len(posted) < len(both)
        self.provisional: Decimal | None = None  # the part of the benefit that rests on estimates
        self.by_market = defaultdict[str, Decimal](Decimal)
        self.by_interval = defaultdict[Interval, Decimal](Decimal)
        self.event_of: dict[Interval, int] = {}
        counted = book_keepers(self.view)
        for position, fact, entry, _, is_provisional in posted:
            if fact.party in counted:
                benefit = entry.benefit
                self.by_market[entry.market] += benefit
                self.by_interval[fact.interval] += benefit
                self.event_of.setdefault(fact.interval, position)
                if is_provisional:
                    self.provisional = (self.provisional or Decimal(0)) + benefit
        self.statements = statement_tables(posted, self.view)

    def _read_runs(self, runs: Iterable[RunOutcome]) -> None:
        self.run_counts = defaultdict[str, Counter[str]](Counter)
        self.outcome_counts = defaultdict[str, Counter[str]](Counter)
        self.versions: set[str] = set()
        incidents: dict[tuple[str, str, str], Incident] = {}
        missed = set[tuple[str, Interval]]()
        for run in runs:
            event, gate = run.fact.event, (run.fact.event.kind, run.fact.interval)
            self.run_counts[event.kind][run.status[0]] += 1
            if run.outcome and not (run.is_missed and gate in missed):
                self.outcome_counts[event.kind][run.outcome] += 1
            if run.is_missed:
                missed.add(gate)
            if isinstance(event, RunCompleted):
                self.versions.add(event.versions)
            is_untraded = run.submissions and run.outcome != ACKNOWLEDGED
            status, reason = (run.outcome, run.outcome_reason) if is_untraded else run.status
            if reason or is_untraded:
                # Reasons that differ only in their numbers, such as an age, are one incident.
                key = (event.kind, status, "".join(filter(str.isalpha, reason)))
                incidents.setdefault(key, Incident(event.kind, status, reason)).runs.append(run)
        self.incidents = list(incidents.values())


def compare_with_perfect(columns: Sequence[LedgerReport]) -> None:
    """Give each column its share of perfect foresight, where that was run for the same case."""
    for column in columns:
        alike = [column, *(other for other in columns if is_same_case(column.view, other.view))]
        gains = [(each.gain_over_self_consumption, each.hindsight) for each in alike]
        column.share_of_perfect = shares_of_perfect(gains)[0]


def statement_tables(posted: Sequence[PostedEntry], view: View) -> list[StatementTable]:
    """Each party's statement of some entries, which are all in one book."""
    totals, counted = defaultdict[str, Decimal](Decimal), book_keepers(view)
    for each in posted:
        totals[each.fact.party] += each.entry.benefit
    columns = GENERAL_TABLES["statement"].header.split(",")
    lines = [dict(zip(columns, line, strict=True)) for line in statement_lines(posted, view)]
    return [
        StatementTable(
            party,
            [line for line in lines if line["party"] == party_label(party)],
            money(total, CENT),
            party in counted,
        )
        for party, total in sorted(totals.items())
    ]


def benefit_charts(columns: Sequence[LedgerReport]) -> list[Chart]:
    """The columns' benefit over time and by day, where there is enough of it to draw."""
    currency = columns[0].portfolio.currency
    charts = []
    if any(len(column.by_interval) >= _FEWEST_FOR_A_CURVE for column in columns):
        charts.append(Chart("Benefit so far", currency, [_running_total(column) for column in columns]))
    by_day = [_by_day(column) for column in columns]
    days = sorted({day for totals in by_day for day in totals})
    if len(days) > 1:
        labels = [
            f"{day.day} {day:%b}" + (f" {day:%Y}" if days[0].year != days[-1].year else "") for day in days
        ]
        traces = [
            Trace(column.label, labels, [float(totals.get(day, "nan")) for day in days], "bar")
            for column, totals in zip(columns, by_day, strict=True)
        ]
        charts.append(Chart("Benefit by day", currency, traces))
    return charts


def _running_total(column: LedgerReport) -> Trace:
    by_end = defaultdict[datetime, Decimal](Decimal, {column.view.interval.start: Decimal(0)})
    for interval, benefit in column.by_interval.items():
        by_end[interval.end] += benefit
    ends = sorted(by_end)
    return Trace(column.label, ends, [float(total) for total in accumulate(by_end[end] for end in ends)])


def _by_day(column: LedgerReport) -> dict[date, Decimal]:
    totals = defaultdict[date, Decimal](Decimal)
    for interval, benefit in column.by_interval.items():
        totals[column.portfolio.local(interval.start).date()] += benefit
    return totals
