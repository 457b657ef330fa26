"""Recomputing an aggregator's decisions from its audit file."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from domain.assets.events import HomesRegistered
from domain.core.event_index import EventIndex
from domain.core.events import Fact, Submission, event_types
from domain.core.known import EventSource, Known
from domain.core.run_events import RunCompleted
from domain.markets.nem.events import BidPrepared
from persistence.ledger.rows import Row
from pipelines.audit.replay import Replay, replay_run
from pipelines.audit.verifying import AuditFile
from pipelines.engine.executor import Job, RunConditions, settings_and_kind
from pipelines.engine.model import RunKind, Scope

# An operator's step that yields one of these has made the bid, and not merely limited or cleared it.
_BIDS = (BidPrepared, Submission)


@dataclass
class AuditReplay(Replay):
    """The tally of an audit file's replay, with what could only be taken as recorded."""

    recomputed: int = 0  # events
    # The operator's steps read every party's events, so theirs are taken as recorded: counts by step and type.
    operator_steps: dict[str, Counter[str]] = field(default_factory=dict)
    bids_by_operator: list[str] = field(default_factory=list)  # those of its steps that made a whole bid

    def take_as_recorded(self, step: str, event_type: str) -> None:
        """Count an event of an operator's step, which the file cannot recompute."""
        self.operator_steps.setdefault(step, Counter())[event_type] += 1
        if issubclass(event_types()[event_type], _BIDS) and step not in self.bids_by_operator:
            self.bids_by_operator.append(step)


def replay_audit(
    audit: AuditFile, progress: Callable[[int, int], None] = lambda done, total: None
) -> AuditReplay:
    """Recompute the aggregator's own steps in each run of the file's period, and compare."""
    by_run = defaultdict[str, list[Row]](list)
    for row in audit.rows.values():
        if row.envelope.step:
            by_run[row.run].append(row)
    records, replay = audit.rows_of_period(RunCompleted), AuditReplay()
    part = _AggregatorsPart(audit, replay)
    for done, record in enumerate(records, start=1):
        replay_run(replay, part, [*by_run[record.run], record])
        progress(done, len(records))
    return replay


class _AggregatorsPart:
    def __init__(self, audit: AuditFile, replay: AuditReplay) -> None:
        self.aggregator = audit.manifest.aggregator
        self._audit, self._rows, self._replay = audit, audit.rows, replay
        self._joined = min((row.position for row in audit.rows_of_period(HomesRegistered)), default=None)

    def decode(self, rows: Sequence[Row]) -> list[Fact[Any]]:
        return self._audit.decode(rows)

    def source_at(self, portfolio: str, head: int) -> EventSource:
        return self._audit.index.at(head)

    def source_of(self, positions: Sequence[int]) -> EventSource:
        held = [position for position in positions if position in self._rows]
        return EventIndex.of(dict(zip(held, self._audit.load(held), strict=True)))

    def conditions(
        self, source: EventSource, job: Job, completed: RunCompleted, rows: Sequence[Row]
    ) -> RunConditions:
        steps = self._steps_given(settings_and_kind(Known(source), job)[1], completed, rows)
        given = {step: self.decode([row for row in rows if row.envelope.step == step]) for step in steps}
        return RunConditions(given=given, aggregators=(self.aggregator,))

    def _steps_given(self, kind: RunKind, completed: RunCompleted, rows: Sequence[Row]) -> set[str]:
        scopes = {
            step.name: step.scope for step in (kind.fallback if completed.fallback_reason else kind.steps)
        }
        given = {name for name, scope in scopes.items() if scope is Scope.OPERATOR}
        cut = {cut.step for cut in completed.cuts}
        for row in rows[:-1]:
            step = row.envelope.step
            if step in given:
                self._replay.take_as_recorded(step, row.envelope.type)
            else:
                self._replay.recomputed += step not in cut
        own = {name for name, scope in scopes.items() if scope is Scope.AGGREGATOR}
        return given if self._took_part(completed, rows, own) else given | own

    def _took_part(self, completed: RunCompleted, rows: Sequence[Row], own_steps: set[str]) -> bool:
        """Who was listed at the time is the operator's event, so it is told from what the run read and wrote."""
        if any(row.envelope.step in own_steps for row in rows):
            return True
        read = (self._rows[position] for position in completed.input_positions() if position in self._rows)
        had_homes = self._joined is not None and self._joined < rows[-1].position
        return had_homes and any(row.envelope.party == self.aggregator for row in read)
