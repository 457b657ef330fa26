"""The day-ahead run: schedule the homes on forecasts, submit their position, and record its clearing."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from domain.accounting.terms import first_traded
from domain.assets.day import DayConditions
from domain.assets.events import DevicesDispatched, HomesScheduled
from domain.assets.fleet import Fleet
from domain.core.errors import InputError, NotReady
from domain.core.events import Event
from domain.core.input_events import SeriesPublished
from domain.core.intervals import Interval, format_utc
from domain.core.known import Known
from domain.core.local_clock import day_of
from domain.core.portfolio import Portfolio
from domain.core.quarter_hours import STEP_MINUTES, delivery_date, step_of, step_start
from domain.core.records import Floats
from domain.core.run_events import PriceGapFound
from domain.core.trading import standing_submission
from domain.forecasting.seasonal import history_before
from domain.markets.europe.events import PositionCleared, PositionSubmitted
from domain.markets.europe.market_rules import (
    day_before_at,
    gate_of,
    in_volume_steps,
    price_limits_per_mwh,
    product_minutes,
)
from domain.markets.europe.schedule import schedule_day
from domain.markets.europe.settings import CommunitySettings
from pipelines.engine.model import Context, RunKind, Step
from pipelines.engine.submissions import require_paper
from pipelines.feeds.entsoe.zones import zone_key
from pipelines.fleet.devices import planned_start_kwh
from pipelines.fleet.outlook import DayOutlook
from pipelines.fleet.peaks import allow_day_peaks
from pipelines.fleet.readings import DAY_AHEAD_PRICE, complete, fleet_of
from pipelines.markets.europe.forecasts import FORECAST_STEPS
from pipelines.markets.europe.ordering import limit_to_keep
from pipelines.markets.europe.prognosis import DECLARE_PROGNOSIS

BIDDING_LEAD = timedelta(hours=1)
PUBLICATION_HOUR = 13


def delivery_days(portfolio: Portfolio, period: Interval) -> list[Interval]:
    """The `intervals` of a daily run: the local days that start within a period."""
    return period.local_days(portfolio.timezone)


def product_minutes_of(context: Context) -> int:
    """The length of the auction's products on the run's day."""
    published = context.known.covering(
        SeriesPublished,
        Interval(context.interval.start - timedelta(days=7), context.interval.end),
        topic=DAY_AHEAD_PRICE.feed,
    )
    price_per_mwh = np.empty(0)
    if published:
        last_day = day_of(published.interval.start, context.portfolio.timezone)
        price_per_mwh = DAY_AHEAD_PRICE.values(context.known, last_day)[0]
        # A price that was carried into the next hour through a gap is no sign of a shorter product.
        for gap in context.known.between(PriceGapFound, last_day):
            if gap.event.feed == DAY_AHEAD_PRICE.feed:
                first, end = (step_of(time, last_day) for time in (gap.interval.start, gap.interval.end))
                price_per_mwh[max(first, 0) : end] = np.nan
    zone = zone_key(context.portfolio.zone)
    return product_minutes(context.interval, zone, context.settings(CommunitySettings), price_per_mwh)


def position(context: Context, power_kw: Floats) -> PositionSubmitted:
    """The order for a power in each quarter-hour that is level within each product."""
    day = context.interval
    minutes = product_minutes_of(context)
    settings = context.settings(CommunitySettings)
    floor, cap = price_limits_per_mwh(context.portfolio, day)
    return PositionSubmitted(
        product_minutes=minutes,
        power_kw=in_volume_steps(power_kw[:: minutes // STEP_MINUTES], settings.volume_step_kw),
        floor_per_mwh=floor,
        cap_per_mwh=cap,
    )


def schedule(context: Context) -> Iterator[Event]:
    """The step that plans the day at forecast prices, submits the position and sets the devices."""
    day = context.interval
    price_per_mwh = DayOutlook(context.known, day, day.start).day_ahead_price_per_mwh()
    fleet, conditions, state_kwh = _starting_point(context)
    allowed, conditions = allow_day_peaks(context, fleet, conditions, state_kwh, price_per_mwh)
    yield from allowed
    yield from _submitted(context, _scheduled(context, fleet, conditions, state_kwh, price_per_mwh))


def schedule_without_prices(context: Context) -> Iterator[Event]:
    """The fallback step: the same plan and submission, made without regard to prices."""
    return _submitted(context, _scheduled(context, *_starting_point(context)))


def clear(context: Context) -> Iterator[Event]:
    """The step that clears the position on paper. A price taker's order clears in full."""
    known, day = context.known, context.interval
    if known.covering(PositionCleared, day):
        return
    submitted = standing_submission(known, PositionSubmitted, day)
    scheduled = known.covering(HomesScheduled, day)
    # A portfolio that has been trading has missed the gate, and the whole day is imbalance.
    has_traded = first_traded(known, "day-ahead") <= day.start or known.covering(
        HomesScheduled, history_before(day)
    )
    if not (submitted or scheduled or has_traded):
        raise NotReady(f"there is no position for {delivery_date(day)}; run day-ahead for that day first")
    price = complete(DAY_AHEAD_PRICE.values(known, day)[0], "day-ahead price", day)
    if submitted:
        require_paper(context, submitted)
        order = submitted.event
        _check_limits(order, price, day)
        yield PositionCleared(
            power_kw=order.power_kw.repeat(order.product_minutes // STEP_MINUTES), price_per_mwh=price
        )
    elif scheduled:
        in_time = replace(context, known=replace(known, as_of=context.clock))
        idle = _scheduled(in_time, *_starting_point(in_time))
        yield idle.replace(position_kw=np.zeros_like(idle.position_kw))
        yield DevicesDispatched(
            reason="a schedule for no position", devices=idle.devices, power_kw=idle.power_kw
        )
        yield PositionCleared(power_kw=np.zeros_like(price), price_per_mwh=price)


def cleared_position_kw(known: Known, day: Interval) -> Floats:
    """What one aggregator sold in the auction for each quarter-hour. An order that stands must have cleared."""
    if standing_submission(known, PositionSubmitted, day):
        return known.require(PositionCleared, day).power_kw
    return np.zeros(step_of(day.end, day))


def bidding_time(portfolio: Portfolio, day: Interval) -> datetime:
    """The clock of the day-ahead run, on the day before delivery."""
    return gate_closure(portfolio, day) - BIDDING_LEAD


def gate_closure(portfolio: Portfolio, day: Interval) -> datetime:
    """When the auction stops taking orders for a delivery day."""
    return gate_of(day, zone_key(portfolio.zone), portfolio.settings(CommunitySettings))


def publication_time(_: Portfolio, day: Interval) -> datetime:
    """When the auction's results for a delivery day become known."""
    return day_before_at(day, PUBLICATION_HOUR)


def _starting_point(context: Context) -> tuple[Fleet, DayConditions, Floats]:
    day, fleet = context.interval, fleet_of(context, context.party)
    conditions = DayOutlook(context.known, day, day.start).conditions(fleet)
    return fleet, conditions, planned_start_kwh(context.known, fleet, day)


def _scheduled(
    context: Context,
    fleet: Fleet,
    conditions: DayConditions,
    state_kwh: Floats,
    price_per_mwh: Floats | None = None,
) -> HomesScheduled:
    minutes, limit = product_minutes_of(context), limit_to_keep(context, context.interval)
    return schedule_day(fleet, conditions, state_kwh, price_per_mwh, minutes, limit)


def _submitted(context: Context, scheduled: HomesScheduled) -> Iterator[Event]:
    yield scheduled
    yield position(context, scheduled.position_kw.sum(axis=0))
    yield DevicesDispatched(
        reason="the day-ahead schedule",
        devices=scheduled.devices,
        power_kw=scheduled.power_kw,
        pv_limits=scheduled.pv_limits,
    )


def _check_limits(order: PositionSubmitted, price: Floats, day: Interval) -> None:
    if (outside := np.flatnonzero((price < order.floor_per_mwh) | (price > order.cap_per_mwh))).size:
        raise InputError(
            f"the day-ahead price for {format_utc(step_start(day, outside[0]))} is {price[outside[0]]:g}, outside "
            f"the limits of {order.floor_per_mwh:g} to {order.cap_per_mwh:g}/MWh; check the file's unit, or set "
            "price_floor_per_mwh and price_cap_per_mwh in [community]"
        )


CLEAR = Step("clear", clear, hindsight=True)
DAY_AHEAD_RUN = RunKind(
    "day-ahead",
    (*FORECAST_STEPS, Step("schedule", schedule), DECLARE_PROGNOSIS),
    delivery_days,
    bidding_time,
    gate=gate_closure,
    fallback=(*FORECAST_STEPS, Step("schedule-without-prices", schedule_without_prices), DECLARE_PROGNOSIS),
)
CLEARING_RUN = RunKind("clearing", (CLEAR,), delivery_days, publication_time, follows="day-ahead")
