"""The homes' subproblem (3a), solved exactly by one backward and one forward pass per battery.

Each step's cost is convex and piecewise quadratic, so the cost of all the steps to come is too, as a function
of the energy stored. A home without a battery needs no backward pass: each step has a closed form.
"""

from typing import NamedTuple

import numpy as np

from domain.core.records import Floats, Ints
from domain.markets.nem.negotiation.curves import (
    COLUMNS,
    DETAIL,
    PRICE,
    QUANTITY,
    add,
    append,
    clip,
    read,
)
from domain.markets.nem.negotiation.households import (
    ALLOWANCE,
    CASES,
    ENERGY,
    LOWER,
    NO_CHARGES,
    ON_EXPORT,
    ON_IMPORT,
    ON_PEAK,
    RAISE,
    Households,
    Schedule,
)
from domain.markets.nem.negotiation.step_cost import (
    RESERVE_CORNERS,
    STEP_CORNERS,
    Battery,
    HomeInStep,
    battery_power_curve,
    draw_curve,
    preferred_kw,
    reserve_curve,
)
from domain.solvers.kernel_types import lean_kernel

# Free wear would leave cycling a battery tied with curtailing PV.
_LEAST_WEAR_PER_MWH = 1e-7
_TIE_BREAK_PER_MWH = 1e-5


class _Policy(NamedTuple):
    """One battery's curves by step, with room to work. The next home's overwrite them."""

    shares: Floats  # the energy to draw, against the energy stored
    share_corners: Ints
    draws: Floats  # battery power, against the energy drawn
    draw_corners: Ints
    scratch: Floats

    @classmethod
    def empty(cls, steps: int) -> "_Policy":
        corners = (steps + 1) * (STEP_CORNERS + 2 * RESERVE_CORNERS + 2)
        shares, draws = np.empty((steps, corners, COLUMNS)), np.empty((steps, STEP_CORNERS, COLUMNS))
        return cls(
            shares,
            np.empty(steps, np.int64),
            draws,
            np.empty(steps, np.int64),
            np.empty((5, corners, COLUMNS)),
        )


def schedule_at_prices(homes: Households, network_price_per_mwh: Floats | float = 0.0) -> Schedule:
    """The homes' best schedules with no penalty to speak of. Of equally good ones, those with most reserve."""
    widest_kw = np.stack([homes.resting_kw, homes.highest_kw, homes.lowest_kw], axis=2)
    weight = np.stack([_TIE_BREAK_PER_MWH / np.maximum(homes.range_kw, 1.0)] * len(CASES), axis=2)
    return schedule_homes(homes, widest_kw + (homes.price_per_mwh - network_price_per_mwh) / weight, weight)


def nearest_schedule(homes: Households, power_kw: Floats) -> Schedule:
    """What the homes can deliver that is nearest to the power given, with the least cycling."""
    free = homes._replace(
        wear_per_mwh=0 * homes.wear_per_mwh, charges=np.full(homes.charges.shape, NO_CHARGES)
    )
    return schedule_homes(free, np.ascontiguousarray(power_kw), np.ones(power_kw.shape))


def schedule_homes(homes: Households, target_kw: Floats, weight: Floats) -> Schedule:
    """Each home's best schedule. Targets and weights are [home, step, case].

    A lossless 5 kW battery holds 4 kWh. For two hours it is asked to export 4 kW and then 2 kW. Raise aims
    at the same, and lower at rest, so that neither pulls on the answer:

    >>> hours, none, one = np.ones((1, 2)), np.zeros((1, 2)), np.ones(1)
    >>> home = Households(
    ...     price_per_mwh=np.zeros((1, 2, 3)), step_hours=hours, sustain_hours=hours / 12,
    ...     load_kw=none, pv_kw=none, lowest_kw=none - 5, highest_kw=none + 5,
    ...     charges=np.tile(NO_CHARGES, (1, 2, 1)),
    ...     battery_kw=5 * one, first_charge_kw=5 * one, first_discharge_kw=5 * one,
    ...     usable_kwh=10 * one, stored_kwh=4 * one, efficiency=one, wear_per_mwh=0 * one,
    ... )
    >>> target_kw = np.array([[[4.0, 4.0, 0.0], [2.0, 2.0, 0.0]]])
    >>> schedule_homes(home, target_kw, weight=np.ones((1, 2, 3))).battery_kw.round(4)
    array([[3., 1.]])

    It is 2 kWh short. The penalty is quadratic and the weights are equal, so each hour gives up 1 kW.
    """
    schedule = Schedule(
        np.empty(target_kw.shape), np.zeros(homes.load_kw.shape), np.zeros(homes.load_kw.shape)
    )
    _schedule_homes(homes, target_kw, weight, _Policy.empty(target_kw.shape[1]), schedule)
    return schedule


@lean_kernel
def _schedule_homes(
    homes: Households, target_kw: Floats, weight: Floats, policy: _Policy, schedule: Schedule
) -> None:
    for home in range(len(homes.battery_kw)):
        if homes.battery_kw[home] > 0.0:
            _pass_backward(homes, target_kw, weight, home, policy)
        _pass_forward(homes, target_kw, weight, home, policy, schedule)


@lean_kernel
def _pass_backward(homes: Households, target_kw: Floats, weight: Floats, home: int, policy: _Policy) -> None:
    """Vₜ(E) = δ·hₜ(E) + min over x of [the step's cost of drawing x + Vₜ₊₁(E − x)]"""
    future, clipped, small = policy.scratch[0], policy.scratch[1], policy.scratch[2]
    raises, lowers = policy.scratch[3], policy.scratch[4]
    full_kwh, wear = homes.usable_kwh[home], max(homes.wear_per_mwh[home], _LEAST_WEAR_PER_MWH)
    corners = append(future, append(future, 0, 0.0, 0.0), full_kwh, 0.0)
    for t in range(len(policy.shares) - 1, -1, -1):
        step, draws, shares = _step_of(homes, target_kw, weight, home, t), policy.draws[t], policy.shares[t]
        charge_kw = homes.battery_kw[home] if t else homes.first_charge_kw[home]
        discharge_kw = homes.battery_kw[home] if t else homes.first_discharge_kw[home]
        battery = Battery(charge_kw, discharge_kw, full_kwh, homes.efficiency[home], wear)
        count = clip(small, battery_power_curve(step, small), -charge_kw, discharge_kw, clipped)
        policy.draw_corners[t] = draw_curve(clipped, count, battery, step.hours, draws)
        policy.share_corners[t] = add(draws, policy.draw_corners[t], future, corners, PRICE, shares)
        count = clip(shares, policy.share_corners[t], 0.0, full_kwh, clipped)
        reserve_corners = reserve_curve(step, battery, raises, lowers, small)
        corners = add(clipped, count, small, reserve_corners, QUANTITY, future)


@lean_kernel
def _pass_forward(
    homes: Households, target_kw: Floats, weight: Floats, home: int, policy: _Policy, schedule: Schedule
) -> None:
    rating_kw, full_kwh, eta = homes.battery_kw[home], homes.usable_kwh[home], homes.efficiency[home]
    stored_kwh = homes.stored_kwh[home]
    for t in range(len(policy.shares)):
        step = _step_of(homes, target_kw, weight, home, t)
        battery_kw = drawn_kwh = up_kw = down_kw = 0.0
        if rating_kw > 0.0:
            drawn_kwh = read(policy.shares[t], policy.share_corners[t], QUANTITY, stored_kwh, DETAIL)
            battery_kw = read(policy.draws[t], policy.draw_corners[t], QUANTITY, drawn_kwh, DETAIL)
            up_kw = min(rating_kw, eta * stored_kwh / step.sustain_hours)
            down_kw = min(rating_kw, (full_kwh - stored_kwh) / (eta * step.sustain_hours))
        without_pv_kw = battery_kw - step.load_kw
        power_kw = min(max(preferred_kw(step), without_pv_kw), without_pv_kw + step.pv_kw)
        raised_kw = min(step.raise_target_kw, step.pv_kw - step.load_kw + up_kw, step.highest_kw)
        lowered_kw = max(step.lower_target_kw, -step.load_kw - down_kw, step.lowest_kw)
        schedule.power_kw[home, t, ENERGY] = power_kw
        schedule.power_kw[home, t, RAISE] = max(raised_kw, power_kw, step.resting_kw)
        schedule.power_kw[home, t, LOWER] = min(lowered_kw, power_kw, step.resting_kw)
        schedule.battery_kw[home, t], schedule.drawn_kwh[home, t] = battery_kw, drawn_kwh
        stored_kwh = min(max(stored_kwh - drawn_kwh, 0.0), full_kwh)


@lean_kernel
def _step_of(homes: Households, target_kw: Floats, weight: Floats, home: int, t: int) -> HomeInStep:
    return HomeInStep(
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
        homes.charges[home, t, ON_IMPORT],
        homes.charges[home, t, ON_EXPORT],
        homes.charges[home, t, ON_PEAK],
        homes.charges[home, t, ALLOWANCE],
    )
