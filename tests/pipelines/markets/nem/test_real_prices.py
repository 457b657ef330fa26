import pytest

from tests.timing import AT_ONCE

WEEK = ("--from", "2021-01-18", "--to", "2021-01-25")


@pytest.mark.parametrize(
    ("strategy", "benefit"), [("inelastic", 12.76), ("elastic", 35.64), ("perfect", 39.95)]
)
def test_battery_nem_earns_what_a_separate_program_found(cli, shared, strategy, benefit):
    portfolio = shared / "cases/battery-nem/portfolio.toml"
    [result] = cli("backtest", portfolio, *WEEK, *AT_ONCE, "--strategy", strategy, "--json").json["results"]
    assert result["benefit"] == pytest.approx(benefit, abs=0.005)
    if strategy == "elastic":
        assert cli("verify", "--ledger", result["ledger"], "--json").json["ok"]
        assert cli("replay", "--ledger", result["ledger"], "--json").json["different"] == 0


def test_stochastic_earns_what_a_simulation_outside_the_ledger_found(cli, shared):
    """It shares the backward pass and parts of the fit, but builds its own forecasts and clears the battery."""
    portfolio, days = (
        shared / "cases/battery-nem/portfolio.toml",
        ("--from", "2021-01-21", "--to", "2021-01-23"),
    )
    [result] = cli("backtest", portfolio, *days, "--strategy", "stochastic", "--json").json["results"]
    assert result["hindsight"] == []
    assert result["benefit"] == pytest.approx(15.597, abs=0.005)
