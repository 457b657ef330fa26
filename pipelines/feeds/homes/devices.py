"""The EV and heat-pump columns of the homes file."""

import re

import numpy as np

from domain.assets.ev import Evs
from domain.assets.events import DevicesRegistered
from domain.assets.heat_pump import HeatPumps
from domain.core.records import Flags, Floats
from domain.core.text import name_key, suggestion
from pipelines.feeds.homes.homes_file import DATE_COLUMNS, DEVICE_PREFIXES, REQUIRED
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.source import SourceFile
from pipelines.feeds.tabular.table import read_table

_EV_COLUMNS = (
    "ev_kw",
    "ev_kwh",
    "ev_discharge_kw",
    "ev_min_kwh",
    "ev_target_kwh",
    "ev_efficiency",
    "ev_arrival",
    "ev_departure",
    "ev_arrival_kwh",
    "ev_driver",
)
_HEAT_PUMP_COLUMNS = (
    "heat_pump_kw",
    "heat_pump_cop",
    "building_loss_kw_per_c",
    "building_mass_kwh_per_c",
    "building_initial_c",
    "comfort_min_c",
    "comfort_max_c",
)
_PREFIXES = tuple(map(name_key, DEVICE_PREFIXES))
_CLOCK_TIME = re.compile(r"([01]?\d|2[0-4])(?::([0-5]\d)(?::00)?)?")


def read_devices(source: SourceFile) -> dict[str, DevicesRegistered]:
    """Each aggregator's cars and heat pumps."""
    table = read_table(source, REQUIRED)
    _refuse_unknown_columns(table)
    has_ev, has_pump = _owners(table, _EV_COLUMNS), _owners(table, _HEAT_PUMP_COLUMNS)
    aggregators = table.texts("aggregator")
    is_dated = np.logical_or.reduce([table.texts(column, "") != "" for column in DATE_COLUMNS])
    registered = {}
    for name in np.unique(aggregators).tolist():
        own = aggregators == name
        ev_rows, pump_rows = (
            np.flatnonzero(has[own]) if is_dated[own].any() else None for has in (has_ev, has_pump)
        )
        registered[name] = DevicesRegistered(
            evs=_evs(table.where(has_ev & own)),
            heat_pumps=_heat_pumps(table.where(has_pump & own)),
            ev_rows=ev_rows,
            heat_pump_rows=pump_rows,
        )
    return registered


def _refuse_unknown_columns(table: TextTable) -> None:
    known = _EV_COLUMNS + _HEAT_PUMP_COLUMNS
    for label in table.labels:
        if name_key(label).startswith(_PREFIXES) and name_key(label) not in map(name_key, known):
            hint = suggestion(label, known) or f"; those of devices are {', '.join(known)}"
            raise table.error(None, f"unknown column {label!r}{hint}")


def _owners(table: TextTable, columns: tuple[str, ...]) -> Flags:
    """A home has the device if the first column is above zero. A size without it is taken for a slip."""
    power_kw = table.numbers(columns[0], np.nan, minimum=0)
    table.refuse(
        np.isnan(power_kw) & (table.numbers(columns[1], 0.0) > 0),
        f"{columns[1]} is given without {columns[0]}",
    )
    return power_kw > 0


def _evs(table: TextTable) -> Evs:
    if not len(table):
        return Evs.none()
    scale, capacity_kwh = table.numbers("scale", 1.0), _positive(table, "ev_kwh")
    energies = {}
    for name, share in (("target_kwh", 0.8), ("arrival_kwh", 0.6), ("min_kwh", 0.2)):
        given_kwh = table.numbers(f"ev_{name}", np.nan, minimum=0)
        table.refuse(given_kwh > capacity_kwh, f"ev_{name} is more than ev_kwh")
        energies[name] = np.where(np.isnan(given_kwh), share * capacity_kwh, given_kwh) * scale
    arrival_hour = _hours(table, "ev_arrival", "18:00")
    departure_hour = _hours(table, "ev_departure", "07:00")
    return Evs(
        home=table.texts("home"),
        driver=table.texts("ev_driver", ""),
        scale=scale,
        charge_kw=table.numbers("ev_kw") * scale,
        discharge_kw=table.numbers("ev_discharge_kw", 0.0, minimum=0) * scale,
        capacity_kwh=capacity_kwh * scale,
        efficiency=table.numbers("ev_efficiency", 0.92, minimum=0.01, maximum=1),
        wear_cost_per_mwh=table.numbers("wear_cost_per_mwh", 0.0),
        arrival_hour=arrival_hour,
        departure_hour=departure_hour,
        **energies,
    )


def _heat_pumps(table: TextTable) -> HeatPumps:
    if not len(table):
        return HeatPumps.none()
    scale = table.numbers("scale", 1.0)
    lowest_c, highest_c, initial_c = (
        table.numbers(column, default, minimum=-30, maximum=60)
        for column, default in (
            ("comfort_min_c", 19.0),
            ("comfort_max_c", 22.0),
            ("building_initial_c", np.nan),
        )
    )
    table.refuse(lowest_c > highest_c, "comfort_min_c is above comfort_max_c")
    loss, mass = _positive(table, "building_loss_kw_per_c"), _positive(table, "building_mass_kwh_per_c")
    table.refuse(mass < loss, "the building would cool within an hour; check building_mass_kwh_per_c")
    return HeatPumps(
        home=table.texts("home"),
        power_kw=table.numbers("heat_pump_kw") * scale,
        cop=table.numbers("heat_pump_cop", 3.0, minimum=0.1, maximum=10),
        loss_kw_per_c=loss * scale,
        mass_kwh_per_c=mass * scale,
        comfort_min_c=lowest_c,
        comfort_max_c=highest_c,
        initial_c=np.where(np.isnan(initial_c), (lowest_c + highest_c) / 2, initial_c),
    )


def _positive(table: TextTable, column: str) -> Floats:
    values = table.numbers(column)
    table.refuse(values <= 0, f"{column} must be above 0")
    return values


def _hours(table: TextTable, column: str, default: str) -> Floats:
    hours = np.empty(len(table))
    for row, text in enumerate(table.texts(column, default).tolist()):
        if not (match := _CLOCK_TIME.fullmatch(text)):
            raise table.error(row, f"{column} is {text!r}, not a time of day such as 18:30")
        hours[row] = (int(match[1]) + int(match[2] or 0) / 60) % 24
    return hours
