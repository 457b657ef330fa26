"""Saying which events are wanted, without writing SQL."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from domain.core.intervals import ALWAYS, Interval

# The index `events_by_period` sorts events by this, so that a search knows how long before its end one can start.
LENGTH_CLASS = "floor(ln(date_part('epoch', interval_end - interval_start) + 1))::smallint"

# A new backtest's ledger is in no statistics, so the planner would take it for empty and pick any index. These
# name the ledger so that it cannot: the first hides which it is, and only `events_by_period` answers the second.
OF_LEDGER = "ledger_id = (SELECT %(ledger)s::integer)"
BY_PERIOD = "-ledger_id = -%(ledger)s::integer"
_OPEN_ENDED_CLASS = 22  # of over a century

# Steps through the index to each combination that it holds.
KINDS = f"""
WITH RECURSIVE kinds(portfolio, party, type, length_class) AS (
    (SELECT portfolio, party, type, {LENGTH_CLASS} FROM events WHERE {BY_PERIOD} ORDER BY 1, 2, 3, 4 LIMIT 1)
    UNION ALL
    SELECT later.* FROM kinds, LATERAL (
        SELECT portfolio, party, type, {LENGTH_CLASS} FROM events WHERE {BY_PERIOD}
        AND (portfolio, party, type, {LENGTH_CLASS}) > (kinds.portfolio, kinds.party, kinds.type, length_class)
        ORDER BY 1, 2, 3, 4 LIMIT 1
    ) later
)"""
OF_KIND = f"""events WHERE {BY_PERIOD}
AND (portfolio, party, type, {LENGTH_CLASS}) = (kind.portfolio, kind.party, kind.type, length_class)"""
_OF_PERIOD = f"""({KINDS}
SELECT own.* FROM (SELECT * FROM kinds WHERE {{wanted}} OFFSET 0) kind, LATERAL (
    SELECT * FROM {OF_KIND} AND interval_end >= {{first_end}} AND interval_end <= {{last_end}} OFFSET 0
) own) events"""


def longest_of(length_class: str) -> str:
    """SQL for a length that no event of a class exceeds."""
    return f"make_interval(secs => exp({length_class} + 1))"


@dataclass(frozen=True, kw_only=True)
class EventFilter:
    """An event matches if it meets every condition that is given."""

    portfolio: str | None = None
    parties: Collection[str] | None = None
    types: Collection[str] | None = None
    other_types_than: Collection[str] | None = None
    topics: Collection[str] | None = None
    run_kinds: Collection[str] | None = None
    steps: Collection[str] | None = None
    decided: bool | None = None  # whether a step of a run yielded it
    overlapping: Interval | None = None
    open_ended: bool | None = None  # whether it holds until further notice, as settings and source files do
    exactly: Interval | None = None
    ending_between: tuple[datetime, datetime] | None = None  # both included
    starting_after: datetime | None = None
    starting_before: datetime | None = None
    known_by: datetime | None = None
    head: int | None = None  # the last position that counts
    positions: Sequence[int] | None = None  # a range costs no more than its two ends

    def sql(self, prefix: str = "") -> tuple[str, dict[str, Any]]:
        """A condition on the `events` table and its parameters, whose names start with `prefix`."""
        clauses, values = ["true"], {}
        for number, (clause, value) in enumerate(self._conditions()):
            if value is not None:
                clauses.append(clause.format(f"%({prefix}p{number})s"))
                values[f"{prefix}p{number}"] = value
        return " AND ".join(clauses), values

    @property
    def is_of_a_period(self) -> bool:
        """Whether its events are best found by their intervals."""
        # A run's events, or those that it read, are found quicker by their positions.
        if self.positions is not None and (
            not isinstance(self.positions, range) or len(self.positions) < 10_000
        ):
            return False
        return bool(self.overlapping not in (None, ALWAYS) or self.exactly or self.ending_between)

    def source(self, prefix: str = "") -> tuple[str, dict[str, Any]]:
        """What follows FROM to find its events in a ledger, up to the end of WHERE, and the parameters.

        The cost for a period does not grow with the ledger.
        """
        where, values = self.sql(prefix)
        # Every source file has the same interval, so only the index of streams tells them apart.
        is_of_streams = self.portfolio and self.types and self.topics and self.parties
        if not self.is_of_a_period or (is_of_streams and (self.exactly or self.ending_between)):
            return f"events WHERE {OF_LEDGER} AND {where}", values
        wanted, more = self.kinds(f"{prefix}k")
        first_end, last_end = f"%({prefix}first)s", f"%({prefix}last)s"
        if ends := (self.exactly.end,) * 2 if self.exactly else self.ending_between:
            more |= {f"{prefix}first": ends[0], f"{prefix}last": ends[1]}
        elif self.overlapping:
            more |= {f"{prefix}first": self.overlapping.start, f"{prefix}last": self.overlapping.end}
            last_end += f" + {longest_of('length_class')}"
        events = _OF_PERIOD.format(wanted=wanted, first_end=first_end, last_end=last_end)
        return f"{events} WHERE {where}", values | more

    def kinds(self, prefix: str) -> tuple[str, dict[str, Any]]:
        """As `sql`, for the rows of `KINDS` that may have some of its events."""
        wanted, values = EventFilter(
            portfolio=self.portfolio,
            parties=self.parties,
            types=self.types,
            other_types_than=self.other_types_than,
        ).sql(prefix)
        return wanted + f" AND length_class < {_OPEN_ENDED_CLASS}" * (self.open_ended is False), values

    def _conditions(self) -> list[tuple[str, Any]]:
        span = self.positions if isinstance(self.positions, range) else None
        return [
            ("portfolio = {}", self.portfolio),
            _one_of("party", self.parties),
            _one_of("type", self.types),
            ("type <> ALL({})", _listed(self.other_types_than)),
            _one_of("topic", self.topics),
            _one_of("split_part(run, '/', 2)", self.run_kinds),
            _one_of("step", self.steps),
            ("(step <> '') = {}", self.decided),
            ("interval_end > {}", self.overlapping and self.overlapping.start),
            ("interval_start < {}", self.overlapping and self.overlapping.end),
            ("interval_end >= {}", ALWAYS.end if self.open_ended else None),
            ("interval_end < {}", ALWAYS.end if self.open_ended is False else None),
            ("interval_start = {}", self.exactly and self.exactly.start),
            ("interval_end = {}", self.exactly and self.exactly.end),
            ("interval_end >= {}", self.ending_between and self.ending_between[0]),
            ("interval_end <= {}", self.ending_between and self.ending_between[1]),
            ("interval_start > {}", self.starting_after),
            ("interval_start < {}", self.starting_before),
            ("known_at <= {}", self.known_by),
            ("position <= {}", self.head),
            ("position >= {}", None if span is None else span.start),
            ("position < {}", None if span is None else span.stop),
            ("position = ANY({}::bigint[])", _listed(self.positions) if span is None else None),
        ]


def any_of(filters: Sequence[EventFilter]) -> tuple[str, dict[str, Any]]:
    """The condition that an event matches one of the filters; with none, every event does."""
    parts = [each.sql(f"f{number}") for number, each in enumerate(filters or [EventFilter()])]
    values = {name: value for _, own in parts for name, value in own.items()}
    return f"({' OR '.join(f'({clause})' for clause, _ in parts)})", values


def _one_of(column: str, wanted: Collection[str] | None) -> tuple[str, Any]:
    # With plain equality, PostgreSQL can take the order of the later columns from the index.
    if wanted is not None and len(wanted) == 1:
        return f"{column} = {{}}", next(iter(wanted))
    return f"{column} = ANY({{}})", _listed(wanted)


def _listed(values: Collection[Any] | None) -> list[Any] | None:
    return None if values is None else list(values)
