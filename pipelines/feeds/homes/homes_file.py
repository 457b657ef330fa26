"""The homes file: a row for each home, with its aggregator, its place in the network, its PV and its battery."""

import re
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, tzinfo
from typing import Any

import numpy as np

from domain.assets.events import HomesRegistered
from domain.assets.homes import OPTIONAL_COLUMNS, Homes
from domain.core.intervals import ALWAYS
from domain.core.records import Floats, Texts
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.contents import Document, Note, Part
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.source import SourceFile
from pipelines.feeds.tabular.table import read_table

REQUIRED = ("home", "aggregator")
DATE_COLUMNS = ("member_from", "member_until")
_ALWAYS_S = (ALWAYS.start.timestamp(), ALWAYS.end.timestamp())
# How the columns start that `devices` takes from the same file.
DEVICE_PREFIXES = ("ev_", "heat_pump_", "building_", "comfort_")
_SCALED = (
    "pv_kw",
    "battery_kw",
    "battery_kwh",
    "min_kwh",
    "initial_kwh",
    "replacement_cost",
    "export_limit_kw",
    "import_limit_kw",
    "pv_kva",
    "battery_kva",
    "hybrid_kva",
)


def read_homes(
    source: SourceFile, timezone: tzinfo = UTC, is_start: Callable[[datetime], bool] = lambda _: True
) -> dict[str, HomesRegistered]:
    """Each aggregator's homes in the file's order, with aggregators sorted by name.

    `is_start` says whether a home can change hands at a moment.
    """
    return _by_aggregator(read_table(source, REQUIRED), timezone, is_start)


def describe_homes(table: TextTable, options: DataOptions, _: tzinfo | None) -> Iterator[Part]:
    """A homes file's totals for `inspect`, with a note that stops it being ingested as data."""
    fleets = _by_aggregator(table, UTC, lambda _: True)
    totals = {
        name: sum(float(getattr(own.homes, name).sum()) for own in fleets.values())
        for name in ("pv_kw", "battery_kw", "battery_kwh")
    }
    yield Document("homes", {"homes": len(table), "aggregators": list(fleets), **totals})
    yield Note(f"{table.name}: a homes file goes under the portfolio's key homes, not data", blocking=True)


def bus_labels(texts: Texts) -> Texts:
    """Bus names without a trailing `.0`.

    pandas writes a column of whole numbers with gaps as 16.0, and a case file calls that bus 16.
    """
    return np.array([re.sub(r"^(\d+)[.,]0*$", r"\1", text) for text in texts], np.str_)


def _by_aggregator(
    table: TextTable, timezone: tzinfo, is_start: Callable[[datetime], bool]
) -> dict[str, HomesRegistered]:
    table.refuse_unknown(["aggregator", *DATE_COLUMNS, *Homes.model_fields], DEVICE_PREFIXES)
    aggregators = table.texts("aggregator")
    table.refuse(np.strings.startswith(aggregators, "@"), "an aggregator's name cannot start with @")
    member_s = np.array(
        [_dates_s(table, *each, timezone, is_start) for each in zip(DATE_COLUMNS, _ALWAYS_S, strict=True)]
    )
    table.refuse(member_s[1] <= member_s[0], "member_until must be later than member_from")
    _refuse_overlaps(table, member_s)
    homes, fleets = Homes(**_names(table), **_ratings(table)), {}
    for name in np.unique(aggregators).tolist():
        own = aggregators == name
        is_dated = (member_s[:, own].T != _ALWAYS_S).any()
        fleets[name] = HomesRegistered(
            homes=_without_defaults(homes.select(own)), member_s=member_s[:, own] if is_dated else None
        )
    return fleets


def _dates_s(
    table: TextTable, column: str, default_s: float, timezone: tzinfo, is_start: Callable[[datetime], bool]
) -> Floats:
    dates_s, given = np.full(len(table), default_s), table.texts(column, "") != ""
    if given.any():
        dates_s[given] = table.where(given).times(column, timezone).astype(np.float64)
        off_grid = [
            each for each in np.unique(dates_s[given]) if not is_start(datetime.fromtimestamp(each, UTC))
        ]
        cause = f"{column} must start a settlement interval: in Europe a day, in the NEM five minutes"
        table.refuse(np.isin(dates_s, off_grid), cause)
    return dates_s


def _refuse_overlaps(table: TextTable, member_s: Floats) -> None:
    """A home can have several rows, but only one at any time."""
    home = table.texts("home")
    order = np.lexsort([member_s[0], home])
    earlier, later = order[:-1], order[1:]
    clashes = np.flatnonzero((home[earlier] == home[later]) & (member_s[0, later] < member_s[1, earlier]))
    if clashes.size:
        first, row = min((sorted((earlier[each], later[each])) for each in clashes), key=lambda rows: rows[1])
        is_dated = (member_s[:, [first, row]].T != _ALWAYS_S).any()
        cause = f"home {str(home[row])!r} is already on line {table.lines[first]}"
        raise table.error(row, cause + (", for a time that overlaps this one" if is_dated else ""))


def _names(table: TextTable) -> dict[str, Any]:
    return {
        "home": table.texts("home"),
        "bus": bus_labels(table.texts("bus", "")),
        "feeder": table.texts("feeder", ""),
        "profile": table.texts("profile", ""),
        "tariff": table.texts("tariff", ""),
        "pv_curtailable": table.flags("pv_curtailable", True),
    }


def _without_defaults(homes: Homes) -> Homes:
    """Less the optional columns that only hold their default, which then add nothing to the record."""
    unused = [name for name, default in OPTIONAL_COLUMNS.items() if (homes.column(name) == default).all()]
    return homes.replace(**dict.fromkeys(unused))


def _ratings(table: TextTable) -> dict[str, Any]:
    given = {
        name: table.numbers(name, np.inf if name.endswith(("limit_kw", "hybrid_kva")) else np.nan, minimum=0)
        for name in (*_SCALED, "scale", "wear_cost_per_mwh")
    }
    given["round_trip_efficiency"] = table.numbers("round_trip_efficiency", np.nan, minimum=0.01, maximum=1)
    _check_batteries(table, given)
    # Other defaults follow from these ratings, so they are filled in first.
    basics = {name: np.nan_to_num(given[name]) for name in ("pv_kw", "battery_kw", "battery_kwh", "min_kwh")}
    defaults = Homes.build(np.full(len(table), ""), **basics)
    ratings = {name: np.where(np.isnan(own), defaults.column(name), own) for name, own in given.items()}
    table.refuse(ratings["scale"] == 0, "scale must be above 0")
    table.refuse(ratings["hybrid_kva"] == 0, "hybrid_kva must be above 0, or empty")
    # A battery gives no more than its inverter passes. A rating of 0 only says that it has no reactive power.
    inverter_kva = np.minimum(
        np.where(ratings["battery_kva"] > 0, ratings["battery_kva"], np.inf), ratings["hybrid_kva"]
    )
    ratings["battery_kw"] = np.minimum(ratings["battery_kw"], inverter_kva)
    return ratings | {name: ratings[name] * ratings["scale"] for name in _SCALED}


def _check_batteries(table: TextTable, given: dict[str, Any]) -> None:
    for stated, missing in (("battery_kw", "battery_kwh"), ("battery_kwh", "battery_kw")):
        table.refuse((given[stated] > 0) & np.isnan(given[missing]), f"{stated} is given without {missing}")
    capacity_kwh = np.nan_to_num(given["battery_kwh"])
    for name in ("min_kwh", "initial_kwh"):
        table.refuse(given[name] > capacity_kwh, f"{name} is more than battery_kwh")
