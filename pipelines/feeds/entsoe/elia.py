"""Elia's open data on Belgian imbalance prices."""

import re
from collections.abc import Iterator
from datetime import tzinfo
from typing import Any

import numpy as np

from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.contents import Note, Part, Readings
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.publication_times import CENTRAL_EUROPE


def read_imbalance(table: TextTable, options: DataOptions, _: tzinfo | None) -> Iterator[Part]:
    """Belgium's long and short imbalance prices, and the estimates of them by the minute.

    Elia's positive imbalance is a long position. Newer files have one price for both.
    """
    start = table.times("DateTime", options.timezone_or(CENTRAL_EUROPE))
    codes, code_of_row = np.unique(table.texts("Resolution code"), return_inverse=True)
    minutes = np.array([_minutes(code) for code in codes])[code_of_row]
    table.refuse(minutes == 0, "the resolution code is not one such as PT15M")
    dual = table.has("Positive imbalance price")
    if dual:
        table.require("Negative imbalance price")
    prices = {
        name: ("EUR/MWh", table.numbers(f"{side} imbalance price" if dual else "Imbalance price", np.nan))
        for name, side in (("imbalance_long_price", "Positive"), ("imbalance_short_price", "Negative"))
    }
    rows: dict[str, Any] = {"place": table.place, "line": table.lines, "start": start, "minutes": minutes}
    final = Readings.build("imbalance", prices, zone="BE", **rows)
    yield final.take(final.minutes >= 15)
    if (minutes < 15).any():
        middle = np.mean([values for _, values in prices.values()], axis=0)
        estimate = {"estimated_imbalance_price": ("EUR/MWh", middle)}
        estimates = Readings.build("imbalance_estimate", estimate, zone="BE", **rows)
        yield estimates.take(estimates.minutes < 15)
        yield Note(
            f"{table.name}: prices by the minute are estimates, which guide trading but settle nothing."
        )


def _minutes(code: str) -> int:
    parts = re.fullmatch(r"PT(\d\d?)M", code.upper())
    return int(parts[1]) if parts else 0
