"""The imbalance run: once the markets have cleared, plan the rest of the day around the position."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta

import numpy as np

from domain.assets.device_events import DevicesDispatched
from domain.community.events import PositionCleared, PositionSubmitted
from domain.community.market_rules import STEP_MINUTES, step_of
from domain.events import Fact
from domain.forecasting.ev_use import given_presence
from domain.intervals import Interval
from domain.known import Known
from domain.local_clock import day_of
from domain.local_market.events import LocalCurvesCleared, LocalCurvesSubmitted
from domain.local_market.fleet_model import FleetModel
from domain.local_market.recourse import best_recourse_kw
from domain.local_market.settings import LocalMarketSettings
from domain.portfolio import Portfolio
from domain.records import Floats
from pipelines.runs.europe.imbalance import today
from pipelines.runs.europe.outlook import Outlook
from pipelines.runs.europe.readings import fleet_of
from pipelines.runs.europe.situation import latest_state
from pipelines.runs.model import Context
from pipelines.runs.trading import standing_submission

# In local-only mode, buying in real time is a last resort, and selling is only just better than waste.
_SURPLUS_WEIGHT = 0.01
_DEFICIT_AVERSION_PER_MWH = 1000.0


def recourse_intervals(portfolio: Portfolio, period: Interval) -> list[Interval]:
    """Counted from each local midnight, so that none spans two days."""
    length = timedelta(minutes=portfolio.settings(LocalMarketSettings).recourse_minutes)
    days = Interval(day_of(period.start, portfolio.timezone).start, period.end).local_days(portfolio.timezone)
    starts = [
        (day.start + n * length, day) for day in days for n in range(-((day.start - day.end) // length))
    ]
    return [
        Interval(start, min(start + length, day.end))
        for start, day in starts
        if period.start <= start < period.end
    ]


def position_kw(known: Known, day: Interval) -> Floats:
    """All that one aggregator has sold for each quarter-hour. An order that stands must have cleared."""
    sold_kw = np.zeros(step_of(day.end, day))
    if standing_submission(known, PositionSubmitted, day):
        sold_kw += known.require(PositionCleared, day).power_kw
    if standing_submission(known, LocalCurvesSubmitted, day):
        sold_kw += known.require(LocalCurvesCleared, day).power_kw
    return sold_kw


def dispatch(context: Context) -> Iterator[Fact[DevicesDispatched]]:
    known, day, settings = context.known, today(context), context.settings(LocalMarketSettings)
    sold_kw, fleet = position_kw(known, day), fleet_of(context, context.party)
    start, state_kwh, measured = latest_state(known, fleet, day)
    outlook = Outlook(known, day, start)
    conditions = outlook.conditions(fleet)
    if measured and len(fleet.evs):
        present = ~np.isnan(state_kwh[fleet.ev_rows])
        conditions = replace(conditions, stays=given_presence(conditions.stays, present, start))
    model = FleetModel(fleet, conditions, state_kwh, STEP_MINUTES, settings.device_types)
    prospect = model.prospect(conditions, *_deviation_prices_per_mwh(outlook, settings))
    power_kw, pv_limit_kw = model.set_points(best_recourse_kw(prospect, sold_kw[step_of(start, day) :]))
    event = DevicesDispatched(
        reason="the recourse around the cleared position",
        devices=fleet.devices,
        power_kw=power_kw,
        pv_limit_kw=pv_limit_kw,
    )
    yield context.fact(event, interval=outlook.window)


def _deviation_prices_per_mwh(outlook: Outlook, settings: LocalMarketSettings) -> tuple[Floats, Floats]:
    """In local-only mode a deviation is never sought for its price: the fleet delivers all that it can."""
    long, short = outlook.imbalance_prices_per_mwh()
    long, short = long - settings.deviation_charge_per_mwh, short + settings.deviation_charge_per_mwh
    if settings.markets == "all":
        return long, short
    return np.minimum(long, _SURPLUS_WEIGHT * long), np.maximum(short, 0.0) + _DEFICIT_AVERSION_PER_MWH
