import json
import re
import threading
from datetime import timedelta

import numpy as np
import pytest

from domain.accounting.events import EntriesPosted
from domain.core.events import Fact
from domain.core.run_events import RunCompleted
from domain.core.trading_events import SubmissionAbandoned, SubmissionAcknowledged, SubmissionRejected
from domain.markets.nem.events import BidCleared, BidSubmitted, SetPointsIssued
from domain.markets.nem.price_taker import clear_at_prices
from persistence.ledger.appending import Batch
from persistence.ledger.ledger import Ledger
from pipelines.live.halting import halt
from pipelines.live.runner import LiveRunner
from pipelines.portfolio.file import load_portfolio
from pipelines.portfolio.operations_settings import TOKEN_VARIABLE
from tests.counterparty import DROP
from tests.pipelines.live_fleet import START, STEP, is_at_rest

A_WHILE = timedelta(seconds=30)


def references(counterparty):
    return [headers["Idempotency-Key"] for headers, _ in counterparty.posts]


def test_a_bid_is_sent_again_unchanged_until_it_is_acknowledged(fleet, counterparty):
    fleet.trade_through("http", gateway_url=counterparty.url).commit_without_sending()
    counterparty.replies = [DROP, (503, b""), (401, b"token expired"), (409, b"in progress")]

    assert len(fleet.runner().sender.send()) == 2
    assert fleet.events(SubmissionAcknowledged) == []
    # Another process, as after a crash.
    assert fleet.runner().sender.send(A_WHILE) == {}

    acknowledged = fleet.events(SubmissionAcknowledged)
    assert sorted(references(counterparty)) == sorted(3 * [answer.reference for answer in acknowledged])
    assert len({body for _, body in counterparty.posts}) == 2
    assert {answer.detail for answer in acknowledged} == {"HTTP 200 thanks"}
    assert fleet.runner().sender.send() == {} and len(counterparty.posts) == 6


def test_a_bid_is_in_the_ledger_before_the_market_sees_it(fleet, counterparty, database):
    fleet.trade_through("http", gateway_url=counterparty.url)
    count = "SELECT count(*) FROM events WHERE type = 'BidSubmitted'"
    committed = []
    counterparty.on_post = lambda: committed.append(Ledger.open(database).query(count)[0][0])
    runner = fleet.runner()

    result = runner.run(runner.job("rolling", START))

    assert committed == [2, 2]
    assert result.is_new and [each["status"] for each in result.submissions()] == ["acknowledged"] * 2


def test_the_outbox_cursor_can_be_lost(fleet, counterparty):
    fleet.trade_through("http", gateway_url=counterparty.url).commit_without_sending()
    fleet.runner().sender.send()
    fleet.runner().sender.send()
    assert fleet.ledger.query("DELETE FROM projection_cursors RETURNING position")
    assert fleet.runner().sender.send() == {} and len(counterparty.posts) == 2


def test_two_senders_send_each_bid_once(fleet, counterparty, database):
    fleet.trade_through("http", gateway_url=counterparty.url).commit_without_sending()
    # Neither request is answered until both are in flight, so the senders must overlap.
    counterparty.on_post = threading.Barrier(2, timeout=60).wait
    runners = [LiveRunner.of(Ledger.open(database), load_portfolio(fleet.path), fleet.now) for _ in range(2)]
    threads = [threading.Thread(target=runner.sender.send, args=[A_WHILE]) for runner in runners]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()

    assert len(references(counterparty)) == len(set(references(counterparty))) == 2
    assert len(fleet.events(SubmissionAcknowledged)) == 2


@pytest.mark.parametrize("obstacle", ["gate", "halt"])
def test_no_bid_is_sent_after_the_gate_or_a_halt(fleet, counterparty, obstacle):
    fleet.trade_through("http", gateway_url=counterparty.url).commit_without_sending()
    if obstacle == "gate":
        fleet.moment = START
    else:
        halt(fleet.ledger, "fleet", "drill", "tester")

    assert fleet.runner().sender.send() == {}
    # An attempt that went unanswered may have arrived, so a halt withdraws each unit all the same.
    offered_mw = [set(re.findall(rb'"maxAvail":(\d+)', body)) for _, body in counterparty.posts]
    assert offered_mw == ([] if obstacle == "gate" else [{b"0"}] * 2)
    assert [obstacle in answer.detail for answer in fleet.events(SubmissionAbandoned)] == [True, True]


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


def append_result(fleet, party, price):
    [submitted] = fleet.facts(BidSubmitted, party)
    award = clear_at_prices(submitted.event.bid, price, np.array([0.0, 0.0]))
    fact = Fact(BidCleared(award=award), submitted.interval, fleet.now(), party)
    fleet.ledger.append([Batch(f"outside/{party}", "fleet", [fact])])
    return award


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


def test_a_file_drop_can_wait_for_receipts(fleet, tmp_path):
    fleet.trade_through("file", drop_directory="out", await_receipt=True).commit_without_sending()
    first, second = fleet.runner().sender.send()
    dropped = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    assert {json.loads(body)["referenceId"] + ".json" for body in dropped.values()} == dropped.keys()

    (tmp_path / "out" / f"{first}.json").unlink()
    assert list(fleet.runner().sender.send()) == [first, second]
    assert (tmp_path / "out" / f"{first}.json").read_bytes() == dropped[f"{first}.json"]

    # A receipt that came in time counts, even if it is read after the gate.
    (tmp_path / "out" / f"{first}.ack").write_text("")
    (tmp_path / "out" / f"{second}.rej").write_text("unit is not registered\n")
    fleet.moment = START + STEP
    assert fleet.runner().sender.send() == {}
    assert [answer.reference for answer in fleet.events(SubmissionAcknowledged)] == [first]
    assert [answer.detail for answer in fleet.events(SubmissionRejected)] == ["unit is not registered"]


def test_an_unwritable_drop_directory_is_tried_again(fleet, tmp_path):
    (tmp_path / "out").write_text("a file is in the way")
    fleet.trade_through("file", drop_directory="out").commit_without_sending()
    assert ["cannot be written" in trouble for trouble in fleet.runner().sender.send().values()] == [True] * 2
    (tmp_path / "out").unlink()
    assert fleet.runner().sender.send() == {} and len(fleet.events(SubmissionAcknowledged)) == 2


def test_only_paper_accepts_a_past_time(fleet, cli, tmp_path):
    fleet.configure({"bid_rules": "nem"}, trading={"gateway": "file"}, operations={"drop_directory": "out"})
    refused = cli("run", "rolling", fleet.path, "--at", START.isoformat(), status=2)
    assert "closed at 2025-01-15T17:59+10:00; only the paper gateway accepts a past --at" in refused.err
    assert fleet.ledger.head()[0] == 0 and not (tmp_path / "out").exists()

    done = cli("run", "rolling", fleet.configure().path, "--at", START.isoformat(), "--json").json
    assert [each["status"] for each in done["submissions"]] == ["acknowledged"] * 2


@pytest.mark.parametrize(
    ("rules", "gateway", "operations", "message"),
    [
        ("nem", "file", {}, "needs drop_directory"),
        ("nem", "http", {}, "needs gateway_url"),
        ("nem", "http", {"gateway_url": "ftp://127.0.0.1/"}, "must start with http"),
        ("nem", "http", {"gateway_url": "http://me:secret@127.0.0.1/"}, "no user or password"),
        ("nem", "http", {"gateway_url": "http://:secret@127.0.0.1/"}, "no user or password"),
        ("nem", "aemo", {"gateway_url": "https://127.0.0.1/"}, "need participant_id"),
        ("nem", "file", {"drop_directory": "out", "drop_format": "aemo-zip"}, "need participant_id"),
        ("continuous", "file", {"drop_directory": "out"}, 'set bid_rules = "nem"'),
    ],
)
def test_a_gateway_that_is_not_set_up_is_refused(fleet, cli, rules, gateway, operations, message):
    fleet.configure({"bid_rules": rules}, trading={"gateway": gateway}, operations=operations)
    refused = cli("run", "rolling", fleet.path, "--at", START.isoformat(), status=2)
    assert message in refused.err and "secret" not in refused.err
