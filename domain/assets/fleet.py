"""Every controllable device of one aggregator, in one order: batteries, then cars, then heat pumps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from domain.assets.ev import Evs, Stays, connected_kwh, ev_stores
from domain.assets.heat_pump import HeatPumps, heat_pump_stores
from domain.assets.homes import Homes
from domain.assets.stores import Stores, build_stores, stack
from domain.core.records import Floats, Ints, Texts
from domain.core.series import rows_of

BATTERY, CAR, HEAT_PUMP = range(3)
_NO_CARS, _NO_HEAT_PUMPS = Evs.none(), HeatPumps.none()


def battery_stores(homes: Homes, step_hours: Floats, energy_kwh: Floats) -> Stores:
    """The homes' batteries as stores of energy that start with `energy_kwh`; NaN means the initial charge.

    One that starts outside its limits may stay there, but goes no further out.
    """
    energy_kwh = np.where(np.isnan(energy_kwh), homes.initial_kwh, energy_kwh)
    return build_stores(
        step_hours,
        len(step_hours),
        energy_kwh,
        charge_gain=homes.efficiency,
        discharge_efficiency=homes.efficiency,
        wear_cost_per_mwh=homes.wear_cost_per_mwh,
        replacement_cost=homes.replacement_cost,
        capacity_kwh=homes.battery_kwh,
        floor_kwh=np.minimum(homes.min_kwh, energy_kwh)[:, None],
        ceiling_kwh=np.maximum(homes.battery_kwh, energy_kwh)[:, None],
        min_kw=-homes.battery_kw[:, None],
        max_kw=homes.battery_kw[:, None],
    )


@dataclass(frozen=True)
class Fleet:
    """One aggregator's homes and devices. Per-device arrays list batteries, then cars, then heat pumps."""

    homes: Homes
    evs: Evs
    heat_pumps: HeatPumps

    @classmethod
    def of_homes(cls, homes: Homes) -> "Fleet":
        """Homes whose only devices are their batteries."""
        return cls(homes, _NO_CARS, _NO_HEAT_PUMPS)

    def of_home(self, name: str) -> "Fleet":
        """One home with its devices; none if it is not among these."""
        evs, heat_pumps = (
            {field: values[table.home == name] for field, values in table}
            for table in (self.evs, self.heat_pumps)
        )
        return Fleet(self.homes.select(self.homes.home == name), Evs(**evs), HeatPumps(**heat_pumps))

    @property
    def battery_homes(self) -> Homes:
        """The homes that have a usable battery."""
        return self.homes.with_battery

    @cached_property
    def has_loads(self) -> bool:
        """Whether there is any car or heat pump."""
        return bool(len(self.evs) or len(self.heat_pumps))

    @cached_property
    def load_rows(self) -> slice:
        """Where the cars and heat pumps are in a per-device array."""
        return slice(self.battery_rows.stop, self.heat_pump_rows.stop)

    @cached_property
    def battery_rows(self) -> slice:
        """Where the batteries are in a per-device array."""
        return slice(0, len(self.battery_homes))

    @cached_property
    def ev_rows(self) -> slice:
        """Where the cars are in a per-device array."""
        return slice(self.battery_rows.stop, self.battery_rows.stop + len(self.evs))

    @cached_property
    def heat_pump_rows(self) -> slice:
        """Where the heat pumps are in a per-device array."""
        return slice(self.ev_rows.stop, self.ev_rows.stop + len(self.heat_pumps))

    @cached_property
    def devices(self) -> Texts:
        """Names such as `h01/ev`, by which events refer to devices when the homes file has changed since."""
        owners = {
            "/battery": self.battery_homes.home,
            "/ev": self.evs.home,
            "/heat_pump": self.heat_pumps.home,
        }
        return np.concatenate([np.strings.add(homes, kind) for kind, homes in owners.items()])

    @cached_property
    def home_rows(self) -> Ints:
        """Each device's home."""
        rows = self.homes.battery_rows
        if not self.has_loads:
            return rows
        return np.append(rows, rows_of(np.append(self.evs.home, self.heat_pumps.home), self.homes.home))

    @cached_property
    def device_rows(self) -> Ints:
        """[home, BATTERY, CAR or HEAT_PUMP]: that device's row, or -1."""
        table, rows = np.full((len(self.homes), 3), -1), np.arange(len(self.home_rows))
        for kind, own in enumerate((self.battery_rows, self.ev_rows, self.heat_pump_rows)):
            table[self.home_rows[own], kind] = rows[own]
        return table

    @cached_property
    def wear_cost_per_mwh(self) -> Floats:
        """Each device's cost per MWh discharged; zero for heat pumps."""
        worn = [self.battery_homes.wear_cost_per_mwh, self.evs.wear_cost_per_mwh]
        return np.concatenate([*worn, np.zeros(len(self.heat_pumps))])

    def by_home(self, values: Floats) -> Floats:
        """Sum values with a row per device into a row per home."""
        if len(self.home_rows) == len(self.homes) and not self.has_loads:
            return np.add(values[self.battery_rows], 0.0, dtype=np.float64)
        total = np.zeros((len(self.homes), *values.shape[1:]))
        for rows in (self.battery_rows, self.ev_rows, self.heat_pump_rows):
            total[self.home_rows[rows]] += values[rows]
        return total

    def of_batteries(self, values: Floats) -> Floats:
        """The batteries' rows of per-device values, as a row per home with zero where there is none."""
        if self.battery_rows.stop == len(self.homes.home):
            return values[self.battery_rows].astype(np.float64)
        own = np.zeros((len(self.homes), *values.shape[1:]))
        own[self.homes.battery_rows] = values[self.battery_rows]
        return own

    def stores(self, edges_s: Floats, energy_kwh: Floats, stays: Stays, outdoor_c: Floats) -> Stores:
        """The devices' physics from the given energy, where NaN stands for a device's initial state."""
        parts = [
            battery_stores(
                self.battery_homes, (edges_s[1:] - edges_s[:-1]) / 3600, energy_kwh[self.battery_rows]
            )
        ]
        if not self.has_loads:
            return parts[0]
        if len(self.evs):
            parts.append(ev_stores(self.evs, stays, edges_s, energy_kwh[self.ev_rows]))
        if len(self.heat_pumps):
            parts.append(
                heat_pump_stores(self.heat_pumps, outdoor_c, edges_s, energy_kwh[self.heat_pump_rows])
            )
        return stack(parts)

    def state_kwh(self, energy_kwh: Floats, stays: Stays, edges_s: Floats) -> Floats:
        """The stores' energy after the last step, as the next window starts from it: NaN for cars that are away."""
        state_kwh = energy_kwh.copy()
        if len(self.evs):
            state_kwh[self.ev_rows] = connected_kwh(self.evs, stays, edges_s, energy_kwh[self.ev_rows])
        return state_kwh


def aligned(values: Floats, names: Texts, wanted: Texts) -> Floats:
    """The rows of `values` for the wanted names, with NaN for a name that it does not have."""
    if wanted is names:
        return values.astype(np.float64)
    rows = rows_of(wanted, names)
    picked = np.full((len(wanted), *values.shape[1:]), np.nan)
    picked[rows >= 0] = values[rows[rows >= 0]]
    return picked
