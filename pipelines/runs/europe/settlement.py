"""The settlement run. Run again after a revised reading or price, it posts the difference."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from domain.assets.device_events import MembersFixed
from domain.assets.fleet import Fleet, aligned
from domain.community.events import HomesScheduled, MetersRead, PositionCleared, StatementIssued
from domain.community.flex_events import FlexOrderAccepted, FlexReserved, FlexSettled, energy_kwh
from domain.community.orders import settle_order
from domain.community.statement import (
    DAY_AHEAD,
    FLEXIBILITY,
    MWH_PER_KW_STEP,
    Earning,
    Trade,
    deviation_charge,
    imbalance_earning,
    imbalance_price_per_mwh,
    share_cents,
    trade_earnings,
)
from domain.errors import NotReady
from domain.events import Event, Fact
from domain.records import Floats
from domain.settlement import Entry, corrections
from domain.settlement_events import EntriesPosted
from pipelines.runs.europe.day_ahead import CLEAR, delivery_days
from pipelines.runs.europe.devices import measured_kw, run_devices_to_the_end
from pipelines.runs.europe.imbalance import answer_orders
from pipelines.runs.europe.metering import read_meters
from pipelines.runs.europe.readings import (
    DAY_AHEAD_PRICE,
    IMBALANCE_PRICES,
    complete,
    fleet_of,
)
from pipelines.runs.model import Context, RunKind, Step

SETTLE_STEP = "settle"

OtherTrades = Callable[[Context], Sequence[Trade]]
Charge = Callable[[Context], float]


def settlement_run(
    other_trades: OtherTrades = lambda _: (), deviation_charge_per_mwh: Charge = lambda _: 0.0
) -> RunKind:
    """`other_trades` gives what a strategy sold outside the wholesale auction."""
    steps = (
        Step("fix-members", _fix_members),
        CLEAR,
        Step("answer-orders", _answer_orders),
        Step("run-devices", run_devices_to_the_end, hindsight=True),
        Step("read-meters", read_meters, hindsight=True),
        Step("settle-orders", settle_orders, hindsight=True),
        Step(SETTLE_STEP, partial(settle, other_trades, deviation_charge_per_mwh), hindsight=True),
    )
    return RunKind("settlement", steps, delivery_days, lambda _, day: day.end, revisable=True)


def _fix_members(context: Context) -> Iterator[MembersFixed]:
    if context.known.covering(MembersFixed, context.interval) is None:
        fleet = fleet_of(context, context.party)
        yield MembersFixed(homes=fleet.homes, evs=fleet.evs, heat_pumps=fleet.heat_pumps)


def _answer_orders(context: Context) -> Iterator[Fact[Any]]:
    """A valid order binds even if no imbalance run was there to act on it."""
    return answer_orders(context, context.interval)


def settle_orders(context: Context) -> Iterator[FlexSettled]:
    actual_kw = context.known.require(MetersRead, context.interval).net_kw.sum(axis=0)
    earlier = _settled_orders(context)
    for fact in context.known.between(FlexOrderAccepted, context.interval):
        order = fact.event
        own_kw = np.where(order.power_kw != 0, actual_kw, 0.0)
        if order.order_id not in earlier or not np.array_equal(earlier[order.order_id].actual_kw, own_kw):
            yield settle_order(order, own_kw)


def settle(other_trades: OtherTrades, charge_per_mwh: Charge, context: Context) -> Iterator[Event]:
    known, day, fleet = context.known, context.interval, fleet_of(context, context.party)
    earnings = _energy_earnings(context, fleet, other_trades(context), charge_per_mwh(context))
    earnings += _flexibility_earnings(context, fleet)
    due = [earning.entry for earning in earnings] + _wear(fleet, measured_kw(known, fleet, day))
    posted = [e for f in known.between(EntriesPosted, day) if f.step == SETTLE_STEP for e in f.event.entries]
    if entries := corrections(posted, due) if posted else tuple(due):
        yield EntriesPosted(entries=entries, correction=bool(posted))
    cents, earlier = share_cents(earnings), known.covering(StatementIssued, day)
    if earlier is None or not np.array_equal(earlier.event.cents, cents):
        yield StatementIssued(
            revision=earlier.event.revision + 1 if earlier else 1,
            homes=fleet.homes.home,
            markets=tuple(earning.entry.market for earning in earnings),
            cents=cents,
        )


def _energy_earnings(
    context: Context, fleet: Fleet, others: Sequence[Trade], charge_per_mwh: float
) -> list[Earning]:
    known, day = context.known, context.interval
    net_kw = known.require(MetersRead, day).net_kw
    position_kw = np.zeros_like(net_kw)
    if scheduled := known.covering(HomesScheduled, day):
        position_kw = np.nan_to_num(
            aligned(scheduled.event.position_kw, scheduled.event.homes, fleet.homes.home)
        )
    price = complete(DAY_AHEAD_PRICE.values(known, day)[0], "day-ahead price", day)
    cleared = known.covering(PositionCleared, day)
    trades = [Trade(DAY_AHEAD, cleared.event.power_kw if cleared else np.zeros_like(price), price), *others]
    sold_kw = np.sum([trade.power_kw for trade in trades], axis=0)
    long, short = (series.values(known, day)[0] for series in IMBALANCE_PRICES)
    imbalance_price = imbalance_price_per_mwh(net_kw.sum(axis=0) - sold_kw, long, short)
    try:
        complete(imbalance_price, "imbalance price", day)
    except NotReady as missing:
        advice = "; add imbalance prices to `data`, or use --foresight" if context.portfolio.backtest else ""
        raise NotReady(f"{missing}, when the homes left their position{advice}") from missing
    return [
        *trade_earnings(trades, position_kw),
        imbalance_earning(net_kw, position_kw, sold_kw, imbalance_price),
        *([deviation_charge(net_kw, position_kw, sold_kw, charge_per_mwh)] if charge_per_mwh else []),
    ]


def _flexibility_earnings(context: Context, fleet: Fleet) -> list[Earning]:
    """An order's payment, less its penalty, is shared by the energy that each home was to move."""
    orders = list(_settled_orders(context).values())
    if not orders:
        return []
    reserved = {f.event.offer_id: f.event for f in context.known.between(FlexReserved, context.interval)}
    by_home = np.zeros(len(fleet.homes))
    for settled in orders:
        backing = reserved[settled.order.offer_id]
        moved_kw = np.abs(backing.change_kw[:, settled.order.power_kw != 0]).sum(axis=1)
        weights = fleet.by_home(np.nan_to_num(aligned(moved_kw, backing.devices, fleet.devices)))
        by_home += float(settled.net) * weights / moved_kw.sum()
    delivered_mwh = sum(energy_kwh(settled.delivered_kw) for settled in orders) / 1000
    return [
        Earning(Entry.payment(FLEXIBILITY, sum(settled.net for settled in orders), delivered_mwh), by_home)
    ]


def _settled_orders(context: Context) -> dict[str, FlexSettled]:
    return {f.event.order.order_id: f.event for f in context.known.between(FlexSettled, context.interval)}


def _wear(fleet: Fleet, power_kw: Floats) -> list[Entry]:
    discharged_mwh = np.maximum(power_kw, 0.0).sum(axis=1) * MWH_PER_KW_STEP
    cost = float((discharged_mwh * fleet.wear_cost_per_mwh).sum())
    return [Entry.wear(cost, float(discharged_mwh.sum()))] if cost else []
