"""What each column of an ordinary table stands for."""

import difflib
import re
from dataclasses import dataclass

from domain.core.text import name_key, suggestion
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.registers import REGISTER, distinct_texts, matched, naming_columns, value_column
from pipelines.feeds.tabular.time_columns import (
    CLOCK_OF,
    TIME_ROLES,
    is_clock,
    is_interval_number,
    time_roles,
)
from pipelines.feeds.tabular.units import is_unit, unit_in_label

NEM_PRICE_SERIES = (
    "energy_price",
    *(
        f"{direction}_{speed}_price"
        for direction in ("raise", "lower")
        for speed in ("1sec", "6sec", "60sec", "5min", "reg")
    ),
)
# What a device holds or says at the end of an interval, as opposed to a mean over it.
DEVICE_STATES = ("stored_kwh", "ev_stored_kwh", "ev_plugged_in", "ev_stay_hours", "indoor_c")
FEED_OF_SERIES = dict.fromkeys(NEM_PRICE_SERIES, "nem_dispatch") | {
    "raise_called_seconds": "contingencies",
    "lower_called_seconds": "contingencies",
    "day_ahead_price": "day_ahead",
    "imbalance_long_price": "imbalance",
    "imbalance_short_price": "imbalance",
    "imbalance_price": "imbalance",
    "estimated_imbalance_price": "imbalance_estimate",
    "temperature_c": "weather",
    "load_kw": "telemetry",
    "pv_kw": "telemetry",
    **dict.fromkeys(DEVICE_STATES, "telemetry"),
    "pv_per_kw": "profiles",
    "net_kw": "meter",
    "import_kw": "meter",
    "export_kw": "meter",
}
KEYS = ("interval_start", "interval_end", "issued_at", "known_at", "home", "profile", "zone")
LONG_KEYS = ("register", "value", "unit")
SESSION_KEYS = ("driver", "arrival", "departure", "energy_kwh")

_BRACKETS = re.compile(r"\s*[\[(].*[\])]")
_UNIT_COLUMN = re.compile("(read|consumption)?units?|uom|unitofmeasure(ment)?|eenheid|einheit|unité|enhet")


@dataclass(frozen=True)
class Roles:
    """What a table's columns, and a long table's registers, stand for."""

    keys: dict[str, str]  # the label of each column that says what a row is about, by its role
    columns: dict[str, str]  # the series that each column adds to, by its label
    registers: dict[str, str]  # the series that each register adds to, by its name

    @property
    def series(self) -> set[str]:
        """The names of all the series."""
        return {*self.columns.values(), *self.registers.values()}

    @property
    def labels(self) -> set[str]:
        """The columns that have a role."""
        return {*self.keys.values(), *self.columns}


def assign_roles(head: TextTable, options: DataOptions, whole: TextTable) -> Roles:
    """`columns` decides first, then the header's own names.

    `head` has the first rows, one for each interval. Only registers are looked for in the `whole` table.
    """
    keys, columns, wanted = _mapped(head, options)
    by_key = {name_key(role): role for role in (*FEED_OF_SERIES, *KEYS)}
    for label in head.labels:
        own = by_key.get(name_key(label)) or by_key.get(name_key(_BRACKETS.sub("", label)))
        if not own or label in (*keys.values(), *columns):
            continue
        if own in FEED_OF_SERIES and own not in (*columns.values(), *wanted.values()):
            columns[label] = own
        elif own in KEYS and not unit_in_label(label):  # `Home (kW)` is a load
            keys.setdefault(own, label)
    times = {
        role: label for role, label in keys.items() if role in (*TIME_ROLES, *CLOCK_OF.values(), "number")
    }
    found = time_roles(head, times, {*keys.values(), *columns})
    keys = {role: label for role, label in keys.items() if role not in times} | found
    for label in head.labels:
        if _UNIT_COLUMN.fullmatch(name_key(label)) and is_unit(head.first_text(label)):
            keys.setdefault("unit", label)
    roles = Roles(keys, columns, {})
    return _with_registers(head, whole, roles, wanted) if wanted or not columns else roles


def unread_columns(table: TextTable, roles: Roles, options: DataOptions) -> list[str]:
    """The columns that have no role.

    With no mapping to say what is wanted, a name that is almost a series' is taken for a mistake.
    """
    unread = [label for label in table.labels if label and label not in roles.labels]
    absent = {name_key(name): name for name in FEED_OF_SERIES if name not in roles.series}
    for label in unread if not options.columns else ():
        for key in difflib.get_close_matches(name_key(label), absent, n=1, cutoff=0.9):
            example = f'columns = {{ "{label}" = "{absent[key]}" }}'
            raise table.error(None, f"is {label!r} meant as {absent[key]}? Rename it, or set {example}")
    return unread


def _mapped(table: TextTable, options: DataOptions) -> tuple[dict[str, str], dict[str, str], dict[str, str]]:
    """The keys and the columns that the user maps, and the mapped names that are not in the header."""
    known = (*FEED_OF_SERIES, *KEYS, *LONG_KEYS, *SESSION_KEYS)
    keys, columns, wanted, first = dict[str, str](), dict[str, str](), dict[str, str](), dict[str, str]()
    for name, role in options.columns.items():
        if role not in known:
            hint = suggestion(role, known) or f"; choose from {', '.join(known)}"
            raise table.error(None, f"columns maps {name!r} to the unknown name {role!r}{hint}")
        if role in CLOCK_OF and table.has(name) and is_clock(table.first_text(name)):
            role = CLOCK_OF[role]
        elif role in CLOCK_OF and table.has(name) and is_interval_number(table.first_text(name)):
            role = "number"
        if first.setdefault(role, name) != name and not role.endswith(("_kw", "_kwh")):
            raise table.error(None, f"columns maps both {first[role]!r} and {name!r} to {role}")
        if role not in FEED_OF_SERIES:
            keys[role] = table.label(name)
        elif table.has(name):
            columns[table.label(name)] = role
        else:
            wanted[name] = role
    return keys, columns, wanted


def _with_registers(head: TextTable, whole: TextTable, roles: Roles, wanted: dict[str, str]) -> Roles:
    """A mapped name that is no header may be a register's. With no mapping, a register may have a series' name."""
    candidates = [roles.keys["register"]] if "register" in roles.keys else naming_columns(head, roles.labels)
    if wanted:
        found = {label: matched(whole, label, wanted) for label in candidates}
    else:
        found = {
            label: {text: text for text in distinct_texts(whole, label) if text in FEED_OF_SERIES}
            for label in candidates
            if head.first_text(label) in FEED_OF_SERIES
        }
    column = max(found, key=lambda label: len(found[label]), default="")
    if not found.get(column):
        if wanted and candidates and REGISTER.fullmatch(name_key(candidates[0])):
            listed = ", ".join(distinct_texts(whole, candidates[0])[:20])
            raise head.error(
                None, f"{next(iter(wanted))!r} is no column, and {candidates[0]} has only {listed}"
            )
        head.require(*wanted)
        return roles
    if roles.columns:
        raise head.error(
            None, f"map either the rows of {column!r} or the column {next(iter(roles.columns))!r}, not both"
        )
    value = roles.keys.get("value") or value_column(head, {column, *roles.labels})
    if value is None:
        raise head.error(None, 'which column holds the values? Name it, as in columns = { Volume = "value" }')
    return Roles(roles.keys | {"register": column, "value": value}, {}, found[column])
