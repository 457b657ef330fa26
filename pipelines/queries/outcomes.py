"""What became of the submissions of each run. A run that completed may still have traded nothing."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

from domain.core.events import Fact, Submission, event_types
from domain.core.known import Known
from domain.core.operation_events import GateMissed
from domain.core.run_events import RunCompleted, RunFailed
from domain.core.trading_events import SubmissionWithheld
from persistence.ledger.filters import EventFilter
from persistence.ledger.ledger import Ledger
from persistence.ledger.queries import newest_rows, rows_of_runs
from persistence.ledger.rows import Row
from persistence.projections.outbox import answer_key
from pipelines.engine.executor import strategies_used
from pipelines.engine.model import View
from pipelines.engine.wiring import strategy_of
from pipelines.queries.history import Selection, StoredEvent, run_status

MISSED = "missed"
REJECTED = "rejected"
ABANDONED = "abandoned"
WITHHELD = "withheld"
ACKNOWLEDGED = "acknowledged"
UNANSWERED = "unanswered"  # no outcome yet
WORST_FIRST = (MISSED, REJECTED, ABANDONED, WITHHELD, UNANSWERED, ACKNOWLEDGED)

_RUNS_AT_ONCE = 500


class SubmissionOutcome(NamedTuple):
    """What became of one party's bid or offer."""

    position: int  # of the submission, or of the event that was recorded in its place
    party: str
    outcome: str
    reason: str


@dataclass(frozen=True)
class RunOutcome:
    """One line of a list of runs: a run, or a gate that had none, and what became of its submissions."""

    fact: Fact[Any]  # a RunCompleted, RunFailed or GateMissed
    row: Row | None = None  # None for a missed gate that is not on the record yet
    submissions: tuple[SubmissionOutcome, ...] = ()  # those that the reader may see
    is_missed: bool = False

    @property
    def outcome(self) -> str:
        """The worst among its submissions; empty if it had nothing to submit."""
        if self.is_missed:
            return MISSED
        return min((each.outcome for each in self.submissions), key=WORST_FIRST.index, default="")

    @property
    def outcome_reason(self) -> str:
        """Why it came to that, unless all went well."""
        if self.is_missed:
            return self.status[1]
        worst = self.outcome
        return next((each.reason for each in self.submissions if each.outcome == worst), "")

    @property
    def status(self) -> tuple[str, str]:
        """How the run itself ended, and why."""
        return run_status(self.fact.event)

    @property
    def launched_by(self) -> str:
        """Who or what started the run; empty if that was not recorded."""
        return self.fact.event.launched_by if isinstance(self.fact.event, RunCompleted) else ""


@cache
def submission_types() -> tuple[type[Any], ...]:
    """Every type of submission, and the event that is recorded in place of one."""
    return (*(each for each in event_types().values() if issubclass(each, Submission)), SubmissionWithheld)


def gated_kinds(known: Known) -> set[str]:
    """The kinds of run that have a gate, under any strategy that the portfolio has used."""
    strategies = map(strategy_of, strategies_used(known))
    return {kind.name for strategy in strategies for kind in strategy.kinds if kind.gate}


def is_miss(known: Known, fact: Fact[Any], gated: set[str]) -> bool:
    """Whether a record is of a gate that got no bid. A failure is not, if another try completed."""
    if not isinstance(fact.event, RunFailed):
        return isinstance(fact.event, GateMissed)
    if fact.event.kind not in gated:
        return False
    return not known.headers(RunCompleted, fact.interval, topic=fact.event.kind)


def with_outcomes(ledger: Ledger, view: View, records: Iterable[StoredEvent]) -> Iterator[RunOutcome]:
    """The records of runs in the same order, each with what the view's reader may see of its outcome."""
    gated, remaining = gated_kinds(view.known), iter(records)
    while page := list(islice(remaining, _RUNS_AT_ONCE)):
        by_run = _submissions_by_run(ledger, view, [row.run for row, _ in page])
        for row, fact in page:
            yield RunOutcome(fact, row, tuple(by_run[row.run]), is_miss(view.known, fact, gated))


def bids_before(
    ledger: Ledger, view: View, count: int, before: int | None = None
) -> tuple[list[RunOutcome], int | None]:
    """The last bids and missed gates to be recorded before a position, and the position to go on from."""
    types = [*(each.__name__ for each in submission_types()), GateMissed.__name__, RunFailed.__name__]
    earlier = range(1, view.known.source.head + 1 if before is None else before)
    rows = newest_rows(ledger, replace(_visible(view), types=types, positions=earlier), count + 1)
    # A page ends between two runs, so that none is listed twice.
    shown = rows[:count]
    if len(rows) > count and shown[-1].envelope.type != GateMissed.__name__:
        receipt = ledger.receipt(shown[-1].run)
        return bids_of(ledger, view, shown), receipt.first_position if receipt else None
    return bids_of(ledger, view, shown), shown[-1].position if len(rows) > count else None


def bids_of(ledger: Ledger, view: View, rows: Sequence[Row]) -> list[RunOutcome]:
    """The bids that some submissions, failures and missed gates belong to, latest interval first."""
    misses = [row for row in rows if row.envelope.type in (GateMissed.__name__, RunFailed.__name__)]
    runs = {row.run for row in rows} - {row.run for row in misses}
    records = misses + rows_of_runs(ledger, runs, EventFilter(types=[RunCompleted.__name__]))
    found = with_outcomes(ledger, view, map(StoredEvent, records, ledger.decode(records)))
    return one_per_gate(each for each in found if each.outcome)


def one_per_gate(bids: Iterable[RunOutcome]) -> list[RunOutcome]:
    """Latest interval first. A gate that was missed is listed once, by a failure if there is one to say why."""
    kept: dict[object, RunOutcome] = {}
    for bid in sorted(bids, key=lambda each: isinstance(each.fact.event, RunFailed)):
        kept[(bid.fact.event.kind, bid.fact.interval) if bid.is_missed else bid.row] = bid
    return sorted(kept.values(), key=lambda each: (each.fact.interval, each.fact.known_at), reverse=True)


def _submissions_by_run(ledger: Ledger, view: View, runs: list[str]) -> dict[str, list[SubmissionOutcome]]:
    visible = _visible(view)
    rows = rows_of_runs(ledger, runs, replace(visible, types=[each.__name__ for each in submission_types()]))
    withheld = [row for row in rows if row.envelope.type == SubmissionWithheld.__name__]
    told = withheld + rows_of_runs(ledger, list(map(answer_key, rows)), visible)
    events = {row.position: fact.event for row, fact in zip(told, ledger.decode(told), strict=True)}
    answers = {row.run: events[row.position] for row in told[len(withheld) :]}
    found = defaultdict[str, list[SubmissionOutcome]](list)
    for row in rows:
        if row.position in events:
            outcome, reason = WITHHELD, events[row.position].reason
        elif answer := answers.get(answer_key(row)):
            outcome, reason = answer.status, "" if answer.status == ACKNOWLEDGED else answer.detail
        elif view.portfolio.backtest:  # Its simulated market takes every bid, and writes no answer.
            outcome, reason = ACKNOWLEDGED, ""
        else:
            outcome, reason = UNANSWERED, "the gateway has not answered yet"
        found[row.run].append(SubmissionOutcome(row.position, row.envelope.party, outcome, reason))
    return found


def _visible(view: View) -> EventFilter:
    return Selection(view.portfolio.name, None, view.known.reader, view.known.source.head).events()
