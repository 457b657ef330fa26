"""Homes that also trade in the NEM or in Europe."""

from dataclasses import replace

import numpy as np
import pytest

from domain.core.intervals import ALWAYS
from domain.core.known import Known
from domain.markets.nem.events import BidCleared, BidSubmitted, OffersMade, SetPointsIssued
from domain.markets.redispatch.events import AggregatorBidMade, HomesDelivered, ProsumersActivated
from persistence.ledger.ledger import Ledger
from persistence.ledger.sources import Snapshot
from pipelines.fleet.redispatch import by_home_kw
from tests.domain.markets.europe.cases import events, write_portfolio
from tests.pipelines.exports import exported
from tests.pipelines.markets.redispatch.cases import DEAR_BIDS, two_buses


@pytest.fixture
def backtest(cli, database, shared, tmp_path):
    """A shared case with its homes moved behind a line that is always overloaded."""

    def run(case, start, end, strategy):
        folder = shared / "cases" / case
        header, *homes = (folder / "homes.csv").read_text().splitlines()
        (tmp_path / "homes.csv").write_text(
            "\n".join([header, *(row.replace(",,1,", ",2,1,") for row in homes)])
        )
        (tmp_path / "grid.m").write_text(two_buses())
        (tmp_path / "bids.csv").write_text(DEAR_BIDS)
        text = (folder / "portfolio.toml").read_text().replace('"../', f'"{folder}/../')
        path = tmp_path / "portfolio.toml"
        path.write_text(text + '[grid]\ncase = "grid.m"\n[redispatch]\nbids = "bids.csv"\n')
        arguments = ("--from", start, "--to", end, "--strategy", strategy, "--json")
        (result,) = cli("backtest", path, *arguments).json["results"]
        assert cli("replay", "--ledger", result["ledger"], "--json").json["different"] == 0
        bills = exported(cli, "bills", result["ledger"])
        # Each of a home's lines is rounded to cents.
        assert (bills["bill"] + bills["wear"]).sum() == pytest.approx(
            -result["benefit"], abs=0.01 * len(bills)
        )
        return result, Known(Snapshot(Ledger.open(database, result["ledger"]), case))

    return run


def delivered_shares(known):
    return [fact.event.share for fact in known.between(HomesDelivered, ALWAYS)]


def test_an_activated_nem_battery_holds_its_power_and_sells_no_reserve(backtest):
    result, known = backtest("battery-nem", "2021-01-18T00:00", "2021-01-18T03:00", "elastic")
    activations = known.between(ProsumersActivated, ALWAYS, topic="homes")
    assert activations
    for activated in activations:
        set_points = [fact.event.set_points for fact in known.between(SetPointsIssued, activated.interval)]
        assert [one.battery_kw[0] for one in set_points] == pytest.approx(
            [activated.event.split.change_kw[0]] * 12
        )
        assert not any(
            fact.event.award.reserve_kw.any() for fact in known.between(BidCleared, activated.interval)
        )
    assert delivered_shares(known) == pytest.approx([1] * len(activations))
    assert result["by_market"]["redispatch"] == pytest.approx(
        sum(a.event.award.cost_per_hour for a in activations)
    )


def test_european_homes_deliver_every_activation_beside_their_day_ahead_plan(backtest):
    result, known = backtest("community-nl", "2023-06-29", "2023-06-30", "flex")
    activations = known.between(ProsumersActivated, ALWAYS, topic="homes")
    assert any(np.abs(fact.event.split.baseline_kw).max() > 0 for fact in activations)
    assert delivered_shares(known) == pytest.approx([1] * len(activations))
    assert result["by_market"]["redispatch"] == pytest.approx(
        sum(a.event.award.cost_per_hour for a in activations)
    )


def test_a_european_home_that_exports_reaches_the_grid_by_its_generation_factors(cli, live, tmp_path):
    """Only exports cross at bus 2, where they relieve the line. At noon, one home exports and one imports."""
    homes = "home,aggregator,bus,profile,pv_kw,battery_kw,battery_kwh,wear_cost_per_mwh\n"
    homes += "sunny,one,n,p,3,2,10,500\nshaded,one,n,p,0,2,10,500\n"
    grid = '[grid]\ncase = "grid.m"\n[grid.distribution]\nfactors = "factors.csv"'
    path = write_portfolio(tmp_path, homes=homes, tables=grid)
    (tmp_path / "grid.m").write_text(two_buses())
    (tmp_path / "factors.csv").write_text("node,bus,tgdf,tldf\nn,1,0,1\nn,2,1,0\n")
    cli("run", "day-ahead", path, "--at", "2024-01-10")
    cli("run", "congestion", path, "--at", "2024-01-10T12:00")
    [made] = events(live, AggregatorBidMade)
    assert (made.split.prosumer.tolist(), made.bid.buses) == (["sunny"], (2,))
    assert made.bid.change_mw == pytest.approx((0.002,))


def test_homes_on_a_feeder_offer_no_more_than_it_can_carry(cli, database, shared, tmp_path):
    folder = shared / "cases/feeder-69"
    (tmp_path / "grid.m").write_text(two_buses())
    (tmp_path / "bids.csv").write_text(DEAR_BIDS)
    text = (folder / "portfolio.toml").read_text().replace('"homes.csv"', f'"{folder}/homes.csv"')
    path = tmp_path / "portfolio.toml"
    path.write_text(
        text.replace('"../', f'"{folder}/../')
        + f'[grid]\ncase = "grid.m"\n[grid.distribution]\ncase = "{shared}/data/networks/case69.m"\n'
        "connection_points = [{ distribution_bus = 1, bus = 2 }]\n"
        '[redispatch]\nbids = "bids.csv"\ninterval_minutes = 15\n'
    )
    arguments = ("--from", "2021-01-22T12:00", "--to", "2021-01-22T12:30", "--strategy", "elastic", "--json")
    (result,) = cli("backtest", path, *arguments).json["results"]
    known = Known(Snapshot(Ledger.open(database, result["ledger"]), "feeder-69"))
    first = known.between(ProsumersActivated, ALWAYS, topic="homes")[0]
    then = replace(known, as_of=first.known_at)
    made, secured = then.latest(OffersMade).event, then.latest(BidSubmitted).event.bid
    export_kw = made.homes.sum_by_node(
        made.pv_kw - made.load_kw + by_home_kw(first.event.split, made.homes)[1]
    )
    at_rest_kw = made.homes.sum_by_node(made.pv_kw - made.load_kw)
    assert (export_kw <= np.maximum(secured.highest_kw, at_rest_kw) + 1e-6).all()
    assert export_kw.sum() > at_rest_kw.sum()
    assert result["figures"]["violations_cleared"] == 0
