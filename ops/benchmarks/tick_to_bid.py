"""From the minute at which Dagster's schedule is due to the acknowledged bid, with the real daemon."""

import os
import threading
import time
from datetime import datetime, timedelta
from pathlib import Path

from domain.assets.membership import Membership
from domain.core.errors import Failure
from domain.core.intervals import Interval
from domain.core.known import Known
from domain.core.run_events import RunCompleted
from domain.core.trading_events import SubmissionAcknowledged
from domain.markets.nem.settings import INTERVAL_MINUTES
from ops.benchmarks.measurement import Measurement
from ops.demo.live import free_address, throwaway_home, write_live_example
from ops.stack.supervisor import Addresses, running_stack
from persistence.ledger.ledger import Ledger
from persistence.ledger.sources import Snapshot
from persistence.server.database import open_database
from pipelines.live.intake import take_in_files
from pipelines.live.live_portfolio import LivePortfolio
from pipelines.live.recording import utc_now
from pipelines.live.runner import LiveRunner
from pipelines.live.slots import Slot, slots_opening

_HOMES = 1410


def measure() -> list[Measurement]:
    """One run's delay under Dagster, in seconds and as a multiple of the run alone."""
    with throwaway_home() as home:
        portfolio, _ = write_live_example(
            home / "example", utc_now(), strategy="elastic", homes=_HOMES, buses=140
        )
        live = LivePortfolio(Ledger.open(open_database()), portfolio)
        take_in_files(live, settling_seconds=0)
        direct_s = _time_in_this_process(live.runner())
        with portfolio.open("a", encoding="utf-8") as file:
            file.write(
                f"\n[operations]\nlead_minutes = {lead_minutes_to_tick_after(utc_now() + starting_time())}\n"
            )
        scheduled_s = _time_under_dagster(live, portfolio)
        live.ledger.engine.dispose()
    method = (
        f"One rolling run for {_HOMES:,} generated homes on a feeder, paper gateway: {scheduled_s:.1f} s from the "
        f"schedule's minute to the last acknowledgement, against {direct_s:.2f} s in a process that is already warm."
    )
    return [
        Measurement("Dagster's tick to the submitted bid", scheduled_s, "s", method),
        Measurement(
            "the same, over the run alone", scheduled_s / direct_s, "x", "The rest is starting two processes."
        ),
    ]


def starting_time() -> timedelta:
    """Enough for Dagster to load. If it is not, the wait is five minutes longer, and the result the same."""
    return timedelta(seconds=30 + 15 * os.getloadavg()[0] / (os.cpu_count() or 1))


def lead_minutes_to_tick_after(moment: datetime) -> int:
    """The lead, of at least two minutes, that makes a rolling run due in the minute after `moment`."""
    return 2 + (-moment.minute - 3) % INTERVAL_MINUTES


def _time_in_this_process(runner: LiveRunner) -> float:
    """The last of three past intervals, so that compiling and learning the homes' shapes are left out."""
    for interval in Interval.of(utc_now() - timedelta(minutes=15), 15).steps(INTERVAL_MINUTES):
        job, started_s = runner.job("rolling", interval.start), time.perf_counter()
        runner.submit(job, late_on_paper=True)
        seconds = time.perf_counter() - started_s
        runner.run(job)
    return seconds


def _time_under_dagster(live: LivePortfolio, portfolio: Path) -> float:
    addresses = Addresses(free_address(), free_address())
    with running_stack([portfolio], addresses, threading.Event(), say=lambda _: None) as stack:
        # Its gate watch would step in for a slow scheduler, and hide the time that is wanted here.
        next(service for service in stack.services if service.name == "watchdog").ask_to_stop()
        runner = live.runner()
        soon = Interval.of(utc_now(), INTERVAL_MINUTES)
        [slot] = slots_opening(runner.portfolio, runner.kind("rolling"), soon, runner.operations.lead)
        return (_acknowledged_at(runner, slot) - slot.opens).total_seconds()


def _acknowledged_at(runner: LiveRunner, slot: Slot) -> datetime:
    while utc_now() < slot.closes:
        time.sleep(1)
        known = Known(Snapshot(runner.ledger, runner.portfolio.name))
        answers = known.between(SubmissionAcknowledged, slot.interval)
        if len(answers) == len(Membership(known).present()):
            if reason := known.require(RunCompleted, slot.interval, topic="rolling").fallback_reason:
                raise Failure(f"the scheduled run fell back: {reason}")
            return answers[-1].known_at
    raise Failure("no bid was acknowledged before the gate")
