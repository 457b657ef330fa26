"""What a portfolio was told: its settings, homes, files and series."""

from datetime import datetime

import numpy as np
from pydantic import Field

from domain.assets.homes import Homes
from domain.events import Event
from domain.intervals import EPOCH, Interval
from domain.portfolio import Portfolio
from domain.records import Bytes, Floats, Texts


class PortfolioConfigured(Event):
    portfolio: Portfolio

    def describe(self) -> str:
        portfolio = self.portfolio
        return f"Portfolio {portfolio.name} was set to trade in {portfolio.market} as {portfolio.strategy}."


class AggregatorsListed(Event):
    aggregators: tuple[str, ...]
    joined: dict[str, datetime] = Field(default_factory=dict)  # when all before this was already settled
    departed: dict[str, datetime] = Field(
        default_factory=dict
    )  # the end of the last interval it may have traded

    def active_in(self, interval: Interval) -> tuple[str, ...]:
        """Those present, and those that left with something in the interval still to clear or settle."""
        leavers = [name for name, end in self.departed.items() if end > interval.start]
        return tuple(sorted([*self.aggregators, *leavers]))

    def settled_in(self, interval: Interval) -> tuple[str, ...]:
        """A correction leaves out those that joined after the interval was settled."""
        return tuple(name for name in self.active_in(interval) if self.joined.get(name, EPOCH) < interval.end)

    def describe(self) -> str:
        return f"The portfolio's aggregators are {', '.join(self.aggregators) or 'none'}."


class HomesRegistered(Event):
    homes: Homes

    def describe(self) -> str:
        homes = self.homes
        return (
            f"{len(homes):,} homes were registered, with {homes.pv_kw.sum():,.1f} kW of PV and "
            f"{homes.battery_kw.sum():,.1f} kW, {homes.battery_kwh.sum():,.1f} kWh of batteries."
        )


class FileIngested(Event):
    """A source file, byte for byte."""

    name: str
    sha256: str
    content: Bytes

    @property
    def topic(self) -> str:
        return self.name

    def describe(self) -> str:
        return f"The file {self.name} was read ({self.content.size:,} bytes, SHA-256 {self.sha256})."


class SeriesPublished(Event):
    """What one feed made known at one time, in equal steps from the start of the fact's interval."""

    feed: str
    names: tuple[str, ...]
    subjects: Texts  # homes or profiles; one empty name for a feed that has neither
    step_minutes: int
    values: Floats  # [name, subject, step]; NaN where nothing was published

    @property
    def topic(self) -> str:
        return self.feed

    def describe(self) -> str:
        _, subjects, steps = self.values.shape
        if subjects == steps == 1:
            pairs = zip(self.names, self.values.ravel(), strict=True)
            listed = ", ".join(f"{name} {value:,.2f}" for name, value in pairs if not np.isnan(value))
            return f"Feed {self.feed} gave {listed}."
        scope = f" for {subjects:,} homes or profiles" if subjects > 1 else ""
        return f"Feed {self.feed} gave {steps} x {self.step_minutes} min of {', '.join(self.names)}{scope}."
