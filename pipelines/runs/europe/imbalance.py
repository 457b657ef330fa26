"""The imbalance run's own steps: take the DSO's orders, value the rest of the day, and set the devices."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from domain.assets.device_events import DevicesDispatched
from domain.assets.fleet import aligned
from domain.assets.stores import follow
from domain.community.flex_events import (
    FlexOrderAccepted,
    FlexOrderRefused,
    FlexReserved,
)
from domain.community.flexibility import Situation, assess
from domain.community.market_rules import step_of
from domain.community.orders import answer_order
from domain.community.planner import NEGLIGIBLE_KW
from domain.community.settings import CommunitySettings, DsoSettings
from domain.errors import InputError
from domain.events import Fact
from domain.input_events import SeriesPublished
from domain.intervals import Interval, format_utc
from domain.local_clock import day_of
from domain.records import Floats
from pipelines.runs.europe.devices import dispatched_kw, last_measured, run_devices
from pipelines.runs.europe.exchange import Exchange
from pipelines.runs.europe.outlook import Outlook
from pipelines.runs.europe.readings import IMBALANCE_PRICES
from pipelines.runs.europe.situation import permitted
from pipelines.runs.model import Context
from pipelines.runs.trading import halt_in_force

Facts = Iterator[Fact[Any]]


def today(context: Context) -> Interval:
    return day_of(context.interval.start, context.portfolio.timezone)


def tomorrow(context: Context) -> Interval:
    return day_of(today(context).end, context.portfolio.timezone)


def measure(context: Context) -> Facts:
    last = last_measured(context.known, today(context))
    if last and last.interval.end > context.interval.start:
        raise InputError(
            f"the devices have already run until {format_utc(last.interval.end)}, "
            f"so it is too late for an imbalance run at {format_utc(context.interval.start)}"
        )
    return run_devices(context, context.interval.start)


def answer_orders(context: Context, day: Interval) -> Iterator[Fact[FlexOrderAccepted | FlexOrderRefused]]:
    exchange, penalty = Exchange(context.known, day), context.settings(DsoSettings).penalty_per_mwh
    orders = exchange.unanswered_orders()
    if not orders:
        return
    closed, ordered = exchange.closed_offers, exchange.ordered_steps()
    for fact in orders:
        answer = answer_order(
            fact.event, fact.known_at, exchange.offers.get(fact.event.offer_id), closed, penalty, ordered
        )
        if isinstance(answer, FlexOrderAccepted):
            closed.add(answer.offer_id)
            ordered |= answer.power_kw != 0
        yield context.fact(answer, interval=day)


def take_orders(context: Context) -> Facts:
    """Answer new orders, and plan the rest of their day around them."""
    for day in (today(context), tomorrow(context)):
        answers = list(answer_orders(context, day))
        accepted = [fact.event for fact in answers if isinstance(fact.event, FlexOrderAccepted)]
        # Planned first, so that the new order's steps do not yet count as sold at their old set-points.
        dispatch = [_deliver(context, day, order) for order in accepted]
        yield from answers + dispatch


def _deliver(context: Context, day: Interval, order: FlexOrderAccepted) -> Fact[DevicesDispatched]:
    situation = permitted(context, day)
    reserved = next(
        f.event for f in context.known.between(FlexReserved, day) if f.event.offer_id == order.offer_id
    )
    offered_kw = reserved.change_kw.sum(axis=0)
    share = np.divide(order.power_kw, offered_kw, out=np.zeros_like(offered_kw), where=order.power_kw != 0)
    first = step_of(situation.conditions.window.start, day)
    promised_kw = aligned(
        reserved.baseline_kw + reserved.change_kw * share, reserved.devices, situation.fleet.devices
    )
    promised_kw = np.where(np.isnan(promised_kw[:, first:]), situation.baseline_kw, promised_kw[:, first:])
    plan_kw = situation.around(promised_kw, reserved.held[first:])
    return _dispatched(context, situation, plan_kw, f"order {order.order_reference}")


def assess_and_dispatch(context: Context) -> Facts:
    """While the DSO has asked for something that it has not ordered, only its orders change the schedule."""
    day = today(context)
    situation = permitted(context, day)
    window = situation.conditions.window
    assessed, plan = assess(
        situation, Outlook(context.known, day, window.start).naive_imbalance_prices_per_mwh()
    )
    yield context.fact(assessed, interval=window)
    if Exchange(context.known, day).has_unordered_request:
        power_kw, reason = situation.baseline_kw, "the schedule in force, as far as their state allows"
    elif _may_trade(context):
        power_kw, reason = plan.power_kw, "the best deviation"
    else:
        power_kw = follow(situation.stores, situation.scheduled_kw).power_kw
        reason = "the day-ahead schedule, as far as their state allows"
    in_force_kw = dispatched_kw(context.known, situation.fleet, window)
    if not np.allclose(power_kw, in_force_kw, rtol=0, atol=NEGLIGIBLE_KW):
        yield _dispatched(context, situation, power_kw, reason)


def _may_trade(context: Context) -> bool:
    """Not without a single imbalance price, or a forecast of one, to go by."""
    series = IMBALANCE_PRICES[0]
    informed = context.portfolio.foresight or any(
        context.known.latest(SeriesPublished, topic=feed) for feed in (series.feed, series.supplied.feed)
    )
    return (
        informed and context.settings(CommunitySettings).trade_imbalance and not halt_in_force(context.known)
    )


def _dispatched(
    context: Context, situation: Situation, power_kw: Floats, reason: str
) -> Fact[DevicesDispatched]:
    event = DevicesDispatched(reason=reason, devices=situation.fleet.devices, power_kw=power_kw)
    return context.fact(event, interval=situation.conditions.window)
