"""The `[trading]` table, halts, and which submissions still stand. The same rules hold in every market."""

from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

from pydantic import Field, model_validator

from domain.core.events import Fact, Submission
from domain.core.intervals import Interval
from domain.core.known import HINDSIGHT, Known
from domain.core.portfolio import Portfolio, Section
from domain.core.records import Finite
from domain.core.trading_events import SubmissionAbandoned, SubmissionRejected, TradingHalted, TradingResumed

S = TypeVar("S", bound=Submission)

PAPER: Literal["paper"] = "paper"


class TradingSettings(Section):
    """Where bids go, and the limits that each aggregator's submission must keep, in backtests too. A
    submission that breaks a limit is withheld, and nothing of it leaves."""

    section: ClassVar[str] = "trading"

    gateway: Literal["paper", "file", "http", "aemo"] = PAPER
    """How submissions reach the market. `paper` sends nothing and lets simulators clear them, `file` writes
    them into a folder, `http` posts them, and `aemo` calls AEMO's bidding API.
    `[operations]` names the folder or the address."""

    max_volume_kw: Annotated[Finite, Field(ge=0)] | None = None
    """The most that one submission may commit in one step, in either direction, reserve included. Without it
    there is no limit."""

    min_price_per_mwh: Finite | None = None
    """The lowest price that a band with volume may name. A price-taking position names no price. Without it
    there is no limit."""

    max_price_per_mwh: Finite | None = None
    """The highest price that a band with volume may name, not below `min_price_per_mwh`. Without it there is
    no limit."""

    @model_validator(mode="after")
    def _prices_in_order(self) -> Self:
        lowest, highest = self.min_price_per_mwh, self.max_price_per_mwh
        if lowest is not None and highest is not None and lowest > highest:
            raise ValueError("min_price_per_mwh is above max_price_per_mwh")
        return self

    def breach(self, submission: Submission) -> str | None:
        """The first limit that it breaks. Each test is written so that NaN fails it."""
        most_kw, lowest, highest = self.max_volume_kw, self.min_price_per_mwh, self.max_price_per_mwh
        if most_kw is not None and not (volume_kw := submission.largest_volume_kw()) <= most_kw:
            return f"its volume of {volume_kw:,.2f} kW is over the limit of {most_kw:,.2f} kW"
        if lowest is None and highest is None:
            return None
        for price in submission.prices_per_mwh():
            if lowest is not None and not price >= lowest:
                return f"its price of {price:,.2f}/MWh is under the limit of {lowest:,.2f}/MWh"
            if highest is not None and not price <= highest:
                return f"its price of {price:,.2f}/MWh is over the limit of {highest:,.2f}/MWh"
        return None


def trades_on_paper(portfolio: Portfolio) -> bool:
    """Whether simulators stand in for the market, as they do in every backtest."""
    return portfolio.backtest or portfolio.settings(TradingSettings).gateway == PAPER


def halt_in_force(known: Known) -> TradingHalted | None:
    """A halt binds every run made after it, even one whose clock is set earlier."""
    now = known.seen_by(known.reader, HINDSIGHT)
    halted = now.latest(TradingHalted)
    if halted is None:
        return None
    resumed = now.latest(TradingResumed)
    return None if resumed and resumed.known_at > halted.known_at else halted.event


def is_void(known: Known, submitted: Fact[Submission]) -> bool:
    """Whether it was rejected, or given up unanswered."""
    return any(
        answers_of_type(known, answer, submitted) for answer in (SubmissionRejected, SubmissionAbandoned)
    )


def standing_submission(
    known: Known, event_type: type[S], interval: Interval, party: str | None = None
) -> Fact[S] | None:
    """None if there is nothing that could clear. The homes then need safe set-points."""
    submitted = known.covering(event_type, interval, party=party)
    return None if submitted is None or is_void(known, submitted) else submitted


def answers_of_type(known: Known, answer_type: Any, submitted: Fact[Submission]) -> list[Any]:
    """The events of `answer_type` that answer this submission and no other."""
    subject = (type(submitted.event).__name__, submitted.known_at)
    answers = known.between(answer_type, submitted.interval, party=submitted.party)
    return [fact.event for fact in answers if (fact.event.submission, fact.event.submitted_at) == subject]
