"""Battery wear: a flat cost per MWh discharged, plus one that grows with the depth of discharge."""

import numpy as np
from numba import njit

from domain.assets.homes import Homes
from domain.assets.stores import Stores
from domain.core.records import Floats
from domain.solvers.piecewise import SLOPE, VALUE, X

DEPTH_SEGMENTS = 4

# Life used by one cycle of depth α is Φ(α) = 5.24e-4 · α^2.03, a common fit for lithium NMC cells.
_LIFE_USED = 5.24e-4 * np.linspace(0, 1, DEPTH_SEGMENTS + 1) ** 2.03


def segment_cost_per_mwh(homes: Homes) -> Floats:
    """Cost per MWh discharged as [home, segment], from the top of the battery down.

    ω_m = flat + γ · M · (Φ(m/M) − Φ((m−1)/M)) / (η · capacity)
    """
    delivered_mwh = homes.efficiency * np.where(homes.has_battery, homes.battery_kwh, np.inf) / 1000
    per_life = homes.replacement_cost * DEPTH_SEGMENTS / delivered_mwh
    return homes.wear_cost_per_mwh[:, None] + per_life[:, None] * (_LIFE_USED[1:] - _LIFE_USED[:-1])


def mean_cost_per_mwh(stores: Stores) -> Floats:
    """Each store's cost per MWh of one whole discharge, for a model that has room for only one price."""
    delivered_mwh = stores.discharge_efficiency * np.maximum(stores.capacity_kwh, 1e-9) / 1000
    return stores.wear_cost_per_mwh + stores.replacement_cost * _LIFE_USED[-1] / delivered_mwh


def depth_wear_cost(stores: Stores, energy_kwh: Floats) -> Floats:
    """[store, step]: what going through these end-of-step energies costs, on top of the flat wear."""
    levels_kwh = np.column_stack([stores.initial_kwh, energy_kwh])
    depth = 1 - levels_kwh / np.maximum(stores.capacity_kwh, 1e-9)[:, None]
    life_used = np.interp(depth, np.linspace(0, 1, DEPTH_SEGMENTS + 1), _LIFE_USED)
    return stores.replacement_cost[:, None] * np.maximum(np.diff(life_used), 0.0)


@njit(cache=True)
def fill_depth_cost(out: Floats, lowest_kwh: float, capacity_kwh: float, replacement_cost: float) -> int:
    """The cost of coming down from full, as a piecewise function of the level less `lowest_kwh`. Gives its count."""
    for point in range(DEPTH_SEGMENTS + 1):
        segment = DEPTH_SEGMENTS - point
        out[point, X] = capacity_kwh * point / DEPTH_SEGMENTS - lowest_kwh
        out[point, VALUE] = replacement_cost * _LIFE_USED[segment]
        used = _LIFE_USED[segment] - _LIFE_USED[max(segment - 1, 0)]
        out[point, SLOPE] = -replacement_cost * used * DEPTH_SEGMENTS / capacity_kwh
    return DEPTH_SEGMENTS + 1


def wear_cost(homes: Homes, from_kwh: Floats, to_kwh: Floats) -> Floats:
    """Each home's cost of taking its battery from one level to another. Charging costs nothing."""
    taken_kwh = np.maximum(from_kwh - to_kwh, 0.0)
    if not homes.replacement_cost.any():
        return taken_kwh * homes.efficiency * homes.wear_cost_per_mwh / 1000
    edges_kwh = homes.battery_kwh[:, None] * np.linspace(1, 0, DEPTH_SEGMENTS + 1)
    edges_kwh[:, 0] = np.inf
    inside_kwh = np.minimum(from_kwh[:, None], edges_kwh[:, :-1]) - np.maximum(
        to_kwh[:, None], edges_kwh[:, 1:]
    )
    return (np.maximum(inside_kwh, 0.0) * segment_cost_per_mwh(homes)).sum(axis=1) * homes.efficiency / 1000
