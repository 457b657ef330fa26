"""The columns and registers that a table's series are made of, each with the unit that it is written in."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from domain.core.records import Floats
from domain.core.text import name_key
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.roles import Roles
from pipelines.feeds.tabular.units import convert, is_energy, unit_in_label, unit_of_series

_NEVER_NEGATIVE = ("stored_kwh", "raise_called_seconds", "lower_called_seconds")
_ENERGY_PRICES = (
    "energy_price",
    "day_ahead_price",
    "imbalance_price",
    "estimated_imbalance_price",
    "imbalance_long_price",
    "imbalance_short_price",
)
# Fluvius leaves the value empty, and says this in its place.
_NOTHING_USED = ("no consumption", "geen verbruik", "pas de consommation")
# Australian retailers pass on NEM12's quality N, under which zeros are no readings.
_QUALITY = re.compile("(read|row)?quality(flag|method)?")


@dataclass(frozen=True)
class Channel:
    """A column or a register, and the series that it adds to."""

    series: str
    label: str
    unit: str  # "" where nothing says
    rows: NDArray[np.int64]  # of the table
    values: Floats  # as written
    overruled_unit: str = ""  # the file's own, where the one unit that the user gave for all differs

    @property
    def has_own_name(self) -> bool:
        """Whether it is called after its series, which says its unit."""
        return name_key(self.label) == name_key(self.series)

    @property
    def is_energy(self) -> bool:
        """Whether it gives a power as amounts of energy."""
        return self.series.endswith("_kw") and is_energy(self.unit)

    def converted(self, table: TextTable, hours: Floats | float) -> tuple[str, Floats]:
        """The series' own unit and the values in it, given how long each interval lasts."""
        target = unit_of_series(self.series)
        if not self.unit and self.series in _ENERGY_PRICES:
            known = np.abs(self.values[~np.isnan(self.values)])
            if len(known) >= 12 and 0 < np.percentile(known, 95) < 2:
                cause = f"{self.label} is so small that it may be per kWh, not per MWh"
                advice = 'Set unit, as in unit = "EUR/kWh" or unit = "EUR/MWh"'
                raise table.error(None, f"{cause}. {advice}", ("unit", "EUR/kWh"))
        if (converted := convert(self.values, self.unit or target, target, hours)) is None:
            cause = (
                f"{self.label} is in {self.unit}, which is not a unit of {self.series} ({target}); set unit"
            )
            raise table.error(None, cause)
        return converted


def read_channels(table: TextTable, roles: Roles, options: DataOptions) -> list[Channel]:
    """Every mapped column and register. A unit that the user states counts before any that the file does."""
    channels = []
    for label, series in roles.columns.items():
        channel = Channel(
            series,
            label,
            written_unit(table, label, series),
            np.arange(len(table)),
            _numbers(table, label, [series]),
        )
        channels.append(_in_unit_of_rows(table, roles, channel))
    if roles.registers:
        column, names = roles.keys["value"], table.texts(roles.keys["register"], "")
        values = _numbers(table, column, roles.registers.values())
        for name, series in roles.registers.items():
            if len(rows := np.flatnonzero(names == name)):
                unit = "" if name == series else unit_in_label(name, unit_of_series(series))
                channel = Channel(
                    series, name, unit or written_unit(table, column, series), rows, values[rows]
                )
                channels.append(_in_unit_of_rows(table, roles, channel))
    for channel in channels:
        if channel.series in _NEVER_NEGATIVE and (below := channel.values < 0).any():
            cause = f"{channel.label} is {channel.values[below][0]:g}, but must be at least 0"
            raise table.error(channel.rows[below.argmax()], cause)
    return _with_stated_units(table, roles, channels, options)


def written_unit(table: TextTable, label: str, series: str = "") -> str:
    """The unit that stands below a header, in it, or after its values."""
    if name_key(label) == name_key(series) and "%" not in label:
        return ""
    below = dict(zip(table.labels, table.units, strict=False)).get(label, "").strip("-[]()")
    return (
        below
        or unit_in_label(label, unit_of_series(series) if series else "")
        or _unit_in_cells(table, label)
    )


def _unit_in_cells(table: TextTable, label: str) -> str:
    written = re.fullmatch(r"[-+−\d.,' ]*\d\s?([kM]?Wh?|%)", table.first_text(label))
    return written[1] if written else ""


def _numbers(table: TextTable, label: str, series: Collection[str]) -> Floats:
    unit = _unit_in_cells(table, label)
    own = written_unit(table, label, "")
    values = table.numbers(
        label,
        np.nan,
        unit=unit if unit.casefold() == own.casefold() else "",
        or_flags="ev_plugged_in" in series,
    )
    if np.isnan(values).any():
        for status in table.labels:
            if "status" in name_key(status) or "statut" in name_key(status):
                unused = np.isin(np.strings.lower(table.texts(status, "")), _NOTHING_USED)
                values = np.where(unused & np.isnan(values), 0, values)
    for quality in table.labels:
        if _QUALITY.fullmatch(name_key(quality)):
            values = np.where((table.texts(quality, "") == "N") & (values == 0), np.nan, values)
    return values * 100 if unit == "%" else values


def _in_unit_of_rows(table: TextTable, roles: Roles, channel: Channel) -> Channel:
    """A column of units speaks for a channel whose name says none. Wh and kWh may take turns in it."""
    if "unit" not in roles.keys or channel.unit or channel.has_own_name:
        return channel
    units = table.texts(roles.keys["unit"], "")[channel.rows]
    filled = ~np.isnan(channel.values)
    first, *others = [unit for unit in np.unique(units[filled]).tolist() if unit] or [""]
    values, target = channel.values.copy(), unit_of_series(channel.series)
    for other in others:
        sizes = [convert(1.0, unit, target, 1.0) for unit in (other, first)]
        if sizes[0] is None or sizes[1] is None or is_energy(other) != is_energy(first):
            row = channel.rows[(units == other).argmax()]
            raise table.error(row, f"{channel.label} is in {other} here, but in {first} elsewhere")
        values[units == other] *= sizes[0][1] / sizes[1][1]
    return replace(channel, unit=first, values=values)


def _with_stated_units(
    table: TextTable, roles: Roles, channels: list[Channel], options: DataOptions
) -> list[Channel]:
    """A table of units is by column, register or series. A single one is that of all that can be in it."""
    if isinstance(options.unit, str):
        unit = options.unit
        fitting = [
            channel.label
            for channel in channels
            if convert(1.0, unit, unit_of_series(channel.series), 1.0) and channel.unit != "%"
        ]
        return [
            replace(
                each, unit=unit, overruled_unit="" if each.unit.casefold() == unit.casefold() else each.unit
            )
            if each.label in fitting or not fitting
            else each
            for each in channels
        ]
    stated = {name_key(name): unit for name, unit in (options.unit or {}).items()}
    for name in options.unit or {}:
        if name_key(name) not in map(name_key, (*options.columns, *options.columns.values(), *roles.series)):
            table.require(name)
    of_values = stated.get(name_key(roles.keys["value"])) if "value" in roles.keys else None
    return [
        replace(
            each,
            unit=stated.get(name_key(each.label))
            or stated.get(name_key(each.series))
            or of_values
            or each.unit,
        )
        for each in channels
    ]
