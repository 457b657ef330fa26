"""Writing to the live ledger, where several processes may be doing the same work."""

import logging
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple
from zlib import crc32

from domain.accounting.events import PeriodRestated
from domain.assets.events import AggregatorsListed, DevicesRegistered, HomesRegistered
from domain.core.errors import Failure, InputError, NotReady
from domain.core.events import OPERATOR, Fact
from domain.core.input_events import OperatorConfigured, PortfolioConfigured
from domain.core.intervals import Interval
from domain.core.known import Known
from domain.core.run_events import RunFailed
from domain.core.trading_events import TradingHalted
from persistence.ledger.appending import Batch, Conflict, Outdated, Receipt
from persistence.ledger.filters import EventFilter
from persistence.ledger.ledger import Ledger
from persistence.ledger.sources import Snapshot
from pipelines.engine.executor import Job, RunConditions, decide, settings_and_kind

logger = logging.getLogger(__name__)

Clock = Callable[[], datetime]

_ATTEMPTS = 5
# A run that did not see one of these is decided again.
OUTDATING_EVENTS = (
    *(PortfolioConfigured, OperatorConfigured, TradingHalted),
    *(AggregatorsListed, HomesRegistered, DevicesRegistered, PeriodRestated),
)


class RecordedRun(NamedTuple):
    """What came of deciding a run and storing it."""

    receipt: Receipt | None  # None if it had nothing to add
    waiting: list[str]  # why parts of it are left for later


class SomeNotReady(NotReady):
    """A run was made for some aggregators, and others wait. The message names them."""


def utc_now() -> datetime:
    """The real `Clock`."""
    return datetime.now(UTC)


def record_run(
    ledger: Ledger,
    portfolio: str,
    job: Job,
    conditions: RunConditions,
    *,
    key: str | None = None,
    again: bool = False,
) -> RecordedRun:
    """Decide a run on the ledger as it stands and append it, deciding anew if that has become out of date.

    A run made `again` is stored only if it yields something. Without a `key`, it is named by the head it saw.
    """
    for attempts_left in reversed(range(_ATTEMPTS)):
        snapshot = Snapshot.for_run(ledger, portfolio, job.interval)
        facts, waiting = decide(snapshot, job, conditions)
        # A follow-up's own key is kept for the run that leaves nothing.
        is_extra = bool(waiting) and not settings_and_kind(Known(snapshot), job)[1].revisable
        if (again or is_extra) and len(facts) == 1:
            break
        own_key = key if again else None if is_extra else job.key(portfolio)
        name = own_key or f"{job.key(portfolio)}/at/{snapshot.head}"
        try:
            [receipt] = ledger.append(
                [Batch(name, portfolio, facts, snapshot.head, _outdating(portfolio, facts))]
            )
        except Conflict:
            return RecordedRun(_recorded(ledger, name), waiting)
        except Outdated:
            if not attempts_left:
                raise
        else:
            return RecordedRun(receipt, waiting)
    return RecordedRun(None, waiting)


def commit_first(ledger: Ledger, portfolio: str, key: str, facts: Sequence[Fact[Any]]) -> Receipt:
    """Append a run's events. If another process was first, what it recorded stands."""
    try:
        return ledger.append([Batch(key, portfolio, facts)])[0]
    except Conflict:
        return _recorded(ledger, key)


def record_failure(ledger: Ledger, portfolio: str, job: Job, cause: str, now: datetime) -> Receipt:
    """Append a RunFailed: once for each cause, however often the run is tried."""
    failed = Fact(RunFailed(kind=job.kind, cause=cause), job.interval, now, OPERATOR)
    return commit_first(
        ledger, portfolio, f"{job.key(portfolio)}/failed/{crc32(cause.encode()):08x}", [failed]
    )


def note_failure(ledger: Ledger, portfolio: str, job: Job, error: Exception, now: datetime) -> None:
    """Record the failure of a run that nobody is watching, and log an unforeseen one the first time."""
    if record_failure(ledger, portfolio, job, cause_of(error), now).is_new and not is_foreseen(error):
        logger.error("run %s failed", job.key(portfolio), exc_info=error)


def is_foreseen(error: BaseException) -> bool:
    """Whether an error's message says it all, so that a traceback would add nothing."""
    return isinstance(error, InputError | NotReady | Failure)


def cause_of(error: BaseException) -> str:
    """An error in words for the operator, with its type if it was unforeseen."""
    return str(error) if is_foreseen(error) else f"{type(error).__name__}: {error}"


def public_cause_of(error: BaseException) -> str:
    """An error in words for a run's record, which every aggregator reads.

    An unforeseen message is left out, since it could name another aggregator's home.
    """
    if isinstance(error, SomeNotReady):
        return "a market's result has not arrived for every aggregator"
    return str(error) if is_foreseen(error) else f"{type(error).__name__}; the operator's log has the details"


def _recorded(ledger: Ledger, key: str) -> Receipt:
    receipt = ledger.receipt(key)
    assert receipt is not None
    return receipt


def _outdating(portfolio: str, facts: Sequence[Fact[Any]]) -> list[EventFilter]:
    """New settings, homes or a halt; or the same decision by another run, which would be posted twice."""
    filters = [EventFilter(portfolio=portfolio, types=[each.__name__ for each in OUTDATING_EVENTS])]
    if decided := [fact for fact in facts if fact.step]:
        span = Interval(
            min(fact.interval.start for fact in decided), max(fact.interval.end for fact in decided)
        )
        types = {type(fact.event).__name__ for fact in decided}
        filters.append(EventFilter(portfolio=portfolio, types=types, decided=True, overlapping=span))
    return filters
