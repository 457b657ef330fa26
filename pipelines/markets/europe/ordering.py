"""Accepting or refusing each kind of order from a DSO."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from domain.core.events import Event, Fact
from domain.core.intervals import Interval
from domain.core.quarter_hours import step_of, step_start
from domain.markets.europe import contracts
from domain.markets.europe.exchange import Exchange
from domain.markets.europe.flex_events import (
    CapacityLimit,
    FlexOrderAccepted,
    FlexOrdered,
    FlexOrderRefused,
    FlexReserved,
    energy_kwh,
)
from domain.markets.europe.message_events import FlexOfferRevoked
from domain.markets.europe.offers import deliverable_kw
from domain.markets.europe.orders import answer_order
from pipelines.engine.model import Context
from pipelines.markets.europe.fleet_state import exchange_of, permitted_state, whole_day

_BEGUN = "its first quarter-hour had begun"


def answer_orders(context: Context, day: Interval) -> Iterator[Fact[Any]]:
    """Accept or refuse each unanswered order for a day, but for the `direct_changes`."""
    exchange = exchange_of(context, day)
    orders = [fact for fact in exchange.unanswered_orders() if not _is_direct_change(exchange, fact.event)]
    if not orders:
        return
    closed, ordered, has_new_limit = exchange.closed_offers, exchange.ordered_steps(), False
    for fact in orders:
        order, penalty = fact.event, exchange.settings.penalty_per_mwh
        if order.offer_id in exchange.revoked_offers:
            answer: FlexOrderAccepted | FlexOrderRefused = _refused(order, "the offer had been revoked")
        elif order.is_direct or order.offer_id in exchange.limit_offers:
            verdict = _answer_limit(exchange, fact, closed)
            answer = _refused(order, verdict) if isinstance(verdict, str) else verdict
        else:
            answer = answer_order(
                order, fact.known_at, exchange.offers.get(order.offer_id), closed, penalty, ordered
            )
        if isinstance(answer, FlexOrderAccepted):
            closed.add(answer.offer_id)
            ordered |= answer.steps
            has_new_limit |= answer.limit is not None
        yield context.fact(answer, interval=day)
    if has_new_limit:
        revoked = (each for each in _revocations(exchange, context) if each.offer_id not in closed)
        yield from (context.fact(each, interval=day) for each in revoked)


def limit_to_keep(context: Context, day: Interval) -> CapacityLimit | None:
    """What a day's orders under capacity contracts allow, less the margin. Those yet to be accepted count too."""
    exchange = exchange_of(context, day)
    answers = [*exchange.accepted_orders, *(fact.event for fact in answer_orders(context, day))]
    limits = [each.limit for each in answers if isinstance(each, FlexOrderAccepted) and each.limit]
    return contracts.tightest(limits).narrowed(exchange.settings.limit_margin_kw) if limits else None


def direct_changes(exchange: Exchange) -> list[Fact[FlexOrdered]]:
    """The unanswered orders for a change from the baseline that follow no offer. Only a plan can judge them."""
    return [fact for fact in exchange.unanswered_orders() if _is_direct_change(exchange, fact.event)]


def answer_direct_change(context: Context, day: Interval, order: FlexOrdered) -> list[Event]:
    """A refusal; or the devices that will deliver the order, its acceptance, and the revocation of open offers.

    The contract binds whether or not the homes can deliver it all, so they then deliver what they can.
    """
    assert order.conversation is not None and order.power_kw is not None
    exchange = exchange_of(context, day)
    power_kw = np.round(order.power_kw * float(order.activation_factor), 3)
    steps = power_kw != 0
    if objection := contracts.objection_to_direct_order(order, exchange.settings):
        return [_refused(order, objection)]
    if not steps.any():
        return [_refused(order, "it orders no power")]
    if steps[: max(step_of(context.interval.start, day), 0)].any():
        return [_refused(order, _BEGUN)]
    if (steps & exchange.ordered_steps()).any():
        return [_refused(order, "some of its quarter-hours have been ordered already")]
    fleet_state = permitted_state(context, day)
    first = step_of(fleet_state.conditions.window.start, day)
    change_kw = whole_day(deliverable_kw(fleet_state, steps[first:], power_kw[first:]), day, 0.0)
    reserved = FlexReserved(
        offer_id=order.message_id,
        devices=fleet_state.fleet.devices,
        baseline_kw=whole_day(fleet_state.baseline_kw, day, np.nan),
        change_kw=change_kw,
        held=steps,
    )
    baseline_kw = whole_day(fleet_state.community_kw(fleet_state.baseline_kw), day, np.nan)
    penalty = exchange.settings.penalty_per_mwh
    accepted = contracts.accepted_change(order, order.conversation, baseline_kw, power_kw, penalty)
    shortfall_kwh = energy_kwh(np.round(power_kw - change_kw.sum(axis=0), 3))
    return [reserved, accepted.replace(shortfall_kwh=shortfall_kwh), *_revocations(exchange, context)]


def answer_leftover_orders(context: Context) -> Iterator[Fact[Any]]:
    """The settlement run's step. A valid order binds even if no imbalance run was there to act on it.

    A direct change does not, since it has no baseline to be measured from.
    """
    day = context.interval
    yield from answer_orders(context, day)
    for fact in direct_changes(exchange_of(context, day)):
        yield context.fact(_refused(fact.event, "no run was made in time to follow it"), interval=day)


def _is_direct_change(exchange: Exchange, order: FlexOrdered) -> bool:
    contract_id = order.conversation.contract_id if order.conversation else None
    return order.is_direct and not exchange.limits_capacity(contract_id)


def _answer_limit(
    exchange: Exchange, received: Fact[FlexOrdered], closed: set[str]
) -> FlexOrderAccepted | str:
    order = received.event
    if offer := exchange.limit_offers.get(order.offer_id):
        objection = contracts.objection_to_limit_order(order, received.known_at, offer, closed)
        conversation, limit = offer.conversation, offer.limit
    else:
        assert order.conversation is not None
        objection = contracts.objection_to_direct_order(order, exchange.settings)
        conversation, limit = order.conversation, contracts.ordered_limit(order)
    if step_start(exchange.day, int(limit.steps.argmax())) < received.known_at:
        objection = objection or _BEGUN
    return objection or contracts.accepted_limit(
        order, conversation, limit, exchange.settings.penalty_per_mwh
    )


def _revocations(exchange: Exchange, context: Context) -> list[FlexOfferRevoked]:
    """An order under a contract takes devices that an open offer counted on."""
    reason = "an order under a contract changed its baseline"
    return [
        FlexOfferRevoked(conversation=offer.conversation, offer_id=offer.message_id, reason=reason)
        for offer in exchange.open_offers(context.clock)
    ]


def _refused(order: FlexOrdered, reason: str) -> FlexOrderRefused:
    return FlexOrderRefused(order_id=order.message_id, reason=reason)
