"""Small tables whose times are not in a column, or not wholly, put into the usual shape."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.headers import CLOCK, has_times_across
from pipelines.feeds.tabular.stamps import looks_like_stamp
from pipelines.feeds.tabular.time_columns import dated_columns

_DATE_IN_NAME = re.compile(r"(?<!\d)(20\d\d)[-_.]?(0[1-9]|1[0-2])[-_.]?([0-2]\d|3[01])(?!\d)")


def with_times_down(table: TextTable) -> TextTable:
    """A table with a column for each time becomes a long one, whose last columns are `time` and `value`."""
    if not has_times_across([label for label in table.labels if label]):
        return table
    table = table.in_memory()
    timed = [at for at, label in enumerate(table.labels) if looks_like_stamp(label)]
    column, row = np.divmod(np.arange(len(table) * len(timed)), len(table))
    columns = [table.cells_at(at).take(row) for at in range(timed[0])]
    columns.append(pa.chunked_array([[table.labels[at] for at in timed]]).take(column))
    columns.append(
        pa.chunked_array([chunk for at in timed for chunk in table.cells_at(at).chunks], pa.string())
    )
    return replace(
        table,
        labels=(*table.labels[: timed[0]], "time", "value"),
        lines=table.lines[row],
        load=lambda: columns,
        units=(),
    )


def undated_clock(table: TextTable) -> str | None:
    """The column of times of day in a table that has no dates, as one day's export from SMA's portal."""
    clocks = [label for label in table.labels if CLOCK.fullmatch(table.first_text(label).strip('="'))]
    return clocks[0] if len(clocks) == 1 and not dated_columns(table) else None


def with_date_of_name(table: TextTable) -> TextTable:
    """One day's table with the date that its file's name has, or the same table if that does not apply."""
    dates = _DATE_IN_NAME.findall(table.name.rpartition("/")[2])
    if len(dates) != 1 or table.shelved or (label := undated_clock(table)) is None:
        return table
    clocks, day = table.texts(label).tolist(), "-".join(dates[0])
    stamps = [f"{day} {clock}" for clock in clocks]
    if len(clocks) > 1 and re.fullmatch(r"0?0:00(:00)?|12:00(:00)? ?AM", clocks[-1], re.IGNORECASE):
        stamps[-1] = f"{day} 24:00"
    columns = [table.cells_at(at) for at in range(len(table.labels))]
    columns[table.labels.index(label)] = pa.chunked_array([stamps])
    return replace(table, load=lambda: columns)
