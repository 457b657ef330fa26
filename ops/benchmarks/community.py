"""Day-ahead schedules and flexibility for 10,000 different homes, against one warm HiGHS model."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from domain.assets.day import DayConditions, day_stores
from domain.assets.ev import Evs, Stays
from domain.assets.fleet import Fleet
from domain.assets.heat_pump import HeatPumps
from domain.assets.homes import Homes
from domain.assets.planner import DevicePrices, one_price
from domain.core.intervals import Interval
from domain.core.quarter_hours import MARKET_TIMEZONE, MWH_PER_KW_STEP, STEP_MINUTES
from domain.core.records import Floats
from domain.markets.europe.flexibility import FleetState, assess, deviation_gain
from domain.markets.europe.schedule import schedule_day
from ops.benchmarks.measurement import Measurement, cpu_seconds, real_data
from ops.benchmarks.peers.highs_battery import WarmBattery
from ops.benchmarks.peers.pyomo_device import solve_device
from ops.examples import europe_data

HOMES = 10_000
_PYOMO_HOMES = 5
_DAY = Interval.local_day(pd.Timestamp("2023-06-14").date(), MARKET_TIMEZONE)
_STARTS = pd.date_range(_DAY.start, periods=96, freq="15min").tz_convert(MARKET_TIMEZONE)


def measure() -> list[Measurement]:
    """The speed-up and the difference in the optimum, on a day with negative prices and one without."""
    return [
        measurement
        for name, source, prices, most_error in _days()
        for measurement in _compare(name, source, prices, most_error)
    ]


def _days() -> Iterator[tuple[str, str, Floats, float]]:
    """Day-ahead, long and short prices of a day with none below zero, and of one with many."""
    if path := real_data("europe/prices-NL-2023.csv"):
        table = pd.read_csv(path, index_col=0)[["DA_price", "Long", "Short"]]
        days = {
            day: rows.to_numpy().T for day, rows in table.groupby(table.index.str[:10]) if len(rows) == 96
        }
        positive = next(day for day, prices in days.items() if prices.min() >= 0)
        negative = min(days, key=lambda day: days[day][0].sum())
        yield "no negative price", f"Dutch prices of {positive}", days[positive], 1e-6
        yield "negative prices", f"Dutch prices of {negative}", days[negative], 0.1
    else:
        random = np.random.default_rng(0)
        prices = europe_data.prices(random, _STARTS, europe_data.sunshine(random, _STARTS)).to_numpy().T
        yield "no negative price", "generated prices", prices - prices.min(), 1e-6
        yield "negative prices", "generated prices", prices - np.quantile(prices[0], 0.25), 0.1


def _compare(name: str, source: str, prices: Floats, most_error_percent: float) -> list[Measurement]:
    _ours(*_community(2), prices)  # loads the compiled kernels
    fleet, conditions = _community(HOMES)
    (state, deviating_kw), our_s = cpu_seconds(lambda: _ours(fleet, conditions, prices), repeats=5)

    stores, both = state.stores, (one_price(state.stores, prices[0]), state.prices)
    kind, rows = ("MILP", range(0, HOMES, 250)) if prices.min() < 0 else ("LP", range(0, HOMES, 5))
    models = [WarmBattery(stores, each) for each in both]
    theirs, warm_s = cpu_seconds(
        lambda: np.array([[model.solve(row)[0] for row in rows] for model in models]),
        5 if kind == "LP" else 1,
    )
    warm_s *= HOMES / len(rows)
    error = np.abs(_optima(state, deviating_kw, prices[0])[:, rows] - theirs) / np.maximum(
        np.abs(theirs), 0.01
    )

    solve_device(stores, state.prices, 0)  # loads Pyomo
    _, pyomo_s = cpu_seconds(
        lambda: [solve_device(stores, each, row, gap=1e-4) for row in rows[:_PYOMO_HOMES] for each in both]
    )
    pyomo_s *= HOMES / _PYOMO_HOMES
    return [
        Measurement(
            f"speed against one HiGHS {kind}, {name}",
            warm_s / our_s,
            "x",
            f"{HOMES:,} homes, 96 steps, {source}: {our_s:.2f} s of CPU for the schedule, the best deviation and "
            f"each step's flexibility; {warm_s:,.1f} s for the first two alone, as {kind}s, scaled up from "
            f"{len(rows):,} homes",
            # An expert would branch only where the LP goes both ways, so this MILP is no strong baseline.
            at_least=20 if kind == "LP" else None,
        ),
        Measurement(
            f"difference in the optimum, {name}",
            100 * float(error.max()),
            "%",
            f"the largest over both problems of the same {len(rows):,} homes",
            at_most=most_error_percent,
        ),
        Measurement(
            f"speed against a Pyomo model for each home, {name}",
            pyomo_s / our_s,
            "x",
            f"{pyomo_s:,.0f} s for the same two problems, scaled up from {_PYOMO_HOMES} homes",
        ),
    ]


def _ours(fleet: Fleet, conditions: DayConditions, prices: Floats) -> tuple[FleetState, Floats]:
    """The fleet under its day-ahead schedule, and each battery's power in its best deviation from that."""
    initial_kwh = fleet.homes.initial_kwh
    power_kw = schedule_day(fleet, conditions, initial_kwh, prices[0], STEP_MINUTES).power_kw
    stores = day_stores(fleet, conditions, initial_kwh, STEP_MINUTES)
    imbalance = DevicePrices(prices[1], prices[2], power_kw)
    state = FleetState(conditions.model(fleet), conditions, stores, power_kw, power_kw, imbalance)
    return state, assess(state, prices[1:])[1].power_kw


def _optima(state: FleetState, deviating_kw: Floats, price_per_mwh: Floats) -> Floats:
    """[problem, home]: what our two plans earn, worked out from their powers."""
    scheduled_kw, wear = state.scheduled_kw, state.fleet.wear_cost_per_mwh[:, None]
    earned = (scheduled_kw * price_per_mwh - scheduled_kw.clip(min=0) * wear).sum(axis=1) * MWH_PER_KW_STEP
    worn = (deviating_kw.clip(min=0) * wear).sum(axis=1) * MWH_PER_KW_STEP
    return np.stack([earned, deviation_gain(deviating_kw - scheduled_kw, state.prices) - worn])


def _community(count: int) -> tuple[Fleet, DayConditions]:
    random = np.random.default_rng(0)
    battery_kwh = random.uniform(5, 20, count)
    homes = Homes.build(
        [f"h{number}" for number in range(count)],
        pv_kw=random.uniform(2, 10, count),
        battery_kw=random.uniform(2.5, 8, count),
        battery_kwh=battery_kwh,
        initial_kwh=battery_kwh * random.random(count),
        round_trip_efficiency=random.uniform(0.82, 0.95, count),
        wear_cost_per_mwh=random.uniform(0, 30, count),
    )
    pv_kw = homes.pv_kw[:, None] * europe_data.sunshine(random, _STARTS)
    conditions = DayConditions(
        _DAY, random.gamma(2, 0.3, pv_kw.shape), pv_kw, np.full(96, np.nan), Stays.none()
    )
    return Fleet(homes, Evs.none(), HeatPumps.none()), conditions
