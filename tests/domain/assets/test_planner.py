"""The dynamic programme against a mixed-integer model, and against enumeration where that model does not apply."""

from itertools import product

import numpy as np
import pytest

from domain.assets.planner import DevicePrices, best_plan, best_plan_and_margins, one_price
from domain.assets.stores import build_stores, follow
from ops.benchmarks.peers.highs_battery import WarmBattery
from ops.benchmarks.peers.pyomo_device import solve_device
from tests.domain.assets.fleets import day_of_stores, mixed_fleet


def battery(steps, initial_kwh, capacity_kwh=10.0, power_kw=5.0, efficiency=0.9, step_hours=1.0):
    return build_stores(
        step_hours, steps, np.array([initial_kwh]), charge_gain=efficiency, discharge_efficiency=efficiency,
        floor_kwh=0.0, ceiling_kwh=capacity_kwh, min_kw=-power_kw, max_kw=power_kw,
    )  # fmt: skip


def earned(stores, prices, power_kw):
    deviation_kw = power_kw - prices.neutral_kw
    price = np.where(deviation_kw > 0, prices.long_price_per_mwh, prices.short_price_per_mwh)
    wear = power_kw.clip(min=0) * stores.wear_cost_per_mwh[:, None]
    return (deviation_kw * price - wear).sum(axis=1) * stores.step_hours[0] / 1000


def test_each_direction_has_its_own_loss():
    stores = battery(2, 0.0).ending_at(np.zeros(1))
    plan = best_plan(stores, one_price(stores, np.array([20.0, 100.0])))
    assert plan.power_kw[0] == pytest.approx([-5, 4.05])
    assert plan.benefit[0] == pytest.approx(0.405 - 0.1)


def test_a_full_battery_at_a_negative_price_makes_room_before_it_charges():
    stores = battery(2, 10.0).ending_at(np.array([10.0]))
    plan = best_plan(stores, one_price(stores, np.array([-100.0, -100.0])))
    # Doing both at once would earn 0.095 in each step.
    assert plan.power_kw[0] == pytest.approx([4.05, -5])
    assert plan.benefit[0] == pytest.approx(0.095)


def test_nothing_to_gain_leaves_a_lossless_battery_idle():
    stores = battery(24, 4.0, efficiency=1.0).ending_at(np.array([4.0]))
    assert not best_plan(stores, one_price(stores, np.full(24, 50.0))).power_kw.any()


@pytest.mark.parametrize("seed", range(6))
def test_every_kind_of_device_reaches_the_optimum_of_the_mixed_integer_model(seed):
    random = np.random.default_rng(seed)
    stores = day_of_stores(mixed_fleet(random), 60)
    long = random.normal([80, -20][seed % 2], 70, 24)
    short = long + random.exponential(40, 24) * (random.random(24) < 0.5)
    prices = DevicePrices(long, short, random.uniform(stores.min_kw - 1, stores.max_kw + 1))
    plan = best_plan(stores, prices)
    assert plan.benefit == pytest.approx([solve_device(stores, prices, row)[0] for row in range(4)], abs=2e-6)
    assert follow(stores, plan.power_kw).power_kw == pytest.approx(plan.power_kw, abs=1e-7)
    assert earned(stores, prices, plan.power_kw) == pytest.approx(plan.benefit)


@pytest.mark.parametrize("seed", range(8))
def test_concave_days_with_many_ties_reach_the_optimum_of_the_linear_program(seed):
    random = np.random.default_rng(seed)
    stores = day_of_stores(mixed_fleet(random), 60)
    stores = stores.held_at(follow(stores, np.zeros((4, 24))).power_kw, np.arange(24) < seed % 3)
    long = 20.0 * random.integers(0, 6, 24)
    neutral_kw = random.uniform(stores.min_kw - 1, stores.max_kw + 1) * random.integers(0, 2, 24)
    prices = DevicePrices(long, long + 20 * random.integers(0, 2, 24), neutral_kw)
    plan = best_plan(stores, prices)
    assert plan.benefit == pytest.approx([solve_device(stores, prices, row)[0] for row in range(4)], abs=2e-6)
    assert follow(stores, plan.power_kw).power_kw == pytest.approx(plan.power_kw, abs=1e-7)
    assert earned(stores, prices, plan.power_kw) == pytest.approx(plan.benefit)


def test_in_a_tie_a_battery_keeps_to_its_neutral_power():
    stores = battery(4, 5.0, efficiency=1.0).ending_at(np.array([5.0]))
    neutral_kw = np.array([[2.0, -3.0, 0.0, 1.0]])
    plan = best_plan(stores, DevicePrices(np.full(4, 50.0), np.full(4, 50.0), neutral_kw))
    assert plan.power_kw.tolist() == neutral_kw.tolist()


@pytest.mark.parametrize(("lowest_price", "count"), [(0, 200), (-40, 5)])
def test_many_different_batteries_match_one_warm_model(lowest_price, count):
    random = np.random.default_rng(0)
    size_kwh, power_kw = random.uniform([[1], [1]], [[30], [8]], (2, count))[..., None]
    stores = build_stores(
        0.25, 48, size_kwh[:, 0] * random.random(count), charge_gain=random.uniform(0.8, 1, count),
        discharge_efficiency=random.uniform(0.8, 1, count), wear_cost_per_mwh=random.uniform(0, 30, count),
        floor_kwh=0.0, ceiling_kwh=size_kwh, min_kw=-power_kw, max_kw=power_kw,
    )  # fmt: skip
    long = random.uniform(lowest_price, 150, 48)
    short = long + random.exponential(40, 48) * (random.random(48) < 0.5)
    prices = DevicePrices(long, short, random.uniform(-9, 9, (count, 48)))
    model = WarmBattery(stores, prices, gap=1e-9)
    assert best_plan(stores, prices).benefit == pytest.approx([model.solve(row)[0] for row in range(count)])


def test_a_long_run_of_negative_prices_is_still_exact():
    stores = battery(40, 3.0, power_kw=3.7, efficiency=0.87, step_hours=0.25).ending_at(np.array([3.0]))
    prices = one_price(stores, np.random.default_rng(1).uniform(-130, -100, 40))
    assert best_plan(stores, prices).benefit[0] == pytest.approx(solve_device(stores, prices, 0)[0], rel=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_a_long_price_above_the_short_one_matches_enumeration(seed):
    """With whole numbers and no losses, some best schedule is in whole kW."""
    random = np.random.default_rng(seed)
    stores = battery(5, 1.0, capacity_kwh=3.0, power_kw=2.0, efficiency=1.0)
    prices = DevicePrices(*random.normal(0, 100, (2, 5)), random.integers(-2, 3, (1, 5)).astype(float))
    schedules = np.array(list(product(range(-2, 3), repeat=5)), float)
    energy_kwh = 1 - schedules.cumsum(axis=1)
    allowed = schedules[((energy_kwh >= 0) & (energy_kwh <= 3)).all(axis=1)]
    assert best_plan(stores, prices).benefit[0] == pytest.approx(earned(stores, prices, allowed).max())


@pytest.mark.parametrize("step", [0, 5, 16, 22])
def test_a_margin_is_what_the_rest_of_the_day_loses_when_its_step_is_forced(step):
    random = np.random.default_rng(step)
    stores = day_of_stores(mixed_fleet(random), 60)
    baseline_kw = best_plan(stores, one_price(stores, random.uniform(20, 150, 24))).power_kw
    long = random.uniform(10, 150, 24)
    prices = DevicePrices(long, long + 20, baseline_kw)
    _, margins = best_plan_and_margins(stores, prices, baseline_kw)

    def optimum(row, change_kw):
        forced_kw = baseline_kw + change_kw * (np.arange(24) == step)
        return solve_device(stores.held_at(forced_kw, np.arange(24) <= step), prices, row)[0]

    for row in range(4):
        kept = optimum(row, 0.0)
        assert margins.up_cost[row, step] == pytest.approx(
            kept - optimum(row, margins.up_kw[row, step]), abs=2e-6
        )
        assert margins.down_cost[row, step] == pytest.approx(
            kept - optimum(row, -margins.down_kw[row, step]), abs=2e-6
        )
    for sign, range_kw in ((1, margins.up_kw), (-1, margins.down_kw)):
        beyond_kw = baseline_kw + sign * (range_kw + 0.01) * (np.arange(24) == step)
        reached_kw = sign * (follow(stores, beyond_kw).power_kw - baseline_kw)[:, step]
        assert reached_kw == pytest.approx(range_kw[:, step], abs=1e-5)
