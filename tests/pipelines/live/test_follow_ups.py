"""Clearing, dispatch and settlement after a bid, when its result is late or never comes."""

from datetime import timedelta

import numpy as np
import pytest

from domain.accounting.events import EntriesPosted
from domain.core.events import Fact
from domain.core.run_events import RunCompleted, RunFailed
from domain.core.trading_events import SubmissionRejected
from domain.markets.nem.events import BidCleared, BidSubmitted, SetPointsIssued
from domain.markets.nem.price_taker import clear_at_prices
from persistence.ledger.appending import Batch
from pipelines.markets.nem import clearing
from pipelines.portfolio.operations_settings import TOKEN_VARIABLE
from tests.pipelines.live_fleet import START, STEP, is_at_rest


def append_result(fleet, party, price):
    [submitted] = fleet.facts(BidSubmitted, party)
    award = clear_at_prices(submitted.event.bid, price, np.array([0.0, 0.0]))
    fact = Fact(BidCleared(award=award), submitted.interval, fleet.now(), party)
    fleet.ledger.append([Batch(f"outside/{party}", "fleet", [fact])])
    return award


def test_a_rejected_bid_never_clears_and_its_homes_rest(fleet, counterparty, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, "made-up-secret")
    job = fleet.trade_through("http", gateway_url=counterparty.url).commit_without_sending()
    counterparty.usual_reply = (422, b"bad\x00 DUID\x1b[2J for made-up-secret")
    fleet.runner().sender.send()
    fleet.publish_price(START)
    fleet.moment = START + STEP

    result = fleet.runner().run(job)

    assert not result.all_acknowledged and result.waiting == []
    assert counterparty.posts[0][0]["Authorization"] == "Bearer made-up-secret"
    assert [answer.detail for answer in fleet.events(SubmissionRejected)] == [
        "HTTP 422 bad DUID [2J for ***"
    ] * 2
    assert fleet.events(BidCleared) == []
    assert [is_at_rest(issued) for issued in fleet.events(SetPointsIssued)] == [True, True]
    assert {entry.market for posted in fleet.events(EntriesPosted) for entry in posted.entries} == {"energy"}
    assert not fleet.ledger.query("SELECT 1 FROM events WHERE payload LIKE '%%127.0.0.1%%'")
    fleet.assert_provable()


def test_with_a_real_gateway_only_the_market_clears(fleet):
    job = fleet.trade_through("file", drop_directory="out").commit_without_sending()
    fleet.runner().sender.send()
    fleet.publish_price(START)
    fleet.moment = START + timedelta(seconds=30)

    assert "the market's result has not arrived" in fleet.runner().run(job).waiting[0]
    assert fleet.events(BidCleared) == fleet.events(SetPointsIssued) == []

    awards = {party: append_result(fleet, party, 900) for party in ("north", "south")}
    assert fleet.runner().run(job).waiting == []
    for party, award in awards.items():
        [issued] = fleet.events(SetPointsIssued, party)
        assert issued.set_points.battery_kw.sum() == pytest.approx(award.energy_kw.sum())
        assert award.energy_kw.sum() > 0
    fleet.assert_provable()


def test_homes_rest_when_no_result_arrives_and_a_late_one_still_settles(fleet):
    job = fleet.trade_through("file", drop_directory="out").commit_without_sending()
    fleet.runner().sender.send()
    fleet.moment = START + timedelta(seconds=30)
    append_result(fleet, "north", 900)

    fleet.moment = START + timedelta(seconds=90)
    fleet.runner().run(job)
    assert [is_at_rest(fleet.events(SetPointsIssued, party)[0]) for party in ("north", "south")] == [
        False,
        True,
    ]
    [completed] = fleet.events(RunCompleted, topic="rolling-clearing")
    assert completed.fallback_reason == "a market's result has not arrived for every aggregator"

    fleet.moment = START + 2 * STEP
    assert fleet.runner().run(job).waiting and fleet.events(EntriesPosted, "south") == []
    append_result(fleet, "south", 900)
    assert fleet.runner().run(job).waiting == []
    assert len(fleet.events(EntriesPosted)) == len(fleet.events(SetPointsIssued)) == 2
    fleet.assert_provable()


def test_a_failing_follow_up_does_not_stop_the_next_bid(fleet, cli, monkeypatch):
    fleet.configure().write_price(START, 666)
    fleet.write_price(START + STEP)
    clear_at_prices = clearing.clear_at_prices

    def fail_at_666(bid, price, service_prices):
        return 1 / 0 if price == 666 else clear_at_prices(bid, price, service_prices)

    monkeypatch.setattr(clearing, "clear_at_prices", fail_at_666)
    assert "ZeroDivisionError" in cli("run", "rolling", fleet.path, "--at", START.isoformat(), status=1).err
    cli("run", "rolling", fleet.path, "--at", (START + STEP).isoformat())

    assert {fact.interval.start for fact in fleet.facts(BidCleared)} == {START + STEP}
    assert len(fleet.events(RunFailed, topic="rolling-clearing")) == 1


def test_on_paper_homes_rest_when_the_price_is_late_and_it_clears_afterwards(fleet):
    job = fleet.configure().ingest().commit_without_sending()
    fleet.moment = START + timedelta(seconds=89)
    assert fleet.runner().run(job).waiting and fleet.events(SetPointsIssued) == []

    fleet.moment += timedelta(seconds=1)
    fleet.runner().run(job)
    assert [is_at_rest(issued) for issued in fleet.events(SetPointsIssued)] == [True, True]

    fleet.moment = START + STEP
    fleet.publish_price(START)
    assert fleet.runner().run(job).waiting == []
    assert len(fleet.events(BidCleared)) == len(fleet.events(SetPointsIssued)) == 2
    fleet.assert_provable()
