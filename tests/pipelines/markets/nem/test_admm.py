import pytest

from domain.core.events import OPERATOR, PUBLIC
from domain.core.run_events import RunCompleted
from domain.markets.nem.negotiation.events import LocationalPricesSet, NegotiationEnded
from ops.examples import nem
from persistence.ledger.ledger import Ledger
from tests.pipelines.exports import exported_rows
from tests.pipelines.markets.nem.fleets import events_of


@pytest.fixture(scope="module")
def portfolio(tmp_path_factory):
    return nem.write(tmp_path_factory.mktemp("admm"), homes=24, buses=6, profiles=3).portfolio


@pytest.fixture
def backtest(cli, database, portfolio):
    def run(*settings, strategy="admm", options=(), minutes=15):
        changes = [
            part
            for setting in ('rolling.horizon=["1x5min","5x60min"]', *settings)
            for part in ("--set", setting)
        ]
        period = "--from", "2025-01-15T12:00", "--to", f"2025-01-15T12:{minutes:02}"
        [result] = cli(
            "backtest", portfolio, *period, "--strategy", strategy, *changes, *options, "--json"
        ).json["results"]
        return result, Ledger.open(database, result["ledger"])

    return run


def test_agreed_bids_pass_shaping_uncut_and_replay(cli, backtest):
    result, ledger = backtest()
    figures = result["figures"]
    assert (figures["negotiations_unconverged"], figures["violations_cleared"]) == (0, 0)
    assert figures["export_range_cut_kwh"] + figures["import_range_cut_kwh"] == 0

    ended = events_of(ledger, NegotiationEnded)
    assert [fact.event.warm_started for fact in ended] == [False, True, True]
    assert {fact.party for fact in ended} == {OPERATOR}
    assert {fact.party for fact in events_of(ledger, LocationalPricesSet)} == {PUBLIC}
    assert cli("replay", "--ledger", result["ledger"], "--json").json["different"] == 0

    rows = exported_rows(cli, "locational-prices", "--ledger", result["ledger"])
    assert len(rows) == 3 * 7
    source, *others = (float(row["raise_price_per_mwh"]) for row in rows[:7])
    assert max(others) < source


def test_without_the_network_it_is_the_inelastic_strategy(backtest):
    free, _ = backtest(options=["--ignore-network"])
    inelastic, _ = backtest(strategy="inelastic", options=["--ignore-network"])
    assert free["figures"]["violations_cleared"] == 3
    assert free["benefit"] == pytest.approx(inelastic["benefit"], abs=1e-6)


@pytest.mark.parametrize(
    ("setting", "outcome"),
    [("admm.max_iterations=1", "iteration limit"), ("admm.deadline_seconds=1e-9", "deadline")],
)
def test_an_unconverged_iterate_is_secured_by_shaping(cli, backtest, setting, outcome):
    result, ledger = backtest(setting, minutes=5)
    assert [fact.event.outcome for fact in events_of(ledger, NegotiationEnded)] == [outcome]
    assert result["figures"]["export_range_cut_kwh"] > 0
    assert result["figures"]["violations_cleared"] == 0
    cuts = [cut.where for fact in events_of(ledger, RunCompleted) for cut in fact.event.cuts]
    assert cuts == (["iteration 1 of the negotiation with the feeder"] if outcome == "deadline" else [])
    assert cli("replay", "--ledger", result["ledger"], "--json").json["different"] == 0


def test_the_central_solver_sets_the_same_prices(backtest):
    prices = []
    for solver in ("admm", "central"):
        result, ledger = backtest(f"admm.solver={solver}", minutes=5)
        [ended], [priced] = events_of(ledger, NegotiationEnded), events_of(ledger, LocationalPricesSet)
        assert (ended.event.solver, ended.event.outcome) == (solver, "converged")
        assert result["figures"]["violations_cleared"] == 0
        prices.append(priced.event.price_per_mwh[:, :, 0])
    assert prices[0].std(axis=0).max() > 0.01
    assert prices[0] == pytest.approx(prices[1], abs=0.02)
