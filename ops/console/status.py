"""What an operator needs to know of a portfolio at a glance. Every read goes by index to the recent past."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

from domain.accounting.entries import Book
from domain.accounting.events import EntriesPosted
from domain.core.charts import Chart
from domain.core.events import OPERATOR, Fact
from domain.core.intervals import ALWAYS, Interval
from domain.core.known import Header
from domain.core.operation_events import GateMissed, OpenAlert
from domain.core.portfolio import Portfolio
from domain.core.run_events import RunFailed
from domain.core.trading import TradingSettings, halt_in_force, trades_on_paper
from domain.core.trading_events import TradingHalted
from ops.console.delivery import Delivery, last_delivery, power_chart
from ops.console.fleet import FleetCount, count_fleet
from ops.console.health import FeedAge, PartHealth, feed_ages, health_of
from persistence.ledger.filters import EventFilter
from persistence.ledger.ledger import Ledger
from pipelines.audit.unsettled import unsettled_intervals
from pipelines.engine.books import PostedEntry, posted_entries
from pipelines.engine.model import View
from pipelines.engine.wiring import strategy_of
from pipelines.live.missed_gates import missed_gates, unrecorded_misses
from pipelines.live.open_alerts import open_alerts
from pipelines.live.slots import Slot, next_slot
from pipelines.queries.outcomes import (
    RunOutcome,
    bids_of,
    gated_kinds,
    one_per_gate,
    submission_types,
)
from pipelines.queries.results import book_keepers, open_view

RECENT_BIDS = 6


@dataclass(frozen=True)
class MoneyToday:
    """The benefit that has been posted for the present market day, in one book."""

    book: Book
    amount: Decimal
    provisional: Decimal  # the part of it that rests on estimates


@dataclass(frozen=True)
class PortfolioStatus:
    """One portfolio's state at one moment, as one reader may see it."""

    portfolio: Portfolio
    now: datetime
    halt: TradingHalted | None
    next_gate: Slot | None
    bids: list[RunOutcome]  # the last few, with missed gates, latest first
    missed_gates: int
    power: Chart | None
    delivery: Delivery | None
    fleet: FleetCount
    money: MoneyToday
    unsettled_intervals: int
    overdue_intervals: int
    alerts: list[OpenAlert]
    feeds: list[FeedAge]
    health: list[PartHealth]

    @property
    def state(self) -> str:
        """`trading` or `halted`."""
        return "halted" if self.halt else "trading"

    @property
    def down(self) -> str:
        """Why nothing is running the portfolio; empty if `up` is, or if the reader may not know."""
        return next((part.detail for part in self.health if part.state == "down"), "")

    @property
    def gateway(self) -> str:
        """The gateway's name, which is `paper` where nothing is sent."""
        return self.portfolio.settings(TradingSettings).gateway

    def summary(self) -> dict[str, Any]:
        """The status as plain data."""
        return {
            "name": self.portfolio.name,
            "state": self.state,
            "halt": self.halt and {"reason": self.halt.reason, "by": self.halt.by},
            "gateway": self.gateway,
            "next_gate": self.next_gate and self.next_gate.closes,
            "last_bid": _bid_summary(self.bids[0]) if self.bids else None,
            "missed_gates": self.missed_gates,
            "delivery": self.delivery and self.delivery._asdict(),
            **self.fleet._asdict(),
            "money_today": vars(self.money) | {"currency": self.portfolio.currency},
            "unsettled_intervals": self.unsettled_intervals,
            "overdue_intervals": self.overdue_intervals,
            "alerts": [dict(alert) for alert in self.alerts],
            "feeds": [feed._asdict() for feed in self.feeds],
            "health": {part.name: {"state": part.state, "detail": part.detail} for part in self.health},
        }


def portfolio_status(
    ledger: Ledger, name: str, now: datetime, reader: str = OPERATOR, since: datetime = ALWAYS.start
) -> PortfolioStatus:
    """The status now. Missed gates and unsettled intervals are counted from `since`."""
    portfolio = open_view(ledger, name, Interval.of(now, 1), reader).portfolio
    today = Interval.local_day(portfolio.local(now).date(), portfolio.timezone)
    view = open_view(ledger, name, today, reader)
    unrecorded = unrecorded_misses(ledger, portfolio, now)
    bids = one_per_gate([*map(missed_bid, unrecorded[-RECENT_BIDS:]), *_recent_bids(ledger, view)])[
        :RECENT_BIDS
    ]
    unsettled = [
        each
        for each in unsettled_intervals(ledger, now, name, Interval(since, ALWAYS.end))
        if reader in (OPERATOR, each.party)
    ]
    feeds, power = feed_ages(ledger, view, now), power_chart(ledger, view, now)
    gates = (
        next_slot(portfolio, kind, now, timedelta()) for kind in strategy_of(portfolio).kinds if kind.gate
    )
    return PortfolioStatus(
        portfolio=portfolio,
        now=now,
        halt=halt_in_force(view.known),
        next_gate=min(filter(None, gates), key=lambda slot: slot.closes, default=None),
        bids=bids,
        missed_gates=len(missed_gates(ledger, view, now, since)),
        power=power,
        delivery=last_delivery(power, now) if power else None,
        fleet=count_fleet(view, feeds, now),
        money=_money(view),
        unsettled_intervals=len({(each.kind, each.interval_start) for each in unsettled}),
        overdue_intervals=len({(each.kind, each.interval_start) for each in unsettled if each.overdue}),
        alerts=list(open_alerts(ledger, name).values()) if reader == OPERATOR else [],
        feeds=feeds,
        health=health_of(ledger, view, feeds, bids),
    )


def missed_bid(fact: Fact[GateMissed]) -> RunOutcome:
    """The line for a missed gate that is not on the record yet."""
    return RunOutcome(fact, is_missed=True)


def period_entries(view: View) -> list[PostedEntry]:
    """The entries of the view's period, in both books."""
    positions = [header.position for header in view.known.headers(EntriesPosted, view.interval)]
    return posted_entries(view, zip(positions, view.known.source.load(positions), strict=True))


def _recent_bids(ledger: Ledger, view: View) -> list[RunOutcome]:
    known = view.known
    streams = [(event_type, "") for event_type in submission_types()]
    streams += [(event_type, kind) for kind in gated_kinds(known) for event_type in (GateMissed, RunFailed)]
    headers: list[Header] = []
    for event_type, topic in streams:
        if last := known.last_ending_by(event_type, ALWAYS.end, topic=topic):
            recent = Interval(last.end - RECENT_BIDS * (last.end - last.start), last.end)
            headers += known.headers(event_type, recent, topic=topic)
    rows = ledger.rows(EventFilter(positions=[header.position for header in headers]))
    return bids_of(ledger, view, list(rows))


def _money(view: View) -> MoneyToday:
    book, keepers = Book.PAPER if trades_on_paper(view.portfolio) else Book.REAL, book_keepers(view)
    own = [each for each in period_entries(view) if each.book is book and each.fact.party in keepers]
    return MoneyToday(
        book,
        sum((each.entry.benefit for each in own), Decimal(0)),
        sum((each.entry.benefit for each in own if each.provisional), Decimal(0)),
    )


def _bid_summary(bid: RunOutcome) -> dict[str, Any]:
    return {
        "kind": bid.fact.event.kind,
        "interval_start": bid.fact.interval.start,
        "event": bid.row and bid.row.position,
        "status": bid.status[0],
        "outcome": bid.outcome,
        "reason": bid.outcome_reason or bid.status[1],
    }
