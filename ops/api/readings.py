"""Telemetry and meter readings."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Annotated, Any, Literal, NotRequired

import numpy as np
from fastapi import APIRouter
from pydantic import Field, with_config
from typing_extensions import TypedDict

from domain.assets.events import ReadingsSetAside
from domain.assets.membership import Membership
from domain.core.errors import InputError
from domain.core.events import OPERATOR, Fact
from domain.core.intervals import instant
from domain.core.known import Known
from ops.api.access import Access, AsAggregator
from ops.api.fields import MAX_ROWS, STRICT, Amount, Body, Moment, Name, Number
from ops.api.receiving import OptionalKey, RawBody, Recorded, receive, sender_key
from pipelines.feeds.homes.plausibility import screen
from pipelines.feeds.publications import by_party, to_facts
from pipelines.feeds.tabular.contents import Contents, Readings
from pipelines.feeds.tabular.units import unit_of_series

router = APIRouter(tags=["readings"])

MAX_INTERVALS = 2016
# Each interval is stored with a place for every home of the request.
MAX_HOME_INTERVALS = 1_000_000
CLOCK_ALLOWANCE = timedelta(minutes=1)
_OF_CARS_AND_BUILDINGS = ("ev_plugged_in", "ev_stored_kwh", "ev_stay_hours", "indoor_c")


class _Reading(TypedDict):
    home: Name
    interval_start: Moment


@with_config(STRICT)
class TelemetryReading(_Reading):
    """Mean load, mean PV before curtailment, and the state of each device at the interval's end."""

    load_kw: NotRequired[Number | None]
    pv_kw: NotRequired[Number | None]
    stored_kwh: NotRequired[Amount | None]
    ev_plugged_in: NotRequired[bool | None]
    ev_stored_kwh: NotRequired[Amount | None]
    ev_departure: NotRequired[Moment | None]
    indoor_c: NotRequired[Number | None]


@with_config(STRICT)
class MeterReading(_Reading):
    """Mean power at the connection point, positive for export."""

    net_kw: Number


class _Readings(Body):
    resolution_minutes: Literal[1, 5, 10, 15, 30, 60]


class Telemetry(_Readings):
    """What homes report of themselves, in intervals of one length."""

    readings: Annotated[list[TelemetryReading], Field(min_length=1, max_length=MAX_ROWS, fail_fast=True)]


class MeterReadings(_Readings):
    """Readings of homes' meters, in intervals of one length."""

    readings: Annotated[list[MeterReading], Field(min_length=1, max_length=MAX_ROWS, fail_fast=True)]


class ReadingsRecorded(Recorded):
    """Where the ledger holds a request's readings, and which of them no run will read."""

    set_aside: list[int] = Field(
        description="The readings, counted from 0, that are impossible for their homes."
    )


@router.post("/telemetry")
def telemetry(
    access: AsAggregator, body: Telemetry, raw: RawBody, key: OptionalKey = None
) -> ReadingsRecorded:
    """Record what homes report. A later value for the same home and interval replaces an earlier one."""
    rows = [
        _with_stay(row, body.resolution_minutes) if "ev_departure" in row else row for row in body.readings
    ]
    given = {name for row in rows for name in row}
    names = ("load_kw", "pv_kw", "stored_kwh", *(name for name in _OF_CARS_AND_BUILDINGS if name in given))
    return _record(access, "telemetry", names, rows, body.resolution_minutes, key or raw)


@router.post("/meter-readings")
def meter_readings(
    access: AsAggregator, body: MeterReadings, raw: RawBody, key: OptionalKey = None
) -> ReadingsRecorded:
    """Record the readings that are settled on.

    If one revises an interval that is already settled, the difference is posted as a correction.
    """
    return _record(access, "meter", ("net_kw",), body.readings, body.resolution_minutes, key or raw)


def _with_stay(row: TelemetryReading, minutes: int) -> Mapping[str, Any]:
    """A departure is recorded as the hours that are left. One that has passed says nothing."""
    departure, end = row["ev_departure"], row["interval_start"] + timedelta(minutes=minutes)
    return {
        **row,
        "ev_stay_hours": (departure - end) / timedelta(hours=1) if departure and departure > end else None,
    }


def _record(
    access: Access,
    feed: str,
    names: Sequence[str],
    rows: Sequence[Mapping[str, Any]],
    minutes: int,
    identity: str | bytes,
) -> ReadingsRecorded:
    readings = _as_columns(feed, names, rows, minutes)
    _check(readings)
    set_aside: list[int] = []

    def facts_at(arrived: datetime) -> list[Fact[Any]]:
        early = readings.end.astype(np.int64) > (arrived + CLOCK_ALLOWANCE).timestamp()
        _refuse(readings, early, "its interval has not ended yet")
        membership = Membership(Known(access.known().source))
        if access.reader != OPERATOR:
            owners = membership.owners(readings.subject, readings.start.astype(np.float64))
            if (others := owners != access.reader).any():
                # Worded alike for another's home and for one that does not exist.
                name = str(readings.subject[others.argmax()])
                _refuse(readings, others, f"the homes file has no home {name!r} of yours for that time")
        impossible = screen(readings, membership).impossible
        set_aside[:] = readings.line[impossible].tolist()
        kept = Contents("request", series=[readings.take(~impossible)])
        return [
            *to_facts(kept, "", membership, None),
            *_set_aside(readings.take(impossible), membership, arrived),
        ]

    recorded = receive(access, sender_key(access, feed, identity), facts_at)
    access.service.readings_accepted.labels(feed).inc((len(readings) - len(set_aside)) * recorded.new)
    return ReadingsRecorded(**recorded.model_dump(), set_aside=set_aside)


def _set_aside(readings: Readings, membership: Membership, arrived: datetime) -> Iterator[Fact[Any]]:
    """Each aggregator's impossible readings, dated by their arrival, since their own date may be what is wrong."""
    for party, own in by_party(readings, membership) if len(readings) else ():
        event = ReadingsSetAside(
            feed=own.feed,
            names=own.names,
            homes=own.subject,
            starts_s=own.start.astype(np.float64),
            values=own.values,
            cause=screen(own, membership).first_cause,
        )
        yield Fact(event, instant(arrived), arrived, party)


def _as_columns(feed: str, names: Sequence[str], rows: Sequence[Mapping[str, Any]], minutes: int) -> Readings:
    start_s = np.array([row["interval_start"].timestamp() for row in rows])
    if (off_grid := start_s % (60 * minutes) != 0).any():
        raise InputError(f"reading {off_grid.argmax()}: interval_start is not on the {minutes}-minute grid")
    return Readings.build(
        feed,
        {
            name: (unit_of_series(name), np.array([row.get(name) for row in rows], np.float64))
            for name in names
        },
        place="reading",
        line=np.arange(len(rows)),
        subject=np.array([row["home"] for row in rows]),
        start=start_s.astype("datetime64[s]"),
        minutes=minutes,
    )


def _check(readings: Readings) -> None:
    if not len(readings):
        raise InputError("no reading holds a value")
    homes, home = np.unique(readings.subject, return_inverse=True)
    starts, start = np.unique(readings.start, return_inverse=True)
    if len(starts) > MAX_INTERVALS or len(homes) * len(starts) > MAX_HOME_INTERVALS:
        raise InputError(
            f"{len(homes):,} homes in {len(starts):,} intervals are too many for one request; the limits are "
            f"{MAX_INTERVALS:,} intervals, and {MAX_HOME_INTERVALS:,} for homes times intervals"
        )
    repeated = np.ones(len(readings), np.bool_)
    repeated[np.unique(home * len(starts) + start, return_index=True)[1]] = False
    _refuse(readings, repeated, "an earlier reading has the same home and interval")


def _refuse(readings: Readings, rows: np.ndarray, cause: str) -> None:
    if rows.any():
        raise readings.error(rows.argmax(), cause)
