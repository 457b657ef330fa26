"""The steps between an aggregator's raw bid and its submission, and one after its set-points."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from domain.core.events import Event, Fact
from domain.markets.nem.bidding.bid import Bid
from domain.markets.nem.events import BidPrepared, OffersMade, SetPointsIssued
from domain.markets.nem.network.events import (
    BidShaped,
    ProspectOffered,
    ReactivePowerAssigned,
    ReactivePowerOffered,
)
from domain.markets.nem.network.offers import assign_reactive, headroom_kvar, prospect_of
from pipelines.engine.model import Context, Scope, Step
from pipelines.markets.nem.home_forecast import load_and_pv
from pipelines.markets.nem.network.grid import enforced_settings, envelopes_of, feeders_of
from pipelines.markets.nem.network.limits import horizon_edges_s
from pipelines.markets.nem.rounding import is_rounded


def offer(context: Context) -> Iterator[Event]:
    """The step that tells the operator, by bus, what reactive power is on offer and what later steps may need."""
    settings, edges_s = enforced_settings(context), horizon_edges_s(context)
    looks_ahead = settings is not None and settings.limits == "whole-horizon" and len(edges_s) > 2
    if settings is None or not (looks_ahead or settings.reactive_support):
        return
    homes, (load_kw, pv_kw) = context.homes, load_and_pv(context)
    if settings.reactive_support:
        # Rounded down, so that storing it cannot offer more than there is.
        offered_kvar = np.floor(homes.sum_by_node(headroom_kvar(homes, pv_kw[:, :1])[:, 0]) * 64) / 64
        yield ReactivePowerOffered(reactive_kvar=offered_kvar.astype(np.float32))
    if looks_ahead:
        yield prospect_of(homes, edges_s[1:], load_kw[:, 1:], pv_kw[:, 1:], settings.reactive_support)


def shape(context: Context) -> Iterator[Fact[Any]]:
    """The operator's step that cuts every aggregator's bid to what the envelopes and feeders allow."""
    settings = enforced_settings(context)
    envelopes = [] if context.portfolio.ignore_network else envelopes_of(context, "bus", context.interval)
    if settings is None and not envelopes:
        return
    # Ipopt and the compiled sweeps load only for portfolios that have a network.
    from domain.markets.nem.network.operator import NetworkOffer, NetworkOperator

    def offered(event_type: type[Event], party: str) -> Any:
        fact = context.known.covering(event_type, context.interval, party=party)
        return fact.event if fact else None

    offers = {}
    for name in context.aggregators:
        reactive = offered(ReactivePowerOffered, name)
        offers[name] = NetworkOffer(
            context.known.require(BidPrepared, context.interval, party=name).bid,
            reactive.reactive_kvar.astype(np.float64) if reactive else None,
            offered(ProspectOffered, name),
            is_rounded(context.acting_for(name)),
        )
    operator = NetworkOperator(offers)
    if envelopes:
        operator.apply_envelopes(envelopes, horizon_edges_s(context)[:2])
    if settings:
        # Half of what is left stays in hand for the conservative bid and the commit.
        time_limit_s = min(settings.solver_time_limit_s, context.deadline.remaining_s() / 2)
        operator.apply_feeders(list(feeders_of(context).values()), settings, time_limit_s, context.map)
    for feeder in operator.timed_out:
        context.deadline.cut_short(f"the optimal power flow of {feeder}")
    for party, event in operator.events():
        yield context.fact(event, party=party)


def shaped_bid(context: Context) -> Bid:
    """The aggregator's bid as the network allows it. With a feeder, an unshaped bid cannot leave."""
    if enforced_settings(context) or context.known.covering(BidShaped, context.interval):
        return context.known.require(BidShaped, context.interval).bid
    return context.known.require(BidPrepared, context.interval).bid


def support(context: Context) -> Iterator[Event]:
    """The step that shares the promised reactive power among the homes.

    The bid was widened on the promise of this reactive power, so it goes out with the set-points.
    """
    settings, known, interval = enforced_settings(context), context.known, context.interval
    shaped = known.covering(BidShaped, interval) if settings and settings.reactive_support else None
    if (
        shaped
        and shaped.event.kvar_per_kw is not None
        and not known.covering(ReactivePowerAssigned, interval)
    ):
        set_points = known.require(SetPointsIssued, interval).set_points
        yield assign_reactive(shaped.event, known.require(OffersMade, interval), set_points)


OFFER = Step("offer-to-network", offer)
SHAPE = Step("shape", shape, Scope.OPERATOR)
SUPPORT = Step("assign-reactive-power", support, hindsight=True)
