"""When cars will be plugged in, and how much they will need."""

from datetime import datetime, tzinfo

import numpy as np

from domain.assets.ev import Evs, Stays, habitual_stays
from domain.core.intervals import Interval
from domain.core.records import Flags, Floats

DAY_S = 86_400
_FEWEST_SESSIONS = 3
# Few cars arrive at this hour, so arrival times counted from it have a meaningful median.
_QUIET_HOUR = 4


def learned_habits(evs: Evs, history: Stays, now: datetime, timezone: tzinfo) -> Evs:
    """The cars with each recorded driver's median arrival and stay, and the energy of an average day.

    Days away from home count in that average.
    """
    history = history.without_overlaps()
    hours = np.array([_local_hour(arrives_s, timezone) for arrives_s in history.arrives_s.tolist()])
    arrival = evs.arrival_hour.copy()
    departure = evs.departure_hour.copy()
    arrival_kwh = evs.arrival_kwh.copy()
    for car in np.flatnonzero(np.bincount(history.car, minlength=len(evs)) >= _FEWEST_SESSIONS):
        own = slice(*np.searchsorted(history.car, [car, car + 1]))
        stay_hours = np.clip(np.median(history.leaves_s[own] - history.arrives_s[own]) / 3600, 1, 23)
        days = max((now.timestamp() - history.arrives_s[own].min()) / DAY_S, 1.0)
        daily_kwh = (evs.target_kwh[car] - history.arrival_kwh[own]).sum() / days
        arrival[car] = (np.median((hours[own] - _QUIET_HOUR) % 24) + _QUIET_HOUR) % 24
        departure[car] = (arrival[car] + stay_hours) % 24
        arrival_kwh[car] = max(evs.target_kwh[car] - daily_kwh, 0.0)
    return evs.replace(arrival_hour=arrival, departure_hour=departure, arrival_kwh=arrival_kwh)


def stay_scenarios(
    evs: Evs, history: Stays, window: Interval, now: datetime, timezone: tzinfo, count: int
) -> list[Stays]:
    """Several ways in which the cars may come and go during the window.

    Each scenario repeats an earlier day, the latest whole one first. Other cars keep their habit.
    """
    habits = habitual_stays(evs, window, timezone)
    habits = habits.where(~np.isin(habits.car, history.car))
    nearest = int(np.ceil((window.end - now).total_seconds() / DAY_S))
    first_s = history.arrives_s.min(initial=now.timestamp())
    choices = max(int((window.start.timestamp() - first_s) // DAY_S) - nearest + 1, 1)
    shifts_s = [(nearest + scenario % choices) * DAY_S for scenario in range(count)]
    moved = [
        history.replace(arrives_s=history.arrives_s + s, leaves_s=history.leaves_s + s) for s in shifts_s
    ]
    return [Stays.joined([habits, stays]) for stays in moved]


def given_presence(expected: Stays, present: Flags, now: datetime) -> Stays:
    """Expected stays, put right by who is plugged in now.

    A car that is there stays until its next expected departure. One that is overdue is not counted on.
    """
    now_s = now.timestamp()
    stays = expected.without_overlaps()
    stays = stays.where((stays.leaves_s > now_s) & (present[stays.car] | (stays.arrives_s > now_s)))
    current = present[stays.car] & (np.diff(stays.car, prepend=-1) != 0)
    return stays.replace(arrives_s=np.where(current, now_s - DAY_S, stays.arrives_s))


def as_reported(
    expected: Stays, evs: Evs, plugged_in: Floats, leaves_s: Floats, now: datetime, timezone: tzinfo
) -> Stays:
    """Stays put right by what chargers say: whether each car is there, and when it leaves. NaN says nothing."""
    heard, present, now_s = ~np.isnan(plugged_in), plugged_in > 0, now.timestamp()
    if not heard.any():
        return expected
    own = expected.where(heard[expected.car] & (expected.leaves_s > now_s))
    habits = habitual_stays(evs, Interval.of(now, 24 * 60), timezone)
    unexpected = present & (np.bincount(own.car, minlength=len(evs)) == 0)
    own = given_presence(Stays.joined([own, habits.where(unexpected[habits.car])]), present, now)
    is_current = own.arrives_s < now_s
    said_s = np.where(present & (leaves_s > now_s), leaves_s, np.nan)[own.car]
    own = own.replace(leaves_s=np.where(is_current & ~np.isnan(said_s), said_s, own.leaves_s))
    return Stays.joined(
        [expected.where(~heard[expected.car]), own.where(is_current | ~(own.arrives_s < said_s))]
    )


def _local_hour(moment_s: float, timezone: tzinfo) -> float:
    local = datetime.fromtimestamp(moment_s, timezone)
    return local.hour + local.minute / 60
