"""Small generated fleets, and a winter's day to run them over."""

from datetime import date

import numpy as np

from domain.assets.ev import Evs, habitual_stays
from domain.assets.fleet import Fleet
from domain.assets.heat_pump import HeatPumps
from domain.assets.homes import Homes
from domain.core.intervals import Interval
from domain.core.local_clock import step_edges_s
from domain.core.quarter_hours import MARKET_TIMEZONE

DAY = Interval.local_day(date(2024, 1, 10), MARKET_TIMEZONE)


def cars(**changes):
    columns = {
        "home": "a", "driver": "", "scale": 1, "charge_kw": 7, "discharge_kw": 0, "capacity_kwh": 50, "min_kwh": 10,
        "target_kwh": 40, "efficiency": 0.9, "wear_cost_per_mwh": 0, "arrival_hour": 18, "departure_hour": 7,
        "arrival_kwh": 22,
    }  # fmt: skip
    return Evs(**{name: [value] for name, value in (columns | changes).items()})


def pumps(**changes):
    columns = {
        "home": "a", "power_kw": 3, "cop": 3, "loss_kw_per_c": 0.2, "mass_kwh_per_c": 5, "comfort_min_c": 19,
        "comfort_max_c": 22, "initial_c": 20,
    }  # fmt: skip
    return HeatPumps(**{name: [value] for name, value in (columns | changes).items()})


def mixed_fleet(random):
    """Two different batteries, a car that may discharge, and a heat pump."""
    battery_kwh = random.uniform(3, 14, 2)
    homes = Homes.build(
        ["a", "b"],
        battery_kw=random.uniform(2, 6, 2),
        battery_kwh=battery_kwh,
        initial_kwh=battery_kwh * random.random(2),
        round_trip_efficiency=random.uniform(0.7, 0.95, 2),
        wear_cost_per_mwh=[0, 15],
    )
    return Fleet(homes, cars(discharge_kw=5, arrival_hour=14, wear_cost_per_mwh=5), pumps(home="b"))


def day_of_stores(fleet, step_minutes):
    """Over DAY at 4 °C, with each battery ending as it began."""
    steps, unknown = 1440 // step_minutes, np.full(len(fleet.devices), np.nan)
    stays = habitual_stays(fleet.evs, DAY, MARKET_TIMEZONE)
    stores = fleet.stores(step_edges_s(DAY, step_minutes), unknown, stays, np.full(steps, 4.0))
    return stores.ending_at(np.concatenate([fleet.battery_homes.initial_kwh, unknown[2:]]))
