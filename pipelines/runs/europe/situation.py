"""An aggregator's one physical state, with everything that it has sold, as known at a run's clock."""

from dataclasses import replace
from datetime import datetime

import numpy as np

from domain.assets.fleet import Fleet, aligned
from domain.community.events import HomesScheduled, PositionCleared
from domain.community.flexibility import Situation, committed, neutral_kw
from domain.community.market_rules import STEP_MINUTES, delivery_date, step_of
from domain.community.planner import Tariff
from domain.errors import NotReady
from domain.forecasting.ev_use import given_presence
from domain.intervals import Interval
from domain.known import Known
from domain.records import Floats
from pipelines.runs.europe.day_ahead import planned_start_kwh
from pipelines.runs.europe.devices import activated_kw, last_measured, set_points_kw, with_telemetry
from pipelines.runs.europe.exchange import Exchange
from pipelines.runs.europe.outlook import Outlook
from pipelines.runs.europe.readings import fleet_of
from pipelines.runs.model import Context


def schedule_of(known: Known, day: Interval) -> HomesScheduled:
    fact = known.covering(HomesScheduled, day)
    if fact is None:
        raise NotReady(f"there is no schedule for {delivery_date(day)}; run day-ahead for that day first")
    return fact.event


def situation_of(context: Context, day: Interval, free_from: datetime) -> Situation:
    """It starts at the day's last measurement. Steps before `free_from` keep their set-points."""
    known, fleet, schedule = context.known, fleet_of(context, context.party), schedule_of(context.known, day)
    start, state_kwh, measured = latest_state(known, fleet, day)
    outlook, first = Outlook(known, day, start), step_of(start, day)
    window, conditions = outlook.window, outlook.conditions(fleet)
    if measured and len(fleet.evs):
        present = ~np.isnan(state_kwh[fleet.ev_rows])
        conditions = replace(conditions, stays=given_presence(conditions.stays, present, start))
    stores = fleet.stores(window, STEP_MINUTES, state_kwh, conditions.stays, conditions.outdoor_c)
    stores = fleet.within_connections(stores, conditions.pv_kw - conditions.load_kw)

    sold = ~np.isnan(activated_kw(context, fleet, window)) | Exchange(known, day).ordered_steps()[first:]
    sold[:, : max(step_of(free_from, window), 0)] = True
    final_kwh = aligned(schedule.final_kwh, schedule.devices, fleet.devices)
    final_kwh[fleet.battery_rows] = fleet.battery_homes.initial_kwh
    stores, baseline_kw = committed(stores, set_points_kw(context, fleet, window), sold, final_kwh)

    scheduled_kw = np.nan_to_num(aligned(schedule.power_kw, schedule.devices, fleet.devices))[:, first:]
    net_kw = fleet.net_kw(conditions.load_kw, conditions.pv_kw, scheduled_kw).sum(axis=0)
    cleared = known.covering(PositionCleared, day)
    surplus_kw = net_kw - (cleared.event.power_kw if cleared else schedule.position_kw.sum(axis=0))[first:]
    tariff = Tariff(*outlook.imbalance_prices_per_mwh(), neutral_kw(fleet, stores, scheduled_kw, surplus_kw))
    return Situation(fleet, conditions, stores, baseline_kw, scheduled_kw, tariff)


def permitted(context: Context, day: Interval, free_from: datetime | None = None) -> Situation:
    """The situation, within the room that the DSO allows."""
    situation = situation_of(context, day, free_from or context.interval.start)
    exchange = Exchange(context.known, day)
    if not exchange.requests:
        return situation
    return situation.within(*exchange.room_kw(situation.fleet, situation.conditions.window))


def latest_state(known: Known, fleet: Fleet, day: Interval) -> tuple[datetime, Floats, bool]:
    """When the state holds, the state, and whether it was measured rather than planned."""
    last = last_measured(known, day)
    if last is None or last.interval.end < day.start:
        return day.start, with_telemetry(known, fleet, planned_start_kwh(known, fleet, day), day.start), False
    state_kwh = aligned(last.event.state_kwh, last.event.devices, fleet.devices)
    return last.interval.end, with_telemetry(known, fleet, state_kwh, last.interval.end), True
