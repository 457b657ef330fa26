"""Settling a past period again on purpose, under the settings or the homes as they now stand."""

from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal
from functools import partial

from domain.accounting.events import EntriesPosted, PeriodRestated
from domain.core.errors import InputError
from domain.core.events import Fact
from domain.core.intervals import Interval
from domain.core.known import Known
from domain.core.portfolio import Portfolio
from persistence.ledger.appending import Receipt, until_current
from persistence.ledger.filters import EventFilter
from persistence.ledger.sources import Snapshot
from pipelines.live.runner import LiveRunner
from pipelines.portfolio.membership import (
    changes_hold_from,
    first_start_from,
    registration_batches,
    restated_registrations,
)
from pipelines.queries.history import party_label


@dataclass(frozen=True)
class Restated:
    """What a restatement came to."""

    period: Interval
    event: int  # the position of its PeriodRestated
    differences: dict[str, dict[str, Decimal]]  # by party and market
    waiting: list[str]


def check_order(portfolio: Portfolio, period: Interval, order: PeriodRestated) -> None:
    """Refuse an order that names nobody, gives no reason, or cuts through an interval."""
    if not (order.reason and order.by):
        raise InputError(
            "a restatement needs a reason and the name of who asks for it; both go on the record"
        )
    for option, moment in (("--from", period.start), ("--to", period.end)):
        if (start := first_start_from(portfolio, moment)) != moment:
            raise InputError(
                f"{option} must start a settlement interval, such as {portfolio.local_minute(start)}"
            )


def restate(runner: LiveRunner, period: Interval, order: PeriodRestated) -> Restated:
    """Record the order, then post the differences. The settings and homes must have been ingested."""
    ledger, portfolio = runner.ledger, runner.portfolio
    # A running `up` may bid, settle or take in readings meanwhile.
    period, receipt = until_current(partial(_record_order, runner, period, order))
    runs = runner.corrections.settle([period])
    differences = defaultdict[str, dict[str, Decimal]](lambda: defaultdict(Decimal))
    after = EventFilter(portfolio=portfolio.name, types=[EntriesPosted.__name__], overlapping=period)
    # From the ledger, since a running watchdog may have been first to post some of them.
    for fact in ledger.decode(list(ledger.rows(after, after=receipt.last_position))):
        for entry in fact.event.entries:
            differences[party_label(fact.party)][entry.market] += entry.benefit
    by_party = {party: dict(by_market) for party, by_market in sorted(differences.items())}
    return Restated(period, receipt.first_position, by_party, [why for run in runs for why in run.waiting])


def _record_order(runner: LiveRunner, period: Interval, order: PeriodRestated) -> tuple[Interval, Receipt]:
    ledger, portfolio = runner.ledger, runner.portfolio
    snapshot = Snapshot(ledger, portfolio.name)
    known = Known(snapshot)
    period = _traded_part(known, runner, period)
    key, ordered = f"{portfolio.name}/restate/{snapshot.head}", Fact(order, period, runner.now())
    registrations = restated_registrations(known, period) if order.homes else []
    return period, ledger.append(registration_batches(snapshot, key, portfolio, [ordered, *registrations]))[0]


def _traded_part(known: Known, runner: LiveRunner, period: Interval) -> Interval:
    """What is not yet traded takes the latest settings and homes anyway."""
    portfolio = runner.portfolio
    end = min(period.end, changes_hold_from(known, portfolio))
    if end <= period.start:
        raise InputError(
            f"nothing has been traded from {portfolio.local_minute(period.start)} on, so there is nothing to restate"
        )
    return Interval(period.start, end)
