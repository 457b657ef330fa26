"""The last step before the gate: the bid as it leaves."""

from domain.bidding.events import BidSubmitted
from domain.bidding.settings import RollingSettings
from pipelines.runs.model import Context, Decisions
from pipelines.runs.nem.market_rules import submit_as_unit
from pipelines.runs.nem.network.steps import shaped_bid


def submit(context: Context) -> Decisions:
    bid = shaped_bid(context)
    if context.settings(RollingSettings).bid_rules == "nem":
        return submit_as_unit(context, bid)
    return [BidSubmitted(bid=bid)]
