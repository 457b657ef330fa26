"""Replies of the ENTSO-E API: day-ahead prices (A44), imbalance prices (A85) and refusals."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, tzinfo
from functools import partial
from xml.parsers import expat

import numpy as np
from numpy.typing import NDArray

from domain.core.errors import InputError
from pipelines.feeds.entsoe.auctions import coupled_auction
from pipelines.feeds.entsoe.zones import zone_of_code
from pipelines.feeds.tabular.contents import MINUTE, Note, Part, Readings
from pipelines.feeds.tabular.decoding import decode
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.source import SourceFile

_IMBALANCE_SERIES = {"A04": (0,), "A05": (1,), "": (0, 1)}
_NOT_FINAL = ("A01", "X01")  # the docStatus of intermediate and of estimated prices
_MOST_STEPS = 600_000  # over a year of minutes


def read_document(source: SourceFile, options: DataOptions, _: tzinfo | None) -> Iterator[Part]:
    """The day-ahead or imbalance prices in an XML reply, or a blocking note if the reply is a refusal."""
    document = _parse(source, options.encoding)
    if (reason := _refusal(document)) is not None:
        yield Note(f"{source.name}: ENTSO-E sent no prices: {reason}", blocking=True)
        return
    kind = document.one("type")
    if kind.text.strip() not in ("A44", "A85"):
        raise kind.error(f"a document of type {kind.text!r}, not day-ahead (A44) or imbalance prices (A85)")
    read = _day_ahead if kind.text.strip() == "A44" else partial(_imbalance, document)
    for series in document.all("timeseries"):
        for period in series.all("period"):
            yield from read(series, period)


def refusal_reason(source: SourceFile) -> str | None:
    """Why the API sent no data, if this reply is an acknowledgement."""
    return (
        _refusal(_parse(source, None)) if b"Acknowledgement_MarketDocument" in source.content[:2000] else None
    )


@dataclass(slots=True)
class _Element:
    """Tags are in lower case, without their namespace: both vary between schema versions."""

    file: str
    tag: str
    line: int
    text: str = ""
    children: list["_Element"] = field(default_factory=list)

    def all(self, tag: str) -> list["_Element"]:
        return [child for child in self.children if child.tag == tag]

    def get(self, tag: str) -> str:
        return next((child.text.strip() for child in self.children if child.tag == tag), "")

    def one(self, tag: str) -> "_Element":
        if not (found := self.all(tag)):
            raise self.error(f"{self.tag} has no {tag}")
        return found[0]

    def number(self) -> float:
        try:
            if math.isfinite(value := float(self.text)):
                return value
        except ValueError:
            pass
        raise self.error(f"{self.tag} {self.text.strip()!r} is not a number")

    def time(self) -> np.datetime64:
        try:
            moment = datetime.fromisoformat(self.text.strip())
        except ValueError:
            raise self.error(f"{self.tag} {self.text.strip()!r} is not a time") from None
        return np.datetime64(int((moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()), "s")

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.file}, line {self.line}: {cause}")


def _refusal(document: _Element) -> str | None:
    if document.tag != "acknowledgement_marketdocument":
        return None
    return "; ".join(reason.get("text") or reason.get("code") for reason in document.all("reason"))


def _parse(source: SourceFile, encoding: str | None) -> _Element:
    """With expat itself, because ElementTree forgets line numbers."""
    parser = expat.ParserCreate()
    path = [_Element(source.name, "", 1)]

    def start(tag: str, _: object) -> None:
        element = _Element(source.name, tag.rpartition(":")[2].lower(), parser.CurrentLineNumber + skipped)
        path[-1].children.append(element)
        path.append(element)

    def text(data: str) -> None:
        if not path[-1].children:
            path[-1].text += data

    def refuse_entities(*_: object) -> None:
        raise InputError(f"{source.name}, line {parser.CurrentLineNumber}: XML entities are not read")

    parser.StartElementHandler, parser.CharacterDataHandler = start, text
    parser.EndElementHandler = lambda _: path.pop()
    parser.EntityDeclHandler = refuse_entities
    whole = decode(source, encoding)
    skipped = whole.count("\n", 0, whole.index("<"))
    try:
        parser.Parse(whole.lstrip(), True)
    except expat.ExpatError as error:
        cause = f"not well-formed XML ({expat.ErrorString(error.code)}); is the file cut off?"
        raise InputError(f"{source.name}, line {error.lineno + skipped}: {cause}") from error
    return path[0].children[0]


def _day_ahead(series: _Element, period: _Element) -> Iterator[Part]:
    values = _curve(series, period, period.all("point"), "price.amount")
    zone = series.one("in_domain.mrid").text.strip()
    prices = _readings("day_ahead", {"day_ahead_price": values}, series, period, zone)
    if series.get("contract_marketagreement.type") not in ("", "A01"):
        yield replace(prices, feed="", names=("intraday_price",))
        return
    sequence = series.all("classificationsequence_attributeinstancecomponent.position")
    yield from coupled_auction(prices, int(sequence[0].number()) if sequence else 0)


def _imbalance(document: _Element, series: _Element, period: _Element) -> Iterator[Part]:
    long_and_short: tuple[list[_Element], list[_Element]] = ([], [])
    for point in period.all("point"):
        for side in _IMBALANCE_SERIES.get(point.get("imbalance_price.category"), ()):
            long_and_short[side].append(point)
    long, short = (_curve(series, period, points, "imbalance_price.amount") for points in long_and_short)
    zone = document.get("area_domain.mrid") or document.get("controlarea_domain.mrid")
    prices = {"imbalance_long_price": long, "imbalance_short_price": short}
    readings = _readings("imbalance", prices, series, period, zone)
    is_intermediate = any(status.get("value") in _NOT_FINAL for status in document.all("docstatus"))
    yield replace(readings, intermediate=np.full(len(readings), is_intermediate))


def _grid(period: _Element) -> tuple[np.datetime64, int, int]:
    """A period's start, its resolution in minutes and its number of steps."""
    resolution = period.one("resolution")
    if not (parts := re.fullmatch(r"PT([1-9]\d{0,3})([MH])", resolution.text.strip())):
        raise resolution.error(f"the resolution {resolution.text!r} is not minutes or hours")
    minutes = int(parts[1]) * (60 if parts[2] == "H" else 1)
    start, end = (period.one("timeinterval").one(tag).time() for tag in ("start", "end"))
    steps, remainder = divmod(int((end - start) // MINUTE), minutes)
    if remainder or not 0 < steps <= _MOST_STEPS:
        raise period.error(
            f"{start} to {end} is not from 1 to {_MOST_STEPS:,} whole steps of {minutes} minutes"
        )
    return start, minutes, steps


def _curve(series: _Element, period: _Element, points: list[_Element], tag: str) -> NDArray[np.float64]:
    """Curve type A03 leaves out a point that repeats the one before. In any other, it is a gap."""
    steps = _grid(period)[2]
    values = np.full(steps, np.nan)
    given = np.zeros(steps, np.bool_)
    for point in points:
        position = point.one("position").number()
        if not position.is_integer() or not 1 <= position <= steps:
            raise point.error(f"position {position:g} is not one of the period's {steps} steps")
        step, value = int(position) - 1, point.one(tag).number() if point.get(tag) else np.nan
        if given[step] and values[step] != value:
            raise point.error(f"position {position:g} has two different prices")
        values[step], given[step] = value, True
    if series.get("curvetype") != "A03":
        return values
    return values[np.maximum.accumulate(np.where(given, np.arange(steps), 0))]


def _readings(
    feed: str, prices: dict[str, NDArray[np.float64]], series: _Element, period: _Element, area: str
) -> Readings:
    if (measure := series.get("price_measure_unit.name").upper()) not in ("", "MWH"):
        raise series.error(f"prices are per {measure}, not per MWh")
    start, minutes, steps = _grid(period)
    unit = f"{series.get('currency_unit.name')}/MWh"
    return Readings.build(
        feed,
        {name: (unit, values) for name, values in prices.items()},
        place=f"{period.file}, line",
        line=period.line,
        zone=zone_of_code(area),
        start=start + np.arange(steps) * minutes * MINUTE,
        minutes=minutes,
    )
