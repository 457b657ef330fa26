"""Bidding in someone else's auction: its call, and its award, whether posted or simulated."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

from domain.accounting.terms import terms_of
from domain.core.errors import InputError
from domain.core.events import PUBLIC, Event, Fact
from domain.core.intervals import Interval, format_utc, instant
from domain.core.known import Known
from domain.core.portfolio import Portfolio
from domain.core.trading import PAPER, answers_of_type, is_void, trades_on_paper
from domain.core.trading_events import SubmissionAcknowledged, SubmissionRejected
from domain.markets.redispatch.bids import LARGEST_PRICE_PER_MWH
from domain.markets.redispatch.events import (
    AggregatorBidMade,
    AwardReceived,
    BidsCalled,
    OutsideAuctionEntered,
)
from domain.markets.redispatch.outside import award_events, merit_order_ratios
from domain.markets.redispatch.settings import AuctioneerSettings, RedispatchSettings
from pipelines.engine.model import Context

BIDDING_LEAD = timedelta(minutes=10)
# Auctioneers round what they publish, to the kW and the cent.
_TOLERANCE_MW, _TOLERANCE_PER_MWH = 0.0005, 0.005


class NoBidToAward(InputError):
    """No real outside auctioneer holds the bid that an award is for."""


def gate_closure(portfolio: Portfolio, interval: Interval) -> datetime:
    """When the auctioneer stops taking bids for an interval."""
    return interval.start - timedelta(minutes=portfolio.settings(AuctioneerSettings).gate_minutes)


def standing_call(known: Known, interval: Interval) -> BidsCalled | None:
    """The auctioneer's latest call, unless it is for only a part of the interval, as no bid can be."""
    call = known.covering(BidsCalled, interval)
    is_whole = call and call.interval.start <= interval.start and interval.end <= call.interval.end
    return call.event if call and is_whole else None


def enter(context: Context) -> Iterator[Fact[OutsideAuctionEntered]]:
    """The step that records whose auction this is, and whether it has called for bids."""
    if context.portfolio.has(AuctioneerSettings):
        called = standing_call(context.known, context.interval) is not None
        name = context.settings(AuctioneerSettings).name
        yield context.fact(OutsideAuctionEntered(auctioneer=name, called=called), party=PUBLIC)


def unanswered_bids(known: Known, period: Interval) -> list[AggregatorBidMade]:
    """One aggregator's bids in a period that the auctioneer may yet accept."""
    return [
        made.event
        for made in known.between(AggregatorBidMade, period)
        if known.covering(OutsideAuctionEntered, made.interval)
        and not (known.covering(AwardReceived, made.interval) or is_void(known, made))
    ]


def award_on_paper(context: Context) -> Iterator[Fact[Event]]:
    """The step in which a simulator stands in for the auctioneer, and answers at the gate."""
    portfolio, interval = context.portfolio, context.interval
    if not (portfolio.has(AuctioneerSettings) and trades_on_paper(portfolio)):
        return
    if (call := standing_call(context.known, interval)) is None:
        return
    bids = context.known.between(AggregatorBidMade, interval)
    pricing = context.settings(RedispatchSettings).block_pricing
    most_per_mwh = context.settings(AuctioneerSettings).paper_max_price_per_mwh
    ratios = merit_order_ratios(call, [made.event for made in bids], pricing, most_per_mwh)
    for made, ratio in zip(bids, ratios, strict=True):
        for event in award_events(made.event, ratio, made.event.bid.price_per_mwh, pricing):
            yield context.fact(event, known_at=gate_closure(portfolio, interval), party=made.party)


def award_facts(
    known: Known,
    start: datetime,
    aggregator: str | None,
    *,
    ratio: float | None,
    accepted_mw: float | None,
    price_per_mwh: float | None,
) -> list[Fact[Any]]:
    """What a real auctioneer's award stands for, once it is checked against the bid. The caller dates it."""
    made = _bid_held(known, start, aggregator)
    bid = made.event.bid
    if accepted_mw is not None and ratio is None:
        if not 0 <= accepted_mw <= bid.gross_mw + _TOLERANCE_MW:
            raise InputError(f"accepted_mw is {accepted_mw:g}, but the bid allows 0 to {bid.gross_mw:g}")
        ratio = min(accepted_mw / bid.gross_mw, 1.0)
    elif accepted_mw is not None or ratio is None:
        raise InputError("give either the ratio that was accepted, or the accepted MW")
    if not 0 <= ratio <= 1:
        raise InputError(f"the ratio is {ratio:g}, but must be from 0 to 1")
    price = bid.price_per_mwh if price_per_mwh is None or not ratio else price_per_mwh
    if not bid.price_per_mwh - _TOLERANCE_PER_MWH <= price <= LARGEST_PRICE_PER_MWH:
        raise InputError(
            f"the price is {price:g}, but the bid allows {bid.price_per_mwh:g} to {LARGEST_PRICE_PER_MWH:,.0f}"
        )
    pricing = terms_of(known, made.interval, "congestion").settings(RedispatchSettings).block_pricing
    events = award_events(made.event, ratio, price, pricing)
    return [Fact(event, made.interval, made.known_at, made.party) for event in events]


def _bid_held(known: Known, start: datetime, aggregator: str | None) -> Fact[AggregatorBidMade]:
    """One that was given up counts, since it may have arrived."""
    found = known.between(AggregatorBidMade, instant(start), party=aggregator)
    bids = [made for made in found if made.interval.start == start]
    if not bids:
        raise NoBidToAward(f"{aggregator or 'the portfolio'} made no congestion bid for {format_utc(start)}")
    if len(bids) > 1 and aggregator is None:
        raise InputError(f"name the aggregator: {', '.join(made.party for made in bids)}")
    made = bids[0]
    if known.covering(OutsideAuctionEntered, made.interval) is None:
        raise NoBidToAward("this bid was made in the portfolio's own auction, which has cleared it")
    on_paper = [
        answer for answer in answers_of_type(known, SubmissionAcknowledged, made) if answer.gateway == PAPER
    ]
    if answers := on_paper + answers_of_type(known, SubmissionRejected, made):
        raise NoBidToAward(f"no real auctioneer holds this bid. {answers[0].describe()}")
    if (earlier := known.covering(AwardReceived, made.interval, party=made.party)) and earlier.step:
        raise NoBidToAward(f"the simulated auctioneer has answered this bid. {earlier.event.describe()}")
    return made
