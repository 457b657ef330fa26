from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from domain.markets.nem.bidding.backward_pass import value_stored_energy
from domain.markets.nem.bidding.first_step import make_offers
from domain.markets.nem.bidding.home_milp import HomeMilp
from domain.markets.nem.bidding.milp_values import value_stored_energy_by_milp
from tests.domain.markets.nem.bidding.outlooks import fast_offers, random_outlook, with_tariffs

seeds = st.integers(0, 2**32)


def benefit_lost(outlook, offers):
    """In thousandths of the currency: the MILP's optimum, less its optimum once the first step follows the offers."""
    milp = HomeMilp(outlook, 0)
    best = milp.best_benefit(outlook.stored_kwh[0])
    milp.hold_export(0, offers.power_at_kw(outlook.net_price_per_mwh[0])[0])
    return best - milp.best_benefit(outlook.stored_kwh[0])


def concave_later(outlook):
    """Later prices go as far below zero as they can without paying for charging and discharging at once."""
    loss = 1 - outlook.homes.round_trip_efficiency[0]
    floor = -outlook.homes.wear_cost_per_mwh[0] * (1 - loss) / loss if loss else -np.inf
    lift = np.maximum(floor - outlook.net_price_per_mwh, 0.0)
    lift[0] = 0.0
    return replace(outlook, energy_price_per_mwh=outlook.energy_price_per_mwh + lift)


@settings(max_examples=120)
@given(seeds)
def test_the_first_step_is_optimal_at_any_first_price(seed):
    outlook = concave_later(random_outlook(seed))
    assert benefit_lost(outlook, fast_offers(outlook)) == pytest.approx(0, abs=1e-4)


@settings(max_examples=60)
@given(seeds)
def test_band_prices_are_the_slopes_of_the_milps_future_benefit(seed):
    outlook = concave_later(random_outlook(seed))
    values, future = value_stored_energy(outlook), HomeMilp(outlook, 0, first_step=1)
    levels_kwh = outlook.reachable_kwh[0][0] + np.concatenate([[0], values.length_kwh.cumsum()])
    assert levels_kwh[-1] == pytest.approx(outlook.reachable_kwh[1][0])
    solved = [future.best_benefit(min(level, outlook.homes.battery_kwh[0])) for level in levels_kwh]
    assert np.diff(solved) == pytest.approx(values.length_kwh * values.value_per_mwh, abs=1e-4)


@settings(max_examples=40)
@given(seeds)
def test_the_first_step_stays_exact_when_stored_energy_is_a_liability(seed):
    outlook = random_outlook(seed, steps=3)
    no_room = replace(outlook, energy_price_per_mwh=outlook.energy_price_per_mwh - 400)
    offers = make_offers(no_room, value_stored_energy_by_milp(no_room))
    assert benefit_lost(no_room, offers) == pytest.approx(0, abs=1e-4)


@settings(max_examples=25)
@given(seeds)
def test_the_pyomo_solver_is_exact_with_depth_wear_and_long_sustain(seed):
    outlook = random_outlook(seed, steps=5, replacement_cost=400.0, sustain_minutes=15)
    offers = make_offers(outlook, value_stored_energy_by_milp(outlook))
    assert benefit_lost(outlook, offers) == pytest.approx(0, abs=1e-4)


@settings(max_examples=80)
@given(seeds)
def test_the_first_step_is_optimal_under_tariffs_and_inverters(seed):
    outlook = with_tariffs(random_outlook(seed), seed)
    lifted = concave_later(replace(outlook, energy_price_per_mwh=outlook.energy_price_per_mwh - 15))
    outlook = replace(outlook, energy_price_per_mwh=lifted.energy_price_per_mwh + 15)
    assert benefit_lost(outlook, fast_offers(outlook)) == pytest.approx(0, abs=1e-4)


@settings(max_examples=50)
@given(seeds, st.booleans())
def test_wear_that_depends_on_depth_is_exact_at_any_prices(seed, charged):
    outlook = random_outlook(seed, steps=6, replacement_cost=400.0)
    outlook = with_tariffs(outlook, seed) if charged else outlook
    assert benefit_lost(outlook, fast_offers(outlook)) == pytest.approx(0, abs=1e-3)


def test_batteries_with_and_without_depth_wear_are_priced_as_they_would_be_apart():
    outlook = random_outlook(1, count=12, replacement_cost=400.0)
    is_worn = np.arange(12) % 3 == 0
    costs = outlook.homes.replacement_cost * np.array([is_worn, np.ones(12), np.zeros(12)])
    mixed, worn, plain = (
        fast_offers(replace(outlook, homes=outlook.homes.replace(replacement_cost=cost))) for cost in costs
    )
    for price in (-50, 30, 80, 200):
        assert mixed.power_at_kw(price) == pytest.approx(
            np.where(is_worn, worn.power_at_kw(price), plain.power_at_kw(price))
        )


def worst_loss(outlook):
    offers = fast_offers(outlook)
    gain_per_mwh = outlook.net_price_per_mwh[0] - offers.segment_price_per_mwh
    return (np.abs(gain_per_mwh) * offers.segment_kw).sum() * outlook.step_hours[0]


@pytest.mark.parametrize(
    ("awkward", "most_lost"),
    [({}, 0.01), ({"sustain_minutes": 10}, 0.02)],
    ids=str,
)
def test_the_approximations_in_later_steps_lose_little(awkward, most_lost):
    """Very negative prices and long sustain, as a share of what is at stake in the first step."""
    outlooks = [random_outlook(seed, steps=8, **awkward) for seed in range(30)]
    lost = sum(benefit_lost(outlook, fast_offers(outlook)) for outlook in outlooks)
    at_stake = sum(worst_loss(outlook) for outlook in outlooks)
    assert 0 <= lost + 1e-3 < most_lost * at_stake
