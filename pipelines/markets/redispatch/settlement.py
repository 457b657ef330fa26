"""Delivery is measured and paid as bid. A later meter reading gives a correction."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from domain.accounting.entries import Entry
from domain.accounting.events import EntriesPosted
from domain.accounting.posting import Owed
from domain.core.errors import NotReady
from domain.core.events import OPERATOR, Fact
from domain.core.intervals import Interval
from domain.core.records import Floats
from domain.core.run_events import RunCompleted
from domain.markets.redispatch.bids import RedispatchAward
from domain.markets.redispatch.events import (
    HOMES_BID,
    PROSUMERS_BID,
    ActivatedBatteriesRan,
    AuctionCleared,
    AwardDelivery,
    AwardMetered,
    Evidence,
    HomesDelivered,
    NoCongestionForeseen,
    OutsideAuctionEntered,
    ProsumersActivated,
    RedispatchDelivered,
)
from domain.markets.redispatch.outside import share_in_time
from domain.markets.redispatch.settings import RedispatchSettings
from domain.markets.redispatch.settlement import MARKET, delivery_entries, payment, wear_entries
from pipelines.engine.model import Context, Decisions, Scope, Settlement, Step, View
from pipelines.fleet.redispatch import HOME_EARNINGS, as_activated, by_home_kw
from pipelines.fleet.reporting import metering_rows, wear_rows
from pipelines.markets.redispatch.readings import DELIVERIES, metered_shares


def measure_homes(battery_kw_of: Callable[[Context], Floats], context: Context) -> Iterator[HomesDelivered]:
    """The step that records what share of their activation the homes delivered.

    One home's excess does not make up for another's shortfall, since it may be at another bus.
    """
    activated = context.known.covering(ProsumersActivated, context.interval, topic=HOMES_BID)
    if activated and not context.known.covering(HomesDelivered, context.interval):
        context = as_activated(context, context.party)
        baseline_kw, change_kw = by_home_kw(activated.event.split, context.homes)
        moved_kw = np.sign(change_kw) * (battery_kw_of(context) - baseline_kw)
        delivered_kw = np.nansum(moved_kw.clip(0, np.abs(change_kw)))
        yield HomesDelivered(share=delivered_kw / np.abs(activated.event.split.change_kw).sum())


def measure_awards(context: Context) -> Decisions:
    """Yield what each award delivered, unless the record says the same already. One that waits is left out."""
    known, interval = context.known, context.interval
    if known.covering(NoCongestionForeseen, interval):
        return
    if context.clock < interval.end:
        raise NotReady("the interval has not been delivered yet")
    awards, activated = _awards(context), _activated(context)
    if not awards and _is_outside(context):
        return
    deliveries = []
    for award, share in zip(awards, metered_shares(context, awards, interval), strict=True):
        try:
            deliveries.append(_delivery(context, award, share, activated.get(award.bid.key)))
        except NotReady as missing:
            context.waiting.append(f"{award.bid.key}: {missing}")
    earlier = known.covering(RedispatchDelivered, interval)
    if earlier is None or earlier.event.deliveries != tuple(deliveries):
        yield RedispatchDelivered(deliveries=tuple(deliveries))
        for delivery in deliveries:
            is_news = earlier is None or delivery not in earlier.event.deliveries
            if is_news and delivery.evidence == "metered" and delivery.bid in activated:
                yield context.fact(AwardMetered(delivery=delivery), party=activated[delivery.bid])


def settled_awards(view: View) -> Iterator[tuple[RedispatchAward, AwardDelivery | None]]:
    """The interval's awards that the reader may see, each with its delivery once that is settled."""
    known, interval = view.known, view.interval
    if known.reader == OPERATOR:
        settled = known.covering(RedispatchDelivered, interval)
        deliveries = {row.bid: row for row in settled.event.deliveries} if settled else {}
        for award in _awards(view):
            yield award, deliveries.get(award.bid.key)
        return
    is_settled = any(fact.step == SETTLE_STEP.name for fact in known.between(EntriesPosted, interval))
    for name in (HOMES_BID, PROSUMERS_BID):
        if activated := known.covering(ProsumersActivated, interval, topic=name):
            award, metered = activated.event.award, known.covering(AwardMetered, interval, topic=name)
            share = metered.event.delivery.share if metered else np.nan
            yield award, _delivery(view, award, share, known.reader) if is_settled else None


def _owed(context: Context) -> Iterator[Owed]:
    """Our own aggregators receive what they delivered. Where the auction is ours, the operator pays for it all."""
    known, interval = context.known, context.interval
    if (delivered := known.covering(RedispatchDelivered, interval)) is None:
        return
    awards = {award.bid.key: award for award in _awards(context)}
    activated, is_outside = _activated(context), _is_outside(context)
    due: dict[str, list[Entry]] = {party: _wear(context, party) for party in (OPERATOR, *activated.values())}
    for delivery in delivered.event.deliveries:
        paid, received = delivery_entries(awards[delivery.bid], delivery, interval.hours)
        if not is_outside:
            due[OPERATOR].append(paid)
        if party := activated.get(delivery.bid):
            due[party].append(received)
    yield from (Owed(party, entries) for party, entries in due.items())


def _provisional(view: View, party: str) -> tuple[str, ...]:
    """Delivery is assumed, or worked out from the batteries, until it is metered."""
    delivered, activated = view.known.covering(RedispatchDelivered, view.interval), _activated(view)
    # It is the operator's event, so an aggregator that reads 1.0's postings cannot tell.
    if delivered is None:
        return MARKET, "wear"
    metered = {delivery.bid for delivery in delivered.event.deliveries if delivery.evidence == "metered"}
    keys = [award.bid.key for award in _awards(view)]
    own = [key for key in keys if party in (OPERATOR, activated.get(key))]
    return () if metered.issuperset(own) else (MARKET, "wear")


def _wear(view: View, party: str) -> list[Entry]:
    """It stays with whoever ran the batteries. Where another market runs them, that market charges it."""
    ran = view.known.covering(ActivatedBatteriesRan, view.interval, party=party)
    return (
        wear_entries(as_activated(view, party).homes_of(party), ran.event, view.interval.hours) if ran else []
    )


def _metering_rows(view: View, _: str) -> Iterator[dict[str, Any]]:
    """Where another market runs the batteries, the homes are in its rows."""
    if ran := view.known.covering(ActivatedBatteriesRan, view.interval):
        yield from metering_rows(
            view.interval, ran.event.home, ran.event.power_kw, np.ones(len(ran.event.home), np.bool_)
        )


def _home_earnings(view: View, _: str) -> Iterator[dict[str, Any]]:
    """What the homes' award was paid, by each home's part of the activated volume."""
    for award, delivery in settled_awards(view):
        if delivery and award.bid.name == HOMES_BID:
            activated = view.known.covering(ProsumersActivated, view.interval, topic=HOMES_BID)
            assert activated is not None
            split = activated.event.split
            earned = float(delivery.payment) * np.abs(split.change_kw) / np.abs(split.change_kw).sum()
            for home, amount in zip(split.prosumer.tolist(), earned.tolist(), strict=True):
                yield {"home": home, "earned": amount}


def _auctions(view: View) -> list[Interval]:
    """As they were held, whatever `interval_minutes` is now. Where none was, nothing is owed."""
    outcomes = AuctionCleared, NoCongestionForeseen, OutsideAuctionEntered
    held = (view.known.headers(outcome, view.interval) for outcome in outcomes)
    return sorted({Interval(header.start, header.end) for headers in held for header in headers})


def _is_metered(view: View) -> bool:
    if not (_is_outside(view) or view.known.covering(AuctionCleared, view.interval)):
        return False
    awards = _awards(view)
    return bool(awards) and not np.isnan(metered_shares(view, awards, view.interval)).all()


def _is_outside(view: View) -> bool:
    return view.known.covering(OutsideAuctionEntered, view.interval) is not None


def _awards(view: View) -> Sequence[RedispatchAward]:
    """All those of the portfolio's own auction; of someone else's, those that our aggregators have had so far."""
    if _is_outside(view):
        return sorted((fact.event.award for fact in _activations(view)), key=lambda award: award.bid.key)
    return view.known.require(AuctionCleared, view.interval).awards


def _activations(view: View) -> Iterator[Fact[ProsumersActivated]]:
    for name in (HOMES_BID, PROSUMERS_BID):
        yield from view.known.between(ProsumersActivated, view.interval, topic=name)


def _activated(view: View) -> dict[str, str]:
    """The aggregator behind each accepted bid that is one of ours."""
    return {fact.event.award.bid.key: fact.party for fact in _activations(view)}


def _delivery(
    view: View, award: RedispatchAward, metered_share: float, aggregator: str | None
) -> AwardDelivery:
    penalty_per_mwh = view.settings(RedispatchSettings).shortfall_penalty_per_mwh
    evidence: Evidence
    if not np.isnan(metered_share):
        share, evidence = min(max(metered_share, 0.0), 1.0), "metered"
    elif aggregator and award.bid.name == HOMES_BID:
        share, evidence = _batteries_share(view, aggregator), "batteries"
    elif aggregator:
        activated = view.known.covering(
            ProsumersActivated, view.interval, topic=award.bid.name, party=aggregator
        )
        share, evidence = share_in_time(activated) if activated else 1.0, "assumed"
    else:
        share, evidence = 1.0, "assumed"
    paid = payment(award, view.interval.hours, share, penalty_per_mwh)
    return AwardDelivery(bid=award.bid.key, share=share, evidence=evidence, payment=paid)


def _batteries_share(view: View, aggregator: str) -> float:
    """An outside award that came only after delivery had been measured never reached the homes."""
    known, interval = view.known, view.interval
    is_unmeasured = _is_outside(view) and not known.covering(HomesDelivered, interval, party=aggregator)
    if is_unmeasured and known.covering(RunCompleted, interval, topic="congestion-delivery"):
        return 0.0
    return known.require(HomesDelivered, interval, party=aggregator).share


SETTLE_STEP = Step(
    "settle-redispatch",
    measure_awards,
    Scope.OPERATOR,
    hindsight=True,
    settles=Settlement(
        opening_kind="congestion",
        steps=("settle-redispatch",),
        intervals=_auctions,
        owed=_owed,
        provisional=_provisional,
        meter_feed=DELIVERIES,
        is_metered=_is_metered,
        workings={
            "metering": _metering_rows,
            HOME_EARNINGS: _home_earnings,
            "wear": lambda view, party: wear_rows(view.interval, _wear(view, party)),
        },
    ),
)
