"""The last step before the gate: the bid as it leaves."""

from collections.abc import Iterator

from domain.bidding.events import BidPrepared, BidSubmitted
from domain.events import Event
from pipelines.runs.model import Context


def submit(context: Context) -> Iterator[Event]:
    yield BidSubmitted(bid=context.known.require(BidPrepared, context.interval).bid)
