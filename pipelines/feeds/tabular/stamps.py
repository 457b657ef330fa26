"""Dates and times as people and spreadsheets write them, and their place in UTC."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, tzinfo
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pipelines.feeds.tabular.numbers import MISSING, CellError
from pipelines.feeds.tabular.options import DateOrder

Times = NDArray[np.datetime64]

ZONE_HOURS = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3,
    "AWST": 8, "ACST": 9.5, "AEST": 10, "ACDT": 10.5, "AEDT": 11,
}  # fmt: skip
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
# How the Dutch and German names begin, where the English ones do not.
_OTHER_MONTHS = {"maa": 3, "mrt": 3, "mär": 3, "mrz": 3, "mei": 5, "mai": 5, "okt": 10, "dez": 12}
_ALIKE_MONTHS = ("januari", "februari", "juni", "juli", "augustus")
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<date>\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}|\d\d?[-/. ]*[a-zä]{3,9}[-/., ]*\d\d(?:\d\d)?"
    r"|[a-z]{3,9}\.? \d\d?,? \d{4}|\d{8})"
    r"(?:(?:t|,? +|[:_])(?P<hour>\d\d?)[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)?"
    r" ?\(?(?P<zone>[a-z]{1,4})?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>[0-5]\d)?)?\)?)?"
)
_YEAR_LAST = re.compile(r"(?:[a-z]+,? )?(\d\d?)[-/](\d\d?)[-/]\d\d")
_BARE_STAMP = re.compile(
    r"(19[7-9]|2[01]\d)\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d([0-5]\d)?)?|1\d{9}(\d{3})?"
)
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH_DAY = 25_569
_DAY_SECONDS = 86_400


@dataclass(frozen=True)
class Stamps:
    """Clock readings, NaT where missing. Those that gave their offset are in UTC already."""

    clock: Times
    in_utc: NDArray[np.bool_]


def parse_stamps(cells: pa.ChunkedArray, order: DateOrder | None) -> Stamps:
    """A column's dates and times as written. With no `order`, the cells must show whether the day comes first."""
    encoded = cells.combine_chunks().dictionary_encode()
    distinct = _iso_stamps(encoded.dictionary) or _written_stamps(encoded.dictionary.to_pylist(), order)
    years = distinct.clock.astype("datetime64[Y]")
    if (far := np.flatnonzero((years < np.datetime64("1970")) | (years > np.datetime64("2199")))).size:
        raise CellError(encoded.dictionary[far[0]].as_py(), "is not between the years 1970 and 2199")
    rows = encoded.indices.to_numpy()
    return Stamps(distinct.clock[rows], distinct.in_utc[rows])


def looks_like_stamp(text: str) -> bool:
    """Whether the text begins with a date in one of the spellings that can be read. A meter's number does not."""
    if digits := re.match(r"\d{8,}", text):
        return bool(_BARE_STAMP.fullmatch(digits[0])) and not re.match(r"\d+[-#a-su-z]", text.casefold())
    return bool(_STAMP.match(text.casefold()))


def shown_date_order(texts: Iterable[str]) -> DateOrder | None:
    """The order of day and month, if a date shows it by having a day above 12."""
    for text in texts:
        if (parts := _YEAR_LAST.match(text.casefold())) and max(int(parts[1]), int(parts[2])) > 12:
            return "day-first" if int(parts[1]) > 12 else "month-first"
    return None


def has_year_last(text: str) -> bool:
    """Whether a date is written so that either its day or its month could come first."""
    return bool(_YEAR_LAST.match(text.casefold()))


def to_utc(
    stamps: Stamps, timezone: tzinfo, series: NDArray[np.int64] | None = None, *, sampled: bool = False
) -> Times:
    """The stamps in UTC, with NaT for a time that the clocks skipped.

    Of a time that comes twice in one series as the clocks go back, the row nearer the file's oldest end is
    the earlier. One that comes only once is the earlier too. Times that are `sampled` rarely come twice, and are the
    later once the clock has stepped back.
    """
    if stamps.in_utc.all():
        return stamps.clock
    index = pd.DatetimeIndex(stamps.clock)
    one, other = (
        index.tz_localize(timezone, ambiguous=np.full(len(index), summer), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy("datetime64[s]")
        for summer in (True, False)
    )
    times, later = np.minimum(one, other), np.maximum(one, other)
    repeated = np.flatnonzero(times < later)
    dated = times[~np.isnat(times)]
    if repeated.size and dated[0] > dated[-1]:
        repeated = repeated[::-1]
    seen: Counter[tuple[int, np.datetime64]] = Counter()
    latest: dict[tuple[int, np.datetime64], np.datetime64] = {}
    for row in repeated:
        clock = stamps.clock[row]
        key = (0 if series is None else series[row], clock.astype("datetime64[D]") if sampled else clock)
        if sampled:
            seen[key] += clock < latest.get(key, clock)
            latest[key] = clock
            times[row] = later[row] if seen[key] else times[row]
            continue
        if seen[key] % 2:
            times[row] = later[row]
        seen[key] += 1
    return np.where(stamps.in_utc, stamps.clock, times)


def as_datetime(time: np.datetime64 | np.integer) -> datetime:
    """One of `Times`, or a count of seconds since 1970, as a time in UTC."""
    return datetime.fromtimestamp(int(time.astype(np.int64)), UTC)


def _iso_stamps(texts: pa.Array) -> Stamps | None:
    """The quick way, for a column that is all ISO 8601 or AEMO's spelling of it."""
    texts = pc.replace_substring(texts, "/", "-")
    for zone in (None, "UTC"):
        try:
            exact = pc.cast(texts, pa.timestamp("us", zone)).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            continue
        clock = (exact + np.timedelta64(500, "ms")).astype("datetime64[s]")
        return Stamps(clock, np.full(len(clock), zone is not None))
    return None


def _written_stamps(texts: Sequence[str], order: DateOrder | None) -> Stamps:
    order = order or _date_order(texts)
    clock = np.full(len(texts), np.datetime64("NaT"), "datetime64[s]")
    in_utc = np.ones(len(texts), np.bool_)
    for index, text in enumerate(texts):
        tidy = unicodedata.normalize("NFKC", text).casefold()
        if tidy in MISSING or tidy == "nat":
            continue
        try:
            clock.view(np.int64)[index], in_utc[index] = _counted(tidy) or _written(tidy, order)
        except (ValueError, KeyError) as error:
            raise CellError(text, "is not a date and time such as 2025-01-31 14:30") from error
    return Stamps(clock, in_utc)


def _date_order(texts: Sequence[str]) -> DateOrder:
    if shown := shown_date_order(texts):
        return shown
    for text in texts:
        if (parts := _YEAR_LAST.match(text.casefold())) and int(parts[1]) != int(parts[2]):
            cause = 'may have the day or the month first. Set date_order = "day-first" or "month-first"'
            raise CellError(text, cause, ("date_order", _closer_order(texts)))
    return "day-first"


def _closer_order(texts: Sequence[str]) -> DateOrder:
    """Days follow each other more often than months do."""
    dates = [parts for text in texts if (parts := _YEAR_LAST.match(text.casefold()))]
    firsts, seconds = ({parts[group] for parts in dates} for group in (1, 2))
    return "month-first" if len(seconds) > len(firsts) else "day-first"


def _counted(text: str) -> tuple[int, bool] | None:
    """A spreadsheet's day number, or Unix time in seconds or milliseconds."""
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):
        return round((float(text.replace(",", ".")) - _SPREADSHEET_EPOCH_DAY) * _DAY_SECONDS), False
    if unix := re.fullmatch(r"(1\d{9})(\d{3})?(\.0*)?", text):
        return int(unix[1]), True
    return None


def _written(text: str, order: DateOrder) -> tuple[int, bool]:
    parts = _STAMP.fullmatch(re.sub(r"^(\d{8})(\d{4}|\d{6})$", r"\1t\2", text) if text.isdigit() else text)
    if not parts:
        raise ValueError(text)
    seconds = _day_number(parts["date"], order) * _DAY_SECONDS + _seconds_of_day(parts)
    if parts["sign"]:
        offset = int(parts["hours"]) * 3600 + int(parts["minutes"] or 0) * 60
        if offset > 14 * 3600:
            raise ValueError(text)
        return seconds - offset if parts["sign"] == "+" else seconds + offset, True
    if parts["zone"] and parts["zone"] != "dst":  # Huawei marks summer time, and names no zone
        return seconds - round(ZONE_HOURS[parts["zone"].upper()] * 3600), True
    return seconds, False


def _seconds_of_day(parts: re.Match[str]) -> int:
    hour, minute = int(parts["hour"] or 0), int(parts["minute"] or 0)
    second = float((parts["second"] or "0").replace(",", "."))
    if minute > 59 or second >= 60 or (hour, minute, second) > (24, 0, 0) or (parts["half"] and hour > 12):
        raise ValueError(parts[0])
    if parts["half"]:
        hour = hour % 12 + (12 if parts["half"] == "pm" else 0)
    return hour * 3600 + minute * 60 + round(second)


@lru_cache(maxsize=4096)
def _day_number(text: str, order: DateOrder) -> int:
    parts = [text[:4], text[4:6], text[6:]] if text.isdigit() else re.findall(r"\d+|[a-zä]+", text)
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif parts[0].isalpha() or (order == "month-first" and parts[1].isdigit()):
        month, day, year = parts
    else:
        day, month, year = parts
    if month[:3] in _OTHER_MONTHS:
        month = str(_OTHER_MONTHS[month[:3]])
    elif month.isalpha():
        month = month[:3] if month in _ALIKE_MONTHS else month
        (month,) = (str(number) for number, name in enumerate(_MONTHS, 1) if name.startswith(month))
    return date(int(year) + (2000 if len(year) == 2 else 0), int(month), int(day)).toordinal() - _EPOCH_DAY
