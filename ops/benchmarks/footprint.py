"""What a day of 1,410 homes stores and holds in memory, and whether a long ledger slows a run."""

import os
import subprocess
import sys
import time
from datetime import timedelta
from pathlib import Path
from statistics import median

from sqlalchemy import Engine

from domain.core.events import Fact
from domain.core.intervals import Interval
from ops.benchmarks.measurement import Measurement
from ops.benchmarks.scratch import scratch_database
from ops.examples import nem
from ops.examples.example import Example
from persistence.ledger.appending import Batch
from persistence.ledger.filters import EventFilter
from persistence.ledger.ledger import Ledger
from persistence.server.database import flush_to_disk, stored_bytes
from pipelines.live.runner import LiveRunner
from pipelines.portfolio.file import PortfolioFile, load_portfolio
from pipelines.portfolio.ingestion import PortfolioInputs, ingest

_HOMES, _BUSES, _BATTERY_SHARE = 1410, 140, 1 / 3
_EARLIER_INTERVALS, _TIMED_RUNS = 30 * 288, 15


def measure() -> list[Measurement]:
    """A backtest's storage and peak memory, and a run's time after a month of history."""
    with scratch_database() as (engine, directory):
        example = nem.write(
            directory, _HOMES, _BUSES, profiles=_HOMES, battery_share=_BATTERY_SHARE, strategy="elastic"
        )
        before = stored_bytes(engine)
        peak_bytes = _backtest_in_a_process(engine, example)
        size_bytes = stored_bytes(engine) - before
        (directory / "small").mkdir()
        growth = _growth(engine, directory / "small")
    fleet = f"an elastic day of {_HOMES:,} generated homes on a congested feeder, each with its own profile"
    return [
        Measurement(
            "stored",
            size_bytes / 1e6,
            "MB",
            f"{fleet}; indexes, source files and a week of history included",
            at_most=50,
        ),
        Measurement("peak memory", peak_bytes / 1e6, "MB", "the same backtest's process", at_most=1000),
        growth,
    ]


def _backtest_in_a_process(engine: Engine, example: Example) -> int:
    command = [sys.executable, "-m", "ops.cli.main", "backtest", str(example.portfolio)]
    environment = os.environ | {"FLEXLEDGER_DATABASE_URL": engine.url.render_as_string()}
    arguments = [*command, "--from", example.start, "--to", example.end]
    with subprocess.Popen(arguments, env=environment, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(status, arguments)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _growth(engine: Engine, directory: Path) -> Measurement:
    file = load_portfolio(nem.write(directory, strategy="elastic").portfolio)
    inputs = PortfolioInputs(file)
    short, long = (Ledger.open(engine, name, create=True) for name in ("short", "long"))
    for ledger in (short, long):
        ingest(ledger, inputs, inputs.listed())
        _timed_run_s(ledger, file, number=0)
    _repeat_into_the_past(long, file.portfolio.name)
    # Or the timed commits would queue behind the flushing of that bulk load.
    flush_to_disk(engine)
    pairs = [[_timed_run_s(ledger, file, n + 1) for ledger in (short, long)] for n in range(_TIMED_RUNS)]
    short_s, long_s = (median(timings) for timings in zip(*pairs, strict=True))
    method = (
        f"median of {_TIMED_RUNS} live runs with clearing and settlement: {long_s * 1000:.0f} ms after "
        f"{long.head()[0]:,} events, {short_s * 1000:.0f} ms after {short.head()[0]:,}"
    )
    return Measurement("cost of a run on a long ledger, against a short one", long_s / short_s, "x", method)


def _timed_run_s(ledger: Ledger, file: PortfolioFile, number: int) -> float:
    runner = LiveRunner(Ledger.open(ledger.engine, ledger.name), file.portfolio)
    start = nem.DAY.replace(tzinfo=file.portfolio.timezone) + timedelta(minutes=5 * number)
    began = time.perf_counter()
    runner.run(runner.job("rolling", start))
    return time.perf_counter() - began


def _repeat_into_the_past(ledger: Ledger, portfolio: str) -> None:
    """A month of history in the very streams that a run reads, copied from the one interval run so far."""
    rows = list(ledger.rows(EventFilter(run_kinds=("rolling", "rolling-clearing", "rolling-delivery"))))
    facts = [fact for fact in ledger.decode(rows) if fact.interval.minutes == 5]
    for first in range(1, _EARLIER_INTERVALS, 500):
        shifts = [timedelta(minutes=5 * n) for n in range(first, first + 500)]
        ledger.append(
            [Batch(f"earlier/{shift}", portfolio, [_earlier(f, shift) for f in facts]) for shift in shifts]
        )


def _earlier(fact: Fact, shift: timedelta) -> Fact:
    interval = Interval(fact.interval.start - shift, fact.interval.end - shift)
    return Fact(fact.event, interval, fact.known_at - shift, fact.party, fact.step)
