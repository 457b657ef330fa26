"""The strategy `stochastic`: elastic bids from a value of stored energy that allows for forecast error."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import numpy as np

from domain.core.events import Event, Fact
from domain.core.intervals import Interval
from domain.core.local_clock import day_of
from domain.core.records import Floats
from domain.markets.nem.bidding.first_step import make_offers
from domain.markets.nem.events import PricesForecast
from domain.markets.nem.price_risk.events import PriceErrorsLearned, PriceRiskAssessed
from domain.markets.nem.price_risk.learning import learn_price_model
from domain.markets.nem.price_risk.price_model import (
    EARLIER_INTERVALS,
    RECENT_INTERVALS,
    PriceModel,
    PriceRegimes,
    blocks_of,
    net_price,
)
from domain.markets.nem.price_risk.regime_pass import value_under_risk
from domain.markets.nem.settings import INTERVAL_MINUTES, RollingSettings, unit_settings
from pipelines.engine.model import Context, Scope, Step
from pipelines.markets.nem.bidding import assess
from pipelines.markets.nem.price_forecast import LAST_DAY
from pipelines.markets.nem.price_history import ERROR_HISTORY, price_history, summed
from pipelines.markets.nem.rolling import FORECAST_PRICES, rolling_strategy

_INTERVAL = timedelta(minutes=INTERVAL_MINUTES)
_RETRY = timedelta(hours=1)


def assess_risk(context: Context) -> Iterator[Event | Fact[Any]]:
    """The step that learns the forecast's errors once a day, and records the risk in this run's forecast."""
    if context.portfolio.foresight:
        return
    forecast, start = context.known.require(PricesForecast, context.interval), context.interval.start
    last = context.known.covering(PriceErrorsLearned, context.interval)
    if last is None or _subject(forecast) != (
        last.event.names,
        last.event.horizon_minutes,
        last.event.of_published,
    ):
        yield (last := _learn(context, forecast))
    if (model := last.event.model) is None or len(forecast.step_minutes) == 1:
        return
    lately = Interval(start - RECENT_INTERVALS[-1] * _INTERVAL, start)
    prices = context.known.series("nem_dispatch", forecast.names, lately, INTERVAL_MINUTES)
    recent = model.usual.recent(net_price(summed(context.settings(RollingSettings).services, prices)))
    expected = _by_interval(context, forecast)
    revision = model.usual.revision(net_price(expected), _earlier_net_prices(context, forecast))
    yield _risk(_regimes(context, model, expected, recent, revision), recent, revision)


def bid(context: Context) -> Iterator[Event]:
    """The bidding step. Until a risk has been assessed, it is that of `elastic`."""
    inputs, risk = assess(context), context.known.covering(PriceRiskAssessed, context.interval)
    if risk is None or (model := context.known.require(PriceErrorsLearned, context.interval).model) is None:
        return inputs.events(inputs.offers("fast"), None)
    forecast = context.known.require(PricesForecast, context.interval)
    prices, outlook = _by_interval(context, forecast), inputs.outlook
    # The outlook's reserve prices are net of the cost of being called, which is taken off every regime's too.
    net_of_cost = np.stack([outlook.raise_price_per_mwh, outlook.lower_price_per_mwh])
    costs = prices[1:] - net_of_cost.repeat(forecast.step_minutes // INTERVAL_MINUTES, axis=1)
    regimes = _regimes(
        context, model, prices, risk.event.recent_per_mwh, risk.event.revision_per_mwh
    ).for_unit(
        unit_settings(context.portfolio, context.party).loss_factor, costs[:, blocks_of(costs.shape[1]).lead]
    )
    return inputs.events(make_offers(outlook, value_under_risk(outlook, regimes)), None)


def _subject(forecast: PricesForecast) -> tuple[tuple[str, ...], int, bool]:
    """What a model must have been learned for, to fit this forecast."""
    return forecast.names, int(forecast.step_minutes.sum()), forecast.source != LAST_DAY


def _learn(context: Context, forecast: PricesForecast) -> Fact[PriceErrorsLearned]:
    """From the days before today, so that it does not matter when in the day runs began."""
    today = day_of(context.interval.start, context.portfolio.timezone)
    names, horizon_minutes, published = _subject(forecast)
    history = price_history(context, Interval(today.start - ERROR_HISTORY, today.start), published=published)
    learned = PriceErrorsLearned(
        names=names,
        horizon_minutes=horizon_minutes,
        of_published=published,
        forecasts=len(history.made_at),
        model=learn_price_model(*history),
    )
    # History may be ingested at any time, so a lack of it is soon looked at again.
    until_retry = Interval(context.interval.start, min(context.interval.start + _RETRY, today.end))
    return context.fact(learned, interval=today if learned.model else until_retry)


def _by_interval(context: Context, forecast: PricesForecast) -> Floats:
    prices = summed(context.settings(RollingSettings).services, forecast.price_per_mwh)
    return prices.repeat(forecast.step_minutes // INTERVAL_MINUTES, axis=1)


def _earlier_net_prices(context: Context, forecast: PricesForecast) -> Floats:
    """What earlier runs forecast, as [run, lead]. NaN where none was made, or it was of something else."""
    prices = np.full((len(EARLIER_INTERVALS), forecast.step_minutes.sum() // INTERVAL_MINUTES), np.nan)
    for row, intervals in enumerate(EARLIER_INTERVALS):
        then = Interval.of(context.interval.start - intervals * _INTERVAL, INTERVAL_MINUTES)
        earlier = context.known.covering(PricesForecast, then)
        if earlier and _subject(earlier.event) == _subject(forecast):
            prices[row] = net_price(_by_interval(context, earlier.event))
    return prices


def _regimes(
    context: Context, model: PriceModel, forecast_per_mwh: Floats, recent: Floats, revision: Floats
) -> PriceRegimes:
    local = context.portfolio.local(context.interval.start)
    return model.regimes(
        forecast_per_mwh, recent, revision, (local.hour * 60 + local.minute) // INTERVAL_MINUTES
    )


def _risk(regimes: PriceRegimes, recent_per_mwh: Floats, revision_per_mwh: Floats) -> PriceRiskAssessed:
    energy = regimes.energy_per_mwh
    highest = 1 + int(energy[1:, -1].argmax())
    return PriceRiskAssessed(
        recent_per_mwh=recent_per_mwh,
        revision_per_mwh=revision_per_mwh,
        spike_chance=round(regimes.first_chances[-1], 4),
        spike_lasts_chance=round(regimes.transitions[1, -1, -1], 4),
        next_spike_per_mwh=round(energy[1, -1], 2),
        highest_spike_per_mwh=round(energy[highest, -1], 2),
        highest_after_minutes=int(regimes.edge_minutes[highest]),
        ordinary_per_mwh=round(energy[highest, regimes.first_chances.argmax()], 2),
    )


STOCHASTIC = rolling_strategy(
    Step("bid", bid), prices=(FORECAST_PRICES, Step("assess-risk", assess_risk, Scope.PUBLIC))
)
