"""The strategies from the command line, on generated data."""

from dataclasses import replace

import pytest

from ops.examples import local
from pipelines.markets.local import day_ahead
from tests.pipelines.exports import exported_rows
from tests.pipelines.markets.local.cases import DAY, HEADER, TRADED_MWH, results, rival_rows


def test_strategies_are_judged_against_the_actual_orders_and_charged_for_what_they_cannot_deliver(
    cli, street
):
    names = ("multi-range", "risk-neutral", "robust", "hindsight")
    found = results(cli, street, *DAY, *(word for name in names for word in ("--strategy", name)))
    for name in ("multi-range", "robust", "hindsight"):
        assert found[name]["benefit"] == pytest.approx(TRADED_MWH * (200 - 22), abs=1e-6)
    # Its bid at yesterday's price fails, so it has sold energy that it never bought.
    expected = {"day-ahead": 0, "local": 200, "imbalance": -150, "deviation-charge": -30}
    assert found["risk-neutral"]["by_market"] == pytest.approx(
        {k: TRADED_MWH * v for k, v in expected.items()}, abs=1e-6
    )


def test_a_supplied_forecast_counts_only_if_issued_before_the_run(cli, street):
    street.write_text(street.read_text().replace('"rivals.csv"]', '"rivals.csv", "forecast.csv"]'))
    for issued_at, margin in (("2025-01-02T10:00+01:00", 200 - 22), ("2025-01-02T11:30+01:00", 200 - 180)):
        rows = [f"{HEADER},issued_at", *(f"{row},{issued_at}" for row in rival_rows(3, 22))]
        (street.parent / "forecast.csv").write_text("\n".join(rows))
        found = results(cli, street, *DAY, "--strategy", "risk-neutral")
        assert found["risk-neutral"]["benefit"] == pytest.approx(TRADED_MWH * margin, abs=1e-6)


def test_live_runs_bid_clear_dispatch_settle_and_replay(cli, street):
    assert cli("run", "day-ahead", street, "--at", "2025-01-03", "--json").json["gap"] <= 0.01
    cli("run", "imbalance", street, "--at", "2025-01-03T00:00")
    cli("run", "settlement", street, "--at", "2025-01-03")
    curves = exported_rows(cli, "local-curves")
    cleared = [
        (row["side"], float(row["price_per_mwh"]), float(row["period_price_per_mwh"])) for row in curves
    ]
    assert cleared == [("bid", 24.01, 22), ("offer", 159.99, 200)]
    assert cli("replay", "--ledger", "live", "--json").json["different"] == 0
    assert cli("verify", "--ledger", "live", "--json").json["ok"]


def test_without_rivals_a_backtest_says_what_is_missing(cli, street):
    assert (
        "generated_scale"
        in cli("backtest", street, "--from", "2025-01-02", "--to", "2025-01-03", status=2).err
    )


def test_with_no_price_history_the_run_falls_back_on_a_plain_position(cli, street):
    changes = ("--set", "local_market.markets=all", "--set", "local_market.generated_scale=0.001")
    [found] = results(cli, street, "--from", "2025-01-01", "--to", "2025-01-02", *changes).values()
    assert set(found["by_market"]) == {"day-ahead", "imbalance", "deviation-charge"}


def test_only_a_result_that_saw_the_future_is_labelled_so(cli, street, tmp_path):
    both = (*DAY, "--strategy", "robust", "--strategy", "hindsight")
    assert [each["hindsight"] for each in results(cli, street, *both).values()] == [
        [],
        ["strategy hindsight"],
    ]
    study = ("--foresight", "--set", "local_market.forecast_error=0.1", "--report", tmp_path / "report.html")
    printed = cli("backtest", street, *both, *study).out
    assert "Uses hindsight" in printed
    assert "Hindsight in robust: foresight, local_market.forecast_error\n" in printed
    assert "Hindsight in hindsight: foresight, strategy hindsight\n" in printed
    assert "hindsight: local_market.forecast_error" in (tmp_path / "report.html").read_text()


def test_hindsight_cannot_trade_live(cli, street):
    street.write_text(street.read_text().replace("multi-range", "hindsight"))
    assert "only in a backtest" in cli("run", "day-ahead", street, "--at", "2025-01-03", status=2).err


def test_weights_must_add_up_to_one(cli, street):
    refused = cli("backtest", street, *DAY, "--set", "local_market.range_weights=[0.5, 0.6]", status=2)
    assert "add up to 1" in refused.err


@pytest.fixture
def county(tmp_path):
    """The example, cut to two types of each device, around the day on which the clocks go forward."""
    portfolio = local.write(tmp_path, types=2, first_day="2025-03-22", days=11).portfolio
    settings = {"markets": '"all"', "recourse_minutes": 360, "scenarios": 2, "quota_steps": 4}
    changes = [word for key, value in settings.items() for word in ("--set", f"local_market.{key}={value}")]
    return portfolio, "--from", "2025-03-30", "--to", "2025-03-31", *changes


def test_all_markets_with_cars_and_heat_pumps_replay_and_lose_to_hindsight(cli, county, tmp_path):
    report = tmp_path / "report.html"
    found = results(cli, *county, "--strategy", "multi-range", "--strategy", "hindsight", "--report", report)
    ours = found["multi-range"]
    assert ours["hindsight"] == []
    assert ours["benefit"] < found["hindsight"]["benefit"]
    assert all(ours["by_market"][market] != 0 for market in ("local", "day-ahead", "imbalance"))
    assert ours["figures"]["ev_missed_kwh"] == ours["figures"]["cold_degree_hours"] == 0
    assert "forecast quota curve" in report.read_text()
    replayed = cli("replay", "--ledger", ours["ledger"], "--json").json
    assert (replayed["runs"], replayed["different"]) == (7, 0)


def test_a_run_at_its_time_limit_bids_records_its_gap_and_still_replays(cli, county):
    strict = ("gap=0", "absolute_gap=0", "time_limit_s=0")
    [found] = results(
        cli, *county, *(w for each in strict for w in ("--set", f"local_market.{each}"))
    ).values()
    assert found["figures"]["plans_at_time_limit"] == 1
    assert found["figures"]["largest_gap"] > 0
    assert found["figures"]["local_bought_mwh"] > 0
    assert cli("replay", "--ledger", found["ledger"], "--json").json["different"] == 0


def test_a_search_that_is_cut_short_tells_no_other_aggregator_whose_it_was(cli, street, monkeypatch):
    solve = day_ahead.solve
    monkeypatch.setattr(day_ahead, "solve", lambda *arguments: replace(solve(*arguments), timed_out=True))
    cli("run", "day-ahead", street, "--at", "2025-01-03")
    [why] = cli("replay", "--json").json["cut_short"].values()
    assert "street" not in why and "%" not in why
