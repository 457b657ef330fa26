"""Which settled intervals are touched by data that came late or was corrected."""

from datetime import datetime

from domain.intervals import ALWAYS, Interval
from domain.portfolio import Portfolio
from domain.run_events import RunCompleted, RunFailed
from domain.trading.events import SubmissionAcknowledged
from persistence.ledger import Ledger
from pipelines.gates.slots import REACH, commands
from pipelines.runs.model import RunKind

# These belong to no step, and yet are not data.
_BOOKKEEPING = (RunCompleted, RunFailed, SubmissionAcknowledged)


def revised_intervals(
    ledger: Ledger, portfolio: Portfolio, kind: RunKind, positions: range, now: datetime
) -> list[Interval]:
    """The kind's finished intervals that the inputs at `positions` overlap. History in which nothing traded is not."""
    inputs = _spans(
        ledger,
        "position >= %(first)s AND position < %(stop)s AND step = '' AND type <> ALL(%(types)s)"
        " AND interval_start < %(now)s AND interval_start > %(always)s",
        portfolio=portfolio.name,
        first=positions.start,
        stop=positions.stop,
        types=[event_type.__name__ for event_type in _BOOKKEEPING],
        now=now,
        always=ALWAYS.start,
    )
    if not inputs:
        return []
    traded = _spans(
        ledger,
        "type = %(type)s AND topic = ANY(%(kinds)s) AND interval_end > %(start)s AND interval_start < %(end)s",
        portfolio=portfolio.name,
        type=RunCompleted.__name__,
        kinds=[other.name for other in commands(portfolio) if not other.revisable],
        start=inputs[0].start - REACH,
        end=inputs[-1].end + REACH,
    )
    candidates = {i for span in traded for i in kind.intervals(portfolio, _widened(span)) if i.overlaps(span)}
    return sorted(i for i in candidates if kind.clock(portfolio, i) <= now and any(map(i.overlaps, inputs)))


def _widened(span: Interval) -> Interval:
    return Interval(span.start - REACH, span.end)


def _spans(ledger: Ledger, where: str, **parameters: object) -> list[Interval]:
    """The stretches of time that the matching events cover, in order."""
    found = ledger.query(
        "SELECT DISTINCT interval_start, interval_end FROM events"
        f" WHERE ledger_id = %(ledger)s AND portfolio = %(portfolio)s AND {where} ORDER BY 1",
        **parameters,
    )
    spans: list[Interval] = []
    for start, end in found:
        if spans and start <= spans[-1].end:
            spans[-1] = Interval(spans[-1].start, max(end, spans[-1].end))
        else:
            spans.append(Interval(start, end))
    return spans
