"""Batteries, EVs and heated buildings in one form: a leaky store of energy with bounds that vary in time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import njit

from domain.core.records import Flags, Floats, Ints
from domain.solvers.kernel_types import lean_kernel


class Stores(NamedTuple):
    """The physics and bounds of many devices over a window.

    One row per device and one column per step. With power p positive for export,

        E[t+1] = retention[t]·E[t] + inflow[t] + (charge_gain·max(−p, 0) − max(p, 0)/discharge_efficiency)·Δt[t]
        floor[t] ≤ E[t+1] ≤ ceiling[t],    min_kw[t] ≤ p ≤ max_kw[t]

    Power is one number, so no step can both charge and discharge.
    """

    step_hours: Floats  # [step]
    initial_kwh: Floats
    charge_gain: Floats
    discharge_efficiency: Floats
    wear_cost_per_mwh: Floats
    replacement_cost: Floats  # above 0 it adds wear that depends on the depth below `capacity_kwh`
    capacity_kwh: Floats
    retention: Floats
    inflow_kwh: Floats
    floor_kwh: Floats
    ceiling_kwh: Floats
    min_kw: Floats
    max_kw: Floats

    def select(self, rows: Ints | slice) -> "Stores":
        """Only these rows."""
        return Stores(self.step_hours, *(np.ascontiguousarray(values[rows]) for values in self[1:]))

    def ending_at(self, energy_kwh: Floats, step: int = -1) -> "Stores":
        """The same stores, made to end `step` as near this energy as their bounds allow. NaN is free."""
        floor, ceiling = self.floor_kwh.copy(), self.ceiling_kwh.copy()
        wanted = np.clip(energy_kwh, floor[:, step], ceiling[:, step])
        floor[:, step] = np.fmax(floor[:, step], wanted)
        ceiling[:, step] = np.fmin(ceiling[:, step], wanted)
        return self._replace(floor_kwh=floor, ceiling_kwh=ceiling)

    def held_at(self, power_kw: Floats, steps: Flags) -> "Stores":
        """The same stores, made to run as near this power as they can in the marked steps."""
        power_kw = np.clip(power_kw, self.min_kw, self.max_kw)
        return self._replace(
            min_kw=np.where(steps, power_kw, self.min_kw), max_kw=np.where(steps, power_kw, self.max_kw)
        )


class Trajectory(NamedTuple):
    """Each store's power in each step, and its energy at the end of that step."""

    power_kw: Floats
    energy_kwh: Floats


PER_ROW, PER_STEP = Stores._fields[1:7], Stores._fields[7:]
_PLAIN_STORE = dict.fromkeys(("charge_gain", "discharge_efficiency", "retention"), 1.0) | dict.fromkeys(
    ("wear_cost_per_mwh", "replacement_cost", "capacity_kwh", "inflow_kwh"), 0.0
)


def build_stores(
    step_hours: Floats | float, steps: int, initial_kwh: Floats, **given: Floats | float
) -> Stores:
    """Spread single values and columns over every row and step. A store is lossless unless told otherwise."""
    values, rows = _PLAIN_STORE | {"initial_kwh": initial_kwh} | given, len(initial_kwh)
    hours, per_row, per_step = (
        np.empty(steps),
        np.empty((len(PER_ROW), rows)),
        np.empty((len(PER_STEP), rows, steps)),
    )
    hours[:] = step_hours
    for place, name in enumerate(PER_ROW):
        per_row[place] = values[name]
    for place, name in enumerate(PER_STEP):
        per_step[place] = values[name]
    return Stores(hours, *per_row, *per_step)


def stack(parts: Sequence[Stores]) -> Stores:
    """Several sets of stores over the same steps as one, with their rows in the order given."""
    arrays = zip(*(part[1:] for part in parts), strict=True)
    return Stores(parts[0].step_hours, *(np.concatenate(array) for array in arrays))


@njit(cache=True, inline="always")
def stored_kwh(stores: Stores, row: int, step: int, power_kw: float) -> float:
    """What one step at this power adds to a store."""
    per_kwh = stores.charge_gain[row] if power_kw < 0 else 1 / stores.discharge_efficiency[row]
    return -power_kw * stores.step_hours[step] * per_kwh


@njit(cache=True, inline="always")
def power_storing(stores: Stores, row: int, step: int, added_kwh: float) -> float:
    """The power that adds this much to a store in one step."""
    per_kwh = stores.charge_gain[row] if added_kwh > 0 else 1 / stores.discharge_efficiency[row]
    return -added_kwh / (per_kwh * stores.step_hours[step])


@njit(cache=True, inline="always")
def drifted_kwh(stores: Stores, row: int, step: int, energy_kwh: float) -> float:
    """Where a store ends the step if it is left alone."""
    return stores.retention[row, step] * energy_kwh + stores.inflow_kwh[row, step]


def corridor(stores: Stores) -> tuple[Floats, Floats]:
    """The least and most energy at the end of each step that lies on some allowed schedule.

    A bound that cannot be met gives way to the nearest energy that can be reached, so there always is one.
    """
    least, most = np.empty((2, *stores.min_kw.shape))
    _fill_corridors(stores, least, most)
    return least, most


@lean_kernel
def _fill_corridors(stores: Stores, least: Floats, most: Floats) -> None:
    for row in range(len(least)):
        fill_corridor(stores, row, least[row], most[row])


@lean_kernel
def fill_corridor(stores: Stores, row: int, least: Floats, most: Floats) -> None:
    """One store's `corridor`."""
    low = high = stores.initial_kwh[row]
    for step in range(len(least)):
        low = drifted_kwh(stores, row, step, low) + stored_kwh(stores, row, step, stores.max_kw[row, step])
        high = drifted_kwh(stores, row, step, high) + stored_kwh(stores, row, step, stores.min_kw[row, step])
        floor, ceiling = stores.floor_kwh[row, step], stores.ceiling_kwh[row, step]
        low, high = min(max(floor, low), high), max(min(ceiling, high), low)
        least[step], most[step] = low, high
    for step in range(len(least) - 1, 0, -1):
        retention, inflow = stores.retention[row, step], stores.inflow_kwh[row, step]
        floor, ceiling = least[step - 1], most[step - 1]
        # A store that forgets its past (a car arriving) asks nothing of the step before.
        if retention <= 0:
            low, high = floor, ceiling
            continue
        low = low - inflow - stored_kwh(stores, row, step, stores.min_kw[row, step])
        high = high - inflow - stored_kwh(stores, row, step, stores.max_kw[row, step])
        if retention != 1:
            low, high = low / retention, high / retention
        least[step - 1] = low = min(max(floor, low), ceiling)
        most[step - 1] = high = max(min(ceiling, high), low)


@njit(cache=True, inline="always")
def allowed_kw(
    stores: Stores, least: Floats, most: Floats, row: int, step: int, drifted: float
) -> tuple[float, float]:
    """The lowest and highest power that keep a store in its corridor, or as near to it as it can get."""
    low_kw, high_kw = stores.min_kw[row, step], stores.max_kw[row, step]
    emptying_kw = power_storing(stores, row, step, least[row, step] - drifted)
    filling_kw = min(power_storing(stores, row, step, most[row, step] - drifted), emptying_kw)
    return min(max(filling_kw, low_kw), high_kw), min(max(emptying_kw, low_kw), high_kw)


def follow(stores: Stores, set_points_kw: Floats) -> Trajectory:
    """What each device does with its set-points, taken alone.

    A device obeys until that would break a bound, now or later: a car then charges so as to leave on target,
    and a thermostat heats. With no set-point (NaN) it does only that.

    An empty, lossless car with a 2 kW charger must hold 3 kWh after three hours, and is told to stay idle.
    The last hour can add only 2 kWh, so it obeys for one hour and takes the other 1 kWh in the second:

    >>> car = build_stores(
    ...     1.0, 3, np.zeros(1), floor_kwh=np.array([0, 0, 3]), ceiling_kwh=10, min_kw=-2, max_kw=0
    ... )
    >>> done = follow(car, np.zeros((1, 3)))
    >>> done.power_kw.tolist(), done.energy_kwh.tolist()
    ([[0.0, -1.0, -2.0]], [[0.0, 1.0, 3.0]])
    """
    done = Trajectory(*np.empty((2, *stores.min_kw.shape)))
    _follow(stores, *corridor(stores), np.nan_to_num(set_points_kw.astype(np.float64)), done)
    return done


@lean_kernel
def _follow(stores: Stores, least: Floats, most: Floats, wanted_kw: Floats, done: Trajectory) -> None:
    power, energy = done
    for row in range(least.shape[0]):
        now = stores.initial_kwh[row]
        for step in range(least.shape[1]):
            now = drifted_kwh(stores, row, step, now)
            low_kw, high_kw = allowed_kw(stores, least, most, row, step, now)
            power[row, step] = min(max(wanted_kw[row, step], low_kw), high_kw)
            now += stored_kwh(stores, row, step, power[row, step])
            energy[row, step] = now
