"""Why a result is better informed than a live run could have been."""

from collections.abc import Sequence
from dataclasses import replace

from domain.core.backtest_settings import USUAL_DELAY_MINUTES, timing_of
from domain.core.input_events import SeriesPublished
from domain.core.intervals import Interval
from domain.core.run_events import BacktestStarted
from pipelines.engine.model import View
from pipelines.engine.wiring import find_market, strategy_of


def hindsight_of(view: View) -> list[str]:
    """Each option, strategy or setting through which the decisions saw the future. Empty if they did not."""
    portfolio, strategy = view.portfolio, strategy_of(view.portfolio)
    causes = ["foresight"] if portfolio.foresight else []
    if any(step.hindsight is True for kind in strategy.kinds if kind.gate for step in kind.steps):
        causes.append(f"strategy {portfolio.strategy}")
    causes += [
        f"{table.section}.{key}" for table, key in strategy.hindsight_keys if portfolio.is_set(table, key)
    ]
    started = view.known.latest(BacktestStarted)
    return causes + (_too_early(replace(view, interval=started.interval)) if started else [])


def is_all_knowing(hindsight: Sequence[str]) -> bool:
    """Whether a result with these causes is that of a strategy which has perfect foresight."""
    return any(cause.startswith("strategy ") for cause in hindsight)


def _too_early(view: View) -> list[str]:
    """The timings that are shorter than they ever are in reality."""
    portfolio, strategy, timing = view.portfolio, strategy_of(view.portfolio), timing_of(view.portfolio)
    delay = timing.delay_minutes
    early = {feed: "no" for feed, usual in USUAL_DELAY_MINUTES.items() if usual and not delay[feed]}
    # What comes sooner than settlement prices is an estimate of them, but the file holds the final ones.
    if 0 < delay["imbalance"] < USUAL_DELAY_MINUTES["imbalance"]:
        early["imbalance"] = "short"
    if not strategy.has_kind("imbalance"):  # Then those prices only settle.
        early = {feed: how for feed, how in early.items() if not feed.startswith("imbalance")}
    causes = [f"{how} delay of {feed}" for feed, how in early.items() if _has_undated_values(view, feed)]
    first_day = Interval.of(view.interval.start, 1440)
    if any(
        kind.opens(portfolio, interval, timing.lead) >= kind.gate(portfolio, interval)
        for kind in strategy.kinds
        if kind.gate
        for interval in kind.intervals(portfolio, first_day)[:1]
    ):
        causes.append("no lead before the gate")
    return causes


def _has_undated_values(view: View, feed: str) -> bool:
    """Whether any value lacks a later time of its own, which stands in for the delay."""
    read = Interval(view.interval.start - find_market(view.portfolio.market).history, view.interval.end)
    return any(each.known_at <= each.end for each in view.known.headers(SeriesPublished, read, topic=feed))
