"""The steps that stand in for real devices in a market that plans by the day."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

import numpy as np

from domain.assets.ev import missed_kwh
from domain.assets.events import DevicesMeasured
from domain.assets.fleet import Fleet, aligned
from domain.assets.heat_pump import cold_degree_hours
from domain.assets.home_model import HomeModel
from domain.assets.simulator import simulate
from domain.assets.wear import depth_wear_cost
from domain.core.errors import InputError
from domain.core.events import Fact
from domain.core.intervals import Interval, format_utc
from domain.core.local_clock import day_of, days_overlapping, step_edges_s
from domain.core.quarter_hours import STEP_MINUTES, step_of
from domain.core.records import Floats, Texts
from domain.core.series import NO_SUBJECT
from pipelines.engine.model import Context, View
from pipelines.fleet.devices import (
    actual_stays,
    last_measured,
    pv_limit_kw,
    set_points_kw,
    state_after,
    today,
)
from pipelines.fleet.households import HOME_NET, load_and_pv_kw
from pipelines.fleet.outlook import DayOutlook
from pipelines.fleet.readings import TEMPERATURE, Series, complete, fleet_of, lay


def run_devices(context: Context, until: datetime) -> Iterator[Fact[DevicesMeasured]]:
    """Simulate the devices from their last measurement until a moment.

    Cars come and go as they really did, under the actual load and PV, so it needs hindsight.
    """
    known, fleet, day = context.known, fleet_of(context, context.party), today(context)
    last = last_measured(known, day)
    start = last.interval.end if last else day.start
    if start < day.start:
        yesterday = replace(context, interval=day_of(start, context.portfolio.timezone))
        if not np.array_equal(fleet_of(yesterday, context.party).devices, fleet.devices):
            # The devices changed at midnight, so yesterday's finish their own day.
            for last in run_devices(yesterday, day.start):
                yield last
            start = day.start
    if start >= until:
        return
    window, booked_kwh = Interval(start, until), np.full(len(fleet.devices), np.nan)
    if last:
        booked_kwh = aligned(last.event.state_kwh, last.event.devices, fleet.devices)
    state, edges_s = state_after(context, fleet, start, booked_kwh), step_edges_s(window, STEP_MINUTES)
    stays = state.stays(actual_stays(context, fleet.evs, window), context.portfolio.timezone)
    stores = fleet.stores(edges_s, state.energy_kwh, stays, actual_outdoor_c(context, fleet, window))
    model = _actual_homes(context, fleet, window)
    power_kw, energy_kwh, _, _ = simulate(
        model, stores, set_points_kw(context, fleet, window), pv_limit_kw(known, model, window)
    )
    measured = DevicesMeasured(
        devices=fleet.devices,
        power_kw=power_kw,
        state_kwh=fleet.state_kwh(energy_kwh[:, -1], stays, edges_s),
        battery_kwh=energy_kwh[fleet.battery_rows].sum(axis=0),
        missed_kwh=missed_kwh(fleet.evs, stays, edges_s, energy_kwh[fleet.ev_rows]),
        cold_degree_hours=cold_degree_hours(
            fleet.heat_pumps, energy_kwh[fleet.heat_pump_rows], stores.step_hours
        ),
        depth_wear_cost=depth_wear_cost(stores, energy_kwh) if stores.replacement_cost.any() else None,
    )
    yield context.fact(measured, interval=window, known_at=until)


def run_devices_to_the_end(context: Context) -> Iterator[Fact[DevicesMeasured]]:
    """The step that simulates the devices through the run's interval."""
    return run_devices(context, context.interval.end)


def run_devices_to_the_start(context: Context) -> Iterator[Fact[DevicesMeasured]]:
    """The step that simulates the devices up to the run's interval. It fails if they are past that."""
    last = last_measured(context.known, today(context))
    if last and last.interval.end > context.interval.start:
        raise InputError(
            f"the devices have already run until {format_utc(last.interval.end)}, "
            f"so it is too late for an imbalance run at {format_utc(context.interval.start)}"
        )
    return run_devices(context, context.interval.start)


def actual_outdoor_c(view: View, fleet: Fleet, window: Interval) -> Floats:
    """[step]: the weather, for which the forecast stands in where it has not been recorded."""
    if not len(fleet.heat_pumps):
        return np.full(step_of(window.end, window), np.nan)
    outdoor_c = _recorded_or_expected(view, window, TEMPERATURE, NO_SUBJECT)
    return complete(outdoor_c[0], "temperature_c, which heat pumps need,", window)


def _actual_homes(view: View, fleet: Fleet, window: Interval) -> HomeModel:
    """Load and PV matter to a device only behind a limit, a shared inverter or a tariff, and are read only then."""
    homes, nothing = fleet.homes, np.zeros((len(fleet.homes), step_of(window.end, window)))
    day = day_of(view.interval.start, view.portfolio.timezone)
    model = DayOutlook(view.known, day, day.start).model(fleet, nothing, nothing, window)
    if not model.is_coupled.any():
        return model
    load_kw, pv_kw = load_and_pv_kw(
        homes, lambda series, subjects: _recorded_or_expected(view, window, series, subjects)
    )
    return replace(model, load_kw=np.nan_to_num(load_kw), pv_kw=np.nan_to_num(pv_kw))


def _recorded_or_expected(view: View, window: Interval, series: Series, subjects: Texts) -> Floats:
    recorded, timezone = series.values(view.known, window, subjects), view.portfolio.timezone
    if series is HOME_NET and not view.portfolio.backtest:
        # A real meter's reading holds the very devices that are being simulated.
        recorded = np.full_like(recorded, np.nan)
    if not np.isnan(recorded).any():
        return recorded
    expected = np.full_like(recorded, np.nan)
    for day in days_overlapping(window, timezone):
        lay(expected, window, day, DayOutlook(view.known, day, day.start).values(series, subjects))
    return np.where(np.isnan(recorded), expected, recorded)
