"""AEMO's bids, unit states, regional totals and standing data: the dispatch engine's inputs."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from domain.core.events import Fact
from domain.core.intervals import ALWAYS, Interval
from domain.core.records import Floats
from domain.markets.nem.dispatch_engine.events import (
    BandPricesPublished,
    BandVolumesPublished,
    InterconnectorsPublished,
    PublishedTable,
    RegionTotalsPublished,
    UnitDetailsPublished,
    UnitStatesPublished,
)
from domain.markets.nem.dispatch_engine.market import BANDS, ENERGY, FCAS_SERVICES
from pipelines.feeds.aemo.prices import interval_ends, market_times, pricing_run
from pipelines.feeds.aemo.results import read_unit_results
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.contents import MINUTE, Document, Part
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.stamps import Times

Columns = Mapping[str, NDArray[Any]]

_DAY_MINUTES = 1440
# A trading day starts at 04:00 market time, which is 18:00 UTC.
_TRADING_DAY_START = datetime(1970, 1, 1, 18, tzinfo=UTC)
_TRAPEZIUM = ("ENABLEMENTMIN", "LOWBREAKPOINT", "HIGHBREAKPOINT", "ENABLEMENTMAX")


def read_band_prices(table: TextTable, options: DataOptions, _: tzinfo | None) -> Iterator[Part]:
    """Each unit's ten band prices for each service, as one event for each trading day."""
    start = market_times(table, "SETTLEMENTDATE", options) + 4 * 60 * MINUTE
    columns = _offer_keys(table) | {"band_price_per_mwh": _bands(table, "PRICEBAND", None, -np.inf)}
    yield _by_interval(BandPricesPublished, columns, start, _DAY_MINUTES, _offered_at(table, options))


def read_band_volumes(table: TextTable, options: DataOptions, _: tzinfo | None) -> Iterator[Part]:
    """Each unit's band volumes, availability and FCAS trapeziums, as one event for each dispatch interval."""
    keys = _offer_keys(table)
    trapezium_mw = _matrix(table, _TRAPEZIUM)
    is_fcas = np.isin(keys["service"], FCAS_SERVICES)
    table.refuse(is_fcas & np.isnan(trapezium_mw).any(axis=1), f"an FCAS bid needs {', '.join(_TRAPEZIUM)}")
    table.refuse(~is_fcas & (keys["service"] != ENERGY), "BIDTYPE is neither ENERGY nor an FCAS service")
    columns = keys | {
        "band_mw": _bands(table, "BANDAVAIL", 0.0, 0.0),
        "available_mw": table.numbers("MAXAVAIL", minimum=0),
        "trapezium_mw": trapezium_mw,
    }
    start = _starts(table, "INTERVAL_DATETIME", options)
    yield _by_interval(BandVolumesPublished, columns, start, 5, _offered_at(table, options))


def read_unit_states(table: TextTable, options: DataOptions, timezone: tzinfo | None) -> Iterator[Part]:
    """Each unit's initial output, availability, ramp rates and AGC ranges in each dispatch interval, and its result."""
    whole = table
    table = pricing_run(table)
    columns = {
        "unit": table.texts("DUID"),
        "initial_mw": table.numbers("INITIALMW"),
        "available_mw": table.numbers("AVAILABILITY", np.nan),
        "ramp_up_mw_per_hour": table.numbers("RAMPUPRATE", np.nan),
        "ramp_down_mw_per_hour": table.numbers("RAMPDOWNRATE", np.nan),
        "on_agc": table.numbers("AGCSTATUS", 1.0) > 0,
        "raise_agc_range_mw": _matrix(table, ("RAISEREGENABLEMENTMIN", "RAISEREGENABLEMENTMAX")),
        "lower_agc_range_mw": _matrix(table, ("LOWERREGENABLEMENTMIN", "LOWERREGENABLEMENTMAX")),
    }
    yield _by_interval(UnitStatesPublished, columns, _starts(table, "SETTLEMENTDATE", options), 5)
    if whole.has("TOTALCLEARED"):
        yield from read_unit_results(whole, options, timezone)


def read_region_totals(table: TextTable, options: DataOptions, _: tzinfo | None) -> Iterator[Part]:
    """Each region's demand, net export and enabled FCAS in each dispatch interval."""
    table = pricing_run(table)
    columns = {
        "region": table.texts("REGIONID"),
        "demand_mw": table.numbers("TOTALDEMAND"),
        "net_export_mw": table.numbers("NETINTERCHANGE", np.nan),
        "enabled_mw": _matrix(table, [f"{service}LOCALDISPATCH" for service in FCAS_SERVICES]),
    }
    yield _by_interval(RegionTotalsPublished, columns, _starts(table, "SETTLEMENTDATE", options), 5)


def read_unit_details(table: TextTable, options: DataOptions, _: tzinfo | None) -> Iterator[Part]:
    """Each unit's region, dispatch type and loss factors, as standing data."""
    dispatch_type = np.strings.upper(table.texts("DISPATCHTYPE"))
    known_type = np.isin(dispatch_type, ("GENERATOR", "LOAD", "BIDIRECTIONAL"))
    table.refuse(~known_type, "DISPATCHTYPE is not GENERATOR, LOAD or BIDIRECTIONAL")
    transmission = table.numbers("TRANSMISSIONLOSSFACTOR", np.nan, minimum=0)
    distribution = table.numbers("DISTRIBUTIONLOSSFACTOR", 1.0, minimum=0)
    # A bidirectional unit's second factor is for its generation.
    secondary = table.numbers("SECONDARY_TLF", np.nan, minimum=0)
    valid_from = market_times(table, "START_DATE", options, optional=True)
    yield _standing(
        UnitDetailsPublished(
            unit=table.texts("DUID"),
            valid_from_s=np.where(np.isnat(valid_from), 0, valid_from.astype(np.int64)),
            region=table.texts("REGIONID"),
            # Demand response is registered as load, but bids as generation.
            dispatch_type=np.where(table.texts("DISPATCHSUBTYPE", "") == "WDR", "GENERATOR", dispatch_type),
            semi_scheduled=table.texts("SCHEDULE_TYPE", "") == "SEMI-SCHEDULED",
            generation_loss_factor=np.where(secondary > 0, secondary, transmission) * distribution,
            load_loss_factor=transmission * distribution,
        )
    )


def read_interconnectors(table: TextTable, _options: DataOptions, _: tzinfo | None) -> Iterator[Part]:
    """The regions that each interconnector joins and its limits, as standing data."""
    import_limit_mw, export_limit_mw = table.numbers("IMPORTLIMIT"), table.numbers("EXPORTLIMIT")
    table.refuse(-import_limit_mw > export_limit_mw, "no flow lies between −IMPORTLIMIT and EXPORTLIMIT")
    yield _standing(
        InterconnectorsPublished(
            name=table.texts("INTERCONNECTORID"),
            from_region=table.texts("REGIONFROM"),
            to_region=table.texts("REGIONTO"),
            import_limit_mw=import_limit_mw,
            export_limit_mw=export_limit_mw,
        )
    )


def _offer_keys(table: TextTable) -> dict[str, NDArray[Any]]:
    return {
        "unit": table.texts("DUID"),
        "service": table.texts("BIDTYPE"),
        "direction": table.texts("DIRECTION", ""),
    }


def _bands(table: TextTable, prefix: str, default: float | None, minimum: float) -> Floats:
    columns = [f"{prefix}{band}" for band in range(1, BANDS + 1)]
    table.require(*columns)
    return np.column_stack([table.numbers(column, default, minimum=minimum) for column in columns])


def _matrix(table: TextTable, columns: Sequence[str]) -> Floats:
    return np.column_stack([table.numbers(column, np.nan) for column in columns])


def _starts(table: TextTable, column: str, options: DataOptions) -> Times:
    return interval_ends(table, column, options, 5) - 5 * MINUTE


def _offered_at(table: TextTable, options: DataOptions) -> NDArray[np.int64]:
    return market_times(table, "OFFERDATE", options, optional=True).astype(np.int64)


def _by_interval(
    kind: type[PublishedTable],
    columns: Columns,
    start: Times,
    minutes: int,
    version: NDArray[np.int64] | None = None,
) -> Document:
    """One event per interval, with rebids after the bids they replace. AEMO publishes when the trading day ends."""
    order = np.lexsort([start] if version is None else [version, start])
    starts_s, first = np.unique(start[order].astype(np.int64), return_index=True)

    def facts(_: object) -> Iterator[Fact[PublishedTable]]:
        for start_s, rows in zip(starts_s.tolist(), np.split(order, first[1:]), strict=False):
            interval = Interval.of(datetime.fromtimestamp(start_s, UTC), minutes)
            known_at = interval.end + (_TRADING_DAY_START - interval.end) % timedelta(days=1)
            yield Fact(kind(**{name: values[rows] for name, values in columns.items()}), interval, known_at)

    return Document(f"AEMO {kind.aemo_name}", {"rows": len(order), "intervals": len(starts_s)}, facts)


def _standing(event: PublishedTable) -> Document:
    rows = len(getattr(event, event.key[0]))
    return Document(f"AEMO {event.aemo_name}", {"rows": rows}, lambda _: [Fact(event, ALWAYS, ALWAYS.start)])
