"""Price tables saved from the ENTSO-E Transparency Platform, in its old and new layouts."""

import re
from collections.abc import Iterator
from datetime import tzinfo

import numpy as np
from numpy.typing import NDArray

from domain.core.text import name_key
from pipelines.feeds.entsoe.auctions import coupled_auction
from pipelines.feeds.homes.proposals import read_or_propose
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.contents import Part, Readings
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.periods import Periods, is_range, read_ranges, series_numbers, timezone_in_label
from pipelines.feeds.tabular.units import convert, unit_in_label

_AREA = re.compile(r"\b(?:BZN|SCA|CTA|MBA|IPA|IBA|CTY)\|(\S+)", re.IGNORECASE)
_SIDES = {
    "imbalance_long_price": r"\+|positive|long|surplus|excess",
    "imbalance_short_price": r"^-|price ?\(?-(?! \w+\|)|negative|short|deficit",
}


def read_export(table: TextTable, options: DataOptions, market_timezone: tzinfo | None) -> Iterator[Part]:
    """The day-ahead and imbalance prices in a table saved from the platform's website."""
    ranges = (label for label in table.labels if is_range(table.first_text(label)))
    column = next((label for label in ranges if "intraday" not in name_key(label)), "")
    if (labelled := timezone_in_label(column)) is None:
        # The platform's column names, on a table that has since been reshaped.
        yield from read_or_propose(table, options, market_timezone)
        return
    timezone = options.timezone_or(labelled)
    zone, sequence = _zones(table), _sequences(table)
    # The platform writes the day first, whatever the reader's language.
    order = options.date_order or "day-first"
    periods = read_ranges(table, column, timezone, order, series_numbers(zone, sequence))
    for label in table.labels:
        if "dayaheadprice" in name_key(label):
            for number in np.unique(sequence):
                prices = _prices(
                    table, "day_ahead", {"day_ahead_price": label}, periods, zone, sequence == number
                )
                yield from coupled_auction(prices, int(number))
    if labels := _imbalance_labels(table):
        yield _prices(table, "imbalance", labels, periods, zone, np.ones(len(table), np.bool_))


def _zones(table: TextTable) -> NDArray[np.str_]:
    """The new layout has a column of areas. The old one names its area in the header."""
    if table.has("Area"):
        areas, area_of_row = np.unique(table.texts("Area"), return_inverse=True)
        return np.array([area.rpartition("|")[2].upper() for area in areas])[area_of_row]
    named = {area.upper() for label in table.labels for area in _AREA.findall(label)}
    if len(named) > 1:
        raise table.error(None, f"columns for {', '.join(sorted(named))}; export one area, or set columns")
    return np.full(len(table), named.pop() if named else "")


def _sequences(table: TextTable) -> NDArray[np.int64]:
    """0 for `Without Sequence`."""
    texts, text_of_row = np.unique(table.texts("Sequence", ""), return_inverse=True)
    return np.array([int(re.sub(r"\D", "", text) or 0) for text in texts])[text_of_row]


def _imbalance_labels(table: TextTable) -> dict[str, str]:
    labels = [label for label in table.labels if "imbalanceprice" in name_key(label)]
    sides = {
        name: [label for label in labels if re.search(pattern, label, re.IGNORECASE)]
        for name, pattern in _SIDES.items()
    }
    if len(labels) == 1 and not any(sides.values()):
        return dict.fromkeys(sides, labels[0])
    if sorted(label for found in sides.values() for label in found) != sorted(labels):
        raise table.error(None, "cannot tell the long imbalance price from the short one; set columns")
    return {name: found[0] for name, found in sides.items() if found}


def _prices(
    table: TextTable,
    feed: str,
    labels: dict[str, str],
    periods: Periods,
    zone: NDArray[np.str_],
    rows: NDArray[np.bool_],
) -> Readings:
    series = {}
    for name, label in labels.items():
        values = np.where(rows, table.numbers(label, np.nan), np.nan)
        table.refuse(np.isnat(periods.start) & ~np.isnan(values), "a price in the hour that the clocks skip")
        converted = convert(values, _unit(table, label, ~np.isnan(values)), "/MWh", None)
        if converted is None:
            raise table.error(None, f"{label} is not a price per MWh")
        series[name] = converted
    return Readings.build(
        feed,
        series,
        place=table.place,
        line=table.lines,
        zone=zone,
        start=periods.start,
        minutes=periods.minutes,
    )


def _unit(table: TextTable, label: str, priced: NDArray[np.bool_]) -> str:
    currencies = np.strings.upper(table.texts("Currency", ""))
    stated = currencies[priced & (currencies != "")]
    if not stated.size:
        return unit_in_label(label) or "/MWh"
    table.refuse(
        priced & (currencies != "") & (currencies != stated[0]), "the currency changes; split the file"
    )
    return f"{stated[0]}/MWh"
