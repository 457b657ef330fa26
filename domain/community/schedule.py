"""The day-ahead schedule of every device, and the position that it adds up to."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from domain.assets.ev import Stays
from domain.assets.fleet import Fleet
from domain.assets.stores import Stores, follow
from domain.community.events import HomesScheduled
from domain.community.market_rules import STEP_MINUTES
from domain.community.planner import best_plan, one_price
from domain.intervals import Interval
from domain.local_clock import step_count
from domain.records import Floats

# Cars and buildings are planned into the next morning, or they would end each day as empty as allowed.
LOOKAHEAD = timedelta(hours=12)


@dataclass(frozen=True)
class Conditions:
    """What the homes are expected to meet in each quarter-hour of a window."""

    window: Interval
    load_kw: Floats  # [home, step]
    pv_kw: Floats
    outdoor_c: Floats  # [step]; NaN will do where there is no heat pump
    stays: Stays
    unforecast_homes: tuple[str, ...] = ()  # with no history: their load and PV are left to imbalance


def with_lookahead(day: Interval) -> Interval:
    return Interval(day.start, day.end + LOOKAHEAD)


def day_stores(fleet: Fleet, conditions: Conditions, state_kwh: Floats, step_minutes: int) -> Stores:
    """The stores over a day and its lookahead, which repeats the day's own first hours.

    Each battery ends the day at its initial charge.
    """
    day = conditions.window
    window = with_lookahead(day) if len(fleet.evs) or len(fleet.heat_pumps) else day
    outdoor_c = _on_steps(conditions.outdoor_c, window, step_minutes)
    stores = fleet.stores(window, step_minutes, state_kwh, conditions.stays, outdoor_c)
    passive_kw = _on_steps(conditions.pv_kw - conditions.load_kw, window, step_minutes)
    final_kwh = np.full(len(fleet.devices), np.nan)
    final_kwh[fleet.battery_rows] = fleet.battery_homes.initial_kwh
    return fleet.within_connections(stores, passive_kw).ending_at(
        final_kwh, step_count(day, step_minutes) - 1
    )


def schedule_day(
    fleet: Fleet,
    conditions: Conditions,
    state_kwh: Floats,
    price_per_mwh: Floats | None,
    product_minutes: int,
) -> HomesScheduled:
    """The best schedule that is level within each product. With no prices, devices do only what they must."""
    day, per_product = conditions.window, product_minutes // STEP_MINUTES
    stores = day_stores(fleet, conditions, state_kwh, STEP_MINUTES)
    wanted_kw = np.zeros_like(stores.min_kw)
    if price_per_mwh is not None:
        traded = stores if per_product == 1 else day_stores(fleet, conditions, state_kwh, product_minutes)
        prices = np.resize(_product_means(price_per_mwh, per_product), traded.min_kw.shape[1])
        wanted_kw = best_plan(traded, one_price(traded, prices)).power_kw.repeat(per_product, axis=1)
    power_kw, energy_kwh = (part[:, : step_count(day, STEP_MINUTES)] for part in follow(stores, wanted_kw))
    net_kw = fleet.net_kw(conditions.load_kw, conditions.pv_kw, power_kw)
    return HomesScheduled(
        devices=fleet.devices,
        power_kw=power_kw,
        final_kwh=fleet.state_kwh(energy_kwh[:, -1], conditions.stays, day.end, STEP_MINUTES),
        homes=fleet.homes.home,
        unforecast_homes=conditions.unforecast_homes,
        position_kw=_product_means(net_kw, per_product).repeat(per_product, axis=1),
    )


def _on_steps(values: Floats, window: Interval, step_minutes: int) -> Floats:
    means = _product_means(values, step_minutes // STEP_MINUTES)
    return means.take(np.arange(step_count(window, step_minutes)), axis=-1, mode="wrap")


def _product_means(values: Floats, per_product: int) -> Floats:
    return values if per_product == 1 else values.reshape(*values.shape[:-1], -1, per_product).mean(axis=-1)
