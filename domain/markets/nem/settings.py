"""The `[rolling]`, `[nem_rules]` and `[admm]` tables of a portfolio."""

import re
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, field_validator

from domain.core.portfolio import Portfolio, Section
from domain.markets.nem.bidding.services import Speed, service_names
from domain.markets.nem.rules.unit_settings import UnitSettings

INTERVAL_MINUTES = 5
_LONGEST_HORIZON_MINUTES = 48 * 60
_NOTHING_STATED = UnitSettings()


class RollingSettings(Section):
    """The run that bids the homes' batteries and PV every five minutes, for energy and for contingency
    reserve (frequency control ancillary services, FCAS)."""

    section = "rolling"
    version = 2

    horizon: tuple[str, ...] = ("1x5min", "48x30min")
    """The steps that each run plans over, as counts and lengths such as `48x30min` or `2x1h`. Lengths are
    multiples of 5 minutes, and the total is at most 48 hours. The first step must last 5 minutes and is the
    one that is bid; the rest give stored energy its value."""

    fcas: tuple[Speed, ...] = ("1SEC", "6SEC", "60SEC", "5MIN")
    """The contingency services to offer, each named once and standing for both raise and lower. A service
    with no price is not enabled."""

    sustain_minutes: float = Field(default=10, gt=0, le=120)
    """How long a battery must be able to keep up its reserve, and therefore also its energy bid while it
    offers any reserve."""

    contingency_probability: float = Field(default=0.0, ge=0, le=1)
    """The probability that reserve is called in one interval. It sets the prices at which reserve is
    offered."""

    bid_rules: Literal["continuous", "nem"] = "continuous"
    """`continuous` allows any quantity at any price, bus by bus. `nem` sends each aggregator's bid as one
    regional unit's, with ten prices fixed a day ahead and whole MW; see `[nem_rules]`."""

    clearing: Literal["prices", "engine"] = "prices"
    """How paper trading clears a bid. `prices` takes AEMO's recorded prices, which suits a fleet too small to
    move them. `engine` dispatches it among all other participants' bids, which must be in `data`, and settles
    at the prices that result."""

    solver: Literal["fast", "pyomo"] = "fast"
    """`fast` values stored energy in one compiled pass. `pyomo` solves the reference MILP on HiGHS, once for
    each battery and band, which is far slower."""

    default_load_kw: float = Field(default=0.5, ge=0, allow_inf_nan=False)
    """The load assumed for a home whose profile has no history yet. It is multiplied by the home's
    `scale`."""

    stale_prices_minutes: int = Field(default=90, gt=0)
    """If the newest prices are older than this, batteries are held idle and the run records why."""

    silent_home_minutes: int = Field(default=15, ge=0, le=120)
    """Once an aggregator has live telemetry, a home that sends none for this long offers no reserve, and its
    battery rests. With 0, no home ever counts as silent."""

    follow: Literal["range", "target", "set-points"] = "range"
    """What the homes keep to [in real time](../methods/nem-real-time.md), as load and PV depart from their
    forecast. With `range` they move only as far as the network needs. With `target` each bus also holds the
    power that cleared, which a scheduled unit must. With `set-points` nothing is corrected."""

    round_from_homes: int = Field(default=100, ge=0)
    """An aggregator with at least this many homes keeps its offers, bids and set-points in
    [whole watts and cents](../methods/nem-bidding.md#whole-watts-and-cents), which takes a third of the storage.
    With 0, none does."""

    @classmethod
    def upcast(cls, version: int, values: dict[str, Any]) -> dict[str, Any]:
        """Homes followed their set-points, and nothing was rounded, until there was a choice."""
        return values | {"follow": "set-points", "round_from_homes": 0}

    @field_validator("horizon")
    @classmethod
    def _starts_with_the_interval(cls, parts: tuple[str, ...]) -> tuple[str, ...]:
        steps = _step_minutes(parts)
        if steps[:1] != [INTERVAL_MINUTES]:
            raise ValueError("must begin with a 5-minute step, the one that is bid")
        if sum(steps) > _LONGEST_HORIZON_MINUTES:
            raise ValueError("must not be longer than 48 hours")
        return parts

    @field_validator("fcas")
    @classmethod
    def _each_once(cls, speeds: tuple[Speed, ...]) -> tuple[Speed, ...]:
        if len(set(speeds)) < len(speeds):
            raise ValueError("names a service twice")
        return speeds

    @cached_property
    def step_minutes(self) -> NDArray[np.int64]:
        """The length of each step of the horizon."""
        return np.array(_step_minutes(self.horizon))

    @cached_property
    def edge_minutes(self) -> NDArray[np.int64]:
        """When each step starts, and the last one ends, from the start of the run's interval."""
        return np.concatenate([[0], self.step_minutes.cumsum()])

    @cached_property
    def services(self) -> tuple[str, ...]:
        """The raise and the lower service of each speed in `fcas`."""
        return service_names(self.fcas)


def _step_minutes(parts: tuple[str, ...]) -> list[int]:
    steps = []
    for part in parts:
        match = re.fullmatch(r"\s*([1-9]\d{0,3})\s*x\s*([1-9]\d{0,3})\s*(min|h)\s*", part)
        minutes = int(match[2]) * (60 if match[3] == "h" else 1) if match else 0
        if not match or minutes % INTERVAL_MINUTES:
            raise ValueError(f"{part!r} is not a count and a multiple of 5 minutes, like '48x30min'")
        steps += [minutes] * int(match[1])
    return steps


class NemRulesSettings(Section):
    """How the NEM's own bidding rules apply when `[rolling]` has `bid_rules = "nem"`."""

    section = "nem_rules"

    scheduled: bool = True
    """Whether the fleet bids its energy. If not, it bids FCAS only and its energy settles at the spot
    price."""

    gate_seconds: int = Field(default=5, ge=0, le=30)
    """The gate closes this long before the interval starts, since AEMO takes in the bids before it runs
    dispatch. Nothing is sent after it."""

    units: dict[str, UnitSettings] = Field(default_factory=dict)
    """Each aggregator's registration with AEMO, in a table named `[nem_rules.units.AGGREGATOR]` with the keys
    below. An aggregator that has none gets their defaults, and a warning."""

    waive_in_backtests: tuple[Literal["fixed-prices", "whole-mw"], ...] = ()
    """The rules that a backtest ignores, to measure what they cost: prices fixed a day ahead, volumes in
    whole MW, or both. Live runs waive nothing."""


def unit_settings(portfolio: Portfolio, aggregator: str) -> UnitSettings:
    """An aggregator's registration as far as it is stated. It applies only under the NEM's own rules."""
    applies = portfolio.settings(RollingSettings).bid_rules == "nem"
    return (portfolio.settings(NemRulesSettings).units if applies else {}).get(aggregator, _NOTHING_STATED)


class AdmmSettings(Section):
    """The strategy `admm`, in which the homes and their feeder negotiate power and prices before anything is
    bid. Its steps come from `horizon` in `[rolling]`, and its limits and margins from `[feeder]`."""

    section: ClassVar[str] = "admm"

    solver: Literal["admm", "central"] = "admm"
    """`admm` negotiates by the alternating direction method of multipliers. `central` gives Ipopt every home
    and every network case as one multi-period optimal power flow."""

    tolerance_w: float = Field(default=1.0, gt=0, allow_inf_nan=False)
    """To agree, the homes and the network must be within this many watts of each other at every bus, step and
    case. This is the primal residual."""

    price_tolerance_per_mwh: float = Field(default=0.001, gt=0, allow_inf_nan=False)
    """To agree, the last iteration's largest change in power, times the penalty ρ that turns it into a price,
    must also be within this. This is the dual residual."""

    max_iterations: int = Field(default=2000, ge=1)
    """Either solver stops after this many iterations. What is then bid is still cut back to what the feeder
    can carry."""

    deadline_seconds: float = Field(default=120.0, gt=0, allow_inf_nan=False)
    """The time allowed for all feeders together, and never more than half of the time left before the gate.
    Replay takes a negotiation that it cut short as recorded."""

    warm_start: bool = True
    """Whether the `admm` solver starts from the last negotiation in the ledger, if that is at most an hour
    old."""
