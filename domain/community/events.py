"""A community's day: its schedule, its position, its meters and its statement. Steps are quarter-hours."""

from decimal import Decimal
from typing import Any

import numpy as np

from domain.community.market_rules import STEP_HOURS
from domain.events import Event, Submission
from domain.records import Flags, Floats, Ints, Texts


def _sold_and_bought(power_kw: Floats, step_hours: float) -> str:
    sold_kwh, bought_kwh = (np.maximum(sign * power_kw, 0).sum() * step_hours for sign in (1, -1))
    return f"{sold_kwh:,.1f} kWh out and {bought_kwh:,.1f} kWh in"


class HomesScheduled(Event):
    """The day-ahead schedule."""

    devices: Texts
    power_kw: Floats  # [device, step]
    final_kwh: Floats  # each device's state at the end of the day; NaN for a car that is away
    homes: Texts
    position_kw: Floats  # [home, step]: each home's part of the position
    unforecast_homes: tuple[str, ...] = ()

    def describe(self) -> str:
        flows = _sold_and_bought(self.position_kw.sum(axis=0), STEP_HOURS)
        text = f"{len(self.devices):,} devices in {len(self.homes):,} homes were scheduled, for {flows}."
        if left_out := self.unforecast_homes:
            text += f" Load and PV of {len(left_out):,} homes, such as {left_out[0]}, had no history and were left out."
        return text


class PositionSubmitted(Submission):
    """A price-taking order for each product of the day: sales at the floor and purchases at the cap."""

    product_minutes: int
    power_kw: Floats  # [product]
    floor_per_mwh: float
    cap_per_mwh: float

    def largest_volume_kw(self) -> float:
        return float(np.abs(self.power_kw).max())

    def prices_per_mwh(self) -> list[float]:
        return []

    def describe(self) -> str:
        return (
            f"A position of {_sold_and_bought(self.power_kw, self.product_minutes / 60)} was submitted in "
            f"{len(self.power_kw)} products of {self.product_minutes} minutes, at any price from "
            f"{self.floor_per_mwh:,.0f} to {self.cap_per_mwh:,.0f}/MWh."
        )

    def headline(self) -> dict[str, Any]:
        return {"products": len(self.power_kw), "product_minutes": self.product_minutes}


class PositionCleared(Event):
    power_kw: Floats  # [step]
    price_per_mwh: Floats

    def describe(self) -> str:
        cash = (self.power_kw * self.price_per_mwh).sum() * STEP_HOURS / 1000
        return (
            f"The position cleared at {self.price_per_mwh.min():,.2f} to {self.price_per_mwh.max():,.2f}/MWh, "
            f"for {cash:+,.2f}."
        )


class MetersRead(Event):
    """The readings that the day was settled on."""

    homes: Texts
    net_kw: Floats  # [home, step]
    metered: Flags  # false where the reading is load, PV and devices added up, as no meter gave one

    def describe(self) -> str:
        flows = _sold_and_bought(self.net_kw.sum(axis=0), STEP_HOURS)
        return (
            f"{len(self.homes):,} homes had {flows}; {self.metered.mean():.0%} of readings came from meters."
        )


class StatementIssued(Event):
    """Each home's share of the day's cash. A revision is a whole new statement, and the old one stays."""

    revision: int
    homes: Texts
    markets: tuple[str, ...]
    cents: Ints  # [home, market], positive when received

    @property
    def total(self) -> Decimal:
        return Decimal(int(self.cents.sum())).scaleb(-2)

    def describe(self) -> str:
        totals = zip(self.markets, self.cents.sum(axis=0) / 100, strict=True)
        parts = ", ".join(f"{market} {amount:+,.2f}" for market, amount in totals)
        return f"Statement {self.revision} shares {self.total:+,} among {len(self.homes):,} homes: {parts}."

    def headline(self) -> dict[str, Any]:
        return {"statement_revision": self.revision}
