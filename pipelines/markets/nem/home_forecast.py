"""The step that forecasts one aggregator's homes, and reading that forecast back."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from domain.core.events import Event, Fact
from domain.core.input_events import SeriesPublished
from domain.core.intervals import Interval
from domain.core.local_clock import day_of
from domain.core.records import Floats
from domain.core.series import rows_of
from domain.forecasting.home_power import (
    SLOT_MINUTES,
    SLOTS,
    departures,
    forecast_power,
    learn_day,
)
from domain.markets.nem.events import HomesForecast, HomeShapesLearned
from domain.markets.nem.settings import INTERVAL_MINUTES, RollingSettings
from pipelines.engine.model import Context
from pipelines.fleet.households import home_power
from pipelines.fleet.readings import registered_fleet
from pipelines.markets.nem.device_state import rolling_state
from pipelines.markets.nem.load_forecast import forecast_loads

_HISTORY = timedelta(days=14)
# A large fleet's telemetry for a whole day takes gigabytes, so it is read in parts of four hours.
_PART_SLOTS = 8
_PART_MINUTES = _PART_SLOTS * SLOT_MINUTES
# Homes times parts, which take about ten seconds. More is left to the next runs, so that none misses its gate.
_MOST_READ_A_RUN = 600_000
# Long enough to hold the last reading of an hourly profile.
_RECENT_MINUTES = 65
_RECENT_STARTS = np.arange(-_RECENT_MINUTES, 0, INTERVAL_MINUTES)


def forecast_homes(context: Context) -> Iterator[Event | Fact[Any]]:
    """The step that records how the homes depart from their usual day, and what their devices hold."""
    fleet = registered_fleet(context, context.party)
    homes, start = fleet.homes, context.interval.start
    today = day_of(start, context.portfolio.timezone)
    learned = context.known.covering(HomeShapesLearned, today)
    if learned is None or learned.event.read_until or not np.array_equal(learned.event.homes, homes.home):
        learned = learned or context.known.covering(
            HomeShapesLearned, Interval(today.start - _HISTORY, today.start)
        )
        learned = context.fact(_learn_shapes(context, learned, today), interval=today)
        yield learned

    recent_kw = home_power(
        context.known, homes, Interval(start - timedelta(minutes=_RECENT_MINUTES), start), 5
    )
    minute_of_day = (_minute_of_day(context, start) + _RECENT_STARTS) % (SLOTS * SLOT_MINUTES)
    extra_load_kw, extra_pv_share = departures(
        learned.event.power_kw,
        _default_load_kw(context),
        recent_kw,
        minute_of_day,
        -INTERVAL_MINUTES - _RECENT_STARTS,
        homes.pv_kw,
    )
    state = rolling_state(context, fleet)
    stays_forecast, loads = forecast_loads(context, state, today) if fleet.has_loads else ((), None)
    yield from stays_forecast
    yield HomesForecast(
        extra_load_kw=extra_load_kw,
        extra_pv_share=extra_pv_share,
        stored_kwh=state.stored_kwh,
        silent=state.silent,
        has_telemetry=state.has_telemetry,
        loads=loads,
        foreseen_kw=_foresee(context) if context.portfolio.foresight else None,
    )


def load_and_pv(context: Context) -> tuple[Floats, Floats]:
    """This run's forecast in kW, each as [home, step]."""
    forecast = context.known.require(HomesForecast, context.interval)
    load_kw, pv_kw = forecast_power(
        context.known.require(HomeShapesLearned, context.interval).power_kw,
        _default_load_kw(context),
        forecast.extra_load_kw,
        forecast.extra_pv_share,
        context.homes.pv_kw,
        _minute_of_day(context, context.interval.start),
        context.settings(RollingSettings).edge_minutes,
    )
    if forecast.foreseen_kw is not None:
        load_kw, pv_kw = np.where(np.isnan(forecast.foreseen_kw), [load_kw, pv_kw], forecast.foreseen_kw)
    return load_kw, context.homes.through_pv_inverter(pv_kw)


def _learn_shapes(
    context: Context, last: Fact[HomeShapesLearned] | None, today: Interval
) -> HomeShapesLearned:
    """From the last shapes and the days since, so that the daily cost does not grow with the history."""
    homes, since = context.homes, today.start - _HISTORY
    shapes_kw = np.full((2, len(homes), SLOTS), np.nan, np.float32)
    if last is not None and (rows := rows_of(homes.home, last.event.homes)).min() >= 0:
        last.event.power_kw.take(rows, axis=1, out=shapes_kw, mode="clip")
        since = max(since, last.event.read_until or last.interval.start)
    parts, read_until = _parts_to_read(context, since, today.start)
    for first in range(0, SLOTS, _PART_SLOTS):
        own_kw = shapes_kw[:, :, first : first + _PART_SLOTS]
        if own := [part for part in parts if _minute_of_day(context, part.start) == first * SLOT_MINUTES]:
            blended_kw = own_kw.astype(np.float64)
            for part in own:
                learn_day(blended_kw, home_power(context.known, homes, part, SLOT_MINUTES))
            own_kw[:] = blended_kw
    shapes_kw.setflags(write=False)  # so that the event takes it without a copy
    return HomeShapesLearned(homes=homes.home, power_kw=shapes_kw, read_until=read_until)


def _parts_to_read(
    context: Context, since: datetime, until: datetime
) -> tuple[list[Interval], datetime | None]:
    """The oldest that one run has time for, and where the rest begins if there is any."""
    step = timedelta(minutes=_PART_MINUTES)
    parts = [Interval.of(since + number * step, _PART_MINUTES) for number in range((until - since) // step)]
    most = max(1, _MOST_READ_A_RUN // max(len(context.homes), 1))
    if len(parts) > most:
        parts = [
            part
            for part in parts
            if any(
                context.known.headers(SeriesPublished, part, topic=feed) for feed in ("telemetry", "profiles")
            )
        ]
    return parts[:most], parts[most].start if len(parts) > most else None


def _default_load_kw(context: Context) -> Floats:
    homes = context.homes
    return context.settings(RollingSettings).default_load_kw * homes.scale * (homes.profile != "")


def _foresee(context: Context) -> Floats:
    settings = context.settings(RollingSettings)
    horizon = Interval.of(context.interval.start, int(settings.edge_minutes[-1]))
    actual_kw = home_power(context.known, context.homes, horizon, INTERVAL_MINUTES)
    sums_kw = np.add.reduceat(actual_kw, settings.edge_minutes[:-1] // INTERVAL_MINUTES, axis=2)
    return sums_kw / (settings.step_minutes // INTERVAL_MINUTES)


def _minute_of_day(context: Context, moment: datetime) -> int:
    local = context.portfolio.local(moment)
    return local.hour * 60 + local.minute
