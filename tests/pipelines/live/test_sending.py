"""A committed submission is sent until it has an answer, but never after its gate or a halt."""

import re
import threading
from datetime import UTC, datetime, timedelta

import pytest

from domain.core.trading_events import SubmissionAbandoned, SubmissionAcknowledged
from persistence.ledger.ledger import Ledger
from pipelines.live.halting import halt
from pipelines.live.runner import LiveRunner
from pipelines.portfolio.file import load_portfolio
from tests.counterparty import DROP
from tests.pipelines.live_fleet import START, Fleet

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


@pytest.mark.parametrize(("seconds", "is_sent"), [(21, True), (20, False)])
def test_the_gate_closes_the_set_seconds_before_the_interval(live, tmp_path, seconds, is_sent):
    fleet = Fleet(live, tmp_path).configure(
        {"bid_rules": "nem"},
        nem_rules={"gate_seconds": 20},
        trading={"gateway": "file"},
        operations={"drop_directory": "out"},
    )
    fleet.ingest().commit_without_sending()
    fleet.moment = START - timedelta(seconds=seconds)
    fleet.runner().sender.send()
    assert (tmp_path / "out").exists() == is_sent != bool(fleet.events(SubmissionAbandoned))


def test_halt_sends_the_withdrawals_itself_if_it_has_the_file(cli, live, tmp_path):
    start = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
    fleet = Fleet(live, tmp_path, start).trade_through("file", drop_directory="out")
    fleet.commit_without_sending()
    fleet.runner().sender.send()
    assert "give `halt` the portfolio's file" in cli("halt", "fleet").err
    assert cli("halt", fleet.path).err.count("was rebid as unavailable") == 2
    assert len(list((tmp_path / "out").iterdir())) == len(fleet.events(SubmissionAcknowledged)) >= 4
