"""The imbalance run's own steps: value the rest of the day, offer it to the DSO, and set the devices."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from domain.assets.device_events import DevicesDispatched
from domain.assets.fleet import aligned
from domain.assets.stores import follow
from domain.community.flex_events import (
    FlexOffered,
    FlexOrderAccepted,
    FlexOrderRefused,
    FlexRequested,
    FlexReserved,
)
from domain.community.flexibility import Situation, assess
from domain.community.market_rules import step_of, step_start
from domain.community.offers import build_options
from domain.community.orders import answer_order
from domain.community.planner import NEGLIGIBLE_KW
from domain.community.settings import CommunitySettings, DsoSettings
from domain.errors import InputError
from domain.events import Fact
from domain.intervals import Interval, format_utc
from domain.local_clock import day_of
from domain.records import Floats
from pipelines.runs.europe.devices import dispatched_kw, last_measured, run_devices
from pipelines.runs.europe.exchange import Exchange, dso_is_simulated, message_id
from pipelines.runs.europe.outlook import Outlook
from pipelines.runs.europe.situation import situation_of
from pipelines.runs.model import Context
from pipelines.runs.trading import halt_in_force

_LONGEST_OFFER = timedelta(hours=1)

Facts = Iterator[Fact[Any]]


def today(context: Context) -> Interval:
    return day_of(context.interval.start, context.portfolio.timezone)


def _tomorrow(context: Context) -> Interval:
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
    closed = exchange.closed_offers if orders else set()
    for fact in orders:
        answer = answer_order(
            fact.event, fact.known_at, exchange.offers.get(fact.event.offer_id), closed, penalty
        )
        if isinstance(answer, FlexOrderAccepted):
            closed.add(answer.offer_id)
        yield context.fact(answer, interval=day)


def take_orders(context: Context) -> Facts:
    """Answer new orders, and plan the rest of their day around them."""
    for day in (today(context), _tomorrow(context)):
        answers = list(answer_orders(context, day))
        accepted = [fact.event for fact in answers if isinstance(fact.event, FlexOrderAccepted)]
        # Planned first, so that the new order's steps do not yet count as sold at their old set-points.
        dispatch = [_deliver(context, day, order) for order in accepted]
        yield from answers + dispatch


def _deliver(context: Context, day: Interval, order: FlexOrderAccepted) -> Fact[DevicesDispatched]:
    situation = _permitted(context, day)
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
    situation = _permitted(context, day)
    window = situation.conditions.window
    assessed, plan = assess(
        situation, Outlook(context.known, day, window.start).naive_imbalance_prices_per_mwh()
    )
    yield context.fact(assessed, interval=window)
    if Exchange(context.known, day).has_unordered_request:
        power_kw, reason = situation.baseline_kw, "the schedule in force, as far as their state allows"
    elif context.settings(CommunitySettings).trade_imbalance and not halt_in_force(context.known):
        power_kw, reason = plan.power_kw, "the best deviation"
    else:
        power_kw = follow(situation.stores, situation.scheduled_kw).power_kw
        reason = "the day-ahead schedule, as far as their state allows"
    in_force_kw = dispatched_kw(context.known, situation.fleet, window)
    if not np.allclose(power_kw, in_force_kw, rtol=0, atol=NEGLIGIBLE_KW):
        yield _dispatched(context, situation, power_kw, reason)


def offer(context: Context) -> Facts:
    """One offer a day is open at a time, and a step that was ordered is not offered again."""
    for day in (today(context), _tomorrow(context)):
        exchange = Exchange(context.known, day)
        yield from (context.fact(refusal, interval=day) for refusal in exchange.new_refusals())
        requests = exchange.open_requests(context.clock)
        if not requests or exchange.has_open_offer(context.clock):
            continue
        if day.start > context.clock and not context.known.covering(DevicesDispatched, day):
            continue
        for request in requests:
            if offered := list(_offer_for(context, exchange, request)):
                yield from offered
                break


def _offer_for(context: Context, exchange: Exchange, request: FlexRequested) -> Facts:
    day, settings = exchange.day, context.settings(CommunitySettings)
    need_kw = np.where(exchange.ordered_steps(), 0.0, request.need_kw)
    expires_at = _expiry(context, day, need_kw)
    need_kw[: max(step_of(expires_at, day), 0)] = 0.0
    if not need_kw.any():
        return
    situation = _permitted(context, day, free_from=expires_at)
    first, held = step_of(situation.conditions.window.start, day), exchange.requested_steps()
    change_kw, options = build_options(situation, need_kw[first:], held[first:], settings)
    if not options:
        return

    def whole_day(values: Floats, before: float) -> Floats:
        return np.concatenate([np.full((*values.shape[:-1], first), before), values], axis=-1)

    offered = FlexOffered(
        message_id=message_id(context, context.party, "offer", day.start, context.clock),
        request_id=request.message_id,
        conversation=request.conversation,
        expires_at=expires_at,
        baseline_kw=whole_day(situation.community_kw(situation.baseline_kw), np.nan),
        options=tuple(option.replace(power_kw=whole_day(option.power_kw, 0.0)) for option in options),
        price_rule=settings.price_rule,
    )
    reserved = FlexReserved(
        offer_id=offered.message_id,
        devices=situation.fleet.devices,
        baseline_kw=whole_day(situation.baseline_kw, np.nan),
        change_kw=whole_day(change_kw, 0.0),
        held=held,
    )
    yield from (context.fact(event, interval=day) for event in (reserved, offered))


def _expiry(context: Context, day: Interval, need_kw: Floats) -> datetime:
    """An order is acted on by the next run after it, which must come before the first step on offer."""
    if dso_is_simulated(context):
        return context.clock
    next_run, between_runs = context.interval.end, context.interval.end - context.interval.start
    needed = [step_start(day, step) for step in np.flatnonzero(need_kw).tolist()]
    latest = min([context.clock + _LONGEST_OFFER, *(start for start in needed if start >= next_run)])
    return latest - (latest - next_run) % between_runs


def _permitted(context: Context, day: Interval, free_from: datetime | None = None) -> Situation:
    """The situation, within the room that the DSO allows."""
    situation = situation_of(context, day, free_from or context.interval.start)
    exchange = Exchange(context.known, day)
    if not exchange.requests:
        return situation
    return situation.within(*exchange.room_kw(situation.fleet, situation.conditions.window))


def _dispatched(
    context: Context, situation: Situation, power_kw: Floats, reason: str
) -> Fact[DevicesDispatched]:
    event = DevicesDispatched(reason=reason, devices=situation.fleet.devices, power_kw=power_kw)
    return context.fact(event, interval=situation.conditions.window)
