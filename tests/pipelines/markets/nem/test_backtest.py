import time
from datetime import datetime, timedelta

import pandas as pd
import pytest

from domain.core.nem_time import MARKET_TIME
from domain.markets.nem.bidding.offers import Offers
from domain.markets.nem.events import BidSubmitted, FleetMetered, PricesForecast
from persistence.ledger.filters import EventFilter
from persistence.ledger.ledger import Ledger, list_ledgers
from pipelines.markets.nem import bidding
from tests.persistence.ledger.samples import as_superuser
from tests.pipelines.markets.nem.fleets import events_of, rewrite, write_fleet

AFTERNOON = ("--from", "2025-01-15T15:00", "--to", "2025-01-15T17:00")


def backtest(cli, portfolio, *options):
    return cli("backtest", portfolio, *AFTERNOON, *options, "--json").json["results"]


def decisions(database, result):
    rows = Ledger.open(database, result["ledger"]).rows(EventFilter(decided=True))
    return [(row.envelope, row.payload) for row in rows]


def test_every_strategy_verifies_and_replays(cli, fleet):
    names = ["energy-only", "sequential", "inelastic", "elastic", "perfect"]
    results = backtest(
        cli,
        fleet,
        "--set",
        "rolling.sustain_minutes=5",
        *(word for name in names for word in ("--strategy", name)),
    )
    assert [result["strategy"] for result in results] == names
    assert [result["hindsight"] for result in results] == [[], [], [], [], ["strategy perfect"]]
    assert set(results[0]["by_market"]) <= {"energy", "wear"}
    assert results[1]["by_market"]["energy"] == results[0]["by_market"]["energy"]
    assert results[1]["by_market"]["raise_1sec"] > 0
    for result in results:
        assert cli("verify", "--ledger", result["ledger"], "--json").json["ok"]
        replayed = cli("replay", "--ledger", result["ledger"], "--json").json
        assert (replayed["runs"], replayed["different"]) == (24 * 3, 0)


def test_energy_is_settled_as_metered_under_actual_load(cli, fleet):
    """With no battery and no negative price, the right answer can be worked from the files alone."""
    rewrite(fleet.parent / "homes.csv", lambda homes: homes[homes.home == "b"])
    rewrite(fleet.parent / "generated-dispatch.csv", lambda prices: prices.assign(RRP=prices.RRP.abs() + 100))
    [result] = backtest(cli, fleet)
    prices = pd.read_csv(fleet.parent / "generated-dispatch.csv").RRP[15 * 12 : 17 * 12].to_numpy()
    profile = pd.read_csv(fleet.parent / "generated-profiles.csv").query("profile == 'p2'")[
        3 * 48 + 30 : 3 * 48 + 34
    ]
    net_kw = (4 * profile.pv_per_kw - profile.load_kw).repeat(6).to_numpy()
    assert result["by_market"]["energy"] == pytest.approx(net_kw @ prices / 12_000, abs=1e-6)


def test_what_became_known_later_changes_no_earlier_decision(cli, database, fleet, tmp_path):
    cut = datetime(2025, 1, 15, 16, 10)
    changed = write_fleet(tmp_path / "changed")

    def scramble(name, known_at):
        def change(table):
            numbers = table.select_dtypes("number").columns
            table.loc[known_at(table) > cut, numbers] = table[numbers] * 0.5 + 0.25
            return table

        rewrite(changed.parent / name, change)

    scramble("generated-dispatch.csv", lambda t: pd.to_datetime(t.SETTLEMENTDATE) - timedelta(minutes=4))
    scramble("generated-predispatch.csv", lambda t: pd.to_datetime(t.LASTCHANGED))
    scramble(
        "generated-profiles.csv", lambda t: pd.to_datetime(t.interval_start.str[:19]) + timedelta(minutes=30)
    )

    def bids(portfolio):
        made = decisions(database, backtest(cli, portfolio)[0])
        made = [pair for pair in made if pair[0].step not in ("clear", "dispatch", "meter", "settle")]
        early = [pair for pair in made if pair[0].known_at <= cut.replace(tzinfo=MARKET_TIME)]
        return early, made[len(early) :]

    (early, late), (changed_early, changed_late) = bids(fleet), bids(changed)
    assert sum(envelope.type == "BidSubmitted" for envelope, _ in early) == 2 * 15
    assert early == changed_early
    assert late != changed_late


def test_replay_catches_a_decision_changed_in_the_ledger(cli, database, fleet):
    [result] = backtest(cli, fleet)
    as_superuser(
        database,
        "UPDATE events SET payload = regexp_replace(payload, '\"min_kw\":\\[[^]]*', '\"min_kw\":[1.5')"
        " WHERE position = (SELECT max(position) FROM events WHERE type = 'BidSubmitted')",
    )
    replayed = cli("replay", "--ledger", result["ledger"], "--json", status=1).json
    assert (
        "(BidSubmitted) differs in bid.min_kw"
        in replayed["differences"]["fleet/rolling/2025-01-15T06:55:00Z"]
    )


def test_replay_catches_code_that_now_decides_otherwise(cli, fleet, monkeypatch):
    [result] = backtest(cli, fleet)
    honest = bidding.make_offers

    def greedier(*arguments) -> Offers:
        offers = honest(*arguments)
        return offers.replace(segment_price_per_mwh=offers.segment_price_per_mwh + 0.01)

    monkeypatch.setattr(bidding, "make_offers", greedier)
    assert cli("replay", "--ledger", result["ledger"], "--json", status=1).json["different"] == 24


def test_a_killed_backtest_resumes_to_the_same_events(cli, spawn, database, fleet):
    arguments = ("backtest", fleet, "--from", "2025-01-15T01:00", "--to", "2025-01-16")
    process, observer = spawn(*arguments), Ledger.open(database)
    while not observer.query("SELECT FROM events WHERE type = 'EntriesPosted' LIMIT 1"):
        assert process.poll() is None
        time.sleep(0.02)
    process.kill()
    process.wait()
    [(_, events_at_kill)] = list_ledgers(database)[1:]
    [resumed] = cli(*arguments, "--json").json["results"]
    made = decisions(database, resumed)
    assert list_ledgers(database)[1][1] > events_at_kill
    cli("db", "drop", "--ledger", resumed["ledger"])
    [whole] = cli(*arguments, "--json").json["results"]
    assert (whole, decisions(database, whole)) == (resumed, made)


def test_the_pyomo_solver_earns_what_the_fast_one_does(cli, fleet):
    short = ("--from", "2025-01-15T17:00", "--to", "2025-01-15T17:15", "--strategy", "inelastic", "--json")
    fast, readable = (
        cli("backtest", fleet, *short, "--set", f"rolling.solver={solver}").json["results"][0]["benefit"]
        for solver in ("fast", "pyomo")
    )
    assert readable == pytest.approx(fast, abs=1e-5)


def test_p5min_replaces_predispatch_for_its_hour(cli, database, fleet):
    rows = [
        f"2025/01/15 15:00:00,2025/01/15 15:{minute:02}:00,NSW1,777,2025/01/15 14:55:30"
        for minute in range(0, 60, 5)
    ]
    header = "RUN_DATETIME,INTERVAL_DATETIME,REGIONID,RRP,LASTCHANGED"
    (fleet.parent / "generated-p5min.csv").write_text("\n".join([header, *rows]))
    [result] = backtest(cli, fleet)
    first = events_of(Ledger.open(database, result["ledger"]), PricesForecast)[0].event
    assert first.source == "pre-dispatch and P5MIN"
    assert first.price_per_mwh[0, :2].tolist() == [777, 777]
    assert first.price_per_mwh[0, 3] < 500


def test_without_aemos_forecasts_it_bids_on_past_prices(cli, database, fleet):
    (fleet.parent / "generated-predispatch.csv").unlink()
    [result] = cli("backtest", fleet, "--from", "2025-01-15", "--to", "2025-01-15T00:10", "--json").json[
        "results"
    ]
    ledger = Ledger.open(database, result["ledger"])
    blind, _, informed, _ = (fact.event.bid for fact in events_of(ledger, BidSubmitted))
    assert (blind.band_kw.sum(), blind.max_raise_kw.sum()) == (0, 0)
    assert informed.band_kw.sum() > 0


def test_a_contingency_moves_the_batteries_and_the_meter(cli, database, fleet):
    def last_metered():
        [result] = cli(
            "backtest", fleet, "--from", "2025-01-15T03:00", "--to", "2025-01-15T03:05", "--json"
        ).json["results"]
        ledger = Ledger.open(database, result["ledger"])
        return events_of(ledger, FleetMetered)[0].event, result["by_market"]

    quiet, markets = last_metered()
    calls = "interval_start,raise_called_seconds\n2025-01-15T03:00+10:00,60\n2025-01-15T03:05+10:00,0\n"
    (fleet.parent / "generated-calls.csv").write_text(calls)
    called, _ = last_metered()
    assert markets["raise_6sec"] > 0
    assert called.net_kw[0] == pytest.approx(quiet.net_kw[0] + (5 - quiet.net_kw[0] - load_of_a(fleet)) / 5)
    assert called.stored_kwh[0] < quiet.stored_kwh[0]


def load_of_a(fleet):
    return pd.read_csv(fleet.parent / "generated-profiles.csv").load_kw[3 * 48 + 6]


def test_a_period_beyond_the_data_is_refused_and_stores_nothing(cli, database, fleet):
    refused = cli("backtest", fleet, "--from", "2025-01-15T23:50", "--to", "2025-01-16T01:00", status=2)
    assert "2025-01-16 00:00+10:00: no dispatch price for NSW1" in refused.err
    assert list_ledgers(database) == []
