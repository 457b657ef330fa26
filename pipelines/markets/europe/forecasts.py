"""The forecasts of prices, and the steps with which a day-ahead run records all its forecasts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from domain.core.quarter_hours import STEP_MINUTES
from domain.core.series import NO_SUBJECT
from domain.forecasting.day_fits import shrunken_mean_days
from domain.forecasting.events import ForecastIssued, Source
from domain.forecasting.seasonal import SeriesForecast, history_before, seasonal_forecast
from domain.markets.europe.market_rules import price_limits_per_mwh
from pipelines.engine.model import Context, Scope, Step, with_foresight
from pipelines.fleet.forecasts import (
    best_available,
    forecast_events,
    forecast_homes,
    forecast_series,
    from_history,
)
from pipelines.fleet.readings import DAY_AHEAD_PRICE, IMBALANCE_PRICES, TEMPERATURE, Series


def price_forecasts(context: Context) -> dict[Series, tuple[SeriesForecast, Source]]:
    """The day's forecasts of the day-ahead and imbalance prices, each with its source.

    An imbalance price is forecast as the day-ahead price and a spread, which is zero until one is seen.
    """
    day, past = context.interval, history_before(context.interval)
    day_ahead, source = forecast_series(context, DAY_AHEAD_PRICE)
    limits = price_limits_per_mwh(context.portfolio, day)
    day_ahead = replace(day_ahead, expected=day_ahead.expected.clip(*limits))
    forecasts = {DAY_AHEAD_PRICE: (day_ahead, source)}
    past_day_ahead = DAY_AHEAD_PRICE.values(context.known, past)
    for series in IMBALANCE_PRICES:
        history = series.values(context.known, past)
        spread = seasonal_forecast(
            history - past_day_ahead, day, STEP_MINUTES, context.portfolio.timezone, fit=shrunken_mean_days
        )
        total = day_ahead.plus(replace(spread, expected=np.nan_to_num(spread.expected)))
        total = replace(total, naive=from_history(context, series, history).naive)
        forecasts[series] = best_available(context, series, NO_SUBJECT, total)
    return forecasts


def forecast_market(context: Context) -> Iterator[ForecastIssued]:
    """The step that records the public forecasts: prices and temperature."""
    forecasts = price_forecasts(context) | {TEMPERATURE: forecast_series(context, TEMPERATURE)}
    for series, (forecast, source) in forecasts.items():
        yield from forecast_events(series, NO_SUBJECT, forecast, source)


FORECAST_STEPS = (
    Step("forecast-market", forecast_market, Scope.PUBLIC, hindsight=with_foresight),
    Step("forecast-homes", forecast_homes, hindsight=with_foresight),
)
