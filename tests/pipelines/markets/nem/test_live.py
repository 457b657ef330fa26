from decimal import Decimal

import pandas as pd
import psycopg
import pytest

from domain.accounting.events import EntriesPosted
from domain.core.run_events import RunCompleted
from domain.markets.nem.events import BidSubmitted, HomesForecast, OffersMade
from pipelines.markets.nem import bidding
from tests.pipelines.markets.nem.fleets import events_of, rewrite, run
from tests.timing import AT_ONCE

TELEMETRY = "interval_start,home,load_kw,pv_kw,stored_kwh"


def test_a_run_and_an_ingest_again_add_nothing(cli, live, fleet):
    first = run(cli, fleet, "18:00")
    head = live.head()
    assert run(cli, fleet, "18:00")["run"] == first["run"] == "fleet/rolling/2025-01-15T08:00:00Z"
    assert cli("ingest", fleet, "--json").json["events"] == 0
    assert live.head() == head


def test_live_runs_decide_as_the_backtest_does(cli, live, fleet):
    for minute in ("00", "05", "10"):
        run(cli, fleet, f"18:{minute}")
    tested = cli(
        "backtest", fleet, "--from", "2025-01-15T18:00", "--to", "2025-01-15T18:15", *AT_ONCE, "--json"
    ).json
    earned = sum(fact.event.benefit for fact in events_of(live, EntriesPosted))
    assert float(earned) == tested["results"][0]["benefit"] != 0


def test_a_revised_price_is_corrected_beside_the_first_entry_and_changes_no_replay(
    cli, live, fleet, tmp_path
):
    run(cli, fleet, "18:00")
    run(cli, fleet, "00:00", "settlement")
    first = events_of(live, EntriesPosted)
    prices = pd.read_csv(fleet.parent / "generated-dispatch.csv")
    prices[216:217].assign(RRP=prices.RRP[216] + 100).to_csv(tmp_path / "revised.csv", index=False)
    cli("ingest", fleet, tmp_path / "revised.csv")
    assert run(cli, fleet, "00:00", "settlement")["run"].endswith("/2")
    assert not run(cli, fleet, "00:00", "settlement")["new"]

    posted = events_of(live, EntriesPosted)
    assert posted[:2] == first
    for before, correction in zip(first, posted[2:], strict=True):
        extra = Decimal(before.event.entries[0].quantity_mwh * 100)
        assert correction.event.benefit == pytest.approx(extra, abs=Decimal("2e-8"))
    assert cli("replay", "--json").json["different"] == 0
    assert cli("verify", "--json").json["ok"]


def test_a_run_waits_for_its_price_and_a_later_one_completes_it(cli, live, fleet):
    dispatch = fleet.parent / "generated-dispatch.csv"
    whole = dispatch.read_text()
    rewrite(dispatch, lambda prices: prices[:216])
    assert "no dispatch price" in run(cli, fleet, "18:00")["waiting"][0]
    dispatch.write_text(whole)
    assert cli("ingest", fleet, "--json").json["events"] == 1 + 72
    run(cli, fleet, "18:05")
    assert len(events_of(live, EntriesPosted)) == 4


def test_telemetry_sets_the_battery_and_an_old_reading_idles_nobody(cli, live, fleet):
    rows = [
        f"2025-01-15T17:{minute}+10:00,{home},1,0,{kwh}" for minute in (50, 55) for home, kwh in ("a9", "b0")
    ]
    (fleet.parent / "generated-telemetry.csv").write_text("\n".join([TELEMETRY, *rows]))
    run(cli, fleet, "18:00")
    assert events_of(live, HomesForecast)[0].event.stored_kwh.tolist() == [9, 0]
    old = [f"2025-01-15T10:0{minute}+10:00,c,1,0,2" for minute in (0, 5)]
    (fleet.parent / "generated-old.csv").write_text("\n".join([TELEMETRY, *old]))
    run(cli, fleet, "18:05")
    north, south = (fact.event.bid for fact in events_of(live, BidSubmitted)[-2:])
    assert north.max_raise_kw.sum() > 0 and south.max_raise_kw.sum() > 0


def test_a_home_with_no_history_gets_the_stated_default(cli, live, fleet):
    rewrite(
        fleet.parent / "generated-profiles.csv", lambda rows: rows[rows.interval_start >= "2025-01-15 12"]
    )
    run(cli, fleet, "12:00")
    made = events_of(live, OffersMade)[0].event
    assert (made.load_kw.tolist(), made.pv_kw.tolist()) == ([0.5, 0.5], [0, 0])


def test_a_failing_solver_gives_the_fallback_bid_and_says_why(cli, live, fleet, monkeypatch):
    monkeypatch.setattr(bidding, "value_stored_energy", lambda outlook: 1 / 0)
    run(cli, fleet, "18:00")
    assert "ZeroDivisionError" in events_of(live, RunCompleted)[0].event.fallback_reason
    assert events_of(live, BidSubmitted)[0].event.bid.max_raise_kw.sum() == 0
    assert cli("replay", "--json").json["different"] == 0


def test_an_outage_with_no_gate_ahead_fails_the_run_instead_of_fixing_a_fallback(
    cli, live, fleet, monkeypatch
):
    def lose_the_database(outlook):
        raise psycopg.OperationalError("the connection is lost")

    with monkeypatch.context() as patch:
        patch.setattr(bidding, "value_stored_energy", lose_the_database)
        cli("run", "rolling", fleet, "--at", "2025-01-15T18:00", status=1)
    run(cli, fleet, "18:00")
    assert not events_of(live, RunCompleted)[0].event.fallback_reason
