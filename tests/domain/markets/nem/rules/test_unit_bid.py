from datetime import datetime

import numpy as np
import pytest

from domain.markets.nem.price_taker import clear_at_prices
from domain.markets.nem.rules.band_prices import fix_prices, trading_day
from domain.markets.nem.rules.regional import UnitRules
from domain.markets.nem.rules.registration import Registration, ServiceLimits
from domain.markets.nem.rules.terms import split_among_buses
from tests.domain.grid.generated import banded_bid, random_bid

NOON = datetime.fromisoformat("2021-01-22T12:00+10:00")
DAY = trading_day(NOON)
RESERVE = {"raise_6sec": np.array([1.0, 5.0]), "lower_6sec": np.array([])}
PRICES = fix_prices(DAY, np.array([20.0, 40, 60, 80, 100]), RESERVE)
WIDE = ServiceLimits(max_mw=999, enablement_min_mw=-999, enablement_max_mw=999)
UNLIMITED = Registration(
    generation_mw=999,
    load_mw=999,
    ramp_mw_per_minute=999,
    generation_loss_factor=1,
    load_loss_factor=1,
    services=dict.fromkeys(RESERVE, WIDE),
)


def unit_of(bid, expected=50.0, scheduled=True, whole_mw=True, registration=UNLIMITED, prices=PRICES):
    """The unit's bid as it is cleared, and as it is sent."""
    planned_kw = bid.min_kw.sum() + bid.band_kw[bid.band_price_per_mwh <= expected].sum()
    unit = UnitRules(prices, registration, scheduled, whole_mw).unit_bid(bid, expected, planned_kw)
    return unit.bid, unit


def by_bus(bid, award, scheduled=True):
    return split_among_buses(bid, award, scheduled=scheduled, loss_factor=1.0)


def test_a_worked_bid():
    bid = banded_bid(
        ["1", "2"], [0, 0], [-2400, -300], [[1600, 3000], [700, 800]], [[22, 85], [41, 290]], 350
    )
    unit, sent = unit_of(bid)
    # Running totals of −2.7, −1.1, −0.4, 2.6 and 3.4 MW round to −2, −1, 0, 2 and 3.
    assert (sent.load_kw / 1000).tolist() == [0, 0, 1, 1, 0, 0, 0, 0, 0, 0]
    assert (sent.generation_kw / 1000).tolist() == [0, 0, 0, 0, 0, 2, 0, 1, 0, 0]
    assert unit.band_price_per_mwh.tolist() == [[19.99, 39.99, 80, 300]]
    assert (unit.lower_floor_kw, unit.raise_ceiling_kw, unit.max_raise_kw) == (-3000, 4000, 6000)

    award = by_bus(bid, clear_at_prices(unit, 100, np.array([2.0, 2.0])))
    assert award.energy_kw.tolist() == [1600, 400]
    assert (award.raise_kw.sum(), award.lower_kw.sum()) == pytest.approx((2000, 5000))


def test_a_band_is_never_moved_across_the_expected_price():
    unit, _ = unit_of(banded_bid(["1"], [0], [0], [[1000, 1000]], [[55, 59]]), expected=57)
    assert unit.band_price_per_mwh.tolist() == [[40, 60]]


def test_a_fleet_below_one_mw_has_nothing_to_bid():
    unit, sent = unit_of(banded_bid(["1"], [0], [-400], [[400, 400]], [[10, 90]], 50))
    assert unit.highest_kw == unit.lowest_kw == 0
    assert not sent.generation_kw.any()


def test_an_unscheduled_fleet_follows_the_spot_price_within_its_reserve():
    bid = banded_bid(["1"], [0], [-2300], [[2300, 1400]], [[10, 90]])
    unit, _ = unit_of(bid, scheduled=False)
    assert (unit.band_kw.size, unit.max_raise_kw, unit.max_lower_kw) == (0, 1000, 2000)

    def power_kw(price, reserve_price):
        return by_bus(
            bid, clear_at_prices(unit, price, np.full(2, reserve_price)), scheduled=False
        ).energy_kw[0]

    assert [power_kw(price, 1.0) for price in (-50, 50, 500)] == [-300, 0, 400]
    assert [power_kw(price, np.nan) for price in (-50, 50, 500)] == [-2300, 0, 1400]


def generated_bids():
    random = np.random.default_rng(0)
    for _ in range(150):
        bid = random_bid(random, np.arange(6).astype(str), random.choice([100, 700, 3000]))
        bid = bid.replace(band_price_per_mwh=bid.band_price_per_mwh * random.choice([1, 20, -1, -20]))
        bid = bid.replace(band_price_per_mwh=np.sort(bid.band_price_per_mwh))
        shift_kw = random.choice([-2000, 0, 0, 900])
        edges = ("min_kw", "idle_kw", "raise_ceiling_kw", "lower_floor_kw")
        bid = bid.replace(**{name: getattr(bid, name) + shift_kw for name in edges})
        yield (
            random,
            bid.clipped(bid.idle_kw - random.uniform(0, 5000, 4), bid.idle_kw + random.uniform(0, 5000, 4)),
        )


def test_bids_are_whole_mw_convex_and_the_same_in_both_forms():
    for random, bid in generated_bids():
        unit, sent = unit_of(bid, random.uniform(-100, 400))
        volumes_kw = np.concatenate([sent.generation_kw, sent.load_kw, unit.max_raise_kw, unit.max_lower_kw])
        assert (volumes_kw >= 0).all()
        assert not (np.concatenate([volumes_kw, *unit.raise_trapezium, *unit.lower_trapezium]) % 1000).any()
        assert unit.band_kw.shape[1] <= 10
        generates, loads = PRICES.generation_per_mwh, PRICES.load_per_mwh
        assert loads[sent.load_kw > 0].max(initial=-np.inf) < generates[sent.generation_kw > 0].min(
            initial=np.inf
        )
        for trapezium in (unit.raise_trapezium, unit.lower_trapezium):
            assert (np.diff(np.ravel(trapezium[:4])) >= 0).all()
        for price in random.uniform(-200, 500, 5):
            net_kw = sent.generation_kw[generates < price].sum() - sent.load_kw[loads > price].sum()
            assert clear_at_prices(unit, price, np.full(2, np.nan)).energy_kw[0] == net_kw


@pytest.mark.parametrize("scheduled", [True, False])
@pytest.mark.parametrize("whole_mw", [True, False])
def test_every_clearing_is_backed_by_the_buses_within_their_shaped_ranges(scheduled, whole_mw):
    enabled_kw = 0.0
    for random, bid in generated_bids():
        unit, _ = unit_of(bid, random.uniform(-100, 400), scheduled, whole_mw)
        for price in random.uniform(-200, 500, 4):
            cleared = clear_at_prices(unit, price, random.choice([np.nan, 1, 400], 2))
            award = by_bus(bid, cleared, scheduled)
            assert (award.energy_kw + award.raise_kw <= bid.highest_kw + 1e-6).all()
            assert (award.energy_kw - award.lower_kw >= bid.lowest_kw - 1e-6).all()
            assert award.reserve_kw.sum(axis=1) == pytest.approx(cleared.reserve_kw[:, 0], abs=1e-6)
            if scheduled:
                assert abs(award.energy_kw.sum() - cleared.energy_kw[0]) < (1000 if whole_mw else 1e-6)
            enabled_kw += award.raise_kw.sum()
    assert enabled_kw > 0


def test_each_service_clears_within_its_own_registration():
    services = {"raise_6sec": WIDE.replace(max_mw=4), "lower_6sec": WIDE.replace(max_mw=7)}
    bid = banded_bid(["1"], [0], [-10_000], [[10_000, 10_000]], [[20, 80]])
    unit, _ = unit_of(bid, registration=UNLIMITED.replace(services=services))
    # Selling earns 20 over the band's price and raise earns 30, so it sells all but the 4 MW that raise can use.
    award = clear_at_prices(unit, 100, np.array([30.0, 1.0]))
    assert (award.energy_kw.tolist(), award.reserve_kw.ravel().tolist()) == ([6000], [4000, 7000])


def test_any_registration_and_standing_prices_give_a_convex_bid_that_the_buses_can_back():
    for random, bid in generated_bids():
        factors = tuple(random.uniform(0.8, 1.1, 2).round(4))
        prices = fix_prices(DAY, random.normal(50, 40, 30), RESERVE, loss_factors=factors)
        assert (np.diff(prices.load_per_mwh) > 0).all()
        assert prices.load_per_mwh[0] >= -1000 * factors[1] - 1e-9
        if random.random() < 0.5:
            prices = prices.with_stated({"load": np.sort(random.uniform(-100, 400, 10)).round(2)})
        limits = ServiceLimits(
            max_mw=random.integers(1, 9),
            enablement_min_mw=random.integers(-9, 1),
            enablement_max_mw=random.integers(0, 9),
            max_lower_angle=random.choice([30, 45, 70, 90]),
            max_upper_angle=random.choice([30, 45, 70, 90]),
        )
        registration = UNLIMITED.replace(
            generation_mw=5,
            load_mw=4,
            generation_loss_factor=factors[0],
            load_loss_factor=factors[1],
            services=dict.fromkeys(RESERVE, limits),
        )
        unit, sent = unit_of(bid, random.uniform(-100, 400), registration=registration, prices=prices)
        assert sent.generation_kw.sum() <= 5000 and sent.load_kw.sum() <= 4000
        dearest = prices.load_per_mwh[sent.load_kw > 0].max(initial=-np.inf) / factors[1]
        assert dearest < prices.generation_per_mwh[sent.generation_kw > 0].min(initial=np.inf) / factors[0]
        for lowest, low, high, highest, height in unit.trapeziums_kw[unit.trapeziums_kw[:, -1] > 0] / 1000:
            assert limits.enablement_min_mw <= lowest <= low <= high <= highest <= limits.enablement_max_mw
            angles = np.degrees(np.arctan2(height, [low - lowest, highest - high])) - 1e-6
            assert height <= limits.max_mw and all(angles <= [limits.max_lower_angle, limits.max_upper_angle])
        cleared = clear_at_prices(unit, random.uniform(-200, 500), random.choice([1, 400], 2))
        assert by_bus(bid, cleared).reserve_kw.sum(axis=1) == pytest.approx(
            cleared.reserve_kw[:, 0], abs=1e-6
        )
