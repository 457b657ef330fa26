"""NEM12 interval meter data. Days start at midnight in market time, and values are energy.

nemreader is not used here: it passes over a short 300 row with a log message, and reports no line numbers.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise, permutations
from math import gcd

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from domain.core.errors import InputError
from domain.core.nem_time import MARKET_TIME
from pipelines.feeds.tabular.contents import MINUTE, Note, Part, Readings
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.sheets import Sheet
from pipelines.feeds.tabular.shelf import Shelf, dealt

_KWH_PER_UNIT = {"wh": 0.001, "kwh": 1.0, "mwh": 1000.0}
# AEMO takes the grid's view: B is what the grid imports from the home.
_EXPORT_SIGN = {"B": 1.0, "E": -1.0}
_QUALITY = re.compile(r"[AEFNSV]\d{0,2}")
_FIRST_ROW = re.compile(
    r'"?(100"?[,;\t] ?"?NEM1[23]\b|200"?[,;\t] ?"?\w{10,11}"?[,;\t] ?"?(([A-Z]\d)+\b|"?[,;\t].*wh\b))',
    re.IGNORECASE,
)


_DAY = 1440 * MINUTE
_PILE_CHARACTERS = 2**21

_Service = tuple[np.datetime64, np.datetime64]  # from when, and until when, a meter was in place
_ALWAYS: _Service = (np.datetime64("1900", "s"), np.datetime64("9999", "s"))


@dataclass(frozen=True)
class _Channel:
    nmi: str
    configuration: str
    suffix: str
    serial: str  # of the meter
    unit: str
    minutes: int


@dataclass(frozen=True)
class _MeterDay:
    channel: _Channel
    line: int
    start: np.datetime64
    values: NDArray[np.float64]
    updated: str


def is_nem12(sheet: Sheet) -> bool:
    """Whether the sheet starts like AEMO's meter data. NEM13 counts too, so that it is refused by name."""
    return any(
        _FIRST_ROW.match(row)
        and (not number or "NEM1" in row.upper() or following.lstrip('"').startswith("300"))
        for number, (row, following) in enumerate(pairwise([*sheet.rows[:10], ""]))
    )


def read_nem12(sheet: Sheet, options: DataOptions) -> Iterator[Part]:
    """Each connection's net power, and its channels as they stand."""
    first = next(row for row, text in enumerate(sheet.rows) if _FIRST_ROW.match(text))
    records = _Records(sheet, first)
    if options.home and len(records.nmis) > 1:
        raise sheet.error(
            0, f"home is set, but there are {len(records.nmis)} meters; name the homes by their NMI"
        )
    has_header = sheet.cells(first)[0] == "100"
    if not records.has_footer:
        cause = f"{sheet.name}: no 900 record ends it" + (
            "" if has_header else ", and no 100 record starts it"
        )
        yield Note(
            f"{cause}, as is usual from a retailer's portal. Check that its last day is there.", warning=True
        )
    elif not has_header:
        yield Note(f"{sheet.name}: no 100 record starts it. Check that its first day is there.", warning=True)
    for pile in records.piles():
        days = _days(pile)
        if has_header and not records.has_footer:
            _require_all_channels(pile, days, records.last_nmi)
        yield from _series(pile, days, options)


class _Records:
    """A file's records. Those of a large one are kept on disk, with each NMI's together."""

    def __init__(self, sheet: Sheet, first: int) -> None:
        self._sheet = sheet.take(range(first, len(sheet.rows)))
        self._shelf, self._piles = Shelf() if sheet.following else None, defaultdict[int, list[slice]](list)
        self.nmis: dict[str, int] = {}
        self.last_nmi = ""
        pile = size = 0
        for batch in replace(self._sheet, following=sheet.following).batches():
            piles = []
            for row, text in enumerate(batch.rows):
                if text.lstrip('" ').startswith("200"):
                    self.last_nmi = "".join(batch.cells(row)[1:2])
                    pile = self.nmis.setdefault(self.last_nmi, size // _PILE_CHARACTERS)
                piles.append(pile)
                size += len(text)
            self.has_footer = batch.cells(len(batch.rows) - 1)[0] == "900"
            if self._shelf:
                for number, rows in dealt(
                    pa.table({"row": batch.rows, "line": batch.lines}), np.array(piles)
                ):
                    self._piles[number].append(self._shelf.put(rows))

    def piles(self) -> Iterator[Sheet]:
        if self._shelf is None:
            yield self._sheet
            return
        for places in self._piles.values():
            rows = self._shelf.get(places)
            yield replace(self._sheet, rows=rows["row"].to_pylist(), lines=rows["line"].to_numpy())


def _series(sheet: Sheet, days: list[_MeterDay], options: DataOptions) -> Iterator[Readings]:
    latest: dict[tuple[str, np.datetime64], dict[str, _MeterDay]] = defaultdict(dict)
    suffixes: dict[str, set[str]] = defaultdict(set)
    for day in sorted(days, key=lambda day: day.updated):
        channels = latest[day.channel.nmi, day.start]
        channels[day.channel.suffix] = _prevailing(sheet, channels.get(day.channel.suffix), day, options)
        suffixes[day.channel.nmi].add(day.channel.suffix)
    swaps = _swaps([day for channels in latest.values() for day in channels.values()])
    series: dict[tuple[str, str, str], list[_MeterDay]] = defaultdict(list)
    for (nmi, start), channels in latest.items():
        energy = [day for suffix, day in channels.items() if suffix[0] in _EXPORT_SIGN]
        out_of_service = {
            suffix for suffix, (since, until) in swaps[nmi].items() if not since - _DAY < start < until
        }
        if energy and _is_complete(energy, suffixes[nmi] - out_of_service):
            series["meter", "net_kw", "kW"].append(replace(energy[0], values=_net_kw(energy, swaps[nmi])))
        for suffix, day in channels.items():
            series["", suffix, day.channel.unit].append(day)
    for (feed, name, unit), own in series.items():
        yield _readings(sheet, own, feed, name, unit, options.home)


def _swaps(days: list[_MeterDay]) -> dict[str, dict[str, _Service]]:
    """By NMI and suffix, when the channels of meters that took each other's place were in service.

    One meter replaces another if its readings begin within a day of the end of the other's.
    """
    spans = defaultdict[str, dict[str, _Service]](dict)
    serials = defaultdict[tuple[str, str], set[str]](set)
    for day in days:
        channel, read = day.channel, np.flatnonzero(~np.isnan(day.values))
        if channel.suffix[0] in _EXPORT_SIGN and len(read):
            first, end = day.start + np.array([read[0], read[-1] + 1]) * channel.minutes * MINUTE
            since, until = spans[channel.nmi].get(channel.serial, (first, end))
            spans[channel.nmi][channel.serial] = min(since, first), max(until, end)
            serials[channel.nmi, channel.suffix].add(channel.serial)
    service: dict[tuple[str, str], _Service] = {}
    for nmi, meters in spans.items():
        for (old, (old_since, old_until)), (new, (new_since, new_until)) in permutations(meters.items(), 2):
            if old_since < new_since and old_until < new_until and abs(new_since - old_until) <= _DAY:
                service[nmi, old] = service.get((nmi, old), _ALWAYS)[0], old_until
                service[nmi, new] = new_since, service.get((nmi, new), _ALWAYS)[1]
    swaps = defaultdict[str, dict[str, _Service]](dict)
    for (nmi, suffix), own in serials.items():
        sinces, untils = zip(*(service.get((nmi, serial), _ALWAYS) for serial in own), strict=True)
        swaps[nmi][suffix] = min(sinces), max(untils)
    return swaps


def _require_all_channels(sheet: Sheet, days: list[_MeterDay], nmi: str) -> None:
    """A provider's file that was cut off before a channel would give too small a reading, and not a gap."""
    channels = {day.channel for day in days if day.channel.nmi == nmi}
    configured = {suffix for channel in channels for suffix in re.findall(r"[BE]\w", channel.configuration)}
    if absent := sorted(configured - {channel.suffix for channel in channels}):
        cause = f"no 900 record follows, and channel {absent[0]} of {nmi} is missing; is the file cut off?"
        raise sheet.error(len(sheet.rows) - 1, cause)


def _days(sheet: Sheet) -> list[_MeterDay]:
    days: list[_MeterDay] = []
    channel = None
    for row in range(len(sheet.rows)):
        cells = sheet.cells(row)
        if cells[0] == "100" and "NEM13" in sheet.rows[row].upper():
            raise sheet.error(row, "NEM13 has no intervals; ask the meter data provider for NEM12")
        if cells[0] == "200":
            channel = _channel(sheet, row, cells)
        elif cells[0] == "300" and channel:
            days.append(_day(sheet, row, cells, channel))
        elif cells[0] == "400" and days:
            _apply_quality(sheet, row, cells, days[-1])
        elif cells[0] not in ("100", "500", "900"):
            raise sheet.error(row, f"a {cells[0][:20]!r} record does not belong here in NEM12")
    return days


def _channel(sheet: Sheet, row: int, cells: list[str]) -> _Channel:
    if len(cells) < 9 or not cells[1] or not cells[4]:
        raise sheet.error(row, "a 200 record needs an NMI, a suffix, a unit and an interval length")
    nmi, configuration, _, suffix, _, serial, unit, minutes = cells[1:9]
    if not minutes.isdecimal() or not int(minutes) or 1440 % int(minutes):
        raise sheet.error(row, f"an interval of {minutes!r} minutes does not divide a day")
    if suffix[0].upper() in _EXPORT_SIGN and unit.lower() not in _KWH_PER_UNIT:
        raise sheet.error(row, f"channel {suffix} is in {unit!r}, not Wh, kWh or MWh")
    return _Channel(nmi, configuration.upper(), suffix.upper(), serial, unit, int(minutes))


def _day(sheet: Sheet, row: int, cells: list[str], channel: _Channel) -> _MeterDay:
    count = 1440 // channel.minutes
    texts, (quality, _, _, updated) = cells[2 : 2 + count], (cells[2 + count :] + [""] * 4)[:4]
    if not _QUALITY.fullmatch(quality.upper()):
        raise sheet.error(
            row, f"a day of {channel.minutes}-minute intervals needs {count} values, then a quality"
        )
    try:
        start = datetime.strptime(cells[1], "%Y%m%d").replace(tzinfo=MARKET_TIME)
    except ValueError:
        raise sheet.error(row, f"{cells[1]!r} is not a date such as 20250131") from None
    try:
        values = np.array([text.replace(",", ".") or "nan" for text in texts], np.float64)
    except ValueError as error:
        raise sheet.error(row, f"a reading is not a number: {str(error).partition(': ')[2]}") from None
    if np.isinf(values).any() or (channel.suffix[0] in _EXPORT_SIGN and (values < 0).any()):
        raise sheet.error(row, "a reading is negative or infinite")
    if quality.upper() == "N":
        values[:] = np.nan
    return _MeterDay(
        channel, int(sheet.lines[row]), np.datetime64(int(start.timestamp()), "s"), values, updated
    )


def _apply_quality(sheet: Sheet, row: int, cells: list[str], day: _MeterDay) -> None:
    """Quality N is null: the zeros written under it are not readings."""
    first, last, quality = [*cells[1:], "", "", ""][:3]
    if not (first.isdecimal() and last.isdecimal() and 1 <= int(first) <= int(last) <= len(day.values)):
        raise sheet.error(row, f"intervals {first} to {last} are not among the day's {len(day.values)}")
    if quality.upper() == "N":
        day.values[int(first) - 1 : int(last)] = np.nan


def _prevailing(sheet: Sheet, earlier: _MeterDay | None, day: _MeterDay, options: DataOptions) -> _MeterDay:
    """A later update replaces an earlier one, unless the two are of meters that each cover a part of the day."""
    if earlier and earlier.channel.serial != day.channel.serial and (both := _spliced(earlier, day)):
        return both
    if earlier is None or earlier.updated != day.updated or np.array_equal(earlier.values, day.values, True):
        return day
    if options.duplicates is None:
        cause = f"this day differs from line {earlier.line}, which has the same update time"
        raise InputError(f'{sheet.name}, line {day.line}: {cause}. Set duplicates = "first" or "last"')
    return earlier if options.duplicates == "first" else day


def _spliced(one: _MeterDay, other: _MeterDay) -> _MeterDay | None:
    """The day of a swap on one channel, if all that one meter counted comes before what the other did."""
    if other.channel.suffix[0] not in _EXPORT_SIGN:
        return None
    minutes = gcd(one.channel.minutes, other.channel.minutes)
    kwh = np.array([_power_kw(day, minutes) * minutes / 60 for day in (one, other)])
    spans = sorted((own[0], own[-1]) for own in map(np.flatnonzero, kwh > 0) if len(own))
    # Both may have counted in the interval of the swap itself.
    shared = max(one.channel.minutes, other.channel.minutes) // minutes
    if spans[0][1] - spans[1][0] >= shared if len(spans) == 2 else not np.isnan(kwh).any():
        return None
    values = np.where(np.isnan(kwh).all(axis=0), np.nan, np.nansum(kwh, axis=0))
    values /= _KWH_PER_UNIT[other.channel.unit.lower()]
    return replace(other, channel=replace(other.channel, minutes=minutes), values=values)


def _is_complete(energy: list[_MeterDay], suffixes_in_file: set[str]) -> bool:
    """A day that lacks one of the meter's channels is a gap, not a smaller reading."""
    configured = {suffix for day in energy for suffix in re.findall(r"[BE]\w", day.channel.configuration)}
    return configured & suffixes_in_file <= {day.channel.suffix for day in energy}


def _net_kw(energy: list[_MeterDay], service: dict[str, _Service]) -> NDArray[np.float64]:
    """A channel adds nothing while its meter is not in place, but some channel must have a reading."""
    minutes = gcd(*(day.channel.minutes for day in energy))
    starts = energy[0].start + np.arange(1440 // minutes) * minutes * MINUTE
    net_kw, is_read = np.zeros(len(starts)), np.zeros(len(starts), np.bool_)
    for day in energy:
        since, until = service.get(day.channel.suffix, _ALWAYS)
        in_place = (since <= starts) & (starts < until)
        net_kw += np.where(in_place, _EXPORT_SIGN[day.channel.suffix[0]] * _power_kw(day, minutes), 0)
        is_read |= in_place
    return np.where(is_read, net_kw, np.nan)


def _power_kw(day: _MeterDay, minutes: int) -> NDArray[np.float64]:
    power_kw = day.values * _KWH_PER_UNIT[day.channel.unit.lower()] * 60 / day.channel.minutes
    return power_kw.repeat(day.channel.minutes // minutes)


def _readings(
    sheet: Sheet, days: list[_MeterDay], feed: str, name: str, unit: str, home: str | None
) -> Readings:
    counts = np.array([len(day.values) for day in days])
    minutes = np.repeat(1440 // counts, counts)
    step = np.concatenate([np.arange(count) for count in counts])
    return Readings.build(
        feed,
        {name: (unit, np.concatenate([day.values for day in days]))},
        place=f"{sheet.name}, line",
        line=np.repeat([day.line for day in days], counts),
        subject=np.repeat([home or day.channel.nmi for day in days], counts),
        start=np.repeat([day.start for day in days], counts) + step * minutes * MINUTE,
        minutes=minutes,
    )
