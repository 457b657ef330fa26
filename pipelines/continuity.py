"""What must carry over when a live portfolio's file changes."""

from dataclasses import replace
from typing import Any

from domain.errors import InputError
from domain.events import Fact
from domain.input_events import AggregatorsListed, PortfolioConfigured
from domain.known import Known
from domain.portfolio import Portfolio
from domain.run_events import RunCompleted
from pipelines.runs.deciding import strategy_of


def require_same_market(known: Known, portfolio: Portfolio) -> None:
    """Recorded prices and books belong to one market, zone and currency."""
    recorded = known.latest(PortfolioConfigured)
    if recorded is None:
        return
    for key in ("market", "zone", "currency"):
        before, now = getattr(recorded.event.portfolio, key), getattr(portfolio, key)
        if before != now:
            raise InputError(
                f"portfolio {portfolio.name} is recorded with {key} {before}; to trade with {now}, give it a new name"
            )


def with_departures(known: Known, fact: Fact[Any]) -> Fact[Any]:
    """A new list of aggregators remembers those that have left, whose bids are still to be settled."""
    if not isinstance(fact.event, AggregatorsListed) or (listed := known.latest(AggregatorsListed)) is None:
        return fact
    present = fact.event.aggregators
    departed = {name: until for name, until in listed.event.departed.items() if name not in present}
    if leaving := [name for name in listed.event.aggregators if name not in present]:
        kinds = strategy_of(known.require(PortfolioConfigured).portfolio).kinds
        runs = filter(None, (known.latest(RunCompleted, topic=kind.name) for kind in kinds))
        if until := max((run.interval.end for run in runs), default=None):
            departed |= dict.fromkeys(leaving, until)
    return replace(fact, event=fact.event.replace(departed=departed))
