"""A whole home: its load, PV and devices behind one connection, and what it is charged there.

Every market plans and simulates with this model. In each step,

    export = devices + PV used − load,    −import limit ≤ export ≤ export limit
    0 ≤ PV used ≤ PV,    PV used + battery ≤ the hybrid inverter's rating

PV that cannot be curtailed gives way to the hybrid inverter only.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from domain.assets.fleet import Fleet
from domain.assets.homes import Homes
from domain.assets.stores import Stores
from domain.assets.tariffs import Charges
from domain.core.records import Flags, Floats

_NOISE_KW = 1e-6


@dataclass(frozen=True)
class HomeModel:
    """One aggregator's homes over some steps. Arrays are [home, step], or can be broadcast to that."""

    fleet: Fleet
    load_kw: Floats
    pv_kw: Floats  # what the PV's own inverter could give
    export_limit_kw: Floats  # inf for none
    import_limit_kw: Floats
    charges: Charges | None = None  # None if no home has a tariff

    @classmethod
    def of(cls, fleet: Fleet, load_kw: Floats, pv_kw: Floats, charges: Charges | None = None) -> "HomeModel":
        """With the limits that the homes file gives each connection."""
        homes = fleet.homes
        return cls(
            fleet, load_kw, pv_kw, homes.export_limit_kw[:, None], homes.import_limit_kw[:, None], charges
        )

    @cached_property
    def fixed_pv_kw(self) -> Floats:
        """The PV that cannot be curtailed."""
        return fixed_pv_kw(self.fleet.homes, self.pv_kw)

    @cached_property
    def is_coupled(self) -> Flags:
        """The homes in which a limit, a shared inverter or a tariff bears on what a device should do."""
        coupled = np.isfinite(np.minimum(self.export_limit_kw, self.import_limit_kw)).any(axis=1)
        coupled = coupled | np.isfinite(self.fleet.homes.column("hybrid_kva"))
        return coupled if self.charges is None else coupled | self.charges.is_charged

    @property
    def peak_floor_kw(self) -> Floats | float:
        """The lowest export that sets no new monthly peak."""
        return -np.inf if self.charges is None else -self.charges.allowance_kw

    def is_unbounded(self, lowest_kw: Floats | float, highest_kw: Floats | float) -> bool:
        """Whether neither this range nor any connection's limit bounds any home's export."""
        bounds_kw = np.negative(lowest_kw), highest_kw, self.import_limit_kw, self.export_limit_kw
        return all(
            kw == np.inf if isinstance(kw, float) else kw.min(initial=np.inf) == np.inf for kw in bounds_kw
        )

    def used_pv_kw(
        self,
        device_kw: Floats,
        pv_limit_kw: Floats | float = np.inf,
        lowest_kw: Floats | float | None = None,
        highest_kw: Floats | float = np.inf,
    ) -> Floats:
        """The PV that runs beside these devices: up to its limit, or what keeps the export in a range.

        Without `lowest_kw`, the range is what sets no new peak.
        """
        lowest_kw = self.peak_floor_kw if lowest_kw is None else lowest_kw
        homes, wanted_kw = self.fleet.homes, pv_limit_kw
        if not self.is_unbounded(lowest_kw, highest_kw):
            rest_kw = self.fleet.by_home(device_kw) - self.load_kw
            wanted_kw = np.maximum(pv_limit_kw, np.maximum(lowest_kw, -self.import_limit_kw) - rest_kw)
            wanted_kw = np.minimum(wanted_kw, np.minimum(highest_kw, self.export_limit_kw) - rest_kw)
        used_kw = np.minimum(np.maximum(wanted_kw, 0.0), self.pv_kw, dtype=np.float64)
        if homes.pv_curtailable is not None:
            used_kw = np.where(homes.pv_curtailable[:, None], used_kw, self.pv_kw)
        if homes.hybrid_kva is not None:
            used_kw = np.minimum(used_kw, homes.hybrid_kva[:, None] - self.fleet.of_batteries(device_kw))
        return used_kw

    def net_kw(self, device_kw: Floats, pv_limit_kw: Floats | float = np.inf) -> Floats:
        """Each home's export when its devices run at this power."""
        return self.fleet.by_home(device_kw) - self.load_kw + self.used_pv_kw(device_kw, pv_limit_kw)

    def bounded(self, stores: Stores) -> Stores:
        """Each device within the most room that its connection could give it, with the others' help."""
        if not self.is_coupled.any():
            return stores
        fleet, home = self.fleet, self.fleet.home_rows
        in_kw = self.import_limit_kw + self.pv_kw - self.load_kw + fleet.by_home(stores.max_kw)
        out_kw = self.export_limit_kw + self.load_kw - self.fixed_pv_kw - fleet.by_home(stores.min_kw)
        min_kw = np.clip(np.minimum(stores.max_kw - in_kw[home], 0.0), stores.min_kw, stores.max_kw)
        max_kw = np.clip(np.maximum(stores.min_kw + out_kw[home], 0.0), min_kw, stores.max_kw)
        return stores._replace(min_kw=min_kw, max_kw=max_kw)

    def apart(self, stores: Stores, baseline_kw: Floats, pv_limit_kw: Floats | float = np.inf) -> Stores:
        """The devices with a share each of the room that a baseline leaves at their meter.

        Any mix of their moves is then within the home's limits, and shows at the meter in full.
        """
        if not self.is_coupled.any():
            return stores
        fleet, used_kw = self.fleet, self.used_pv_kw(baseline_kw, pv_limit_kw)
        net_kw = fleet.by_home(baseline_kw) - self.load_kw + used_kw
        is_spilling = used_kw < np.minimum(self.pv_kw, pv_limit_kw) - _NOISE_KW
        inverter_kw = fleet.homes.column("hybrid_kva")[:, None] - used_kw - fleet.of_batteries(baseline_kw)

        def shared(range_kw: Floats, room_kw: Floats) -> Floats:
            range_kw, room_kw = np.maximum(range_kw, 0.0), np.maximum(room_kw, 0.0)
            total_kw = fleet.by_home(range_kw)
            share = np.divide(room_kw, total_kw, out=np.ones_like(total_kw), where=total_kw > room_kw)
            return range_kw * share[fleet.home_rows]

        up_kw = shared(stores.max_kw - baseline_kw, np.minimum(self.export_limit_kw - net_kw, inverter_kw))
        room_kw = net_kw - np.maximum(-self.import_limit_kw, self.peak_floor_kw)
        down_kw = shared(baseline_kw - stores.min_kw, np.where(is_spilling, 0.0, room_kw))
        return stores._replace(min_kw=baseline_kw - down_kw, max_kw=baseline_kw + up_kw)

    def allowing(self, peak_kw: Floats) -> "HomeModel":
        """The same homes, each charged for its peak only beyond this import."""
        assert self.charges is not None
        return replace(self, charges=self.charges.allowing(peak_kw))


def fixed_pv_kw(homes: Homes, pv_kw: Floats) -> Floats:
    """Of PV given as [home, step], what cannot be curtailed and passes the inverter."""
    if homes.pv_curtailable is None:
        return np.zeros(pv_kw.shape)
    return np.where(
        homes.pv_curtailable[:, None], 0.0, np.minimum(pv_kw, homes.column("hybrid_kva")[:, None])
    )


def beyond_limits_kwh(
    net_kw: Floats, export_limit_kw: Floats, import_limit_kw: Floats, step_hours: float
) -> tuple[float, float]:
    """The energy that homes exported, and imported, beyond their connections' limits."""
    exported, imported = (
        float(excess_kw[excess_kw > _NOISE_KW].sum() * step_hours)
        for excess_kw in (net_kw - export_limit_kw, -net_kw - import_limit_kw)
    )
    return exported, imported
