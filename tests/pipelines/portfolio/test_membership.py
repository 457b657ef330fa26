"""Homes and aggregators come, go and move. A reading goes to whoever had the home at delivery."""

from datetime import datetime
from decimal import Decimal

import pytest

from ops.examples import redispatch
from pipelines.engine.executor import RunConditions
from pipelines.live import restating
from pipelines.live.recording import record_run
from pipelines.live.runner import LiveRunner
from pipelines.portfolio.file import load_portfolio
from tests.pipelines.books import Trading

DATED = "home,aggregator,member_from,member_until"


def readings_seen_by(nem, aggregator):
    found = nem.cli("events", "--type", "SeriesPublished", "--aggregator", aggregator, "--json").json[
        "events"
    ]
    return [event for event in found if event["topic"] == "meter"]


def test_a_revision_from_before_a_move_goes_to_the_old_owner(nem):
    nem.bid(0)
    nem.homes("a,north", "b,south", "c,south")
    assert "holds from 2025-01-15T18:05" in nem.cli("ingest", nem.path).err
    nem.bid(5)
    nem.read(0, b=10)
    assert readings_seen_by(nem, "south") == []

    nem.read(0, 5, a=1, b=20, c=2)
    nem.settle()

    assert nem.amounts("energy") == {"north": Decimal("2.2"), "south": Decimal("2.4")}
    nem.assert_provable()


def test_a_home_that_has_left_can_be_revised_and_one_never_heard_of_cannot(nem):
    nem.bid(0)
    nem.homes("a,north", "c,south")
    nem.bid(5)
    nem.read(0, 5, a=1, b=20, c=2)
    nem.settle()
    assert nem.amounts("energy") == {"north": Decimal("2.2"), "south": Decimal("0.4")}
    assert "'z'" in nem.read(0, z=1, status=2).err


def test_an_aggregator_that_came_and_went_blocks_no_earlier_day(local):
    local.run("day-ahead", local.DAY)
    local.edit("homes.csv", "h1,street,5,10,1", "h1,street,5,10,1\nh2,lane,5,10,1")
    local.run("day-ahead", local.NEXT)
    local.edit("homes.csv", "\nh2,lane,5,10,1", "")
    local.read(local.DAY, h1=-1000)
    local.settle()
    local.read(local.DAY, h1=-2000)
    local.settle()
    assert local.amounts("imbalance") == {"street": -48 * 150}
    local.assert_provable()


def test_dates_in_the_homes_file_move_a_home_at_that_time(nem):
    nem.homes(
        "a,north,,", "b,north,,2025-01-15T18:05", "b,south,2025-01-15T18:05,", "c,south,,", columns=DATED
    )
    nem.bid(0, 5)
    nem.read(0, a=1, b=10, c=2)
    nem.read(5, a=1, b=30, c=2)
    nem.settle()
    assert nem.amounts("energy") == {"north": Decimal("1.2"), "south": Decimal("3.4")}
    nem.assert_provable()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (("b,north,,2025-01-15T18:10", "b,south,2025-01-15T18:05,"), "line 3"),
        (("b,north,2025-01-15T18:02,",), "line 2: member_from must start a settlement interval"),
        (("b,north,2025-01-15T18:10,2025-01-15T18:05",), "line 2"),
        (("b,north,soon,",), "line 2"),
    ],
)
def test_impossible_dates_are_refused_with_their_line(nem, rows, message):
    nem.homes(*rows, columns=DATED)
    assert message in nem.cli("ingest", nem.path, status=2).err


def test_a_move_reaches_traded_intervals_only_by_restatement(nem):
    nem.bid(0)
    nem.read(0, a=1, b=10, c=2)
    nem.homes("a,north", "b,north", "c,north")
    nem.settle()
    assert nem.amounts("energy") == {"north": Decimal("1.1"), "south": Decimal("0.2")}

    nem.restate("2025-01-15T18:00", "2025-01-15T18:05", "--homes")

    assert nem.amounts("energy") == {"north": Decimal("1.3"), "south": 0}
    nem.assert_provable()


def test_a_restatement_takes_in_a_reading_that_arrives_while_it_is_being_decided(nem, monkeypatch):
    nem.bid(0)
    nem.read(0, a=1, b=10, c=2)
    nem.homes("a,north", "b,north", "c,north")
    nem.settle()
    decide = restating.restated_registrations

    def overtaken_once(*arguments):
        monkeypatch.setattr(restating, "restated_registrations", decide)
        nem.read(0, c=4)
        return decide(*arguments)

    monkeypatch.setattr(restating, "restated_registrations", overtaken_once)
    nem.restate("2025-01-15T18:00", "2025-01-15T18:05", "--homes")

    assert nem.amounts("energy") == {"north": Decimal("1.5"), "south": 0}


def test_a_restatement_leaves_trades_with_the_aggregator_that_made_them(local):
    local.run("day-ahead", local.DAY)
    local.read(local.DAY, h1=-1000)
    local.settle()
    traded = local.amounts("local")
    local.edit("homes.csv", "street", "lane")

    local.restate(local.DAY, local.NEXT, "--homes")

    assert local.amounts("local") == traded
    assert local.amounts("imbalance")["lane"] == -24 * 150
    local.assert_provable()


def test_redispatch_pay_and_wear_stay_with_whoever_ran_the_batteries(cli, tmp_path):
    redispatch.write(tmp_path)
    grid, hour = Trading(cli, tmp_path), ("2025-03-04T12:00Z", "2025-03-04T13:00Z")
    grid.run("congestion", hour[0])
    grid.run("settlement", hour[0])
    assert grid.amounts("wear")["home-batteries"] < 0
    grid.edit("homes.csv", "home-batteries", "newcomer")

    restated = grid.restate(*hour, "--homes")

    assert (restated["differences"], restated["waiting"]) == ({}, [])


def test_an_award_is_delivered_by_the_homes_that_it_was_split_among(cli, live, tmp_path):
    file = load_portfolio(redispatch.write(tmp_path).portfolio)
    grid, hour = Trading(cli, tmp_path), ("2025-03-04T12:00Z", "2025-03-04T13:00Z")
    cli("ingest", grid.path)
    job = LiveRunner.of(live, file).job("congestion", datetime.fromisoformat(hour[0]))
    record_run(live, file.portfolio.name, job, RunConditions())
    grid.edit("homes.csv", "home-batteries", "newcomer")

    restated = grid.restate(*hour, "--homes")

    assert restated["waiting"] == [] and grid.amounts("redispatch")["home-batteries"] > 0


def test_a_home_that_came_and_went_between_trades_keeps_its_readings_for_a_restatement(nem):
    nem.bid(0)
    for owner in ("d,north", "e,north"):
        nem.homes("a,north", "b,north", "c,south", owner)
        nem.cli("ingest", nem.path)
    nem.read(0, a=1, b=1, c=1, d=10, e=100)
    nem.homes("a,north", "b,north", "c,south", "d,south", "e,south")
    nem.settle()

    nem.restate("2025-01-15T18:00", "2025-01-15T18:05", "--homes")

    assert nem.amounts("energy") == {"north": Decimal("0.2"), "south": Decimal("11.1")}
