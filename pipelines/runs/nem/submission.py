"""The last step before the gate: the bid as it leaves."""

from collections.abc import Iterator

from domain.bidding.events import BidSubmitted
from domain.events import Event
from pipelines.runs.model import Context
from pipelines.runs.nem.network.steps import shaped_bid


def submit(context: Context) -> Iterator[Event]:
    yield BidSubmitted(bid=shaped_bid(context))
