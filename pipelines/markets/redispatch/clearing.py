"""The operator collects the bids, clears them, and tells each aggregator its award."""

from collections.abc import Iterator
from decimal import Decimal

from domain.core.events import OPERATOR, PUBLIC, Event, Fact
from domain.grid.dc import DcNetwork
from domain.markets.redispatch.auction import clear
from domain.markets.redispatch.bids import RedispatchBid
from domain.markets.redispatch.events import (
    AggregatorBidMade,
    AuctionCleared,
    CongestionForeseen,
    ProsumersActivated,
    RedispatchBidsReceived,
    StandingBidsRegistered,
)
from domain.markets.redispatch.settings import RedispatchSettings
from domain.markets.redispatch.settlement import payment
from pipelines.engine.model import Context
from pipelines.markets.redispatch.flows import grid_of, network_of

LONGEST_SEARCH_S = 60.0


def hold_auction(context: Context) -> Iterator[Event]:
    """The step that clears the bids against the foreseen congestion, if there is any."""
    foreseen = context.known.covering(CongestionForeseen, context.interval)
    if foreseen is None:
        return
    network, lines = network_of(context)
    bids, refused = _collect_bids(context, network)
    grid = grid_of(context, network, lines, foreseen.event.base_flow_mw)
    time_limit_s = min(LONGEST_SEARCH_S, context.deadline.remaining_s() / 2)
    rules, bidders = context.settings(RedispatchSettings), {bid.participant for bid in bids}
    outcome = clear(grid, bids, rules, time_limit_s)
    if outcome.timed_out:
        context.deadline.cut_short("choosing among the bids that have a minimum acceptance ratio")
    yield AuctionCleared(
        bids_received=len(bids),
        refused=refused,
        limits_without_bids=tuple(
            limit.participant for limit in rules.limits if limit.participant not in bidders
        ),
        awards=outcome.awards,
        lines=outcome.lines,
        cost=sum((payment(award, context.interval.hours) for award in outcome.awards), Decimal(0)),
    )


def activate(context: Context) -> Iterator[Fact[ProsumersActivated]]:
    """The step that tells each aggregator its award."""
    cleared = context.known.covering(AuctionCleared, context.interval)
    awards = {award.bid.key: award for award in cleared.event.awards} if cleared else {}
    for made in context.known.between(AggregatorBidMade, context.interval):
        if award := awards.get(made.event.bid.key):
            yield context.fact(made.event.activation(award), party=made.party)


def _collect_bids(context: Context, network: DcNetwork) -> tuple[list[RedispatchBid], dict[str, str]]:
    """The bids that stand at the gate, and why others were refused: a bad bid must not stop the auction."""
    known, interval = context.known, context.interval
    bids: dict[str, RedispatchBid] = {}
    refused: dict[str, str] = {}
    if context.settings(RedispatchSettings).bids is not None:
        bids = {bid.key: bid for bid in known.require(StandingBidsRegistered).bids}
    for received in known.between(RedispatchBidsReceived, interval):
        for bid in received.event.bids:
            if reason := _objection(context, network, received, bid):
                refused[bid.key] = reason
            else:
                bids[bid.key] = bid
    bids |= {made.event.bid.key: made.event.bid for made in known.between(AggregatorBidMade, interval)}
    return [bids[key] for key in sorted(bids)], refused


def _objection(context: Context, network: DcNetwork, received: Fact[Event], bid: RedispatchBid) -> str | None:
    if received.party not in (OPERATOR, PUBLIC, bid.participant):
        return f"it was sent by {received.party}"
    if received.interval.start > context.interval.start or received.interval.end < context.interval.end:
        return "it covers only part of the interval"
    unknown = [bus for bus in bid.buses if not network.has_bus(bus)]
    return f"the grid has no bus {unknown[0]} in service" if unknown else None
