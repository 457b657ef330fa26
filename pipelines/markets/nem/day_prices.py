"""Which band prices hold on a trading day. Only an offer that was acknowledged can change them."""

from dataclasses import replace
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from domain.core.events import Fact
from domain.core.intervals import ALWAYS, Interval
from domain.core.known import HINDSIGHT
from domain.core.nem_time import MARKET_TIME
from domain.core.trading import PAPER, answers_of_type, trades_on_paper
from domain.core.trading_events import SubmissionAcknowledged
from domain.markets.nem.bidding.services import ALL_SERVICES, price_names
from domain.markets.nem.events import BandPricesFixed, DailyOfferSubmitted
from domain.markets.nem.rules.band_prices import BandPrices, fix_prices, price_lock, trading_day
from domain.markets.nem.settings import INTERVAL_MINUTES, unit_settings
from pipelines.engine.model import Context

PRICE_HISTORY = timedelta(days=7)
_OFFERED_BEFORE_LOCK = timedelta(minutes=30)


class DayPrices(NamedTuple):
    """A trading day's band prices, and where they come from."""

    day: Interval
    prices: BandPrices
    source: str  # in words
    stand: bool = False  # AEMO is known to hold them


def locked_prices(context: Context, day: Interval) -> DayPrices:
    """The prices of a day whose lock has passed. AEMO rolls the last offer that it took forward."""
    stated, offer = unit_settings(context.portfolio, context.party), last_acknowledged_offer(context, day)
    found = (
        DayPrices(day, offer.prices, f"the offer acknowledged for {_date(offer.day_start)}", stand=True)
        if offer
        else _assumed(context, day)
    )
    since = stated.standing_prices_day
    if not stated.standing_prices or (since and since > _date(day.start)):
        return found
    if offer and (since is None or since < _date(offer.day_start)):
        return found
    return DayPrices(day, found.prices.with_stated(stated.standing_prices), "the standing prices", stand=True)


def prices_to_offer(context: Context) -> DayPrices | None:
    """The next trading day's prices, in the half hour before their lock and until they are acknowledged.

    A repeat has the first offer's prices, since that one may have arrived although no answer did.
    """
    day = trading_day(trading_day(context.interval.start).end)
    lock = price_lock(day)
    if not (lock - _OFFERED_BEFORE_LOCK <= context.clock < lock and context.interval.start <= lock):
        return None
    offers = context.known.between(DailyOfferSubmitted, Interval(lock - _OFFERED_BEFORE_LOCK, day.start))
    offers = [fact for fact in offers if fact.event.day_start == day.start]
    if any(_is_acknowledged(context, fact) for fact in offers):
        return None
    return DayPrices(day, offers[0].event.prices, offers[0].event.source) if offers else _chosen(context, day)


def last_acknowledged_offer(context: Context, day: Interval) -> DailyOfferSubmitted | None:
    """The latest that AEMO took, for this day or an earlier one."""
    known = context.known
    for header in sorted(known.headers(DailyOfferSubmitted, Interval(ALWAYS.start, day.start)), reverse=True):
        offer = known.covering(DailyOfferSubmitted, Interval(header.start, header.end))
        if offer and offer.event.day_start <= day.start and _is_acknowledged(context, offer):
            return offer.event
    return None


def _is_acknowledged(context: Context, offer: Fact[DailyOfferSubmitted]) -> bool:
    """A backtest records no answers. What paper acknowledged has not reached a real market."""
    if context.portfolio.backtest:
        return True
    # An answer is dated by the wall clock, which is later than that of a paper run for a past time.
    answers = answers_of_type(replace(context.known, as_of=HINDSIGHT), SubmissionAcknowledged, offer)
    return any(answer.gateway != PAPER or trades_on_paper(context.portfolio) for answer in answers)


def _assumed(context: Context, day: Interval) -> DayPrices:
    """With no word of what AEMO holds, the last prices go on. A first day's are what its lock could have known."""
    known, lock = context.known, price_lock(day)
    if recorded := known.covering(BandPricesFixed, day):
        return DayPrices(day, recorded.event.prices, recorded.event.source)
    if earlier := known.covering(BandPricesFixed, Interval(ALWAYS.start, day.start)):
        return DayPrices(day, earlier.event.prices, "the last day that had any")
    return _chosen(replace(context, known=replace(known, as_of=lock), clock=lock), day)


def _chosen(context: Context, day: Interval) -> DayPrices:
    """Pre-dispatch reaches a day only after its lock, so the last week stands in as that day's forecast.

    Every service gets prices, so that one can be switched on during the day.
    """
    names, now = price_names(ALL_SERVICES), context.clock
    past = context.known.series("nem_dispatch", names, Interval(now - PRICE_HISTORY, now), INTERVAL_MINUTES)
    ahead = context.known.series("nem_predispatch", names, Interval(now, day.end), INTERVAL_MINUTES)
    energy, *services = np.concatenate([past, ahead], axis=1)
    stated = unit_settings(context.portfolio, context.party)
    prices = fix_prices(
        day,
        energy * stated.loss_factor,
        dict(zip(ALL_SERVICES, services, strict=True)),
        loss_factors=(stated.loss_factor, stated.load_factor),
    )
    return DayPrices(
        day, prices, f"{np.isfinite(energy).sum():,} prices of pre-dispatch and of the week before"
    )


def _date(day_start: datetime) -> date:
    return day_start.astimezone(MARKET_TIME).date()
