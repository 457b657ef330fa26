"""Finding intervals that were metered and are missing from the books."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime

from domain.accounting.events import EntriesPosted
from domain.accounting.terms import first_traded, settings_at
from domain.assets.membership import Membership
from domain.core.events import OPERATOR
from domain.core.input_events import PortfolioConfigured, SeriesPublished
from domain.core.intervals import ALWAYS, Interval, format_utc, instant
from domain.core.known import Known
from domain.core.portfolio import Portfolio
from domain.core.run_events import RunCompleted
from domain.core.trading import trades_on_paper
from persistence.ledger.filters import EventFilter
from persistence.ledger.ledger import Ledger
from persistence.ledger.queries import intervals, spans
from persistence.ledger.sources import Snapshot, portfolio_names
from pipelines.engine.executor import completing_kinds
from pipelines.engine.model import RunKind, Scope, View
from pipelines.engine.settling import settled_under
from pipelines.queries.history import party_label


@dataclass(frozen=True)
class Unsettled:
    """An interval in which a party was metered, and for which it has no posting."""

    portfolio: str
    party: str
    kind: str  # of the run that would settle it
    interval_start: datetime
    interval_end: datetime
    # False while its prices may still be on their way, and on paper beyond the last interval that was run.
    overdue: bool


def unsettled_intervals(
    ledger: Ledger, now: datetime, portfolio_name: str | None = None, period: Interval = ALWAYS
) -> list[Unsettled]:
    """Those of one portfolio or of all, from each one's first run on and within a period. A backtest has none."""
    found: list[Unsettled] = []
    for name in [portfolio_name] if portfolio_name else portfolio_names(ledger):
        known = Known(Snapshot(ledger, name))
        if known.parties(PortfolioConfigured) and not settings_at(known).backtest:
            for portfolio, kind in completing_kinds(known):
                found += (
                    _of_kind(ledger, known, portfolio, kind, period, now)
                    if kind.revisable and kind.settlement
                    else ()
                )
    return sorted(found, key=lambda each: (each.portfolio, each.interval_start, each.party))


def unsettled_problems(unsettled: list[Unsettled]) -> list[str]:
    """A sentence for each party that has overdue intervals."""
    overdue = defaultdict[tuple[str, str, str], list[Unsettled]](list)
    for each in unsettled:
        if each.overdue:
            overdue[each.portfolio, each.party, each.kind].append(each)
    return [
        f"{portfolio}: {party_label(party)} has {len(own):,} metered interval{'s' * (len(own) > 1)} not settled, "
        f"the first at {format_utc(own[0].interval_start)}; "
        f"`flexledger run {kind}` settles them or says what is missing"
        for (portfolio, party, kind), own in overdue.items()
    ]


def _of_kind(
    ledger: Ledger, known: Known, portfolio: Portfolio, kind: RunKind, asked: Interval, now: datetime
) -> Iterator[Unsettled]:
    step = next(step for step in kind.steps if step.settles)
    settlement, name = step.settles, portfolio.name
    assert settlement is not None
    since, until = max(asked.start, first_traded(known, settlement.opening_kind)), min(asked.end, now)
    if since >= until:
        return
    period = Interval(since, until)
    last_run = known.latest(RunCompleted, topic=settlement.opening_kind)
    # Paper runs are made for times of the user's choosing, so readings beyond the last one are not yet missed.
    is_on_paper = trades_on_paper(settled_under(known, settlement, instant(now)))
    due_until = last_run.interval.end if last_run and is_on_paper else now
    for party in Membership(known).parties() if step.scope is Scope.AGGREGATOR else [OPERATOR]:
        own = EventFilter(portfolio=name, parties=[party], overlapping=period)
        # The operator settles for every party at once, and may itself be owed nothing.
        payees = EventFilter(portfolio=name, overlapping=period) if party == OPERATOR else own
        # With the topic, the index goes straight to the period.
        postings = replace(payees, types=[EntriesPosted.__name__], topics=[""], steps=settlement.steps)
        posted = intervals(ledger, postings)
        checked = set[Interval]()
        for span in spans(
            ledger, replace(own, types=[SeriesPublished.__name__], topics=[settlement.meter_feed])
        ):
            span = Interval(max(span.start, since), min(span.end, until))
            view = View(
                portfolio,
                span,
                Known(Snapshot(ledger, name, known.source.head, span), reader=party),
                (party,),
            )
            for interval in set(settlement.intervals(view)) - posted - checked:
                checked.add(interval)
                if interval.end <= now and settlement.is_metered(replace(view, interval=interval)):
                    overdue = interval.start < due_until and interval.end + settlement.grace <= now
                    yield Unsettled(name, party, kind.name, interval.start, interval.end, overdue)
