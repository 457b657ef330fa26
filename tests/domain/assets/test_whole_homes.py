"""Random whole homes: their plans against a one-home MILP, and their delivery against their limits."""

import numpy as np
import pytest

from domain.assets.fleet import Fleet, battery_stores
from domain.assets.home_model import HomeModel
from domain.assets.homes import Homes
from domain.assets.simulator import self_consumption, simulate
from domain.assets.stores import corridor
from ops.benchmarks.peers.pyomo_home import solve_home
from ops.benchmarks.whole_homes import losses, random_homes


@pytest.mark.parametrize("seed", range(100, 104))
def test_plans_as_delivered_come_close_to_the_one_home_milp(seed):
    problem = random_homes(seed, 10)
    lost, at_stake = losses(problem, solve_home)
    is_exact = ((problem.model.fleet.device_rows >= 0).sum(axis=1) <= 1) | ~problem.model.is_coupled
    assert lost[is_exact] == pytest.approx(0, abs=1e-4)
    assert (lost > -1e-4).all() and lost.sum() < 0.03 * at_stake.sum()


@pytest.mark.parametrize("seed", range(8))
def test_no_set_point_takes_a_home_past_a_limit_that_it_can_keep(seed):
    problem, random = random_homes(seed, 40, step_minutes=15), np.random.default_rng(seed)
    model, stores, fleet = problem.model, problem.stores, problem.model.fleet
    wanted_kw = random.normal(0, 6, stores.min_kw.shape)
    done = simulate(model, stores, wanted_kw, random.choice([np.inf, 0, 2], model.pv_kw.shape))
    assert (done.net_kw <= model.export_limit_kw + 1e-8).all()
    assert (-done.net_kw <= model.import_limit_kw + 1e-8).all()
    assert (done.pv_kw + fleet.of_batteries(done.power_kw) <= fleet.homes.hybrid_kva[:, None] + 1e-8).all()
    fixed = ~fleet.homes.pv_curtailable
    assert done.pv_kw[fixed] == pytest.approx(model.pv_kw[fixed])
    assert (stores.min_kw - 1e-8 <= done.power_kw).all() and (done.power_kw <= stores.max_kw + 1e-8).all()


@pytest.mark.parametrize("seed", range(8))
def test_cars_and_buildings_told_to_rest_start_in_time_behind_a_small_connection(seed):
    problem = random_homes(seed, 40, step_minutes=15)
    stores, loads = problem.stores, problem.model.fleet.load_rows
    done = simulate(problem.model, stores, np.zeros_like(stores.min_kw))
    assert (done.energy_kwh[loads] >= corridor(stores)[0][loads] - 1e-6).all()


def one_home(load_kw, pv_kw, stored_kwh=5.0, **columns):
    homes = Homes.build(["h"], battery_kw=5.0, battery_kwh=10.0, round_trip_efficiency=1.0, **columns)
    model = HomeModel.of(Fleet.of_homes(homes), np.array([load_kw], float), np.array([pv_kw], float))
    return model, battery_stores(homes, np.ones(len(load_kw)), np.array([stored_kwh]))


def test_a_battery_covers_load_beyond_the_import_limit_until_it_is_empty():
    model, stores = one_home([8, 8, 8], [0, 0, 0], import_limit_kw=6.0)
    assert simulate(model, stores, np.full((1, 3), -5.0)).net_kw.tolist() == [[-6, -6, -7]]


def test_a_hybrid_inverter_passes_its_rating_and_lets_the_battery_take_the_rest():
    model, stores = one_home([0, 0], [8, 8], hybrid_kva=5.0)
    done = simulate(model, stores, np.array([[-3.0, 2.0]]))
    assert (done.net_kw.tolist(), done.pv_kw.tolist()) == ([[5, 5]], [[8, 3]])


def test_pv_that_cannot_be_curtailed_fills_the_battery_and_then_breaks_the_limit():
    model, stores = one_home([1, 1], [8, 8], export_limit_kw=3.0, pv_curtailable=False)
    assert simulate(model, stores, np.zeros((1, 2)), pv_limit_kw=0.0).net_kw.tolist() == [[3, 6]]


def test_left_alone_a_battery_stores_the_surplus_and_gives_it_back():
    model, stores = one_home([1, 1, 4, 9], [4, 7, 0, 0])
    assert self_consumption(model, stores).net_kw.tolist() == [[0, 4, 0, -4]]
