"""Clearing on paper, at the published prices or in the dispatch engine, and set-points for what cleared."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from domain.core.errors import NotReady
from domain.core.events import Event, Fact
from domain.core.records import Floats
from domain.core.trading import standing_submission
from domain.markets.nem.bidding.award import Award
from domain.markets.nem.bidding.price_limits import price_limits
from domain.markets.nem.bidding.rounding import rounded, rounded_set_points
from domain.markets.nem.bidding.services import price_names
from domain.markets.nem.bidding.set_points import SetPoints, split_award
from domain.markets.nem.dispatch_engine.events import MarketDispatched
from domain.markets.nem.dispatch_engine.recorded_market import recorded_market
from domain.markets.nem.events import BidCleared, BidSubmitted, OffersMade, SetPointsIssued
from domain.markets.nem.network.events import BidShaped
from domain.markets.nem.price_taker import clear_at_prices
from domain.markets.nem.rules.terms import split_among_buses
from domain.markets.nem.settings import INTERVAL_MINUTES, NemRulesSettings, RollingSettings, unit_settings
from pipelines.engine.model import Context, Scope, Step, View
from pipelines.engine.submissions import require_paper
from pipelines.markets.nem.device_state import state_at_dispatch
from pipelines.markets.nem.real_time import dispatched_homes
from pipelines.markets.nem.rounding import is_rounded
from pipelines.markets.nem.shaping import shaped_bid

_NOISE_KW = 1e-6


def clear(context: Context) -> Iterator[BidCleared]:
    """The step that clears a paper bid as a price taker, at the published prices."""
    if submitted := bid_to_simulate(context, context.party):
        prices = realised_prices(context, submitted.bid.services)
        award = clear_at_prices(submitted.bid, prices[0], prices[1:])
        yield BidCleared(award=rounded(award) if is_rounded(context) else award)


def bid_to_simulate(view: View, party: str) -> BidSubmitted | None:
    """A party's bid that is to be cleared on paper; None if none stands, or it already has a result."""
    submitted = standing_submission(view.known, BidSubmitted, view.interval, party)
    if submitted is None or view.known.covering(BidCleared, view.interval, party=party):
        return None
    require_paper(view, submitted)
    return submitted.event


def dispatch(context: Context) -> Iterator[SetPointsIssued]:
    """The step that splits the award into each home's set-points.

    With nothing cleared, the homes are put at rest. Nothing here waits, so it is also the fallback.
    """
    offered = context.known.covering(OffersMade, context.interval)
    if offered is None or context.known.covering(SetPointsIssued, context.interval):
        return
    made, cleared = offered.event, context.known.covering(BidCleared, context.interval)
    if cleared is None:
        set_points = _at_rest(context, made)
    else:
        award = _award_by_bus(context, cleared.event.award)
        set_points = split_award(
            made.fleet,
            made.offers,
            award,
            made.load_kw,
            made.pv_kw,
            made.committed_battery_kw,
            made.planned_kw,
        )
    if is_rounded(context):
        set_points = rounded_set_points(set_points)
    stored_kwh, loads_kwh = state_at_dispatch(context, made)
    expected = dispatched_homes(context, made, set_points, stored_kwh, loads_kwh).deliver()
    issued = SetPointsIssued(
        homes=made.homes.home,
        set_points=set_points,
        stored_kwh=stored_kwh,
        expected_kwh=expected.stored_kwh,
        loads=expected.loads,
    )
    yield rounded(issued) if is_rounded(context) else issued


def award_of(view: View) -> Award:
    """The award to settle. Where no bid stood, nothing is enabled, and metered energy gets the spot price."""
    if cleared := view.known.covering(BidCleared, view.interval):
        return cleared.event.award
    if standing_submission(view.known, BidSubmitted, view.interval):
        raise NotReady("the market's result has not arrived")
    return Award(
        energy_kw=np.zeros(0),
        services=(),
        reserve_kw=np.zeros((0, 0)),
        energy_price_per_mwh=realised_prices(view, ())[0],
        service_price_per_mwh=np.zeros(0),
    )


def realised_prices(view: View, services: tuple[str, ...]) -> Floats:
    """The interval's published prices: energy, then each service; NaN for one that had no market."""
    prices = view.known.series("nem_dispatch", price_names(services), view.interval, INTERVAL_MINUTES)[:, 0]
    if np.isnan(prices[0]):
        raise NotReady(f"no dispatch price for {view.portfolio.zone} is recorded")
    return prices


def clear_in_engine(context: Context) -> Iterator[Event | Fact[Event]]:
    """The step that clears all paper bids together with the recorded market, if the settings ask for it."""
    if context.settings(RollingSettings).clearing != "engine":
        return
    # This loads HiGHS, which a price taker never needs.
    from domain.markets.nem.dispatch_engine.aggregators import clear_with

    known, interval, region = context.known, context.interval, context.portfolio.zone
    bids = {}
    for party in sorted(context.aggregators):
        # One that waits for a real market's result is held up by its own step, and holds up no other.
        with suppress(NotReady):
            if submitted := bid_to_simulate(context, party):
                bids[party] = submitted.bid
    if not bids:
        return
    market, left_out = recorded_market(known, interval)
    if region not in market.regions:
        raise NotReady(f"the dispatch engine has no demand for {region}")
    limits_per_mwh = price_limits(interval.start)
    result, awards = clear_with(market, region, list(bids.values()), *limits_per_mwh)
    yield MarketDispatched(
        regions=market.regions,
        services=result.services,
        price_per_mwh=result.prices_within(*limits_per_mwh),
        cost_per_hour=result.cost_per_hour,
        interconnectors=market.interconnectors.name,
        flow_mw=result.flow_mw,
        violations=result.violations,
        units_left_out=left_out,
    )
    for party, award in zip(bids, awards, strict=True):
        yield context.fact(BidCleared(award=award), party=party)


def _award_by_bus(context: Context, award: Award) -> Award:
    """Where this run's bid was withheld, AEMO has dispatched an earlier one, which the homes must follow too."""
    if submitted := context.known.covering(BidSubmitted, context.interval):
        return submitted.event.award_by_bus(award)
    return split_among_buses(
        shaped_bid(context),
        award,
        scheduled=context.settings(NemRulesSettings).scheduled,
        loss_factor=unit_settings(context.portfolio, context.party).loss_factor,
    )


def _at_rest(context: Context, made: OffersMade) -> SetPoints:
    """Batteries do only what was sold elsewhere. PV runs, as far as each home and the network allow.

    Cars and heat pumps are told nothing, and so do what they must.
    """
    homes, without_pv_kw = made.homes, made.committed_battery_kw - made.load_kw
    drawn_kw = np.bincount(
        made.fleet.home_rows[made.fleet.load_rows], np.minimum(made.planned_kw, 0.0), len(homes)
    )
    pv_kw = np.clip(made.offers.raise_ceiling_kw - without_pv_kw - drawn_kw, 0.0, made.pv_kw)
    if shaped := context.known.covering(BidShaped, context.interval):
        room_kw = shaped.event.bid.highest_kw - homes.sum_by_node(without_pv_kw)
        share = np.clip(room_kw / np.maximum(homes.sum_by_node(pv_kw), _NOISE_KW), 0.0, 1.0)
        pv_kw = pv_kw * share[homes.nodes[2]]
    return SetPoints.of_devices(
        made.fleet,
        np.append(made.committed_battery_kw[homes.has_battery], 0 * made.planned_kw),
        pv_limit_kw=np.where(pv_kw < made.pv_kw - _NOISE_KW, pv_kw, np.inf),
        raise_kw=np.zeros(len(homes)),
        lower_kw=np.zeros(len(homes)),
    )


CLEAR_IN_ENGINE = Step("clear-in-engine", clear_in_engine, Scope.OPERATOR, hindsight=True)
