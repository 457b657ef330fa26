"""The settlement run. Run again after a revised reading or price, it posts the difference."""

from collections.abc import Iterator, Sequence
from datetime import timedelta
from functools import partial

import numpy as np

from domain.accounting.entries import Trade
from domain.accounting.posting import Owed
from domain.accounting.terms import homes_are_restated
from domain.assets.events import HomesScheduled, MembersFixed, MetersRead, PeaksCharged
from domain.assets.fleet import Fleet, aligned
from domain.assets.tariffs import PEAK_CHARGE, TARIFF, HomeTariffs
from domain.core.errors import NotReady
from domain.core.intervals import Interval
from domain.core.local_clock import days_overlapping, step_edges_s
from domain.core.quarter_hours import MWH_PER_KW_STEP, STEP_MINUTES
from domain.markets.europe.events import StatementIssued
from domain.markets.europe.flex_events import FlexOrderAccepted, FlexReserved, FlexSettled
from domain.markets.europe.orders import settle_order
from domain.markets.europe.settlement import (
    DEVIATION_CHARGE,
    FLEXIBILITY,
    IMBALANCE,
    Earning,
    charge_earning,
    deviation_charge,
    flexibility_earning,
    imbalance_earning,
    imbalance_price_per_mwh,
    share_cents,
    trade_earnings,
    wear_entries,
)
from pipelines.engine.model import Context, RunKind, Settlement, Step, View
from pipelines.engine.settling import no_evidence
from pipelines.fleet.delivery import run_devices_to_the_end
from pipelines.fleet.devices import measured_depth_wear, measured_kw
from pipelines.fleet.readings import (
    IMBALANCE_PRICES,
    METER,
    complete,
    fleet_of,
    has_meter_reading,
    registered_fleet,
)
from pipelines.fleet.wholesale import DeviationCharge, OtherTrades
from pipelines.markets.europe import workings
from pipelines.markets.europe.day_ahead import CLEAR, delivery_days
from pipelines.markets.europe.metering import charge_day_peaks, read_meters
from pipelines.markets.europe.ordering import answer_leftover_orders

_PRICES_TAKE = timedelta(days=3)  # final imbalance prices come a day or two late


def settlement_run(
    other_trades: OtherTrades = lambda _: (), deviation_charge_per_mwh: DeviationCharge = lambda _: 0.0
) -> RunKind:
    """The daily settlement run. `other_trades` gives what a strategy sold outside the wholesale auction."""
    settlement = Settlement(
        opening_kind="day-ahead",
        steps=("settle",),
        intervals=_days,
        owed=partial(_owed, other_trades, deviation_charge_per_mwh),
        provisional=_provisional,
        meter_feed=METER.feed,
        is_metered=has_meter_reading,
        workings={
            "metering": workings.metering,
            "imbalance": partial(workings.imbalance, other_trades, deviation_charge_per_mwh),
            "flex-orders": workings.flex_orders,
            "wear": workings.wear,
        },
        grace=_PRICES_TAKE,
    )
    steps = (
        Step("fix-members", _fix_members),
        CLEAR,
        Step("answer-orders", answer_leftover_orders),
        Step("run-devices", run_devices_to_the_end, hindsight=True),
        Step("read-meters", read_meters, hindsight=True),
        Step("find-peaks", charge_day_peaks, hindsight=True),
        Step("settle-orders", settle_orders, hindsight=True),
        Step("settle", no_evidence, hindsight=True, settles=settlement),
    )
    return RunKind("settlement", steps, delivery_days, lambda _, day: day.end, revisable=True)


def settle_orders(context: Context) -> Iterator[FlexSettled]:
    """The step that settles each accepted order against the meters, and again if they have changed."""
    actual_kw = context.known.require(MetersRead, context.interval).net_kw.sum(axis=0)
    earlier = workings.settled_orders(context)
    for fact in context.known.between(FlexOrderAccepted, context.interval):
        order = fact.event
        own_kw = np.where(order.steps, actual_kw, 0.0)
        if order.order_id not in earlier or not np.array_equal(earlier[order.order_id].actual_kw, own_kw):
            yield settle_order(order, own_kw)


def _owed(other_trades: OtherTrades, charge_per_mwh: DeviationCharge, context: Context) -> Iterator[Owed]:
    """The day's cash and wear, with a new statement of each home's share if that has changed."""
    known, day, fleet = context.known, context.interval, fleet_of(context, context.party)
    earnings = _energy_earnings(context, fleet, other_trades(context), charge_per_mwh(context))
    earnings += _flexibility_earnings(context, fleet) + _tariff_earnings(context, fleet)
    wear = wear_entries(fleet, measured_kw(known, fleet, day), measured_depth_wear(known, fleet, day))
    cents, earlier = share_cents(earnings), known.covering(StatementIssued, day)
    statement = StatementIssued(
        revision=earlier.event.revision + 1 if earlier else 1,
        homes=fleet.homes.home,
        markets=tuple(earning.entry.market for earning in earnings),
        cents=cents,
    )
    is_new = earlier is None or not earlier.event.replace(revision=statement.revision).equals(statement)
    yield Owed(context.party, [earning.entry for earning in earnings] + wear, [statement] if is_new else [])


def _provisional(view: View, party: str) -> tuple[str, ...]:
    """Cleared trades are final. The rest waits for every home's meter, and imbalance for its final prices."""
    read = view.known.covering(MetersRead, view.interval, party=party)
    if not (read and read.event.metered.all()):
        return IMBALANCE, DEVIATION_CHARGE, FLEXIBILITY, TARIFF, PEAK_CHARGE, "wear"
    awaits_prices = any(series.is_intermediate(view.known, view.interval) for series in IMBALANCE_PRICES)
    return (IMBALANCE,) if awaits_prices else ()


def _days(view: View) -> list[Interval]:
    return days_overlapping(view.interval, view.portfolio.timezone)


def _fix_members(context: Context) -> Iterator[MembersFixed]:
    fixed = context.known.covering(MembersFixed, context.interval)
    if fixed is None or homes_are_restated(context.known, context.interval):
        fleet = registered_fleet(context, context.party)
        members = MembersFixed(homes=fleet.homes, evs=fleet.evs, heat_pumps=fleet.heat_pumps)
        if fixed is None or not fixed.event.equals(members):
            yield members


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
    trades = [workings.day_ahead_trade(known, day), *others]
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
    orders = list(workings.settled_orders(context).values())
    if not orders:
        return []
    reserved = {f.event.offer_id: f.event for f in context.known.between(FlexReserved, context.interval)}
    return [flexibility_earning(fleet, orders, reserved)]


def _tariff_earnings(context: Context, fleet: Fleet) -> list[Earning]:
    known, day, earnings = context.known, context.interval, []
    if tariffs := HomeTariffs.of(context.portfolio, fleet.homes):
        net_kw = known.require(MetersRead, day).net_kw
        charged = tariffs.amounts(step_edges_s(day, STEP_MINUTES), net_kw).total
        earnings.append(charge_earning(TARIFF, charged, float(np.abs(net_kw).sum() * MWH_PER_KW_STEP)))
    if peaks := known.covering(PeaksCharged, day):
        earnings.append(charge_earning(PEAK_CHARGE, peaks.event.charged))
    return earnings
