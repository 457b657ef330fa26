"""Each outcome is brought about through a real gateway, and read back from every list of runs."""

from datetime import timedelta

import pytest

from domain.core.intervals import ALWAYS
from ops.reports.contents import LedgerReport
from pipelines.live.halting import halt, resume
from pipelines.live.missed_gates import record_misses
from pipelines.live.recording import record_failure
from pipelines.queries.history import Selection
from pipelines.queries.outcomes import bids_before
from tests.pipelines.exports import exported_rows
from tests.pipelines.live_fleet import START, STEP

# In the order of their intervals. The last has no answer yet.
OUTCOMES = ["acknowledged", "rejected", "withheld", "abandoned", "missed", "missed", "missed", ""]


@pytest.fixture
def eventful(fleet, counterparty):
    fleet.trade_through("http", gateway_url=counterparty.url)

    def job(number):
        fleet.moment = START + number * STEP - timedelta(minutes=2)
        return fleet.runner().job("rolling", START + number * STEP)

    record_misses(fleet.ledger, fleet.runner().portfolio, fleet.moment)
    record_failure(fleet.ledger, "fleet", job(0), "a first try failed", fleet.moment)
    fleet.runner().submit(job(0))
    counterparty.replies = [(200, b"thanks"), (400, b"no such unit")]
    fleet.runner().submit(job(1))
    halt(fleet.ledger, "fleet", "drill", "tester")
    fleet.runner().submit(job(2))
    resume(fleet.ledger, "fleet", "over", "tester")
    fleet.commit_without_sending(job(3).interval.start)
    fleet.moment = START + 3 * STEP
    fleet.runner().sender.send()
    record_failure(fleet.ledger, "fleet", job(4), "the solver broke", fleet.moment)
    last = job(7)
    record_misses(fleet.ledger, fleet.runner().portfolio, fleet.moment)
    fleet.commit_without_sending(last.interval.start)
    return fleet


def rolling_runs(cli, *options):
    rows = exported_rows(cli, "runs", *options)
    return sorted((row for row in rows if row["kind"] == "rolling"), key=lambda row: row["interval_start"])


def all_pages_of_bids(ledger, count):
    view, listed, before = Selection(period=ALWAYS).view(ledger), [], None
    while not listed or before:
        page, before = bids_before(ledger, view, count, before)
        listed += page
    return listed


def test_every_list_of_runs_says_what_became_of_the_submission(eventful, cli):
    rows = rolling_runs(cli)
    failed = [(row["outcome"], row["reason"]) for row in rows if row["status"] == "failed"]
    assert failed == [("", "a first try failed"), ("missed", "the solver broke")]
    rows = [row for row in rows if row["status"] != "failed"]
    assert [row["outcome"] for row in rows] == OUTCOMES
    for row, reason in zip(rows[1:], ["no such unit", "drill", "gate closed"], strict=False):
        assert reason in row["outcome_reason"]
    assert "not answered" in rows[-1]["outcome_reason"]

    # Only south's bid was rejected, and that is none of north's business.
    assert [rolling_runs(cli, "--aggregator", name)[1]["outcome"] for name in ("north", "south")] == [
        "acknowledged",
        "rejected",
    ]
    assert "Outcome: rejected" in cli("explain", "--run", rows[1]["run"]).out
    counts = LedgerReport(eventful.ledger, Selection(), None).outcome_counts["rolling"]
    assert counts == dict.fromkeys([*OUTCOMES[:4], "unanswered"], 1) | {"missed": 3}
    for count in (1, 3, 100):
        bids = all_pages_of_bids(eventful.ledger, count)
        by_gate = {bid.fact.interval: bid.outcome for bid in reversed(bids)}
        assert list(by_gate.values()) == [*OUTCOMES[:-1], "unanswered"]
        assert len({bid.row.position for bid in bids}) == len(bids)
    assert [bid.outcome_reason for bid in bids if bid.is_missed][2:] == ["the solver broke"]
