"""Prices over the horizon, from the latest of AEMO's runs that was known."""

from collections.abc import Iterator
from datetime import timedelta

import numpy as np

from domain.core.errors import UnsafeToDecide
from domain.core.events import Fact
from domain.core.input_events import SeriesPublished
from domain.core.intervals import Interval
from domain.core.records import Floats
from domain.core.series import assemble, carry_forward
from domain.markets.nem.bidding.services import price_names
from domain.markets.nem.events import PricesForecast
from domain.markets.nem.settings import INTERVAL_MINUTES, RollingSettings
from pipelines.engine.model import Context

_DAY = timedelta(days=1)
LAST_DAY = "the last day's prices"  # the source of a forecast when none is published
# Where they overlap, a later feed here replaces an earlier one.
FORECAST_FEEDS = {
    "nem_predispatch": "pre-dispatch",
    "nem_p5min": "P5MIN",
    "nem_dispatch_forecast": "own forecast",
}


def forecast_prices(context: Context) -> Iterator[PricesForecast]:
    """The step that records the horizon's prices. Raises UnsafeToDecide if all that is known is stale."""
    if context.portfolio.foresight:
        yield from foresee_prices(context)
        return
    runs = {
        label: run
        for feed, label in FORECAST_FEEDS.items()
        if (run := context.known.covering(SeriesPublished, context.interval, topic=feed))
    }
    names, horizon = _names(context), _horizon(context)
    prices = assemble(list(runs.values()), names, horizon, INTERVAL_MINUTES)[:, 0]
    if np.isnan(prices[0, 0]):
        _require_fresh(context, [context.known.latest(SeriesPublished, topic="nem_dispatch")])
        yield _forecast(context, LAST_DAY, _like_yesterday(context))
    else:
        _require_fresh(context, list(runs.values()))
        yield _forecast(context, " and ".join(runs), prices)


def foresee_prices(context: Context) -> Iterator[PricesForecast]:
    """The realised prices, for a step with hindsight."""
    prices = context.known.series("nem_dispatch", _names(context), _horizon(context), INTERVAL_MINUTES)
    if np.isnan(prices[0, 0]):
        raise UnsafeToDecide("the interval's realised price is not recorded")
    yield _forecast(context, "hindsight", prices)


def _names(context: Context) -> tuple[str, ...]:
    return price_names(context.settings(RollingSettings).services)


def _horizon(context: Context) -> Interval:
    return Interval.of(context.interval.start, int(context.settings(RollingSettings).edge_minutes[-1]))


def _require_fresh(context: Context, publications: list[Fact[SeriesPublished] | None]) -> None:
    newest = max((fact.known_at for fact in publications if fact), default=None)
    if newest is None:
        raise UnsafeToDecide("no price is known yet")
    age_minutes = (context.clock - newest).total_seconds() / 60
    if age_minutes > context.settings(RollingSettings).stale_prices_minutes:
        raise UnsafeToDecide(f"the newest prices are {age_minutes:,.0f} minutes old")


def _like_yesterday(context: Context) -> Floats:
    start = context.interval.start
    past = context.known.series(
        "nem_dispatch", _names(context), Interval(start - _DAY, start), INTERVAL_MINUTES
    )
    if np.isnan(past[0]).all():
        raise UnsafeToDecide("no energy price is known for the last day")
    return repeat_day(past, int(_horizon(context).minutes) // INTERVAL_MINUTES)


def repeat_day(past: Floats, intervals: int) -> Floats:
    """From the last day's prices: the last one for the first interval, and then the same time yesterday."""
    last = carry_forward(past)[:, -1:]
    prices = np.where(np.isnan(past), last, past)
    prices[:, :1] = last
    return prices[:, np.arange(intervals) % prices.shape[1]]


def _forecast(context: Context, source: str, five_minute_prices: Floats) -> PricesForecast:
    """The last price is carried on to the end of the horizon."""
    settings = context.settings(RollingSettings)
    prices = carry_forward(five_minute_prices)
    if prices.shape[1] > len(settings.step_minutes):
        sums = np.add.reduceat(prices, settings.edge_minutes[:-1] // INTERVAL_MINUTES, axis=1)
        prices = sums / (settings.step_minutes // INTERVAL_MINUTES)
    return PricesForecast(
        source=source,
        names=_names(context),
        step_minutes=settings.step_minutes,
        price_per_mwh=prices,
    )
