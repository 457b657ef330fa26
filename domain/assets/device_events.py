"""Cars and heat pumps, what devices were told to do, and what they did."""

import numpy as np

from domain.assets.ev import Evs
from domain.assets.heat_pump import HeatPumps
from domain.assets.homes import Homes
from domain.events import Event
from domain.records import Floats, Texts


class DevicesRegistered(Event):
    evs: Evs
    heat_pumps: HeatPumps

    def describe(self) -> str:
        return f"{len(self.evs):,} EVs and {len(self.heat_pumps):,} heat pumps were registered."


class MembersFixed(Event):
    """Whom the fact's day is settled for. Later changes to the homes do not reach its corrections."""

    homes: Homes
    evs: Evs
    heat_pumps: HeatPumps

    def describe(self) -> str:
        return f"The day is settled for {len(self.homes):,} homes."


class EvSessionsRecorded(Event):
    """Charging sessions that have ended. A later record of the same driver and arrival replaces one."""

    driver: Texts
    arrives_s: Floats  # since 1970
    leaves_s: Floats
    drawn_kwh: Floats

    def describe(self) -> str:
        return f"{len(self.driver):,} charging sessions ended, having drawn {self.drawn_kwh.sum():,.1f} kWh."


class DevicesDispatched(Event):
    """Set-points for each quarter-hour of the fact's interval. They replace earlier ones, except where NaN."""

    reason: str
    devices: Texts
    power_kw: Floats  # [device, step]
    pv_limit_kw: Floats | None = None  # [step], for all homes together; each gives up the same share

    def describe(self) -> str:
        total_kw = np.nansum(self.power_kw, axis=0)
        return (
            f"{len(self.devices):,} devices were set to follow {self.reason}: {total_kw[0]:+,.1f} kW at first, "
            f"then between {total_kw.min():+,.1f} and {total_kw.max():+,.1f} kW."
        )


class DevicesMeasured(Event):
    """What the devices did in each quarter-hour of the fact's interval."""

    devices: Texts
    power_kw: Floats  # [device, step]
    state_kwh: Floats  # at the end; NaN for a car that is away
    battery_kwh: Floats  # [step]: in all the batteries together, at the step's end
    missed_kwh: Floats  # by each car, of its targets
    cold_degree_hours: Floats  # of each heated building, below its comfort band

    def describe(self) -> str:
        text = f"{len(self.devices):,} devices ran at {self.power_kw.sum(axis=0).mean():+,.1f} kW on average."
        if (missed_kwh := self.missed_kwh.sum()) > 1e-3:
            text += f" Cars left {missed_kwh:,.1f} kWh short of their targets."
        if (cold := self.cold_degree_hours.sum()) > 1e-3:
            text += f" Buildings fell {cold:,.2f} degree-hours below their comfort bands."
        return text
