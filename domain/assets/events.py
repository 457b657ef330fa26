"""Homes and their devices: who has them, what they were told to do, and what they did."""

from datetime import datetime
from functools import cached_property

import numpy as np
from pydantic import Field

from domain.assets.ev import Evs
from domain.assets.heat_pump import HeatPumps
from domain.assets.homes import Homes
from domain.core.events import Event
from domain.core.quarter_hours import STEP_HOURS, sold_and_bought
from domain.core.records import Flags, Floats, Ints, Record, Texts, added_field
from domain.core.series import rows_of


class AggregatorsListed(Event):
    """The aggregators that have homes were listed, for the event's interval."""

    aggregators: tuple[str, ...]
    # Only release 1.0 filled these. Its lists had no dates, and replay of its runs needs them.
    joined: dict[str, datetime] = Field(default_factory=dict)  # how far settlement had got when each joined
    departed: dict[str, datetime] = Field(default_factory=dict)  # the end of each one's last possible trade

    def describe(self) -> str:
        return f"The portfolio's aggregators are {', '.join(self.aggregators) or 'none'}."


class HomesRegistered(Event):
    """An aggregator's homes were registered with their PV and batteries. Within the event's interval, this
    replaces any earlier list.
    """

    homes: Homes  # one array for each column of the homes file
    member_s: Floats | None = added_field()
    """[from or until, home] in seconds since 1970, if the file has dates. A home can then have several rows."""

    def rows_at(self, moment: datetime) -> Flags:
        """Which rows hold at a moment."""
        if self.member_s is None:
            return np.ones(len(self.homes), np.bool_)
        return (self.member_s[0] <= moment.timestamp()) & (moment.timestamp() < self.member_s[1])

    def homes_at(self, moment: datetime) -> Homes:
        """The homes that are members at a moment."""
        if self.member_s is None:
            return self.homes
        rows = self.rows_at(moment)
        if (key := rows.tobytes()) not in self._selected:
            self._selected.clear()
            self._selected[key] = self.homes.select(rows)
        return self._selected[key]

    def describe(self) -> str:
        homes = self.homes
        return (
            f"{len(homes):,} homes were registered, with {homes.pv_kw.sum():,.1f} kW of PV and "
            f"{homes.battery_kw.sum():,.1f} kW, {homes.battery_kwh.sum():,.1f} kWh of batteries."
        )

    @cached_property
    def _selected(self) -> dict[bytes, Homes]:
        """The last selection, since a backtest asks for the same one in every interval."""
        return {}


class DevicesRegistered(Event):
    """An aggregator's electric cars and heat pumps were registered, for the event's interval."""

    evs: Evs
    heat_pumps: HeatPumps
    ev_rows: Ints | None = added_field()
    """If the homes file has dates: each device's row in the HomesRegistered that goes with this."""
    heat_pump_rows: Ints | None = added_field()

    def of_rows(self, rows: Flags) -> tuple[Evs, HeatPumps]:
        """The devices of those rows of the registered homes."""
        if self.ev_rows is None or self.heat_pump_rows is None:
            return self.evs, self.heat_pumps
        cars, pumps = rows[self.ev_rows], rows[self.heat_pump_rows]
        return (
            Evs(**{name: values[cars] for name, values in self.evs}),
            HeatPumps(**{name: values[pumps] for name, values in self.heat_pumps}),
        )

    def describe(self) -> str:
        return f"{len(self.evs):,} EVs and {len(self.heat_pumps):,} heat pumps were registered."


class MembersFixed(Event):
    """The homes and devices that a day is settled for were fixed.

    Only a restatement of the homes fixes them anew.
    """

    homes: Homes
    evs: Evs
    heat_pumps: HeatPumps

    def describe(self) -> str:
        return f"The day is settled for {len(self.homes):,} homes."


class EvSessionsRecorded(Event):
    """Charging sessions of electric cars ended and were recorded.

    A later record of the same driver and arrival replaces an earlier one.
    """

    driver: Texts
    arrives_s: Floats  # seconds since 1970, as is `leaves_s`
    leaves_s: Floats
    drawn_kwh: Floats  # by the charger, over the whole session

    def describe(self) -> str:
        return f"{len(self.driver):,} charging sessions ended, having drawn {self.drawn_kwh.sum():,.1f} kWh."


class PvLimits(Record):
    """Limits on the PV of the homes that have any."""

    homes: Texts
    limit_kw: Floats  # [home, step]; inf lets it run

    @classmethod
    def of(cls, homes: Texts, limit_kw: Floats) -> "PvLimits | None":
        """None if no home has one."""
        limited = np.isfinite(limit_kw).any(axis=1)
        return cls(homes=homes[limited], limit_kw=limit_kw[limited]) if limited.any() else None

    def for_homes(self, homes: Texts) -> Floats:
        """As [home, step]."""
        rows = rows_of(homes, self.homes)
        return np.where(rows[:, None] >= 0, self.limit_kw[rows], np.inf)


class HomesScheduled(Event):
    """The homes' devices were scheduled a day ahead, which gave each home its part of the position."""

    devices: Texts
    power_kw: Floats  # [device, step]
    final_kwh: Floats  # each device's state at the end of the day; NaN for a car that is away
    homes: Texts
    position_kw: Floats  # [home, step]: each home's part of the position
    unforecast_homes: tuple[str, ...] = ()  # with no history: their load and PV are left to imbalance
    pv_limits: PvLimits | None = added_field()

    def describe(self) -> str:
        flows = sold_and_bought(self.position_kw.sum(axis=0), STEP_HOURS)
        text = f"{len(self.devices):,} devices in {len(self.homes):,} homes were scheduled, for {flows}."
        if left_out := self.unforecast_homes:
            text += f" Load and PV of {len(left_out):,} homes, such as {left_out[0]}, had no history and were left out."
        return text


class DevicesDispatched(Event):
    """Devices were given set-points for each quarter-hour of the interval.

    They replace earlier set-points, except where they are NaN.
    """

    reason: str  # what the set-points follow, such as "the day-ahead schedule"
    devices: Texts  # names such as h01/battery, h01/ev and h01/heat_pump
    power_kw: Floats  # [device, step]
    pv_limit_kw: Floats | None = None  # [step], for all homes together; each gives up the same share
    pv_limits: PvLimits | None = added_field()  # each home's own; they replace all earlier ones

    def describe(self) -> str:
        total_kw = np.nansum(self.power_kw, axis=0)
        return (
            f"{len(self.devices):,} devices were set to follow {self.reason}: {total_kw[0]:+,.1f} kW at first, "
            f"then between {total_kw.min():+,.1f} and {total_kw.max():+,.1f} kW."
        ) + (f" {len(self.pv_limits.homes):,} homes are to curtail PV." if self.pv_limits else "")


class DevicesMeasured(Event):
    """The devices' power in each quarter-hour of the interval, and their state at its end, were recorded."""

    devices: Texts
    power_kw: Floats  # [device, step]
    state_kwh: Floats  # at the end; NaN for a car that is away
    battery_kwh: Floats  # [step]: in all the batteries together, at the step's end
    missed_kwh: Floats  # by each car, of its targets
    cold_degree_hours: Floats  # of each heated building, below its comfort band
    depth_wear_cost: Floats | None = added_field()  # [device, step]: on top of the flat cost, if any has it

    def describe(self) -> str:
        text = f"{len(self.devices):,} devices ran at {self.power_kw.sum(axis=0).mean():+,.1f} kW on average."
        if (missed_kwh := self.missed_kwh.sum()) > 1e-3:
            text += f" Cars left {missed_kwh:,.1f} kWh short of their targets."
        if (cold := self.cold_degree_hours.sum()) > 1e-3:
            text += f" Buildings fell {cold:,.2f} degree-hours below their comfort bands."
        return text


class MetersRead(Event):
    """The homes' meters were read for a day, giving the readings that it was settled on."""

    homes: Texts
    net_kw: Floats  # [home, step]; export is positive
    metered: Flags  # false where the reading is load, PV and devices added up, as no meter gave one
    beyond_limits_kwh: tuple[float, float] = added_field((0.0, 0.0))
    """Of the homes' connections: out, then in."""

    def describe(self) -> str:
        flows = sold_and_bought(self.net_kw.sum(axis=0), STEP_HOURS)
        share = self.metered.sum() / max(self.metered.size, 1)
        return (
            f"{len(self.homes):,} homes had {flows}; {share:.0%} of readings came from meters."
            + describe_breaches(self.beyond_limits_kwh)
        )


class PeaksAllowed(Event):
    """For a day, each home that pays for its monthly peak was given the import that its plans keep within."""

    homes: Texts
    allowance_kw: Floats  # NaN where it is left to a later run

    def describe(self) -> str:
        most_kw = np.nanmax(self.allowance_kw)
        return f"Where a peak is charged for, homes are to import at most {most_kw:,.2f} kW each."


class PeaksCharged(Event):
    """A day's highest imports were found, and the day was given its share of the month's peak charges."""

    homes: Texts
    hours: Floats  # for which each home was settled under a charge on its peak
    peak_kw: Floats  # the one that costs most
    monthly_charge: Floats  # if that were the month's peak
    charged: Floats  # for this day

    def describe(self) -> str:
        return (
            f"The homes' peaks were up to {self.peak_kw.max(initial=0):,.2f} kW, which adds "
            f"{self.charged.sum():,.2f} to the month's peak charges."
        )


def describe_breaches(beyond_limits_kwh: tuple[float, float]) -> str:
    """A sentence, led by a space, on the energy that passed the homes' connection limits; empty if none did."""
    ways = [f"{kwh:,.2f} kWh {way}" for kwh, way in zip(beyond_limits_kwh, ("out", "in"), strict=True) if kwh]
    return f" Homes went beyond their connections' limits by {' and '.join(ways)}." if ways else ""


class ReadingsSetAside(Event):
    """Readings came over the API that are impossible for their homes. No run reads them."""

    feed: str  # telemetry or meter
    names: tuple[str, ...]  # of the series
    homes: Texts  # one for each reading
    starts_s: Floats  # of each reading's interval, in seconds since 1970
    values: Floats  # [reading, name], as they were sent
    cause: str  # why the first is impossible

    def describe(self) -> str:
        others = f", and {len(self.homes) - 1:,} more with it" if len(self.homes) > 1 else ""
        return f"A {self.feed} reading was set aside{others}: {self.cause}."
