import os
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from domain.core.events import Fact
from domain.core.intervals import Interval
from domain.core.operation_events import GateMissed
from ops.console.status import portfolio_status
from persistence.files import home_directory
from persistence.ledger.appending import Batch
from persistence.ledger.ledger import Ledger
from pipelines.live import heartbeats
from pipelines.live.live_portfolio import LivePortfolio
from pipelines.live.missed_gates import record_misses
from pipelines.live.open_alerts import update_alerts
from tests.ops.portfolios import EVENING, FIVE_MINUTES, post, readings
from tests.pipelines.live_fleet import START, Fleet

NOW = EVENING + timedelta(minutes=7)


@pytest.fixture
def traded(cli, fleet):
    for minute in ("00", "05"):
        cli("run", "rolling", fleet, "--at", f"2025-01-15T18:{minute}")
    return fleet


def states(status):
    return {part.name: part.state for part in status.health}


def test_the_command_has_the_promised_keys_while_up_is_down(cli, traded, live):
    cli("halt", "fleet", "--reason", "drill")
    update_alerts(live, "fleet", {"books": "the books are off"}, NOW)
    [found] = cli("status", "--json").json["portfolios"]

    promised = ("name", "state", "gateway", "missed_gates", "unsettled_intervals")
    assert [found[key] for key in promised] == ["fleet", "halted", "paper", 0, 0]
    gate = datetime.fromisoformat(found["next_gate"])
    assert gate.timestamp() % 300 == 0 and abs(gate - datetime.now(UTC)) <= FIVE_MINUTES
    assert (found["last_bid"]["interval_start"], found["last_bid"]["outcome"]) == (
        "2025-01-15T08:05:00Z",
        "acknowledged",
    )
    text = cli("status").out
    for part in ("fleet: halted on paper", "drill", "the books are off", "flexledger up is not running"):
        assert part in text
    assert "it has fleet" in cli("status", "--portfolio", "flete", status=2).err


def test_an_empty_ledger_has_a_status(cli):
    assert cli("status", "--json").json["portfolios"] == []


def test_money_and_power_agree_with_the_exports(cli, traded, live):
    entries = cli("export", "entries").rows
    for reader, parties in (("@operator", ("north", "south")), ("north", ("north",))):
        status = portfolio_status(live, "fleet", NOW, reader)
        own = [row for row in entries if row["party"] in parties]
        assert status.money.amount == sum(Decimal(row["amount"]) for row in own) != 0
        estimates = [Decimal(row["amount"]) for row in own if row["provisional"].lower() == "true"]
        assert status.money.provisional == sum(estimates) != 0

        def last(name, column, parties=parties, **where):
            where["interval_start"] = "2025-01-15T08:05:00Z"
            rows = (
                row
                for row in cli("export", name).rows
                if row["aggregator"] in parties and where.items() <= row.items()
            )
            return sum(float(row[column]) for row in rows)

        assert status.delivery.delivered_kw == pytest.approx(last("metering", "net_kw"))
        assert status.delivery.cleared_kw == pytest.approx(last("clearings", "cleared_kw", market="energy"))
    assert portfolio_status(live, "fleet", NOW + timedelta(days=1)).money.amount == 0


def test_gates_missed_while_down_count_once_whether_or_not_they_are_recorded(traded, live):
    portfolio, later = portfolio_status(live, "fleet", NOW).portfolio, EVENING + timedelta(minutes=21)
    record_misses(live, portfolio, NOW)
    for _ in range(2):
        status = portfolio_status(live, "fleet", later)
        assert [bid.outcome for bid in status.bids] == 3 * ["missed"] + 2 * ["acknowledged"]
        assert (status.missed_gates, status.next_gate.closes) == (3, EVENING + 5 * FIVE_MINUTES)
        record_misses(live, portfolio, later)


def test_a_metered_interval_with_no_posting_is_unsettled(api, traded, live):
    api.now = later = EVENING + timedelta(minutes=30)
    rows = [("south-home-1", EVENING + number * FIVE_MINUTES, {"net_kw": 1}) for number in (2, 3)]
    post(api.client("operator", "fleet"), "meter-readings", readings(*rows))
    counts = [
        portfolio_status(live, "fleet", later, each).unsettled_intervals
        for each in ("@operator", "south", "north")
    ]
    assert counts == [2, 2, 0]
    assert portfolio_status(live, "fleet", later, since=EVENING + 3 * FIVE_MINUTES).unsettled_intervals == 1


def test_homes_report_while_their_feed_is_as_fresh_as_the_portfolio_asks(api, live, tmp_path):
    fleet = Fleet(live, tmp_path).configure(operations={"stale_feed_minutes": {"telemetry": 20}})
    LivePortfolio(live, fleet.path).accept(restarting=True)
    api.now = START
    rows = [
        ("big", START - FIVE_MINUTES, {"load_kw": 1}),
        ("small", START - 8 * FIVE_MINUTES, {"load_kw": 1}),
    ]
    post(api.client("operator", "fleet"), "telemetry", readings(*rows))
    # 1,000 homes of 5 kW, 500 of 4 kW and 500 of 2 kW.
    assert portfolio_status(live, "fleet", START + timedelta(minutes=19)).fleet == (3, 1, 8.0, 5.0)
    status = portfolio_status(live, "fleet", START + timedelta(minutes=21))
    assert (status.fleet, states(status)["feeds"]) == ((3, 0, 8.0, 0.0), "stale")


def test_a_gateway_is_as_healthy_as_its_last_answer(live, tmp_path, counterparty):
    fleet = Fleet(live, tmp_path).trade_through("http", gateway_url=counterparty.url)
    fleet.commit_without_sending()
    assert states(portfolio_status(live, "fleet", fleet.moment))["gateway"] == "waiting"
    counterparty.replies = [(200, b"thanks"), (400, b"no such unit")]
    fleet.runner().sender.send()
    seen = [
        states(portfolio_status(live, "fleet", fleet.moment, each))["gateway"]
        for each in ("@operator", "north")
    ]
    assert seen == ["failing", "ok"]


def test_a_process_with_no_heartbeat_shows(fleet, live):
    home_directory().mkdir(exist_ok=True)
    with heartbeats.listening_for_heartbeats(["fleet"]):
        for process in ("daemon", "watchdog"):
            heartbeats.beat(process)
        os.utime(home_directory() / "heartbeats" / "daemon", (0, 0))
        found = states(portfolio_status(live, "fleet", NOW))
    assert (found["dagster"], found["watchdog"]) == ("stuck", "ok")
    assert states(portfolio_status(live, "fleet", NOW))["dagster"] == "down"


def test_a_portfolio_that_up_was_not_given_is_down(cli, fleet, live):
    home_directory().mkdir(exist_ok=True)
    with heartbeats.listening_for_heartbeats(["another"]):
        heartbeats.beat("watchdog")
        assert states(portfolio_status(live, "fleet", NOW))["watchdog"] == "down"
        assert "up was started without this portfolio" in cli("status").out.splitlines()[0]


def test_the_live_view_reads_no_more_of_a_longer_ledger(cli, traded, live, database, monkeypatch):
    query = Ledger.query

    def rows_read():
        counts = []

        def counting(*arguments, **parameters):
            counts.append(len(rows := query(*arguments, **parameters)))
            return rows

        with monkeypatch.context() as patch:
            patch.setattr(Ledger, "query", counting)
            portfolio_status(Ledger.open(database), "fleet", NOW, since=NOW - timedelta(days=7))
        return sum(counts)

    def add_history(days_ago):
        day = Interval.of(EVENING - timedelta(days=days_ago), 24 * 60)
        old = [
            *live.decode(
                [row for row in live.rows() if row.envelope.type in ("EntriesPosted", "BidSubmitted")]
            )
        ][:4]
        old.append(Fact(GateMissed(kind="rolling"), day, day.start))
        facts = [
            Fact(each.event, step, step.start, each.party, each.step) for step in day.steps(5) for each in old
        ]
        live.append([Batch(f"history/{days_ago}", "fleet", facts)])

    add_history(20)
    before = rows_read()
    add_history(30)
    assert rows_read() == before > 0
