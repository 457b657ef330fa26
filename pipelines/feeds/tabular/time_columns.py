"""Which of a table's columns say when each row is."""

import re
from collections.abc import Collection, Mapping

from domain.core.text import name_key
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.headers import CLOCK, CLOCK_RANGE, words
from pipelines.feeds.tabular.stamps import ZONE_HOURS, looks_like_stamp

TIME_ROLES = ("interval_start", "interval_end", "time")
# The roles of a time of day that stands beside a date.
CLOCK_OF = {"interval_start": "start_clock", "time": "start_clock", "interval_end": "end_clock"}
# Columns that name a meter or a connection, often by a number that could pass for a time.
IDENTIFIER = re.compile(
    r"(ean|nmi|mprn|mpan|cups|pod|meter(ing)?(point)?|device|serial|account|customer|site|connection)"
    r"(serial)?(id|code|number|no|nr|nummer)?|id"
)
# Home Assistant writes a row only when a value changes.
CHANGE_TIME = re.compile("last(changed|updated|reported)")

_INTERVAL_NUMBER = re.compile(
    r"(settlement|trading)?(period|interval)(no|nr|number)?|hour(ending)?|he|hora|uur|stunde|heure|quarter|kwartier|isp|ptu"
)
_ZONE_COLUMN = re.compile("timezone|tz|utcoffset|tijdzone|zeitzone")
_ZONE_SUFFIX = r"(utc|gmt|local|[cew]et([cew]est)?)?"
_TIME_NAMES = {
    "interval_start": r"(interval|period|delivery)?(start|from|begin)(time|date|datetime)?" + _ZONE_SUFFIX,
    "interval_end": r"((interval|period|delivery)?(end|ending|to|until)(time|date|datetime)?|settlementdate)"
    + _ZONE_SUFFIX,
    "time": r"(unnamed0|date|datetime|time|timestamp|ts|)" + _ZONE_SUFFIX,
}
_SIDES = {
    "start": re.compile(
        r"start\w*|begin\w*|from|van|von|fra|du|début|arriv\w+|connect(ed|ion)?|plugin|created"
    ),
    "end": re.compile(
        r"end(e|ed|ing|time)?|eind\w*|stop(ped)?|to|until|tot|bis|til|au|fin|finished|slutt?|depart\w+|disconnect\w*|plugout"
    ),
}


def time_roles(table: TextTable, given: Mapping[str, str], taken: Collection[str]) -> dict[str, str]:
    """The label of each time role, of which the user has `given` some. Columns that are `taken` have another.

    `time` does not say which end of the interval it marks. Nothing is found where several columns could be it.
    """
    samples = {label: table.first_text(label) for label in table.labels if label not in taken}
    found = {}
    for role, pattern in _TIME_NAMES.items():
        named = [
            label
            for label, text in samples.items()
            if re.fullmatch(pattern, name_key(label)) and _could_be_stamp(text)
        ]
        if named:
            found[role] = _least_ambiguous(named, samples)
    if not given and _is_start_of_export(table, found):
        found = {"time": found["time"]}
    found |= given
    if found.keys() & {"interval_start", "interval_end"}:
        found.pop("time", None)
    elif not found.keys() & TIME_ROLES:
        found |= _by_words(dated_columns(table, taken))
    clocks = [label for label, text in samples.items() if is_clock(text) or is_bare_clock(label, text)]
    found = _with_clocks(table, found, clocks)
    is_date_alone = len(found) == 1 and _is_date(table.first_text(*found.values()))
    for label, text in samples.items():
        if is_date_alone and _INTERVAL_NUMBER.fullmatch(name_key(label)) and is_interval_number(text):
            found.setdefault("number", label)
        elif _ZONE_COLUMN.fullmatch(name_key(label)) and (
            text in ZONE_HOURS or re.fullmatch(r"(UTC)?[-+]\d\d:?\d\d", text)
        ):
            found.setdefault("offset", label)
    return found


def dated_columns(table: TextTable, taken: Collection[str] = ()) -> list[str]:
    """The columns that hold dates. Bare numbers count only if there is nothing better."""
    samples = {label: table.first_text(label) for label in table.labels if label not in taken}
    dated = [
        label
        for label, text in samples.items()
        if looks_like_stamp(text) and not IDENTIFIER.fullmatch(name_key(label))
    ]
    return [label for label in dated if not samples[label].isdigit()] or dated


def is_clock(text: str) -> bool:
    """Whether a cell is a time of day with no date, or runs from one such to another."""
    return bool(CLOCK.fullmatch(text) or CLOCK_RANGE.fullmatch(text))


def is_bare_clock(label: str, text: str) -> bool:
    """Whether a column of times of day writes them without a colon, as `0030`, or as `30` after a spreadsheet."""
    return name_key(label) == "time" and bool(re.fullmatch(r"\d{0,3}[05]", text))


def is_interval_number(text: str) -> bool:
    """Whether a cell could say which interval of its day a row is."""
    return bool(re.fullmatch(r"\d{1,3}(\.0)?", text))


def on_side(labels: list[str], side: str) -> list[str]:
    """The labels whose words speak of the `start` or the `end`."""
    return [label for label in labels if any(map(_SIDES[side].fullmatch, words(label)))]


def _is_date(text: str) -> bool:
    return not re.search(r":|^\d{10}|^\d{5}[.,]\d", text.removesuffix("00:00:00"))


def _is_start_of_export(table: TextTable, found: Mapping[str, str]) -> bool:
    """Whether the start is the same in every row, as InfluxDB's is, while the time moves on."""
    if not {"interval_start", "time"} <= found.keys() or _is_date(table.first_text(found["interval_start"])):
        return False
    return len(table.cells(found["interval_start"]).unique()) == 1 < len(table.cells(found["time"]).unique())


def _by_words(dated: list[str]) -> dict[str, str]:
    starts = on_side(dated, "start")
    ends = [label for label in on_side(dated, "end") if label not in starts]
    if len(starts) == len(ends) == 1:
        return {"interval_start": starts[0], "interval_end": ends[0]}
    if len(dated) == 1:
        return {"interval_end" if ends else "time": dated[0]}
    changes = [label for label in dated if CHANGE_TIME.fullmatch(name_key(label))]
    return {"time": changes[0]} if changes else {}


def _with_clocks(table: TextTable, roles: dict[str, str], clocks: list[str]) -> dict[str, str]:
    """Pair each date with its time of day. One date may serve both ends of the interval."""
    ends = [label for label in on_side(clocks, "end") if not CLOCK_RANGE.fullmatch(table.first_text(label))]
    others = [label for label in clocks if label not in ends]
    starts = on_side(others, "start") or others
    first = next((role for role in ("interval_start", "time") if role in roles), None)
    if first and starts:
        roles.setdefault("start_clock", starts[0])
    if "interval_end" in roles:
        if clocks:
            roles.setdefault("end_clock", (ends or others[-1:])[0])
    elif first and ":" not in table.first_text(roles[first]).removesuffix("00:00:00"):
        if "start_clock" in roles and CLOCK_RANGE.fullmatch(table.first_text(roles["start_clock"])):
            ends = [roles["start_clock"]]
        if ends or "end_clock" in roles:
            date = roles.pop(first)
            roles = {"end_clock": "".join(ends[:1])} | roles | {"interval_end": date}
            roles |= {"interval_start": date} if "start_clock" in roles else {}
    return roles


def _could_be_stamp(text: str) -> bool:
    return looks_like_stamp(text) or bool(re.fullmatch(r"\d{5}([.,]\d+)?|\d{8,14}", text))


def _least_ambiguous(labels: list[str], samples: dict[str, str]) -> str:
    """Of the same time in several columns, one in UTC is best, and then one with a time of day."""
    return max(labels, key=lambda label: ("utc" in name_key(label), len(samples[label])))
