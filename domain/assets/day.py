"""The devices over one day, under the load, PV, weather and cars' stays that are expected."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from domain.assets.ev import Stays, in_whole_steps
from domain.assets.fleet import Fleet
from domain.assets.home_model import HomeModel
from domain.assets.home_planner import HomeProblem
from domain.assets.planner import one_price
from domain.assets.stores import Stores
from domain.assets.tariffs import HomeTariffs
from domain.core.intervals import Interval
from domain.core.local_clock import step_count, step_edges_s
from domain.core.quarter_hours import STEP_MINUTES
from domain.core.records import Floats

# Cars and buildings are planned into the next morning, or they would end each day as empty as allowed.
LOOKAHEAD = timedelta(hours=12)


@dataclass(frozen=True)
class DayConditions:
    """What the homes are expected to meet in each quarter-hour of a window."""

    window: Interval
    load_kw: Floats  # [home, step]
    pv_kw: Floats
    outdoor_c: Floats  # [step]; NaN will do where there is no heat pump
    stays: Stays
    unforecast_homes: tuple[str, ...] = ()  # with no history: their load and PV are left to imbalance
    tariffs: HomeTariffs | None = None
    allowance_kw: Floats | None = None  # [home]: the import beyond which a peak is charged for

    def model(
        self, fleet: Fleet, step_minutes: int = STEP_MINUTES, window: Interval | None = None
    ) -> HomeModel:
        """The homes in steps of this length. A longer window repeats these conditions' first hours."""
        window = window or self.window
        edges_s = step_edges_s(window, step_minutes)
        charges = self.tariffs.charges(edges_s, self.allowance_kw) if self.tariffs else None
        load_kw, pv_kw = (_on_steps(kw, window, step_minutes) for kw in (self.load_kw, self.pv_kw))
        return HomeModel.of(fleet, load_kw, pv_kw, charges)

    def stores(
        self,
        fleet: Fleet,
        state_kwh: Floats,
        step_minutes: int = STEP_MINUTES,
        window: Interval | None = None,
    ) -> Stores:
        """The devices over the same steps as `model`. A car is not counted on in part of a longer step."""
        window, stays = window or self.window, self.stays
        if step_minutes > STEP_MINUTES:
            stays = in_whole_steps(stays.without_overlaps(), window.start, step_minutes)
        outdoor_c = _on_steps(self.outdoor_c, window, step_minutes)
        return fleet.stores(step_edges_s(window, step_minutes), state_kwh, stays, outdoor_c)


def with_lookahead(day: Interval) -> Interval:
    """The day and the next morning, over which cars and buildings are planned."""
    return Interval(day.start, day.end + LOOKAHEAD)


def planning_window(fleet: Fleet, day: Interval) -> Interval:
    """The day, with its lookahead if any device needs one."""
    return with_lookahead(day) if fleet.has_loads else day


def day_stores(fleet: Fleet, conditions: DayConditions, state_kwh: Floats, step_minutes: int) -> Stores:
    """The stores over the planning window. Each battery ends the day at its initial charge."""
    day = conditions.window
    stores = conditions.stores(fleet, state_kwh, step_minutes, planning_window(fleet, day))
    final_kwh = np.full(len(fleet.devices), np.nan)
    final_kwh[fleet.battery_rows] = fleet.battery_homes.initial_kwh
    return stores.ending_at(final_kwh, step_count(day, step_minutes) - 1)


def day_problem(
    fleet: Fleet, conditions: DayConditions, state_kwh: Floats, price_per_mwh: Floats, step_minutes: int
) -> HomeProblem:
    """The homes over the planning window, at a price that is given for each quarter-hour of the day."""
    window = planning_window(fleet, conditions.window)
    stores = day_stores(fleet, conditions, state_kwh, step_minutes)
    prices = one_price(stores, _on_steps(price_per_mwh, window, step_minutes))
    return HomeProblem(conditions.model(fleet, step_minutes, window), stores, prices)


def product_means(values: Floats, per_product: int) -> Floats:
    """The mean of each `per_product` consecutive steps, along the last axis."""
    *rows, steps = values.shape
    return (
        values if per_product == 1 else values.reshape(*rows, steps // per_product, per_product).mean(axis=-1)
    )


def _on_steps(values: Floats, window: Interval, step_minutes: int) -> Floats:
    means, steps = product_means(values, step_minutes // STEP_MINUTES), step_count(window, step_minutes)
    return means if steps == means.shape[-1] else means.take(np.arange(steps), axis=-1, mode="wrap")
