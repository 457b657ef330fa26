"""A day in the local energy market."""

from typing import Any, Literal

import numpy as np

from domain.core.events import Event, Submission
from domain.core.quarter_hours import STEP_HOURS
from domain.core.records import Floats, Ints
from domain.markets.local.orders import Orders

ForecastSource = Literal["supplied", "latest day", "simulated", "hindsight"]


class RivalOrdersPublished(Event):
    """The other participants' orders for a day in the local market became known, as they do when it clears."""

    orders: Orders

    def describe(self) -> str:
        return f"Rivals in the local market placed {self.orders.summary()}."


class RivalOrdersSupplied(Event):
    """A user supplied their own forecast of the other participants' orders for a day in the local market."""

    orders: Orders

    def describe(self) -> str:
        return f"A supplied forecast has rivals place {self.orders.summary()}."


class RivalOrdersForecast(Event):
    """The aggregator settled on a forecast of the other participants' orders, from which it builds the day's
    price-quota curves.
    """

    orders: Orders
    source: ForecastSource

    def describe(self) -> str:
        return f"Rivals were expected to place {self.orders.summary()} (source: {self.source})."


class LocalPlanChosen(Event):
    """The aggregator chose what to trade in the local and wholesale markets for each range of local prices, and
    the plan passed its check.
    """

    type_counts: Ints  # the number of devices in each type
    local_kw: Floats  # [range, period]
    wholesale_kw: Floats  # [period]
    unbalanced_kwh: float  # in the worst range: what the fleet needs and no market gives
    expected_profit: float
    cvar: float  # the mean profit of the worst outcomes
    objective: float  # expected profit and CVaR, blended by the risk weight
    bound: float  # no plan has a higher objective
    gap: float  # the distance to the bound, as a share of the objective
    timed_out: bool

    def describe(self) -> str:
        text = (
            f"A plan over {len(self.local_kw)} price ranges, for {self.type_counts.sum():,} devices in "
            f"{len(self.type_counts)} types, expects {self.expected_profit:+,.2f} with a CVaR of {self.cvar:+,.2f}. "
            f"It passed its check and is within {self.gap:.2%} of the best possible"
        )
        text += ", at the time limit." if self.timed_out else "."
        if self.unbalanced_kwh > 1e-3:
            text += f" The markets leave up to {self.unbalanced_kwh:,.1f} kWh of the schedule uncovered."
        return text

    def headline(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("expected_profit", "cvar", "gap", "timed_out")}


class LocalCurvesSubmitted(Submission):
    """The aggregator sent the local market its offer and bid curves for the day."""

    orders: Orders

    def largest_volume_kw(self) -> float:
        return float(np.bincount(self.orders.period, np.abs(self.orders.power_kw)).max(initial=0.0))

    def prices_per_mwh(self) -> list[float]:
        return self.orders.price_per_mwh.tolist()

    def describe(self) -> str:
        return f"The local market was sent {self.orders.summary()}."


class LocalMarketCleared(Event):
    """The local market cleared each period of the day at one price for all participants."""

    period_minutes: int
    price_per_mwh: Floats  # [period]; NaN where nothing traded
    volume_kw: Floats  # [period]: of all participants

    def describe(self) -> str:
        prices = self.price_per_mwh[self.volume_kw > 0]
        if not len(prices):
            return "Nothing traded in the local market."
        return (
            f"The local market traded {self.volume_kw.sum() * self.period_minutes / 60:,.1f} kWh, "
            f"at {prices.min():,.2f} to {prices.max():,.2f}/MWh."
        )


class LocalCurvesCleared(Event):
    """The local market told the aggregator how much of its curves traded, and at what prices."""

    power_kw: Floats  # [quarter-hour]
    price_per_mwh: Floats  # NaN where nothing traded

    def describe(self) -> str:
        sold_kwh, bought_kwh = (np.maximum(sign * self.power_kw, 0).sum() * STEP_HOURS for sign in (1, -1))
        cash = np.nansum(self.power_kw * self.price_per_mwh) * STEP_HOURS / 1000
        return f"The local market took {sold_kwh:,.1f} kWh and gave {bought_kwh:,.1f} kWh, for {cash:+,.2f}."
