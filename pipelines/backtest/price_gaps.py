"""Short gaps in the prices that settle a backtest, which it skips or fills on request."""

from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from domain.core.backtest_settings import BacktestSettings
from domain.core.errors import InputError
from domain.core.events import PUBLIC, Fact
from domain.core.input_events import SeriesPublished
from domain.core.intervals import Interval, joined
from domain.core.portfolio import Portfolio
from domain.core.run_events import PriceGapFound
from domain.core.series import NO_SUBJECT, assemble, carry_forward
from persistence.ledger.appending import Batch
from pipelines.engine.executor import Job
from pipelines.engine.market import PriceFeed
from pipelines.engine.wiring import find_market


class PriceGaps:
    """The steps of some runs' time for which a feed that has other prices has none."""

    def __init__(self, portfolio: Portfolio, jobs: Sequence[Job], data: Sequence[Batch]) -> None:
        self._portfolio, self._jobs, self._data = portfolio, jobs, data
        self._settings = portfolio.settings(BacktestSettings)
        self._longest = timedelta(minutes=self._settings.longest_gap_minutes)

    def treated(self) -> tuple[list[Fact[Any]], list[Job]]:
        """The record of each gap with any prices that fill it, and the runs that are still to be made."""
        if self._settings.price_gaps == "refuse":
            return [], list(self._jobs)
        facts: list[Fact[Any]] = []
        skipped: list[Interval] = []
        for feed, gap, before in self._gaps():
            if gap.end - gap.start > self._longest:
                raise self._error(feed, gap, "which is longer than longest_gap_minutes in [backtest]")
            if self._settings.price_gaps == "skip":
                left_out = [each for each in self._traded_in(feed, gap) if each not in skipped]
                skipped += left_out
                minutes = round(sum(each.minutes for each in left_out))
                found = PriceGapFound(feed=feed.name, treatment="skipped", left_out_minutes=minutes)
                facts.append(Fact(found, gap, gap.end, PUBLIC))
            elif before is None:
                raise self._error(feed, gap, "and none just before that to fill it with")
            else:
                found = PriceGapFound(feed=feed.name, treatment="filled")
                facts += [Fact(event, gap, gap.end, PUBLIC) for event in (found, before)]
        skipped = joined(skipped)
        jobs = [
            job
            for job in self._jobs
            if not any(each.start <= job.interval.start and job.interval.end <= each.end for each in skipped)
        ]
        if not jobs:
            raise InputError(
                f"{self._portfolio.name}: gaps in the prices leave nothing of the period to trade"
            )
        return facts, jobs

    def advice(self, job: Job) -> str:
        """What to add to the reason why a run failed, if a gap may have caused it."""
        if self._settings.price_gaps == "refuse" and any(
            gap.overlaps(job.interval) for _, gap, _ in self._gaps()
        ):
            return ". To pass a short gap in prices, use --set backtest.price_gaps=skip or =fill"
        return ""

    def _gaps(self) -> Iterator[tuple[PriceFeed, Interval, SeriesPublished | None]]:
        """Each with the last prices before it, carried through it. A price that it does have stays."""
        for feed in find_market(self._portfolio.market).price_feeds:
            traded = self._traded_in(feed, None)
            published = self._published(feed)
            if not (traded and published):
                continue
            period = Interval(traded[0].start, traded[-1].end)
            steps = Interval(period.start - self._longest, period.end).steps(feed.step_minutes)
            window = Interval(steps[0].start, period.end)
            names = tuple(dict.fromkeys([*feed.needed, *(n for fact in published for n in fact.event.names)]))
            prices = assemble(published, names, window, feed.step_minutes)
            is_missing = np.isnan(prices[: len(feed.needed), 0]).any(axis=0)
            filling = np.where(np.isnan(prices), carry_forward(prices), np.nan)
            missing = (steps[step] for step in np.flatnonzero(is_missing))
            for gap in joined(step for step in missing if step.overlaps(period)):
                first = round((gap.start - window.start) / timedelta(minutes=feed.step_minutes))
                own = slice(first, first + round(gap.minutes) // feed.step_minutes)
                event = SeriesPublished(
                    feed=feed.name,
                    names=names,
                    subjects=NO_SUBJECT,
                    step_minutes=feed.step_minutes,
                    values=filling[:, :, own],
                )
                is_filled = not np.isnan(np.fmax(prices[:, :, own], event.values)[: len(feed.needed)]).any()
                yield feed, gap, event if is_filled else None

    def _published(self, feed: PriceFeed) -> list[Fact[SeriesPublished]]:
        facts: list[Fact[Any]] = [fact for batch in self._data for fact in batch.facts]
        own = (f for f in facts if isinstance(f.event, SeriesPublished) and f.event.feed == feed.name)
        return sorted(own, key=lambda fact: fact.known_at)

    def _traded_in(self, feed: PriceFeed, gap: Interval | None) -> list[Interval]:
        """The intervals that are bid for, and so can only be left out whole."""
        bids = (job.interval for job in self._jobs if job.kind == feed.bidding_kind)
        return sorted(interval for interval in bids if gap is None or interval.overlaps(gap))

    def _error(self, feed: PriceFeed, gap: Interval, cause: str) -> InputError:
        start, end = map(self._portfolio.local_minute, (gap.start, gap.end))
        return InputError(
            f"{self._portfolio.name}: feed {feed.name} has no price from {start} to {end}, {cause}"
        )
