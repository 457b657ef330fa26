"""The record of a run or a backtest itself."""

from datetime import datetime
from typing import Literal

from domain.core.events import Event
from domain.core.records import Ints, Record, added_field

# What launches a live run, other than a person.
SCHEDULE, WATCHDOG, GATE_WATCH = "the schedule", "the watchdog", "the watchdog, as no scheduled run had"


class Cut(Record):
    """A solve that a deadline cut short. Its result cannot be recomputed."""

    step: str
    where: str  # every aggregator reads this, so it names none of them and gives no figure of theirs


class RunCompleted(Event):
    """A run finished. This is its last event, and holds all that replay needs besides the events that it read."""

    kind: str  # such as rolling, day-ahead or settlement
    clock: datetime  # the time as of which it read and decided
    inputs: Ints  # [range, 2]: the first and last position of each stretch of events that it read
    seed: int
    versions: str  # of the code and the solvers
    cuts: tuple[Cut, ...] = ()  # the solves that a deadline cut short
    fallback_reason: str = ""  # set when the kind's fallback steps ran instead of its own
    head: int | None = added_field()  # the last position of the ledger that it could see; 1.0 recorded none
    in_part: bool = added_field(False)  # something was left for a later run, such as one aggregator's share
    launched_by: str = added_field("")  # of a live run: the schedule, the watchdog, or a person
    step_seconds: dict[str, float] = added_field({})  # of a live run: how long each step took

    @property
    def topic(self) -> str:
        # A stream of its own, so that a search for finished runs does not find it.
        return f"{self.kind} in part" if self.in_part else self.kind

    def input_positions(self) -> list[int]:
        """The ledger position of every event that the run read."""
        return [position for first, last in self.inputs.tolist() for position in range(first, last + 1)]

    def describe(self) -> str:
        sentences = [f"The {self.kind} run read {len(self.input_positions()):,} events."]
        if self.launched_by:
            sentences.append(f"It was launched by {self.launched_by}.")
        sentences += [f"A deadline cut step {cut.step} short: {cut.where}." for cut in self.cuts]
        if self.fallback_reason:
            sentences.append(f"It used its fallback: {self.fallback_reason}.")
        if self.in_part:
            sentences.append("A part of it waits for data, and is left to a later run.")
        return " ".join(sentences)


class RunFailed(Event):
    """A run stopped with an error, and none of its decisions were recorded."""

    kind: str  # such as rolling, day-ahead or settlement
    cause: str

    @property
    def topic(self) -> str:
        return self.kind

    def describe(self) -> str:
        return f"The {self.kind} run failed: {self.cause}"


class BacktestStarted(Event):
    """A backtest began. The event's interval is the period under test."""

    def describe(self) -> str:
        return "A backtest of this period began."


class PriceGapFound(Event):
    """A backtest's prices had a gap, which is the event's interval, and it was asked to go on."""

    feed: str
    treatment: Literal["skipped", "filled"]  # filled with the last price before it
    # Of trading, which is a whole day where days are bid for. Time that two gaps share counts for the first.
    left_out_minutes: int = added_field(0)

    def describe(self) -> str:
        return f"A gap in the prices of feed {self.feed} was {self.treatment}."
