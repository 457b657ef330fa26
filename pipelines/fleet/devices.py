"""The set-points in force, and the devices' latest state, in a market that plans by the day."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from domain.assets.day import DayConditions
from domain.assets.ev import Evs, Stays, habitual_stays
from domain.assets.events import DevicesDispatched, DevicesMeasured, HomesScheduled
from domain.assets.fleet import Fleet, aligned
from domain.assets.home_model import HomeModel
from domain.assets.homes import Homes
from domain.core.events import Fact
from domain.core.intervals import Interval
from domain.core.known import Known
from domain.core.local_clock import day_of
from domain.core.quarter_hours import STEP_MINUTES, step_of
from domain.core.records import Floats
from domain.forecasting.ev_use import given_presence
from pipelines.engine.model import Context, View
from pipelines.fleet.outlook import DayOutlook
from pipelines.fleet.readings import complete, lay, sessions_of
from pipelines.fleet.redispatch import pinned_battery_kw
from pipelines.fleet.state import DeviceState, state_at

_DAY = timedelta(days=1)


def dispatched_kw(known: Known, fleet: Fleet, window: Interval) -> Floats:
    """[device, step]: the latest set-points, NaN where there are none."""
    power_kw = _unknown(len(fleet.devices), window)
    last = known.covering(DevicesDispatched, window)
    if last is None:
        return power_kw
    _lay_devices(power_kw, fleet, window, last)
    if np.isnan(power_kw).any():
        for fact in known.between(DevicesDispatched, window):
            _lay_devices(power_kw, fleet, window, fact)
    return power_kw


def activated_kw(context: Context, fleet: Fleet, window: Interval) -> Floats:
    """[device, step]: what the redispatch market has bought, NaN where a device is free of it."""
    power_kw = _unknown(len(fleet.devices), window)
    power_kw[fleet.battery_rows] = pinned_battery_kw(context, window, STEP_MINUTES)[fleet.homes.has_battery]
    return power_kw


def set_points_kw(context: Context, fleet: Fleet, window: Interval) -> Floats:
    """[device, step]: what each device is to do. A congestion activation overrides the dispatch."""
    activated = activated_kw(context, fleet, window)
    return np.where(np.isnan(activated), dispatched_kw(context.known, fleet, window), activated)


def fleet_pv_limit_kw(known: Known, window: Interval) -> Floats:
    """[step]: the latest cap on the fleet's total PV, infinite where there is none."""
    limit_kw = np.full((1, step_of(window.end, window)), np.inf)
    for fact in known.between(DevicesDispatched, window):
        if fact.event.pv_limit_kw is not None:
            lay(limit_kw, window, fact.interval, fact.event.pv_limit_kw[None])
    return limit_kw[0]


def home_pv_limit_kw(known: Known, homes: Homes, window: Interval) -> Floats:
    """[home, step]: the latest limit on each home's own PV, infinite where there is none."""
    limit_kw = np.full((len(homes), step_of(window.end, window)), np.inf)
    for part, fact in known.in_force(DevicesDispatched, window):
        if limits := fact.event.pv_limits:
            own_kw = limits.for_homes(homes.home)[
                :, step_of(part.start, fact.interval) : step_of(part.end, fact.interval)
            ]
            lay(limit_kw, window, part, own_kw)
    return limit_kw


def pv_limit_kw(known: Known, model: HomeModel, window: Interval) -> Floats:
    """[home, step]: the limits on PV that are in force."""
    own_kw = home_pv_limit_kw(known, model.fleet.homes, window)
    return shared_pv_limit_kw(model, fleet_pv_limit_kw(known, window), own_kw)


def shared_pv_limit_kw(model: HomeModel, fleet_limit_kw: Floats, own_kw: Floats) -> Floats:
    """[home, step]: the homes' own limits, or in a step in which none has one, their shares of the fleet's."""
    fixed_kw = np.nansum(model.fixed_pv_kw, axis=0)
    room_kw, free_kw = np.maximum(fleet_limit_kw - fixed_kw, 0), np.nansum(model.pv_kw, axis=0) - fixed_kw
    is_shared = (free_kw > room_kw) & ~np.isfinite(own_kw).any(axis=0)
    kept = np.divide(room_kw, free_kw, out=np.full_like(room_kw, np.nan), where=is_shared)
    return np.fmin(own_kw, model.pv_kw * kept)


def measured_kw(known: Known, fleet: Fleet, window: Interval) -> Floats:
    """[device, step]: what the devices did. One that was registered later did nothing before."""
    power_kw = _unknown(len(fleet.devices), window)
    for fact in known.between(DevicesMeasured, window):
        own_kw = np.nan_to_num(aligned(fact.event.power_kw, fact.event.devices, fleet.devices))
        lay(power_kw, window, fact.interval, own_kw)
    return complete(power_kw, "device measurement", window)


def last_measured(known: Known, day: Interval) -> Fact[DevicesMeasured] | None:
    """The latest measurement of the devices, on this day or the one before.

    After a whole day with no measurement, devices start again from their initial state.
    """
    return known.covering(DevicesMeasured, Interval(day.start - _DAY, day.end))


def measured_depth_wear(known: Known, fleet: Fleet, window: Interval) -> Floats:
    """[device]: what the depth of its discharges cost, on top of the flat wear."""
    cost = np.zeros((len(fleet.devices), step_of(window.end, window)))
    for fact in known.between(DevicesMeasured, window):
        if fact.event.depth_wear_cost is not None:
            lay(
                cost,
                window,
                fact.interval,
                aligned(fact.event.depth_wear_cost, fact.event.devices, fleet.devices),
            )
    return cost.sum(axis=1)


def state_after(view: View, fleet: Fleet, moment: datetime, booked_kwh: Floats) -> DeviceState:
    """The devices' state, where the books hold what was measured up to the moment."""

    def movements(window: Interval) -> Iterator[tuple[Interval, Floats]]:
        efficiency = np.concatenate(
            [fleet.battery_homes.efficiency, fleet.evs.efficiency, np.ones(len(fleet.heat_pumps))]
        )
        for fact in view.known.between(DevicesMeasured, window):
            power_kw = aligned(fact.event.power_kw, fact.event.devices, fleet.devices)
            for step in window.steps(STEP_MINUTES):
                if step.overlaps(fact.interval):
                    own_kw = power_kw[:, step_of(step.start, fact.interval)]
                    yield step, -own_kw * step.hours * np.where(own_kw > 0, 1 / efficiency, efficiency)

    return state_at(view, fleet, moment, booked_kwh, movements)


def actual_stays(view: View, evs: Evs, window: Interval) -> Stays:
    """The recorded sessions of cars with a driver, and the daily habit of the others."""
    if not len(evs):
        return Stays.none()
    habits = habitual_stays(evs, window, view.portfolio.timezone)
    return Stays.joined([habits.where(evs.driver[habits.car] == ""), sessions_of(view.known, evs, window)])


def planned_start_kwh(known: Known, fleet: Fleet, day: Interval) -> Floats:
    """Where the schedule of the day before leaves each car and building. Batteries start at their initial charge."""
    state_kwh = np.full(len(fleet.devices), np.nan)
    if before := known.covering(HomesScheduled, Interval(day.start - timedelta(hours=1), day.start)):
        state_kwh = aligned(before.event.final_kwh, before.event.devices, fleet.devices)
    state_kwh[fleet.battery_rows] = np.nan
    return state_kwh


def today(context: Context) -> Interval:
    """The local day in which the run's interval starts."""
    return day_of(context.interval.start, context.portfolio.timezone)


def tomorrow(context: Context) -> Interval:
    """The local day after the one in which the run's interval starts."""
    return day_of(today(context).end, context.portfolio.timezone)


def rest_of_day(context: Context, fleet: Fleet, day: Interval) -> tuple[DayOutlook, DayConditions, Floats]:
    """From the devices' last measurement to the end of a day: the forecasts, the conditions, and the state then."""
    known, last = context.known, last_measured(context.known, day)
    if last is None or last.interval.end < day.start:
        last, state = None, state_after(context, fleet, day.start, planned_start_kwh(known, fleet, day))
    else:
        state = state_after(
            context,
            fleet,
            last.interval.end,
            aligned(last.event.state_kwh, last.event.devices, fleet.devices),
        )
    outlook = DayOutlook(known, day, state.moment)
    conditions = outlook.conditions(fleet)
    stays = conditions.stays
    if last and len(fleet.evs):
        stays = given_presence(stays, ~np.isnan(state.energy_kwh[fleet.ev_rows]), state.moment)
    return (
        outlook,
        replace(conditions, stays=state.stays(stays, context.portfolio.timezone)),
        state.energy_kwh,
    )


def _unknown(rows: int, window: Interval) -> Floats:
    return np.full((rows, step_of(window.end, window)), np.nan)


def _lay_devices(target: Floats, fleet: Fleet, window: Interval, fact: Fact[Any]) -> None:
    lay(target, window, fact.interval, aligned(fact.event.power_kw, fact.event.devices, fleet.devices))
