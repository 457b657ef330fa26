"""A day of `up`'s loop on an accelerated clock, with faults that must each raise an alert."""

import json
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from unittest.mock import patch

import psutil
from sqlalchemy import Engine

from domain.core.intervals import ALWAYS, Interval
from domain.core.known import Known
from domain.core.operation_events import GateMissed
from domain.core.run_events import SCHEDULE, RunCompleted
from domain.markets.nem.events import BidSubmitted, HomesForecast
from ops.benchmarks.measurement import Measurement
from ops.benchmarks.scratch import scratch_database
from ops.demo.live import write_live_example
from ops.stack.supervisor import take_in
from persistence.ledger.ledger import Ledger
from persistence.ledger.sources import Snapshot
from persistence.server.database import OUTAGES, connect
from pipelines.engine.executor import RunConditions
from pipelines.live.duty import Duty
from pipelines.live.halting import halt, resume
from pipelines.live.intake import take_in_files
from pipelines.live.live_portfolio import LivePortfolio
from pipelines.live.open_alerts import open_alerts
from pipelines.live.recording import record_run
from pipelines.live.watchdog import duties

_START = datetime.fromisoformat("2031-07-01T04:00+10:00")
_NAME, _LIMIT = "live-demo", "\n[trading]\nmax_volume_kw = 0.001\n"
# What the webhook must have been told, by the fault that causes it.
_EXPECTED = {
    "`up` was down": "closed with no bid",
    "a halt while it was down": "Trading was halted",
    "a typo in the portfolio": "the last good settings stay in force",
    "the typo was mended": "Cleared: portfolio.toml",
    "the scheduler was frozen": "no scheduled run had",
    "a tighter limit": "over the limit",
    "the database was frozen": "Alert: the database does not answer",
}


@dataclass
class SoakOutcome:
    """What a simulated stretch of operation left behind."""

    gates: int
    missed: int  # and on record as that
    unaccounted: int  # with neither a run nor a record of the miss
    unnoticed: list[str]  # faults that raised no alert, had an effect that they must not, or never cleared
    memory_mb: list[float] = field(default_factory=list)  # after each interval


def measure() -> list[Measurement]:
    """Operate for a simulated day."""
    with scratch_database() as (engine, folder):
        outcome = soak(engine, folder, intervals=288)
    noon_mb, end_mb = outcome.memory_mb[143], outcome.memory_mb[-1]
    return [
        Measurement(
            "gates missed without a record",
            outcome.unaccounted,
            "gates",
            f"of {outcome.gates}, on generated data; {outcome.missed} were missed while `up` was down, and recorded",
            at_most=0,
        ),
        Measurement(
            "faults that went unnoticed",
            len(outcome.unnoticed),
            "faults",
            "; ".join(outcome.unnoticed)
            or f"injected: {', '.join(_EXPECTED)}, and an old reading from one home",
            at_most=0,
        ),
        Measurement(
            "memory at the day's end against its middle",
            end_mb / noon_mb,
            "x",
            f"{end_mb:.0f} and {noon_mb:.0f} MB",
            at_most=1.05,
        ),
    ]


def soak(engine: Engine, folder: Path, intervals: int) -> SoakOutcome:
    """Run the watchdog's own duties, with a stand-in for Dagster's schedule, for at least 12 intervals."""
    with _webhook() as (url, told), patch.dict(os.environ, FLEXLEDGER_HOME=str(folder / "home")):
        day = _Day(engine, folder, url)
        faults = {intervals * twelfth // 12: fault for twelfth, fault in day.faults().items()}
        memory_mb = []
        try:
            for number, interval in enumerate(Interval.of(_START, 5 * intervals).steps(5)):
                faults.get(number, lambda: None)()
                day.operate(interval)
                memory_mb.append(psutil.Process().memory_info().rss / 1e6)
        finally:
            day.impatient.dispose()
        return replace(day.outcome(intervals, "\n".join(told)), memory_mb=memory_mb)


class _Day:
    def __init__(self, engine: Engine, folder: Path, webhook_url: str) -> None:
        self.clock, self._ledger = _START - timedelta(minutes=3), Ledger.open(engine)
        self.impatient = connect(engine.url, patience_s=2)
        self._path, self._feeds = write_live_example(
            folder / "example", self.clock, strategy="elastic", homes=6, buses=3, profiles=2
        )
        self._settings = f'{self._path.read_text()}\n[operations]\nwebhook_url = "{webhook_url}"\n'
        self._save(self._settings)
        self._is_scheduling = True
        self._limited: list[Interval] = []
        self._start()

    def faults(self) -> dict[int, Callable[[], object]]:
        """By the twelfth of the run at which each strikes."""
        return {
            1: self._report_an_old_reading,
            2: self._go_down,
            4: self._start,
            5: lambda: self._save(self._settings),
            6: self._freeze_the_scheduler,
            9: self._freeze_the_database,
        }

    def operate(self, interval: Interval) -> None:
        """Let the clock pass the three moments of an interval's bid: its run, the watchdog's turn and its price."""
        for seconds in (-120, -85, 15):
            self.clock = interval.start + timedelta(seconds=seconds)
            self._feeds.publish(self.clock)
            if self._duties and self._is_scheduling:
                take_in_files(self._scheduled, settling_seconds=0)
                if seconds == -120:
                    self._bid_on_schedule(interval)
            self._do_duties()
        if not self._is_scheduling:
            self._limited.append(interval)
            self._is_scheduling = True
            self._save(self._settings)

    def outcome(self, intervals: int, told: str) -> SoakOutcome:
        """Judge the record, and what the webhook was told."""
        known = Known(Snapshot(self._ledger, _NAME))
        made, missed = (
            {h.start for h in known.headers(each, ALWAYS, topic="rolling")}
            for each in (RunCompleted, GateMissed)
        )
        gates = {interval.start for interval in Interval.of(_START, 5 * intervals).steps(5)}
        unnoticed = [fault for fault, words in _EXPECTED.items() if words not in told]
        unnoticed += [f"never cleared: {alert.text}" for alert in open_alerts(self._ledger, _NAME).values()]
        if any(known.headers(BidSubmitted, interval) for interval in self._limited):
            unnoticed.append("a bid broke a limit that had been saved")
        if any(fact.event.silent.any() for fact in known.scan(HomesForecast, ALWAYS)):
            unnoticed.append("an old reading silenced homes")
        return SoakOutcome(len(gates), len(missed), len(gates - made - missed), unnoticed)

    def _now(self) -> datetime:
        return self.clock

    def _start(self) -> None:
        self._scheduled = LivePortfolio(self._ledger, self._path, self._now, SCHEDULE)
        take_in(self._scheduled)
        self._duties: list[Duty] = duties(self.impatient, self._path, self._now)
        self._due = dict.fromkeys(self._duties, ALWAYS.start)

    def _bid_on_schedule(self, interval: Interval) -> None:
        """In this process, since starting a worker for each run would take most of the time."""
        runner = self._scheduled.runner()
        job = runner.job("rolling", interval.start)
        record_run(self._ledger, _NAME, job, RunConditions(launched_by=SCHEDULE))
        runner.submit(job)

    def _do_duties(self) -> None:
        for duty in self._duties:
            if self._due[duty] <= self.clock:
                self._due[duty] = self.clock + timedelta(seconds=duty.every_seconds)
                duty.work()

    def _save(self, text: str) -> None:
        self._path.write_text(text)
        written_s = self._path.stat().st_mtime - 60  # so that it does not count as still being written
        os.utime(self._path, (written_s, written_s))

    def _report_an_old_reading(self) -> None:
        home = (self._path.parent / "homes.csv").read_text().splitlines()[1].partition(",")[0]
        start = _START - timedelta(days=1)
        row = f"{start},{start + timedelta(minutes=5)},{home},0.5"
        (self._feeds.folder / "old.csv").write_text(f"interval_start,interval_end,home,load_kw\n{row}\n")

    def _go_down(self) -> None:
        self._duties = []
        halt(self._ledger, _NAME, "maintenance", "operator")
        resume(self._ledger, _NAME, "done", "operator")
        self._save(self._settings + "lead_minuets = 3\n")

    def _freeze_the_scheduler(self) -> None:
        self._is_scheduling = False
        self._save(self._settings + _LIMIT)

    def _freeze_the_database(self) -> None:
        pid_file = Path(str(self.impatient.url.query["host"]), "postmaster.pid")
        postmaster = psutil.Process(int(pid_file.read_text().split()[0]))
        with frozen([postmaster, *postmaster.children()]), suppress(*OUTAGES):
            next(duty for duty in self._duties if duty.name == "alerts").work()


@contextmanager
def frozen(processes: list[psutil.Process]) -> Iterator[None]:
    """Suspend some processes for the length of the block."""
    try:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.suspend()
        yield
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.resume()


@contextmanager
def _webhook() -> Iterator[tuple[str, list[str]]]:
    told: list[str] = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            told.extend(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["problems"])
            self.send_response(204)
            self.end_headers()

        def log_message(self, *arguments: object) -> None:
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            with patch.dict(os.environ, no_proxy="127.0.0.1"):
                yield f"http://127.0.0.1:{server.server_port}", told
        finally:
            server.shutdown()
