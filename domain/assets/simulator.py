"""What homes really do with their set-points. Every market's delivery is simulated here, and only here."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numba import njit

from domain.assets.fleet import BATTERY, CAR, HEAT_PUMP
from domain.assets.home_model import HomeModel
from domain.assets.stores import Stores, allowed_kw, corridor, drifted_kwh, follow, stored_kwh
from domain.core.records import Floats, Ints
from domain.solvers.kernel_types import lean_kernel

_LOAD, _PV, _FIXED_PV, _WANTED_PV, _HYBRID, _LOWEST, _HIGHEST, _IMPORT_LIMIT, _EXPORT_LIMIT = range(9)
_POWER, _LOW, _HIGH = range(3)
_NOISE_KW, _ROUNDING_KW = 1e-9, 1e-12


class SimulatedHomes(NamedTuple):
    """What the homes did in each step."""

    power_kw: Floats  # [device, step]
    energy_kwh: Floats  # at the end of each step
    pv_kw: Floats  # [home, step], as used
    net_kw: Floats


def simulate(
    model: HomeModel,
    stores: Stores,
    set_points_kw: Floats,
    pv_limit_kw: Floats | float = np.inf,
    lowest_kw: Floats | float | None = None,
    highest_kw: Floats | float = np.inf,
) -> SimulatedHomes:
    """Each device follows its set-points as far as its own needs, its home's limits and a range at the meter allow.

    To export more, a home lets its PV run, stops charging that can wait, and discharges. To export less, it
    stops discharging, charges its battery, curtails, and then brings its car and heating forward; at its export
    limit, PV gives way first. Only the import limit cuts into a need, the car's before the building's. Without
    `lowest_kw`, the range is what sets no new monthly peak.

    A car must charge at 7 kW behind a 5 kW connection. The battery, told to rest, gives the other 2 kW for
    as long as it can:

    >>> from domain.assets.ev import Evs
    >>> from domain.assets.fleet import Fleet
    >>> from domain.assets.homes import Homes
    >>> from domain.assets.stores import build_stores
    >>> fleet = Fleet.of_homes(Homes.build(["h1"], battery_kw=5.0, battery_kwh=10.0, import_limit_kw=5.0))
    >>> fleet = Fleet(fleet.homes, Evs.none().replace(home=["h1"]), fleet.heat_pumps)
    >>> stores = build_stores(
    ...     1.0, 2, np.array([3.0, 0.0]), floor_kwh=np.array([[0, 0], [0, 14]]), ceiling_kwh=14,
    ...     min_kw=np.array([[-5], [-7]]), max_kw=np.array([[5], [0]]),
    ... )
    >>> nothing = np.zeros((1, 2))
    >>> done = simulate(HomeModel.of(fleet, nothing, nothing), stores, np.zeros((2, 2)))
    >>> done.power_kw.tolist(), done.net_kw.tolist()
    ([[2.0, 1.0], [-7.0, -6.0]], [[-5.0, -5.0]])
    """
    fleet, wanted_kw = model.fleet, np.where(np.isnan(set_points_kw), np.float64(0), set_points_kw)
    lowest_kw = model.peak_floor_kw if lowest_kw is None else lowest_kw
    if fleet.has_loads and np.isfinite(model.import_limit_kw).any():
        stores = _starting_in_time(model, stores, wanted_kw)
    meter = _meter(model, pv_limit_kw, lowest_kw, highest_kw)
    power_kw, energy_kwh = np.empty((2, *stores.min_kw.shape))
    room = np.empty((3, 3)), stores.initial_kwh.copy()
    _run_homes(stores, *corridor(stores), fleet.device_rows, wanted_kw, meter, *room, power_kw, energy_kwh)
    pv_kw = model.used_pv_kw(power_kw, pv_limit_kw, lowest_kw, highest_kw)
    return SimulatedHomes(power_kw, energy_kwh, pv_kw, fleet.by_home(power_kw) - model.load_kw + pv_kw)


def self_consumption(model: HomeModel, stores: Stores) -> SimulatedHomes:
    """What the homes do when left to themselves.

    A car charges to its target as soon as it can, and a thermostat holds the bottom of the comfort band. The
    battery stores the PV that is left over, and gives it back to the home.
    """
    model = replace(model, charges=None)
    fleet, wanted_kw = model.fleet, np.zeros_like(stores.min_kw)
    if len(fleet.evs):
        ceiling_kwh = stores.ceiling_kwh.copy()
        ceiling_kwh[fleet.ev_rows] = fleet.evs.target_kwh[:, None]
        max_kw = stores.max_kw.copy()
        max_kw[fleet.ev_rows], wanted_kw[fleet.ev_rows] = 0.0, -np.inf
        stores = stores._replace(ceiling_kwh=ceiling_kwh, max_kw=max_kw)
    if fleet.has_loads:
        wanted_kw[fleet.load_rows] = simulate(model, stores, wanted_kw).power_kw[fleet.load_rows]
    lacking_kw = model.load_kw - model.pv_kw - fleet.by_home(wanted_kw)
    wanted_kw[fleet.battery_rows] = lacking_kw[fleet.homes.has_battery]
    return simulate(model, stores, wanted_kw)


def _meter(
    model: HomeModel, pv_limit_kw: Floats | float, lowest_kw: Floats | float, highest_kw: Floats | float
) -> Floats:
    """[quantity, home, step]. It is empty if there is nothing to keep to."""
    if model.is_unbounded(lowest_kw, highest_kw):
        return np.empty((0, 0, 0))
    meter = np.empty((_EXPORT_LIMIT + 1, *model.load_kw.shape))
    meter[_LOAD], meter[_PV], meter[_FIXED_PV] = model.load_kw, model.pv_kw, model.fixed_pv_kw
    meter[_WANTED_PV], meter[_HYBRID] = pv_limit_kw, model.fleet.homes.column("hybrid_kva")[:, None]
    meter[_LOWEST], meter[_HIGHEST] = lowest_kw, highest_kw
    meter[_IMPORT_LIMIT], meter[_EXPORT_LIMIT] = model.import_limit_kw, model.export_limit_kw
    return meter


def _starting_in_time(model: HomeModel, stores: Stores, wanted_kw: Floats) -> Stores:
    """With floors raised so that cars and buildings meet their needs at the power that the connection leaves."""
    fleet, least_kw = model.fleet, stores.min_kw.copy()
    alone_kw = follow(stores, wanted_kw).power_kw
    room_kw = model.import_limit_kw + model.pv_kw - model.load_kw + fleet.by_home(np.maximum(alone_kw, 0.0))
    for rows in (fleet.heat_pump_rows, fleet.ev_rows):
        homes = fleet.home_rows[rows]
        least_kw[rows] = np.maximum(least_kw[rows], np.minimum(-room_kw[homes], 0.0))
        room_kw[homes] += np.minimum(alone_kw[rows], 0.0)
    added_kwh = stores.inflow_kwh - least_kw * stores.charge_gain[:, None] * stores.step_hours
    floor_kwh, loads = stores.floor_kwh.copy(), fleet.load_rows
    for step in range(floor_kwh.shape[1] - 1, 0, -1):
        kept, lacking_kwh = stores.retention[loads, step], floor_kwh[loads, step] - added_kwh[loads, step]
        needed_kwh = np.divide(lacking_kwh, kept, out=np.zeros_like(kept), where=kept > 0)
        floor_kwh[loads, step - 1] = np.clip(
            needed_kwh, floor_kwh[loads, step - 1], stores.ceiling_kwh[loads, step - 1]
        )
    return stores._replace(floor_kwh=floor_kwh)


@lean_kernel
def _run_homes(
    stores: Stores,
    least: Floats,
    most: Floats,
    device_rows: Ints,
    wanted_kw: Floats,
    meter: Floats,
    devices: Floats,
    now_kwh: Floats,
    power_kw: Floats,
    energy_kwh: Floats,
) -> None:
    """Fills the last two arrays, and works in the two before them."""
    for home in range(len(device_rows)):
        devices[:] = 0.0
        for step in range(least.shape[1]):
            for kind in range(3):
                row = device_rows[home, kind]
                if row >= 0:
                    drifted = drifted_kwh(stores, row, step, now_kwh[row])
                    low_kw, high_kw = allowed_kw(stores, least, most, row, step, drifted)
                    now_kwh[row], devices[kind, _LOW], devices[kind, _HIGH] = drifted, low_kw, high_kw
                    own_kw = min(
                        max(wanted_kw[row, step], stores.min_kw[row, step]), stores.max_kw[row, step]
                    )
                    is_allowed = low_kw - _ROUNDING_KW <= own_kw <= high_kw + _ROUNDING_KW
                    devices[kind, _POWER] = own_kw if is_allowed else min(max(own_kw, low_kw), high_kw)
            if len(meter):
                _keep_to_the_meter(devices, meter[:, home, step])
            for kind in range(3):
                row = device_rows[home, kind]
                if row >= 0:
                    now_kwh[row] += stored_kwh(stores, row, step, devices[kind, _POWER])
                    power_kw[row, step], energy_kwh[row, step] = devices[kind, _POWER], now_kwh[row]


@njit(cache=True)
def _keep_to_the_meter(devices: Floats, meter: Floats) -> None:
    """Moves the devices' power. PV then follows from it, by `HomeModel.used_pv_kw`."""
    pv_kw, fixed_kw = meter[_PV], meter[_FIXED_PV]
    lowest_kw = max(min(meter[_LOWEST], meter[_EXPORT_LIMIT]), -meter[_IMPORT_LIMIT])
    highest_kw = max(meter[_HIGHEST], -meter[_IMPORT_LIMIT])

    beside_pv_kw = min(devices[BATTERY, _HIGH], meter[_HYBRID] - pv_kw)
    for towards_kw in (0.0, np.inf):
        for kind in range(3):
            most_kw = beside_pv_kw if kind == BATTERY else devices[kind, _HIGH]
            _raise(devices, kind, lowest_kw - _net_kw(devices, meter, pv_kw), min(towards_kw, most_kw))
    for kind in (CAR, HEAT_PUMP, BATTERY):
        _raise(devices, kind, -meter[_IMPORT_LIMIT] - _net_kw(devices, meter, pv_kw), 0.0)

    if highest_kw < meter[_EXPORT_LIMIT]:
        wanted_pv_kw = min(max(meter[_WANTED_PV], fixed_kw), pv_kw, meter[_HYBRID] - devices[BATTERY, _POWER])
        _lower(devices, CAR, _net_kw(devices, meter, wanted_pv_kw) - highest_kw, max(devices[CAR, _LOW], 0.0))
        _lower(devices, BATTERY, _net_kw(devices, meter, wanted_pv_kw) - highest_kw, devices[BATTERY, _LOW])
    highest_kw = min(highest_kw, meter[_EXPORT_LIMIT])
    for kind in range(3):
        _lower(devices, kind, _net_kw(devices, meter, fixed_kw) - highest_kw, devices[kind, _LOW])
    _lower(devices, BATTERY, _net_kw(devices, meter, fixed_kw) - meter[_EXPORT_LIMIT], 0.0)


@njit(cache=True)
def _net_kw(devices: Floats, meter: Floats, pv_kw: float) -> float:
    output_kw = min(devices[BATTERY, _POWER] + pv_kw, meter[_HYBRID])
    return output_kw + devices[CAR, _POWER] + devices[HEAT_PUMP, _POWER] - meter[_LOAD]


@njit(cache=True)
def _raise(devices: Floats, kind: int, by_kw: float, at_most_kw: float) -> None:
    if by_kw > _NOISE_KW and at_most_kw > devices[kind, _POWER]:
        devices[kind, _POWER] = min(devices[kind, _POWER] + by_kw, at_most_kw)


@njit(cache=True)
def _lower(devices: Floats, kind: int, by_kw: float, at_least_kw: float) -> None:
    if by_kw > _NOISE_KW and at_least_kw < devices[kind, _POWER]:
        devices[kind, _POWER] = max(devices[kind, _POWER] - by_kw, at_least_kw)
