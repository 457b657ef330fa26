"""The cost of one step of the homes' subproblem (3a), as marginal-cost curves.

With prices and the Lagrangian folded into a target `a` and a weight `ρ` per case, a step of δ hours costs

    δ·[ wear·discharge + ρᵉ/2·(pᵉ − aᵉ)² + ρ⁺/2·(p⁺ − a⁺)² + ρ⁻/2·(p⁻ − a⁻)² ]

Each extreme goes as near its target as it can between pᵉ or the resting power r on one side, and what the
stored energy E allows on the other. Only one side can hold it back, so the penalties split in two convex,
piecewise quadratic parts:

    g(pᵉ) = ρᵉ/2·(pᵉ − aᵉ)² + ρ⁺/2·(max(pᵉ, r) − a⁺)₊² + ρ⁻/2·(a⁻ − min(pᵉ, r))₊² + tariff(pᵉ)
    h(E)  = ρ⁺/2·(a⁺ − p⁺max(E))₊² + ρ⁻/2·(p⁻min(E) − a⁻)₊²

Each function here fills a curve and returns its number of corners.
"""

from typing import NamedTuple

import numpy as np

from domain.markets.nem.negotiation.curves import (
    DETAIL,
    PRICE,
    QUANTITY,
    Curve,
    add,
    append,
    between,
    read,
)
from domain.solvers.kernel_types import lean_kernel

# The most corners that g can give a curve, and each half of h.
STEP_CORNERS, RESERVE_CORNERS = 20, 3
_LEAST_LOSS = 1e-12


class HomeInStep(NamedTuple):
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
    import_per_mwh: float
    export_per_mwh: float
    peak_per_mwh: float
    allowance_kw: float


class Battery(NamedTuple):
    """A home's battery, with the power limits that it has in one step."""

    charge_kw: float
    discharge_kw: float
    usable_kwh: float
    efficiency: float
    wear_per_mwh: float


@lean_kernel
def _zone(step: HomeInStep, zone: int) -> tuple[float, float, float, float]:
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


@lean_kernel
def _tariff_zone(step: HomeInStep, zone: int) -> tuple[float, float, float]:
    """What the tariff adds to g′ from one pᵉ to another: for a new peak, for import, and for export."""
    balanced_kw = 0.0 if step.import_per_mwh + step.export_per_mwh else np.inf
    if zone == 0:
        return -np.inf, -step.allowance_kw, -step.import_per_mwh - step.peak_per_mwh
    if zone == 1:
        return -step.allowance_kw, balanced_kw, -step.import_per_mwh
    return balanced_kw, np.inf, step.export_per_mwh


@lean_kernel
def _flat_kw(step: HomeInStep, charge_per_mwh: float) -> float:
    """The pᵉ at which g′ is zero, if the tariff added the same everywhere."""
    low_kw, high_kw, weight, target_kw = _zone(step, 1)
    target_kw -= charge_per_mwh / weight
    if not low_kw <= target_kw <= high_kw:
        low_kw, high_kw, weight, target_kw = _zone(step, 0 if target_kw < low_kw else 2)
        target_kw -= charge_per_mwh / weight
    return min(max(target_kw, low_kw), high_kw)


@lean_kernel
def preferred_kw(step: HomeInStep) -> float:
    """The pᵉ with the least g, within the connection's limits."""
    best_kw = -np.inf
    for zone in range(3):
        low_kw, high_kw, charge_per_mwh = _tariff_zone(step, zone)
        if low_kw < high_kw and best_kw >= low_kw:
            best_kw = max(_flat_kw(step, charge_per_mwh), low_kw)
    return min(max(best_kw, step.lowest_kw), step.highest_kw)


@lean_kernel
def battery_power_curve(step: HomeInStep, curve: Curve) -> int:
    """g′ against battery power. PV runs in full while export pays, and is curtailed before it costs."""
    with_pv_kw, without_pv_kw = step.load_kw - step.pv_kw, step.load_kw
    best_kw, count, pays = preferred_kw(step), 0, True
    for tariff_zone in range(3):
        least_kw, most_kw, charge_per_mwh = _tariff_zone(step, tariff_zone)
        least_kw, most_kw = max(least_kw, step.lowest_kw), min(most_kw, step.highest_kw)
        for zone in range(3 if least_kw < most_kw else 0):
            low_kw, high_kw, weight, target_kw = _zone(step, zone)
            low_kw, high_kw = max(low_kw, least_kw), min(high_kw, most_kw)
            for end in range(2 if low_kw < high_kw else 0):
                power_kw = high_kw if end else low_kw
                cost = weight * (power_kw - target_kw) + charge_per_mwh
                if pays and cost >= 0.0:
                    count, pays = _append_curtailment(step, best_kw, curve, count), False
                count = append(curve, count, power_kw + (with_pv_kw if pays else without_pv_kw), cost)
    return _append_curtailment(step, best_kw, curve, count) if pays else count


@lean_kernel
def _append_curtailment(step: HomeInStep, power_kw: float, curve: Curve, count: int) -> int:
    if step.pv_kw > 0.0:
        count = append(curve, count, power_kw + (step.load_kw - step.pv_kw), 0.0)
    return append(curve, count, power_kw + step.load_kw, 0.0)


@lean_kernel
def draw_curve(power: Curve, corners: int, battery: Battery, hours: float, curve: Curve) -> int:
    """From g′ against battery power to g′ and wear against energy drawn (5g). DETAIL keeps the power.

    Where export costs more than wear·η²/(1 − η²), it pays to lose energy by spending part of the step
    charging and the rest discharging. Allowing that keeps the cost convex.
    """
    round_trip = battery.efficiency**2
    cycling_price = battery.wear_per_mwh * round_trip / max(1.0 - round_trip, _LEAST_LOSS)
    cycling_kw = read(power, corners, PRICE, cycling_price, QUANTITY)
    dear = 0
    while dear < corners and power[dear, PRICE] <= cycling_price:
        dear += 1
    # That price becomes a corner of its own, which ends the one part and begins the other.
    for corner in range(corners, dear, -1):
        append(power, corner, power[corner - 1, QUANTITY], power[corner - 1, PRICE])
    append(power, dear, cycling_kw, cycling_price)
    count = _append_one_way(power, dear + 1, battery, hours, curve)
    return _append_cycling(power, dear, corners + 1, battery, hours, curve, count)


@lean_kernel
def _append_one_way(power: Curve, corners: int, battery: Battery, hours: float, curve: Curve) -> int:
    """Charging draws η·p at a price of g′/η; discharging draws p/η at (g′ + wear)·η."""
    eta, wear, count = battery.efficiency, battery.wear_per_mwh, 0
    for corner in range(corners):
        kw, price = power[corner, QUANTITY], power[corner, PRICE]
        before_kw = power[max(corner - 1, 0), QUANTITY]
        if before_kw < 0.0 <= kw:
            count = _append_draw(curve, count, 0.0, between(power, corner, QUANTITY, 0.0, PRICE) / eta, 0.0)
        if before_kw <= 0.0 < kw:
            count = _append_draw(
                curve, count, 0.0, (between(power, corner, QUANTITY, 0.0, PRICE) + wear) * eta, 0.0
            )
        if kw < 0.0:
            count = _append_draw(curve, count, hours * kw * eta, price / eta, kw)
        elif kw > 0.0 or corner == corners - 1:
            count = _append_draw(curve, count, hours * kw / eta, (price + wear) * eta, kw)
    return count


@lean_kernel
def _append_cycling(
    power: Curve, first: int, end: int, battery: Battery, hours: float, curve: Curve, count: int
) -> int:
    """At full power each way in turn, the energy drawn is linear in the mean power."""
    eta = battery.efficiency
    discharging = battery.discharge_kw / (battery.charge_kw + battery.discharge_kw or 1.0)
    slope = discharging / eta + (1.0 - discharging) * eta
    idle_loss_kw = battery.charge_kw * discharging * (1.0 / eta - eta)
    for corner in range(first, end):
        kw, price = power[corner, QUANTITY], power[corner, PRICE] + battery.wear_per_mwh * discharging
        count = _append_draw(curve, count, hours * (idle_loss_kw + slope * kw), price / slope, kw)
    return count


@lean_kernel
def _append_draw(curve: Curve, count: int, drawn_kwh: float, price: float, battery_kw: float) -> int:
    curve[count, DETAIL] = battery_kw
    return append(curve, count, drawn_kwh, max(price, curve[count - 1, PRICE]) if count else price)


@lean_kernel
def reserve_curve(step: HomeInStep, battery: Battery, raises: Curve, lowers: Curve, curve: Curve) -> int:
    """δ·h′(E). `raises` and `lowers` are room for its two halves."""
    return add(
        raises,
        _raise_lost(step, battery, raises),
        lowers,
        _lower_lost(step, battery, lowers),
        QUANTITY,
        curve,
    )


@lean_kernel
def _raise_lost(step: HomeInStep, battery: Battery, curve: Curve) -> int:
    """p⁺max = PV − load + η·E/τ, until the rating, the export limit or the target is reached."""
    kw_per_kwh, idle_kw = battery.efficiency / step.sustain_hours, step.pv_kw - step.load_kw
    wanted_kw = min(battery.discharge_kw, min(step.raise_target_kw, step.highest_kw) - idle_kw)
    if wanted_kw <= 0.0:
        return append(curve, 0, 0.0, 0.0)
    enough_kwh = min(wanted_kw / kw_per_kwh, battery.usable_kwh)
    weight, short_kw = step.hours * step.raise_weight * kw_per_kwh, step.raise_target_kw - idle_kw
    append(curve, 0, 0.0, -weight * short_kw)
    append(curve, 1, enough_kwh, -weight * max(short_kw - kw_per_kwh * enough_kwh, 0.0))
    return append(curve, 2, enough_kwh, 0.0)


@lean_kernel
def _lower_lost(step: HomeInStep, battery: Battery, curve: Curve) -> int:
    """p⁻min = −load − (E_max − E)/(η·τ), until the rating, the import limit or the target is reached."""
    kw_per_kwh, full_kwh = 1.0 / (battery.efficiency * step.sustain_hours), battery.usable_kwh
    wanted_kw = min(battery.charge_kw, -step.load_kw - max(step.lower_target_kw, step.lowest_kw))
    if wanted_kw <= 0.0:
        return append(curve, 0, full_kwh, 0.0)
    room_kwh = min(wanted_kw / kw_per_kwh, full_kwh)
    weight, short_kw = step.hours * step.lower_weight * kw_per_kwh, -step.load_kw - step.lower_target_kw
    append(curve, 0, full_kwh - room_kwh, 0.0)
    append(curve, 1, full_kwh - room_kwh, weight * max(short_kw - kw_per_kwh * room_kwh, 0.0))
    return append(curve, 2, full_kwh, weight * short_kw)
