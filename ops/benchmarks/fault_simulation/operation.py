"""The simulation's hands: what an operator, a runner and the outside world each do to the product."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from sqlalchemy import Engine

from domain.accounting.events import PeriodRestated
from domain.core.errors import NotReady
from domain.core.events import Fact
from domain.core.intervals import Interval, format_utc
from domain.core.local_clock import day_of
from ops.api.access import Access
from ops.api.clearings import clearings
from ops.api.readings import MeterReadings, meter_readings
from ops.api.service import Service
from ops.benchmarks.fault_simulation.exchange import Result, StandInMarket
from ops.benchmarks.fault_simulation.markets import SimulatedMarket
from ops.benchmarks.fault_simulation.scenario import FaultScenario, Period
from persistence.ledger.filters import EventFilter
from persistence.projections.outbox import reference_of
from persistence.server.tokens import Role, Token
from pipelines.engine.executor import RunConditions
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.source import SourceFile
from pipelines.live import halting
from pipelines.live.follow_ups import PATIENCE
from pipelines.live.recording import record_run
from pipelines.live.restating import restate
from pipelines.live.runner import LiveRunner
from pipelines.live.slots import REACH
from pipelines.portfolio.file import load_portfolio
from pipelines.portfolio.ingestion import ingest
from pipelines.portfolio.inputs import InputsForRegisteredHomes, PortfolioInputs


class Operation:
    """One portfolio on the live ledger, under a clock that the simulation sets."""

    def __init__(self, engine: Engine, folder: Path, name: str, market: SimulatedMarket) -> None:
        self.folder, self.name, self.market = folder, name, market
        self.clock = market.first_start - timedelta(days=1)
        self._service = Service(engine, self.now)
        self.ledger = self._service.ledger
        (folder / "exchange").mkdir()
        self.exchange = StandInMarket(folder / "exchange")

    def now(self) -> datetime:
        """The simulated time. It moves on a little whenever it is read, as a real clock does."""
        self.clock += timedelta(milliseconds=1)
        return self.clock

    def configure(self, scenario: FaultScenario) -> None:
        """Save the portfolio and the homes file, and ingest them."""
        path = self.market.write_portfolio(self.folder, self.name, scenario.terms, scenario.owners)
        self._inputs = PortfolioInputs(load_portfolio(path))
        ingest(self.ledger, self._inputs, self._inputs.listed(), self.now)

    def bid(self, period: Period) -> None:
        """Decide and commit as a gate's worker does, though in this process, and then send."""
        runner = self._runner()
        job = runner.job(self.market.opening_kind, period.start)
        if not self.has_bid(period):
            record_run(self.ledger, self.name, job, RunConditions())
        runner.submit(job)

    def has_bid(self, period: Period) -> bool:
        """Whether the period's bidding run is on record."""
        key = f"{self.name}/{self.market.opening_kind}/{format_utc(period.start)}"
        return self.ledger.receipt(key) is not None

    def keep_up(self) -> None:
        """One round of the watchdog's duties."""
        runner, now = self._runner(), self.now()
        runner.sender.send()
        runner.follow_ups.complete(Interval(now - PATIENCE, now + REACH), now)
        runner.corrections.catch_up()

    def settle(self, period: Period) -> None:
        """The scheduled settlement run that holds a period."""
        runner = self._runner()
        start = (
            day_of(period.start, runner.portfolio.timezone).start
            if self.market.name == "nem"
            else period.start
        )
        with suppress(NotReady):
            runner.submit(runner.job("settlement", start))

    def deliver_file(self, text: str) -> None:
        """Ingest a file of prices or readings."""
        delivery = SourceFile("delivery.csv", text.encode()), DataOptions()
        ingest(self.ledger, InputsForRegisteredHomes(self.ledger, self._inputs.file), [delivery], self.now)

    def post_readings(self, period: Period, home: str, aggregator: str) -> None:
        """Send a home's readings to the API, with an aggregator's token."""
        readings = [
            {"home": home, "interval_start": start, "net_kw": kw}
            for start, kw in zip(self.market.step_starts(period), period.readings[home].tolist(), strict=True)
        ]
        body = MeterReadings.model_validate(
            {"resolution_minutes": self.market.minutes // self.market.steps, "readings": readings}
        )
        token = Token(aggregator, Role.AGGREGATOR, self.name, aggregator)
        meter_readings(Access(self._service, token, self.name), body, body.model_dump_json().encode())

    def post_result(self, result: Result) -> None:
        """Send a market's result to the API."""
        clearings(Access(self._service, Token("market", Role.OPERATOR), self.name), result)

    def switch_trading(self, *, halted: bool) -> None:
        """Halt or resume."""
        (halting.halt if halted else halting.resume)(self.ledger, self.name, "a simulated fault", "operator")

    def restate(self, period: Period, *, homes: bool) -> None:
        """Restate a period under the present homes, or else the present settings."""
        order = PeriodRestated(by="operator", reason="a simulated fault", settings=not homes, homes=homes)
        restate(self._runner(), Interval(period.start, period.end), order)

    def recorded(self, period: Period, types: Sequence[str]) -> list[Fact[Any]]:
        """The period's events of some types, in the ledger's order."""
        return self.ledger.decode(list(self.ledger.rows(self._filter(period, types))))

    def bids_at_exchange(self, period: Period) -> list[Fact[Any]]:
        """The period's bids that the exchange accepted."""
        rows = self.ledger.rows(
            self._filter(period, ["BidSubmitted", "PositionSubmitted", "LocalCurvesSubmitted"])
        )
        return self.ledger.decode([row for row in rows if self.exchange.holds(reference_of(row))])

    def _filter(self, period: Period, types: Sequence[str]) -> EventFilter:
        return EventFilter(portfolio=self.name, types=types, exactly=Interval(period.start, period.end))

    def _runner(self) -> LiveRunner:
        runner = LiveRunner.of(self.ledger, self._inputs.file, self.now)
        if runner.sender.gateway:
            runner.sender.gateway = self.exchange
        return runner
