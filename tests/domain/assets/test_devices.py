"""The physics of cars and buildings."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from domain.assets.day import DayConditions, with_lookahead
from domain.assets.ev import ev_stores, habitual_stays, missed_kwh, plugged_in
from domain.assets.fleet import Fleet
from domain.assets.heat_pump import cold_degree_hours, heat_pump_stores
from domain.assets.homes import Homes
from domain.assets.planner import best_plan, one_price
from domain.assets.stores import follow
from domain.core.intervals import Interval
from domain.core.local_clock import step_edges_s
from domain.core.quarter_hours import MARKET_TIMEZONE
from domain.markets.europe.schedule import schedule_day
from tests.domain.assets.fleets import DAY, cars, pumps
from tests.domain.markets.europe.cases import stamps

UNKNOWN = np.array([np.nan])
NOON_TO_NOON = Interval.of(DAY.start.replace(day=10, hour=11), 1440)
HOURS = step_edges_s(NOON_TO_NOON, 60)


def night_of(evs):
    stays = habitual_stays(evs, NOON_TO_NOON, MARKET_TIMEZONE)
    return stays, ev_stores(evs, stays, HOURS, UNKNOWN)


def test_a_building_follows_its_differential_equation():
    pump, outdoor_c = pumps(comfort_min_c=0, comfort_max_c=40), np.array([2.0, -3.0, 8.0])
    drawn_kw = np.array([3.0, 0.0, 1.2])
    heat_kwh = follow(heat_pump_stores(pump, outdoor_c, HOURS[:4], UNKNOWN), -drawn_kw[None]).energy_kwh[0]
    indoor_c = 20.0
    for step in range(3):
        rate = lambda _, c, step=step: (3 * drawn_kw[step] - 0.2 * (c - outdoor_c[step])) / 5  # noqa: E731
        indoor_c = solve_ivp(rate, (0, 1), [indoor_c], rtol=1e-10).y[0, -1]
        assert heat_kwh[step] / 5 == pytest.approx(indoor_c, abs=1e-5)


def test_a_thermostat_holds_the_bottom_of_the_band():
    stores = heat_pump_stores(pumps(initial_c=19), np.full(4, 4.0), 900.0 * np.arange(5), UNKNOWN)
    assert follow(stores, np.full((1, 4), np.nan)).power_kw == pytest.approx(-0.2 * 15 / 3)


def test_a_house_that_cannot_stay_warm_is_heated_flat_out_and_the_cold_is_counted():
    pump = pumps(power_kw=1, initial_c=19)
    stores = heat_pump_stores(pump, np.full(24, -6.0), HOURS, UNKNOWN)
    plan = best_plan(stores, one_price(stores, np.full(24, 500.0)))
    assert plan.power_kw == pytest.approx(-1)
    below_c = 10 * (1 - np.exp(-np.arange(1, 25) / 25))
    assert cold_degree_hours(pump, plan.energy_kwh, stores.step_hours) == pytest.approx(below_c.sum())


def test_a_hot_day_asks_for_no_heat():
    stores = heat_pump_stores(pumps(initial_c=22), np.full(24, 33.0), HOURS, UNKNOWN)
    assert best_plan(stores, one_price(stores, np.full(24, -200.0))).power_kw == pytest.approx(0, abs=1e-9)


def test_a_car_charges_in_the_cheapest_hours_of_its_stay():
    _, stores = night_of(cars())
    price = np.full(24, 100.0)
    price[[2, 13, 14, 15]] = 1, 10, 20, 30  # it is away in the first of these
    power_kw = best_plan(stores, one_price(stores, price)).power_kw[0]
    assert power_kw == pytest.approx(np.r_[np.zeros(13), -7, -7, -6, np.zeros(8)], abs=1e-9)


def test_a_car_discharges_only_if_allowed_and_not_below_its_reserve():
    price = np.where(np.arange(24) < 12, 400.0, 10.0)
    plans = [best_plan(s, one_price(s, price)) for _, s in (night_of(cars()), night_of(cars(discharge_kw=7)))]
    assert plans[0].power_kw.max() < 1e-9
    assert plans[1].energy_kwh[0, 6:19].min() == pytest.approx(10)
    assert plans[1].energy_kwh[0, 18] == pytest.approx(40)


def test_a_car_ignores_set_points_that_would_miss_its_target():
    evs = cars()
    stays, stores = night_of(evs)
    power_kw, energy_kwh = follow(stores, np.zeros((1, 24)))
    assert power_kw[0, 15:20] == pytest.approx([0, -6, -7, -7, 0])
    assert missed_kwh(evs, stays, HOURS, energy_kwh) == pytest.approx(0, abs=1e-9)


def test_a_target_out_of_reach_gets_best_effort_and_a_shortfall():
    evs = cars(departure_hour=20)
    stays, stores = night_of(evs)
    plan = best_plan(stores, one_price(stores, np.full(24, 900.0)))
    assert missed_kwh(evs, stays, HOURS, plan.energy_kwh) == pytest.approx(18 - 2 * 7 * 0.9)


def test_a_habit_keeps_its_hour_when_the_clocks_change():
    starts = stamps("2024-03-31", 1)
    day = Interval.local_day(starts[0].date(), MARKET_TIMEZONE)
    there = plugged_in(cars(), habitual_stays(cars(), day, MARKET_TIMEZONE), day, 15)[0]
    assert (there == ((starts.hour < 7) | (starts.hour >= 18))).all()


def test_devices_together_keep_within_the_homes_connection():
    homes = Homes.build(["a"], pv_kw=6, battery_kw=5, battery_kwh=10, import_limit_kw=8, export_limit_kw=4)
    fleet = Fleet(homes, cars(discharge_kw=7), pumps())
    pv_kw = np.where((np.arange(96) > 40) & (np.arange(96) < 60), 6.0, 0.0)[None]
    stays = habitual_stays(fleet.evs, with_lookahead(DAY), MARKET_TIMEZONE)
    conditions = DayConditions(DAY, np.full((1, 96), 0.5), pv_kw, np.full(96, 8.0), stays)
    price = np.random.default_rng(0).uniform(0, 300, 96)
    position_kw = schedule_day(fleet, conditions, np.full(3, np.nan), price, 15).position_kw
    assert (position_kw.min(), position_kw.max()) == pytest.approx((-8, 4))
