"""The value of what the first step leaves in each battery, from one compiled pass back over the horizon.

With raise = p⁺(E) − pᵉ and lower = pᵉ − p⁻(E), a step's reward splits into a part that depends on the change
in stored energy and a part that depends on its level E:

    (π_energy − π_raise + π_lower)·pᵉ − wear   +   π_raise·p⁺(E) − π_lower·p⁻(E)
"""

from dataclasses import dataclass

import numpy as np
from numba import njit, uint64
from numpy.typing import NDArray

from domain.core.records import Floats
from domain.markets.nem.bidding.outlook import RollingOutlook
from domain.markets.nem.bidding.step_reward import (
    MOST_PIECES,
    Outputs,
    charged_zones,
    plain_reward,
    step_reward,
)
from domain.markets.nem.bidding.value_function import NEGLIGIBLE, insert_piece, pool_violators, tilt_end, trim
from domain.solvers.kernel_types import CUBE, MATRIX, NUMBER, VECTOR, lean_kernel

# A step adds pieces for its energy, and one for each reserve.
_PIECES_PER_STEP = MOST_PIECES + 2


@dataclass(frozen=True)
class EnergyValues:
    """What each further kWh left in each battery is worth, as pieces whose value mostly falls.

    Home h's pieces are first[h] <= i < first[h + 1]. They span what it can reach, lowest first.
    """

    first: NDArray[np.int64]
    length_kwh: Floats
    value_per_mwh: Floats

    def joined(self, other: "EnergyValues") -> "EnergyValues":
        """With the pieces of other homes, for which this has none."""
        homes = [np.repeat(np.arange(len(each.first) - 1), np.diff(each.first)) for each in (self, other)]
        order = np.argsort(np.concatenate(homes), kind="stable")
        return EnergyValues(
            self.first + other.first,
            np.append(self.length_kwh, other.length_kwh)[order],
            np.append(self.value_per_mwh, other.value_per_mwh)[order],
        )


def value_stored_energy(outlook: RollingOutlook) -> EnergyValues:
    """What the energy that the first step leaves in each battery can earn over the rest of the horizon.

    A lossless 1 kW, 2 kWh battery faces 100/MWh in the second hour and 40 in the third. It can sell only
    1 kWh an hour, so the first kWh left in it is worth 100 and the second 40:

    >>> from domain.assets.homes import Homes
    >>> homes = Homes.build(["h1"], battery_kw=1.0, battery_kwh=2.0, round_trip_efficiency=1.0)
    >>> nothing, unlimited = np.zeros((1, 3)), np.full((1, 3), np.inf)
    >>> outlook = RollingOutlook(
    ...     homes, step_hours=np.ones(3), energy_price_per_mwh=np.array([70.0, 100.0, 40.0]),
    ...     raise_price_per_mwh=np.zeros(3), lower_price_per_mwh=np.zeros(3),
    ...     load_kw=nothing, pv_kw=nothing, export_limit_kw=unlimited, import_limit_kw=unlimited,
    ...     stored_kwh=np.ones(1), controllable=np.array([True]), sustain_hours=1.0,
    ... )
    >>> values = value_stored_energy(outlook)
    >>> values.length_kwh.tolist(), values.value_per_mwh.tolist()
    ([1.0, 1.0], [100.0, 40.0])
    """
    homes, outputs = outlook.homes, Outputs.of(outlook)
    emptiest_kwh, fullest_kwh = outlook.reachable_kwh
    reachable_kwh, is_worn = fullest_kwh - emptiest_kwh, homes.replacement_cost > 0
    prices = outlook.net_price_per_mwh, outlook.raise_price_per_mwh, outlook.lower_price_per_mwh
    horizon = outlook.step_hours, *prices, outlook.sustain_hours
    batteries = outlook.battery_kw, homes.efficiency, homes.wear_cost_per_mwh, emptiest_kwh - homes.min_kwh
    values = EnergyValues(
        *_value_homes(
            *horizon, *batteries, reachable_kwh * ~is_worn, homes.battery_kwh - fullest_kwh, *outputs
        )
    )
    if not is_worn.any():
        return values
    # Its kernels are loaded only for a fleet that needs them.
    from domain.markets.nem.bidding.depth_pass import value_worn_homes

    depth = homes.min_kwh, homes.battery_kwh, homes.replacement_cost
    return values.joined(
        EnergyValues(*value_worn_homes(*horizon, *batteries, reachable_kwh * is_worn, *depth, *outputs))
    )


@lean_kernel
def _pass_back(
    step_hours: Floats,
    price: Floats,
    raise_price: Floats,
    lower_price: Floats,
    sustain_hours: float,
    power_kw: float,
    efficiency: float,
    wear: float,
    pv_kw: Floats,
    most_output_kw: Floats,
    least_output_kw: Floats,
    charges: Floats,
    home: int,
    slopes: Floats,
    lengths: Floats,
    head: int,
    tail: int,
    room: Floats,
) -> tuple[int, int]:
    """Takes one battery's value from the horizon's end back to the second step, and gives its new ends."""
    reward_slopes, reward_lengths, tops_kw, prices = room[0], room[1], room[2], room[3]
    for left in range(len(step_hours) - 1, 0, -1):
        step = uint64(left)
        hours, pv = step_hours[step], pv_kw[home, step]
        most, least = most_output_kw[home, step], least_output_kw[home, step]
        charge_kw, discharge_kw = min(power_kw, pv - least), min(power_kw, most)
        if len(charges):
            zones = charged_zones(tops_kw, prices, price[step], pv, least, most, charges[home, step])
            _, pieces = step_reward(
                reward_slopes, reward_lengths, tops_kw, prices, zones, hours, efficiency, wear,
                charge_kw, discharge_kw,
            )  # fmt: skip
            least_price = prices[zones - 1]
        else:
            least_price = price[step]
            pieces = plain_reward(
                reward_slopes, reward_lengths, least_price, most - pv if least_price >= 0 else least, hours,
                efficiency, wear, charge_kw, discharge_kw,
            )  # fmt: skip
        if least_price < 0:
            # A very negative price would pay for charging and discharging at once; take the concave envelope.
            pieces = pool_violators(reward_slopes, reward_lengths, 0, pieces, -1.0)
        for i in range(pieces):
            if reward_lengths[i] > NEGLIGIBLE:
                head, tail = insert_piece(slopes, lengths, head, tail, reward_slopes[i], reward_lengths[i])
        head, tail = trim(
            lengths, head, tail, charge_kw * hours * efficiency, discharge_kw * hours / efficiency
        )
        # Near empty, each kWh adds raise; near full, each takes away lower.
        raise_kwh_per_kw, lower_kwh_per_kw = sustain_hours / efficiency, sustain_hours * efficiency
        if raise_price[step] > 0:
            span, gain = min(power_kw, most - pv) * raise_kwh_per_kw, raise_price[step] * hours
            head = tilt_end(slopes, lengths, head, tail - 1, span, gain / raise_kwh_per_kw)
        if lower_price[step] > 0:
            span, loss = min(power_kw, -least) * lower_kwh_per_kw, lower_price[step] * hours
            tail = 1 + tilt_end(slopes, lengths, tail - 1, head, span, -loss / lower_kwh_per_kw)
    return head, tail


@njit(
    (VECTOR,) * 4 + (NUMBER,) + (VECTOR,) * 6 + (MATRIX,) * 3 + (CUBE,),
    cache=True,
    nogil=True,
    error_model="numpy",
)
def _value_homes(
    step_hours: Floats,
    price: Floats,
    raise_price: Floats,
    lower_price: Floats,
    sustain_hours: float,
    battery_kw: Floats,
    efficiencies: Floats,
    wear: Floats,
    below_kwh: Floats,
    reachable_kwh: Floats,
    above_kwh: Floats,
    pv_kw: Floats,
    most_output_kw: Floats,
    least_output_kw: Floats,
    charges: Floats,
) -> tuple[NDArray[np.int64], Floats, Floats]:
    """Outputs are battery plus PV. Below, reachable and above split each battery's usable range."""
    middle = _PIECES_PER_STEP * len(step_hours)
    slopes, lengths = np.empty(2 * middle + 1), np.empty(2 * middle + 1)
    room = np.empty((4, MOST_PIECES))
    first = np.zeros(len(battery_kw) + 1, dtype=np.int64)
    kept_lengths, kept_slopes = [0.0 for _ in range(0)], [0.0 for _ in range(0)]
    for home in range(len(battery_kw)):
        if reachable_kwh[home] > NEGLIGIBLE:
            head, tail = middle, middle + 1
            slopes[head], lengths[head] = 0.0, below_kwh[home] + reachable_kwh[home] + above_kwh[home]
            head, tail = _pass_back(
                step_hours, price, raise_price, lower_price, sustain_hours, battery_kw[home], efficiencies[home],
                wear[home], pv_kw, most_output_kw, least_output_kw, charges, uint64(home), slopes, lengths,
                head, tail, room,
            )  # fmt: skip
            head, tail = trim(lengths, head, tail, below_kwh[home], above_kwh[home])
            for i in range(head, tail):
                kept_lengths.append(lengths[i])
                kept_slopes.append(slopes[i])
        first[home + 1] = len(kept_lengths)
    return first, np.array(kept_lengths), np.array(kept_slopes)
