"""The value of stored energy from one HiGHS model, which starts each solve from its last basis."""

import numpy as np
from scipy import sparse

from domain.core.records import Floats, Ints
from domain.markets.nem.bidding.backward_pass import EnergyValues
from domain.markets.nem.bidding.outlook import RollingOutlook
from domain.solvers.highs import is_optimal, load
from ops.benchmarks.peers.highs_battery import WARM_SIMPLEX


def band_values_per_mwh(outlook: RollingOutlook, homes: Ints) -> Floats:
    """[home, side]: the mean worth of the energy that a full discharge takes, and that a full charge adds.

    Three solves a battery give these. Only bounds and costs change between batteries, as each column is energy:

        E[t+1] = E[t] + stored[t] − taken[t],    E[t] = low[t] + middle[t] + high[t]

    Low energy sustains raise, and high energy takes the room that lower needs. It has no tariffs or depth wear.
    """
    steps = len(outlook.step_hours) - 1
    worth, most_kwh = _columns(outlook, homes)
    used = (most_kwh > 0).any(axis=0)
    now, change = sparse.eye_array(steps + 1, steps, k=-1), sparse.eye_array(steps + 1, steps)
    # The first row sets the starting level, and the last has the final level as its slack.
    blocks = [-now, -now, now, now, *[change - now] * 3]
    matrix = sparse.hstack(blocks, format="csc")[:, used.ravel()]
    columns, nothing = np.arange(matrix.shape[1], dtype=np.int32), np.zeros(matrix.shape[1])
    solver = load(
        nothing, matrix, np.zeros((2, steps + 1)), np.array([nothing] * 2), WARM_SIMPLEX, maximise=True
    )
    levels_kwh, benefits = _levels_kwh(outlook, homes), np.empty((len(homes), 3))
    for row, home in enumerate(homes):
        least_kwh = outlook.homes.min_kwh[home]
        solver.changeColsCost(len(columns), columns, worth[row][used])
        solver.changeColsBounds(len(columns), columns, nothing, most_kwh[row][used])
        solver.changeRowBounds(steps, least_kwh - outlook.homes.battery_kwh[home], 0.0)
        for band, level_kwh in enumerate(levels_kwh[row]):
            solver.changeRowBounds(0, level_kwh - least_kwh, level_kwh - least_kwh)
            solver.run()
            if not is_optimal(solver):
                raise RuntimeError(f"HiGHS found no optimum for home {outlook.homes.home[home]}")
            benefits[row, band] = solver.getObjectiveValue()
    return _slopes(benefits, levels_kwh)


def same_from(values: EnergyValues, outlook: RollingOutlook, homes: Ints) -> Floats:
    """What `band_values_per_mwh` should give, according to our own pieces."""
    levels_kwh, benefits = _levels_kwh(outlook, homes), np.empty((len(homes), 3))
    for row, home in enumerate(homes):
        pieces = slice(*values.first[home : home + 2])
        lengths_kwh = np.append(0.0, values.length_kwh[pieces])
        worth = lengths_kwh * np.append(0.0, values.value_per_mwh[pieces])
        benefits[row] = np.interp(levels_kwh[row] - levels_kwh[row, 0], lengths_kwh.cumsum(), worth.cumsum())
    return _slopes(benefits, levels_kwh)


def _levels_kwh(outlook: RollingOutlook, homes: Ints) -> Floats:
    emptiest_kwh, fullest_kwh = outlook.reachable_kwh
    return np.column_stack([emptiest_kwh, outlook.stored_kwh.clip(emptiest_kwh, fullest_kwh), fullest_kwh])[
        homes
    ]


def _slopes(benefits: Floats, levels_kwh: Floats) -> Floats:
    """Zero where a battery has less than a watt-hour to move."""
    widths_kwh = np.diff(levels_kwh)
    return np.diff(benefits) / np.where(widths_kwh > 1e-3, widths_kwh, np.inf)


def _columns(outlook: RollingOutlook, homes: Ints) -> tuple[Floats, Floats]:
    """[home, kind, later step]: each column's worth and its upper bound.

    The kinds are charging and discharging, each at the price and where it only displaces PV, then the three levels.
    """
    own, hours, price = outlook.homes, outlook.step_hours[1:], outlook.net_price_per_mwh[1:]
    power_kw, efficiency, wear, usable_kwh = (
        values[homes, None]
        for values in (
            outlook.battery_kw,
            own.efficiency,
            own.wear_cost_per_mwh,
            own.battery_kwh - own.min_kwh,
        )
    )
    pv_kw, load_kw = outlook.free_pv_kw[homes, 1:], outlook.fixed_load_kw[homes, 1:]
    most_kw, least_kw = outlook.highest_kw[homes, 1:] + load_kw, outlook.lowest_kw[homes, 1:] + load_kw
    in_kw, out_kw = np.minimum(power_kw, pv_kw - least_kw), np.minimum(power_kw, most_kw)
    spilt_in_kw = np.where(price >= 0, pv_kw - most_kw, in_kw + least_kw).clip(0, in_kw)
    spilt_out_kw = np.where(price >= 0, out_kw + pv_kw - most_kw, least_kw).clip(0, out_kw)
    raise_price, lower_price = outlook.raise_price_per_mwh[1:], outlook.lower_price_per_mwh[1:]
    sustain_hours = outlook.sustain_hours
    low_kwh = np.clip(most_kw - pv_kw, 0, power_kw) * sustain_hours / efficiency * (raise_price > 0)
    high_kwh = np.clip(-least_kw, 0, power_kw) * sustain_hours * efficiency * (lower_price > 0)
    if (low_kwh + high_kwh > usable_kwh).any():
        raise ValueError("this model needs batteries that can sustain raise and lower at once")
    kinds = (
        (-price / efficiency, (in_kw - spilt_in_kw) * hours * efficiency),
        (0.0, spilt_in_kw * hours * efficiency),
        ((price - wear) * efficiency, (out_kw - spilt_out_kw) * hours / efficiency),
        (-wear * efficiency, spilt_out_kw * hours / efficiency),
        (raise_price * hours * efficiency / sustain_hours, low_kwh),
        (0.0, usable_kwh - low_kwh - high_kwh),
        (-lower_price * hours / efficiency / sustain_hours, high_kwh),
    )
    worth, most_kwh = (np.stack(np.broadcast_arrays(*part), axis=1) for part in zip(*kinds, strict=True))
    return worth, most_kwh
