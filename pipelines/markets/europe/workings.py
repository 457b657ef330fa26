"""What a day's money is worked out from, and the export tables that show it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from domain.accounting.entries import Trade
from domain.assets.events import MetersRead
from domain.core.intervals import Interval
from domain.core.known import Known
from domain.core.quarter_hours import STEP_MINUTES
from domain.markets.europe.events import PositionCleared
from domain.markets.europe.flex_events import FlexSettled, energy_kwh
from domain.markets.europe.settlement import DAY_AHEAD, imbalance_price_per_mwh, wear_entries
from pipelines.engine.model import View
from pipelines.fleet.devices import measured_depth_wear, measured_kw
from pipelines.fleet.readings import DAY_AHEAD_PRICE, IMBALANCE_PRICES, complete, fleet_of
from pipelines.fleet.reporting import metering_rows, wear_rows
from pipelines.fleet.wholesale import DeviationCharge, OtherTrades


def day_ahead_trade(known: Known, day: Interval) -> Trade:
    """What the auction took, at the feed's latest prices, and at the clearing's own where the feed has none."""
    price, cleared = DAY_AHEAD_PRICE.values(known, day)[0], known.covering(PositionCleared, day)
    if cleared is None:
        return Trade(DAY_AHEAD, np.zeros_like(price), complete(price, "day-ahead price", day))
    return Trade(
        DAY_AHEAD, cleared.event.power_kw, np.where(np.isnan(price), cleared.event.price_per_mwh, price)
    )


def settled_orders(view: View) -> dict[str, FlexSettled]:
    """The latest settlement of each of the DSO's orders for the day, by order."""
    return {f.event.order.order_id: f.event for f in view.known.between(FlexSettled, view.interval)}


def metering(view: View, _: str) -> Iterator[dict[str, Any]]:
    """The rows of the `metering` table."""
    read = view.known.require(MetersRead, view.interval)
    for step, interval in enumerate(view.interval.steps(STEP_MINUTES)):
        estimated = ~read.metered[:, step] | view.portfolio.backtest
        yield from metering_rows(interval, read.homes, read.net_kw[:, step], estimated)


def imbalance(
    other_trades: OtherTrades, charge: DeviationCharge, view: View, _: str
) -> Iterator[dict[str, Any]]:
    """The rows of the `imbalance` table."""
    known, day = view.known, view.interval
    read, wholesale = known.require(MetersRead, day), day_ahead_trade(known, day)
    [local] = other_trades(view) or [Trade("", 0 * wholesale.power_kw, np.nan * wholesale.power_kw)]
    imbalance_kw = read.net_kw.sum(axis=0) - (wholesale.power_kw + local.power_kw)
    long, short = (series.values(known, day)[0] for series in IMBALANCE_PRICES)
    columns = {
        "net_kw": read.net_kw.sum(axis=0),
        "day_ahead_kw": wholesale.power_kw,
        "day_ahead_price_per_mwh": wholesale.price_per_mwh,
        "local_kw": local.power_kw,
        "local_price_per_mwh": local.price_per_mwh,
        "imbalance_kw": imbalance_kw,
        "imbalance_price_per_mwh": imbalance_price_per_mwh(imbalance_kw, long, short),
        "deviation_charge_per_mwh": np.full(len(long), float(charge(view))),
        "estimated": ~read.metered.all(axis=0) | view.portfolio.backtest,
    }
    for step, interval in enumerate(day.steps(STEP_MINUTES)):
        times = {"interval_start": interval.start, "interval_end": interval.end}
        yield times | {name: values[step].item() for name, values in columns.items()}


def flex_orders(view: View, _: str) -> Iterator[dict[str, Any]]:
    """The rows of the `flex-orders` table."""
    for settled in settled_orders(view).values():
        yield {
            "interval_start": view.interval.start,
            "interval_end": view.interval.end,
            "order": settled.order.order_reference,
            "ordered_kwh": energy_kwh(settled.order.power_kw),
            "delivered_kwh": energy_kwh(settled.delivered_kw),
            "price": settled.order.price,
            "deducted": settled.order.price - settled.net,
        }


def wear(view: View, party: str) -> Iterator[dict[str, Any]]:
    """The row of the `wear` table."""
    known, day, fleet = view.known, view.interval, fleet_of(view, party)
    return wear_rows(
        day, wear_entries(fleet, measured_kw(known, fleet, day), measured_depth_wear(known, fleet, day))
    )
