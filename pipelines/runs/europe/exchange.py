"""Where the exchange with the DSO stands for one aggregator and day."""

from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import TypeVar
from uuid import NAMESPACE_URL, uuid5

import numpy as np

from domain.assets.fleet import Fleet, aligned
from domain.community.events import HomesScheduled
from domain.community.flex_events import (
    FlexOffered,
    FlexOfferRejected,
    FlexOrderAccepted,
    FlexOrdered,
    FlexOrderRefused,
    FlexRequested,
    FlexRequestRefused,
)
from domain.community.market_rules import delivery_date, step_of
from domain.community.settings import DsoSettings
from domain.events import Fact
from domain.intervals import Interval
from domain.known import Known
from domain.records import Flags, Floats
from pipelines.runs.europe.devices import dispatched_kw
from pipelines.runs.model import Context
from pipelines.runs.trading import is_void, trades_on_paper

M = TypeVar("M", FlexRequested, FlexOrdered)


def dso_is_simulated(context: Context) -> bool:
    return context.settings(DsoSettings).has_limit and trades_on_paper(context.portfolio)


def message_id(context: Context, *subject: object) -> str:
    """A UUID that is the same whenever the run is repeated."""
    return str(uuid5(NAMESPACE_URL, "/".join(map(str, (context.portfolio.name, *subject)))))


def _first_copies(messages: list[Fact[M]]) -> list[Fact[M]]:
    """Of messages with one ID, only the first counts."""
    first = {fact.event.message_id: fact for fact in reversed(messages)}
    return [fact for fact in messages if first[fact.event.message_id] is fact]


@dataclass(frozen=True)
class Exchange:
    known: Known
    day: Interval

    @cached_property
    def _received_requests(self) -> list[Fact[FlexRequested]]:
        return _first_copies(self.known.between(FlexRequested, self.day))

    def _fits_the_day(self, request: Fact[FlexRequested]) -> bool:
        return request.interval == self.day and len(request.event.min_kw) == step_of(self.day.end, self.day)

    @cached_property
    def _all_requests(self) -> list[Fact[FlexRequested]]:
        return [fact for fact in self._received_requests if self._fits_the_day(fact)]

    def new_refusals(self) -> list[FlexRequestRefused]:
        """A malformed request is set aside, so that it cannot stop the day's runs."""
        unfit = [fact.event.message_id for fact in self._received_requests if not self._fits_the_day(fact)]
        refused = {fact.event.request_id for fact in self.known.between(FlexRequestRefused, self.day)}
        reason = f"it does not give each quarter-hour of {delivery_date(self.day)}"
        return [FlexRequestRefused(request_id=name, reason=reason) for name in unfit if name not in refused]

    @cached_property
    def requests(self) -> list[Fact[FlexRequested]]:
        """The highest revision of each conversation."""
        by_revision = sorted(self._all_requests, key=lambda fact: fact.event.revision)
        return list({fact.event.conversation.id: fact for fact in by_revision}.values())

    @property
    def has_unordered_request(self) -> bool:
        """Whether the DSO has asked, at any time on this day, for a step that it has not ordered."""
        unordered = ~self.ordered_steps()
        return any(fact.event.need_kw[unordered].any() for fact in self._all_requests)

    @cached_property
    def offers(self) -> dict[str, FlexOffered]:
        sent = self.known.between(FlexOffered, self.day)
        return {fact.event.message_id: fact.event for fact in sent if not is_void(self.known, fact)}

    @cached_property
    def rejected_offers(self) -> set[str]:
        return {fact.event.offer_id for fact in self.known.between(FlexOfferRejected, self.day)}

    @cached_property
    def accepted_orders(self) -> list[FlexOrderAccepted]:
        return [fact.event for fact in self.known.between(FlexOrderAccepted, self.day)]

    @property
    def closed_offers(self) -> set[str]:
        return self.rejected_offers | {order.offer_id for order in self.accepted_orders}

    def has_open_offer(self, now: datetime) -> bool:
        closed = self.closed_offers
        return any(now < offer.expires_at and name not in closed for name, offer in self.offers.items())

    def unanswered_orders(self) -> list[Fact[FlexOrdered]]:
        orders = self.known.between(FlexOrdered, self.day)
        if not orders:
            return []
        answered = {order.order_id for order in self.accepted_orders}
        answered |= {fact.event.order_id for fact in self.known.between(FlexOrderRefused, self.day)}
        return [fact for fact in _first_copies(orders) if fact.event.message_id not in answered]

    def open_requests(self, now: datetime) -> list[FlexRequested]:
        """Those that want something and still take offers, and have not turned one of ours down."""
        wanting = [f.event for f in self.requests if f.event.need_kw.any() and now <= f.event.expires_at]
        if not wanting:
            return []
        declined = {offer.request_id for name, offer in self.offers.items() if name in self.rejected_offers}
        return [request for request in wanting if request.message_id not in declined]

    def requested_steps(self) -> Flags:
        return self._steps_with([fact.event.need_kw for fact in self.requests])

    def ordered_steps(self) -> Flags:
        return self._steps_with([order.power_kw for order in self.accepted_orders])

    def _steps_with(self, powers_kw: list[Floats]) -> Flags:
        return np.logical_or.reduce([np.zeros(step_of(self.day.end, self.day)), *powers_kw])

    def room_kw(self, fleet: Fleet, window: Interval) -> tuple[Floats, Floats]:
        """How far down and up the homes may still move, less what they have moved since each request."""
        first = step_of(window.start, self.day)
        down_kw, up_kw = np.full((2, step_of(window.end, window)), np.inf)
        for fact in self.requests:
            then = replace(self.known, as_of=min(fact.known_at, self.known.as_of))
            then_kw = dispatched_kw(then, fleet, window)
            # A request that came before any set-points is about the day-ahead schedule.
            if np.isnan(then_kw).any() and (scheduled := self.known.covering(HomesScheduled, self.day)):
                scheduled_kw = aligned(scheduled.event.power_kw, scheduled.event.devices, fleet.devices)
                then_kw = np.where(np.isnan(then_kw), scheduled_kw[:, first:], then_kw)
            moved_kw = np.nansum(dispatched_kw(self.known, fleet, window) - then_kw, 0)
            down_kw = np.minimum(down_kw, moved_kw - fact.event.min_kw[first:])
            up_kw = np.minimum(up_kw, fact.event.max_kw[first:] - moved_kw)
        return np.maximum(down_kw, 0.0), np.maximum(up_kw, 0.0)
