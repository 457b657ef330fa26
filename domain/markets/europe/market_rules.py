"""The gates, products and price limits of the European day-ahead auctions."""

from datetime import date, datetime, time, timedelta

import numpy as np

from domain.core.exchange_rates import ExchangeRates
from domain.core.intervals import Interval
from domain.core.portfolio import Portfolio
from domain.core.quarter_hours import MARKET_TIMEZONE, delivery_date
from domain.core.records import Floats
from domain.markets.europe.settings import CommunitySettings

QUARTER_HOUR_PRODUCTS_FROM = date(2025, 10, 1)

_COUPLED_GATE = time(12)
# The zones outside the coupled auction, with their own exchanges' gates in Central European time.
_UNCOUPLED_GATES = {"CH": time(11), "RS": time(11), "GB": time(10, 20)}

# From each delivery day: the floor and the cap in EUR/MWh.
_PRICE_LIMITS = ((date.min, -500.0, 4000.0), (date(2026, 5, 29), -600.0, 4000.0))


def day_before_at(day: Interval, hour: int, minute: int = 0) -> datetime:
    """That time of day, in market time, on the eve of delivery."""
    local = datetime.combine(delivery_date(day) - timedelta(days=1), time(hour, minute), MARKET_TIMEZONE)
    return local.astimezone(day.start.tzinfo)


def gate_of(day: Interval, zone: str, settings: CommunitySettings) -> datetime:
    """When the zone's exchange stops taking orders for a delivery day, unless the portfolio sets its own gate."""
    own = settings.gate_closure
    gate = time.fromisoformat(own) if own else _UNCOUPLED_GATES.get(zone, _COUPLED_GATE)
    return day_before_at(day, gate.hour, gate.minute)


def exchange_rates(portfolio: Portfolio) -> ExchangeRates:
    """The rates that a portfolio gives, by delivery day."""
    worth = portfolio.settings(CommunitySettings).exchange_rates
    return ExchangeRates(portfolio.currency, worth, MARKET_TIMEZONE, "exchange_rates in [community]")


def _euro_rate(portfolio: Portfolio, day: Interval) -> float:
    """What a euro is worth in the portfolio's currency on a delivery day; 1 if it gives no rate."""
    start = np.array([int(day.start.timestamp())], "datetime64[s]")
    return float(np.nan_to_num(exchange_rates(portfolio).of("EUR", start)[0], nan=1.0))


def price_limits_per_mwh(portfolio: Portfolio, day: Interval) -> tuple[float, float]:
    """The floor and cap in force on the delivery day, in the portfolio's currency, unless it sets its own."""
    settings, per_euro = portfolio.settings(CommunitySettings), _euro_rate(portfolio, day)
    _, floor, cap = max(limits for limits in _PRICE_LIMITS if limits[0] <= delivery_date(day))
    return (
        floor * per_euro if settings.price_floor_per_mwh is None else settings.price_floor_per_mwh,
        cap * per_euro if settings.price_cap_per_mwh is None else settings.price_cap_per_mwh,
    )


def product_minutes(day: Interval, zone: str, settings: CommunitySettings, last_per_mwh: Floats) -> int:
    """The portfolio's choice, or else 15 where the auction or its published prices are sub-hourly, or else 60.

    `last_per_mwh` holds the quarter-hours of the last published day. Tables often repeat an hour's price in
    each of them, so only a price that changes within an hour shows a shorter product.
    """
    by_rule = zone not in _UNCOUPLED_GATES and delivery_date(day) >= QUARTER_HOUR_PRODUCTS_FROM
    by_hour = last_per_mwh.reshape(-1, 4)
    by_prices = (np.fmax.reduce(by_hour, axis=1) > np.fmin.reduce(by_hour, axis=1)).any()
    return settings.product_minutes or (15 if by_rule or by_prices else 60)


def in_volume_steps(power_kw: Floats, step_kw: float | None) -> Floats:
    """Each volume at the nearest step, which leaves the least imbalance. A half goes to the smaller order.

    >>> in_volume_steps(np.array([-260.0, -49.0, 50.0, 149.0, 151.0]), 100).tolist()
    [-300.0, 0.0, 0.0, 100.0, 200.0]
    """
    if step_kw is None:
        return power_kw
    steps = np.sign(power_kw) * np.ceil(np.abs(power_kw) / step_kw - 0.5)
    return (steps * step_kw).round(9) + 0.0  # with no stray digits and no negative zero
