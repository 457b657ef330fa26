"""Reading the record."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import islice
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query
from pydantic import BaseModel, Field

from domain.core.events import Submission
from domain.core.input_events import PortfolioConfigured
from domain.core.intervals import ALWAYS
from ops.api.access import Access, AnyRole
from ops.api.fields import Moment, Name, Position, RecordedByQuery, period_of
from persistence.ledger.fact_cache import size_bytes
from persistence.server.tokens import Role
from pipelines.queries.history import Selection, StoredEvent, find_events

router = APIRouter(tags=["record"])

MAX_PAGE_EVENTS = 1000
MAX_EVENT_BYTES = 16 * 2**20

# All that a network operator may read: its own messages, its grid, and bids by bus. None says what a home
# holds or does, so a new type of event stays hidden until it is listed here.
NETWORK_EVENTS = (
    # The feeder, and the NEM's bids on it.
    "FeedersRegistered", "EnvelopesPublished", "LoadBrokeLimit", "ShapingFellBack", "LocationalPricesSet",
    "BidPrepared", "ReactivePowerOffered", "ProspectOffered", "BidCurtailed", "BidShaped", "LaterStepsLimited",
    "BidSubmitted", "BidCleared",
    # Flexibility that a DSO buys.
    "BaselineDeclared", "FlexRequested", "FlexRequestRefused", "FlexOffered", "FlexOfferRejected", "FlexOrdered",
    "FlexOrderAccepted", "FlexOrderRefused", "FlexSettled", "FlexSettlementReceived", "LimitOffered",
    "FlexOfferRevoked", "PrognosisSubmitted", "DsoMessageReceived", "DsoMessageAnswered", "DsoResponseReceived",
    # Redispatch auctions.
    "GridRegistered", "CongestionForeseen", "NoCongestionForeseen", "BidsCalled", "StandingBidsRegistered",
    "RedispatchBidsReceived", "AggregatorBidMade", "AuctionCleared", "RedispatchDelivered",
    "OutsideAuctionEntered", "AwardReceived",
)  # fmt: skip


class RecordedEvent(BaseModel):
    """One event of the ledger: its envelope, what happened in plain words, its hash and its payload."""

    position: int
    run: str
    portfolio: str
    party: str = Field(description="An aggregator, @public or @operator.")
    step: str
    type: str
    topic: str
    schema_version: int
    interval_start: datetime
    interval_end: datetime
    known_at: datetime
    recorded_at: datetime
    description: str
    hash: str
    payload: dict[str, Any]


class EventPage(BaseModel):
    """Some events in the ledger's order, and where to go on from."""

    events: list[RecordedEvent]
    next: int = Field(description="The next page's `after`. Keep asking with it to follow the ledger.")
    more: bool = Field(description="Whether that page has events already.")


@router.get("/events")
def events(
    access: AnyRole,
    types: Annotated[list[Name] | None, Query(alias="type")] = None,
    start: Annotated[Moment | None, Query(alias="from")] = None,
    end: Annotated[Moment | None, Query(alias="to")] = None,
    as_of: Moment | None = None,
    recorded_by: RecordedByQuery = None,
    after: Position = 0,
    limit: Annotated[int, Query(ge=1, le=MAX_PAGE_EVENTS)] = 100,
) -> EventPage:
    """List events in the order of commits. In a payload here, an array of over 16 values is named by its hash."""
    selection = access.selection(period_of(start or ALWAYS.start, end or ALWAYS.end))
    selection = replace(selection, head=access.head_at(recorded_by))
    # Read first: whatever is committed after it lies beyond it, so no reader skips an event.
    head_position = access.service.ledger.head()[0] if selection.head is None else selection.head
    found = list(islice(_visible(access, selection, types or (), as_of=as_of, after=after), limit + 1))
    page, more = found[:limit], len(found) > limit
    reached = page[-1].row.position if page else after
    return EventPage(
        events=[_shown(access, stored, stored.row.payload) for stored in page],
        next=reached if more else max(reached, head_position),
        more=more,
    )


@router.get("/events/{position}")
def event(access: AnyRole, position: Position) -> RecordedEvent:
    """Get one event, with its arrays written out."""
    stored = next(_visible(access, access.selection(), (), positions=[position]), None)
    if stored is None:
        raise HTTPException(404, "there is no such event")
    if size_bytes(stored.fact.event) > MAX_EVENT_BYTES:
        raise HTTPException(413, f"its arrays exceed {MAX_EVENT_BYTES // 2**20} MiB; ask for an audit file")
    return _shown(access, stored, stored.fact.event.model_dump_json())


def _visible(
    access: Access, selection: Selection, types: Sequence[str], **filters: Any
) -> Iterator[StoredEvent]:
    if access.token.role is Role.NETWORK_OPERATOR:
        if hidden := set(types) - set(NETWORK_EVENTS):
            raise HTTPException(403, f"a network operator cannot read {min(hidden)}")
        types = types or NETWORK_EVENTS
    return find_events(access.service.ledger, selection, types=types, **filters)


def _shown(access: Access, stored: StoredEvent, payload_json: str) -> RecordedEvent:
    payload, event = json.loads(payload_json), stored.fact.event
    if access.token.role is Role.NETWORK_OPERATOR and isinstance(event, Submission):
        payload = {name: value for name, value in payload.items() if name not in event.unsent_fields}
    if access.token.role is Role.AGGREGATOR and isinstance(event, PortfolioConfigured):
        # Release 1.0 recorded the network's and other participants' limits here.
        del payload["portfolio"]["sections"]
    return RecordedEvent(**stored.summary(), hash=stored.row.hash.hex(), payload=payload)
