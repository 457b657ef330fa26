"""Reading a ledger back: its portfolios, periods, benefit and figures."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

from domain.accounting.entries import BENEFIT_ACCOUNTS
from domain.accounting.events import EntriesPosted
from domain.accounting.terms import settings_at
from domain.assets.membership import aggregators_in
from domain.core.errors import InputError
from domain.core.events import OPERATOR, PUBLIC
from domain.core.input_events import PortfolioConfigured
from domain.core.intervals import Interval
from domain.core.known import Known
from domain.core.run_events import BacktestStarted, PriceGapFound, RunCompleted
from persistence.ledger.filters import EventFilter
from persistence.ledger.ledger import Ledger
from persistence.ledger.queries import extent
from persistence.ledger.sources import Snapshot, portfolio_names
from persistence.projections.balances import current_balances
from pipelines.engine.model import View, Yardsticks
from pipelines.engine.wiring import strategy_of
from pipelines.queries.hindsight import hindsight_of, is_all_knowing


@dataclass(frozen=True)
class BacktestResult:
    """What one backtest earned."""

    portfolio: str
    strategy: str
    ledger: str
    currency: str
    benefit: Decimal
    by_market: dict[str, Decimal]
    by_aggregator: dict[str, Decimal]
    figures: dict[str, Any]
    hindsight: list[str]  # what let it see the future; empty if a live run could have done the same
    price_gaps: list[dict[str, Any]]
    # None for a portfolio with no homes.
    gain_over_self_consumption: Decimal | None
    stored_energy_value: Decimal | None
    share_of_perfect: float | None = None  # see `with_shares`


def open_view(
    ledger: Ledger,
    portfolio_name: str | None = None,
    period: Interval | None = None,
    reader: str = OPERATOR,
    head: int | None = None,
) -> View:
    """A portfolio's record with hindsight. The period is by default a backtest's own, or all that has been run."""
    names = portfolio_names(ledger)
    if portfolio_name not in names and (portfolio_name is not None or len(names) != 1):
        held = (
            f"choose --portfolio from {', '.join(names)}"
            if names
            else "it is empty; `ingest` or `run` fills it"
        )
        raise InputError(f"ledger {ledger.name}: {held}")
    name = portfolio_name or names[0]
    snapshot = Snapshot(ledger, name, head)
    if head is not None and Known(snapshot).latest(PortfolioConfigured) is None:
        raise InputError(f"ledger {ledger.name}: nothing of portfolio {name} had been recorded by then")
    if period is None:
        backtest = Known(snapshot).latest(BacktestStarted)
        period = backtest.interval if backtest else _period_run(ledger, name, head)
    known = Known(Snapshot(ledger, name, snapshot.head, window=period))
    aggregators = tuple(each for each in aggregators_in(known, period) if reader in (OPERATOR, each))
    known = known.for_reader(reader)
    return View(settings_at(known), period, known, aggregators)


def result_of(ledger: Ledger, *, with_figures: bool = True) -> BacktestResult:
    """The benefit of the one portfolio in a ledger, and its figures, which take reading all of its period."""
    view = open_view(ledger)
    by_market, by_aggregator = defaultdict[str, Decimal](Decimal), defaultdict[str, Decimal](Decimal)
    for key, amount in sorted(current_balances(ledger).items()):
        if key.account.rpartition("/")[2] in BENEFIT_ACCOUNTS and key.party in book_keepers(view):
            by_market[key.market] += amount
            by_aggregator[key.party] += amount
    wanted = strategy_of(view.portfolio).figures if with_figures else ()
    figures = {name: value for figure in wanted for name, value in figure(view).items()}
    benefit = sum(by_market.values(), Decimal(0))
    portfolio, yardsticks = view.portfolio, yardsticks_of(view) if with_figures else None
    return BacktestResult(
        portfolio.name,
        portfolio.strategy,
        ledger.name,
        portfolio.currency,
        benefit,
        dict(by_market),
        dict(by_aggregator),
        figures,
        hindsight_of(view),
        price_gaps_in(view),
        benefit - yardsticks.self_consumption_benefit if yardsticks else None,
        yardsticks.stored_energy_value if yardsticks else None,
    )


def yardsticks_of(view: View) -> Yardsticks | None:
    """What the benefit of a view's period is read against, if that is a whole backtest's."""
    started = view.known.latest(BacktestStarted)
    is_whole = started is not None and started.interval == view.interval
    return strategy_of(view.portfolio).yardsticks(view) if is_whole else None


def price_gaps_in(view: View) -> list[dict[str, Any]]:
    """The gaps in prices that a backtest skipped or filled."""
    return [
        {
            "feed": f.event.feed,
            "start": f.interval.start,
            "end": f.interval.end,
            "treatment": f.event.treatment,
            "left_out_minutes": f.event.left_out_minutes,
        }
        for f in view.known.between(PriceGapFound, view.interval)
    ]


def is_same_case(one: View, other: View) -> bool:
    """Whether two results have the same period, homes and settings, whatever their strategy and foresight."""
    theirs = other.portfolio.replace(strategy=one.portfolio.strategy, foresight=one.portfolio.foresight)
    return (
        (one.interval, one.aggregators) == (other.interval, other.aggregators)
        and one.portfolio.equals(theirs)
        and all(one.homes_of(name).equals(other.homes_of(name)) for name in one.aggregators)
    )


def shares_of_perfect(gains: Sequence[tuple[Decimal | None, Sequence[str]]]) -> list[float | None]:
    """Each gain over self-consumption, given with its hindsight, as a share of the all-knowing strategy's.

    A ratio of benefits would say little, since they include the cost of the homes' own load.
    """
    best = next((gain for gain, hindsight in gains if is_all_knowing(hindsight)), None)
    return [float(gain / best) if best and best > 0 and gain is not None else None for gain, _ in gains]


def with_shares(results: Sequence[BacktestResult]) -> list[BacktestResult]:
    """One portfolio's results under several strategies, each with its share of the one with perfect foresight."""
    shares = shares_of_perfect([(each.gain_over_self_consumption, each.hindsight) for each in results])
    return [replace(each, share_of_perfect=share) for each, share in zip(results, shares, strict=True)]


def book_keepers(view: View) -> tuple[str, ...]:
    """Whose benefit counts: the aggregators', or else the operator's, or if it has no money, that of those who do."""
    if view.aggregators:
        return view.aggregators
    paid = view.known.parties(EntriesPosted)
    return tuple(paid) if paid and view.known.reader not in paid else (view.known.reader,)


def _period_run(ledger: Ledger, portfolio: str, head: int | None) -> Interval:
    period = extent(
        ledger, EventFilter(portfolio=portfolio, types=[RunCompleted.__name__], parties=[PUBLIC], head=head)
    )
    if period is None:
        raise InputError(f"ledger {ledger.name}: portfolio {portfolio} has had no run yet")
    return period
