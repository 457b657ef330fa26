"""A day's cash by market, and each home's share of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from domain.accounting.entries import CENT, Entry, Trade, money
from domain.assets.fleet import Fleet, aligned
from domain.core.quarter_hours import MWH_PER_KW_STEP
from domain.core.records import Floats, Ints
from domain.markets.europe.flex_events import FlexReserved, FlexSettled, energy_kwh

DAY_AHEAD, IMBALANCE, FLEXIBILITY = "day-ahead", "imbalance", "flexibility"
DEVIATION_CHARGE = "deviation-charge"
# An imbalance below this is rounding, and needs no price.
BALANCED_KW = 1e-6


@dataclass(frozen=True)
class Earning:
    """One market's entry, and what each home did to earn it."""

    entry: Entry
    by_home: Floats


def trade_earnings(trades: Sequence[Trade], home_position_kw: Floats) -> list[Earning]:
    """The first market is shared by each home's part of the position that the others do not cover."""
    gross_kw = np.abs(home_position_kw)
    step_share = _shares(gross_kw)
    others_kw = [trade.power_kw * step_share for trade in trades[1:]]
    first_kw = home_position_kw - sum(others_kw)
    first_kw = first_kw + (trades[0].power_kw - first_kw.sum(axis=0)) * step_share
    return [
        _earning(trade.market, trade.power_kw, home_kw, trade.price_per_mwh)
        for trade, home_kw in zip(trades, [first_kw, *others_kw], strict=True)
    ]


def imbalance_price_per_mwh(imbalance_kw: Floats, long_per_mwh: Floats, short_per_mwh: Floats) -> Floats:
    """The price of the community's own side. Where it is in balance, homes settle among themselves between."""
    between = np.nan_to_num((long_per_mwh + short_per_mwh) / 2)
    sides = [imbalance_kw > BALANCED_KW, imbalance_kw < -BALANCED_KW]
    return np.select(sides, [long_per_mwh, short_per_mwh], between)


def imbalance_earning(net_kw: Floats, home_position_kw: Floats, sold_kw: Floats, price: Floats) -> Earning:
    """Homes' deviations cancel before they are priced, so each gets the community's price for its own."""
    unplanned_kw = (sold_kw - home_position_kw.sum(axis=0)) * _shares(np.abs(home_position_kw))
    return _earning(IMBALANCE, net_kw.sum(axis=0) - sold_kw, net_kw - home_position_kw - unplanned_kw, price)


def deviation_charge(
    net_kw: Floats, home_position_kw: Floats, sold_kw: Floats, charge_per_mwh: float
) -> Earning:
    """A fee on the community's imbalance in either direction, shared by the size of each home's deviation."""
    missed_kw = np.abs(net_kw.sum(axis=0) - sold_kw)
    home_kw = missed_kw * _shares(np.abs(net_kw - home_position_kw))
    return _earning(DEVIATION_CHARGE, missed_kw, home_kw, np.full(len(sold_kw), -charge_per_mwh))


def flexibility_earning(
    fleet: Fleet, orders: Sequence[FlexSettled], reserved: Mapping[str, FlexReserved]
) -> Earning:
    """An order's payment, less its penalty, is shared by the energy that each home was to move.

    All homes keep a limit together, so they share its money equally, as they do that of an order none could follow.
    """
    by_home = np.zeros(len(fleet.homes))
    for settled in orders:
        backing = None if settled.order.limit else reserved[settled.order.reservation]
        if backing is None or not backing.change_kw.any():
            by_home += float(settled.net) / max(len(by_home), 1)  # a restatement can leave no home
            continue
        moved_kw = np.abs(backing.change_kw[:, settled.order.power_kw != 0]).sum(axis=1)
        weights = fleet.by_home(np.nan_to_num(aligned(moved_kw, backing.devices, fleet.devices)))
        by_home += float(settled.net) * weights / moved_kw.sum()
    delivered_mwh = sum(energy_kwh(settled.delivered_kw) for settled in orders) / 1000
    return Earning(Entry.payment(FLEXIBILITY, sum(settled.net for settled in orders), delivered_mwh), by_home)


def charge_earning(market: str, charged: Floats, quantity_mwh: float = 0.0) -> Earning:
    """What each home pays on its own meter, such as a tariff."""
    return Earning(Entry.payment(market, -charged.sum(), quantity_mwh), -charged)


def device_wear(fleet: Fleet, power_kw: Floats, depth_wear_cost: Floats) -> tuple[Floats, Floats]:
    """Each device's cost of discharging, and the MWh that it discharged."""
    discharged_mwh = np.maximum(power_kw, 0.0).sum(axis=1) * MWH_PER_KW_STEP
    return discharged_mwh * fleet.wear_cost_per_mwh + depth_wear_cost, discharged_mwh


def wear_entries(fleet: Fleet, power_kw: Floats, depth_wear_cost: Floats) -> list[Entry]:
    """The cost of what the devices discharged."""
    cost, discharged_mwh = (float(each.sum()) for each in device_wear(fleet, power_kw, depth_wear_cost))
    return [Entry.wear(cost, discharged_mwh)] if cost else []


def share_cents(earnings: Sequence[Earning]) -> Ints:
    """[home, market], in whole cents that add up to the day's cash rounded once."""
    total = money(sum(earning.entry.benefit for earning in earnings), CENT)
    by_market = _apportion(
        np.array([float(earning.entry.benefit) for earning in earnings]), int(total / CENT)
    )
    return np.column_stack(
        [_apportion(earning.by_home, int(cents)) for earning, cents in zip(earnings, by_market, strict=True)]
    )


def _earning(market: str, power_kw: Floats, home_kw: Floats, price_per_mwh: Floats) -> Earning:
    received = (power_kw * price_per_mwh).sum() * MWH_PER_KW_STEP
    entry = Entry.payment(market, received, float(power_kw.sum() * MWH_PER_KW_STEP))
    return Earning(entry, (home_kw * price_per_mwh).sum(axis=1) * MWH_PER_KW_STEP)


def _shares(weights: Floats) -> Floats:
    total = weights.sum(axis=0)
    return np.divide(weights, total, out=np.full(weights.shape, 1 / max(len(weights), 1)), where=total > 0)


def _apportion(amounts: Floats, total_cents: int) -> Ints:
    """Round down, then hand the cents left over to the largest remainders."""
    if not len(amounts):
        return np.zeros(0, np.int64)
    exact = amounts * 100
    cents = np.floor(exact).astype(np.int64)
    each, extra = divmod(total_cents - int(cents.sum()), len(cents))
    cents[np.argsort(cents - exact, kind="stable")[:extra]] += 1
    return cents + each
