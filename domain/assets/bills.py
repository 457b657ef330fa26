"""A home's bill for a period, and the bill that it would have had with no aggregator."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import Any, NamedTuple

import numpy as np

from domain.assets.ev import Stays
from domain.assets.fleet import Fleet, aligned
from domain.assets.home_model import HomeModel
from domain.assets.peaks import month_of
from domain.assets.simulator import self_consumption
from domain.assets.tariffs import HomeTariffs, Peaks
from domain.assets.wear import depth_wear_cost
from domain.core.intervals import Interval
from domain.core.local_clock import day_of, step_count, step_edges_s
from domain.core.records import Floats, Texts

ADDED_UP = (
    "import_kwh",
    "export_kwh",
    "market_cost",
    "import_charge",
    "export_charge",
    "daily_charge",
    "wear",
)
CASH = ("market_cost", "import_charge", "export_charge", "daily_charge", "peak_charge")


class SettledPower(NamedTuple):
    """What one aggregator's homes were settled on over some steps. Matrices are [home, step]."""

    fleet: Fleet
    tariffs: HomeTariffs
    interval: Interval
    step_minutes: int
    is_estimate: bool
    net_kw: Floats
    load_kw: Floats
    pv_kw: Floats
    price_per_mwh: Floats  # [step]: at which a home with no aggregator buys and sells
    outdoor_c: Floats  # [step]
    earned: Floats  # [home]: its share of all markets
    wear: Floats  # [home]

    def of_home(self, name: str) -> "SettledPower":
        """Only one home's part."""
        own, tariffs = self.fleet.homes.home == name, self.tariffs
        by_home: dict[str, Any] = {
            field: getattr(self, field)[own] for field in ("net_kw", "load_kw", "pv_kw", "earned", "wear")
        }
        return self._replace(
            fleet=self.fleet.of_home(name),
            tariffs=HomeTariffs(tariffs.tariffs, tariffs.of_home[own], tariffs.scale[own]),
            **by_home,
        )

    @classmethod
    def joined(cls, parts: Sequence["SettledPower"]) -> "SettledPower":
        """Intervals of the same homes that follow one another, as one."""
        by_step: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts], axis=-1)
            for name in ("net_kw", "load_kw", "pv_kw", "price_per_mwh", "outdoor_c")
        }
        return parts[0]._replace(
            interval=Interval(parts[0].interval.start, parts[-1].interval.end),
            is_estimate=any(part.is_estimate for part in parts),
            earned=np.sum([part.earned for part in parts], axis=0),
            wear=np.sum([part.wear for part in parts], axis=0),
            **by_step,
        )


@dataclass
class Bills:
    """The running totals of one aggregator's homes, by home. Costs are positive."""

    timezone: tzinfo
    tariff: dict[str, str] = field(default_factory=dict)
    is_estimate: bool = False
    _totals: dict[str, Floats] = field(default_factory=dict)  # [with or without, ADDED_UP]
    # By home and month: the fields of its `Peaks`, each with and without the aggregator.
    _months: dict[str, dict[Interval, Floats]] = field(default_factory=lambda: defaultdict(dict))
    _left_alone: tuple[Texts, Floats] = field(default_factory=lambda: (np.empty(0, np.str_), np.empty(0)))

    def add(self, settled: SettledPower, stays: Stays, *, with_peaks: bool) -> None:
        """Count some steps of one day, which come after those counted before.

        Their peaks count only if the books have charged them, so that both bills cover the same.
        """
        fleet, edges_s = settled.fleet, step_edges_s(settled.interval, settled.step_minutes)
        stores = fleet.stores(
            edges_s,
            aligned(self._left_alone[1], self._left_alone[0], fleet.devices),
            stays,
            settled.outdoor_c,
        )
        alone = self_consumption(HomeModel.of(fleet, settled.load_kw, settled.pv_kw), stores)
        self._left_alone = fleet.devices, fleet.state_kwh(alone.energy_kwh[:, -1], stays, edges_s)
        hours = settled.step_minutes / 60
        flat_wear = np.maximum(alone.power_kw, 0.0) * hours * stores.wear_cost_per_mwh[:, None] / 1000
        worn = flat_wear + depth_wear_cost(stores, alone.energy_kwh)
        cases = (
            (settled.net_kw, settled.earned, settled.wear),
            (
                alone.net_kw,
                alone.net_kw @ settled.price_per_mwh * hours / 1000,
                fleet.by_home(worn.sum(axis=1)),
            ),
        )
        totals = np.array(
            [
                [
                    *(np.maximum(sign * net_kw, 0.0).sum(axis=1) * hours for sign in (-1, 1)),
                    -earned,
                    *settled.tariffs.amounts(edges_s, net_kw),
                    wear,
                ]
                for net_kw, earned, wear in cases
            ]
        )
        peaks = np.array([self._peaks(settled, net_kw, with_peaks) for net_kw, _, _ in cases]).T
        month = month_of(settled.interval.start, self.timezone)
        self.is_estimate = self.is_estimate or settled.is_estimate
        for row, (home, tariff) in enumerate(
            zip(fleet.homes.home.tolist(), fleet.homes.column("tariff").tolist(), strict=True)
        ):
            self.tariff[home], self._totals[home] = tariff, self._totals.get(home, 0.0) + totals[:, :, row]
            so_far = self._months[home].get(month, np.zeros((3, 2)))
            self._months[home][month] = np.array(Peaks(*so_far).joined(Peaks(*peaks[row])))

    def lines(self, home: str, peak_charge: float) -> tuple[dict[str, float], dict[str, float]]:
        """A home's figures with its aggregator, whose peak charge the books give, and without."""
        months = {month: Peaks(*own) for month, own in self._months[home].items()}
        alone = sum(own.monthly_charge[1] * own.hours[1] / month.hours for month, own in months.items())
        peaks_kw = np.max([own.peak_kw for own in months.values()], axis=0).tolist()
        with_it, without = (
            dict(zip(ADDED_UP, totals, strict=True)) | {"peak_kw": peak_kw, "peak_charge": charge}
            for totals, peak_kw, charge in zip(
                self._totals[home].tolist(), peaks_kw, (peak_charge, alone), strict=True
            )
        )
        return with_it, without

    def _peaks(self, settled: SettledPower, net_kw: Floats, count: bool) -> Peaks:
        day, minutes = day_of(settled.interval.start, self.timezone), settled.step_minutes
        whole_day_kw = np.full((len(net_kw), step_count(day, minutes)), np.nan)
        first = round((settled.interval.start - day.start).total_seconds() / 60) // minutes
        whole_day_kw[:, first : first + net_kw.shape[1]] = net_kw
        return settled.tariffs.peaks(day, minutes, whole_day_kw, count)
