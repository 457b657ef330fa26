from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from domain.assets.fleet import Fleet
from domain.assets.homes import Homes
from domain.markets.nem.bidding.bands import elastic_bid
from domain.markets.nem.bidding.bid import BANDS
from domain.markets.nem.bidding.offers import Offers
from domain.markets.nem.bidding.set_points import SetPoints, split_award
from domain.markets.nem.price_taker import clear_at_prices
from tests.domain.markets.nem.bidding.outlooks import dispatched, fast_offers, random_outlook

SERVICES = {"raise_6sec": 0.0, "raise_5min": 4.0, "lower_6sec": 1.0}
seeds = st.integers(0, 2**32)


def fleet_and_bid(seed):
    """Half of the bids are also cut, as a network would."""
    outlook, random = random_outlook(seed, count=25), np.random.default_rng(seed)
    offers = fast_offers(outlook)
    bid = elastic_bid(outlook.homes, offers, outlook.load_kw[:, 0], 40.0, SERVICES)
    if seed % 2:
        bid = bid.clipped(bid.lowest_kw * random.random(), bid.highest_kw * random.random())
        bid = bid.replace(max_raise_kw=bid.max_raise_kw * random.random())
    award = clear_at_prices(bid, random.normal(40, 100), random.exponential(10, 3))
    return outlook, offers, bid, award


def surplus_by_lp(bid, row, energy_price, service_prices):
    """AEMO's own joint-capacity constraints, over bands and then services."""
    bands, prices = bid.band_kw[row], np.nan_to_num(bid.band_price_per_mwh[row])
    rows, limits, most = [], [], []
    for number, service in enumerate(bid.services):
        shape = bid.raise_trapezium if service.startswith("raise") else bid.lower_trapezium
        minimum, low, high, maximum, available = (values[row] for values in shape)
        enabled = np.eye(len(bid.services))[number] / max(available, 1e-12)
        rows += [
            [*np.ones(BANDS), *(enabled * (maximum - high))],
            [*-np.ones(BANDS), *(enabled * (low - minimum))],
        ]
        limits += [maximum - bid.min_kw[row] + 1e-9, bid.min_kw[row] - minimum + 1e-9]
        most.append(available)
    gains = [*(energy_price - prices), *(service_prices - bid.service_price_per_mwh)]
    return -linprog(-np.array(gains), rows, limits, bounds=[(0, kw) for kw in (*bands, *most)]).fun


@settings(max_examples=60)
@given(seeds)
def test_clearing_matches_a_linear_programme_on_the_trapeziums(seed):
    _, _, bid, award = fleet_and_bid(seed)
    for row in range(len(bid.bus)):
        widths = bid.band_kw[row]
        taken = np.clip(award.energy_kw[row] - bid.min_kw[row] - (widths.cumsum() - widths), 0, widths)
        surplus = np.nansum(taken * (award.energy_price_per_mwh - bid.band_price_per_mwh[row]))
        surplus += award.reserve_kw[:, row] @ (award.service_price_per_mwh - bid.service_price_per_mwh)
        expected = surplus_by_lp(bid, row, award.energy_price_per_mwh, award.service_price_per_mwh)
        assert surplus == pytest.approx(expected, abs=1e-4)


@settings(max_examples=150)
@given(seeds)
def test_the_simulated_homes_deliver_all_that_cleared(seed):
    outlook, offers, bid, award = fleet_and_bid(seed)
    homes, load_kw, pv_kw = outlook.homes, outlook.load_kw[:, 0], outlook.pv_kw[:, 0]
    set_points = split_award(Fleet.of_homes(homes), offers, award, load_kw, pv_kw, np.zeros(len(homes)))

    def delivered_kw(raise_hours=0.0, lower_hours=0.0):
        state = (outlook.stored_kwh, load_kw, pv_kw)
        delivery = dispatched(homes, set_points, *state).deliver(None, raise_hours, lower_hours)
        assert (delivery.stored_kwh >= homes.min_kwh - 1e-9).all()
        assert (delivery.stored_kwh <= homes.battery_kwh + 1e-9).all()
        return homes.sum_by_node(delivery.net_kw)

    assert delivered_kw() == pytest.approx(award.energy_kw, abs=1e-6)
    assert delivered_kw(raise_hours=5 / 60) == pytest.approx(award.energy_kw + award.raise_kw, abs=1e-6)
    assert delivered_kw(lower_hours=5 / 60) == pytest.approx(award.energy_kw - award.lower_kw, abs=1e-6)
    for prices in bid.band_price_per_mwh:
        assert (np.diff(prices[~np.isnan(prices)]) > 0).all()


def test_ten_bands_are_the_best_of_all_ways_to_cut_thirteen_offers():
    random = np.random.default_rng(1)
    price, width_kw, zeros = np.sort(random.normal(40, 60, 13)), random.uniform(1, 5, 13), np.zeros(13)
    offers = Offers(
        min_kw=zeros,
        segments=np.ones(13),
        segment_kw=width_kw,
        segment_price_per_mwh=price,
        raise_ceiling_kw=width_kw,
        lower_floor_kw=zeros,
        spilling_battery_kw=zeros,
    )
    bid = elastic_bid(Homes.build([f"h{n}" for n in range(13)]), offers, zeros, 40.0, {})
    score = np.arcsinh((price - 40) / 50)

    def spread(cuts):
        groups = zip(np.split(score, cuts), np.split(width_kw, cuts), strict=True)
        return sum(kw @ (x - np.average(x, weights=kw)) ** 2 for x, kw in groups)

    best = min(combinations(range(1, 13), 9), key=spread)
    assert bid.band_kw[0] == pytest.approx([kw.sum() for kw in np.split(width_kw, best)])
    assert bid.band_kw[0] @ bid.band_price_per_mwh[0] == pytest.approx(width_kw @ price)


def after_an_hour(battery_kw, stored_kwh, pv_kw=0.0, **ratings):
    """The net power and the stored energy of a home that uses 1 kW."""
    homes = Homes.build(["h"], battery_kw=5.0, battery_kwh=10.0, round_trip_efficiency=0.81, **ratings)
    set_points = SetPoints(battery_kw=[battery_kw], pv_limit_kw=[np.inf], raise_kw=[0], lower_kw=[0])
    delivery = dispatched(
        homes, set_points, np.array([stored_kwh]), np.array([1.0]), np.array([pv_kw]), 60
    ).deliver()
    return pytest.approx((delivery.net_kw[0], delivery.stored_kwh[0]))


def test_the_simulator_refuses_impossible_set_points():
    assert after_an_hour(50.0, stored_kwh=10) == (4, 10 - 5 / 0.9)
    assert after_an_hour(5.0, stored_kwh=1) == (0.9 - 1, 0)
    assert after_an_hour(-5.0, stored_kwh=9.1) == (-2, 10)
    # PV gives way to the export limit first, and then the battery.
    assert after_an_hour(2.0, stored_kwh=5, pv_kw=4.0, export_limit_kw=3.0) == (3, 5 - 2 / 0.9)
    assert after_an_hour(4.5, stored_kwh=5, pv_kw=4.0, export_limit_kw=0.8) == (0.8, 3)
