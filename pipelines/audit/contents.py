"""Which events an audit file has lines for. How many there are depends on its period, and not on the ledger."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from domain.core.events import PUBLIC
from domain.core.intervals import ALWAYS, Interval
from domain.core.known import Known
from domain.core.local_clock import day_of
from domain.core.run_events import RunCompleted
from persistence.ledger.ledger import Ledger
from persistence.ledger.queries import positions_of, run_positions
from persistence.ledger.rows import Row
from persistence.ledger.sources import Snapshot
from persistence.signing.summaries import GROUP, group_of, open_ended, rules_out, stretches_of
from persistence.signing.tree import StoredTree
from pipelines.audit.file_format import Manifest, is_open_ended, overlaps
from pipelines.engine.executor import strategies_used
from pipelines.engine.model import View
from pipelines.engine.wiring import strategy_of
from pipelines.queries.history import Selection, find_events


class ListedEvents:
    """The stretches of events that get a line each, and which of those are shown in full."""

    def __init__(
        self, ledger: Ledger, tree: StoredTree, manifest: Manifest, view: View, chained_to: int
    ) -> None:
        """Every event up to `chained_to` gets a line too."""
        self._ledger, self._manifest, self._view = ledger, manifest, view
        self._size = size = manifest.checkpoint.position
        selection = Selection(manifest.portfolio, manifest.period, manifest.aggregator, size)
        runs = list(find_events(ledger, selection, types=[RunCompleted.__name__]))
        self._read = {position for _, fact in runs for position in fact.event.input_positions()}
        self._of_runs = {
            position for own in run_positions(ledger, [row.run for row, _ in runs]) for position in own
        }
        opened, ruling = tree.search(
            size, lambda summary: rules_out(summary, manifest.period, manifest.own_tags)
        )
        days = self._days_of([manifest.period, *(fact.interval for _, fact in runs)])
        heads = {fact.event.head for _, fact in runs if fact.interval.hours > 1 and fact.event.head}
        # A run also asks whether certain events exist, without reading them. Replay needs their envelopes.
        asked_about = [
            *positions_of(ledger, replace(selection, period=days).events()),
            *(position for head in {size, *heads} for position in self._neighbouring_runs(days, head)),
        ]
        # Years of changes to the settings and homes cost a line each, and not a group.
        alone = {
            position
            for group in tree.groups(ruling)
            for position in open_ended(group.summary, manifest.period, manifest.own_tags)
        }
        opened.update(map(group_of, {*self._read, *self._of_runs, *asked_about} - alone))
        opened.update(range(1, group_of(chained_to) + 1))
        self.stretches = stretches_of(opened, size, alone)
        # The positions of the summaries that rule out all other events.
        self.summaries = [GROUP * number for number in ruling]

    def is_full(self, row: Row) -> bool:
        """Whether an own or public event's payload is shown."""
        return (
            overlaps(row, self._manifest.period)
            or row.position in self._of_runs
            or row.position in self._read
        )

    def has_arrays(self, row: Row) -> bool:
        """Whether a full event's arrays are too. Every list of homes overlaps the period, but few were read."""
        return row.position in self._read or row.position in self._of_runs or not is_open_ended(row)

    def _days_of(self, intervals: Iterable[Interval]) -> Interval:
        starts, ends = zip(*((each.start, each.end - each.end.resolution) for each in intervals), strict=True)
        timezone = self._view.portfolio.timezone
        return Interval(day_of(min(starts), timezone).start, day_of(max(ends), timezone).end)

    def _neighbouring_runs(self, days: Interval, head: int) -> Iterator[int]:
        """The first of each kind, and those either side, which date an interval that had no run of its own."""
        known = Known(Snapshot(self._ledger, self._manifest.portfolio, head), reader=PUBLIC)
        used = strategies_used(self._view.known)
        for kind in {kind.name for portfolio in used for kind in strategy_of(portfolio).kinds}:
            found = (
                known.first_ending_after(RunCompleted, ALWAYS.start, topic=kind),
                known.last_ending_by(RunCompleted, days.start, topic=kind),
                known.first_ending_after(RunCompleted, days.end, topic=kind),
            )
            yield from (header.position for header in found if header)
