"""Carrying out one run's steps. Live operation, backtests and replay all come through here."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

from domain.accounting.events import EntriesPosted
from domain.accounting.terms import settings_at, terms_of
from domain.assets.membership import aggregators_in, registration_of
from domain.core.backtest_settings import timing_of
from domain.core.errors import InputError, NotReady, UnsafeToDecide
from domain.core.events import OPERATOR, PUBLIC, Fact
from domain.core.input_events import PortfolioConfigured
from domain.core.intervals import ALWAYS, Interval, format_utc
from domain.core.known import HINDSIGHT, EventSource, Known
from domain.core.portfolio import Portfolio
from domain.core.run_events import Cut, RunCompleted
from pipelines.engine.model import Context, Deadline, Mapper, RunKind, Scope, Step
from pipelines.engine.settling import book_of, no_evidence, settle, settled_under
from pipelines.engine.submissions import screened
from pipelines.engine.versions import code_versions
from pipelines.engine.wiring import strategy_of


@dataclass(frozen=True)
class Job:
    """One run that is to be made."""

    kind: str
    interval: Interval
    clock: datetime

    def key(self, portfolio: str) -> str:
        """The name under which the run is recorded, once: portfolio, kind and start of interval."""
        return f"{portfolio}/{self.kind}/{format_utc(self.interval.start)}"


@dataclass(frozen=True)
class RunConditions:
    """How a run is carried out, as opposed to what it knows."""

    ends_at_monotonic_s: float = float("inf")
    mapper: Mapper = map
    fallback_reason: str = ""  # take the fallback steps
    launched_by: str = ""  # given for a live run, which then also records its steps' timings
    interpreted: bool = False  # its kernels run uncompiled, so their last digits may not replay
    # For replay: steps whose events are taken as recorded, and the only aggregators to decide for.
    given: Mapping[str, Sequence[Fact[Any]]] = field(default_factory=dict)
    aggregators: tuple[str, ...] | None = None
    # For replay of the money alone: every step's events as recorded, from which only the postings are recomputed.
    evidence: Mapping[str, Sequence[Fact[Any]]] | None = None


class Decided(NamedTuple):
    """What a run came to."""

    facts: list[Fact[Any]]  # ending with its RunCompleted
    waiting: list[str]  # why parts of it are left for later; for the operator, as it names aggregators


def timetable(portfolio: Portfolio, period: Interval) -> list[Job]:
    """Every run for the intervals that start in a period, in the order they happen."""
    lead = timing_of(portfolio).lead
    jobs = [
        Job(kind.name, interval, kind.opens(portfolio, interval, lead))
        for kind in strategy_of(portfolio).kinds
        for interval in kind.intervals(portfolio, period)
    ]
    return sorted(jobs, key=lambda job: (job.clock, job.interval.end))


def decide(source: EventSource, job: Job, conditions: RunConditions | None = None) -> Decided:
    """Take a run's steps on the events of a source. It stores nothing."""
    conditions = conditions or RunConditions()
    known = Known(source)
    portfolio, kind = settings_and_kind(known, job)
    known = Known(source, positions_read=known.positions_read, delays=timing_of(portfolio).delays)
    aggregators = conditions.aggregators or _aggregators(known, kind, job.interval)
    seed = crc32(f"{portfolio.seed}/{job.kind}/{job.interval.start.timestamp()}".encode())
    deadline = Deadline(conditions.ends_at_monotonic_s)
    context = Context(
        portfolio, job.interval, known, aggregators, job.clock, seed, deadline, conditions.mapper
    )

    reason, steps = conditions.fallback_reason, _Steps(context, conditions, kind)
    try:
        cuts = steps.take(kind.fallback if reason else kind.steps)
    except UnsafeToDecide as unsafe:
        if reason or not kind.fallback:
            raise
        reason = str(unsafe)
        known.decided.clear()
        cuts = steps.take(kind.fallback)
    completed = RunCompleted(
        kind=job.kind,
        clock=job.clock,
        inputs=_stretches(known.positions_read),
        seed=seed,
        versions=code_versions(),
        cuts=cuts,
        fallback_reason=reason,
        head=source.head,
        in_part=bool(context.waiting),
        launched_by=conditions.launched_by,
        step_seconds={name: round(s, 3) for name, s in steps.seconds.items()}
        if conditions.launched_by
        else {},
    )
    return Decided([*known.decided, Fact(completed, job.interval, job.clock, PUBLIC)], context.waiting)


def settings_and_kind(known: Known, job: Job) -> tuple[Portfolio, RunKind]:
    """A run that trades takes the latest settings. One that completes an interval takes those it was traded under."""
    portfolio = next((each for each in strategies_used(known) if strategy_of(each).has_kind(job.kind)), None)
    if portfolio is None:
        raise InputError(f"strategy {settings_at(known).strategy} has no {job.kind} run")
    strategy = strategy_of(portfolio)
    kind = strategy.kind(job.kind)
    if kind.gate and not portfolio.backtest:
        _require_same_terms(known, portfolio, kind, job.interval)
    if portfolio.backtest or not kind.completes:
        return portfolio, kind
    if kind.revisable and kind.settlement:
        portfolio = settled_under(known, kind.settlement, job.interval)
    else:
        portfolio = terms_of(known, job.interval, strategy.opening_kind(kind))
    strategy = strategy_of(portfolio)
    return portfolio, strategy.kind(job.kind) if strategy.has_kind(job.kind) else kind


def strategies_used(known: Known) -> Iterator[Portfolio]:
    """The latest settings, then the last under each earlier strategy, whose trades may still need completing."""
    latest = settings_at(known)
    yield latest
    seen = {latest.strategy}
    headers = known.headers(PortfolioConfigured, ALWAYS)
    for header, fact in reversed(list(zip(headers, known.between(PortfolioConfigured, ALWAYS), strict=True))):
        if fact.event.portfolio.strategy not in seen:
            seen.add(fact.event.portfolio.strategy)
            yield settings_at(known, header.position + 1)


def completing_kinds(known: Known) -> list[tuple[Portfolio, RunKind]]:
    """Each kind of run that clears or settles under any strategy used, with the latest settings that have it."""
    found: dict[str, tuple[Portfolio, RunKind]] = {}
    for portfolio in strategies_used(known):
        for kind in strategy_of(portfolio).kinds:
            if kind.completes:
                found.setdefault(kind.name, (portfolio, kind))
    return list(found.values())


def _require_same_terms(known: Known, portfolio: Portfolio, kind: RunKind, interval: Interval) -> None:
    """On paper, an interval can be bid for after it was settled as missed. Its trades must fit those books."""
    for settlement in filter(None, (each.settlement for each in strategy_of(portfolio).kinds)):
        if settlement.opening_kind == kind.name and known.headers(EntriesPosted, interval):
            then = settled_under(known, settlement, interval)
            if (then.strategy, book_of(then)) != (portfolio.strategy, book_of(portfolio)):
                raise InputError(
                    f"{portfolio.local_minute(interval.start)} is already settled in the {book_of(then)} book under "
                    f"strategy {then.strategy}; a bid under other settings could not be booked"
                )


def _aggregators(known: Known, kind: RunKind, interval: Interval) -> tuple[str, ...]:
    """One with no homes makes no bid, but what it has traded is still cleared and settled."""
    listed = aggregators_in(known, interval)
    if kind.completes:
        return listed
    return tuple(name for name in listed if len(registration_of(known, name, interval)[0].homes))


class _Steps:
    """Takes steps in order, each for every party in its scope."""

    def __init__(self, run: Context, conditions: RunConditions, kind: RunKind) -> None:
        self._run, self._conditions = run, conditions
        self._may_leave_some = kind.completes and not run.portfolio.backtest
        self._held_up: dict[str, NotReady] = {}  # by aggregator
        self._contexts: dict[tuple[str, bool], Context] = {}  # by party, and whether it has hindsight
        self.seconds: dict[str, float] = {}  # by step

    def take(self, steps: Sequence[Step]) -> tuple[Cut, ...]:
        run, cuts = self._run, []
        self._held_up.clear()
        run.waiting.clear()
        for step in steps:
            run.deadline.cuts[:] = ("its kernels were not yet compiled",) * self._conditions.interpreted
            started_s = time.monotonic()
            # Held back until every party has decided, so that none depends on the order they go in.
            run.known.decided.extend(self._step(step))
            self.seconds[step.name] = time.monotonic() - started_s
            for where in run.deadline.cuts:
                cuts.append(Cut(step=step.name, where=where))
        if self._held_up:
            self._leave_out({step.name for step in steps if step.scope is Scope.AGGREGATOR})
        return tuple(cuts)

    def _step(self, step: Step) -> Sequence[Fact[Any]]:
        given, evidence = self._conditions.given, self._conditions.evidence
        if step.name in given:
            return given[step.name]
        if evidence is not None:
            recorded = [
                fact for fact in evidence.get(step.name, ()) if not isinstance(fact.event, EntriesPosted)
            ]
            if step.settles is None:
                return recorded
            self._run.known.decided.extend(recorded)
            step = replace(step, decide=no_evidence)
        decided: list[Fact[Any]] = []
        for party in step.parties(self._run.aggregators):
            try:
                if party not in self._held_up:
                    decided += self._for_party(step, party)
            except NotReady as missing:
                if not (self._may_leave_some and step.scope is Scope.AGGREGATOR):
                    raise
                self._held_up[party] = missing
        return decided

    def _for_party(self, step: Step, party: str) -> list[Fact[Any]]:
        context = self._context(party, step.has_hindsight(self._run.portfolio))
        context.waiting.clear()
        facts = []
        for each in settle(step.settles, step.decide, context) if step.settles else step.decide(context):
            if isinstance(each, Fact):
                fact = Fact(each.event, each.interval, each.known_at, each.party, step.name)
            else:
                fact = Fact(each, context.interval, context.clock, party, step.name)
            facts.append(screened(context, fact))
        for reason in context.waiting:
            self._run.waiting.append(reason if party == OPERATOR else f"{party}, {reason}")
        return facts

    def _context(self, party: str, has_hindsight: bool) -> Context:
        if (party, has_hindsight) not in self._contexts:
            run, is_operator = self._run, party == OPERATOR
            self._contexts[party, has_hindsight] = Context(
                run.portfolio if is_operator else run.portfolio.public,
                run.interval,
                run.known.seen_by(party, HINDSIGHT if has_hindsight else run.clock),
                run.aggregators if is_operator else () if party == PUBLIC else (party,),
                run.clock,
                run.seed,
                run.deadline,
                run.map,
            )
        return self._contexts[party, has_hindsight]

    def _leave_out(self, own_steps: set[str]) -> None:
        """An aggregator's share of a run is recorded whole or not at all."""
        run = self._run
        if len(self._held_up) == len(run.aggregators) and self._conditions.aggregators is None:
            raise next(iter(self._held_up.values()))
        kept = [
            fact for fact in run.known.decided if not (fact.party in self._held_up and fact.step in own_steps)
        ]
        run.known.decided[:] = kept
        run.waiting.extend(f"{party}: {missing}" for party, missing in self._held_up.items())


def _stretches(positions: Iterable[int]) -> Any:
    stretches: list[list[int]] = []
    for position in sorted(positions):
        if stretches and stretches[-1][1] == position - 1:
            stretches[-1][1] = position
        else:
            stretches.append([position, position])
    return np.array(stretches)
