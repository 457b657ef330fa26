"""An aggregator's one physical state, with everything that it has sold, as known at a run's clock."""

from dataclasses import replace
from datetime import datetime

import numpy as np

from domain.assets.events import DevicesDispatched, HomesScheduled
from domain.assets.fleet import Fleet, aligned
from domain.assets.planner import DevicePrices
from domain.core.errors import NotReady
from domain.core.intervals import ALWAYS, Interval
from domain.core.known import Known
from domain.core.quarter_hours import delivery_date, step_of
from domain.core.records import Floats
from domain.core.trading import halt_in_force
from domain.markets.europe.events import PositionCleared
from domain.markets.europe.exchange import Exchange
from domain.markets.europe.flex_events import FlexOrdered, FlexRequested
from domain.markets.europe.flexibility import FleetState, committed, neutral_kw
from domain.markets.europe.settings import CommunitySettings, DsoSettings
from pipelines.engine.model import Context
from pipelines.fleet.devices import (
    activated_kw,
    dispatched_kw,
    pv_limit_kw,
    rest_of_day,
    set_points_kw,
    today,
    tomorrow,
)
from pipelines.fleet.readings import fleet_of
from pipelines.fleet.wholesale import (
    Commitments,
    deviation_charge_per_mwh,
    keeps_to_local_trades,
    local_position_kw,
)


def schedule_of(known: Known, day: Interval) -> HomesScheduled:
    """The day-ahead schedule for a day. Raises NotReady if there is none."""
    fact = known.covering(HomesScheduled, day)
    if fact is None:
        raise NotReady(f"there is no schedule for {delivery_date(day)}; run day-ahead for that day first")
    return fact.event


def exchange_of(context: Context, day: Interval) -> Exchange:
    """Where the aggregator's exchange with the DSO stands for a day."""
    return Exchange(context.known, day, context.settings(DsoSettings))


def days_in_exchange(context: Context) -> list[Interval]:
    """Today, tomorrow, and each later day that the DSO has sent a request or an order for."""
    later = Interval(tomorrow(context).end, ALWAYS.end)
    headers = (*context.known.headers(FlexRequested, later), *context.known.headers(FlexOrdered, later))
    return [today(context), tomorrow(context), *sorted({Interval(each.start, each.end) for each in headers})]


def has_set_points(context: Context, day: Interval) -> bool:
    """Whether a day can be planned anew. Tomorrow cannot, until its day-ahead run has been made."""
    return day.start <= context.clock or context.known.covering(DevicesDispatched, day) is not None


def whole_day(values: Floats, day: Interval, before: float) -> Floats:
    """Values [..., step] that run to the end of a day, led by `before` for the steps that have passed."""
    passed = step_of(day.end, day) - values.shape[-1]
    return np.concatenate([np.full((*values.shape[:-1], passed), before), values], axis=-1)


def fleet_state_of(
    context: Context, day: Interval, free_from: datetime, *, hold_limits: bool = True
) -> FleetState:
    """The fleet's state and commitments for the rest of a day.

    It starts at the day's last measurement. Steps before `free_from` keep their set-points, and so do those that
    the DSO has ordered. Without `hold_limits`, steps that are only under a capacity limit may move.
    """
    if not context.interval.overlaps(day):
        context = replace(context, interval=day)  # tomorrow may have other homes
    known, fleet, schedule = context.known, fleet_of(context, context.party), schedule_of(context.known, day)
    outlook, conditions, state_kwh = rest_of_day(context, fleet, day)
    window, first, model = outlook.window, step_of(outlook.start, day), conditions.model(fleet)

    held = exchange_of(context, day).ordered_steps(limits=hold_limits)[first:].copy()
    held[: max(step_of(free_from, window), 0)] = True
    sold, limit_kw = ~np.isnan(activated_kw(context, fleet, window)) | held, pv_limit_kw(known, model, window)
    final_kwh = aligned(schedule.final_kwh, schedule.devices, fleet.devices)
    final_kwh[fleet.battery_rows] = fleet.battery_homes.initial_kwh
    stores, baseline_kw = committed(
        model,
        conditions.stores(fleet, state_kwh),
        set_points_kw(context, fleet, window),
        limit_kw,
        sold,
        final_kwh,
    )

    scheduled_kw = np.nan_to_num(aligned(schedule.power_kw, schedule.devices, fleet.devices))[:, first:]
    scheduled_limit_kw = (
        schedule.pv_limits.for_homes(fleet.homes.home)[:, first:] if schedule.pv_limits else np.inf
    )
    net_kw = model.net_kw(scheduled_kw, scheduled_limit_kw).sum(axis=0)
    surplus_kw = net_kw - _position_kw(known, day, schedule)[first:]
    (long, short), charge = outlook.imbalance_prices_per_mwh(), deviation_charge_per_mwh(outlook.terms())
    prices = DevicePrices(long - charge, short + charge, neutral_kw(fleet, stores, scheduled_kw, surplus_kw))
    seeks = may_trade_imbalance(context) and not keeps_to_local_trades(context)
    return FleetState(
        model,
        conditions,
        stores,
        baseline_kw,
        scheduled_kw,
        prices,
        pv_limit_kw=limit_kw,
        scheduled_pv_limit_kw=scheduled_limit_kw,
        holds_pv=held,
        seeks_imbalance=seeks,
    )


def may_trade_imbalance(context: Context) -> bool:
    """Whether the homes may leave their position on purpose."""
    return context.settings(CommunitySettings).trade_imbalance and not halt_in_force(context.known)


def _position_kw(known: Known, day: Interval, schedule: HomesScheduled) -> Floats:
    """What has cleared, wholesale and locally. Until both have, the schedule stands for it."""
    cleared, local_kw = known.covering(PositionCleared, day), local_position_kw(known, day)
    if cleared is None or local_kw is None:
        return schedule.position_kw.sum(axis=0)
    return cleared.event.power_kw + local_kw


def permitted_state(
    context: Context, day: Interval, free_from: datetime | None = None, *, hold_limits: bool = True
) -> FleetState:
    """The fleet state, within the room that the DSO allows."""
    fleet_state = fleet_state_of(context, day, free_from or context.interval.start, hold_limits=hold_limits)
    exchange = exchange_of(context, day)
    if not exchange.requests:
        return fleet_state
    return fleet_state.within(*dso_room_kw(exchange, fleet_state.fleet, fleet_state.conditions.window))


def commitments(context: Context, day: Interval) -> Commitments | None:
    """For a strategy that plans the rest of a day itself. None if the day has no schedule to have sold from."""
    if not context.known.covering(HomesScheduled, day):
        return None
    state, exchange = permitted_state(context, day), exchange_of(context, day)
    return Commitments(
        state.stores.min_kw, state.stores.max_kw, state.holds_pv, exchange.has_unordered_request
    )


def dso_room_kw(exchange: Exchange, fleet: Fleet, window: Interval) -> tuple[Floats, Floats]:
    """How far down and up the homes may still move, less what they have moved since each request."""
    first = step_of(window.start, exchange.day)
    down_kw, up_kw = np.full((2, step_of(window.end, window)), np.inf)
    for fact in exchange.requests:
        then = replace(exchange.known, as_of=min(fact.known_at, exchange.known.as_of))
        then_kw = dispatched_kw(then, fleet, window)
        # A request that came before any set-points is about the day-ahead schedule.
        if np.isnan(then_kw).any() and (scheduled := exchange.known.covering(HomesScheduled, exchange.day)):
            scheduled_kw = aligned(scheduled.event.power_kw, scheduled.event.devices, fleet.devices)
            then_kw = np.where(np.isnan(then_kw), scheduled_kw[:, first:], then_kw)
        moved_kw = np.nansum(dispatched_kw(exchange.known, fleet, window) - then_kw, 0)
        down_kw = np.minimum(down_kw, moved_kw - fact.event.min_kw[first:])
        up_kw = np.minimum(up_kw, fact.event.max_kw[first:] - moved_kw)
    return np.maximum(down_kw, 0.0), np.maximum(up_kw, 0.0)
