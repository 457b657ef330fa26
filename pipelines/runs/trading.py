"""Which submissions leave a run, and which of those may clear. The same rules hold in every market."""

from dataclasses import replace
from typing import Any, TypeVar

from domain.errors import NotReady
from domain.events import Fact, Submission
from domain.intervals import Interval
from domain.known import HINDSIGHT, Known
from domain.portfolio import Portfolio
from domain.trading.events import (
    SubmissionAbandoned,
    SubmissionAcknowledged,
    SubmissionRejected,
    SubmissionWithheld,
    TradingHalted,
    TradingResumed,
)
from domain.trading.settings import PAPER, TradingSettings
from pipelines.runs.model import View

S = TypeVar("S", bound=Submission)


def trading_settings(portfolio: Portfolio) -> TradingSettings:
    return portfolio.settings(TradingSettings) if portfolio.has(TradingSettings) else TradingSettings()


def trades_on_paper(portfolio: Portfolio) -> bool:
    return portfolio.backtest or trading_settings(portfolio).gateway == PAPER


def halt_in_force(known: Known) -> TradingHalted | None:
    """A halt binds every run made after it, even one whose clock is set earlier."""
    now = replace(known, as_of=HINDSIGHT)
    halted = now.latest(TradingHalted)
    if halted is None:
        return None
    resumed = now.latest(TradingResumed)
    return None if resumed and resumed.known_at > halted.known_at else halted.event


def screened(view: View, fact: Fact[Any]) -> Fact[Any]:
    """The fact as it is, unless it is a submission that may not leave."""
    if not isinstance(fact.event, Submission):
        return fact
    halt = halt_in_force(view.known)
    reason = (
        f"trading is halted ({halt.reason})" if halt else trading_settings(view.portfolio).breach(fact.event)
    )
    if reason is None:
        return fact
    return replace(fact, event=SubmissionWithheld(submission=type(fact.event).__name__, reason=reason))


def is_void(known: Known, submitted: Fact[Submission]) -> bool:
    """Whether it was rejected, or given up unanswered."""
    return any(_answers(known, answer, submitted) for answer in (SubmissionRejected, SubmissionAbandoned))


def standing_submission(
    known: Known, event_type: type[S], interval: Interval, party: str | None = None
) -> Fact[S] | None:
    """None if there is nothing that could clear. The homes then need safe set-points."""
    submitted = known.covering(event_type, interval, party=party)
    return None if submitted is None or is_void(known, submitted) else submitted


def require_paper(view: View, submitted: Fact[Submission]) -> None:
    """A simulator calls this before it clears: what went to a real market is cleared by that market."""
    acknowledged = _answers(view.known, SubmissionAcknowledged, submitted)
    if not (acknowledged[0].gateway == PAPER if acknowledged else trades_on_paper(view.portfolio)):
        raise NotReady("the market's result has not arrived")


def _answers(known: Known, answer_type: Any, submitted: Fact[Submission]) -> list[Any]:
    subject = (type(submitted.event).__name__, submitted.known_at)
    answers = known.between(answer_type, submitted.interval, party=submitted.party)
    return [fact.event for fact in answers if (fact.event.submission, fact.event.submitted_at) == subject]
