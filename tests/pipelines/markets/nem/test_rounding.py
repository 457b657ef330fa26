"""A large fleet decides in whole watts and cents: what that changes, and what it saves."""

import numpy as np
import pytest

from domain.markets.nem.events import BidCleared, BidSubmitted, OffersMade, SetPointsIssued
from ops.examples import nem
from persistence.ledger.ledger import Ledger
from tests.pipelines.markets.nem.fleets import events_of

HOMES = 600
NOON = ("--from", "2025-01-15T12:00", "--to", "2025-01-15T12:30")


def events(ledger, event_type):
    return [fact.event for fact in events_of(ledger, event_type)]


def decided_bytes(ledger):
    sql = (
        "SELECT sum(length(data)) FROM arrays WHERE ledger_id = %(ledger)s AND hash IN (SELECT"
        " (regexp_matches(payload, '[0-9a-f]{64}', 'g'))[1] FROM events WHERE ledger_id = %(ledger)s"
        " AND type IN ('OffersMade', 'BidPrepared', 'BidShaped', 'BidCleared', 'SetPointsIssued'))"
    )
    return ledger.query(sql)[0][0]


def test_rounding_costs_next_to_nothing_keeps_every_promise_and_saves_most_of_the_storage(
    cli, database, tmp_path
):
    portfolio = nem.write(tmp_path, homes=HOMES, buses=40, battery_share=1.0, strategy="elastic").portfolio
    sweep = ("--sweep", "rolling.round_from_homes=0,100", "--jobs", 1, "--json")
    exact, rounded = cli("backtest", portfolio, *NOON, *sweep).json["results"]
    ledger = Ledger.open(database, rounded["ledger"])

    # A watt at every home for half an hour, at 300/MWh.
    assert rounded["benefit"] == pytest.approx(exact["benefit"], abs=HOMES * 1e-6 * 0.5 * 300)
    assert rounded["figures"]["violations_cleared"] == 0
    assert decided_bytes(ledger) < 0.5 * decided_bytes(Ledger.open(database, exact["ledger"]))
    assert cli("replay", "--ledger", ledger.name, "--json").json["different"] == 0
    kinds = (OffersMade, BidSubmitted, BidCleared, SetPointsIssued)
    for made, submitted, cleared, issued in zip(*(events(ledger, each) for each in kinds), strict=True):
        bid, award, told, homes = submitted.bid, cleared.award, issued.set_points, made.homes
        for kw in (bid.band_kw, told.battery_kw, told.raise_kw):
            assert np.array_equal(kw, kw.round(3))
        assert not (np.diff(bid.band_price_per_mwh, axis=1) <= 0).any()
        assert homes.sum_by_node(told.net_kw(made.load_kw, made.pv_kw)) == pytest.approx(
            award.energy_kw, abs=1e-9
        )
        assert (homes.sum_by_node(told.raise_kw) >= award.raise_kw - 1e-9).all()
        assert (np.abs(told.battery_kw) <= homes.battery_kw).all()


def test_rounding_keeps_the_reserve_that_was_negotiated(cli, database, tmp_path):
    portfolio = nem.write(tmp_path, homes=120, buses=10, battery_share=0.7, strategy="admm").portfolio
    short = ("--set", 'rolling.horizon=["1x5min","2x30min"]', "--from", NOON[1], "--to", "2025-01-15T12:05")
    sweep = ("--sweep", "rolling.round_from_homes=0,1", "--jobs", 1, "--json")
    results = cli("backtest", portfolio, *short, *sweep).json["results"]
    exact, rounded = (events(Ledger.open(database, each["ledger"]), OffersMade) for each in results)
    for before, after in zip(exact, rounded, strict=True):
        ceiling_kw = before.offers.raise_ceiling_kw
        assert (ceiling_kw < before.offers.power_kw(before.offers.segment_kw) - 1).any()
        assert after.offers.raise_ceiling_kw == pytest.approx(ceiling_kw, abs=0.01)
