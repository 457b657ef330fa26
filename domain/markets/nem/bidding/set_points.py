"""Splitting what cleared at each bus back to its homes."""

import numpy as np

from domain.assets.fleet import Fleet
from domain.assets.home_model import fixed_pv_kw
from domain.assets.homes import Homes
from domain.core.records import Floats, Record, added_field
from domain.markets.nem.bidding.award import Award
from domain.markets.nem.bidding.offers import Offers

# Rounding in sums must not show up as a battery trickling or PV being curtailed.
_NOISE_KW = 1e-9
_NO_LOADS = np.empty(0)


class SetPoints(Record):
    """One instruction per home. The battery has one signed power, so it cannot both charge and discharge."""

    battery_kw: Floats  # positive discharges
    pv_limit_kw: Floats  # inf lets it run
    raise_kw: Floats  # to deliver on top, if called
    lower_kw: Floats
    ev_kw: Floats | None = added_field()  # negative charges; NaN for a home that has none
    heat_pump_kw: Floats | None = added_field()

    @classmethod
    def of_devices(
        cls, fleet: Fleet, power_kw: Floats, pv_limit_kw: Floats, raise_kw: Floats, lower_kw: Floats
    ) -> "SetPoints":
        """From a power for each of the fleet's devices."""

        def by_home(rows: slice) -> Floats | None:
            if rows.stop == rows.start:
                return None
            own_kw = np.full(len(fleet.homes), np.nan)
            own_kw[fleet.home_rows[rows]] = power_kw[rows]
            return own_kw

        return cls(
            battery_kw=fleet.of_batteries(power_kw),
            pv_limit_kw=pv_limit_kw,
            raise_kw=raise_kw,
            lower_kw=lower_kw,
            ev_kw=by_home(fleet.ev_rows),
            heat_pump_kw=by_home(fleet.heat_pump_rows),
        )

    def device_kw(self, fleet: Fleet) -> Floats:
        """The power of each of the fleet's devices."""
        kinds = zip(
            (self.battery_kw, self.ev_kw, self.heat_pump_kw),
            (fleet.battery_rows, fleet.ev_rows, fleet.heat_pump_rows),
            strict=True,
        )
        return np.concatenate([own_kw[fleet.home_rows[rows]] for own_kw, rows in kinds if own_kw is not None])

    def net_kw(self, load_kw: Floats, pv_kw: Floats) -> Floats:
        """Each home's export if it has this load and PV."""
        loads_kw = sum(
            np.nan_to_num(own_kw) for own_kw in (self.ev_kw, self.heat_pump_kw) if own_kw is not None
        )
        return self.battery_kw + np.minimum(pv_kw, self.pv_limit_kw) - load_kw + loads_kw


def split_award(
    fleet: Fleet,
    offers: Offers,
    award: Award,
    load_kw: Floats,
    pv_kw: Floats,
    committed_battery_kw: Floats,
    planned_kw: Floats = _NO_LOADS,
) -> SetPoints:
    """Each home's set-points, which together deliver what cleared at its bus.

    Energy follows the merit order that built the bands; reserve is shared by the headroom that is left.
    `planned_kw` is the plan of each car and heat pump, which `load_kw` leaves out.
    """
    homes = fleet.homes
    taken_kw = _take_in_merit_order(homes, offers, award.energy_kw)
    power_kw, loads_kw = offers.power_kw(taken_kw), offers.loads_kw(taken_kw, planned_kw)
    output_kw = power_kw + load_kw - np.bincount(fleet.home_rows[fleet.load_rows], loads_kw, len(homes))
    least_pv_kw = fixed_pv_kw(homes, pv_kw[:, None])[:, 0]
    used_pv_kw = np.minimum(
        np.maximum(output_kw - committed_battery_kw - offers.spilling_battery_kw, least_pv_kw), pv_kw
    )
    device_kw = np.concatenate([(output_kw - used_pv_kw)[homes.battery_rows], loads_kw])
    return SetPoints.of_devices(
        fleet,
        np.where(np.abs(device_kw) < _NOISE_KW, 0.0, device_kw),
        pv_limit_kw=np.where(used_pv_kw < pv_kw - _NOISE_KW, used_pv_kw, np.inf),
        raise_kw=share_by_headroom(homes, award.raise_kw, offers.raise_ceiling_kw - power_kw),
        lower_kw=share_by_headroom(homes, award.lower_kw, power_kw - offers.lower_floor_kw),
    )


def _take_in_merit_order(homes: Homes, offers: Offers, node_kw: Floats) -> Floats:
    segment_node = homes.nodes[2][offers.segment_home]
    order = np.lexsort((offers.segment_price_per_mwh, segment_node))
    node, width_kw = segment_node[order], offers.segment_kw[order]
    before_kw = width_kw.cumsum() - width_kw
    before_kw -= before_kw[node.searchsorted(node)]
    wanted_kw = node_kw - homes.sum_by_node(offers.min_kw)
    taken_kw = np.empty(len(order))
    taken_kw[order] = np.minimum(np.maximum(wanted_kw[node] - before_kw, 0.0), width_kw)
    return taken_kw


def share_by_headroom(homes: Homes, node_kw: Floats, headroom_kw: Floats) -> Floats:
    """Each home's part of a power at its bus, as far as their headroom goes."""
    headroom_kw = np.where(headroom_kw < _NOISE_KW, 0.0, headroom_kw)
    share = node_kw / np.maximum(homes.sum_by_node(headroom_kw), _NOISE_KW)
    return headroom_kw * np.minimum(share, 1.0)[homes.nodes[2]]
