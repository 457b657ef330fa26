"""Backtests: the live runs, on a simulated clock, in a ledger of their own."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Any

from sqlalchemy import Engine

from domain.assets.membership import Membership
from domain.core.errors import InputError, NotReady
from domain.core.event_index import EventIndex
from domain.core.events import PUBLIC, Fact
from domain.core.intervals import ALWAYS, Interval
from domain.core.portfolio import Portfolio
from domain.core.run_events import BacktestStarted
from persistence.ledger.appending import Batch, Conflict, EncodedBatch
from persistence.ledger.arrays import ArrayWriter
from persistence.ledger.ledger import Ledger
from persistence.ledger.queries import run_keys
from persistence.ledger.sources import stored_headers
from persistence.signing.checkpoints import drop_ledger
from pipelines.backtest.price_gaps import PriceGaps
from pipelines.backtest.progress import Progress
from pipelines.engine.executor import RunConditions, decide, timetable
from pipelines.engine.processes import fewer_collections
from pipelines.engine.versions import code_versions
from pipelines.engine.wiring import STRATEGIES, strategy_edition
from pipelines.portfolio.inputs import PortfolioInputs
from pipelines.queries.results import BacktestResult, result_of

_COMMIT_EVERY_S = 1


def historical_inputs(inputs: PortfolioInputs, period: Interval) -> list[Batch]:
    """The part of the portfolio's data that a backtest of the period can use."""
    market = inputs.file.market
    window = Interval(period.start - market.history, period.end + market.lookahead)
    membership = Membership.of(inputs.standing_facts(inputs.file.portfolio))
    batches = [inputs.batch(source, options, membership, window) for source, options in inputs.listed()]
    return list({batch.run: batch for batch in batches}.values())


@dataclass(frozen=True)
class Backtest:
    """A portfolio and a period, with its inputs already read, so that a worker needs none of the files."""

    portfolio: Portfolio
    period: Interval
    standing_facts: Sequence[Fact[Any]]
    data: Sequence[Batch]

    @property
    def is_built_in(self) -> bool:
        """Whether another process knows its strategy."""
        return self.portfolio.strategy in STRATEGIES[self.portfolio.market]

    @cached_property
    def ledger_name(self) -> str:
        """After its inputs and the code, so that the same backtest again resumes where it stopped."""
        portfolio = self.portfolio
        identity = sha256(EncodedBatch(self._setup, ArrayWriter()).content_hash + code_versions().encode())
        identity.update("".join(batch.run for batch in self.data).encode())
        identity.update(strategy_edition(portfolio.market, portfolio.strategy).encode())
        return f"{portfolio.name}-{portfolio.strategy}-{identity.hexdigest()[:8]}"

    def run(
        self,
        engine: Engine,
        progress: Progress = lambda done, total: None,
        conditions: RunConditions | None = None,
    ) -> Ledger:
        """Make every run of the period, and return the ledger that holds them."""
        portfolio, name = self.portfolio, self.portfolio.name
        jobs = timetable(portfolio, self.period)
        if not jobs:
            raise InputError(f"no run of strategy {portfolio.strategy} starts between --from and --to")
        gaps = PriceGaps(portfolio, jobs, self.data)
        patches, jobs = gaps.treated()
        ledger = Ledger.open(engine, self.ledger_name, create=True)
        with fewer_collections():
            record = _Record(ledger, name)
            is_resumed = bool(record.keys)
            record.add_all(
                [self._setup, *self.data, *([Batch(f"{name}/price-gaps", name, patches)] if patches else [])]
            )
            made = (number for number, job in enumerate(jobs, start=1) if job.key(name) in record.keys)
            done = max(made, default=0) if is_resumed else 0
            progress(done, len(jobs))
            for number, job in enumerate(jobs[done:], start=done + 1):
                try:
                    facts = decide(record.index, job, conditions).facts
                except (NotReady, InputError) as cause:
                    drop_ledger(ledger)
                    when = portfolio.local(job.interval.start).isoformat(sep=" ", timespec="minutes")
                    raise InputError(f"{name}: cannot backtest {when}: {cause}{gaps.advice(job)}") from cause
                record.add(Batch(job.key(name), name, facts))
                if record.seconds_since_commit() > _COMMIT_EVERY_S or number == len(jobs):
                    record.commit()
                    progress(number, len(jobs))
        return ledger

    def result(
        self, engine: Engine, progress: Progress, conditions: RunConditions | None = None
    ) -> BacktestResult:
        """Run it, and read what it earned."""
        return result_of(self.run(engine, progress, conditions))

    @property
    def _setup(self) -> Batch:
        started = Fact(BacktestStarted(), self.period, ALWAYS.start, PUBLIC)
        return Batch(f"{self.portfolio.name}/setup/0", self.portfolio.name, [*self.standing_facts, started])


class _Record:
    """Lets later runs read earlier ones at once, while commits are made many runs at a time."""

    def __init__(self, ledger: Ledger, portfolio: str) -> None:
        self._ledger = ledger
        self._position = ledger.head()[0]
        self.keys = run_keys(ledger)
        self.index = EventIndex(self._load)
        for stream, header in stored_headers(ledger, portfolio):
            self.index.add(stream, header)
        self._batches: list[Batch] = []
        self._uncommitted: dict[int, Fact[Any]] = {}
        self._committed_at_s = time.monotonic()

    def add_all(self, batches: Sequence[Batch]) -> None:
        for batch in batches:
            if batch.run not in self.keys:
                self.add(batch)
        self.commit()

    def add(self, batch: Batch) -> None:
        self._batches.append(batch)
        for fact in batch.facts:
            self._position += 1
            self._uncommitted[self._position] = fact
            self.index.add_fact(self._position, fact)

    def seconds_since_commit(self) -> float:
        return time.monotonic() - self._committed_at_s

    def commit(self) -> None:
        if self._batches and self._ledger.append(self._batches)[-1].last_position != self._position:
            raise Conflict(f"another process is writing to ledger {self._ledger.name}")
        for position, fact in self._uncommitted.items():
            self._ledger.cache.put(position, fact)
        self._batches, self._uncommitted, self._committed_at_s = [], {}, time.monotonic()

    def _load(self, positions: Sequence[int]) -> list[Fact[Any]]:
        if len(positions) == 1:
            return [fact] if (fact := self._uncommitted.get(positions[0])) else self._ledger.load(positions)
        stored = iter(self._ledger.load([p for p in positions if p not in self._uncommitted]))
        return [self._uncommitted.get(position) or next(stored) for position in positions]
