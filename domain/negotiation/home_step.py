"""The homes' subproblem (3a), solved exactly by one backward and one forward pass per battery.

With prices and the Lagrangian folded into a target `a` and a weight `ρ` per case, a home minimises

    Σₜ δₜ·[ wear·dischargeₜ + ρᵉ/2·(pᵉ − aᵉ)² + ρ⁺/2·(p⁺ − a⁺)² + ρ⁻/2·(p⁻ − a⁻)² ]

Each extreme goes as near its target as it can between pᵉ or the resting power r on one side, and what the
stored energy E allows on the other. Only one side can hold it back, so a step's cost splits in two:

    g(pᵉ) = ρᵉ/2·(pᵉ − aᵉ)² + ρ⁺/2·(max(pᵉ, r) − a⁺)₊² + ρ⁻/2·(a⁻ − min(pᵉ, r))₊²
    h(E)  = ρ⁺/2·(a⁺ − p⁺max(E))₊² + ρ⁻/2·(p⁻min(E) − a⁻)₊²

Both are convex and piecewise quadratic, and so is the cost of the steps to come as a function of E.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from domain.negotiation.curves import (
    COLUMNS,
    DETAIL,
    PRICE,
    QUANTITY,
    Curve,
    add,
    append,
    between,
    clip,
    read,
)
from domain.negotiation.households import CASES, ENERGY, LOWER, RAISE, Households, Schedule
from domain.records import Floats

STEP_CORNERS = 16  # the most that one step's g gives a curve
RESERVE_CORNERS = 3  # and each half of its h
# Free wear would leave cycling a battery tied with curtailing PV.
LEAST_WEAR_PER_MWH = 1e-7
LEAST_LOSS = 1e-12
TIE_BREAK_PER_MWH = 1e-5


class _Step(NamedTuple):
    """One home in one step. Weights are in price per MWh per kW."""

    load_kw: float
    pv_kw: float
    lowest_kw: float
    highest_kw: float
    resting_kw: float
    energy_target_kw: float
    raise_target_kw: float
    lower_target_kw: float
    energy_weight: float
    raise_weight: float
    lower_weight: float
    hours: float
    sustain_hours: float


class _Battery(NamedTuple):
    charge_kw: float
    discharge_kw: float
    usable_kwh: float
    efficiency: float
    wear_per_mwh: float


def schedule_at_prices(homes: Households, network_price_per_mwh: Floats | float = 0.0) -> Schedule:
    """The homes' best schedules with no penalty to speak of. Of equally good ones, those with most reserve."""
    widest_kw = np.stack([homes.resting_kw, homes.highest_kw, homes.lowest_kw], axis=2)
    weight = np.stack([TIE_BREAK_PER_MWH / np.maximum(homes.range_kw, 1.0)] * len(CASES), axis=2)
    return schedule_homes(homes, widest_kw + (homes.price_per_mwh - network_price_per_mwh) / weight, weight)


def nearest_schedule(homes: Households, power_kw: Floats) -> Schedule:
    """What the homes can deliver that is nearest to the power given, with the least cycling."""
    free_of_wear = homes._replace(wear_per_mwh=np.zeros_like(homes.wear_per_mwh))
    return schedule_homes(free_of_wear, np.ascontiguousarray(power_kw), np.ones(power_kw.shape))


def schedule_homes(homes: Households, target_kw: Floats, weight: Floats) -> Schedule:
    """Each home's best schedule. Targets and weights are [home, step, case]."""
    schedule = Schedule(
        np.empty(target_kw.shape), np.zeros(homes.load_kw.shape), np.zeros(homes.load_kw.shape)
    )
    _schedule_homes(homes, target_kw, weight, schedule)
    return schedule


@njit(cache=True, error_model="numpy")
def _zone(step: _Step, zone: int) -> tuple[float, float, float, float]:
    """g′ = weight·(pᵉ − target) from one pᵉ to another. In zone 0 pᵉ drags p⁻ along, and in zone 2 p⁺."""
    low_kw, high_kw = min(step.lower_target_kw, step.resting_kw), max(step.raise_target_kw, step.resting_kw)
    if zone == 1:
        return low_kw, high_kw, step.energy_weight, step.energy_target_kw
    weight, target = (
        (step.raise_weight, step.raise_target_kw) if zone else (step.lower_weight, step.lower_target_kw)
    )
    total = step.energy_weight + weight
    mean_kw = (step.energy_weight * step.energy_target_kw + weight * target) / total
    return (high_kw, np.inf, total, mean_kw) if zone else (-np.inf, low_kw, total, mean_kw)


@njit(cache=True, error_model="numpy")
def _preferred_kw(step: _Step) -> float:
    """The pᵉ with the least g, within the connection's limits."""
    low_kw, high_kw, _, target_kw = _zone(step, 1)
    if not low_kw <= target_kw <= high_kw:
        low_kw, high_kw, _, target_kw = _zone(step, 0 if target_kw < low_kw else 2)
    return min(max(min(max(target_kw, low_kw), high_kw), step.lowest_kw), step.highest_kw)


@njit(cache=True, error_model="numpy")
def _battery_power_curve(step: _Step, curve: Curve) -> int:
    """g′ against battery power. PV runs in full while export pays, and is curtailed before it costs."""
    with_pv_kw, without_pv_kw = step.load_kw - step.pv_kw, step.load_kw
    preferred_kw, count, pays = _preferred_kw(step), 0, True
    for zone in range(3):
        low_kw, high_kw, weight, target_kw = _zone(step, zone)
        low_kw, high_kw = max(low_kw, step.lowest_kw), min(high_kw, step.highest_kw)
        for end in range(2 if low_kw < high_kw else 0):
            power_kw = high_kw if end else low_kw
            cost = weight * (power_kw - target_kw)
            if pays and cost >= 0.0:
                count, pays = _append_curtailment(step, preferred_kw, curve, count), False
            count = append(curve, count, power_kw + (with_pv_kw if pays else without_pv_kw), cost)
    return _append_curtailment(step, preferred_kw, curve, count) if pays else count


@njit(cache=True, inline="always")
def _append_curtailment(step: _Step, power_kw: float, curve: Curve, count: int) -> int:
    if step.pv_kw > 0.0:
        count = append(curve, count, power_kw + (step.load_kw - step.pv_kw), 0.0)
    return append(curve, count, power_kw + step.load_kw, 0.0)


@njit(cache=True, inline="always")
def _append_draw(curve: Curve, count: int, drawn_kwh: float, price: float, battery_kw: float) -> int:
    curve[count, DETAIL] = battery_kw
    return append(curve, count, drawn_kwh, max(price, curve[count - 1, PRICE]) if count else price)


@njit(cache=True, error_model="numpy")
def _draw_curve(power: Curve, corners: int, battery: _Battery, hours: float, curve: Curve) -> int:
    """The step's marginal cost against the energy drawn from storage (5g); DETAIL holds battery power.

    Where export costs more than wear·η²/(1 − η²), it pays to lose energy by spending part of the step
    charging and the rest discharging. Allowing that keeps the cost convex.
    """
    eta, wear = battery.efficiency, battery.wear_per_mwh
    cycling_price = wear * eta**2 / max(1.0 - eta**2, LEAST_LOSS)
    cycling_kw = read(power, corners, PRICE, cycling_price, QUANTITY)
    count, corner, before_kw = 0, 0, np.nan
    while True:
        last = corner == corners or power[corner, PRICE] > cycling_price
        kw, price = (cycling_kw, cycling_price) if last else (power[corner, QUANTITY], power[corner, PRICE])
        if before_kw < 0.0 < kw:
            idle_price = between(power, corner, QUANTITY, 0.0, PRICE)
            count = _append_draw(curve, count, 0.0, idle_price / eta, 0.0)
            count = _append_draw(curve, count, 0.0, (idle_price + wear) * eta, 0.0)
        if kw < 0.0 or (kw == 0.0 and before_kw < 0.0):
            count = _append_draw(curve, count, hours * kw * eta, price / eta, kw)
        elif kw > 0.0 or last:
            if before_kw == 0.0:
                count = _append_draw(curve, count, 0.0, (power[corner - 1, PRICE] + wear) * eta, 0.0)
            count = _append_draw(curve, count, hours * kw / eta, (price + wear) * eta, kw)
        if last:
            break
        corner, before_kw = corner + 1, kw
    discharging = battery.discharge_kw / (battery.charge_kw + battery.discharge_kw or 1.0)
    slope = discharging / eta + (1.0 - discharging) * eta
    idle_loss_kw = battery.charge_kw * discharging * (1.0 / eta - eta)
    for place in range(corner - 1, corners):
        first = place < corner
        kw, price = (cycling_kw, cycling_price) if first else (power[place, QUANTITY], power[place, PRICE])
        drawn_kwh = hours * (idle_loss_kw + slope * kw)
        count = _append_draw(curve, count, drawn_kwh, (price + wear * discharging) / slope, kw)
    return count


@njit(cache=True, error_model="numpy")
def _reserve_curve(step: _Step, battery: _Battery, halves: Curve, curve: Curve) -> int:
    """δ·h′(E): the raise that too little energy loses, and the lower that too little room loses."""
    raises, lowers = halves[0], halves[1]
    full_kwh, idle_kw = battery.usable_kwh, step.pv_kw - step.load_kw
    raise_corners = lower_corners = 0
    kw_per_kwh = battery.efficiency / step.sustain_hours
    wanted_kw = min(battery.discharge_kw, min(step.raise_target_kw, step.highest_kw) - idle_kw)
    if wanted_kw > 0.0:
        enough_kwh = min(wanted_kw / kw_per_kwh, full_kwh)
        weight, short_kw = step.hours * step.raise_weight * kw_per_kwh, step.raise_target_kw - idle_kw
        raise_corners = append(raises, 0, 0.0, -weight * short_kw)
        raise_corners = append(raises, 1, enough_kwh, -weight * max(short_kw - kw_per_kwh * enough_kwh, 0.0))
    raise_corners = append(raises, raise_corners, raises[1, QUANTITY] if raise_corners else 0.0, 0.0)
    kw_per_kwh = 1.0 / (battery.efficiency * step.sustain_hours)
    wanted_kw = min(battery.charge_kw, -step.load_kw - max(step.lower_target_kw, step.lowest_kw))
    room_kwh = min(max(wanted_kw, 0.0) / kw_per_kwh, full_kwh)
    lower_corners = append(lowers, 0, full_kwh - room_kwh, 0.0)
    if wanted_kw > 0.0:
        weight, short_kw = step.hours * step.lower_weight * kw_per_kwh, -step.load_kw - step.lower_target_kw
        append(lowers, 1, full_kwh - room_kwh, weight * max(short_kw - kw_per_kwh * room_kwh, 0.0))
        lower_corners = append(lowers, 2, full_kwh, weight * short_kw)
    return add(raises, raise_corners, lowers, lower_corners, QUANTITY, curve)


@njit(cache=True, error_model="numpy")
def _step_of(homes: Households, target_kw: Floats, weight: Floats, home: int, t: int) -> _Step:
    return _Step(
        homes.load_kw[home, t],
        homes.pv_kw[home, t],
        homes.lowest_kw[home, t],
        homes.highest_kw[home, t],
        min(max(-homes.load_kw[home, t], homes.lowest_kw[home, t]), homes.highest_kw[home, t]),
        target_kw[home, t, ENERGY],
        target_kw[home, t, RAISE],
        target_kw[home, t, LOWER],
        weight[home, t, ENERGY],
        weight[home, t, RAISE],
        weight[home, t, LOWER],
        homes.step_hours[home, t],
        homes.sustain_hours[home, t],
    )


@njit(cache=True, error_model="numpy")
def _schedule_homes(homes: Households, target_kw: Floats, weight: Floats, schedule: Schedule) -> None:
    steps = homes.step_hours.shape[1]
    most_corners = (steps + 1) * (STEP_CORNERS + 2 * RESERVE_CORNERS + 2)
    draws, shares = np.empty((steps, STEP_CORNERS, COLUMNS)), np.empty((steps, most_corners, COLUMNS))
    draw_corners, share_corners = np.empty(steps, np.int64), np.empty(steps, np.int64)
    future, clipped = np.empty((most_corners, COLUMNS)), np.empty((most_corners, COLUMNS))
    small, halves = np.empty((STEP_CORNERS, COLUMNS)), np.empty((2, RESERVE_CORNERS, COLUMNS))
    for home in range(len(homes.battery_kw)):
        rating_kw, full_kwh, eta = homes.battery_kw[home], homes.usable_kwh[home], homes.efficiency[home]
        wear = max(homes.wear_per_mwh[home], LEAST_WEAR_PER_MWH)
        has_battery = rating_kw > 0.0
        corners = append(future, append(future, 0, 0.0, 0.0), full_kwh, 0.0)
        for t in range(steps - 1 if has_battery else -1, -1, -1):
            step = _step_of(homes, target_kw, weight, home, t)
            charge_kw = rating_kw if t else homes.first_charge_kw[home]
            discharge_kw = rating_kw if t else homes.first_discharge_kw[home]
            battery = _Battery(charge_kw, discharge_kw, full_kwh, eta, wear)
            count = clip(small, _battery_power_curve(step, small), -charge_kw, discharge_kw, clipped)
            draw_corners[t] = _draw_curve(clipped, count, battery, step.hours, draws[t])
            share_corners[t] = add(draws[t], draw_corners[t], future, corners, PRICE, shares[t])
            count = clip(shares[t], share_corners[t], 0.0, full_kwh, clipped)
            corners = add(
                clipped, count, small, _reserve_curve(step, battery, halves, small), QUANTITY, future
            )
        stored_kwh = homes.stored_kwh[home]
        for t in range(steps):
            step = _step_of(homes, target_kw, weight, home, t)
            battery_kw = drawn_kwh = up_kw = down_kw = 0.0
            if has_battery:
                drawn_kwh = read(shares[t], share_corners[t], QUANTITY, stored_kwh, DETAIL)
                battery_kw = read(draws[t], draw_corners[t], QUANTITY, drawn_kwh, DETAIL)
                up_kw = min(rating_kw, eta * stored_kwh / step.sustain_hours)
                down_kw = min(rating_kw, (full_kwh - stored_kwh) / (eta * step.sustain_hours))
            without_pv_kw = battery_kw - step.load_kw
            power_kw = min(max(_preferred_kw(step), without_pv_kw), without_pv_kw + step.pv_kw)
            most_kw = min(step.pv_kw - step.load_kw + up_kw, step.highest_kw)
            least_kw = max(-step.load_kw - down_kw, step.lowest_kw)
            schedule.power_kw[home, t, ENERGY] = power_kw
            schedule.power_kw[home, t, RAISE] = max(
                power_kw, step.resting_kw, min(step.raise_target_kw, most_kw)
            )
            schedule.power_kw[home, t, LOWER] = min(
                power_kw, step.resting_kw, max(step.lower_target_kw, least_kw)
            )
            schedule.battery_kw[home, t] = battery_kw
            schedule.drawn_kwh[home, t] = drawn_kwh
            stored_kwh = min(max(stored_kwh - drawn_kwh, 0.0), full_kwh)
