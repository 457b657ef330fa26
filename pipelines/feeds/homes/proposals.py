"""A table that could not be placed: what stands in it, and the `data` entry that would read it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from datetime import tzinfo
from typing import Any

import numpy as np

from domain.core.errors import InputError
from pipelines.feeds.homes.ev_sessions import looks_like_sessions, read_sessions, session_columns
from pipelines.feeds.tabular.channels import written_unit
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.contents import Document, Note, Part, Proposal, Readings
from pipelines.feeds.tabular.guessing import Guess, guess_series
from pipelines.feeds.tabular.mapping import MappedTable
from pipelines.feeds.tabular.options import DataOptions, SettingNeeded
from pipelines.feeds.tabular.reshaping import undated_clock, with_date_of_name, with_times_down
from pipelines.feeds.tabular.roles import FEED_OF_SERIES
from pipelines.feeds.tabular.stamps import looks_like_stamp
from pipelines.feeds.tabular.time_columns import TIME_ROLES, dated_columns

_WHY = {
    "values": "the values keep rising, like a counter's",
    "date_order": "no date shows whether the day or the month comes first",
    "decimal": "no number shows which mark is the decimal one",
    "unit": "the file states none, so it is judged from the size of the values",
    "stamps": "the times run from just after midnight up to midnight",
    "timezone": "an hour is skipped or repeated when that zone's clocks change; name the home's own zone",
}


def read_or_propose(table: TextTable, options: DataOptions, timezone: tzinfo | None) -> Iterator[Part]:
    """The series in a table of no special format, or else what it would take to read them."""
    dated = with_date_of_name(table)
    if dated is not table:
        yield Note(f"{table.name}: the rows have no date, so that in the file's name is taken.")
    mapped = MappedTable(with_times_down(dated), options, timezone)
    yield from _unplaced(mapped) if not mapped.is_placed or _is_placed_by_chance(mapped) else mapped.parts()


def _is_placed_by_chance(mapped: MappedTable) -> bool:
    """An export may have a column such as `PV (kW)` or `Energy price`, which is also the name of a series."""
    roles, stated = mapped.roles, mapped.stated
    if stated.columns or roles.registers or roles.columns.keys() & roles.series:
        return False
    if roles.series == {"energy_price"}:
        return looks_like_sessions(mapped.head)
    has_subject = stated.home or stated.profile or roles.keys.keys() & {"home", "profile"}
    return (
        not has_subject
        and all(name.endswith(("_kw", "_kwh")) for name in roles.series)
        and bool(guess_series(mapped).columns.keys() - roles.columns.keys())
    )


def _unplaced(mapped: MappedTable) -> Iterator[Part]:
    """The table's numeric columns as they stand, the settings that would read it, and a note that holds it up."""
    table, head, proposal = mapped.table, mapped.head, _proposal(mapped)
    has_times, dated = bool(mapped.roles.keys.keys() & TIME_ROLES), dated_columns(head)
    shown: Readings | None = None
    if has_times:
        try:
            shown, notes = _as_it_stands(mapped)
            yield from notes
        except InputError:
            if proposal is None:
                raise
        example = f'columns = {{ "{shown.names[0] if shown else "header"}" = "NAME" }}'
        names = [name for name in FEED_OF_SERIES if not name.startswith(("raise", "lower"))]
        cause = f"no column is a known series. Set {example}, where NAME is {', '.join(names)}"
        if mapped.roles.series:
            cause = f"only {', '.join(mapped.roles.columns)} would be read; map the columns that you want"
        elif any(map(looks_like_stamp, head.labels)):
            cause = "the first row holds values; put a header above it, such as interval_start,import_kw"
    elif len(dated) > 1:
        cause = f'{" and ".join(dated)} hold times; map one, as in columns = {{ "{dated[0]}" = "interval_start" }}'
        if proposal is None:
            raise table.error(None, cause)
    elif undated_clock(head) is not None:
        cause = "the rows have a time of day but no date; add a column, or put it in the file's name as 2025-01-31"
    else:
        cause = 'no column holds times; name it, as in columns = { when = "interval_start" }'
    kind = "table of no known series" if dated else "table without times"
    yield shown or Document(kind, {"columns": list(table.labels), "rows": len(table)})
    if proposal:
        cause += ". `flexledger inspect` proposes an entry for this file"
        yield proposal
    yield Note(str(table.error(None, cause)), blocking=True)


def _as_it_stands(mapped: MappedTable) -> tuple[Readings | None, list[Note]]:
    table, series = mapped.head, {}
    for label in table.labels:
        if label and label not in mapped.roles.keys.values():
            try:
                series[label] = (written_unit(table, label), table.numbers(label, np.nan))
            except InputError:
                continue
    if not series:
        return None, []
    timeline, nothing = mapped.timeline(table), np.zeros(len(table), np.bool_)
    if timeline.samples(nothing.astype(np.int64), nothing) is not None:
        return None, []
    periods = timeline.periods(nothing.astype(np.int64), nothing)
    shown = Readings.build(
        "", series, place=table.place, line=table.lines, start=periods.start, minutes=periods.minutes
    )
    partial = (
        [Note(f"Only the rows up to line {table.lines[-1]:,} are shown.")] if mapped.table.shelved else []
    )
    return shown.take(~np.isnat(shown.start)), timeline.notes + partial


def _proposal(mapped: MappedTable) -> Proposal | None:
    first_rows = next(mapped.table.batches())
    is_mapped = mapped.roles.series and not mapped.is_placed
    if is_mapped or not (mapped.roles.keys.keys() & TIME_ROLES or dated_columns(mapped.head)):
        return None
    if looks_like_sessions(first_rows):
        guess = Guess()
        for role, label in session_columns(first_rows, mapped.stated).items():
            guess.map(label, role)
        if "driver" not in guess.columns.values():
            guess.set("driver", "DRIVER", "no column names one; put the car's ev_driver here")
        return _tried(mapped, guess, lambda table, options: read_sessions(table, options, mapped.timezone))
    if not (guess := guess_series(mapped)).columns:
        return None
    return _tried(
        mapped,
        guess,
        lambda table, options: MappedTable(table, options, options.timezone_or(mapped.timezone)).parts(),
    )


def _tried(
    mapped: MappedTable, guess: Guess, read: Callable[[TextTable, DataOptions], Iterable[Part]]
) -> Proposal:
    """Read the first rows as guessed, and add each setting that they turn out to need."""
    stated: dict[str, Any] = mapped.stated.model_dump(exclude_defaults=True)
    first_rows = next(mapped.table.batches())
    while True:
        settings = guess.settings | stated | {"columns": guess.columns | mapped.stated.columns}
        options = DataOptions.model_validate(settings)
        try:
            parts = read(replace(first_rows, options=options), options)
            notes = [part for part in parts if isinstance(part, Note)]
        except InputError as error:
            notes = [
                Note(
                    str(error),
                    blocking=True,
                    likely=error.likely if isinstance(error, SettingNeeded) else None,
                )
            ]
        if likely := next(
            (note.likely for note in notes if note.likely and note.likely[0] not in settings), None
        ):
            guess.set(*likely, _WHY[likely[0]])
            continue
        guess.reasons += [
            f"This is still open: {note.text}" for note in notes if note.blocking or note.warning
        ]
        return Proposal(settings, tuple(guess.reasons))
