"""The recourse: once the markets have cleared, plan the rest of the day around the position."""

from collections.abc import Iterator
from datetime import timedelta

import numpy as np

from domain.assets.events import DevicesDispatched, DevicesMeasured, HomesScheduled, PvLimits
from domain.assets.fleet import Fleet
from domain.core.deviation import aversion_per_mwh
from domain.core.errors import NotReady
from domain.core.events import Event, Fact
from domain.core.intervals import Interval
from domain.core.known import Known
from domain.core.local_clock import days_overlapping
from domain.core.portfolio import Portfolio
from domain.core.quarter_hours import STEP_MINUTES, delivery_date, step_of
from domain.core.records import Floats
from domain.markets.local.events import LocalPlanChosen
from domain.markets.local.fleet_model import FleetModel, FleetSetPoints
from domain.markets.local.home_shares import Baseline
from domain.markets.local.recourse import best_recourse_kw
from domain.markets.local.settings import LocalMarketSettings
from pipelines.engine.model import Context
from pipelines.fleet.devices import pv_limit_kw, rest_of_day, set_points_kw, shared_pv_limit_kw, today
from pipelines.fleet.readings import fleet_of
from pipelines.fleet.wholesale import Commitments, Wholesale, deviation_charge_per_mwh, local_position_kw

_CLEARED, _RECOURSE = "the cleared position", "the recourse around the cleared position"
# Where no deviation is sought, buying in real time is a last resort, and selling is only just better than waste.
_SURPLUS_WEIGHT = 0.01
_DEFICIT_AVERSION_PER_MWH = 1000.0


def recourse_intervals(portfolio: Portfolio, period: Interval) -> list[Interval]:
    """The imbalance run's intervals, counted from each local midnight so that none spans two days."""
    length = timedelta(minutes=portfolio.settings(LocalMarketSettings).recourse_minutes)
    days = days_overlapping(period, portfolio.timezone)
    starts = [
        (day.start + n * length, day) for day in days for n in range(-((day.start - day.end) // length))
    ]
    return [
        Interval(start, min(start + length, day.end))
        for start, day in starts
        if period.start <= start < period.end
    ]


def position_kw(wholesale: Wholesale, known: Known, day: Interval) -> Floats:
    """All that one aggregator has sold for each quarter-hour. An order that stands must have cleared."""
    sold_kw, local_kw = wholesale.cleared_kw(known, day), local_position_kw(known, day)
    if local_kw is None:
        raise NotReady(f"the local market has not cleared for {delivery_date(day)}")
    return sold_kw + local_kw


def follow_clearing(wholesale: Wholesale, context: Context) -> Iterator[Event]:
    """The clearing run's step, which schedules the devices to deliver what cleared.

    That is the baseline which a DSO and the redispatch market then buy changes from.
    """
    known, day = context.known, context.interval
    reasons = {fact.event.reason for fact in known.between(DevicesDispatched, day)}
    if not known.covering(LocalPlanChosen, day) or {_CLEARED, _RECOURSE} & reasons:
        return
    if known.headers(DevicesMeasured, day):
        return
    try:
        model, set_points = _replanned(
            wholesale, context, day, wholesale.commitments(context, day), seeks=False
        )
    except NotReady:
        return  # Such as for a price. The clearing must stand without it, and the first recourse catches up.
    yield known.require(HomesScheduled, day).replace(
        devices=model.fleet.devices,
        power_kw=set_points.power_kw,
        final_kwh=model.final_kwh(model.expected),
        pv_limits=home_pv_limits(model, set_points),
    )
    yield dispatched(model, set_points, _CLEARED)


def dispatch(wholesale: Wholesale, context: Context) -> Iterator[Fact[DevicesDispatched]]:
    """The step that sets the devices for the rest of the day, given all that was sold."""
    day, seeks = today(context), context.settings(LocalMarketSettings).markets == "all"
    commitments = wholesale.commitments(context, day)
    if not (commitments and commitments.holds_all):
        model, set_points = _replanned(wholesale, context, day, commitments, seeks)
        yield context.fact(dispatched(model, set_points, _RECOURSE), interval=model.expected.window)


def dispatched(model: FleetModel, set_points: FleetSetPoints, reason: str) -> DevicesDispatched:
    """The event that issues these set-points."""
    return DevicesDispatched(
        reason=reason,
        devices=model.fleet.devices,
        power_kw=set_points.power_kw,
        pv_limit_kw=set_points.fleet_pv_limit_kw,
        pv_limits=PvLimits.of(model.fleet.homes.home, set_points.pv_limit_kw),
    )


def home_pv_limits(model: FleetModel, set_points: FleetSetPoints) -> PvLimits | None:
    """What the set-points are expected to allow each home, also where they limit only the fleet."""
    limit_kw = shared_pv_limit_kw(model.expected.model(model.fleet), *set_points[1:])
    return PvLimits.of(model.fleet.homes.home, limit_kw)


def _replanned(
    wholesale: Wholesale, context: Context, day: Interval, commitments: Commitments | None, seeks: bool
) -> tuple[FleetModel, FleetSetPoints]:
    known, settings = context.known, context.settings(LocalMarketSettings)
    sold_kw, fleet = position_kw(wholesale, known, day), fleet_of(context, context.party)
    outlook, conditions, state_kwh = rest_of_day(context, fleet, day)
    first, limit_kw = step_of(outlook.start, day), pv_limit_kw(known, conditions.model(fleet), outlook.window)
    (long, short), charge = outlook.imbalance_prices_per_mwh(), deviation_charge_per_mwh(outlook.terms())
    long, short, held_kw = long - charge, short + charge, np.full_like(limit_kw, np.nan)
    if not wholesale.may_trade_imbalance(context):
        aversion = aversion_per_mwh(long, short)
        long, short = long - aversion, short + aversion
        # PV keeps to its schedule, or that aversion would waste all of it that was not sold.
        held_kw = _scheduled_pv_limit_kw(known, fleet, day)[:, first:]
    elif not seeks:
        long = np.minimum(long, _SURPLUS_WEIGHT * long)
        short = np.maximum(short, 0.0) + _DEFICIT_AVERSION_PER_MWH
    if commitments:
        held_kw = np.where(commitments.holds_pv, limit_kw, held_kw)
    baseline = Baseline(set_points_kw(context, fleet, outlook.window), limit_kw, held_kw)
    range_kw = commitments[:2] if commitments else None
    model = FleetModel(fleet, conditions, state_kwh, STEP_MINUTES, settings.device_types, baseline, range_kw)
    return model, model.set_points(best_recourse_kw(model.scenario(conditions, long, short), sold_kw[first:]))


def _scheduled_pv_limit_kw(known: Known, fleet: Fleet, day: Interval) -> Floats:
    scheduled = known.covering(HomesScheduled, day)
    if scheduled and scheduled.event.pv_limits:
        return scheduled.event.pv_limits.for_homes(fleet.homes.home)
    return np.full((len(fleet.homes), step_of(day.end, day)), np.inf)
