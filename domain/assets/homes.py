"""One aggregator's homes, as parallel arrays."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from domain.core.records import Flags, Floats, Ints, Record, Texts, added_field

_DEFAULTS: dict[str, Any] = {
    "feeder": "",
    "bus": "",
    "profile": "",
    "scale": 1.0,
    "pv_kw": 0.0,
    "battery_kw": 0.0,
    "battery_kwh": 0.0,
    "min_kwh": 0.0,
    "round_trip_efficiency": 0.9,
    "wear_cost_per_mwh": 0.0,
    "replacement_cost": 0.0,
    "export_limit_kw": np.inf,
    "import_limit_kw": np.inf,
}
# Columns that are recorded only where some home departs from these values.
OPTIONAL_COLUMNS: dict[str, Any] = {"tariff": "", "hybrid_kva": np.inf, "pv_curtailable": True}


class Homes(Record):
    """Homes with their PV, batteries and connections, one row each.

    Field names are the homes file's columns. Powers, energies and replacement cost are already scaled.
    """

    home: Texts
    feeder: Texts  # "" where the portfolio has at most one
    bus: Texts  # "" where there is no network
    profile: Texts  # "" for none
    scale: Floats  # still to be applied to a profile's load_kw
    pv_kw: Floats
    battery_kw: Floats
    battery_kwh: Floats
    min_kwh: Floats  # the battery is kept at or above this
    round_trip_efficiency: Floats
    initial_kwh: Floats
    wear_cost_per_mwh: Floats  # per MWh discharged
    replacement_cost: Floats  # of the battery; above 0 it adds depth-dependent wear
    export_limit_kw: Floats  # inf for none
    import_limit_kw: Floats  # inf for none
    pv_kva: Floats  # inverter ratings; by default pv_kw and battery_kw
    battery_kva: Floats
    tariff: Texts | None = added_field()  # the name of a [tariffs.NAME] table; "" for none
    hybrid_kva: Floats | None = added_field()  # of an inverter that PV and battery share; inf for none
    pv_curtailable: Flags | None = added_field()

    @classmethod
    def build(cls, home: Any, **columns: Any) -> "Homes":
        """Homes from the given columns, with defaults for the rest. A single value stands for every home."""
        count = len(home)
        given: dict[str, Any] = _DEFAULTS | columns
        given.setdefault("initial_kwh", (np.asarray(given["battery_kwh"]) + given["min_kwh"]) / 2)
        given.setdefault("pv_kva", given["pv_kw"])
        given.setdefault("battery_kva", given["battery_kw"])
        return cls(home=home, **{name: np.full(count, value) for name, value in given.items()})

    @classmethod
    def joined(cls, parts: Sequence["Homes"]) -> "Homes":
        """The homes of all the parts, one part after another."""
        stated = {name for part in parts for name in part._stated}
        return cls(**{name: np.concatenate([part.column(name) for part in parts]) for name in stated})

    def __len__(self) -> int:
        return len(self.home)

    def select(self, rows: NDArray[Any] | slice) -> "Homes":
        """The homes that a mask or a list of rows picks."""
        return Homes(**{name: values[rows] for name, values in self._stated.items()})

    def column(self, name: str) -> NDArray[Any]:
        """One column by name, with its default for every home if it is optional and was left out."""
        values = getattr(self, name)
        return np.full(len(self), OPTIONAL_COLUMNS[name]) if values is None else values

    def through_pv_inverter(self, pv_kw: Floats) -> Floats:
        """PV as [home, step], clipped at its inverter's rating. One that is 0 or the panels' own says nothing."""
        return pv_kw if self._pv_rating_kw is None else np.minimum(pv_kw, self._pv_rating_kw)

    def sum_by_node(self, values: NDArray[Any]) -> Floats:
        """Per-home values added up for each (feeder, bus) pair, in the order of `nodes`."""
        feeders, _, node = self.nodes
        return np.bincount(node, values, len(feeders)).astype(np.float64, copy=False)

    @cached_property
    def efficiency(self) -> Floats:
        """The share of energy that is kept one way, in charging or in discharging."""
        return np.sqrt(self.round_trip_efficiency)

    @cached_property
    def has_battery(self) -> NDArray[np.bool_]:
        """Which homes have a battery with both power and usable capacity."""
        return (self.battery_kw > 0) & (self.battery_kwh > self.min_kwh)

    @property
    def with_battery(self) -> "Homes":
        """The homes that have a usable battery."""
        return self if len(self.battery_rows) == len(self.home) else self._only_with_battery

    @cached_property
    def battery_rows(self) -> Ints:
        """The rows of the homes that have a usable battery."""
        return np.flatnonzero(self.has_battery)

    @cached_property
    def nodes(self) -> tuple[Texts, Texts, NDArray[np.int64]]:
        """The distinct (feeder, bus) pairs in sorted order, and the index of each home's pair."""
        pairs, node = np.unique(np.rec.fromarrays([self.feeder, self.bus]), return_inverse=True)
        return pairs["f0"], pairs["f1"], node

    @cached_property
    def profiles(self) -> tuple[Texts, NDArray[np.int64]]:
        """The distinct profiles in sorted order, and the index of each home's."""
        return np.unique(self.profile, return_inverse=True)

    @cached_property
    def tariffs(self) -> tuple[Texts, NDArray[np.int64]]:
        """The distinct tariffs' names in sorted order, and the index of each home's."""
        return np.unique(self.column("tariff"), return_inverse=True)

    @property
    def _stated(self) -> dict[str, NDArray[Any]]:
        return {name: values for name in Homes.model_fields if (values := getattr(self, name)) is not None}

    @cached_property
    def _pv_rating_kw(self) -> Floats | None:
        is_rated = (self.pv_kva != self.pv_kw) & (self.pv_kva > 0)
        return np.where(is_rated, self.pv_kva, np.inf)[:, None] if is_rated.any() else None

    @cached_property
    def _only_with_battery(self) -> "Homes":
        return self.select(self.has_battery)
