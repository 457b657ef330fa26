"""Past prices, and the forecasts that runs would have made of them, from the publications in the ledger."""

from datetime import timedelta
from typing import NamedTuple

import numpy as np

from domain.core.events import Fact
from domain.core.input_events import SeriesPublished
from domain.core.intervals import Interval
from domain.core.records import Floats, Ints
from domain.core.series import assemble, carry_forward
from domain.markets.nem.bidding.services import net_reserve_prices, price_names
from domain.markets.nem.price_risk.price_model import (
    INTERVALS_A_DAY,
    RECENT_INTERVALS,
    SAMPLE_INTERVALS,
    net_price,
)
from domain.markets.nem.settings import INTERVAL_MINUTES, RollingSettings
from pipelines.engine.model import Context
from pipelines.markets.nem.price_forecast import FORECAST_FEEDS, repeat_day

ERROR_HISTORY = timedelta(days=14)


class PriceHistory(NamedTuple):
    """The arguments of `learn_price_model`."""

    actual_per_mwh: Floats
    made_at: Ints
    forecasts_per_mwh: Floats
    latest_per_mwh: Floats


def summed(services: tuple[str, ...], price_per_mwh: Floats) -> Floats:
    """From [series, interval] to [energy or raise or lower, interval]. All are NaN where energy has no price."""
    reserve = net_reserve_prices(services, price_per_mwh[1:], np.zeros(1))
    return np.vstack([price_per_mwh[:1], np.where(np.isnan(price_per_mwh[0]), np.nan, reserve)])


def price_history(context: Context, days: Interval, *, published: bool) -> PriceHistory:
    """Over whole days, with the forecasts that were `published`, or else those made of each last day's prices.

    Each past run is taken to have been made as long before its interval as this one, and with its delays.
    """
    settings = context.settings(RollingSettings)
    names, horizon = price_names(settings.services), int(settings.edge_minutes[-1]) // INTERVAL_MINUTES
    dispatches = context.known.between(SeriesPublished, days, topic="nem_dispatch")
    actual = summed(settings.services, assemble(dispatches, names, days, INTERVAL_MINUTES)[:, 0])
    starts_s = days.start.timestamp() + 60.0 * INTERVAL_MINUTES * np.arange(actual.shape[1])
    clocks_s = starts_s - max((context.interval.start - context.clock).total_seconds(), 0.0)
    arrivals_s = np.full(len(starts_s), np.inf)
    for each in dispatches:
        own = slice(
            *np.searchsorted(
                starts_s, [moment.timestamp() for moment in (each.interval.start, each.interval.end)]
            )
        )
        arrivals_s[own] = np.minimum(arrivals_s[own], _arrival_s(context, each))

    def known_before(at: Ints, span: int) -> Floats:
        """[energy or raise or lower, run, interval]"""
        past = at[:, None] + np.arange(-span, 0)
        arrived = (past >= 0) & (arrivals_s[past] <= clocks_s[at, None])
        return np.where(arrived, actual[:, past], np.nan)

    made_at = np.arange(0, len(starts_s), SAMPLE_INTERVALS)
    if published:
        forecasts = _published(context, days, made_at, starts_s[made_at], clocks_s[made_at])
    else:
        made_at = made_at[made_at >= INTERVALS_A_DAY]
        last_days = zip(made_at.tolist(), known_before(made_at, INTERVALS_A_DAY).swapaxes(0, 1), strict=True)
        forecasts = {at: repeat_day(past, horizon) for at, past in last_days if not np.isnan(past).all()}
    made_at = np.array(list(forecasts), np.int64)
    stacked = np.array(list(forecasts.values())).reshape(-1, len(actual), horizon).transpose(1, 0, 2)
    return PriceHistory(actual, made_at, stacked, net_price(known_before(made_at, RECENT_INTERVALS[-1])))


def _arrival_s(context: Context, publication: Fact[SeriesPublished]) -> float:
    """What is dated after its own interval already says when it arrived."""
    is_dated = publication.known_at > publication.interval.end
    delay = context.known.delays.get(publication.event.feed, timedelta()) * (not is_dated)
    return (publication.known_at + delay).timestamp()


def _published(
    context: Context, days: Interval, made_at: Ints, starts_s: Floats, clocks_s: Floats
) -> dict[int, Floats]:
    """A forecast has only the publications that had arrived by its clock. None is made if all were stale."""
    settings = context.settings(RollingSettings)
    names, horizon_minutes = price_names(settings.services), int(settings.edge_minutes[-1])
    runs: list[dict[str, Fact[SeriesPublished]]] = [{} for _ in made_at]
    for feed in FORECAST_FEEDS:
        for run in context.known.between(SeriesPublished, days, topic=feed):
            first, last = np.searchsorted(
                starts_s, (run.interval.start.timestamp(), run.interval.end.timestamp())
            )
            for own in runs[max(first, np.searchsorted(clocks_s, _arrival_s(context, run))) : last]:
                own[feed] = run
    forecasts = {}
    for at, oldest_s, own in zip(
        made_at.tolist(), clocks_s - 60 * settings.stale_prices_minutes, runs, strict=True
    ):
        if any(run.known_at.timestamp() >= oldest_s for run in own.values()):
            horizon = Interval.of(days.start + timedelta(minutes=INTERVAL_MINUTES * at), horizon_minutes)
            prices = assemble(list(own.values()), names, horizon, INTERVAL_MINUTES)[:, 0]
            if not np.isnan(prices[0, 0]):
                forecasts[at] = summed(settings.services, carry_forward(prices))
    return forecasts
