"""Telling a person what happened, on the console and through a webhook."""

from collections.abc import Sequence
from typing import Any

import httpx

from domain.errors import Failure
from domain.events import Event, Fact, Submission, event_types
from domain.intervals import ALWAYS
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
from pipelines.runs.deciding import strategy_of

_ALARMS = (
    RunFailed,
    SubmissionRejected,
    SubmissionAbandoned,
    SubmissionWithheld,
    TradingHalted,
    TradingResumed,
)
_MOST_LINES = 20


def news(ledger: Ledger, portfolio: Portfolio, positions: range) -> list[str]:
    """The submissions, and all that followed from them."""
    types = [
        name for name, kind in event_types().items() if issubclass(kind, Submission | SubmissionAcknowledged)
    ]
    followers = [kind.name for kind in strategy_of(portfolio).kinds if kind.follows]
    where = "type = ANY(%(types)s) OR (step <> '' AND split_part(run, '/', 2) = ANY(%(kinds)s))"
    return [
        _line(portfolio, fact)
        for fact in _facts(ledger, portfolio, positions, where, types=types, kinds=followers)
    ]


def alarms(ledger: Ledger, portfolio: Portfolio, positions: range) -> list[str]:
    """What a person should look at."""
    types = [event_type.__name__ for event_type in (*_ALARMS, RunCompleted)]
    facts = _facts(ledger, portfolio, positions, "type = ANY(%(types)s)", types=types)
    return [_line(portfolio, fact) for fact in facts if _is_alarming(ledger, portfolio, fact.event)]


def _is_alarming(ledger: Ledger, portfolio: Portfolio, event: Event) -> bool:
    if isinstance(event, RunCompleted):
        return bool(event.fallback_reason)
    # The halt itself was the alarm.
    return not (isinstance(event, SubmissionWithheld) and current_halt(ledger, portfolio.name))


def _facts(
    ledger: Ledger, portfolio: Portfolio, positions: range, where: str, **parameters: Any
) -> list[Fact[Any]]:
    rows = ledger.rows(
        f"position < %(stop)s AND portfolio = %(portfolio)s AND ({where})",
        after=positions.start - 1,
        stop=positions.stop,
        portfolio=portfolio.name,
        **parameters,
    )
    return ledger.decode(list(rows))


def _line(portfolio: Portfolio, fact: Fact[Any]) -> str:
    when = "" if fact.interval == ALWAYS else f" {portfolio.local(fact.interval.start):%Y-%m-%d %H:%M}"
    whose = "" if fact.party.startswith("@") else f" {fact.party}"
    return f"{portfolio.name}{when}{whose}: {fact.event.describe()}"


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
