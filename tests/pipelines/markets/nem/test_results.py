"""A real unit's results, read from AEMO's dispatch files."""

from collections import Counter
from datetime import timedelta

import pytest

from domain.accounting.events import EntriesPosted
from domain.core.events import OPERATOR
from domain.markets.nem.events import BidCleared, SetPointsIssued, UnitResultsPublished
from pipelines.live.halting import halt
from tests.pipelines.live_fleet import START, STEP, Fleet

COLUMNS = "SETTLEMENTDATE,DUID,INTERVENTION,INITIALMW,TOTALCLEARED,RAMPUPRATE,RAISE6SEC,LOWER6SEC"


@pytest.fixture
def fleet(live, tmp_path):
    fleet = Fleet(live, tmp_path).trade_through("file", drop_directory="out", units={"north": "VPPN1"})
    fleet.commit_without_sending()
    fleet.runner().sender.send()
    return fleet


def publish(fleet, start, *rows):
    lines = [f"D,DISPATCH,UNIT_SOLUTION,5,{start + STEP:%Y/%m/%d %H:%M:%S},{row}" for row in rows]
    fleet.write(
        f"units-{start:%H%M}.csv", f"C,NEMP.WORLD,DISPATCHIS\nI,DISPATCH,UNIT_SOLUTION,5,{COLUMNS}", lines
    )
    fleet.ingest()


def follow_up(fleet, start, seconds):
    fleet.moment = start + timedelta(seconds=seconds)
    runner = fleet.runner()
    return runner.follow_ups.complete(runner.job("rolling", start).interval, fleet.now())


def earned(fleet, start):
    amounts = Counter()
    for fact in fleet.facts(EntriesPosted, "north"):
        for entry in fact.event.entries if fact.interval.start == start else ():
            amounts[entry.market] += float(entry.benefit)
    return amounts


def test_targets_and_enablement_are_followed_and_settled(fleet):
    # The physical run of an intervention sets the target.
    publish(
        fleet,
        START,
        "VPPN1,1,0,3,600,2,5",
        "VPPN1,0,0,5,600,0,5",
        "SOUTH,0,0,-1,600,1,0",
        "OTHER,0,0,9,60,9,9",
    )
    assert follow_up(fleet, START, 20) and fleet.events(BidCleared) == []
    fleet.publish_price(START, 400)
    assert follow_up(fleet, START, 30) == {}

    for party, expected_kw in {"north": (3000, 2000, 5000), "south": (-1000, 1000, 0)}.items():
        told = fleet.events(SetPointsIssued, party)[0].set_points
        assert (told.battery_kw.sum(), told.raise_kw.sum(), told.lower_kw.sum()) == pytest.approx(expected_kw)
    follow_up(fleet, START, 300)
    expected = {
        "energy": 3 * 400 / 12,
        "raise_6sec": 2 * 5 / 12,
        "lower_6sec": 5 * 2 / 12,
        "wear": -3 * 10 / 12,
    }
    assert earned(fleet, START) == pytest.approx(expected)
    assert {fact.party for fact in fleet.facts(UnitResultsPublished)} == {OPERATOR}
    fleet.assert_provable()


def test_in_a_halt_the_homes_follow_what_aemo_takes_from_the_last_bid(fleet):
    publish(fleet, START, "VPPN1,0,0,0,600,0,0", "SOUTH,0,0,0,600,0,0")
    fleet.publish_price(START)
    follow_up(fleet, START, 30)
    halt(fleet.ledger, "fleet", "drill", "tester")
    fleet.moment = (later := START + STEP) - timedelta(minutes=2)
    fleet.commit_without_sending(later)

    assert follow_up(fleet, later, 1) and len(fleet.events(SetPointsIssued)) == 2
    publish(fleet, later, "VPPN1,0,0,1,600,4,0", "SOUTH,0,0,0,600,0,0")
    fleet.publish_price(later)
    follow_up(fleet, later, 300)
    assert fleet.events(SetPointsIssued, "north")[1].set_points.raise_kw.sum() == pytest.approx(4000)
    assert earned(fleet, later)["raise_6sec"] == pytest.approx(4 * 5 / 12)
    fleet.assert_provable()


def test_reserve_that_was_enabled_in_a_missed_interval_is_paid(fleet):
    missed = START + STEP
    readings = [
        f"{missed.isoformat()},{(missed + STEP).isoformat()},{home},0" for home in ("big", "small", "other")
    ]
    fleet.write("meters.csv", "interval_start,interval_end,home,net_kw", readings)
    fleet.write_price(missed)
    publish(fleet, missed, "VPPN1,0,0,0,600,3,0")
    fleet.moment = START + timedelta(days=1)
    for _ in range(2):
        fleet.runner().corrections.settle([fleet.facts(UnitResultsPublished)[0].interval])
        assert earned(fleet, missed)["raise_6sec"] == pytest.approx(3 * 5 / 12)
    fleet.assert_provable()


def test_a_paper_bid_takes_no_real_result(live, tmp_path):
    fleet = Fleet(live, tmp_path).configure({"bid_rules": "nem"}).ingest()
    fleet.commit_without_sending()
    fleet.runner().sender.send()
    publish(fleet, START, "NORTH,0,0,-1,600,0,0")
    fleet.publish_price(START)
    follow_up(fleet, START, 30)
    assert {fact.step for fact in fleet.facts(BidCleared)} == {"clear"}


def test_a_revised_price_corrects_the_books(fleet):
    publish(fleet, START, "VPPN1,0,0,3,600,2,0", "SOUTH,0,0,0,600,0,0")
    fleet.publish_price(START, 400)
    follow_up(fleet, START, 300)
    revised = "2025/01/15 18:05:00,NSW1,0,{},1,{},0,2025/01/15 18:20:00"
    header = "SETTLEMENTDATE,REGIONID,INTERVENTION,BIDTYPE,VERSIONNO,RRP_NEW,RRP_OLD,LASTCHANGED"
    fleet.write("revision.csv", header, [revised.format("ENERGY", 100), revised.format("RAISE6SEC", 60)])
    fleet.moment = START + timedelta(hours=1)
    fleet.ingest().runner().corrections.settle([fleet.facts(BidCleared)[0].interval])
    assert [earned(fleet, START)[name] for name in ("energy", "raise_6sec")] == pytest.approx([25, 10])
