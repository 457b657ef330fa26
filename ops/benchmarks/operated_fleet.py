"""A small generated fleet that trades in the NEM on a simulated clock, by the calls that `up` makes."""

from datetime import datetime, timedelta
from pathlib import Path

import pandas as pd

from domain.core.intervals import Interval
from domain.core.run_events import SCHEDULE
from domain.markets.nem.settings import INTERVAL_MINUTES
from ops.demo.live import write_live_example
from persistence.ledger.ledger import Ledger
from pipelines.engine.executor import RunConditions
from pipelines.live.follow_ups import PATIENCE
from pipelines.live.intake import take_in_files, take_in_settings
from pipelines.live.live_portfolio import LivePortfolio
from pipelines.live.missed_gates import record_misses
from pipelines.live.open_alerts import update_alerts
from pipelines.live.recording import record_run

PORTFOLIO, AGGREGATOR = "live-demo", "north"

_STEP, _LEAD, _PRICE_DELAY = timedelta(minutes=INTERVAL_MINUTES), timedelta(minutes=2), timedelta(seconds=75)


class OperatedFleet:
    """Six homes of one aggregator, with a folder into which their feeds publish."""

    def __init__(self, ledger: Ledger, folder: Path, start: datetime) -> None:
        """An empty ledger is given the history before `start`. Any other is taken to have it."""
        self.ledger, self.clock = ledger, start - _STEP + _PRICE_DELAY
        self._path, self._feeds = write_live_example(
            folder, start, strategy="elastic", homes=6, buses=3, profiles=2
        )
        homes = pd.read_csv(folder / "homes.csv", dtype=str).assign(aggregator=AGGREGATOR)
        homes.to_csv(folder / "homes.csv", index=False)
        self._homes = homes["home"]
        self._clear_feeds()
        self._feeds.published_to = self.clock if ledger.head()[0] else start - timedelta(days=30)
        take_in_settings(self._live(), restarting=True, settling_seconds=0)
        self._take_in(self._live())

    def trade(self, interval: Interval) -> None:
        """Check the settings, bid, take in the price's file, clear, and settle the interval before.

        The bid is decided in this process, since the start of a worker would hide all other times.
        """
        self.clock, live = interval.start - _LEAD, self._live()
        take_in_settings(live, settling_seconds=0)
        runner = live.runner()
        job = runner.job("rolling", interval.start)
        record_run(live.ledger, PORTFOLIO, job, RunConditions(launched_by=SCHEDULE))
        runner.submit(job)
        self.clock = interval.start + _PRICE_DELAY
        self._take_in(live)
        self._catch_up(live)
        record_misses(live.ledger, runner.portfolio, self.clock)

    def trade_period(self, period: Interval) -> None:
        """Trade a day's first hours or all, with a file of readings and an alert in each, then correct and settle."""
        for hour in period.steps(60):
            update_alerts(self.ledger, PORTFOLIO, {"meter": "feed meter is late"}, self.clock)
            for interval in hour.steps(INTERVAL_MINUTES):
                self.trade(interval)
            self.clock = hour.end
            self.read_meters(hour, 0.4)
            update_alerts(self.ledger, PORTFOLIO, {}, self.clock)
        self.read_meters(Interval.of(period.start, 30), 0.5)
        runner = self._live().runner()
        runner.submit(runner.job("settlement", period.start))

    def read_meters(self, period: Interval, net_kw: float) -> None:
        """Take in a file in which every home has one reading throughout a period, and settle what it changes."""
        rows = [
            f"{interval.start},{interval.end},{home},{net_kw}"
            for interval in period.steps(INTERVAL_MINUTES)
            for home in self._homes
        ]
        path = self._feeds.folder / f"{self.clock:%Y%m%d%H%M%S}-meter-{net_kw}.csv"
        path.write_text("\n".join(["interval_start,interval_end,home,net_kw", *rows, ""]), encoding="utf-8")
        self._take_in(live := self._live(), publishing=False)
        self._catch_up(live)

    def _live(self) -> LivePortfolio:
        """With empty caches, as in a new process."""
        ledger = Ledger(self.ledger.engine, self.ledger.id, self.ledger.name)
        return LivePortfolio(ledger, self._path, lambda: self.clock, SCHEDULE)

    def _take_in(self, live: LivePortfolio, *, publishing: bool = True) -> None:
        if publishing:
            self._feeds.publish(self.clock)
        if problems := take_in_files(live, settling_seconds=0).problems:
            raise RuntimeError("; ".join(problems))
        self._clear_feeds()

    def _catch_up(self, live: LivePortfolio) -> None:
        runner = live.runner()
        runner.follow_ups.complete(Interval(self.clock - PATIENCE, self.clock + _STEP), self.clock)
        runner.corrections.catch_up()

    def _clear_feeds(self) -> None:
        for path in self._feeds.folder.iterdir():
            path.unlink()
