"""A live portfolio's homes, files and data change under it, and the money must stay right."""

from dataclasses import replace
from datetime import UTC, datetime

import pytest

from domain.accounting.events import EntriesPosted
from domain.core.input_events import SeriesPublished
from domain.markets.nem.events import FleetMetered, OffersMade
from persistence.ledger.appending import Batch
from tests.pipelines.markets.nem.fleets import events_of, rewrite, run


def meter_file(path, net_kw, home="b"):
    rows = [f"2025-01-15T18:0{minute}+10:00,{home},{net_kw}" for minute in (0, 5)]
    path.write_text("\n".join(["interval_start,home,net_kw", *rows]))
    return path


def last_reading_kw(live):
    return [fact for fact in events_of(live, FleetMetered) if fact.party == "north"][-1].event.net_kw[1]


def add_home(fleet, line):
    homes = fleet.parent / "homes.csv"
    homes.write_text(homes.read_text().rstrip() + "\n" + line)


def test_a_new_home_gets_its_history_and_undoes_no_correction(cli, live, fleet, tmp_path):
    meter_file(fleet.parent / "generated-meter.csv", 9)
    run(cli, fleet, "18:00")
    cli("ingest", fleet, meter_file(tmp_path / "revised.csv", 2))
    run(cli, fleet, "00:00", "settlement")
    add_home(fleet, "d,south,p1,0,0,0,0.9,0,0")
    assert not run(cli, fleet, "00:00", "settlement")["new"]
    assert last_reading_kw(live) == 2
    run(cli, fleet, "18:10")
    north, south = (fact.event for fact in events_of(live, OffersMade)[-2:])
    assert south.load_kw[1] == pytest.approx(north.load_kw[0])


def test_a_home_can_leave_although_old_files_name_it(cli, live, fleet):
    meter_file(fleet.parent / "generated-meter.csv", 9)
    run(cli, fleet, "18:00")
    rewrite(fleet.parent / "homes.csv", lambda homes: homes[homes.home != "b"])
    run(cli, fleet, "18:05")
    assert events_of(live, OffersMade)[-2].event.homes.home.tolist() == ["a"]


def test_a_meter_file_revises_a_reading_that_arrived_later_than_its_interval(cli, live, fleet, tmp_path):
    cli("ingest", fleet, meter_file(tmp_path / "first.csv", 9))
    first = events_of(live, SeriesPublished)[0]
    live.append([Batch("api", "fleet", [replace(first, known_at=datetime(2025, 2, 1, tzinfo=UTC))])])
    cli("ingest", fleet, meter_file(tmp_path / "final.csv", 2))
    run(cli, fleet, "18:00")
    assert last_reading_kw(live) == 2


def test_late_prices_settle_an_aggregator_that_has_left_and_sell_no_energy_twice(cli, live, fleet):
    dispatch = fleet.parent / "generated-dispatch.csv"
    rewrite(dispatch, lambda prices: prices.assign(RRP=5000))
    rewrite(
        fleet.parent / "homes.csv", lambda homes: homes.assign(initial_kwh=homes.initial_kwh.clip(upper=0.5))
    )
    whole = dispatch.read_text()
    rewrite(dispatch, lambda prices: prices[:216])
    for minute in ("00", "05", "10"):
        run(cli, fleet, f"18:{minute}")
    dispatch.write_text(whole)
    rewrite(fleet.parent / "homes.csv", lambda homes: homes[homes.aggregator == "north"])
    run(cli, fleet, "18:15")

    assert sum(fact.party == "south" for fact in events_of(live, EntriesPosted)) == 3
    sold_kwh = sum(
        fact.event.discharged_kwh for fact in events_of(live, FleetMetered) if fact.party == "south"
    )
    assert sold_kwh == pytest.approx(0.5 * 0.85**0.5)
    assert cli("replay", "--json").json["different"] == 0


def test_another_zone_needs_another_name(cli, fleet):
    cli("ingest", fleet)
    fleet.write_text(fleet.read_text().replace("NSW1", "SA1"))
    assert "recorded with zone NSW1" in cli("ingest", fleet, status=2).err


def test_a_run_for_a_mistyped_year_does_not_stop_the_others(cli, live, fleet):
    run(cli, fleet, "18:00")
    cli("run", "rolling", fleet, "--at", "2099-01-15T18:00")
    cli("run", "rolling", fleet, "--at", datetime.now(UTC).strftime("%Y-%m-%dT%H:00Z"))
    assert len(events_of(live, OffersMade)) == 6
