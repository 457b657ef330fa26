"""How a backtest passes gaps in prices."""

import pandas as pd
import pytest

from domain.markets.europe.events import PositionSubmitted
from persistence.ledger.ledger import Ledger
from tests.domain.markets.europe.cases import write_portfolio
from tests.pipelines.backtest.backtests import DAYS, EVENING, backtest, table
from tests.pipelines.markets.nem.fleets import events_of, rewrite, write_fleet

SKIP, FILL = (("--set", f"backtest.price_gaps={choice}") for choice in ("skip", "fill"))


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
