"""What stands beside a backtest's benefit."""

import re

import pandas as pd
import pytest

from tests.domain.markets.europe.cases import write_portfolio
from tests.pipelines.backtest.backtests import DAYS, EVENING, backtest, table
from tests.pipelines.markets.nem.fleets import rewrite, write_fleet


def test_a_nem_homes_yardsticks_follow_from_its_files(cli, tmp_path):
    """After dark, a battery left to itself covers the whole load, so self-consumption costs only wear."""
    fleet = write_fleet(tmp_path)
    rewrite(tmp_path / "homes.csv", lambda homes: homes[homes.home == "a"].assign(pv_kw=0))
    report = tmp_path / "report.html"
    ours, perfect = backtest(
        cli, fleet, *EVENING, "--strategy", "elastic", "--strategy", "perfect", "--report", report
    )

    profile = pd.read_csv(tmp_path / "generated-profiles.csv").query("profile == 'p1'")
    load_kwh = profile.load_kw[3 * 48 + 39 : 3 * 48 + 41].sum() / 2
    gains = [each["benefit"] + 20 * load_kwh / 1000 for each in (ours, perfect)]
    assert [each["gain_over_self_consumption"] for each in (ours, perfect)] == pytest.approx(gains, abs=1e-6)
    assert [ours["share_of_perfect"], perfect["share_of_perfect"]] == pytest.approx([gains[0] / gains[1], 1])
    mean_price = pd.read_csv(tmp_path / "generated-dispatch.csv").RRP[234:246].mean()
    gained_kwh = ours["figures"]["stored_at_end_kwh"] - 5
    assert (
        ours["stored_energy_value"] == pytest.approx(gained_kwh * 0.9**0.5 * mean_price / 1000, abs=1e-3) != 0
    )
    assert f"{ours['share_of_perfect']:.1%}" in report.read_text()
    printed = cli("backtest", fleet, *EVENING).out
    assert "Gain over self-consumption" in printed and "Share of perfect" not in printed


@pytest.mark.parametrize("market", ["nem", "europe"])
def test_the_gain_over_self_consumption_is_what_the_homes_bills_save(cli, tmp_path, market):
    arguments = (write_fleet(tmp_path), *EVENING) if market == "nem" else (write_portfolio(tmp_path), *DAYS)
    [result] = backtest(cli, *arguments)
    saving = table(cli, "bills", result)["saving"]
    # Each of a home's two bills and two amounts of wear is rounded to cents.
    assert result["gain_over_self_consumption"] == pytest.approx(saving.sum(), abs=0.02 * len(saving))
    assert result["share_of_perfect"] is None


def test_only_the_same_case_has_a_share_of_perfect_foresight(cli, tmp_path):
    fleet, report = write_fleet(tmp_path), tmp_path / "report.html"
    elastic, perfect = backtest(cli, fleet, *EVENING, "--strategy", "elastic", "--strategy", "perfect")
    share = elastic["gain_over_self_consumption"] / perfect["gain_over_self_consumption"]
    what_if = cli("replay", "--ledger", elastic["ledger"], "--set", "strategy=perfect", "--json").json
    assert what_if["before"]["share_of_perfect"] == pytest.approx(share)

    [no_reserve] = backtest(cli, fleet, *EVENING, "--set", "rolling.fcas=[]")
    rewrite(tmp_path / "homes.csv", lambda homes: homes.assign(battery_kw=homes.battery_kw / 2))
    [smaller] = backtest(cli, fleet, *EVENING)
    ledgers = [
        word for each in (elastic, perfect, no_reserve, smaller) for word in ("--ledger", each["ledger"])
    ]
    cli("report", report, *ledgers)
    [row] = re.findall(r"Share of perfect.*?</tr>", report.read_text(), re.DOTALL)
    assert re.findall(r"<td>([^<]+)<span", row) == [f"{share:.1%}", "100.0%", "–", "–"]
