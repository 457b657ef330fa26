"""The shape that every market's runs share: read what was known, decide, return events."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from decimal import Decimal
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from domain.accounting.posting import Owed
from domain.assets.homes import Homes
from domain.assets.membership import registration_of
from domain.core.charts import Chart
from domain.core.events import OPERATOR, PUBLIC, Event, Fact
from domain.core.intervals import Interval
from domain.core.known import Known
from domain.core.portfolio import Portfolio, Section

E = TypeVar("E", bound=Event)
S = TypeVar("S", bound=Section)
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
Decisions = Iterable[Event | Fact[Any]]


@dataclass
class Deadline:
    """A step's only view of the wall clock. A step that lets it change a result must say where."""

    ends_at_monotonic_s: float = float("inf")
    cuts: list[str] = field(default_factory=list)

    def remaining_s(self) -> float:
        """The time left for the run; infinite where it has no deadline."""
        return self.ends_at_monotonic_s - time.monotonic()

    def cut_short(self, where: str) -> None:
        """Note where the deadline, or a solver's own time limit, stopped the step.

        Replay then takes the step's recorded events as they are.
        """
        self.cuts.append(where)


@dataclass(frozen=True)
class View:
    """A portfolio's record as one reader sees it, and the interval in question."""

    portfolio: Portfolio
    interval: Interval
    known: Known
    aggregators: tuple[str, ...]  # those whose events this reader may see
    # Homes are as they were registered before this position, so that a restatement does not change them.
    homes_before: float = field(default=float("inf"), kw_only=True)

    def settings(self, section: type[S]) -> S:
        """One table of the portfolio's settings."""
        return self.portfolio.settings(section)

    def homes_of(self, aggregator: str) -> Homes:
        """An aggregator's homes at the interval's start, or from when it first has any."""
        registered, since = registration_of(self.known, aggregator, self.interval, self.homes_before)
        return registered.homes_at(since)


@dataclass(frozen=True)
class Context(View):
    """All that a step may use."""

    clock: datetime
    seed: int  # the same whenever this run is repeated
    deadline: Deadline
    map: Mapper  # map(function, items), in order; may use other processes, so both must pickle
    # Why parts of the run are left for later. A step adds to it when it can go on without them.
    waiting: list[str] = field(default_factory=list)

    @property
    def party(self) -> str:
        """The aggregator whose step this is, or PUBLIC or OPERATOR."""
        return self.known.reader

    @cached_property
    def homes(self) -> Homes:
        """The homes of the aggregator whose step this is."""
        return self.homes_of(self.party)

    def fact(
        self,
        event: E,
        *,
        interval: Interval | None = None,
        known_at: datetime | None = None,
        party: str | None = None,
    ) -> Fact[E]:
        """Wrap an event as a fact, where it needs another interval, time or party than the step's own."""
        return Fact(event, interval or self.interval, known_at or self.clock, party or self.party)

    def acting_for(self, aggregator: str) -> "Context":
        """The context as one aggregator sees it, so that an operator's step can reuse an aggregator's code."""
        return replace(self, known=self.known.for_reader(aggregator), aggregators=(aggregator,))


class Scope(Enum):
    """For whom a step runs, and so which events it may see."""

    PUBLIC = auto()  # sees and yields public events
    AGGREGATOR = auto()  # runs once for each; sees its own events and the public ones
    OPERATOR = auto()  # sees everything; yields to any party


def with_foresight(portfolio: Portfolio) -> bool:
    """The `hindsight` of a step that forecasts."""
    return portfolio.foresight


def at_start(portfolio: Portfolio, interval: Interval) -> datetime:
    """The `clock` or `gate` of a run that is due when its interval starts."""
    return interval.start


def at_end(portfolio: Portfolio, interval: Interval) -> datetime:
    """The `clock` of a run that is due when its interval ends."""
    return interval.end


@dataclass(frozen=True)
class Settlement:
    """What a market tells the settlement engine. It says what is owed, and `engine.settling` posts it."""

    opening_kind: str  # the run that makes an interval's first bid
    steps: tuple[str, ...]  # the names of the steps that post its money, which no other market's share
    intervals: Callable[[View], list[Interval]]  # those that are settled apart and overlap the view's
    # From recorded events alone, with no simulation, so that every release recomputes the same money.
    owed: Callable[[Context], Iterable[Owed]]
    provisional: Callable[
        [View, str], tuple[str, ...]
    ]  # the markets in which a party's amounts are estimates
    meter_feed: str
    is_metered: Callable[[View], bool]  # whether the reader has a reading that must be settled
    # By name, the rows that show what one party's money for one interval was worked out from.
    workings: Mapping[str, Callable[[View, str], Iterable[Mapping[str, Any]]]]
    grace: timedelta = timedelta()  # how long after an interval the prices that settle it may take to come


@dataclass(frozen=True)
class Step:
    """A pure function of what was known. Later steps of the run read its events like any others."""

    name: str  # stored format: each event records its step, and replay compares it, so it is never renamed
    decide: Callable[[Context], Decisions]
    scope: Scope = Scope.AGGREGATOR
    # Reads facts not yet known at the clock: always for simulators of the world and for settlement,
    # and for forecasts when the portfolio has foresight.
    hindsight: bool | Callable[[Portfolio], bool] = False
    # Makes it a step that posts money. For each interval, `decide` then yields the evidence, such as readings.
    settles: Settlement | None = None

    def parties(self, aggregators: Sequence[str]) -> Sequence[str]:
        """Those for whom the step runs, once each."""
        if self.scope is Scope.AGGREGATOR:
            return aggregators
        return (PUBLIC,) if self.scope is Scope.PUBLIC else (OPERATOR,)

    def has_hindsight(self, portfolio: Portfolio) -> bool:
        """Whether, in this portfolio, the step reads facts that were not yet known at the clock."""
        return self.hindsight(portfolio) if callable(self.hindsight) else self.hindsight


@dataclass(frozen=True)
class RunKind:
    """A sequence of steps, and when it is run.

    One transaction per interval. A step that raises NotReady leaves the run for later; in a live run that
    `completes` an interval, it leaves only that aggregator's share. Such a run may be made again, so its steps
    yield nothing that is recorded already.
    """

    name: str  # stored format: it is part of each run's key, so it is never renamed
    steps: tuple[Step, ...]
    intervals: Callable[[Portfolio, Interval], list[Interval]]  # its own, that start within a period
    clock: Callable[[Portfolio, Interval], datetime]  # when it runs for one of them
    # The kind that this one completes, as clearing completes a bid. A kind that follows none is one of
    # the commands of `flexledger run`, which then also runs those of its followers that are ready.
    follows: str | None = None
    # After this time its submissions would be too late.
    gate: Callable[[Portfolio, Interval], datetime] | None = None
    # Cheap, safe steps for when its own steps fail or overrun, or when a follower has waited too long.
    fallback: tuple[Step, ...] = ()
    # Running it again gives a new run, stored only if its steps yield something, such as a correction.
    revisable: bool = False
    # A feed. No schedule starts such a run: the watchdog does, during its interval, whenever that feed has news.
    wakes_on: str | None = None

    def opens(self, portfolio: Portfolio, interval: Interval, lead: timedelta) -> datetime:
        """When the run is started: at its clock, or `lead` before its gate if that is earlier."""
        clock = self.clock(portfolio, interval)
        if self.gate is None:
            return clock
        # Schedules tick on the minute, so the lead is counted from the end of the minute in which a gate closes.
        closes = self.gate(portfolio, interval)
        return min(clock, closes + timedelta(seconds=-closes.second % 60) - lead)

    @property
    def completes(self) -> bool:
        """Whether it clears or settles what was traded, under the settings of that time."""
        return self.revisable or self.follows is not None

    @property
    def settlement(self) -> Settlement | None:
        """That of its step that posts money, if it has one."""
        return next((step.settles for step in self.steps if step.settles), None)


class Yardsticks(NamedTuple):
    """What a backtest's benefit is read against."""

    self_consumption_benefit: Decimal
    stored_energy_value: Decimal  # of the batteries' charge at the end, less that at the start


@dataclass(frozen=True)
class Strategy:
    """A way of trading: its kinds of run, and what is reported of them.

    Run kinds whose clocks tie go in the order of their intervals, then in this order.
    """

    kinds: tuple[RunKind, ...]
    # Each gets a view, with hindsight, of a backtest's or a report's whole period.
    figures: tuple[Callable[[View], Mapping[str, Any]], ...] = ()
    charts: tuple[Callable[[View], Iterable[Chart]], ...] = ()
    tables: Mapping[str, Callable[[View], Iterable[Mapping[str, Any]]]] = field(default_factory=dict)
    # Each way that bids broke the grid's limits.
    limit_violations: tuple[Callable[[View], Iterable[str]], ...] = ()
    # By aggregator, in one interval: how many of its homes were not heard from, and how many it has.
    silent_homes: Callable[[View], Mapping[str, tuple[int, int]]] = lambda view: {}
    # In a halt: the submissions, not yet made, that take back what one aggregator has on offer in a real market.
    withdrawals: Callable[[Context], Iterable[Fact[Any]]] = lambda context: ()
    # Sentences that `explain` adds, given a view of one interval.
    reasons: tuple[Callable[[View], Iterable[str]], ...] = ()
    # Given a view of a backtest's period. None if it has no homes, or has settled nothing.
    yardsticks: Callable[[View], Yardsticks | None] = lambda view: None
    # Tables and keys that, when they are set, let its decisions read the future. Results are labelled with them.
    hindsight_keys: tuple[tuple[type[Section], str], ...] = ()

    def kind(self, name: str) -> RunKind:
        """The kind of run that has this name."""
        return next(kind for kind in self.kinds if kind.name == name)

    def has_kind(self, name: str) -> bool:
        """Whether it makes such runs."""
        return any(kind.name == name for kind in self.kinds)

    def opening_kind(self, kind: RunKind) -> str:
        """The name of the run that opens the intervals which this kind completes."""
        if kind.follows:
            return self.opening_kind(self.kind(kind.follows))
        return kind.settlement.opening_kind if kind.settlement else kind.name
