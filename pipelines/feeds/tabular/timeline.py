"""Placing the rows of an ordinary table in time."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from domain.core.text import name_key
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.contents import MINUTE, Note
from pipelines.feeds.tabular.headers import CLOCK_RANGE
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.periods import (
    Periods,
    are_adrift,
    are_irregular,
    between,
    infer_minutes,
    is_range,
    numbered,
    on_the_minute,
    past_midnight,
    range_ends,
    read_ranges,
    series_numbers,
    steps_within,
    timezone_in_label,
    with_closing_midnights,
)
from pipelines.feeds.tabular.stamps import Stamps, Times, parse_stamps, to_utc
from pipelines.feeds.tabular.time_columns import CHANGE_TIME, CLOCK_OF, TIME_ROLES, is_bare_clock


@dataclass(frozen=True)
class Timeline:
    """Reads a table's time columns, and keeps a note of what it had to assume."""

    table: TextTable
    roles: Mapping[str, str]
    options: DataOptions
    timezone: tzinfo | None
    notes: list[Note] = field(default_factory=list)

    @property
    def marks_end(self) -> bool:
        """Whether a row gives the end of its interval."""
        if self._is_numbered or {"interval_start", "interval_end"} <= self.roles.keys():
            return True
        return (
            self.options.stamps or ("end" if "interval_end" in self.roles else "start")
        ) == "end" or self._is_range

    @cached_property
    def written(self) -> Stamps:
        """Each row's first time, as it is written."""
        if self._is_range:
            return range_ends(self.table, self._column, self.table.options.date_order)[0]
        stamps = self.stamps(self._role)
        return with_closing_midnights(stamps) if CLOCK_OF[self._role] in self.roles else stamps

    def samples(self, series: NDArray[np.int64], filled: NDArray[np.bool_]) -> Times | None:
        """The moment of each row in UTC if the rows are samples, or None if they are intervals."""
        if (
            self.options.values == "interval"
            or self._is_range
            or self._is_numbered
            or {"interval_start", "interval_end"} <= self.roles.keys()
        ):
            return None
        stamps = self.written
        self.table.refuse(np.isnat(stamps.clock), f"{self._column or 'the time'} has no value")
        on_changes = CHANGE_TIME.fullmatch(name_key(self._column)) and not _are_even(stamps.clock, series)
        is_uneven = on_changes or are_irregular(stamps.clock, series) or are_adrift(stamps.clock, series)
        if self.options.values != "sample" and not is_uneven:
            return None
        times = to_utc(stamps, self._zone(self._column, stamps.in_utc.all()), series, sampled=True)
        self._check_skipped(np.isnat(times) & filled)
        return times

    def periods(
        self, series: NDArray[np.int64], filled: NDArray[np.bool_], known_at: Times | None = None
    ) -> Periods:
        """The interval that each row covers.

        `series` numbers the rows that belong together. `filled` marks those that hold a value.
        """
        # Rows that became known together are a version of their series, which has each time only once.
        version = series if known_at is None else series_numbers(series, known_at)
        is_in_versions = known_at is None or 2 * (version.max() + 1) <= len(version)
        placed, column = version if is_in_versions else series, self._column
        if self._is_numbered:
            self.table.refuse(np.isnat(self.written.clock), f"{column} has no value")
            zone = self._zone(column, self.written.in_utc.all())
            periods = numbered(
                self.table, self.written, self.roles["number"], zone, self.options.resolution_minutes
            )
        elif self._is_range:
            periods = read_ranges(
                self.table, column, self._zone(column, in_utc=False), self.table.options.date_order, placed
            )
        elif "interval_start" in self.roles and "interval_end" in self.roles:
            start, end = self.written, self.stamps("interval_end")
            if column == self.roles["interval_end"]:
                end = past_midnight(start, end)
            periods = between(self.table, start, end, self._zone(column, start.in_utc.all()), placed)
        else:
            periods = self._from_one_end(series, version, placed)
        self._check_skipped(np.isnat(periods.start) & filled)
        return periods

    def moments(self, role: str, *, optional: bool = False) -> Times:
        """A column of publication times. If optional, an empty cell is NaT."""
        column = self.roles[role]
        stamps = self.table.stamps(column)
        self.table.refuse(np.isnat(stamps.clock) & (not optional), f"{column} has no value")
        # Each row counts as a series of its own, since one publication's time repeats down its rows.
        times = to_utc(stamps, self._zone(column, stamps.in_utc.all()), np.arange(len(self.table)))
        skipped = np.isnat(times) & ~np.isnat(stamps.clock)
        self.table.refuse(skipped, f"{column} is in the hour that the clocks skip; set timezone")
        return times

    def stamps(self, role: str) -> Stamps:
        """The times of one of `TIME_ROLES` as written, from one column or from a date and a time of day."""
        column, clock = self.roles[role], self.roles.get(CLOCK_OF[role])
        if "number" in self.roles and not self._is_numbered:
            clock = self.roles["number"]
        cells = self.table.cells(column)
        if clock is not None:
            # A workbook's dates come with a time of midnight.
            dates = pc.replace_substring_regex(cells, "[T ]00:00:00$", "")
            if not pc.any(pc.match_substring_regex(dates, r":|^\d{10}|^\d{5}[.,]\d")).as_py():
                joined = pc.binary_join_element_wise(dates, self._times_of_day(clock, role), " ")
                cells = pc.utf8_trim_whitespace(joined)
        if "offset" in self.roles and not self.options.timezone:
            zoned = pc.binary_join_element_wise(cells, self.table.cells(self.roles["offset"]), " ")
            is_open = pc.match_substring_regex(cells, r"(?i)[ t]\d\d?:\d\d(:\d\d)?( ?[ap]m)?$")
            cells = pc.if_else(is_open, pc.utf8_trim_whitespace(zoned), cells)
        with self.table.naming_cell(column, cells):
            return parse_stamps(cells, self.table.options.date_order)

    @cached_property
    def _role(self) -> str:
        return next(role for role in TIME_ROLES if role in self.roles)

    @property
    def _column(self) -> str:
        return self.roles[self._role]

    @cached_property
    def _is_range(self) -> bool:
        return is_range(self.table.first_text(self._column))

    @cached_property
    def _is_numbered(self) -> bool:
        """Whether a column counts the intervals of each day. Hours from 0 to 23 are those of the clock."""
        if "number" not in self.roles:
            return False
        number = self.table.integers(self.roles["number"])
        return bool(
            number.min() > 0 or number.max() > 23 or self.options.resolution_minutes not in (None, 60)
        )

    def _times_of_day(self, column: str, role: str) -> pa.ChunkedArray:
        if column == self.roles.get("number"):
            return pc.replace_substring_regex(self.table.cells(column), r"^(\d+).*", r"\1:00")
        if is_bare_clock(column, self.table.first_text(column)):
            cells = self.table.cells(column)
            self.table.refuse(np.array(pc.equal(cells, "")), f"{column} has no value")
            return pc.utf8_lpad(cells, 4, "0")
        half = r"\2" if role == "interval_end" else r"\1"
        return pc.replace_substring_regex(self.table.cells(column), f"(?i)^{CLOCK_RANGE.pattern}$", half)

    def _from_one_end(
        self, series: NDArray[np.int64], version: NDArray[np.int64], placed: NDArray[np.int64]
    ) -> Periods:
        stamps, marks_end = self.written, self.marks_end
        self.table.refuse(np.isnat(stamps.clock), f"{self._column or 'the time'} has no value")
        zone = self._zone(self._column, stamps.in_utc.all())
        stamps = Stamps(on_the_minute(self.table, stamps.clock), stamps.in_utc)
        times = _ends_in_utc(stamps, zone, placed) if marks_end else to_utc(stamps, zone, placed)
        minutes = self._minutes(times, series, marks_end)
        if not marks_end:
            self._check_side(times, minutes)
        # A long version may have a resolution of its own. A few revised rows say nothing of theirs.
        if version is not series and (is_long := np.bincount(version)[version] > 12).any():
            minutes[is_long] = self._minutes(times[is_long], version[is_long], marks_end)
        return Periods(times - minutes * MINUTE if marks_end else times, minutes)

    def _check_side(self, times: Times, minutes: NDArray[np.int64]) -> None:
        """Whole days whose times run from one interval after midnight up to midnight are marked by their ends."""
        is_stated = self.options.stamps or self.options.values or name_key(self._column) == "intervalstart"
        if is_stated or np.isnat(times).all():
            return
        seconds = np.where(np.isnat(times), np.nan, times.astype(np.float64))
        first, last = int(np.nanargmin(seconds)), int(np.nanargmax(seconds))
        if len(times) < 24 or minutes[first] > 60:
            return
        clocks = self.written.clock[[first, last]]
        for at, row in enumerate((first, last)):
            text = self.table.cells(self._column)[row].as_py()
            if offset := re.search(r":\d\d\D*([-+])(\d\d):?(\d\d)$", text):
                clocks[at] += int(f"{offset[1]}1") * (60 * int(offset[2]) + int(offset[3])) * MINUTE
        if ((clocks - clocks.astype("datetime64[D]")) // MINUTE).tolist() == [minutes[first], 0]:
            cause = (
                "the times run from just after midnight up to midnight, as the ends of intervals do, but they are "
                'taken as starts. Set stamps = "end" or "start"'
            )
            self.notes.append(
                Note(str(self.table.error(None, cause)), warning=True, likely=("stamps", "end"))
            )

    def _minutes(self, times: Times, series: NDArray[np.int64], marks_end: bool) -> NDArray[np.int64]:
        minutes = np.full(len(times), self.options.resolution_minutes or 1)
        dated = ~np.isnat(times)
        if self.options.resolution_minutes or not dated.any():
            return minutes
        seconds = times[dated].astype(np.int64)
        inferred = infer_minutes(-seconds if marks_end else seconds, series[dated])
        if inferred is None:
            cause = (
                "the times do not show how long an interval is; set resolution_minutes, or add interval_end"
            )
            if len(np.unique(series_numbers(series[dated], seconds))) > len(np.unique(series[dated])):
                cause += ". These rows are over a day apart, and totals of weeks or months cannot be read"
            raise self.table.error(0, cause)
        minutes[dated] = inferred
        return minutes

    def _zone(self, column: str, in_utc: bool | np.bool_) -> tzinfo:
        if not self.options.timezone and (labelled := timezone_in_label(column)):
            return labelled
        if not in_utc and not self.options.timezone:
            taken = (
                f"taken as {self.timezone}" if self.timezone else "shown as UTC, and ingested as market time"
            )
            self.notes.append(
                Note(f"The times have no offset and are {taken}. Set timezone if that is wrong.")
            )
        return self.timezone or UTC

    def _check_skipped(self, rows: NDArray[np.bool_]) -> None:
        """Values at a time that never was are the only sign that a file is in another time zone."""
        if not self.options.timezone:
            cause = f"this time does not exist in {self.timezone or 'that zone'}, as the clocks went forward"
            self.table.refuse(
                rows, f'{cause}. Set timezone: to "UTC", say, or to the local zone to leave it out'
            )
        elif rows.any():
            self.notes.append(Note(f"{rows.sum()} rows in the hour that the clocks skip are left out."))


def _ends_in_utc(stamps: Stamps, zone: tzinfo, series: NDArray[np.int64]) -> Times:
    """An end at the instant the clocks change is written on the old clock by some, on the new by others."""
    on_old_clock = to_utc(Stamps(stamps.clock - MINUTE, stamps.in_utc), zone, series) + MINUTE
    on_new_clock = to_utc(stamps, zone, series)

    def intervals(times: Times) -> int:
        return len(np.unique(series_numbers(series, times)[~np.isnat(times)]))

    return max(on_old_clock, on_new_clock, key=intervals)


def _are_even(times: Times, series: NDArray[np.int64]) -> bool:
    return len(np.unique(steps_within(series, times.astype(np.int64)))) < 2
