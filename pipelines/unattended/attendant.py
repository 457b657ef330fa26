"""The work that cannot wait for a scheduler to start a process. It goes on even while Dagster is down."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from pathlib import Path

import psycopg
from sqlalchemy import Engine
from sqlalchemy.exc import OperationalError

from domain.intervals import Interval
from persistence.ledger import Ledger
from persistence.sources import Snapshot
from pipelines.follow_ups import PATIENCE
from pipelines.gates.slots import REACH, commands, next_slot
from pipelines.recording import Clock, cause_of, is_foreseen, utc_now
from pipelines.runs.deciding import decide
from pipelines.unattended.alerts import alarms, news, post_alert
from pipelines.unattended.desk import Desk, operations_of
from pipelines.unattended.gate_watch import GateWatch
from pipelines.unattended.intake import LivePoller

logger = logging.getLogger(__name__)

# Follow-ups this recent have a thread to themselves, so that no backlog delays a set-point.
_RECENT = timedelta(minutes=15)


@dataclass(frozen=True)
class Duty:
    name: str
    every_seconds: float
    work: Callable[[], object]

    def repeat(self, stopping: threading.Event) -> None:
        """A failure is logged when it first appears, and the work is tried again."""
        last_cause = ""
        while not stopping.is_set():
            try:
                self.work()
                last_cause = ""
            except Exception as error:
                is_outage = isinstance(error, OperationalError | psycopg.OperationalError)
                cause = "the database cannot be reached" if is_outage else cause_of(error)
                if cause != last_cause:
                    logger.error("%s: %s", self.name, cause, exc_info=not (is_outage or is_foreseen(error)))
                last_cause = cause
            stopping.wait(self.every_seconds)


def attend(
    engine: Engine, path: Path, stopping: threading.Event, now: Clock = utc_now
) -> list[threading.Thread]:
    """Start a thread for each of a portfolio's duties, so that a slow one delays no other."""

    def desk() -> Desk:
        return Desk(Ledger.open(engine), path, now)

    portfolio = desk().runner().portfolio
    gated = [kind.name for kind in commands(portfolio) if kind.gate]
    duties = [
        *(Duty(f"{name} gate", 1, partial(_watch_gate, desk(), GateWatch(name))) for name in gated),
        Duty("sending", 1, partial(_send, desk())),
        Duty("follow-ups", 1, partial(_follow_up, desk(), _RECENT)),
        Duty("older follow-ups", 60, lambda: _follow_up(desk(), PATIENCE)),
        Duty("live feed", 15, _FeedWatch(desk()).poll),
        Duty("log", 1, _Herald(desk(), _log).catch_up),
        Duty("alerts", 5, _Herald(desk(), _alert).catch_up),
    ]
    threads = [threading.Thread(target=duty.repeat, args=[stopping], daemon=True) for duty in duties]
    for thread in threads:
        thread.start()
    return threads


def rehearse(desk: Desk) -> None:
    """Announce the next gated runs and decide them for nothing, so that no gate waits for kernels to compile."""
    runner = desk.runner()
    portfolio, now = runner.portfolio, desk.now()
    for kind in commands(portfolio):
        if kind.gate and (slot := next_slot(portfolio, kind, now, runner.operations.lead)):
            when = [f"{portfolio.local(moment):%Y-%m-%d %H:%M}" for moment in (slot.opens, slot.closes)]
            logger.info(
                "%s: the next %s run is due at %s, for a gate at %s, market time",
                portfolio.name,
                kind.name,
                *when,
            )
            # Whatever is wrong will be met again, and recorded, by the real run.
            with suppress(Exception):
                decide(Snapshot(desk.ledger, portfolio.name), slot.job(portfolio, now))


def _watch_gate(desk: Desk, watch: GateWatch) -> None:
    result = watch.check(desk.runner())
    if result and result.is_new:
        logger.warning("%s was made by the gate watch, because no scheduled run had made it", result.run)


def _send(desk: Desk) -> None:
    desk.runner().sender.send()


def _follow_up(desk: Desk, age: timedelta) -> None:
    now = desk.now()
    desk.runner().follow_ups.complete(Interval(now - age, now + REACH), now)


class _FeedWatch:
    def __init__(self, desk: Desk) -> None:
        self._desk, self._poller = desk, LivePoller(desk)
        self._reported: list[str] = []

    def poll(self) -> None:
        file, problems = self._desk.file(), self._poller.poll().problems
        new = [f"{file.portfolio.name}: {problem}" for problem in problems if problem not in self._reported]
        self._reported = problems
        for problem in new:
            logger.warning("%s", problem)
        post_alert(operations_of(file).webhook_url, file.portfolio.name, new)


class _Herald:
    """Follows the ledger from where it stood at the start. What could not be told is told next time."""

    def __init__(self, desk: Desk, tell: Callable[[Desk, range], None]) -> None:
        self._desk, self._tell, self._position = desk, tell, desk.ledger.head()[0]

    def catch_up(self) -> None:
        head_position = self._desk.ledger.head()[0]
        if head_position > self._position:
            self._tell(self._desk, range(self._position + 1, head_position + 1))
        self._position = head_position


def _log(desk: Desk, positions: range) -> None:
    portfolio = desk.file().portfolio
    for level, lines in ((logging.WARNING, alarms), (logging.INFO, news)):
        for line in lines(desk.ledger, portfolio, positions):
            logger.log(level, "%s", line)


def _alert(desk: Desk, positions: range) -> None:
    file = desk.file()
    post_alert(
        operations_of(file).webhook_url, file.portfolio.name, alarms(desk.ledger, file.portfolio, positions)
    )
