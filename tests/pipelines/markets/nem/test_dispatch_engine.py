"""Backtests whose bids clear in the engine."""

from datetime import datetime

import numpy as np
import pytest

from domain.core.intervals import ALWAYS
from domain.core.known import Known
from domain.markets.nem.dispatch_engine.events import MarketDispatched
from domain.markets.nem.events import BidCleared, BidSubmitted, FleetMetered
from ops.examples.aemo_bid_tables import write_tables
from ops.examples.nem_data import write_prices
from persistence.ledger.ledger import Ledger
from persistence.ledger.sources import Snapshot


def test_the_rolling_run_clears_and_settles_in_the_engine(cli, database, shared, tmp_path):
    (tmp_path / "homes.csv").write_text(
        "home,aggregator,scale,battery_kw,battery_kwh,initial_kwh\na,one,30000,5,10,9\nb,two,1,5,10,5\n"
    )
    path = tmp_path / "portfolio.toml"
    path.write_text(
        f'name = "fleet"\nmarket = "nem"\nzone = "NSW1"\nhomes = "homes.csv"\n'
        f'data = ["{shared}/data/aemo/bids-2022-01-01"]\n[rolling]\nclearing = "engine"\n'
    )
    period = ("--from", "2022-01-01T01:00", "--to", "2022-01-01T01:30")
    (result,) = cli("backtest", path, *period, "--strategy", "elastic", "--json").json["results"]
    known = Known(Snapshot(Ledger.open(database, result["ledger"]), "fleet"))
    dispatched = known.between(MarketDispatched, ALWAYS)
    assert [fact.event.units_left_out for fact in dispatched] == [("ASTFG1V1",)] * 6
    reserve_income = 0
    for fact in dispatched:
        for party in ("one", "two"):
            award = known.require(BidCleared, fact.interval, party=party).award
            bid = known.require(BidSubmitted, fact.interval, party=party).bid
            assert award.energy_price_per_mwh == fact.event.price_per_mwh[0, 0]
            assert bid.min_kw <= award.energy_kw <= bid.max_kw
            reserve_income += np.nansum(award.reserve_kw[:, 0] * award.service_price_per_mwh) / 12_000
    paid = sum(amount for name, amount in result["by_market"].items() if name.startswith(("raise", "lower")))
    assert 0 < paid == pytest.approx(reserve_income)
    assert cli("replay", "--ledger", result["ledger"], "--json").json["different"] == 0


def test_a_unit_under_the_nems_rules_clears_in_a_generated_market(cli, database, tmp_path):
    (tmp_path / "market").mkdir()
    write_tables(tmp_path / "market", datetime(2022, 1, 1, 6), intervals=2, units=40)
    write_prices(tmp_path / "market", datetime(2021, 12, 30), days=3)
    (tmp_path / "homes.csv").write_text("home,aggregator,scale,battery_kw,battery_kwh\na,one,1500,5,10\n")
    (tmp_path / "portfolio.toml").write_text(
        'name = "fleet"\nmarket = "nem"\nzone = "NSW1"\nhomes = "homes.csv"\ndata = ["market"]\n'
        '[rolling]\nclearing = "engine"\nbid_rules = "nem"\n'
    )
    period = ("--from", "2022-01-01T06:00", "--to", "2022-01-01T06:10")
    (result,) = cli("backtest", tmp_path / "portfolio.toml", *period, "--json").json["results"]
    known = Known(Snapshot(Ledger.open(database, result["ledger"]), "fleet"))
    assert len(known.between(MarketDispatched, ALWAYS)) == len(known.between(BidCleared, ALWAYS)) == 2
    for cleared in known.between(BidCleared, ALWAYS):
        bid = known.require(BidSubmitted, cleared.interval).bid
        assert bid.band_kw.sum() > 0 and not (bid.band_kw % 1000).any()
        metered_kw = known.require(FleetMetered, cleared.interval).net_kw.sum()
        assert metered_kw == pytest.approx(cleared.event.award.energy_kw.sum(), abs=1e-3)
