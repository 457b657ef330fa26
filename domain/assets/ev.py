"""Electric cars: their chargers, their drivers' habits, and their stays at home."""

from collections.abc import Sequence
from datetime import datetime, time, timedelta, tzinfo
from typing import TYPE_CHECKING

import numpy as np

from domain.core.intervals import Interval
from domain.core.local_clock import step_edges_s
from domain.core.records import Flags, Floats, Ints, Record, Texts

# Events import this module, and must load without Numba, which the stores need.
if TYPE_CHECKING:
    from domain.assets.stores import Stores


class Evs(Record):
    """An aggregator's cars as parallel arrays, at most one a home. Powers and energies are already scaled."""

    home: Texts
    driver: Texts  # whose recorded sessions the car follows; "" keeps to the habit below every day
    scale: Floats  # still to be applied to a session's energy
    charge_kw: Floats
    discharge_kw: Floats  # 0 for a car that only charges
    capacity_kwh: Floats
    min_kwh: Floats  # it is never discharged below this
    target_kwh: Floats  # wanted at departure
    efficiency: Floats  # one way
    wear_cost_per_mwh: Floats  # per MWh discharged
    arrival_hour: Floats  # local time
    departure_hour: Floats  # the next day, if not after the arrival
    arrival_kwh: Floats

    @classmethod
    def none(cls) -> "Evs":
        """The table of an aggregator that has no cars."""
        return cls.model_validate(dict.fromkeys(cls.model_fields, ()))

    def __len__(self) -> int:
        return len(self.home)

    @property
    def has_recorded_drivers(self) -> bool:
        """Whether any car follows recorded sessions instead of a daily habit."""
        return bool((self.driver != "").any())


class Stays(Record):
    """Periods plugged in, in seconds since 1970."""

    car: Ints  # a row of Evs
    arrives_s: Floats
    leaves_s: Floats
    arrival_kwh: Floats

    @classmethod
    def none(cls) -> "Stays":
        """A table in which no car is ever plugged in."""
        return cls.model_validate(dict.fromkeys(cls.model_fields, ()))

    @classmethod
    def joined(cls, parts: Sequence["Stays"]) -> "Stays":
        """The stays of all the parts, one part after another."""
        return cls(**{name: np.concatenate([getattr(p, name) for p in parts]) for name in cls.model_fields})

    def where(self, kept: Flags | Ints) -> "Stays":
        """The stays that a mask or a list of rows picks."""
        return Stays(**{name: getattr(self, name)[kept] for name in Stays.model_fields})

    def without_overlaps(self) -> "Stays":
        """The stays in order of car and time, each ending no later than that car's next arrival."""
        stays = self.where(np.lexsort((self.arrives_s, self.car)))
        next_arrival_s = np.full(len(stays.car), np.inf)
        next_arrival_s[:-1] = np.where(stays.car[1:] == stays.car[:-1], stays.arrives_s[1:], np.inf)
        return stays.replace(leaves_s=np.minimum(stays.leaves_s, next_arrival_s))


def habitual_stays(evs: Evs, window: Interval, timezone: tzinfo) -> Stays:
    """Each car's daily stay, from the day before the window to its last day."""
    first, last = (moment.astimezone(timezone).date() for moment in (window.start, window.end))
    midnights = [
        datetime.combine(first + timedelta(days), time(), timezone)
        for days in range(-1, (last - first).days + 1)
    ]

    def seconds(hours: Floats) -> Floats:
        # Adding to an aware time moves the wall clock, so a habit keeps its hour when the clocks change.
        distinct, index = np.unique(hours, return_inverse=True)
        table = [[(day + timedelta(hours=hour)).timestamp() for hour in distinct] for day in midnights]
        return np.array(table)[:, index].ravel()

    return Stays(
        car=np.tile(np.arange(len(evs)), len(midnights)),
        arrives_s=seconds(evs.arrival_hour),
        leaves_s=seconds(evs.departure_hour + 24 * (evs.departure_hour <= evs.arrival_hour)),
        arrival_kwh=np.tile(evs.arrival_kwh, len(midnights)),
    )


def recorded_stays(evs: Evs, driver: Texts, arrives_s: Floats, leaves_s: Floats, drawn_kwh: Floats) -> Stays:
    """The stays of the cars that follow these drivers' charging sessions.

    A session that drew some energy is a car that arrived that far below its target.
    """
    by_driver = np.argsort(evs.driver, kind="stable")
    session, place = _ranges(
        *(np.searchsorted(evs.driver[by_driver], driver, side) for side in ("left", "right"))
    )
    car = by_driver[place]
    used_kwh = drawn_kwh[session] * evs.scale[car] * evs.efficiency[car]
    return Stays(
        car=car,
        arrives_s=arrives_s[session],
        leaves_s=leaves_s[session],
        arrival_kwh=np.maximum(evs.target_kwh[car] - used_kwh, 0.0),
    )


def plugged_in(evs: Evs, stays: Stays, window: Interval, step_minutes: int) -> Flags:
    """[car, step]: whether the car is there for the whole step."""
    edges_s = step_edges_s(window, step_minutes)
    return _share_plugged_in(*_on_grid(stays, edges_s), edges_s, len(evs)) == 1


def in_whole_steps(stays: Stays, origin: datetime, step_minutes: int) -> Stays:
    """The stays cut down to the steps that they fill, for a plan that must be level within each."""
    origin_s, step_s = origin.timestamp(), 60 * step_minutes
    arrives_s = origin_s + step_s * np.ceil((stays.arrives_s - origin_s) / step_s)
    leaves_s = origin_s + step_s * np.floor((stays.leaves_s - origin_s) / step_s)
    return stays.replace(arrives_s=arrives_s, leaves_s=leaves_s).where(arrives_s < leaves_s)


def ev_stores(evs: Evs, stays: Stays, edges_s: Floats, energy_kwh: Floats) -> "Stores":
    """The cars as stores of energy, which can run only for the share of a step that they are plugged in.

    A car takes its arrival energy in the first step of a stay, and must hold its target after the last:

        E[t+1] ≥ target − efficiency·charge_kw·(time from t+1 to departure)

    `energy_kwh` is for cars that are already there when the first step starts; NaN means as they arrived.
    """
    from domain.assets.stores import build_stores

    stays, first, end = _on_grid(stays, edges_s)
    share = _share_plugged_in(stays, first, end, edges_s, len(evs))
    stays, first, end = stays.where(first < end), first[first < end], end[first < end]
    car, (stay, step) = stays.car, _ranges(first, end)

    retention, inflow_kwh, floor_kwh = np.ones(share.shape), np.zeros(share.shape), np.zeros(share.shape)
    fresh = (stays.arrives_s >= edges_s[0]) | np.isnan(energy_kwh[car])
    retention[car[fresh], first[fresh]], inflow_kwh[car[fresh], first[fresh]] = 0.0, stays.arrival_kwh[fresh]

    floor_kwh[car[stay], step] = np.minimum(stays.arrival_kwh, evs.min_kwh[car])[stay]
    later_kwh = np.maximum(stays.leaves_s - edges_s[-1], 0) / 3600 * (evs.charge_kw * evs.efficiency)[car]
    floor_kwh[car, end - 1] = np.maximum(floor_kwh[car, end - 1], evs.target_kwh[car] - later_kwh)
    return build_stores(
        np.diff(edges_s) / 3600,
        share.shape[1],
        np.nan_to_num(energy_kwh),
        charge_gain=evs.efficiency,
        discharge_efficiency=evs.efficiency,
        wear_cost_per_mwh=evs.wear_cost_per_mwh,
        retention=retention,
        inflow_kwh=inflow_kwh,
        floor_kwh=floor_kwh,
        ceiling_kwh=evs.capacity_kwh[:, None],
        min_kw=-evs.charge_kw[:, None] * share,
        max_kw=evs.discharge_kw[:, None] * share,
    )


def missed_kwh(evs: Evs, stays: Stays, edges_s: Floats, energy_kwh: Floats) -> Floats:
    """How far below its target each car left, summed over its departures within the steps."""
    stays, first, end = _on_grid(stays, edges_s)
    left_with_kwh = np.where(first < end, energy_kwh[stays.car, end - 1], stays.arrival_kwh)
    below_kwh = np.maximum(evs.target_kwh[stays.car] - left_with_kwh, 0.0) * (stays.leaves_s <= edges_s[-1])
    return np.bincount(stays.car, below_kwh, len(evs)).astype(np.float64)


def connected_kwh(evs: Evs, stays: Stays, edges_s: Floats, energy_kwh: Floats) -> Floats:
    """What each charger reports when the last step ends, given its store's energy then. NaN if the car is away."""
    stays, first, _ = _on_grid(stays, np.append(edges_s, edges_s[-1] + 1))
    there = (stays.arrives_s <= edges_s[-1]) & (stays.leaves_s > edges_s[-1])
    has_run = first < len(edges_s) - 1
    reported_kwh = np.full(len(evs), np.nan)
    reported_kwh[stays.car[there]] = np.where(has_run, energy_kwh[stays.car], stays.arrival_kwh)[there]
    return reported_kwh


def _ranges(first: Ints, end: Ints) -> tuple[Ints, Ints]:
    """Every number in each half-open range, with the index of its range."""
    which = np.repeat(np.arange(len(first)), end - first)
    return which, np.arange(len(which)) + (end - np.cumsum(end - first))[which]


def _on_grid(stays: Stays, edges_s: Floats) -> tuple[Stays, Ints, Ints]:
    """The stays that meet the steps, with their first step and the step after their last.

    A step in which a car leaves and comes back belongs to the earlier stay, which can leave the later with none.
    """
    stays = stays.without_overlaps()
    stays = stays.where(np.maximum(stays.arrives_s, edges_s[0]) < np.minimum(stays.leaves_s, edges_s[-1]))
    first = np.maximum(np.searchsorted(edges_s, stays.arrives_s, side="right") - 1, 0)
    end = np.minimum(np.searchsorted(edges_s, stays.leaves_s), len(edges_s) - 1)
    first[1:] = np.where(stays.car[1:] == stays.car[:-1], np.maximum(first[1:], end[:-1]), first[1:])
    return stays, first, end


def _share_plugged_in(stays: Stays, first: Ints, end: Ints, edges_s: Floats, cars: int) -> Floats:
    """As [car, step]."""
    stay, step = _ranges(first, end)
    from_s, until_s = edges_s[step], edges_s[step + 1]
    inside_s = np.minimum(stays.leaves_s[stay], until_s) - np.maximum(stays.arrives_s[stay], from_s)
    share = np.zeros((cars, len(edges_s) - 1))
    share[stays.car[stay], step] = inside_s / (until_s - from_s)
    return share
