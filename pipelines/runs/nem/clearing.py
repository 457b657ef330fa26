"""Clearing on paper, and set-points for what cleared."""

from collections.abc import Iterator

import numpy as np

from domain.assets.fleet_simulator import simulate_interval
from domain.bidding.events import BidCleared, BidSubmitted, OffersMade, SetPointsIssued
from domain.bidding.services import price_names
from domain.bidding.set_points import split_award
from domain.bidding.settings import INTERVAL_MINUTES
from domain.clearing.price_taker import clear_at_prices
from domain.errors import NotReady
from domain.records import Floats
from pipelines.runs.model import Context, View


def clear(context: Context) -> Iterator[BidCleared]:
    """A result that has already come from the market stands."""
    submitted = context.known.covering(BidSubmitted, context.interval)
    if submitted is not None and context.known.covering(BidCleared, context.interval) is None:
        prices = realised_prices(context, submitted.event.bid.services)
        yield BidCleared(award=clear_at_prices(submitted.event.bid, prices[0], prices[1:]))


def dispatch(context: Context) -> Iterator[SetPointsIssued]:
    made = context.known.covering(OffersMade, context.interval)
    if made is None:
        return
    homes, stored_kwh, load_kw, pv_kw = (
        made.event.homes,
        made.event.stored_kwh,
        made.event.load_kw,
        made.event.pv_kw,
    )
    cleared = context.known.require(BidCleared, context.interval)
    award = context.known.require(BidSubmitted, context.interval).award_by_bus(cleared.award)
    set_points = split_award(homes, made.event.offers, award, load_kw, pv_kw, made.event.committed_battery_kw)
    expected = simulate_interval(homes, set_points, stored_kwh, load_kw, pv_kw, context.interval.hours)
    yield SetPointsIssued(
        homes=homes.home, set_points=set_points, stored_kwh=stored_kwh, expected_kwh=expected.stored_kwh
    )


def realised_prices(view: View, services: tuple[str, ...]) -> Floats:
    """Energy, then each service; NaN for a service that had no market."""
    prices = view.known.series("nem_dispatch", price_names(services), view.interval, INTERVAL_MINUTES)[:, 0]
    if np.isnan(prices[0]):
        raise NotReady(f"no dispatch price for {view.portfolio.zone} is recorded")
    return prices
