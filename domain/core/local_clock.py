"""Where the steps of a window fall on the wall clock, which is what habits and prices follow."""

from datetime import datetime, tzinfo
from functools import lru_cache

import numpy as np

from domain.core.intervals import Interval
from domain.core.records import Floats, Ints
from domain.core.text import name_key

DAY_MINUTES = 24 * 60
_local_day = lru_cache(maxsize=64)(Interval.local_day)
# The zones whose people do not live by market time.
_LOCAL_CLOCKS = {
    "NSW1": "Australia/Sydney",
    "SA1": "Australia/Adelaide",
    "TAS1": "Australia/Hobart",
    "VIC1": "Australia/Melbourne",
    **dict.fromkeys(("GB", "IE", "PT"), "Europe/London"),
    **dict.fromkeys(("BG", "EE", "FI", "GR", "LT", "LV", "RO"), "Europe/Helsinki"),
}


def local_timezone_name(zone: str, market_timezone_name: str) -> str:
    """The time zone that homes in a market zone keep, also where it is spelt as ENTSO-E does: `IE(SEM)`."""
    return _LOCAL_CLOCKS.get(name_key(zone.partition("(")[0]).upper(), market_timezone_name)


def step_count(window: Interval, step_minutes: int) -> int:
    """How many whole steps fit in the window."""
    return round(window.minutes) // step_minutes


def step_edges_s(window: Interval, step_minutes: int | Ints) -> Floats:
    """Where the window's steps start, and the last one ends, in seconds since 1970. They may differ in length."""
    if isinstance(step_minutes, int):
        return window.start.timestamp() + 60.0 * step_minutes * np.arange(
            step_count(window, step_minutes) + 1
        )
    return window.start.timestamp() + 60.0 * np.concatenate([[0], step_minutes.cumsum()])


def day_of(moment: datetime, timezone: tzinfo) -> Interval:
    """The local calendar day that holds a moment."""
    return _local_day(moment.astimezone(timezone).date(), timezone)


def days_overlapping(period: Interval, timezone: tzinfo) -> list[Interval]:
    """The whole local calendar days that share any time with a period."""
    return Interval(day_of(period.start, timezone).start, period.end).local_days(timezone)


@lru_cache(maxsize=64)
def local_steps(window: Interval, step_minutes: int, timezone: tzinfo) -> tuple[Ints, Ints]:
    """Each step's local date as an ordinal, and its number within a 24-hour day."""
    starts_s = window.start.timestamp() + 60 * step_minutes * np.arange(step_count(window, step_minutes))
    local = [datetime.fromtimestamp(start_s, timezone) for start_s in starts_s.tolist()]
    days = np.array([moment.toordinal() for moment in local])
    slots = np.array([(moment.hour * 60 + moment.minute) // step_minutes for moment in local])
    days.flags.writeable = slots.flags.writeable = False
    return days, slots
