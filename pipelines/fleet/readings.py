"""The recorded series, cars and buildings of a fleet, in quarter-hours."""

from datetime import timedelta
from math import gcd
from typing import NamedTuple

import numpy as np

from domain.assets.ev import Evs, Stays, recorded_stays
from domain.assets.events import DevicesRegistered, EvSessionsRecorded, MembersFixed
from domain.assets.fleet import Fleet
from domain.assets.membership import registration_of
from domain.core.errors import NotReady
from domain.core.input_events import SeriesPublished
from domain.core.intervals import Interval, format_utc, instant
from domain.core.known import Known
from domain.core.quarter_hours import STEP_MINUTES, step_of, step_start
from domain.core.records import Floats, Texts
from domain.core.series import NO_SUBJECT, assemble
from pipelines.engine.model import View


class Series(NamedTuple):
    """One named quantity of a feed, and what its forecast must respect."""

    feed: str
    name: str
    lowest: float = -np.inf
    follows_sun: bool = False  # rather than the wall clock

    @property
    def topic(self) -> str:
        """The topic under which our forecasts of it are recorded."""
        return f"{self.feed}.{self.name}"

    @property
    def supplied(self) -> "Series":
        """Where a user's own forecast of it is recorded."""
        return self._replace(feed=f"{self.feed}_forecast")

    def values(self, known: Known, window: Interval, subjects: Texts = NO_SUBJECT) -> Floats:
        """[subject, step], NaN where unknown."""
        return known.series_of(subjects, self.feed, [self.name], window, STEP_MINUTES)[0]

    def is_intermediate(self, known: Known, window: Interval) -> bool:
        """Whether some step has only a value that its publisher marks as not yet final."""
        final = [
            each
            for each in known.between(SeriesPublished, window, topic=self.feed)
            if not each.event.intermediate
        ]
        lacks_final = np.isnan(assemble(final, [self.name], window, STEP_MINUTES)[0])
        return bool((lacks_final & ~np.isnan(self.values(known, window))).any())


DAY_AHEAD_PRICE = Series("day_ahead", "day_ahead_price")
IMBALANCE_PRICES = (Series("imbalance", "imbalance_long_price"), Series("imbalance", "imbalance_short_price"))
IMBALANCE_ESTIMATE = Series("imbalance_estimate", "estimated_imbalance_price")
TEMPERATURE = Series("weather", "temperature_c", follows_sun=True)
METER = Series("meter", "net_kw")


def lay(target: Floats, window: Interval, interval: Interval, values: Floats) -> None:
    """Copy the values for an interval over those for the window, where the two meet and they are not NaN."""
    first = step_of(interval.start, window)
    values = values[:, max(-first, 0) : target.shape[1] - first]
    np.copyto(target[:, max(first, 0) :][:, : values.shape[1]], values, where=~np.isnan(values))


def complete(values: Floats, what: str, window: Interval, homes: Texts | None = None) -> Floats:
    """The values, or NotReady naming the first one that is missing."""
    missing = np.argwhere(np.isnan(values))
    if len(missing):
        whose = "" if homes is None else f" of home {homes[missing[0, 0]]}"
        raise NotReady(f"no {what}{whose} is known for {format_utc(step_start(window, missing[0, -1]))}")
    return values


def fleet_of(view: View, aggregator: str) -> Fleet:
    """An aggregator's homes and devices: those fixed for the view's interval, or else the latest."""
    fixed = view.known.covering(MembersFixed, view.interval, party=aggregator)
    if fixed and fixed.interval == view.interval:
        return Fleet(fixed.event.homes, fixed.event.evs, fixed.event.heat_pumps)
    return registered_fleet(view, aggregator)


def registered_fleet(view: View, aggregator: str) -> Fleet:
    """An aggregator's homes and devices as the registrations have them for the view's interval."""
    registered, since = registration_of(view.known, aggregator, view.interval)
    if not len(registered.homes):
        return Fleet.of_homes(registered.homes)
    devices = view.known.covering(DevicesRegistered, instant(since), party=aggregator)
    if devices is None:
        return Fleet.of_homes(registered.homes_at(since))
    return Fleet(registered.homes_at(since), *devices.event.of_rows(registered.rows_at(since)))


def has_meter_reading(view: View) -> bool:
    """Whether a meter has given anything for the reader's homes in the view's interval."""
    readings = view.known.between(SeriesPublished, view.interval, topic=METER.feed)
    if not readings or not len(homes := view.homes_of(view.known.reader).home):
        return False
    grain_minutes = gcd(round(view.interval.minutes), *(fact.event.step_minutes for fact in readings))
    return not np.isnan(assemble(readings, [METER.name], view.interval, grain_minutes, homes)).all()


def sessions_of(known: Known, evs: Evs, window: Interval) -> Stays:
    """The recorded stays in and just around the window."""
    if not evs.has_recorded_drivers:
        return Stays.none()
    step = timedelta(minutes=STEP_MINUTES)
    around = Interval(window.start - step, window.end + step)
    events = [fact.event for fact in known.between(EvSessionsRecorded, around)]
    driver = np.concatenate([np.empty(0, np.str_), *(event.driver for event in events)])
    numbers = [np.empty((3, 0)), *(np.stack([e.arrives_s, e.leaves_s, e.drawn_kwh]) for e in events)]
    arrives_s, leaves_s, drawn_kwh = np.concatenate(numbers, axis=1)
    _, newest_first = np.unique(np.rec.fromarrays([driver, arrives_s])[::-1], return_index=True)
    kept = len(driver) - 1 - newest_first
    return recorded_stays(evs, driver[kept], arrives_s[kept], leaves_s[kept], drawn_kwh[kept])
