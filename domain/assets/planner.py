"""Each device's best schedule, and what leaving it costs, by exact dynamic programming.

Most devices on most days have only concave rewards, and take the quick pass of concave.py. Negative prices, a long
price above the short one and wear that depends on depth need the general pass of piecewise.py.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from domain.assets.meter_value import METER_STEP, MOST_BENDS, MeterSteps, add_bends, best_pv
from domain.assets.stores import Stores, drifted_kwh, fill_corridor, power_storing, stored_kwh
from domain.assets.wear import DEPTH_SEGMENTS, fill_depth_cost
from domain.core.records import Floats, Ints
from domain.solvers import concave
from domain.solvers.kernel_types import lean_kernel
from domain.solvers.piecewise import (
    OVERFLOW,
    SLOPE,
    VALUE,
    X,
    best_move,
    constant,
    step_back,
    step_back_with_wear,
    value_at,
    worn,
)

# Energies closer than this share of a store's size are one breakpoint.
_RESOLUTION = 1e-11
# Less than this is not worth offering, and its cost per MWh would be rounding noise.
NEGLIGIBLE_KW = 1e-6
_MOST_POINTS = MOST_BENDS + 5
_NO_METERS = np.empty((0, 0), METER_STEP)


class DevicePrices(NamedTuple):
    """A device earns the long price for power above `neutral_kw`, and pays the short price for power below."""

    long_price_per_mwh: Floats  # [step]
    short_price_per_mwh: Floats
    neutral_kw: Floats  # [device, step]


class DevicePlan(NamedTuple):
    """Each device's schedule, and what it earns."""

    power_kw: Floats  # [device, step]
    energy_kwh: Floats  # at the end of each step
    benefit: Floats  # [device]: cash less wear, apart from what happens at the meter


class Margins(NamedTuple):
    """[device, step]: how far one step can leave the baseline, and what that step and the rest then lose."""

    up_kw: Floats
    up_cost: Floats
    down_kw: Floats
    down_cost: Floats


class _Work(NamedTuple):
    """One device's functions by step. The next device's overwrite them."""

    rewards: Floats  # of the energy that the step stores
    points: Ints
    values: Floats  # what energy at the end of the step earns afterwards
    counts: Ints
    depth_cost: Floats
    scratch: Floats
    value: Floats  # where every reward is concave, this one function takes the place of `values`
    aims: Floats  # and these levels, one for each piece of a reward, say what to do
    bends_kw: Floats
    baseline_kwh: Floats  # where the baseline would end the step if it rested in it


def one_price(stores: Stores, price_per_mwh: Floats) -> DevicePrices:
    """Prices that pay for export what they charge for import."""
    return DevicePrices(price_per_mwh, price_per_mwh, np.zeros_like(stores.min_kw))


def best_plan(stores: Stores, prices: DevicePrices, meters: MeterSteps = _NO_METERS) -> DevicePlan:
    """Maximise  Σ Δt·(long·max(p − neutral, 0) − short·max(neutral − p, 0) + value at the meter) − wear.

    An empty 4 kW battery, which keeps 90% of what it charges, meets three hours at 10, 50 and 100 a MWh:

    >>> from domain.assets.stores import build_stores
    >>> battery = build_stores(
    ...     1.0, 3, np.zeros(1), charge_gain=0.9, floor_kwh=0, ceiling_kwh=3.6, min_kw=-4, max_kw=4
    ... )
    >>> plan = best_plan(battery, one_price(battery, np.array([10.0, 50.0, 100.0])))
    >>> plan.power_kw.round(6) + 0.0, plan.benefit.round(6)
    (array([[-4. ,  0. ,  3.6]]), array([0.32]))

    It fills in the cheapest hour and empties in the dearest, which earns (3.6·100 − 4·10)/1000.
    """
    return best_plan_and_margins(stores, prices, np.empty((0, 0)), meters)[0]


def best_plan_and_margins(
    stores: Stores, prices: DevicePrices, baseline_kw: Floats, meters: MeterSteps = _NO_METERS
) -> tuple[DevicePlan, Margins]:
    """`baseline_kw` is a schedule that the stores can follow. Margins assume that it was, up to their step."""
    shape = stores.min_kw.shape
    plan = DevicePlan(np.empty(shape), np.empty(shape), np.empty(shape[0]))
    margins = Margins(*np.empty((4, *baseline_kw.shape)))
    # Contiguous, writable arrays give the kernel one signature to compile.
    own = DevicePrices(*(np.require(part, np.float64, ["C", "W"]) for part in prices))
    if not all(np.isfinite(part).all() for part in own):
        raise ValueError("a plan needs a price and a neutral power for every step")
    _solve(stores, own, meters, np.require(baseline_kw, np.float64, ["C", "W"]), plan, margins)
    return plan, margins


@njit(cache=True)
def _solve(
    stores: Stores,
    prices: DevicePrices,
    meters: MeterSteps,
    baseline_kw: Floats,
    plan: DevicePlan,
    out: Margins,
) -> None:
    rows, steps = stores.min_kw.shape
    work, least, most = _room_to_work(steps, 64), np.empty(steps), np.empty(steps)
    for row in range(rows):
        fill_corridor(stores, row, least, most)
        sliver = _sliver_kwh(least, most)
        if _fill_rewards(stores, prices, meters, row, work) and stores.replacement_cost[row] == 0:
            _aim(stores, least, most, prices, baseline_kw, row, sliver, work, out)
            _follow_aims(stores, row, work, sliver, plan)
        else:
            if stores.replacement_cost[row] > 0:
                fill_depth_cost(work.depth_cost, 0.0, stores.capacity_kwh[row], stores.replacement_cost[row])
            while not _backward(stores, least, most, row, sliver, work):
                work = _with_room(work, 2 * work.values.shape[1])
            _forward(stores, prices, row, work, sliver, plan)
            if len(baseline_kw):
                _fill_margins(stores, baseline_kw[row], row, work, sliver, out)
        if len(meters):
            _leave_out_the_meter(stores, prices, meters, row, plan)


@njit(cache=True)
def _room_to_work(steps: int, size: int) -> _Work:
    return _Work(
        np.zeros((steps, _MOST_POINTS, 3)),
        np.empty(steps, np.int64),
        np.empty((steps, size, 3)),
        np.empty(steps, np.int64),
        np.empty((DEPTH_SEGMENTS + 1, 3)),
        np.empty((3, size, 3)),
        np.empty((steps * _MOST_POINTS + 2, 3)),
        np.empty((steps, _MOST_POINTS)),
        np.empty(_MOST_POINTS),
        np.empty(steps),
    )


@njit(cache=True)
def _with_room(work: _Work, size: int) -> _Work:
    roomier = _room_to_work(len(work.points), size)
    roomier.rewards[:], roomier.points[:], roomier.depth_cost[:] = work.rewards, work.points, work.depth_cost
    return roomier


@njit(cache=True)
def _sliver_kwh(least: Floats, most: Floats) -> float:
    size_kwh = 1.0
    for step in range(len(least)):
        size_kwh = max(size_kwh, max(most[step], -least[step]))
    return _RESOLUTION * size_kwh


@lean_kernel
def _fill_rewards(stores: Stores, prices: DevicePrices, meters: MeterSteps, row: int, work: _Work) -> bool:
    """Each step's reward as a function of the energy that it stores, and whether all are concave.

    It bends at zero, at neutral power, and wherever the value at the meter does.
    """
    gain, drain = stores.charge_gain[row], 1 / stores.discharge_efficiency[row]
    wear_per_mwh, are_concave = stores.wear_cost_per_mwh[row], True
    hours = per_kw = charging_kw_per_kwh = discharging_kw_per_kwh = 0.0
    for step in range(len(work.points)):
        if stores.step_hours[step] != hours:
            hours = stores.step_hours[step]
            per_kw, charging_kw_per_kwh = hours / 1000, -1 / (gain * hours)
            discharging_kw_per_kwh = -1 / (drain * hours)
        low_kw, high_kw = stores.min_kw[row, step], stores.max_kw[row, step]
        neutral_kw, reward, bends_kw = prices.neutral_kw[row, step], work.rewards[step], work.bends_kw
        long, short = prices.long_price_per_mwh[step], prices.short_price_per_mwh[step]
        bends_kw[0], bends_kw[1], bends_kw[2] = high_kw, max(neutral_kw, 0.0), min(neutral_kw, 0.0)
        bends_kw[3], bends = low_kw, 4
        if len(meters):
            bends = add_bends(meters[row, step], low_kw, high_kw, bends_kw, bends)
            _sort_falling(bends_kw, bends)
        count, previous_kw, previous_value, at_meter, meter_price = 0, np.inf, 0.0, 0.0, 0.0
        for bend in range(bends):
            power_kw = min(max(bends_kw[bend], low_kw), high_kw)
            if power_kw == previous_kw:
                continue
            if len(meters):
                value = best_pv(meters[row, step], power_kw, long, short)[1]
                # Rounded, so that equal prices in different steps give equal slopes, which merge.
                meter_price = np.rint((previous_value - value) / (previous_kw - power_kw) * 2**20) / 2**20
                at_meter = at_meter - meter_price * (previous_kw - power_kw) if count else value
                previous_value = value
            price = long if power_kw >= neutral_kw else short
            wear = wear_per_mwh if power_kw >= 0 else 0.0
            if count:
                kw_per_kwh = discharging_kw_per_kwh if power_kw >= 0 else charging_kw_per_kwh
                reward[count - 1, SLOPE] = per_kw * (price - wear + meter_price) * kw_per_kwh
                if len(meters) and count > 1 and reward[count - 1, SLOPE] == reward[count - 2, SLOPE]:
                    count -= previous_kw != 0 and previous_kw != neutral_kw
            reward[count, X] = -power_kw * hours * (gain if power_kw < 0 else drain)
            reward[count, VALUE] = per_kw * (price * (power_kw - neutral_kw) - wear * power_kw + at_meter)
            count, previous_kw = count + 1, power_kw
        work.points[step] = count
        are_concave &= concave.is_concave(reward, count)
    return are_concave


@njit(cache=True, inline="always")
def _sort_falling(values: Floats, count: int) -> None:
    for unsorted in range(1, count):
        place, value = unsorted, values[unsorted]
        while place and values[place - 1] < value:
            values[place] = values[place - 1]
            place -= 1
        values[place] = value


@lean_kernel
def _aim(
    stores: Stores,
    least: Floats,
    most: Floats,
    prices: DevicePrices,
    baseline_kw: Floats,
    row: int,
    sliver: float,
    work: _Work,
    out: Margins,
) -> None:
    """For concave rewards: fills the aims and the margins from the last step back."""
    steps, value, now = len(least), work.value, stores.initial_kwh[row]
    for step in range(steps if len(baseline_kw) else 0):
        work.baseline_kwh[step] = now = drifted_kwh(stores, row, step, now)
        now += stored_kwh(stores, row, step, baseline_kw[row, step])
    first, last, shift = concave.level(value, least[-1], most[-1])
    for step in range(steps - 1, -1, -1):
        reward, points = work.rewards[step], work.points[step]
        if len(baseline_kw):
            now, kept_kw = work.baseline_kwh[step], baseline_kw[row, step]
            kept, at = stored_kwh(stores, row, step, kept_kw), now + shift
            up, down = max(reward[0, X], least[step] - now), min(reward[points - 1, X], most[step] - now)
            up_now, down_now = concave.rises(reward, 0, points - 1, kept, up, down)
            up_later, down_later = concave.rises(value, first, last, at + kept, at + up, at + down)
            _put_margins(
                stores, row, step, kept_kw, up, -up_now - up_later, down, -down_now - down_later, out
            )
        neutral_kwh = stored_kwh(stores, row, step, prices.neutral_kw[row, step])
        last, shift = concave.sort_in(value, first, last, shift, reward, points, neutral_kwh, work.aims[step])
        if step == 0:
            break
        retention, inflow = stores.retention[row, step], stores.inflow_kwh[row, step]
        low, high = retention * least[step - 1] + inflow, retention * most[step - 1] + inflow
        if high - low <= sliver:
            first, last, shift = concave.level(value, least[step - 1], most[step - 1])
            continue
        first, last = concave.trim(value, first, last, low + shift, high + shift, sliver)
        shift += inflow
        if retention != 1:
            for point in range(first, last + 1):
                value[point, X] = (value[point, X] - shift) / retention
                value[point, SLOPE] *= retention
            shift = 0.0


@lean_kernel
def _follow_aims(stores: Stores, row: int, work: _Work, sliver: float, plan: DevicePlan) -> None:
    now, plan.benefit[row] = stores.initial_kwh[row], 0.0
    for step in range(len(work.points)):
        now, reward, points = drifted_kwh(stores, row, step, now), work.rewards[step], work.points[step]
        move = concave.aimed_move(reward, points, work.aims[step], now, sliver)
        now = _put_move(stores, row, step, now, move, value_at(reward, points, move), plan)


@njit(cache=True, inline="always")
def _put_move(
    stores: Stores, row: int, step: int, start_kwh: float, move: float, earned: float, plan: DevicePlan
) -> float:
    """Gives the energy that it leaves."""
    power_kw = power_storing(stores, row, step, move)
    plan.power_kw[row, step] = min(max(power_kw, stores.min_kw[row, step]), stores.max_kw[row, step])
    plan.energy_kwh[row, step] = start_kwh + move
    plan.benefit[row] += earned
    return start_kwh + move


@njit(cache=True, inline="always")
def _put_margins(
    stores: Stores,
    row: int,
    step: int,
    kept_kw: float,
    up: float,
    up_cost: float,
    down: float,
    down_cost: float,
    out: Margins,
) -> None:
    """`up` and `down` are the energies that the two furthest moves store."""
    up_kw, down_kw = (
        power_storing(stores, row, step, up) - kept_kw,
        kept_kw - power_storing(stores, row, step, down),
    )
    out.up_kw[row, step], out.up_cost[row, step] = (up_kw, up_cost) if up_kw > NEGLIGIBLE_KW else (0.0, 0.0)
    out.down_kw[row, step], out.down_cost[row, step] = (
        (down_kw, down_cost) if down_kw > NEGLIGIBLE_KW else (0.0, 0.0)
    )


@lean_kernel
def _leave_out_the_meter(
    stores: Stores, prices: DevicePrices, meters: MeterSteps, row: int, plan: DevicePlan
) -> None:
    for step in range(len(stores.step_hours)):
        long, short = prices.long_price_per_mwh[step], prices.short_price_per_mwh[step]
        at_meter = best_pv(meters[row, step], plan.power_kw[row, step], long, short)[1]
        plan.benefit[row] -= at_meter * stores.step_hours[step] / 1000


@njit(cache=True)
def _backward(stores: Stores, least: Floats, most: Floats, row: int, sliver: float, work: _Work) -> bool:
    """Fills the values from the last step back. False if that needs more room."""
    rewards, points, values, counts, depth_cost, scratch = work[:6]
    counts[-1] = constant(values[-1], least[-1], most[-1], 0.0)
    for step in range(len(counts) - 1, 0, -1):
        retention, inflow, out = stores.retention[row, step], stores.inflow_kwh[row, step], values[step - 1]
        low, high = retention * least[step - 1] + inflow, retention * most[step - 1] + inflow
        later, reward = values[step], rewards[step]
        if stores.replacement_cost[row] > 0:
            count = step_back_with_wear(
                later, counts[step], reward, points[step], depth_cost, low, high, sliver, scratch, out
            )
        else:
            count = step_back(later, counts[step], reward, points[step], low, high, sliver, out)
        if count == OVERFLOW:
            return False
        if count == 1:
            count = constant(out, least[step - 1], most[step - 1], out[0, VALUE])
        elif retention != 1 or inflow != 0:
            for point in range(count):
                out[point, X] = (out[point, X] - inflow) / retention
                out[point, SLOPE] *= retention
        counts[step - 1] = count
    return True


@njit(cache=True, inline="always")
def _reward_from(
    stores: Stores, row: int, step: int, work: _Work, level_kwh: float, sliver: float
) -> tuple[Floats, int]:
    if stores.replacement_cost[row] == 0:
        return work.rewards[step], work.points[step]
    out = work.scratch[0]
    return out, worn(
        work.rewards[step], work.points[step], work.depth_cost, level_kwh, sliver, work.scratch[1], out
    )


@lean_kernel
def _forward(
    stores: Stores, prices: DevicePrices, row: int, work: _Work, tie: float, plan: DevicePlan
) -> None:
    now, plan.benefit[row] = stores.initial_kwh[row], 0.0
    for step in range(len(work.counts)):
        now = drifted_kwh(stores, row, step, now)
        reward, points = _reward_from(stores, row, step, work, now, tie)
        neutral_kwh = stored_kwh(stores, row, step, prices.neutral_kw[row, step])
        move, _ = best_move(work.values[step], work.counts[step], reward, points, now, neutral_kwh, tie)
        now = _put_move(stores, row, step, now, move, value_at(reward, points, move), plan)


@lean_kernel
def _fill_margins(
    stores: Stores, baseline_kw: Floats, row: int, work: _Work, sliver: float, out: Margins
) -> None:
    now = stores.initial_kwh[row]
    for step in range(len(work.counts)):
        later, count = work.values[step], work.counts[step]
        now = drifted_kwh(stores, row, step, now)
        reward, bends = _reward_from(stores, row, step, work, now, sliver)
        kept = stored_kwh(stores, row, step, baseline_kw[step])
        worth = value_at(reward, bends, kept) + value_at(later, count, now + kept)
        up = max(reward[0, X], later[0, X] - now)
        down = min(reward[bends - 1, X], later[count - 1, X] - now)
        up_cost = worth - (value_at(reward, bends, up) + value_at(later, count, now + up))
        down_cost = worth - (value_at(reward, bends, down) + value_at(later, count, now + down))
        _put_margins(stores, row, step, baseline_kw[step], up, up_cost, down, down_cost, out)
        now += kept
