"""What each device holds at a moment. Every market derives it here, from its own books and the homes' telemetry."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo

import numpy as np

from domain.assets.ev import Stays
from domain.assets.fleet import Fleet
from domain.core.input_events import SeriesPublished
from domain.core.intervals import Interval
from domain.core.records import Flags, Floats
from domain.forecasting.ev_use import as_reported
from domain.forecasting.home_power import last_known
from pipelines.engine.model import View

LOOK_BACK_MINUTES = 15

# What a market's own records say of a window: each interval in it, with the kWh that it added to each device.
Movements = Callable[[Interval], Iterable[tuple[Interval, Floats]]]

_OF_HOMES = ("stored_kwh", "load_kw", "pv_kw")
_OF_LOADS = ("ev_stored_kwh", "ev_plugged_in", "ev_stay_hours", "indoor_c")


@dataclass(frozen=True)
class DeviceState:
    """The devices at one moment."""

    fleet: Fleet
    moment: datetime
    energy_kwh: Floats  # [device]; NaN for a car that is away, and for a device in its initial state
    heard: Flags  # [home]: whether it has reported anything lately
    plugged_in: Floats  # [car], as its charger reports; NaN if it does not
    leaves_s: Floats

    def stays(self, expected: Stays, timezone: tzinfo) -> Stays:
        """The cars' stays, put right by their chargers' reports."""
        return as_reported(expected, self.fleet.evs, self.plugged_in, self.leaves_s, self.moment, timezone)


def state_at(
    view: View,
    fleet: Fleet,
    moment: datetime,
    booked_kwh: Floats,
    movements: Movements,
    look_back_minutes: int = LOOK_BACK_MINUTES,
) -> DeviceState:
    """A device's own recent report, carried on by what it did since, comes before the books.

    A backtest's devices are simulated, so no report applies to them.
    """
    known, homes, unsaid = view.known, fleet.homes, np.full(len(fleet.evs), np.nan)
    if view.portfolio.backtest or known.latest(SeriesPublished, topic="telemetry") is None:
        return DeviceState(fleet, moment, booked_kwh, np.zeros(len(homes), np.bool_), unsaid, unsaid)
    recent = Interval(moment - timedelta(minutes=look_back_minutes), moment)
    names = _OF_HOMES + _OF_LOADS * fleet.has_loads
    values, minutes = last_known(known.series_of(homes.home, "telemetry", names, recent, 1))
    said = dict(zip(names, values, strict=True))
    said_s = dict(zip(names, recent.start.timestamp() + 60.0 * (minutes + 1), strict=True))

    def of_devices(by_name: dict[str, Floats], rows: slice, name: str) -> Floats:
        return by_name[name][fleet.home_rows[rows]] if name in by_name else np.empty(0)

    levels = (
        (fleet.battery_rows, "stored_kwh"),
        (fleet.ev_rows, "ev_stored_kwh"),
        (fleet.heat_pump_rows, "indoor_c"),
    )
    reported_kwh, reported_s = (
        np.concatenate([of_devices(each, *level) for level in levels]) for each in (said, said_s)
    )
    stored = slice(fleet.ev_rows.stop)  # a building's temperature moves too slowly to need carrying on
    for interval, added_kwh in movements(recent):
        until_s = min(interval.end, moment).timestamp()
        since_s = np.maximum(reported_s[stored], interval.start.timestamp())
        reported_kwh[stored] += (
            np.maximum(until_s - since_s, 0.0) / (60 * interval.minutes) * np.nan_to_num(added_kwh[stored])
        )
    reported_kwh[stored] = np.maximum(reported_kwh[stored], 0.0)
    reported_kwh[fleet.heat_pump_rows] = fleet.heat_pumps.heat_kwh(reported_kwh[fleet.heat_pump_rows])

    energy_kwh, cars = np.where(np.isnan(reported_kwh), booked_kwh, reported_kwh), fleet.ev_rows
    plugged_in = np.round(of_devices(said, cars, "ev_plugged_in"))
    is_there = np.where(np.isnan(plugged_in), ~np.isnan(booked_kwh[cars]), plugged_in > 0)
    charge_kwh = np.where(np.isnan(energy_kwh[cars]), fleet.evs.arrival_kwh, energy_kwh[cars])
    energy_kwh[cars] = np.where(is_there, np.minimum(charge_kwh, fleet.evs.capacity_kwh), np.nan)
    leaves_s = of_devices(said_s, cars, "ev_stay_hours") + 3600 * of_devices(said, cars, "ev_stay_hours")
    plugged_in = np.where(np.isnan(plugged_in) & is_there & ~np.isnan(leaves_s), 1.0, plugged_in)
    return DeviceState(
        fleet, moment, energy_kwh, np.asarray(~np.isnan(values).all(axis=0)), plugged_in, np.round(leaves_s)
    )
