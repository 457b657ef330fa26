"""Telling a person what happened, on the console and through a webhook."""

from collections.abc import Sequence
from dataclasses import dataclass

import httpx

from domain.errors import Failure
from domain.portfolio import Portfolio
from domain.run_events import RunCompleted, RunFailed
from domain.trading.events import (
    SubmissionAbandoned,
    SubmissionAcknowledged,
    SubmissionRejected,
    SubmissionWithheld,
    TradingHalted,
    TradingResumed,
)
from persistence.ledger import Ledger
from pipelines.halting import current_halt

_ALARMS = (
    RunFailed,
    SubmissionRejected,
    SubmissionAbandoned,
    SubmissionWithheld,
    TradingHalted,
    TradingResumed,
)
_NEWS = (*_ALARMS, RunCompleted, SubmissionAcknowledged)
_MOST_LINES = 20


@dataclass(frozen=True)
class Notice:
    position: int
    text: str
    is_alarm: bool


def notices(ledger: Ledger, portfolio: Portfolio, after: int, until: int) -> list[Notice]:
    rows = list(
        ledger.rows(
            "position <= %(until)s AND portfolio = %(portfolio)s AND type = ANY(%(types)s)",
            after=after,
            until=until,
            portfolio=portfolio.name,
            types=[event_type.__name__ for event_type in _NEWS],
        )
    )
    found = []
    for row, fact in zip(rows, ledger.decode(rows), strict=True):
        event = fact.event
        is_alarm = isinstance(event, _ALARMS) or (
            isinstance(event, RunCompleted) and bool(event.fallback_reason)
        )
        if isinstance(event, SubmissionWithheld) and current_halt(ledger, portfolio.name):
            is_alarm = False  # the halt itself was the alarm
        is_timeless = isinstance(event, TradingHalted | TradingResumed)
        about = [
            portfolio.name,
            "" if is_timeless else f"{portfolio.local(fact.interval.start):%Y-%m-%d %H:%M}",
        ]
        about.append("" if fact.party.startswith("@") else fact.party)
        found.append(Notice(row.position, f"{' '.join(filter(None, about))}: {event.describe()}", is_alarm))
    return found


def post_alert(url: str | None, portfolio: str, problems: Sequence[str]) -> None:
    """`text` is what chat services show. The address may be a secret, so no message repeats it."""
    if not url or not problems:
        return
    more = [f"... and {len(problems) - _MOST_LINES} more"] if len(problems) > _MOST_LINES else []
    shown = [*problems[:_MOST_LINES], *more]
    # Chat services read these three as markup, and a reason may quote a file or a counterparty.
    text = "\n".join(shown).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    try:
        response = httpx.post(url, json={"text": text, "portfolio": portfolio, "problems": shown}, timeout=10)
    except httpx.HTTPError as error:
        raise Failure(f"the webhook was not reached ({type(error).__name__})") from None
    if not response.is_success:
        raise Failure(f"the webhook answered HTTP {response.status_code}")
