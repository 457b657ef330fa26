"""The interval that each row of a time series covers."""

from dataclasses import dataclass
from datetime import tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.contents import MINUTE
from pipelines.feeds.tabular.headers import CLOCK, words
from pipelines.feeds.tabular.options import DateOrder
from pipelines.feeds.tabular.stamps import Stamps, Times, parse_stamps, to_utc

_LABELLED_ZONES = {
    "utc": "UTC",
    "gmt": "UTC",
    "wet": "Europe/Lisbon",
    "cet": "Europe/Brussels",
    "eet": "Europe/Helsinki",
    "aest": "Australia/Brisbane",
}
_RANGE = r"^(?P<start>.*\d.*?)\s+(?:-|–|to)\s+(?P<end>.*\d.*)$"
_USUAL_MINUTES = (1, 5, 10, 15, 30, 60)
# So many equal steps in a row are a change of resolution. Fewer are gaps.
_ESTABLISHED_STEPS = 12
_NO_STEP = 10**9
# Spreadsheets round times by a second or so, and some exports end an interval at 23:59:59.
_SLACK_SECONDS = 5


@dataclass(frozen=True)
class Periods:
    """Each row's interval, as its start in UTC and its length."""

    start: Times  # NaT in the hour that the clocks skip
    minutes: NDArray[np.int64]


def timezone_in_label(label: str) -> tzinfo | None:
    """The zone that a header states, as in `MTU (CET/CEST)` or `time_utc`."""
    return next((ZoneInfo(_LABELLED_ZONES[word]) for word in words(label) if word in _LABELLED_ZONES), None)


def is_range(text: str) -> bool:
    """Whether a cell reads as one time to another, such as `00:00 - 01:00`."""
    return bool(pc.match_substring_regex(pa.scalar(text), _RANGE).as_py())


def read_ranges(
    table: TextTable, column: str, timezone: tzinfo, order: DateOrder | None, series: NDArray[np.int64]
) -> Periods:
    """Each row's interval, from cells such as `01.01.2022 00:00 - 01.01.2022 01:00`."""
    return between(table, *range_ends(table, column, order), timezone, series)


def range_ends(table: TextTable, column: str, order: DateOrder | None) -> tuple[Stamps, Stamps]:
    """The start and the end in each cell. An end may leave out its date."""
    halves = pc.extract_regex(table.cells(column), _RANGE)
    table.refuse(np.array(pc.is_null(halves)), f"{column} is not a period from one time to another")
    starts, ends = (pc.struct_field(halves, half) for half in ("start", "end"))
    if is_undated := bool(CLOCK.fullmatch(ends[0].as_py())):
        dates = pc.replace_substring_regex(starts, rf"(?i) {CLOCK.pattern}$", "")
        ends = pc.binary_join_element_wise(dates, ends, " ")
    stamps = []
    for cells in (starts, ends):
        with table.naming_cell(column, cells):
            stamps.append(parse_stamps(cells, order))
    return stamps[0], past_midnight(*stamps) if is_undated else stamps[1]


def past_midnight(start: Stamps, end: Stamps) -> Stamps:
    """Ends that were given their start's date, though the day's last interval ends on the next."""
    return Stamps(end.clock + 1440 * MINUTE * (start.clock - end.clock > 120 * MINUTE), end.in_utc)


def with_closing_midnights(stamps: Stamps) -> Stamps:
    """Where each date's rows run from just after midnight up to `00:00`, that is the next day's."""
    day, second = np.divmod(stamps.clock.astype(np.int64), 86_400)
    moves = np.flatnonzero(np.diff(stamps.clock.astype(np.int64), prepend=-1))
    midnights = moves[second[moves] == 0]
    if not len(midnights) or not midnights[0]:
        return stamps
    opens = np.flatnonzero(np.diff(day, prepend=-1))
    is_closing = (day[midnights - 1] == day[midnights]) & (second[midnights - 1] >= 23 * 3600)
    if not is_closing.all() or not 0 < second[opens[-1]] <= 3600:
        return stamps
    return Stamps(stamps.clock + 1440 * MINUTE * (second == 0), stamps.in_utc)


def numbered(table: TextTable, days: Stamps, column: str, timezone: tzinfo, minutes: int | None) -> Periods:
    """Each row's interval, from its date and its number in that day.

    Numbers count the time since midnight, whatever the clocks do.
    """
    number = table.integers(column, minimum=0, maximum=300)
    first, count = int(number.min() > 0), int(number.max() + (number.min() == 0))
    minutes = minutes or next((own for own in (60, 30, 15, 5) if 1380 <= own * count <= 1500), None)
    if minutes is None:
        cause = f"{column} only reaches {number.max()}, which does not show how long an interval is"
        raise table.error(None, f"{cause}; set resolution_minutes")
    elapsed = (number - first) * minutes * MINUTE
    table.refuse(elapsed >= 1500 * MINUTE, f"{column} is past the end of a day of {minutes}-minute intervals")
    return Periods(to_utc(days, timezone) + elapsed, np.full(len(number), minutes))


def between(
    table: TextTable, start: Stamps, end: Stamps, timezone: tzinfo, series: NDArray[np.int64]
) -> Periods:
    """Each row's interval from its start and end as written, allowing for a change of the clocks."""
    table.refuse(np.isnat(start.clock) | np.isnat(end.clock), "the interval has no start or no end")
    minutes = (on_the_minute(table, end.clock) - on_the_minute(table, start.clock)) // MINUTE
    # Across a change of the clocks, or if only one end has an offset, the difference is out by whole hours.
    local = pd.DatetimeIndex(np.where(start.in_utc, end.clock, start.clock))
    before, after = (_offsets(local + pd.Timedelta(hours=hours), timezone) for hours in (-3, 3))
    unclear = (start.in_utc != end.in_utc) | ((before != after) & ~start.in_utc)
    minutes = np.where(unclear, (minutes - 1) % 60 + 1, minutes)
    # Some exports give an interval's last minute, such as 12:14, as its end.
    minutes += np.isin(minutes, (14, 29, 59)).all()
    table.refuse((minutes < 1) | (minutes > 1500), "the interval must last from a minute to a day")
    return Periods(on_the_minute(table, to_utc(start, timezone, series)), minutes)


def are_irregular(times: Times, series: NDArray[np.int64]) -> bool:
    """Whether some time is off the minute by more than a spreadsheet's rounding, or two of a series share one."""
    seconds = times.astype(np.int64)
    minute = (seconds + 30) // 60
    off_s = np.abs(seconds - 60 * minute)
    if not off_s.any() or off_s.max() > _SLACK_SECONDS:
        return bool(off_s.any())
    return bool(series_numbers(series, minute).max() < series_numbers(series, seconds).max())


def are_adrift(times: Times, series: NDArray[np.int64]) -> bool:
    """Whether times on whole minutes are a few minutes apart, and mostly off the clock's five-minute marks."""
    minute = (times.astype(np.int64) + 30) // 60
    if 2 * np.count_nonzero(minute % 5) <= len(minute):
        return False
    steps = steps_within(series, minute)
    return len(steps) > 2 and bool(1 < np.median(steps) <= 60)


def steps_within(series: NDArray[np.int64], times: NDArray[np.int64]) -> NDArray[np.int64]:
    """The time from each row to the next of its own series, in the unit of `times`."""
    order = np.lexsort([times, series])
    return np.diff(times[order])[np.diff(series[order]) == 0]


def on_the_minute(table: TextTable, times: Times) -> Times:
    """The times rounded to whole minutes. One that is more than a few seconds off is an error."""
    rounded = (times + np.timedelta64(30, "s")).astype("datetime64[m]").astype("datetime64[s]")
    table.refuse(
        abs(times - rounded) > np.timedelta64(_SLACK_SECONDS, "s"), "the time is not on a whole minute"
    )
    return rounded


def infer_minutes(seconds: NDArray[np.int64], series: NDArray[np.int64]) -> NDArray[np.int64] | None:
    """Each row's resolution, which may change along a series. None if the stamps do not show it."""
    minute = seconds // 60
    points, point_of_row = np.unique(series * _NO_STEP + minute - minute.min(), return_inverse=True)
    owner = points // _NO_STEP
    closes = np.append(np.diff(owner) != 0, True)
    opens = np.roll(closes, 1)
    gap = np.where(closes, _NO_STEP, np.append(np.diff(points), 0))
    if gap.min() > 1440:
        return None
    run = np.cumsum(np.append(True, np.diff(gap) != 0))
    established = (np.bincount(run)[run] >= _ESTABLISHED_STEPS) & np.isin(gap, _USUAL_MINUTES)
    # Until its own stamps establish a step, a series has its own finest, or else the file's.
    latest = np.maximum.accumulate(np.where(established | opens, np.arange(len(gap)), 0))
    finest = np.minimum.reduceat(gap, np.flatnonzero(opens))[np.cumsum(opens) - 1]
    step = np.where(established[latest], gap[latest], np.where(finest <= 60, finest, gap.min()))
    # A day has 23 or 25 hours when the clocks change.
    daily = np.where(np.isin(gap, (1380, 1500)), gap, 1440)
    return np.where(np.isin(step, (1380, 1440)) & (gap >= 1380), daily, np.minimum(step, gap))[point_of_row]


def series_numbers(*keys: NDArray[np.generic]) -> NDArray[np.int64]:
    """The same number for rows that agree in every key."""
    numbers = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        key = key.view(np.int64) if key.dtype.kind == "M" else key
        if (key == key[:1]).all():
            continue
        codes, distinct = pd.factorize(key, use_na_sentinel=False)
        numbers = pd.factorize(numbers * len(distinct) + codes)[0]
    return numbers


def _offsets(clock: pd.DatetimeIndex, timezone: tzinfo) -> NDArray[np.timedelta64]:
    return (
        clock - clock.tz_localize(timezone, ambiguous="NaT", nonexistent="NaT").tz_convert(None)
    ).to_numpy()
