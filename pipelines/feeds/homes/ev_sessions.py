"""Tables of EV charging sessions."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import UTC, datetime, tzinfo
from functools import partial

import numpy as np
import pyarrow.compute as pc

from domain.assets.events import EvSessionsRecorded
from domain.assets.homes import Homes
from domain.core.errors import InputError
from domain.core.events import OPERATOR, Fact
from domain.core.intervals import Interval
from domain.core.records import Flags, Floats
from domain.core.text import name_key, suggestion
from pipelines.feeds.tabular.channels import written_unit
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.contents import Document, Note, Part
from pipelines.feeds.tabular.headers import words
from pipelines.feeds.tabular.numbers import MISSING
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.periods import timezone_in_label
from pipelines.feeds.tabular.registers import number_columns
from pipelines.feeds.tabular.roles import SESSION_KEYS
from pipelines.feeds.tabular.stamps import looks_like_stamp, parse_stamps, to_utc
from pipelines.feeds.tabular.time_columns import dated_columns, is_clock, on_side
from pipelines.feeds.tabular.timeline import Timeline
from pipelines.feeds.tabular.units import convert

_HOUR_S = 3600
_LARGEST_SESSION_KWH = 500
# Our own names, then those of the Trondheim data set.
_LAYOUTS = (SESSION_KEYS, ("User_ID", "Start_plugin", "End_plugout", "El_kWh"))
# Who charged, or failing that where, from the most telling word.
_DRIVER_WORDS = (
    "driver",
    "user",
    "rfid",
    "card",
    "tag",
    "token",
    "vehicle",
    "charger",
    "chargepoint",
    "station",
)
_ENERGY = re.compile("energ|kwh|watthours|volume|consum|verbru|forbruk")
_NOT_DRAWN = re.compile("price|cost|start|stop|end$|solar|green|perkwh|zähler|meter")
# How long the car was plugged in. How long it charged says nothing of when it left.
_STAY = re.compile(
    "(total|session|plugin|connection)?(duration|duur|dauer)(gesamt)?|(connected|plugged|session)time"
)
_SECONDS_IN = {"s": 1, "sec": 1, "seconds": 1, "min": 60, "minutes": 60, "h": _HOUR_S, "hours": _HOUR_S}


def looks_like_sessions(table: TextTable) -> bool:
    """Whether rows have a start, an end and an energy, and last as unevenly as a car's stays do."""
    columns = session_columns(table, DataOptions())
    if not {"arrival", "departure", "energy_kwh"} <= columns.keys():
        return False
    try:
        undecided = replace(table, options=table.options.model_copy(update={"date_order": None}))
        ended = undecided.where(_has_value(table, columns["departure"]))
        arrives_s, leaves_s = _stays(ended, DataOptions(), columns, UTC)
    except InputError:
        return "driver" in columns
    stays_s = leaves_s - arrives_s
    lengths = len(np.unique(stays_s))
    if 2 * lengths > len(stays_s) > 1 or lengths > 20:
        return True
    # A charger's own meter has intervals, which follow each other.
    are_chained = (
        2 * np.isin(leaves_s // 60, [arrives_s // 60, arrives_s // 60 - 1]).sum() >= len(stays_s) > 2
    )
    return "driver" in columns and bool(stays_s.any()) and not are_chained


def session_columns(table: TextTable, options: DataOptions) -> dict[str, str]:
    """The label of each of a session's fields: as mapped, by its own name, or else by the words in the header."""
    for name, role in options.columns.items():
        if role not in SESSION_KEYS:
            hint = suggestion(role, SESSION_KEYS) or f"; choose from {', '.join(SESSION_KEYS)}"
            raise table.error(
                None, f"columns maps {name!r} to {role!r}, which charging sessions do not have{hint}"
            )
    labels = {table.label(name): role for name, role in options.columns.items()}
    found = {role: label for label, role in labels.items() if not is_clock(table.first_text(label))}
    for layout in _LAYOUTS:
        found = {
            role: table.label(name)
            for role, name in zip(SESSION_KEYS, layout, strict=True)
            if table.has(name)
        } | found
    dated = dated_columns(table, found.values())
    measured = [
        label for label in number_columns(table, found.values()) if not _NOT_DRAWN.search(name_key(label))
    ]
    others = [
        label for label in table.labels if label not in (*found.values(), *dated) and table.first_text(label)
    ]
    drivers = [
        label for word in _DRIVER_WORDS for label in others if word in (*words(label), name_key(label))
    ]
    clocks = [label for label in others if is_clock(table.first_text(label))]
    likely = {
        "driver": sorted(drivers, key=lambda label: not _has_value(table, label).all()),
        "arrival": on_side(dated, "start") or dated[: len(dated) == 1],
        "departure": [
            *on_side(dated, "end"),
            *(label for label, role in labels.items() if role == "departure"),
            *(label for label in others if _is_stay(label)),
            *on_side(clocks, "end"),
        ],
        "energy_kwh": [label for label in measured if _ENERGY.search(name_key(label))],
    }
    return {role: found.get(role) or own[0] for role, own in likely.items() if role in found or own}


def read_sessions(table: TextTable, options: DataOptions, timezone: tzinfo | None) -> Iterator[Part]:
    """The charging sessions that have ended, each known from the end of the hour in which the car left."""
    columns = session_columns(table, options)
    if options.driver and "driver" not in options.columns.values():
        columns.pop("driver", None)
    for role in SESSION_KEYS:
        if role not in columns and not (role == "driver" and options.driver):
            raise table.error(
                None, f'no column is the sessions\' {role}; name it, as in columns = {{ header = "{role}" }}'
            )
    stated = set(map(name_key, (*options.columns, *_LAYOUTS[0], *_LAYOUTS[1])))
    if guessed := [
        f"{label!r} as {role}" for role, label in columns.items() if name_key(label) not in stated
    ]:
        yield Note(f"{table.name}: took {', '.join(guessed)}. Map them under columns if that is wrong.")
    for role in ("departure", "energy_kwh", "driver"):
        if role in columns and not (filled := _has_value(table, columns[role])).all():
            if not filled.any() and role != "departure":
                raise table.error(0, f"{columns[role]} is empty in every row")
            lack = f"{(~filled).sum():,} sessions have no {role} and are left out"
            yield Note(f"{table.name}: {lack}", warning=role == "driver")
            table = table.where(filled)
    arrival, departure = columns["arrival"], columns["departure"]
    zone = (None if options.timezone else timezone_in_label(arrival)) or timezone
    if zone is None and not table.stamps(arrival).in_utc.all():
        yield Note(f"{table.name}: times have no offset; a portfolio reads them in its market's time")
    arrives_s, leaves_s = _stays(table, options, columns, zone or UTC)
    # An hour's slack lets through a session that spans the autumn change of clocks.
    table.refuse(leaves_s <= arrives_s - _HOUR_S, f"{departure} is before {arrival}")
    sessions = EvSessionsRecorded(
        driver=table.texts(columns["driver"]) if "driver" in columns else np.full(len(table), options.driver),
        arrives_s=arrives_s,
        leaves_s=np.maximum(leaves_s, arrives_s),
        drawn_kwh=_drawn_kwh(table, options, columns["energy_kwh"]),
    )
    summary = {
        "sessions": len(table),
        "drivers": len(np.unique(sessions.driver)),
        "energy_kwh": round(float(sessions.drawn_kwh.sum()), 3),
    }
    yield Document("EV charging sessions", summary, partial(_facts, sessions))


def _has_value(table: TextTable, column: str) -> Flags:
    return ~np.isin(np.strings.lower(table.texts(column, "")), MISSING)


def _is_stay(label: str) -> bool:
    return bool(_STAY.fullmatch(name_key(re.sub(r"[\[(].*", "", label))))


def _stays(
    table: TextTable, options: DataOptions, columns: Mapping[str, str], zone: tzinfo
) -> tuple[Floats, Floats]:
    """When each car arrived and left. Its departure may be given by the stay's length, or by a time of day alone."""
    arrives_s, departure = _seconds(table, options, columns, "arrival", zone), columns["departure"]
    first = table.first_text(departure)
    if looks_like_stamp(first) or not (_is_stay(departure) or is_clock(first)):
        return arrives_s, _seconds(table, options, columns, "departure", zone)
    if _is_stay(departure) or not on_side([departure], "end"):
        return arrives_s, arrives_s + _lengths_s(table, departure)
    dates = pc.replace_substring_regex(table.cells(columns["arrival"]), r"[T ]\d\d?:\d\d.*", "")
    cells = pc.binary_join_element_wise(dates, table.cells(departure), " ")
    with table.naming_cell(departure, cells):
        ends = parse_stamps(cells, table.options.date_order)
    same_day, next_day = (
        to_utc(replace(ends, clock=ends.clock + np.timedelta64(days, "D")), zone, np.arange(len(table)))
        for days in (0, 1)
    )
    leaves = np.where(same_day >= arrives_s.astype("datetime64[s]"), same_day, next_day)
    table.refuse(np.isnat(leaves), f"{departure} is in the hour that clocks skip in {zone}; set timezone")
    return arrives_s, leaves.astype(np.float64)


def _lengths_s(table: TextTable, column: str) -> Floats:
    """Written as hours and minutes, perhaps with seconds, or as a number whose unit is in the header."""
    if ":" not in table.first_text(column):
        if (unit := words(column)[-1]) not in _SECONDS_IN:
            raise table.error(None, f"{column} states no unit; end its name with (h), (min) or (s)")
        return table.numbers(column, minimum=0) * _SECONDS_IN[unit]
    found = [re.fullmatch(r"(\d+):([0-5]\d)(?::([0-5]\d))?", text) for text in table.texts(column).tolist()]
    table.refuse(
        np.array([not parts for parts in found]), f"{column} is not a length of time such as 13:30:00"
    )
    return np.array([parts.groups("0") for parts in found if parts], np.float64) @ [_HOUR_S, 60, 1]


def _seconds(
    table: TextTable, options: DataOptions, columns: Mapping[str, str], role: str, zone: tzinfo
) -> Floats:
    """From one column, or from a date and the time of day beside it."""
    clocks = [label for label in table.labels if label and is_clock(table.first_text(label))]
    mapped = [label for label in clocks if options.columns.get(label) == role]
    own = mapped or on_side(clocks, "start" if role == "arrival" else "end")
    roles = {"time": columns[role]} | ({"start_clock": own[0]} if own else {})
    stamps = Timeline(table, roles, options, zone).stamps("time")
    table.refuse(np.isnat(stamps.clock), f"{columns[role]} has no value")
    # Two sessions that begin or end at the same time on the clock do so at the same moment.
    times = to_utc(stamps, zone, np.arange(len(table)))
    table.refuse(np.isnat(times), f"{columns[role]} is in the hour that clocks skip in {zone}; set timezone")
    return times.astype(np.float64)


def _drawn_kwh(table: TextTable, options: DataOptions, column: str) -> Floats:
    stated = (
        options.unit.get(column) or options.unit.get("energy_kwh")
        if isinstance(options.unit, dict)
        else options.unit
    )
    written = written_unit(table, column)
    drawn = convert(table.numbers(column, minimum=0, unit=written), stated or written or "kWh", "kWh", 1.0)
    if drawn is None or drawn[0] != "kWh":
        raise table.error(
            None, f"{column} is in {stated or written}, which is not a unit of energy; set unit"
        )
    if not (stated or written) and len(table) and np.median(drawn[1]) > _LARGEST_SESSION_KWH:
        raise table.error(
            None, f'{column} is so large that it may be in Wh. Set unit = "Wh" or "kWh"', ("unit", "Wh")
        )
    return np.asarray(drawn[1])


def _facts(sessions: EvSessionsRecorded, _: Mapping[str, Homes]) -> Iterator[Fact[EvSessionsRecorded]]:
    """A session is known once its last hour is over. `publications` passes it on to whoever has its driver."""
    known_s = (sessions.leaves_s // _HOUR_S + 1) * _HOUR_S
    groups = defaultdict[float, list[int]](list)
    for row, end_s in enumerate(known_s.tolist()):
        groups[end_s].append(row)
    for end_s, rows in groups.items():
        event = EvSessionsRecorded(**{name: values[rows] for name, values in sessions})
        start, known_at = (datetime.fromtimestamp(s, UTC) for s in (event.arrives_s.min(), end_s))
        yield Fact(event, Interval(start, known_at), known_at, OPERATOR)
