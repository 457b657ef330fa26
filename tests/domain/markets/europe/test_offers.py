"""What a fleet offers a DSO, and at what price."""

import numpy as np
import pytest

from domain.assets.day import DayConditions
from domain.assets.ev import Stays
from domain.assets.planner import DevicePrices, best_plan, one_price
from domain.assets.stores import follow
from domain.markets.europe.flexibility import FleetState, paper_cost_per_mwh
from domain.markets.europe.offers import build_options
from domain.markets.europe.settings import CommunitySettings
from ops.benchmarks.peers.pyomo_device import solve_device
from tests.domain.assets.fleets import DAY, day_of_stores, mixed_fleet

NO_MARGIN = CommunitySettings(margin_per_mwh=0)


def random_fleet_state(random):
    fleet = mixed_fleet(random)
    stores = day_of_stores(fleet, 15)
    price = random.uniform(20, 150, 24).repeat(4)
    baseline_kw = best_plan(stores, one_price(stores, price)).power_kw
    long = (price + random.normal(0, 25, 96)).clip(min=0)
    conditions = DayConditions(DAY, np.ones((2, 96)), np.zeros((2, 96)), np.full(96, 4.0), Stays.none())
    return FleetState(
        conditions.model(fleet),
        conditions,
        stores,
        baseline_kw,
        baseline_kw,
        DevicePrices(long, long + 15, baseline_kw),
    )


def random_need(random):
    need_kw = np.zeros(96)
    for first, sign in zip(np.sort(random.choice(11, 3, replace=False)) * 8 + 8, (1, -1, 1), strict=True):
        need_kw[first : first + 8] = sign * random.uniform(2, 25, 8).round(3)
    return need_kw


@pytest.mark.parametrize("seed", range(12))
def test_any_part_of_an_offer_is_delivered_with_every_bound_kept(seed):
    random = np.random.default_rng(seed)
    fleet_state, need_kw = random_fleet_state(random), random_need(random)
    stores, held = fleet_state.stores, need_kw != 0
    change_kw, options = build_options(fleet_state, need_kw, held, NO_MARGIN)
    offered_kw = options[0].power_kw
    assert offered_kw.any()
    assert (np.abs(offered_kw) <= np.abs(need_kw) + 1e-9).all() and (offered_kw * need_kw >= 0).all()
    for taken in (1.0, 0.4, need_kw > 0, need_kw < 0, random.random(96), random.random(96) < 0.5):
        power_kw, energy_kwh = follow(
            stores, fleet_state.around(fleet_state.baseline_kw + change_kw * taken, held)
        )
        assert (power_kw - fleet_state.baseline_kw).sum(axis=0)[held] == pytest.approx(
            (offered_kw * taken)[held], abs=1e-6
        )
        assert (energy_kwh >= stores.floor_kwh - 1e-7).all()
        assert (energy_kwh <= stores.ceiling_kwh + 1e-7).all()


@pytest.mark.parametrize("step", [0, 1, 30, 60, 94])
@pytest.mark.parametrize("sign", [1, -1])
def test_one_step_is_offered_to_the_limit_of_what_any_schedule_allows(step, sign):
    fleet_state, held = random_fleet_state(np.random.default_rng(step)), np.arange(96) == step
    change_kw = build_options(fleet_state, sign * 99.0 * held, held, NO_MARGIN).change_kw[:, step]
    stores = fleet_state.stores._replace(wear_cost_per_mwh=np.zeros(4))
    furthest_kw = best_plan(stores, one_price(stores, sign * 1000.0 * held)).power_kw[:, step]
    assert change_kw == pytest.approx(furthest_kw - fleet_state.baseline_kw[:, step], abs=1e-3)


def test_a_battery_offers_nothing_where_no_rebound_is_allowed():
    fleet_state = random_fleet_state(np.random.default_rng(0))
    need_kw = np.where(fleet_state.baseline_kw[0] < 0, 50.0, 0.0)
    assert build_options(fleet_state, need_kw, need_kw > 0, NO_MARGIN).change_kw[0].any()
    assert not build_options(fleet_state, need_kw, np.ones(96, bool), NO_MARGIN).change_kw[0].round(6).any()


def test_an_option_costs_what_the_optimum_loses_plus_the_margin():
    fleet_state = random_fleet_state(np.random.default_rng(3))
    held = (np.arange(96) >= 70) & (np.arange(96) < 76)
    change_kw, [offered] = build_options(fleet_state, 9.0 * held, held, CommunitySettings(margin_per_mwh=20))

    def optimum(power_kw):
        stores = fleet_state.stores.held_at(power_kw, held)
        return sum(solve_device(stores, fleet_state.prices, row)[0] for row in range(4))

    lost = optimum(fleet_state.baseline_kw) - optimum(fleet_state.baseline_kw + change_kw)
    assert lost > 0.01
    assert float(offered.price) == pytest.approx(lost + 20 * offered.power_kw.sum() / 4000, abs=1e-4)


def test_the_papers_rule_puts_the_whole_gain_on_each_step_and_bids_nothing_in_idle_ones():
    cost = paper_cost_per_mwh(np.array([[4.0, 0.0, -2.0]]), np.array([0.15]))
    assert cost[0] == pytest.approx([150, np.nan, 300], nan_ok=True)


def test_under_the_papers_rule_only_the_best_deviation_is_offered():
    fleet_state = random_fleet_state(np.random.default_rng(5))
    wanted_kw = best_plan(fleet_state.stores, fleet_state.prices).power_kw - fleet_state.baseline_kw
    step = int(wanted_kw[0].argmax())
    held = np.arange(96) == step
    change_kw, [offered] = build_options(
        fleet_state, 99.0 * held, held, NO_MARGIN.replace(price_rule="paper")
    )
    assert change_kw[:, step] == pytest.approx(wanted_kw[:, step].clip(min=0), abs=1e-3)
    price = np.where(
        wanted_kw > 0, fleet_state.prices.long_price_per_mwh, fleet_state.prices.short_price_per_mwh
    )
    gain = ((wanted_kw * price).sum(axis=1) / 4000).clip(min=0)
    assert float(offered.price) == pytest.approx(gain[wanted_kw[:, step] > 1e-6].sum(), abs=1e-3)


def test_a_plan_keeps_within_the_room_that_the_dso_allows():
    fleet_state = random_fleet_state(np.random.default_rng(2))
    narrowed = fleet_state.within(np.full(96, 2.0), np.full(96, 1.0))
    change_kw = (best_plan(narrowed.stores, narrowed.prices).power_kw - fleet_state.baseline_kw).sum(axis=0)
    assert -2 - 1e-9 <= change_kw.min() < -1 and 0.5 < change_kw.max() <= 1 + 1e-9
