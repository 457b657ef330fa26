"""Forecasts for a run's day from what its context knows, and the steps that record them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from domain.assets.ev import Evs, Stays, habitual_stays, plugged_in
from domain.assets.fleet import aligned
from domain.community.market_rules import STEP_MINUTES, price_limits_per_mwh, step_of
from domain.community.schedule import with_lookahead
from domain.community.settings import CommunitySettings
from domain.events import Event
from domain.forecasting.day_fits import shrunken_mean_days
from domain.forecasting.ev_use import learned_habits, stay_scenarios
from domain.forecasting.forecast_events import QUANTILE_LEVELS, EvStaysForecast, ForecastIssued, Source
from domain.forecasting.seasonal import Forecast, history_before, seasonal_forecast
from domain.intervals import Interval
from domain.records import Floats, Texts
from domain.series import NO_SUBJECT
from pipelines.runs.europe.devices import actual_stays
from pipelines.runs.europe.households import load_and_pv_kw, subjects_by_series
from pipelines.runs.europe.readings import (
    DAY_AHEAD_PRICE,
    IMBALANCE_PRICES,
    TEMPERATURE,
    Series,
    fleet_of,
    sessions_of,
)
from pipelines.runs.model import Context, Scope, Step, with_foresight

EV_AVAILABILITY = Series("ev_sessions", "ev_plugged_in", 0.0)


def forecast_series(
    context: Context, series: Series, subjects: Texts = NO_SUBJECT
) -> tuple[Forecast, Source]:
    """Our own forecast, replaced by a user's wherever there is one, or by the truth under foresight."""
    history = series.values(context.known, history_before(context.interval), subjects)
    return _best_available(context, series, subjects, _seasonal(context, series, history))


def price_forecasts(context: Context) -> dict[Series, tuple[Forecast, Source]]:
    """An imbalance price is forecast as the day-ahead price and a spread, which is zero until one is seen."""
    day, past = context.interval, history_before(context.interval)
    day_ahead, source = forecast_series(context, DAY_AHEAD_PRICE)
    limits = price_limits_per_mwh(day, context.settings(CommunitySettings))
    day_ahead = replace(day_ahead, expected=day_ahead.expected.clip(*limits))
    forecasts = {DAY_AHEAD_PRICE: (day_ahead, source)}
    past_day_ahead = DAY_AHEAD_PRICE.values(context.known, past)
    for series in IMBALANCE_PRICES:
        history = series.values(context.known, past)
        spread = seasonal_forecast(
            history - past_day_ahead, day, STEP_MINUTES, context.portfolio.timezone, fit=shrunken_mean_days
        )
        total = day_ahead.plus(replace(spread, expected=np.nan_to_num(spread.expected)))
        total = replace(total, naive=_seasonal(context, series, history).naive)
        forecasts[series] = _best_available(context, series, NO_SUBJECT, total)
    return forecasts


def household_forecasts(context: Context) -> dict[Series, tuple[Texts, Forecast, Source]]:
    """Load and PV of each profile, and of each home that has series of its own."""
    window = Interval(history_before(context.interval).start, context.interval.end)
    return {
        series: (subjects, *forecast_series(context, series, subjects))
        for series, subjects in subjects_by_series(context.known, context.homes, window).items()
    }


def household_scenarios(context: Context, count: int) -> list[tuple[Floats, Floats]]:
    """Equally likely pairs of load and PV, each [home, step]."""
    drawn = {
        series: (names, own.scenarios(count))
        for series, (names, own, _) in household_forecasts(context).items()
    }
    nothing = np.empty(0, np.str_), np.empty((count, 0, step_of(context.interval.end, context.interval)))

    def scenario(index: int) -> tuple[Floats, Floats]:
        def read(series: Series, subjects: Texts) -> Floats:
            names, values = drawn.get(series, nothing)
            return aligned(values[index], names, subjects)

        return load_and_pv_kw(context.homes, read)

    return [scenario(index) for index in range(count)]


def expected_stays(context: Context, evs: Evs) -> Stays:
    window, timezone = with_lookahead(context.interval), context.portfolio.timezone
    if context.portfolio.foresight:
        return actual_stays(context, evs, window)
    history = sessions_of(context.known, evs, history_before(window))
    return habitual_stays(learned_habits(evs, history, context.clock, timezone), window, timezone)


def ev_scenarios(context: Context, evs: Evs, count: int) -> list[Stays]:
    window = with_lookahead(context.interval)
    if context.portfolio.foresight:
        return [actual_stays(context, evs, window)] * count
    history = sessions_of(context.known, evs, history_before(window))
    return stay_scenarios(evs, history, window, context.clock, context.portfolio.timezone, count)


def forecast_market(context: Context) -> Iterator[ForecastIssued]:
    forecasts = price_forecasts(context) | {TEMPERATURE: forecast_series(context, TEMPERATURE)}
    for series, (forecast, source) in forecasts.items():
        yield from _issued(series, NO_SUBJECT, forecast, source)


def forecast_homes(context: Context) -> Iterator[Event]:
    for series, (subjects, forecast, source) in household_forecasts(context).items():
        yield from _issued(series, subjects, forecast, source)
    evs = fleet_of(context, context.party).evs
    if len(evs):
        yield EvStaysForecast(homes=evs.home, stays=expected_stays(context, evs))
    if evs.has_recorded_drivers and not context.portfolio.foresight:
        yield from _issued(EV_AVAILABILITY, NO_SUBJECT, _cars_plugged_in(context, evs), "model")


FORECAST_STEPS = (
    Step("forecast-market", forecast_market, Scope.PUBLIC, hindsight=with_foresight),
    Step("forecast-homes", forecast_homes, hindsight=with_foresight),
)


def _seasonal(context: Context, series: Series, history: Floats) -> Forecast:
    timezone = None if series.follows_sun else context.portfolio.timezone
    return seasonal_forecast(history, context.interval, STEP_MINUTES, timezone, series.lowest)


def _best_available(
    context: Context, series: Series, subjects: Texts, own: Forecast
) -> tuple[Forecast, Source]:
    if context.portfolio.foresight:
        actual = series.values(context.known, context.interval, subjects)
        return Forecast.certain(own.overridden(actual).expected), "foresight"
    supplied = series.supplied.values(context.known, context.interval, subjects)
    return own.overridden(supplied), "model" if np.isnan(supplied).all() else "supplied"


def _cars_plugged_in(context: Context, evs: Evs) -> Forecast:
    """How many of the cars will be there, counted from the day of the first recorded session."""
    past = history_before(context.interval)
    stays = actual_stays(context, evs, past)
    history = plugged_in(evs, stays, past, STEP_MINUTES).sum(axis=0, keepdims=True).astype(np.float64)
    recorded_from_s = stays.arrives_s[evs.driver[stays.car] != ""].min(initial=context.clock.timestamp())
    starts_s = past.start.timestamp() + 60 * STEP_MINUTES * np.arange(history.shape[1])
    history[:, (starts_s < recorded_from_s) | (starts_s >= context.clock.timestamp())] = np.nan
    return _seasonal(context, EV_AVAILABILITY, history)


def _issued(series: Series, subjects: Texts, forecast: Forecast, source: Source) -> Iterator[ForecastIssued]:
    if not np.isnan(forecast.expected).all():
        yield ForecastIssued(
            feed=series.feed,
            name=series.name,
            subjects=subjects,
            source=source,
            expected=forecast.expected,
            quantiles=forecast.quantiles(QUANTILE_LEVELS).astype(np.float32),
            naive=forecast.naive.astype(np.float32),
            persistence=forecast.persistence,
        )
