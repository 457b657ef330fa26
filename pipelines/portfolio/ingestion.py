"""Recording a portfolio's settings and files as events. Everything is read before anything is stored."""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from domain.assets.events import HomesRegistered
from domain.assets.membership import Membership
from domain.core.errors import InputError
from domain.core.input_events import FileIngested, PortfolioConfigured
from domain.core.intervals import ALWAYS
from domain.core.known import Known
from domain.core.portfolio import Portfolio
from persistence.ledger.appending import Batch, until_current
from persistence.ledger.filters import EventFilter
from persistence.ledger.ledger import Ledger
from persistence.ledger.queries import last_position_under, newest_standing_payloads
from persistence.ledger.sources import Snapshot
from pipelines.portfolio.deduplication import Deduplicator
from pipelines.portfolio.inputs import IncomingFile, PortfolioInputs
from pipelines.portfolio.membership import (
    REGISTRATIONS,
    changed_registrations,
    date_undated_registrations,
    registration_batches,
)


@dataclass(frozen=True)
class Ingested:
    """How much an ingestion added to the ledger."""

    files: int  # that were new
    events: int
    homes_changed_from: datetime | None = None  # when a change of homes takes effect, if trading had begun
    warnings: tuple[str, ...] = ()  # about files that were read, but may lack something


def ingest(
    ledger: Ledger,
    inputs: PortfolioInputs,
    deliveries: Sequence[IncomingFile],
    now: Callable[[], datetime] = lambda: datetime.now(UTC),
    *,
    again: bool = False,
) -> Ingested:
    """Record the portfolio's standing facts and these files.

    One transaction. What the ledger already says is left out, so doing it again adds nothing. A file that
    has been recorded before is passed over, so that it undoes no later revision, unless it is to be read `again`.
    """
    # Another process may record one of these files, trade an interval or move a home meanwhile.
    return until_current(lambda: _ingest(ledger, inputs, deliveries, now(), again))


def _ingest(
    ledger: Ledger, inputs: PortfolioInputs, deliveries: Sequence[IncomingFile], now: datetime, again: bool
) -> Ingested:
    portfolio, name = inputs.file.portfolio, inputs.file.portfolio.name
    date_undated_registrations(ledger, name)
    inputs.warnings.clear()
    snapshot, said = Snapshot(ledger, name), Deduplicator(ledger, name, now)
    known, stated = Known(snapshot), inputs.standing_facts(portfolio)
    _require_same_market(known, portfolio)
    moves = changed_registrations(known, portfolio, stated) if stated else []
    changes = (
        said.without_repeats([fact for fact in stated if not isinstance(fact.event, REGISTRATIONS)]) + moves
    )
    batches = (
        registration_batches(snapshot, f"{name}/setup/{snapshot.head}", portfolio, changes) if changes else []
    )
    said.count_as_said(fact for batch in batches[1:] for fact in batch.facts)

    membership = Membership(replace(known, decided=moves))
    outdating = [EventFilter(portfolio=name, types=[HomesRegistered.__name__])]
    edited, fresh = _edited(ledger, name, deliveries), 0
    for key, (source, options) in {inputs.key(*delivery): delivery for delivery in deliveries}.items():
        is_recorded, is_read_anew = ledger.receipt(key) is not None, again or source.origin in edited
        if is_recorded and not is_read_anew:
            continue
        if not is_read_anew and (then := _when_last_read(ledger, name, key)):
            read = inputs.batch_for_newcomers(source, options, membership, then)
        else:
            read = inputs.batch(source, options, membership)
        kept, *facts = read.facts
        run, fresh = f"{key}/{snapshot.head}" if is_recorded else key, fresh + 1
        batches.append(Batch(run, name, [kept, *said.without_repeats(facts)], snapshot.head, outdating))
    receipts = ledger.append(batches) if batches else []
    events = sum(len(receipt.positions) for receipt in receipts if receipt.is_new)
    changed_from = moves[0].interval.start if moves else ALWAYS.start
    return Ingested(
        fresh, events, None if changed_from == ALWAYS.start else changed_from, tuple(inputs.warnings)
    )


def _require_same_market(known: Known, portfolio: Portfolio) -> None:
    """Refuse a change of market, zone or currency, to which the recorded prices and books belong."""
    recorded = known.latest(PortfolioConfigured)
    if recorded is None:
        return
    for key in ("market", "zone", "currency"):
        before, now = getattr(recorded.event.portfolio, key), getattr(portfolio, key)
        if before != now:
            raise InputError(
                f"portfolio {portfolio.name} is recorded with {key} {before}; to trade with {now}, give it a new name"
            )


def _edited(ledger: Ledger, portfolio: str, deliveries: Sequence[IncomingFile]) -> set[str]:
    """The origins of the files that differ from when they were last recorded, even by going back to what was."""
    sources = {source.origin: source for source, _ in deliveries if source.origin}
    last: dict[str, str] = {}
    # A file that keeps growing has many versions, so only the newest are read, and more if those do not do.
    counts = Counter(source.name for source in sources.values())
    while counts:
        found = newest_standing_payloads(ledger, portfolio, FileIngested.__name__, counts)
        for payload in (json.loads(payload) for own in found.values() for payload in own):
            last.setdefault(payload.get("origin"), payload["sha256"])
        lacking = {source.name for origin, source in sources.items() if origin not in last}
        counts = Counter(
            {name: 16 * counts[name] for name in lacking & found.keys() if len(found[name]) == counts[name]}
        )
    return {
        origin
        for origin, source in sources.items()
        if origin in last and last[origin] != source.digest().hexdigest()
    }


def _when_last_read(ledger: Ledger, portfolio: str, key: str) -> Membership | None:
    """Who had which home when the same file was last read for other homes, if it ever was."""
    position = last_position_under(ledger, key.rpartition("/")[0])
    return Membership(Known(Snapshot(ledger, portfolio, head=position))) if position else None
