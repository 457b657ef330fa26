"""Forecasts for a run's day from what its context knows, and the steps that record them."""

from collections.abc import Iterator

import numpy as np

from domain.assets.day import with_lookahead
from domain.assets.ev import Evs, Stays, habitual_stays, plugged_in
from domain.assets.fleet import aligned
from domain.core.events import Event
from domain.core.intervals import Interval
from domain.core.quarter_hours import STEP_MINUTES, step_of
from domain.core.records import Floats, Texts
from domain.core.series import NO_SUBJECT
from domain.forecasting.ev_use import learned_habits, stay_scenarios
from domain.forecasting.events import QUANTILE_LEVELS, EvStaysForecast, ForecastIssued, Source
from domain.forecasting.seasonal import SeriesForecast, history_before, seasonal_forecast
from pipelines.engine.model import Context
from pipelines.fleet.devices import actual_stays
from pipelines.fleet.households import load_and_pv_kw, subjects_by_series
from pipelines.fleet.readings import Series, fleet_of, sessions_of

EV_AVAILABILITY = Series("ev_sessions", "ev_plugged_in", 0.0)


def forecast_series(
    context: Context, series: Series, subjects: Texts = NO_SUBJECT
) -> tuple[SeriesForecast, Source]:
    """Our own forecast, replaced by a user's wherever there is one, or by the truth under foresight."""
    history = series.values(context.known, history_before(context.interval), subjects)
    return best_available(context, series, subjects, from_history(context, series, history))


def household_forecasts(context: Context) -> dict[Series, tuple[Texts, SeriesForecast, Source]]:
    """Load and PV of each profile, and of each home that has series of its own."""
    window = Interval(history_before(context.interval).start, context.interval.end)
    return {
        series: (subjects, *forecast_series(context, series, subjects))
        for series, subjects in subjects_by_series(context.known, context.homes, window).items()
    }


def household_scenarios(context: Context, count: int) -> list[tuple[Floats, Floats]]:
    """Equally likely pairs of load and PV, each [home, step]. What has no history is left to imbalance."""
    drawn = {
        series: (names, own.scenarios(count))
        for series, (names, own, _) in household_forecasts(context).items()
    }
    nothing = np.empty(0, np.str_), np.empty((count, 0, step_of(context.interval.end, context.interval)))

    def scenario(index: int) -> tuple[Floats, Floats]:
        def read(series: Series, subjects: Texts) -> Floats:
            names, values = drawn.get(series, nothing)
            return aligned(values[index], names, subjects)

        load_kw, pv_kw = load_and_pv_kw(context.homes, read)
        return np.nan_to_num(load_kw), np.nan_to_num(pv_kw)

    return [scenario(index) for index in range(count)]


def expected_stays(context: Context, evs: Evs) -> Stays:
    """When each car is expected to be plugged in: by its learned habit, or truly under foresight."""
    window, timezone = with_lookahead(context.interval), context.portfolio.timezone
    if context.portfolio.foresight:
        return actual_stays(context, evs, window)
    history = sessions_of(context.known, evs, history_before(window))
    return habitual_stays(learned_habits(evs, history, context.clock, timezone), window, timezone)


def ev_scenarios(context: Context, evs: Evs, count: int) -> list[Stays]:
    """Possible courses of the cars' stays, drawn from past sessions. Under foresight each is the truth."""
    window = with_lookahead(context.interval)
    if context.portfolio.foresight:
        return [actual_stays(context, evs, window)] * count
    history = sessions_of(context.known, evs, history_before(window))
    return stay_scenarios(evs, history, window, context.clock, context.portfolio.timezone, count)


def forecast_homes(context: Context) -> Iterator[Event]:
    """The step that records an aggregator's forecasts of load, PV and cars."""
    for series, (subjects, forecast, source) in household_forecasts(context).items():
        yield from forecast_events(series, subjects, forecast, source)
    evs = fleet_of(context, context.party).evs
    if len(evs):
        yield EvStaysForecast(homes=evs.home, stays=expected_stays(context, evs))
    if evs.has_recorded_drivers and not context.portfolio.foresight:
        yield from forecast_events(EV_AVAILABILITY, NO_SUBJECT, _cars_plugged_in(context, evs), "model")


def from_history(context: Context, series: Series, history: Floats) -> SeriesForecast:
    """Our own seasonal forecast of a series for the run's day."""
    timezone = None if series.follows_sun else context.portfolio.timezone
    return seasonal_forecast(history, context.interval, STEP_MINUTES, timezone, series.lowest)


def best_available(
    context: Context, series: Series, subjects: Texts, own: SeriesForecast
) -> tuple[SeriesForecast, Source]:
    """A forecast and its source: the truth under foresight, or else `own` overridden by a user's."""
    if context.portfolio.foresight:
        actual = series.values(context.known, context.interval, subjects)
        return SeriesForecast.certain(own.overridden(actual).expected), "foresight"
    supplied = series.supplied.values(context.known, context.interval, subjects)
    return own.overridden(supplied), "model" if np.isnan(supplied).all() else "supplied"


def forecast_events(
    series: Series, subjects: Texts, forecast: SeriesForecast, source: Source
) -> Iterator[ForecastIssued]:
    """The event that records a forecast; none if the forecast has no values."""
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


def _cars_plugged_in(context: Context, evs: Evs) -> SeriesForecast:
    """How many of the cars will be there, counted from the day of the first recorded session."""
    past = history_before(context.interval)
    stays = actual_stays(context, evs, past)
    history = plugged_in(evs, stays, past, STEP_MINUTES).sum(axis=0, keepdims=True).astype(np.float64)
    recorded_from_s = stays.arrives_s[evs.driver[stays.car] != ""].min(initial=context.clock.timestamp())
    starts_s = past.start.timestamp() + 60 * STEP_MINUTES * np.arange(history.shape[1])
    history[:, (starts_s < recorded_from_s) | (starts_s >= context.clock.timestamp())] = np.nan
    return from_history(context, EV_AVAILABILITY, history)
