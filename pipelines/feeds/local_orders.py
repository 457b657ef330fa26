"""Tables of other participants' orders in a local energy market, or of forecasts of them."""

from collections.abc import Iterator
from datetime import tzinfo

import numpy as np

from domain.core.events import Event, Fact
from domain.core.local_clock import day_of
from domain.core.quarter_hours import MARKET_TIMEZONE
from domain.core.records import Floats, Ints
from domain.markets.europe.market_rules import day_before_at
from domain.markets.local.events import RivalOrdersPublished, RivalOrdersSupplied
from domain.markets.local.orders import Orders
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.contents import Document, Part
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.stamps import as_datetime

_COLUMNS = (
    "interval_start",
    "minutes",
    "participant",
    "side",
    "price_per_mwh",
    "power_kw",
    "power_mw",
    "issued_at",
)
_SIGNS = {"offer": 1.0, "sell": 1.0, "bid": -1.0, "buy": -1.0}
# The local market clears with the wholesale auction.
_PUBLICATION_HOUR = 13


def read_orders(table: TextTable, _: DataOptions, timezone: tzinfo | None) -> Iterator[Part]:
    """Other participants' orders, as one event for each delivery day. With `issued_at` they are forecasts."""
    table.refuse_unknown(_COLUMNS)
    starts_s = table.times("interval_start", timezone or MARKET_TIMEZONE).astype(np.int64)
    minutes = table.integers("minutes", 60)
    table.refuse(~np.isin(minutes, (15, 30, 60)), "minutes is not 15, 30 or 60")
    table.refuse(
        starts_s % (60 * minutes) != 0, "interval_start is not the start of a period; check `minutes`"
    )
    power_kw = _signed_kw(table)
    supplied = table.has("issued_at")
    issued_s = (
        table.times("issued_at", timezone or MARKET_TIMEZONE).astype(np.int64) if supplied else 0 * starts_s
    )
    price, participant = table.numbers("price_per_mwh"), table.texts("participant")
    facts: list[Fact[Event]] = []
    for rows in _publications(starts_s, issued_s):
        day, length = day_of(as_datetime(starts_s[rows[0]]), MARKET_TIMEZONE), int(minutes[rows[0]])
        if (other := rows[minutes[rows] != length]).size:
            raise table.error(other[0], "minutes differs within a day")
        orders = Orders(
            period_minutes=length,
            participant=participant[rows],
            period=(starts_s[rows] - int(day.start.timestamp())) // (60 * length),
            price_per_mwh=price[rows],
            power_kw=power_kw[rows],
        )
        if supplied:
            facts.append(Fact(RivalOrdersSupplied(orders=orders), day, as_datetime(issued_s[rows[0]])))
        else:
            facts.append(
                Fact(RivalOrdersPublished(orders=orders), day, day_before_at(day, _PUBLICATION_HOUR))
            )
    summary = {
        "orders": len(table),
        "participants": len(np.unique(participant)),
        "days": len({fact.interval for fact in facts}),
    }
    yield Document(
        "forecast local-market orders" if supplied else "local-market orders", summary, lambda _: facts
    )


def _signed_kw(table: TextTable) -> Floats:
    if table.has("power_kw", "power_mw"):
        raise table.error(None, "give power_kw or power_mw, not both")
    sides = np.strings.lower(table.texts("side"))
    table.refuse(~np.isin(sides, list(_SIGNS)), f"side is not one of {', '.join(_SIGNS)}")
    column, kw_per_unit = ("power_mw", 1000) if table.has("power_mw") else ("power_kw", 1)
    return (
        table.numbers(column, minimum=0) * kw_per_unit * np.array([_SIGNS[side] for side in sides.tolist()])
    )


def _publications(starts_s: Ints, issued_s: Ints) -> list[Ints]:
    """The rows of each delivery day and time of issue."""
    distinct_s, index = np.unique(starts_s, return_inverse=True)
    distinct_days = [as_datetime(start_s).astimezone(MARKET_TIMEZONE).toordinal() for start_s in distinct_s]
    days = np.array(distinct_days)[index]
    order = np.lexsort((issued_s, days))
    changes = (np.diff(days[order]) != 0) | (np.diff(issued_s[order]) != 0)
    return np.split(order, np.flatnonzero(changes) + 1) if len(order) else []
