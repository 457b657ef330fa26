"""The runs that complete another, such as a clearing. Each is made as soon as what it needs has arrived."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from domain.core.errors import NotReady
from domain.core.events import PUBLIC
from domain.core.input_events import PortfolioConfigured
from domain.core.intervals import ALWAYS, Interval
from domain.core.known import Known
from domain.core.portfolio import Portfolio
from domain.core.run_events import RunCompleted
from domain.core.trading import trades_on_paper
from persistence.ledger.filters import EventFilter
from persistence.ledger.ledger import Ledger
from persistence.ledger.queries import intervals_without
from persistence.ledger.sources import Snapshot
from pipelines.engine.executor import Job, RunConditions, completing_kinds
from pipelines.engine.model import RunKind
from pipelines.engine.wiring import strategy_of
from pipelines.live.recording import (
    Clock,
    SomeNotReady,
    note_failure,
    public_cause_of,
    record_run,
)

# How long after its interval a follow-up keeps being tried.
PATIENCE = timedelta(days=3)


@dataclass(frozen=True)
class FollowUps:
    """Finds and makes one portfolio's outstanding follow-up runs."""

    ledger: Ledger
    portfolio: Portfolio
    conditions: RunConditions
    result_wait: timedelta  # before one that is not ready takes its fallback steps
    now: Clock

    def complete(
        self, window: Interval, due_by: datetime, stop_at: datetime = ALWAYS.end
    ) -> dict[Job, Exception]:
        """Make those that are due, and return why each of the rest is held up. One never stops another."""
        held_up: dict[Job, Exception] = {}
        while due := [job for job in self._unfinished(window) if job.clock <= due_by and job not in held_up]:
            for job in sorted(due, key=lambda job: (job.clock, job.interval.end)):
                if self.now() >= stop_at:
                    return held_up
                error = self._make(job)
                if error is None:
                    # It may have made another due that belongs before the next.
                    break
                held_up[job] = error
        return held_up

    def kinds_after(self, kind_name: str) -> list[str]:
        """The names of the kinds that follow this one, directly or through another."""
        direct = [kind.name for kind in strategy_of(self.portfolio).kinds if kind.follows == kind_name]
        return direct + [later for name in direct for later in self.kinds_after(name)]

    def _make(self, job: Job) -> Exception | None:
        error = self._attempt(job, self.conditions)
        if error is not None and self._must_fall_back(job, error):
            error = self._attempt(job, replace(self.conditions, fallback_reason=public_cause_of(error)))
        return error

    def _attempt(self, job: Job, conditions: RunConditions) -> Exception | None:
        name = self.portfolio.name
        # Off paper it waited for a real result, so it is dated when it is made.
        timed = job if trades_on_paper(self.portfolio) else replace(job, clock=max(job.clock, self.now()))
        try:
            waiting = record_run(self.ledger, name, timed, conditions).waiting
        except NotReady as missing:
            return missing
        except Exception as error:
            note_failure(self.ledger, name, job, error, self.now())
            return error
        return SomeNotReady("; ".join(waiting)) if waiting else None

    def _must_fall_back(self, job: Job, error: Exception) -> bool:
        """Homes cannot wait for ever. On paper, though, an interval that is over has no homes waiting."""
        now = self.now()
        if not self._kinds()[job.kind][1].fallback:
            return False
        if trades_on_paper(self.portfolio) and now >= job.interval.end:
            return False
        return not isinstance(error, NotReady) or now >= job.clock + self.result_wait

    def _unfinished(self, window: Interval) -> list[Job]:
        """A follow-up has the interval of the run that it completes, whatever the settings have become."""
        jobs = [
            Job(kind.name, interval, kind.clock(portfolio, interval))
            for portfolio, kind in self._kinds().values()
            for interval in self._not_followed(kind, window)
        ]
        return [job for job in jobs if self.ledger.receipt(job.key(self.portfolio.name)) is None]

    def _kinds(self) -> dict[str, tuple[Portfolio, RunKind]]:
        known = Known(Snapshot(self.ledger, self.portfolio.name))
        used = completing_kinds(known) if known.parties(PortfolioConfigured) else []
        return {kind.name: (portfolio, kind) for portfolio, kind in used if kind.follows}

    def _not_followed(self, kind: RunKind, window: Interval) -> list[Interval]:
        """The database takes the difference, so that days of finished runs are not fetched each time."""
        runs = EventFilter(
            portfolio=self.portfolio.name, types=[RunCompleted.__name__], parties=[PUBLIC], overlapping=window
        )
        return intervals_without(
            self.ledger, replace(runs, topics=[kind.follows or ""]), replace(runs, topics=[kind.name])
        )
