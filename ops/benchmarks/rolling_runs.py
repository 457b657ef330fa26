"""Timing the live rolling runs of a large fleet that sends telemetry."""

import itertools
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from datetime import datetime, timedelta
from multiprocessing import get_context
from pathlib import Path

from sqlalchemy import URL, Engine

from domain.core.errors import Failure
from domain.core.intervals import Interval
from domain.core.run_events import RunCompleted
from domain.markets.nem.events import HomeShapesLearned
from domain.markets.nem.network.events import BidCurtailed
from domain.markets.nem.price_risk.events import PriceRiskAssessed
from ops.benchmarks.large_fleet import HOMES_PER_FEEDER, NOON, record_fleet, telemetry
from ops.benchmarks.measurement import best_seconds
from persistence.ledger.appending import Batch
from persistence.ledger.ledger import Ledger
from persistence.server.database import connect, stored_bytes
from pipelines.live.runner import LiveRunner, RunResult
from pipelines.portfolio.file import load_portfolio
from pipelines.portfolio.ingestion import ingest
from pipelines.portfolio.inputs import PortfolioInputs

FIFTH_OF_INTERVAL_S = 60
MEMORY_METHOD = (
    "peak resident memory of the runner plus that of its worker, over all these runs; PostgreSQL is apart"
)

_STEP = timedelta(minutes=5)
# Far enough ahead that a slow machine gives a slow figure, and not a fallback bid.
_LEAD = timedelta(minutes=45)
_MOST_LEARNING_RUNS = 6


@dataclass(frozen=True)
class Timings:
    """What one fleet's runs took."""

    homes: int
    learning_s: list[float]  # the day's first runs, which also learn each home's shape from the day before
    later_s: float
    set_points_s: float
    peak_gb: float
    curtailed_kw: float
    stored_mb: float  # by one interval's bid, clearing and set-points
    warm_s: dict[str, float]  # by strategy, in a process that has its libraries loaded

    @property
    def method(self) -> str:
        """Of `later_s`."""
        return (
            f"{self.homes:,} generated homes with batteries on {-(-self.homes // HOMES_PER_FEEDER)} feeders of 141 "
            f"buses, default settings, 5-minute telemetry, {self.curtailed_kw / 1000:,.0f} MW curtailed; from starting "
            "the gated worker to the committed and acknowledged bid. Clearing and set-points then take "
            f"{self.set_points_s:.1f} s"
        )

    @property
    def first_method(self) -> str:
        """Of `first_s`."""
        return (
            f"the same, learning every home's shape from {288 * self.homes:,} readings of the day before; the slowest "
            f"of the {len(self.learning_s)} that this is spread over"
        )

    @property
    def first_s(self) -> float:
        """The slowest of the day's first runs."""
        return max(self.learning_s)


def timed_fleet(
    engine: Engine, directory: Path, count: int, *, whole_homes: bool = False, warm: tuple[str, ...] = ()
) -> Timings:
    """Record a fleet and time its runs, and then the best of three for each strategy in `warm`."""
    ledger = Ledger.open(engine)
    inputs = record_fleet(ledger, directory, count, whole_homes=whole_homes)
    yesterday = Interval.of(NOON - timedelta(hours=36), 24 * 60)
    lately = Interval(NOON - timedelta(minutes=90), NOON + (_MOST_LEARNING_RUNS + 1 + 3 * len(warm)) * _STEP)
    for interval in [*yesterday.steps(5), *lately.steps(5)]:
        facts = [fact for party, homes in inputs.homes.items() for fact in telemetry(party, homes, interval)]
        ledger.append([Batch(f"{directory.name}/telemetry/{interval.start}", directory.name, facts)])
    # A process of its own, so that its peak memory is the runs' alone.
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        return pool.submit(_time_runs, engine.url, inputs.file.path, count, warm).result()


def _time_runs(url: URL, path: Path, count: int, warm: tuple[str, ...]) -> Timings:
    engine, file = connect(url), load_portfolio(path)

    def bid(start: datetime, now: datetime) -> tuple[float, RunResult]:
        """On a ledger with empty caches. Before the gate it is made in a worker, and after it in this process."""
        job = LiveRunner.of(Ledger.open(engine), file).job("rolling", start)
        runner = LiveRunner.of(Ledger.open(engine), file, lambda: now)
        started_s = time.perf_counter()
        result = runner.submit(job, late_on_paper=True)
        return time.perf_counter() - started_s, _complete(result, file.portfolio.strategy)

    def dispatch(start: datetime) -> float:
        follow_ups = LiveRunner.of(Ledger.open(engine), file, lambda: start).follow_ups
        return best_seconds(lambda: follow_ups.complete(Interval.of(start, 5), start), repeats=1)

    starts, learning_s = (NOON + number * _STEP for number in itertools.count()), []
    for start in itertools.islice(starts, _MOST_LEARNING_RUNS):
        seconds, result = bid(start, NOON - _LEAD)
        learning_s.append(seconds)
        goes_on = any(
            isinstance(each.event, HomeShapesLearned) and each.event.read_until for each in result.facts
        )
        del result
        dispatch(start)
        if not goes_on:
            break
    before_bytes = stored_bytes(engine)
    later_s, result = bid(start := next(starts), NOON - _LEAD)
    curtailed_kw = sum(
        fact.event.cut_kw.sum() for fact in result.facts if isinstance(fact.event, BidCurtailed)
    )
    del result
    set_points_s = dispatch(start)
    stored_mb, peak_gb = (stored_bytes(engine) - before_bytes) / 1e6, _peak_gb()
    warm_s = {}
    for strategy in warm:
        file = file.with_changes(strategy=strategy)
        ingest(Ledger.open(engine), PortfolioInputs(file), [], lambda: NOON)
        warm_s[strategy] = min(bid(start, start)[0] for start in itertools.islice(starts, 3))
    return Timings(count, learning_s, later_s, set_points_s, peak_gb, float(curtailed_kw), stored_mb, warm_s)


def _complete(result: RunResult, strategy: str) -> RunResult:
    [record] = [fact.event for fact in result.facts if isinstance(fact.event, RunCompleted)]
    if record.fallback_reason or record.cuts or not result.all_acknowledged:
        raise Failure(f"run {result.run} was not made in full, so its time says nothing. {record.describe()}")
    if strategy == "stochastic" and not any(
        isinstance(fact.event, PriceRiskAssessed) for fact in result.facts
    ):
        raise Failure(f"run {result.run} had no history to learn from, so it bid as elastic does")
    return result


def _peak_gb() -> float:
    unit_bytes = 1 if sys.platform == "darwin" else 1024
    peaks = (resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(peaks) * unit_bytes / 1e9
