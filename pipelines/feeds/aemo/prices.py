"""AEMO's regional prices and its forecasts of them. Stamps mark an interval's end, in market time."""

from collections.abc import Iterator, Mapping
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from domain.core.nem_time import MARKET_TIME
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.contents import MINUTE, Note, Part, Readings
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.roles import NEM_PRICE_SERIES
from pipelines.feeds.tabular.stamps import Times

PRICE_COLUMNS = {
    name: name.removesuffix("price").removeprefix("energy").replace("_", "").upper() + "RRP"
    for name in NEM_PRICE_SERIES
}
_FIVE_MINUTE_SETTLEMENT = np.datetime64("2021-09-30T14:00", "s")
_SECOND = np.timedelta64(1, "s")


def read_dispatch(table: TextTable, options: DataOptions, _: tzinfo | None) -> Iterator[Part]:
    """Actual prices, from DISPATCHPRICE, the daily report's DREGION, TRADINGPRICE or PRICE_AND_DEMAND."""
    if table.report.startswith("TREGION"):
        # These half-hour means come with the dispatch prices that they are made from.
        return
    table = pricing_run(table)
    if table.has("PERIODTYPE"):
        table = table.where(np.strings.upper(table.texts("PERIODTYPE", "")) != "PD")
    end = interval_ends(table, "SETTLEMENTDATE", options, 5)
    known_at = dispatch_published(table, end, options)
    yield _prices(table, "nem_dispatch", end, _price_minutes(table, end), known_at)


def read_price_revisions(table: TextTable, options: DataOptions, _: tzinfo | None) -> Iterator[Part]:
    """Revised prices from PRICE_REVISION, which has a row for each, known from when it was changed."""
    table.require("LASTCHANGED")
    table = pricing_run(table)
    columns = np.strings.replace(np.strings.upper(table.texts("BIDTYPE")), "ENERGY", "") + "RRP"
    table.refuse(
        ~np.isin(columns, list(PRICE_COLUMNS.values())), "BIDTYPE is neither ENERGY nor an FCAS service"
    )
    for name, column in PRICE_COLUMNS.items():
        if len(own := table.where(columns == column)):
            end = interval_ends(own, "SETTLEMENTDATE", options, 5)
            yield _prices(
                own, "nem_dispatch", end, 5, dispatch_published(own, end, options), {name: "RRP_NEW"}
            )


def dispatch_published(table: TextTable, end: Times, options: DataOptions) -> Times:
    """Dispatch runs in the first seconds of its five minutes, so a bid for them can never have seen it."""
    dispatched = end - 5 * MINUTE
    changed = market_times(table, "LASTCHANGED", options, optional=True)
    # A review that lets a price stand rewrites LASTCHANGED, though that price had been out all along.
    stood = (table.texts("MII_STATUS", "") == "MII_PRICE_ACCEPTED") & (
        table.texts("OCD_STATUS", "") != "OCD_RESOLVED"
    )
    published = np.where(stood | np.isnat(changed), np.fmin(changed, dispatched + MINUTE), changed)
    return np.maximum(published, dispatched + _SECOND)


def read_predispatch(table: TextTable, options: DataOptions, _: tzinfo | None) -> Iterator[Part]:
    """AEMO's half-hourly price forecasts, each known from when its run was published."""
    table = pricing_run(table)
    # The legacy report has times where the current one numbers its runs and periods.
    legacy = table.has("PERIODID") and not table.has("DATETIME")
    end = interval_ends(table, "PERIODID" if legacy else "DATETIME", options, 30)
    changed = market_times(table, "LASTCHANGED", options, optional=True)
    if legacy:
        run_end = market_times(table, "PREDISPATCHSEQNO", options)
    elif table.has("PREDISPATCHSEQNO") or np.isnat(changed).any():
        run_end = _first_period_end(table)
    else:
        run_end = changed
    yield _prices(table, "nem_predispatch", end, 30, _published(run_end, changed, 25 * MINUTE))


def read_p5min(table: TextTable, options: DataOptions, _: tzinfo | None) -> Iterator[Part]:
    """AEMO's five-minute price forecasts for the next hour, each known from when its run was published."""
    table = pricing_run(table)
    end = interval_ends(table, "INTERVAL_DATETIME", options, 5)
    run_end = market_times(table, "RUN_DATETIME", options)
    known_at = _published(run_end, market_times(table, "LASTCHANGED", options, optional=True), 4 * MINUTE)
    if (end - run_end > 120 * MINUTE).any():
        yield Note(
            "These forecasts reach further than P5MIN's, as the seven-day outlook does; no run reads them."
        )
        yield _prices(table, "", end, 30, known_at)
    else:
        yield _prices(table, "nem_p5min", end, 5, known_at)


def pricing_run(table: TextTable) -> TextTable:
    """Only the rows that set prices. During an intervention, run 1 moves plant and run 0 sets the price."""
    return table.where(table.integers("INTERVENTION", 0, minimum=0, maximum=1) == 0)


def market_times(table: TextTable, column: str, options: DataOptions, optional: bool = False) -> Times:
    """A column's times in UTC, read as NEM market time unless the options name another zone."""
    return table.times(column, options.timezone_or(MARKET_TIME), optional=optional)


def interval_ends(table: TextTable, column: str, options: DataOptions, minutes: int) -> Times:
    """As `market_times`, refusing a time that does not end an interval of so many minutes."""
    end = market_times(table, column, options)
    table.refuse(~_on_grid(end, minutes), f"{column} is not the end of a {minutes}-minute interval")
    return end


def _on_grid(times: Times, minutes: int) -> Any:
    return times.astype(np.int64) % (60 * minutes) == 0


def _price_minutes(table: TextTable, end: Times) -> Any:
    """Trading prices were half-hourly until five-minute settlement. Dispatch prices never were."""
    early = end <= _FIVE_MINUTE_SETTLEMENT
    from_dispatch = table.has("INTERVENTION") or table.has("DISPATCHINTERVAL")
    return np.where(early & (not from_dispatch and _on_grid(end[early], 30).all()), 30, 5)


def _first_period_end(table: TextTable) -> Times:
    """PREDISPATCHSEQNO is YYYYMMDDPP, where period 01 ends at 04:30."""
    runs, run_of_row = np.unique(table.integers("PREDISPATCHSEQNO"), return_inverse=True)
    day = pd.to_datetime((runs // 100).astype(str), format="%Y%m%d", errors="coerce").to_numpy(
        "datetime64[s]"
    )
    period = runs % 100
    table.refuse(
        (np.isnat(day) | (period < 1) | (period > 48))[run_of_row], "PREDISPATCHSEQNO is not YYYYMMDDPP"
    )
    return (day + ((4 - 10) * 60 + 30 * period) * MINUTE)[run_of_row]


def _published(run_end: Times, changed: Times, usual_lead: np.timedelta64) -> Times:
    """A run is known once its last row is written; without that, shortly after its nominal start."""
    written = np.where(np.isnat(changed), run_end - usual_lead, changed)
    return pd.Series(written).groupby(run_end).transform("max").to_numpy("datetime64[s]")


def _prices(
    table: TextTable,
    feed: str,
    end: Times,
    minutes: Any,
    known_at: Times,
    columns: Mapping[str, str] = PRICE_COLUMNS,
) -> Readings:
    return Readings.build(
        feed,
        {
            name: ("AUD/MWh", table.numbers(column, np.nan))
            for name, column in columns.items()
            if table.has(column)
        },
        place=table.place,
        line=table.lines,
        zone=table.texts("REGIONID" if table.has("REGIONID") else "REGION"),
        start=end - minutes * MINUTE,
        minutes=minutes,
        known_at=known_at,
    )
