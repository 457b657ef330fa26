"""Tables with a row for each day and a column for each interval."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.headers import CLOCK, CLOCK_RANGE, interval_columns
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.periods import timezone_in_label
from pipelines.feeds.tabular.stamps import Stamps, to_utc
from pipelines.feeds.tabular.time_columns import dated_columns, is_clock

VALUE = "value"
_DAY_MINUTES = 1440


@dataclass(frozen=True)
class DayLayout:
    """Where a table has its date and its intervals."""

    date: str
    positions: list[int]  # of the intervals' columns
    start_minutes: list[int]  # after midnight
    minutes: int

    def unfolded(self, table: TextTable, options: DataOptions, timezone: tzinfo | None) -> TextTable:
        """The table with a row for each interval. Its date says when that starts, and its last column is `value`."""
        days, count = table.stamps(self.date), len(self.positions)
        table.refuse(np.isnat(days.clock), f"{self.date} has no value")
        # A table with room for a 25th hour counts the time since midnight, whatever the clocks do.
        is_elapsed = max(self.start_minutes) >= _DAY_MINUTES
        if is_elapsed:
            zone = (None if options.timezone else timezone_in_label(self.date)) or timezone or UTC
            days = Stamps(to_utc(days, zone), np.ones(len(table), np.bool_))
        row, column = np.divmod(np.arange(len(table) * count), count)
        offset = np.array(self.start_minutes)[column]
        starts = pa.array(days.clock[row] + offset * np.timedelta64(60, "s")).cast(pa.string())
        starts = pc.binary_join_element_wise(
            starts, pa.array(["", "Z"]).take(days.in_utc[row].astype(np.int8)), ""
        )
        cells = [table.cells_at(position) for position in range(len(table.labels))]
        stacked = pa.chunked_array(
            [chunk for at in self.positions for chunk in cells[at].chunks], pa.string()
        )
        values = stacked.take(column * len(table) + row)
        kept = [
            at
            for at, label in enumerate(table.labels)
            if at not in self.positions and label.casefold() != VALUE
        ]
        columns = [
            pa.chunked_array([starts]) if table.labels[at] == self.date else cells[at].take(row)
            for at in kept
        ]
        unfolded = replace(
            table,
            labels=(*(table.labels[at] for at in kept), VALUE),
            lines=table.lines[row],
            load=lambda: [*columns, values],
            units=(*[""] * len(kept), *table.units[self.positions[0] :][:1]),
        )
        return unfolded.where((offset < _DAY_MINUTES) | np.array(pc.not_equal(values, "")))

    def settings(self, options: DataOptions) -> DataOptions:
        """The options under which the unfolded table is read."""
        columns = options.columns | {self.date: "interval_start"}
        return options.model_copy(
            update={"resolution_minutes": self.minutes, "stamps": "start", "columns": columns}
        )


def day_layout(table: TextTable, options: DataOptions) -> DayLayout | None:
    """The layout of a table that has a row for each day, or None for any other."""
    positions = interval_columns(table.labels)
    labels = [table.labels[position] for position in positions]
    if not labels or options.columns.keys() & labels:
        return None
    mapped = [table.label(name) for name, role in options.columns.items() if role == "interval_start"]
    dates = mapped or dated_columns(table, labels)
    if not dates or re.search(r"\d:\d", re.sub(r"00:00(:00)?\S*$", "", table.first_text(dates[0]))):
        return None
    if not is_clock(labels[0]):
        # Numbered columns beside a time of day are homes or meters.
        has_times = any(is_clock(table.first_text(label)) for label in table.labels)
        texts = table.cells(dates[0]).slice(0, 2).to_pylist()
        if has_times or len({re.sub(r"^.*?[T ](?=\d\d?:)", "", text) for text in texts if ":" in text}) > 1:
            return None
        minutes = 60 // round(len(labels) / 24)
        return DayLayout(dates[0], positions, [minutes * number for number in range(len(labels))], minutes)
    marks = np.array([_minute_of_day(label) for label in labels])
    steps = set((np.diff(marks) % _DAY_MINUTES).tolist())
    if len(steps) > 1 or 0 in steps:
        raise table.error(
            None, f"the columns from {labels[0]} to {labels[-1]} are not equal steps of one day"
        )
    (minutes,) = steps
    is_end = (
        options.stamps == "end" if options.stamps else marks[0] == minutes and marks[-1] % _DAY_MINUTES == 0
    )
    first = marks[0] - (minutes if is_end and not CLOCK_RANGE.fullmatch(labels[0]) else 0)
    return DayLayout(
        dates[0], positions, [int(first) + minutes * number for number in range(len(labels))], minutes
    )


def _minute_of_day(label: str) -> int:
    clock = CLOCK.match(label)
    assert clock
    hour, minute = map(int, re.findall(r"\d+", clock[0])[:2])
    half = clock[0][-2:].lower()
    return 60 * (hour % 12 + 12 * (half == "pm") if half in ("am", "pm") else hour) + minute
