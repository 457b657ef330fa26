"""Runs on the live ledger."""

import logging
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Any

from domain.errors import Failure, InputError, NotReady
from domain.events import OPERATOR, PUBLIC, Fact
from domain.intervals import Interval
from domain.known import HINDSIGHT, Stream
from domain.portfolio import Portfolio
from domain.run_events import RunCompleted, RunFailed
from persistence.appending import Batch, Conflict, Receipt
from persistence.ledger import Ledger
from persistence.sources import Snapshot
from pipelines.runs.deciding import Conditions, Job, decide, strategy_of
from pipelines.runs.model import RunKind

logger = logging.getLogger(__name__)

# How long a run that completes another, such as a clearing, keeps being tried.
PATIENCE = timedelta(days=3)
_MOMENT = timedelta(microseconds=1)


@dataclass(frozen=True)
class RunResult:
    run: str
    is_new: bool
    facts: list[Fact[Any]]  # its own events, then those of the runs that have completed it
    waiting: list[str] = field(default_factory=list)  # why the rest cannot run yet

    def headline(self) -> dict[str, Any]:
        return {key: value for fact in self.facts for key, value in fact.event.headline().items()}


class LiveRunner:
    def __init__(self, ledger: Ledger, portfolio: Portfolio, conditions: Conditions | None = None) -> None:
        self._ledger, self._portfolio = ledger, portfolio
        self._conditions = conditions or Conditions()
        self._strategy = strategy_of(portfolio)

    def job(self, kind_name: str, start: datetime) -> Job:
        """A run cannot know the future, so its clock is never later than now."""
        portfolio = self._portfolio
        commands = [kind.name for kind in self._strategy.kinds if not kind.follows]
        if kind_name not in commands:
            raise InputError(
                f"strategy {portfolio.strategy} has no {kind_name} run; it has {', '.join(commands)}"
            )
        kind = self._strategy.kind(kind_name)
        nearby = kind.intervals(portfolio, Interval(start - timedelta(days=2), start + _MOMENT))
        if not nearby:
            raise InputError(f"portfolio {portfolio.name} is not set up for {kind_name} runs")
        if nearby[-1].start != start:
            before = portfolio.local(nearby[-1].start).isoformat(timespec="minutes")
            raise InputError(f"--at must be the start of a {kind_name} interval, such as {before}")
        return Job(kind_name, nearby[-1], min(kind.clock(portfolio, nearby[-1]), datetime.now(UTC)))

    def run(self, job: Job) -> RunResult:
        """Doing it again returns the first result. Runs that were waiting for data go before and after it."""
        self.complete_waiting(job.interval.end, job.clock)
        kind = self._strategy.kind(job.kind)
        receipt = self._ledger.receipt(job.key(self._portfolio.name))
        if receipt is None:
            receipt = self._commit(job.key(self._portfolio.name), self._decide_or_fall_back(kind, job))
        elif kind.revisable:
            receipt = self._revise(kind, job, receipt)
        waiting = self.complete_waiting(job.interval.end, datetime.now(UTC))
        later = [
            self._ledger.receipt(replace(job, kind=k.name).key(self._portfolio.name))
            for k in self._followers(kind)
        ]
        facts = [
            fact for stored in (receipt, *later) if stored for fact in self._ledger.load(stored.positions)
        ]
        reasons = [reason for other, reason in waiting.items() if other.interval.overlaps(job.interval)]
        return RunResult(receipt.run, receipt.is_new, facts, reasons)

    def complete_waiting(self, until: datetime, now: datetime) -> dict[Job, str]:
        """Make the follow-up runs that are due for intervals before `until`. Returns those still waiting."""
        window, waiting = Interval(until - PATIENCE, until), dict[Job, str]()
        while due := [job for job in self._unfinished(window) if job.clock <= now and job not in waiting]:
            # One at a time, since each may make another due that belongs before the next.
            job = min(due, key=lambda job: (job.clock, job.interval.end))
            try:
                self._commit(job.key(self._portfolio.name), self._decide(job, self._conditions))
            except NotReady as missing:
                waiting[job] = f"{job.kind}: {missing}"
        return waiting

    def _followers(self, kind: RunKind) -> list[RunKind]:
        direct = [other for other in self._strategy.kinds if other.follows == kind.name]
        return direct + [later for other in direct for later in self._followers(other)]

    def _unfinished(self, window: Interval) -> list[Job]:
        snapshot = Snapshot(self._ledger, self._portfolio.name)

        def completed(kind_name: str) -> set[Interval]:
            headers = snapshot.overlapping(
                Stream(RunCompleted.__name__, kind_name, PUBLIC), window, HINDSIGHT
            )
            return {Interval(header.start, header.end) for header in headers}

        jobs = []
        for kind in self._strategy.kinds:
            if kind.follows:
                done = completed(kind.name)
                for parent in completed(kind.follows) - done:
                    own = kind.intervals(self._portfolio, parent)
                    jobs += [Job(kind.name, i, kind.clock(self._portfolio, i)) for i in own if i not in done]
        return [job for job in jobs if job.interval.overlaps(window)]

    def _decide(self, job: Job, conditions: Conditions) -> list[Fact[Any]]:
        return decide(Snapshot(self._ledger, self._portfolio.name), job, conditions)

    def _decide_or_fall_back(self, kind: RunKind, job: Job) -> list[Fact[Any]]:
        """A missed gate costs more than a cautious bid, so any failure leads to the fallback if there is one."""
        attempts = [self._conditions]
        while True:
            try:
                return self._decide(job, attempts[-1])
            except InputError:
                raise
            except Exception as error:
                cause = str(error) if isinstance(error, NotReady) else f"{type(error).__name__}: {error}"
                if not isinstance(error, NotReady):
                    logger.exception("run %s failed", job.key(self._portfolio.name))
                if not kind.fallback or attempts[-1].fallback_reason:
                    raise self._failure(job, cause) from error
                attempts.append(replace(self._conditions, fallback_reason=cause))

    def _revise(self, kind: RunKind, job: Job, receipt: Receipt) -> Receipt:
        key, revision = job.key(self._portfolio.name), 2
        while later := self._ledger.receipt(f"{key}/{revision}"):
            receipt, revision = later, revision + 1
        facts = self._decide_or_fall_back(kind, replace(job, clock=datetime.now(UTC)))
        return self._commit(f"{key}/{revision}", facts) if len(facts) > 1 else receipt

    def _commit(self, key: str, facts: list[Fact[Any]]) -> Receipt:
        try:
            return self._ledger.append([Batch(key, self._portfolio.name, facts)])[0]
        except Conflict:
            # Another runner was first, and its decision stands.
            receipt = self._ledger.receipt(key)
            assert receipt is not None
            return receipt

    def _failure(self, job: Job, cause: str) -> Failure:
        now, key = datetime.now(UTC), job.key(self._portfolio.name)
        failed = Fact(RunFailed(kind=job.kind, cause=cause), job.interval, now, OPERATOR)
        self._commit(f"{key}/failed/{now.timestamp()}", [failed])
        return Failure(f"run {key} failed: {cause}")
