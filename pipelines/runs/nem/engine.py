"""Clearing our aggregators' bids inside the dispatch engine, beside every other participant's."""

from collections.abc import Iterator

from domain.bidding.events import BidCleared
from domain.bidding.price_limits import price_limits
from domain.bidding.settings import RollingSettings
from domain.clearing.engine.events import MarketDispatched
from domain.errors import NotReady
from domain.events import Event, Fact
from pipelines.feeds.aemo_market import recorded_market
from pipelines.runs.model import Context, Scope, Step
from pipelines.runs.nem.clearing import bid_to_simulate


def clear_in_engine(context: Context) -> Iterator[Event | Fact[Event]]:
    if context.settings(RollingSettings).clearing != "engine":
        return
    from domain.clearing.engine.aggregators import clear_with  # loads HiGHS, which a price taker never needs

    known, interval, region = context.known, context.interval, context.portfolio.zone
    to_clear = {party: bid_to_simulate(context, party) for party in sorted(context.aggregators)}
    bids = {party: submitted.bid for party, submitted in to_clear.items() if submitted}
    if not bids:
        return
    market, left_out = recorded_market(known, interval)
    if region not in market.regions:
        raise NotReady(f"the dispatch engine has no demand for {region}")
    limits_per_mwh = price_limits(interval.start)
    result, awards = clear_with(market, region, list(bids.values()), *limits_per_mwh)
    yield MarketDispatched(
        regions=market.regions,
        services=result.services,
        price_per_mwh=result.prices_within(*limits_per_mwh),
        cost_per_hour=result.cost_per_hour,
        interconnectors=market.interconnectors.name,
        flow_mw=result.flow_mw,
        violations=result.violations,
        units_left_out=left_out,
    )
    for party, award in zip(bids, awards, strict=True):
        yield context.fact(BidCleared(award=award), party=party)


CLEAR_IN_ENGINE = Step("clear-in-engine", clear_in_engine, Scope.OPERATOR, hindsight=True)
