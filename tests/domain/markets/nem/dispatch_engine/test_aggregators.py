"""Our bids inside the engine."""

import numpy as np
import pytest

from domain.markets.nem.bidding.bid import Bid
from domain.markets.nem.dispatch_engine.aggregators import clear_with
from domain.markets.nem.price_taker import clear_at_prices
from tests.domain.markets.nem.dispatch_engine.markets import CAP, market, offer

OTHERS = market(
    [
        offer("coal", 100, 20),
        offer("gas", 100, 60),
        offer("smelter", 50, 9, "RAISE6SEC"),
        offer("smelter", 50, 4, "LOWER6SEC"),
    ],
    130,
    {"RAISE6SEC": 20, "LOWER6SEC": 20},
)


def batteries(power_kw, prices):
    """One row per pair of prices: it charges below the first and discharges above the second."""
    power_kw = np.full(len(prices), float(power_kw))
    return Bid(
        feeder=[""] * len(prices),
        bus=np.arange(len(prices)).astype(str),
        min_kw=-power_kw,
        band_kw=np.column_stack([power_kw, power_kw]),
        band_price_per_mwh=prices,
        raise_ceiling_kw=power_kw,
        lower_floor_kw=-power_kw,
        max_raise_kw=1.5 * power_kw,
        max_lower_kw=power_kw,
        idle_kw=0 * power_kw,
        services=("raise_6sec", "lower_6sec", "raise_1sec"),
        service_price_per_mwh=[0.5, 0.0, 0.0],
    )


def test_small_bids_clear_as_price_takers():
    random = np.random.default_rng(0)
    bids = [batteries(kw, np.sort(random.uniform(30, 80, (15, 2)))) for kw in (5, 8)]
    _, awards = clear_with(OTHERS, "A", bids, -1000, CAP)
    for bid, award in zip(bids, awards, strict=True):
        taker = clear_at_prices(bid, 60, np.array([9, 4, np.nan]))
        assert award.energy_price_per_mwh == 60
        assert award.service_price_per_mwh == pytest.approx([9, 4, np.nan], nan_ok=True)
        assert award.energy_kw == pytest.approx(taker.energy_kw)
        assert award.reserve_kw == pytest.approx(taker.reserve_kw)


def test_a_large_bid_sets_the_price_and_is_partly_taken():
    _, (award,) = clear_with(OTHERS, "A", [batteries(80_000, [[10, 45]])], -1000, CAP)
    assert (award.energy_price_per_mwh, award.energy_kw[0]) == pytest.approx((45, 30_000))
    assert award.service_price_per_mwh[0] == 0.5
