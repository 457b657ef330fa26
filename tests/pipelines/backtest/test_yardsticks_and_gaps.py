"""What stands beside a backtest's benefit, and how it passes gaps in prices."""

import re

import pandas as pd
import pytest

from domain.markets.europe.events import PositionSubmitted
from persistence.ledger.ledger import Ledger
from tests.domain.markets.europe.cases import write_portfolio
from tests.pipelines.markets.nem.fleets import events_of, rewrite, write_fleet

EVENING = ("--from", "2025-01-15T19:30", "--to", "2025-01-15T20:30")
DAYS = ("--from", "2024-01-09", "--to", "2024-01-12", "--strategy", "day-ahead")
SKIP, FILL = (("--set", f"backtest.price_gaps={choice}") for choice in ("skip", "fill"))


def backtest(cli, *arguments):
    return cli("backtest", *arguments, "--json").json["results"]


def table(cli, name, result):
    return pd.DataFrame(cli("export", name, "--ledger", result["ledger"], "--json").json["rows"])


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


@pytest.fixture
def gappy_fleet(tmp_path):
    """It lacks the prices from 19:50 to 20:00."""
    fleet = write_fleet(tmp_path)
    rewrite(tmp_path / "generated-dispatch.csv", lambda prices: prices.drop([238, 239]))
    return fleet


@pytest.mark.parametrize(("choice", "treatment", "count"), [(SKIP, "skipped", 10), (FILL, "filled", 12)])
def test_a_short_gap_in_dispatch_prices_is_passed_and_reported(cli, gappy_fleet, choice, treatment, count):
    report = gappy_fleet.parent / "report.html"
    [result] = backtest(cli, gappy_fleet, *EVENING, *choice, "--report", report)
    gap = {"start": "2025-01-15T09:50:00Z", "end": "2025-01-15T10:00:00Z"}
    treated = {"treatment": treatment, "left_out_minutes": 5 * (12 - count)}
    assert result["price_gaps"] == [{"feed": "nem_dispatch", **gap, **treated}]
    given = pd.read_csv(gappy_fleet.parent / "generated-dispatch.csv").RRP[234:244].tolist()
    cleared = table(cli, "clearings", result).query("market == 'energy' and aggregator == 'north'")
    assert cleared["price_per_mwh"].tolist() == given[:4] + given[3:4] * (count - 10) + given[4:]
    said = f"1 gap in prices {treatment}, 10 min in all"
    assert said in report.read_text() and said in cli("backtest", gappy_fleet, *EVENING, *choice).out
    assert cli("replay", "--ledger", result["ledger"], "--json").json["different"] == 0
    assert cli("verify", "--ledger", result["ledger"], "--json").json["ok"]


def test_a_gap_is_refused_unless_it_is_short_and_passing_it_is_asked_for(cli, gappy_fleet):
    assert "backtest.price_gaps=skip" in cli("backtest", gappy_fleet, *EVENING, status=2).err
    strict = (*FILL, "--set", "backtest.longest_gap_minutes=5")
    refusal = cli("backtest", gappy_fleet, *EVENING, *strict, status=2).err
    assert "no price from 2025-01-15T19:50+10:00 to 2025-01-15T20:00+10:00" in refusal
    inside = ("--from", "2025-01-15T19:50", "--to", "2025-01-15T20:00")
    assert "leave nothing" in cli("backtest", gappy_fleet, *inside, *SKIP, status=2).err
    rewrite(gappy_fleet.parent / "generated-dispatch.csv", lambda prices: prices[238:])
    from_the_gap = ("--from", "2025-01-15T19:50", "--to", "2025-01-15T20:30")
    assert "none just before" in cli("backtest", gappy_fleet, *from_the_gap, *FILL, status=2).err


@pytest.mark.parametrize("file", ["day-ahead.csv", "imbalance.csv"])
def test_a_european_gap_is_filled_or_costs_its_day(cli, tmp_path, file):
    """Days are alike and prices level within each hour, so filling restores the price that was there."""
    street = write_portfolio(tmp_path)
    [whole] = backtest(cli, street, *DAYS, "--foresight")
    rewrite(tmp_path / file, lambda prices: prices.drop([2 * 96 + 41, 2 * 96 + 42]))
    [filled], [skipped] = (backtest(cli, street, *DAYS, "--foresight", *choice) for choice in (FILL, SKIP))
    assert filled["benefit"] == whole["benefit"] != 0
    assert skipped["benefit"] == pytest.approx(whole["benefit"] * 2 / 3)
    assert [len(each["price_gaps"]) for each in (whole, filled, skipped)] == [0, 1, 1]
    assert [each["price_gaps"][0]["left_out_minutes"] for each in (filled, skipped)] == [0, 1440]
    assert "which left out 1 d of trading" in cli("backtest", street, *DAYS, "--foresight", *SKIP).out


def test_a_price_carried_into_the_next_hour_leaves_the_products_hourly(cli, database, tmp_path):
    street = write_portfolio(tmp_path)
    rewrite(tmp_path / "day-ahead.csv", lambda prices: prices.drop([2 * 96 + 3, 2 * 96 + 4]))
    [result] = backtest(cli, street, *DAYS, *FILL)
    positions = events_of(Ledger.open(database, result["ledger"]), PositionSubmitted)
    assert len(result["price_gaps"]) == 1 and len(positions) >= 3
    assert {fact.event.product_minutes for fact in positions} == {60}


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
