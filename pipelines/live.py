"""Runs on the live ledger: decide before the gate, commit, and only then send."""

import logging
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, Self

from domain.errors import Failure, InputError, NotReady
from domain.events import Fact
from domain.intervals import Interval
from domain.portfolio import Portfolio
from domain.trading.events import SubmissionAcknowledged, SubmissionAnswered
from persistence.appending import Receipt
from persistence.claims import claim
from persistence.ledger import Ledger
from persistence.outbox import answers_to
from persistence.sources import Snapshot
from pipelines.follow_ups import PATIENCE, FollowUps
from pipelines.gates.slots import REACH, closing_time, commands
from pipelines.gates.worker import run_in_worker
from pipelines.gateways.choosing import outside_gateway
from pipelines.gateways.sending import Sender
from pipelines.operations_settings import OperationsSettings
from pipelines.portfolio_file import PortfolioFile
from pipelines.recording import Clock, cause_of, commit_first, is_foreseen, record_failure, utc_now
from pipelines.runs.deciding import Conditions, Job, decide, strategy_of
from pipelines.runs.model import RunKind
from pipelines.runs.trading import trades_on_paper
from pipelines.scale_out import configured_mapper

logger = logging.getLogger(__name__)

# Shares of the time left before the gate. The last attempt leaves the rest for sending.
_FOLLOW_UPS_SHARE, _FIRST_ATTEMPT_SHARE, _LAST_ATTEMPT_SHARE = 0.1, 0.6, 0.8
_LONGEST_RUN = timedelta(hours=1)
_SENDING_PATIENCE = timedelta(seconds=30)
_MOMENT = timedelta(microseconds=1)


@dataclass(frozen=True)
class RunResult:
    run: str
    is_new: bool
    facts: list[Fact[Any]]  # its own events, the answers to its submissions, then the runs that completed it
    unanswered: dict[str, str] = field(default_factory=dict)  # why, by reference
    waiting: list[str] = field(default_factory=list)  # why the rest cannot run yet

    def headline(self) -> dict[str, Any]:
        return {key: value for fact in self.facts for key, value in fact.event.headline().items()}

    def submissions(self) -> list[dict[str, str]]:
        answers = [fact.event for fact in self.facts if isinstance(fact.event, SubmissionAnswered)]
        states = [(answer.reference, answer.status, answer.detail) for answer in answers]
        states += [(reference, "unanswered", trouble) for reference, trouble in self.unanswered.items()]
        return [dict(zip(("reference", "status", "detail"), state, strict=True)) for state in states]

    @property
    def all_acknowledged(self) -> bool:
        return all(each["status"] == SubmissionAcknowledged.status for each in self.submissions())


class LiveRunner:
    def __init__(
        self,
        ledger: Ledger,
        portfolio: Portfolio,
        conditions: Conditions | None = None,
        *,
        operations: OperationsSettings | None = None,
        directory: Path = Path(),
        now: Clock = utc_now,
    ) -> None:
        self.ledger, self.portfolio, self.now = ledger, portfolio, now
        self.operations = operations = operations or OperationsSettings()
        self._conditions = conditions or Conditions()
        gateway = outside_gateway(portfolio, operations, directory)
        self.sender = Sender(ledger, portfolio, gateway, operations.units, now)
        result_wait = timedelta(seconds=operations.result_wait_seconds)
        self.follow_ups = FollowUps(ledger, portfolio, self._conditions, result_wait, now)

    @classmethod
    def of(cls, ledger: Ledger, file: PortfolioFile, now: Clock = utc_now) -> Self:
        conditions, operations = Conditions(mapper=configured_mapper()), file.settings(OperationsSettings)
        return cls(
            ledger, file.portfolio, conditions, operations=operations, directory=file.path.parent, now=now
        )

    def job(self, kind_name: str, start: datetime) -> Job:
        """A run cannot know the future, so its clock is never later than now."""
        portfolio, kinds = self.portfolio, {kind.name: kind for kind in commands(self.portfolio)}
        if kind_name not in kinds:
            raise InputError(
                f"strategy {portfolio.strategy} has no {kind_name} run; it has {', '.join(kinds)}"
            )
        kind = kinds[kind_name]
        nearby = kind.intervals(portfolio, Interval(start - REACH, start + _MOMENT))
        if not nearby:
            raise InputError(f"portfolio {portfolio.name} is not set up for {kind_name} runs")
        if nearby[-1].start != start:
            raise InputError(
                f"--at must be the start of a {kind_name} interval, such as {self._local(nearby[-1].start)}"
            )
        job = Job(kind_name, nearby[-1], min(kind.clock(portfolio, nearby[-1]), self.now()))
        if not (trades_on_paper(portfolio) or self._time_left(job) or self.receipt(job)):
            raise InputError(f"{self._too_late(job)}; only the paper gateway accepts a past --at")
        return job

    def run(self, job: Job) -> RunResult:
        """Doing it again returns the first result. Runs that were waiting for data go before and after it."""
        window = Interval(job.interval.end - PATIENCE, job.interval.end)
        time_left = self._time_left(job) or _LONGEST_RUN
        self.follow_ups.complete(window, job.clock, stop_at=self.now() + time_left * _FOLLOW_UPS_SHARE)
        try:
            result = self.submit(job, late_on_paper=True)
        except NotReady as missing:
            raise self._failure(job, str(missing)) from missing
        held_up = self.follow_ups.complete(window, self.now())
        own = {other: error for other, error in held_up.items() if other.interval.overlaps(job.interval)}
        later_kinds = self.follow_ups.kinds_after(job.kind)
        for other, error in own.items():
            if other.kind in later_kinds and not isinstance(error, NotReady):
                raise error if isinstance(error, InputError) else self._failure(other, cause_of(error))
        later = [self.receipt(replace(job, kind=name)) for name in later_kinds]
        return replace(
            result,
            facts=result.facts
            + [fact for stored in later if stored for fact in self.ledger.load(stored.positions)],
            waiting=[f"{other.kind}: {cause_of(error)}" for other, error in own.items()],
        )

    def submit(self, job: Job, *, late_on_paper: bool = False, fallback_reason: str = "") -> RunResult:
        """The run alone, and the sending of what it submits. A revisable run may raise NotReady."""
        kind, receipt = self.kind(job.kind), self.receipt(job)
        conditions = replace(self._conditions, fallback_reason=fallback_reason)
        if receipt is None:
            with claim(self.ledger, job.key(self.portfolio.name), _LONGEST_RUN.total_seconds()):
                receipt = self._make(job, conditions, late_on_paper and trades_on_paper(self.portfolio))
        elif kind.revisable:
            receipt = self._revise(job, receipt)
        unanswered = self.sender.send(_SENDING_PATIENCE)
        positions = [*receipt.positions, *answers_to(self.ledger, receipt)]
        return RunResult(receipt.run, receipt.is_new, self.ledger.load(positions), unanswered)

    def receipt(self, job: Job) -> Receipt | None:
        return self.ledger.receipt(job.key(self.portfolio.name))

    def is_in_hand(self, job: Job) -> bool:
        """Whether some living process is making this run."""
        with claim(self.ledger, job.key(self.portfolio.name), seconds=10) as was_free:
            return not was_free

    def _make(self, job: Job, conditions: Conditions, may_be_late: bool) -> Receipt:
        if self.kind(job.kind).gate and self._time_left(job):
            return self._make_before_gate(job, conditions)
        if not (may_be_late or self._time_left(job)):
            raise self._failure(job, self._too_late(job))
        return self._commit(job.key(self.portfolio.name), self._decide_here(job, conditions))

    def _make_before_gate(self, job: Job, conditions: Conditions) -> Receipt:
        """A missed gate costs more than a cautious bid, so anything that goes wrong leads to the fallback."""
        is_last = bool(conditions.fallback_reason) or not self.kind(job.kind).fallback
        allowed = min(self._time_left(job), _LONGEST_RUN) * (
            _LAST_ATTEMPT_SHARE if is_last else _FIRST_ATTEMPT_SHARE
        )
        outcome = run_in_worker(self.ledger, self.portfolio.name, job, conditions, allowed.total_seconds())
        if receipt := self.receipt(job):
            return replace(receipt, is_new=not outcome.was_second)
        if is_last or not self._time_left(job):
            first_cause = (
                f" (it was the fallback: {conditions.fallback_reason})" if conditions.fallback_reason else ""
            )
            raise self._failure(job, outcome.trouble + first_cause)
        return self._make_before_gate(job, replace(conditions, fallback_reason=outcome.trouble))

    def _decide_here(self, job: Job, conditions: Conditions) -> list[Fact[Any]]:
        """For a run with no gate ahead of it, and so with no need to be stopped."""
        try:
            return decide(Snapshot(self.ledger, self.portfolio.name), job, conditions)
        except Exception as error:
            if isinstance(error, InputError) or (
                isinstance(error, NotReady) and self.kind(job.kind).revisable
            ):
                raise
            if not is_foreseen(error):
                logger.exception("run %s failed", job.key(self.portfolio.name))
            if conditions.fallback_reason or not self.kind(job.kind).fallback:
                raise self._failure(job, cause_of(error)) from error
            return self._decide_here(job, replace(conditions, fallback_reason=cause_of(error)))

    def _revise(self, job: Job, receipt: Receipt) -> Receipt:
        key, revision = job.key(self.portfolio.name), 2
        while later := self.ledger.receipt(f"{key}/{revision}"):
            receipt, revision = later, revision + 1
        facts = self._decide_here(replace(job, clock=self.now()), self._conditions)
        return self._commit(f"{key}/{revision}", facts) if len(facts) > 1 else receipt

    def kind(self, name: str) -> RunKind:
        return strategy_of(self.portfolio).kind(name)

    def _time_left(self, job: Job) -> timedelta:
        return max(closing_time(self.portfolio, self.kind(job.kind), job.interval) - self.now(), timedelta())

    def _too_late(self, job: Job) -> str:
        closed = closing_time(self.portfolio, self.kind(job.kind), job.interval)
        return f"the gate of the {job.kind} run for {self._local(job.interval.start)} closed at {self._local(closed)}"

    def _local(self, moment: datetime) -> str:
        return self.portfolio.local(moment).isoformat(timespec="minutes")

    def _commit(self, key: str, facts: list[Fact[Any]]) -> Receipt:
        return commit_first(self.ledger, self.portfolio.name, key, facts)

    def _failure(self, job: Job, cause: str) -> Failure:
        record_failure(self.ledger, self.portfolio.name, job, cause, self.now())
        return Failure(f"run {job.key(self.portfolio.name)} failed: {cause}")
