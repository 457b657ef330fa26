"""Times, money and names as people read them. Times are the market's."""

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, time, timedelta
from decimal import Decimal
from itertools import dropwhile
from math import isfinite
from numbers import Integral, Real
from typing import Any

from domain.accounting.entries import CENT, money
from domain.core.intervals import ALWAYS, Interval, format_utc
from domain.core.portfolio import Portfolio
from domain.core.trading import trades_on_paper
from pipelines.queries.explanation import EventLine

NO_VALUE = "–"
_GAPS_LISTED = 3
_UNITS = {"pu": "p.u.", "kw": "kW", "kwh": "kWh", "mw": "MW", "mwh": "MWh", "s": "s"}
_ABBREVIATIONS = {word.lower(): word for word in ("ADMM", "CVaR", "DSO", "EV", "FCAS", "MAE", "PV")}


def day_text(moment: datetime) -> str:
    """A date like `5 Mar 2025`."""
    return f"{moment.day} {moment:%b %Y}"


def moment_text(moment: datetime, portfolio: Portfolio) -> str:
    """A date and time on the market's clock, with seconds only if it has any."""
    local = portfolio.local(moment)
    return f"{day_text(local)} {local:%H:%M}" + (f":{local:%S}" if local.second else "")


def span_text(interval: Interval, portfolio: Portfolio) -> str:
    """An interval on the market's clock, with its zone. Whole days are given as dates."""
    if interval == ALWAYS:
        return "at all times"
    start, end = portfolio.local(interval.start), portfolio.local(interval.end)
    last = end - timedelta(microseconds=1)
    zone = f"({zone_text(start)})" if zone_text(start) == zone_text(last) else f"({portfolio.timezone_name})"
    if start.time() == end.time() == time():
        days = day_text(start) if start.date() == last.date() else f"{day_text(start)} to {day_text(last)}"
        return f"{days} {zone}"
    until = f"{end:%H:%M}" if start.date() == last.date() else moment_text(end, portfolio)
    return f"{moment_text(start, portfolio)} to {until} {zone}"


def zone_text(local: datetime) -> str:
    """A time's offset like `UTC+10`."""
    offset = f"{local:%z}"
    return f"UTC{offset[:3]}:{offset[3:]}".removesuffix(":00").removesuffix("+00")


def since_text(line: EventLine, portfolio: Portfolio, clock: datetime | None = None) -> str:
    """Since when a run with this clock could know an event, in words."""
    if line.known_at is None:
        text = f"standing, recorded {moment_text(line.recorded_at, portfolio)}"
    elif clock is not None and line.known_at > clock and trades_on_paper(portfolio):
        # A real run cannot look ahead. It was made a moment after its nominal time, once this had arrived.
        text = f"read with hindsight, as it became known only at {moment_text(line.known_at, portfolio)}"
    else:
        text = f"known since {moment_text(line.known_at, portfolio)}"
    return text + (f"; the latest of {line.earlier + 1:,} like it" if line.earlier else "")


def duration_text(duration: timedelta) -> str:
    """A length of time in its two largest units, like `3 min 20 s`."""
    minutes, seconds = divmod(round(duration.total_seconds()), 60)
    days, hours, minutes = minutes // 1440, minutes // 60 % 24, minutes % 60
    parts = list(
        dropwhile(lambda part: not part[0], [(days, "d"), (hours, "h"), (minutes, "min"), (seconds, "s")])
    )
    return " ".join(f"{count:,} {unit}" for count, unit in parts[:2] if count) or "0 s"


def power_text(power_kw: float) -> str:
    """A power in kW, or in MW once it is that large."""
    text = f"{power_kw / 1000:,.2f} MW" if abs(power_kw) >= 1000 else f"{power_kw:z,.1f} kW"
    return text.replace("-", "−")


def money_text(amount: Decimal | None, sign: str = "") -> str:
    """An amount rounded to cents, or a dash for none. A `sign` of "+" marks positive ones too."""
    return NO_VALUE if amount is None else f"{money(amount, CENT):{sign},}".replace("-", "−")


def number_text(value: Any) -> str:
    """A figure with enough digits for a voltage in p.u., and none wasted on thousands."""
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        return NO_VALUE if value is None else str(value)
    if isinstance(value, Integral):
        return f"{int(value):,}".replace("-", "−")
    size = abs(float(value))
    if not isfinite(size):
        return NO_VALUE
    decimals = 0 if size >= 10_000 or size == 0 else 2 if size >= 2 else 4
    return f"{round(float(value), decimals) + 0.0:,.{decimals}f}".replace("-", "−")


def heading(key: str) -> str:
    """A figure's key as a heading: `lowest_voltage_pu` gives `Lowest voltage, p.u.`"""
    *words, last = (_ABBREVIATIONS.get(word, word) for word in re.split("[_ ]", key))
    comma = "," if words and last in _UNITS and words[-1] != "per" else ""
    text = f"{' '.join(words)}{comma} {_UNITS.get(last, last)}".strip()
    return text[:1].upper() + text[1:]


def yardstick_rows(columns: Sequence[Any]) -> dict[str, list[str]]:
    """What stands beside the benefit of some results or reports. A row that none of them has is left out."""
    shares = [column.share_of_perfect for column in columns]
    rows = {
        "Gain over self-consumption": [money_text(column.gain_over_self_consumption) for column in columns],
        "Share of perfect foresight's gain": [NO_VALUE if each is None else f"{each:.1%}" for each in shares],
        "Value of energy left in store": [money_text(column.stored_energy_value) for column in columns],
    }
    return {name: cells for name, cells in rows.items() if set(cells) != {NO_VALUE}}


def gaps_text(gaps: Sequence[Mapping[str, Any]]) -> str:
    """How many gaps in prices were skipped or filled, and the first few."""
    length = sum((gap["end"] - gap["start"] for gap in gaps), timedelta())
    listed = [f"{gap['feed']} from {format_utc(gap['start'])}" for gap in gaps[:_GAPS_LISTED]]
    more = f" and {len(gaps) - _GAPS_LISTED:,} more" if len(gaps) > _GAPS_LISTED else ""
    count = "1 gap" if len(gaps) == 1 else f"{len(gaps):,} gaps"
    left_out = timedelta(minutes=sum(gap["left_out_minutes"] for gap in gaps))
    cost = f", which left out {duration_text(left_out)} of trading" if left_out > length else ""
    treated = f"{count} in prices {gaps[0]['treatment']}, {duration_text(length)} in all"
    return f"{treated}{cost}: {', '.join(listed)}{more}"


def figure_tables(columns: Sequence[Mapping[str, Any]]) -> dict[str, dict[str, list[Any]]]:
    """Each row's value in each column. Plain figures are the table "", and a nested one is a table of its own."""
    tables: dict[str, dict[str, list[Any]]] = {}
    for index, figures in enumerate(columns):
        for (first, *inner), value in _leaves(figures):
            title, name = (first, ": ".join(inner)) if inner else ("", first)
            tables.setdefault(title, {}).setdefault(name, [None] * len(columns))[index] = value
    return dict(sorted(tables.items()))


def _leaves(figures: Mapping[str, Any]) -> Iterator[tuple[list[str], Any]]:
    for name, value in figures.items():
        if isinstance(value, Mapping):
            yield from (([name, *path], leaf) for path, leaf in _leaves(value))
        else:
            yield [name], value
