"""The day-ahead and settlement runs and the two strategies, from the command line."""

from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from domain.accounting.events import EntriesPosted
from domain.assets.events import DevicesMeasured, HomesScheduled, MetersRead
from domain.core.intervals import ALWAYS, Interval
from domain.core.quarter_hours import MARKET_TIMEZONE
from domain.forecasting.events import ForecastIssued
from domain.markets.europe.events import PositionCleared, PositionSubmitted, StatementIssued
from domain.markets.europe.market_rules import price_limits_per_mwh
from ops.examples import europe
from persistence.ledger.ledger import Ledger
from pipelines.markets.europe.strategies import FLEX
from pipelines.portfolio.file import load_portfolio
from pipelines.queries.results import open_view
from tests.domain.markets.europe.cases import BATTERY, events, known_in, stamps, write_portfolio


def backtest(cli, portfolio, start, end, *options):
    return cli("backtest", portfolio, "--from", start, "--to", end, *options, "--json").json["results"]


@pytest.mark.parametrize(
    ("start", "end", "benefit"), [("2023-06-29", "2023-07-06", 13.9466), ("2023-10-26", "2023-11-02", 6.0185)]
)
def test_battery_nl_gives_its_figures(cli, shared, start, end, benefit):
    [result] = backtest(
        cli, shared / "cases/battery-nl/portfolio.toml", start, end, "--strategy", "day-ahead", "--foresight"
    )
    assert result["benefit"] == pytest.approx(benefit, abs=5e-5)


@pytest.mark.parametrize(
    ("day", "minutes", "products", "quarters"),
    [
        ("2024-03-31", 60, 23, 92),
        ("2024-10-27", 60, 25, 100),
        ("2025-10-26", 15, 100, 100),
        ("2025-10-01", 60, 96, 96),
    ],
)
def test_products_follow_the_market_and_the_clock(cli, live, tmp_path, day, minutes, products, quarters):
    portfolio = write_portfolio(tmp_path, pd.Timestamp(day) - pd.Timedelta(days=2), 3, minutes)
    assert cli("run", "day-ahead", portfolio, "--at", day, "--json").json["products"] == products
    cli("run", "settlement", portfolio, "--at", day)
    [submitted] = known_in(live).between(PositionSubmitted, ALWAYS)
    assert (
        submitted.known_at.astimezone(MARKET_TIMEZONE).hour == 11
        and submitted.known_at < submitted.interval.start
    )
    [cleared], [scheduled], [measured] = (
        events(live, kind, ALWAYS) for kind in (PositionCleared, HomesScheduled, DevicesMeasured)
    )
    assert len(cleared.power_kw) == quarters
    assert np.ptp(scheduled.power_kw.reshape(2, products, -1), axis=2).max() < 1e-9
    assert measured.state_kwh == pytest.approx([5, 2]) and np.ptp(measured.battery_kwh) > 10


@pytest.mark.parametrize(("within_the_hour", "products"), [(0.0, 24), (0.01, 96)])
def test_an_hourly_price_in_every_quarter_hour_is_an_hourly_product(cli, tmp_path, within_the_hour, products):
    portfolio, starts = write_portfolio(tmp_path), stamps("2024-01-08", 3)
    price = 50 + starts.hour + within_the_hour * (starts.minute == 30)
    pd.DataFrame({"day_ahead_price": price}, starts).to_csv(tmp_path / "day-ahead.csv")
    assert cli("run", "day-ahead", portfolio, "--at", "2024-01-10", "--json").json["products"] == products


def test_price_limits_go_by_delivery_day(tmp_path):
    portfolio = load_portfolio(write_portfolio(tmp_path)).portfolio
    days = (Interval.local_day(date(2026, 5, day), MARKET_TIMEZONE) for day in (28, 29))
    assert [price_limits_per_mwh(portfolio, day) for day in days] == [(-500, 4000), (-600, 4000)]


def test_a_price_beyond_the_limits_is_not_cleared(cli, tmp_path):
    portfolio = write_portfolio(tmp_path)
    prices = pd.read_csv(tmp_path / "day-ahead.csv", index_col=0)
    prices.iloc[2 * 96 + 5] = -550
    prices.to_csv(tmp_path / "day-ahead.csv")
    assert (
        "outside the limits of -500 to 4000"
        in cli("run", "day-ahead", portfolio, "--at", "2024-01-10", status=2).err
    )


def test_nothing_published_after_a_decision_changes_it(cli, database, tmp_path):
    """Day-ahead prices differ from the delivery day on, and all else from the hour of the bid."""
    decided = []
    for name, factor in (("same", 1), ("changed", -3)):
        (folder := tmp_path / name).mkdir()
        portfolio = write_portfolio(folder)
        for file, first_row in (("day-ahead", 192), ("imbalance", 140), ("profiles", 140)):
            table = pd.read_csv(folder / f"{file}.csv", index_col=0)
            table.iloc[first_row:, -1] *= factor if file != "profiles" else 1 / abs(factor)
            table.to_csv(folder / f"{file}.csv")
        [result] = backtest(cli, portfolio, "2024-01-10", "2024-01-11", "--strategy", "day-ahead")
        ledger = Ledger.open(database, result["ledger"])
        [short] = events(ledger, ForecastIssued, topic="imbalance.imbalance_short_price")
        decided.append(
            (
                events(ledger, PositionSubmitted)[0].power_kw.tolist(),
                short.expected.tolist(),
                result["benefit"],
            )
        )
    assert decided[0][:2] == decided[1][:2] and decided[0][2] != decided[1][2]


def test_a_users_forecast_replaces_ours_if_it_came_before_the_bid(cli, live, tmp_path):
    portfolio, starts = write_portfolio(tmp_path), stamps("2024-01-10", 1)
    for name, issued_at, dear_hour in (
        ("early", "2024-01-09T09:00+01:00", 3),
        ("late", "2024-01-09T11:30+01:00", 9),
    ):
        price = np.where(starts.hour == dear_hour, 900, 50)
        pd.DataFrame({"issued_at": issued_at, "day_ahead_price": price}, starts).to_csv(
            tmp_path / f"{name}.csv"
        )
        cli("ingest", portfolio, tmp_path / f"{name}.csv")
    cli("run", "day-ahead", portfolio, "--at", "2024-01-10")
    assert events(live, ForecastIssued, topic="day_ahead.day_ahead_price")[0].source == "supplied"
    assert np.flatnonzero(events(live, HomesScheduled)[0].power_kw[0] > 1e-6).tolist() == [12, 13, 14, 15]


def test_a_first_day_with_no_history_is_settled_as_imbalance(cli, tmp_path):
    portfolio = write_portfolio(tmp_path, homes=BATTERY + "a,one,p,0,5,10,0.9,5\n")
    [result] = backtest(cli, portfolio, "2024-01-08", "2024-01-09", "--strategy", "day-ahead")
    short = pd.read_csv(tmp_path / "imbalance.csv")["imbalance_short_price"][:96]
    assert result["by_market"] == {"day-ahead": 0, "imbalance": pytest.approx(-0.5 * short.sum() / 4000)}


def test_without_imbalance_prices_flex_keeps_to_the_schedule(cli, tmp_path):
    portfolio = write_portfolio(
        tmp_path, homes=BATTERY + "a,one,,0,5,10,0.9,5\n", tables="community.imbalance_minutes = 60"
    )
    portfolio.write_text(portfolio.read_text().replace(', "imbalance.csv", "profiles.csv"', ""))
    prices = pd.read_csv(tmp_path / "day-ahead.csv", index_col=0)
    prices.iloc[200:204] = 900
    prices.to_csv(tmp_path / "day-ahead.csv")
    [result] = backtest(cli, portfolio, "2024-01-10", "2024-01-11", "--strategy", "flex")
    assert result["by_market"]["imbalance"] == 0 != result["benefit"]


def test_a_missed_gate_leaves_the_day_to_imbalance(cli, live, tmp_path):
    portfolio = write_portfolio(tmp_path, homes=BATTERY + "a,one,p,0,5,10,0.9,5\n")
    assert (
        "run day-ahead for that day first"
        in cli("run", "settlement", portfolio, "--at", "2024-01-10", status=1).err
    )
    cli("run", "day-ahead", portfolio, "--at", "2024-01-09")
    cli("run", "settlement", portfolio, "--at", "2024-01-10")
    quantities = {entry.market: entry.quantity_mwh for entry in events(live, EntriesPosted)[0].entries}
    assert quantities == {"day-ahead": 0, "imbalance": pytest.approx(-0.012)}


def test_a_revised_reading_or_price_is_corrected_and_the_first_statement_stays(cli, live, tmp_path):
    portfolio = write_portfolio(tmp_path)
    cli("run", "day-ahead", portfolio, "--at", "2024-01-10")
    settle = ("run", "settlement", portfolio, "--at", "2024-01-10")
    cli(*settle)
    cli(*settle)
    [first], [read] = events(live, StatementIssued), events(live, MetersRead)

    hour = stamps("2024-01-10", 1)[52:56]
    pd.DataFrame({"home": "b", "net_kw": read.net_kw[1, 52:56] - 10}, hour).to_csv(tmp_path / "meter.csv")
    cli("ingest", portfolio, tmp_path / "meter.csv")
    cli(*settle)
    pd.DataFrame({"imbalance_long_price": 0, "imbalance_short_price": 1131.3}, hour).to_csv(
        tmp_path / "revised.csv"
    )
    cli("ingest", portfolio, tmp_path / "revised.csv")
    cli(*settle)

    posted, statements = events(live, EntriesPosted), events(live, StatementIssued)
    # 10 kWh more at the short price of 131.30, which then rises by 1,000.
    assert [(each.correction, each.benefit) for each in posted[1:]] == [
        (True, Decimal("-1.313")),
        (True, -10),
    ]
    assert [each.revision for each in statements] == [1, 2, 3] and statements[0].total == first.total
    assert (statements[2].cents - first.cents).sum(axis=1) == pytest.approx([0, -1131.3, 0], abs=1)
    assert statements[2].total == round(sum(each.benefit for each in posted), 2)
    assert cli("replay", "--ledger", "live", "--json").json["different"] == 0


def metered_portfolio(folder, days):
    """Home b has no profile, only a meter that reads 2 kW of import."""
    portfolio = write_portfolio(folder, homes=BATTERY + "a,one,p,0,0,0,0.9,0\nb,one,,0,5,10,0.9,5\n")
    pd.DataFrame({"home": "b", "net_kw": -2.0}, stamps("2024-01-08", days, 30)).to_csv(folder / "meter.csv")
    portfolio.write_text(portfolio.read_text().replace('"profiles.csv"', '"profiles.csv", "meter.csv"'))
    return portfolio


def test_a_backtest_adds_the_devices_to_a_homes_past_meter_readings(cli, tmp_path):
    [result] = backtest(
        cli, metered_portfolio(tmp_path, 3), "2024-01-10", "2024-01-11", "--strategy", "day-ahead"
    )
    assert result["by_market"]["imbalance"] == 0
    assert result["figures"]["forecast_errors"]["home_net_kw"]["mae"] == 0


def test_a_live_meter_includes_the_devices_and_a_silent_one_is_not_read_as_zero(cli, live, tmp_path):
    portfolio = metered_portfolio(tmp_path, 2)
    cli("run", "day-ahead", portfolio, "--at", "2024-01-10")
    settle = ("run", "settlement", portfolio, "--at", "2024-01-10")
    assert "Provisional: imbalance" in cli(*settle).out
    assert events(live, MetersRead)[0].net_kw[1].sum() < 0
    net_kw = events(live, HomesScheduled)[0].power_kw[0] - 2
    pd.DataFrame({"home": "b", "net_kw": net_kw}, stamps("2024-01-10", 1)).to_csv(tmp_path / "late.csv")
    cli("ingest", portfolio, tmp_path / "late.csv")
    cli(*settle)
    assert events(live, MetersRead)[-1].net_kw[1] == pytest.approx(net_kw)
    cli("run", "day-ahead", portfolio, "--at", "2024-01-12")
    assert events(live, ForecastIssued, ALWAYS, topic="meter.net_kw")[-1].expected == pytest.approx(-2)


def test_a_batterys_own_report_replaces_its_simulated_state(cli, live, tmp_path):
    portfolio = write_portfolio(tmp_path, homes=BATTERY + "a,one,p,0,5,10,0.9,5\n")
    pd.DataFrame({"home": "a", "stored_kwh": [0, 0]}, stamps("2024-01-10", 1)[34:36]).to_csv(
        tmp_path / "state.csv"
    )
    cli("ingest", portfolio, tmp_path / "state.csv")
    cli("run", "day-ahead", portfolio, "--at", "2024-01-10")
    result = cli("run", "imbalance", portfolio, "--at", "2024-01-10T09:00", "--json").json
    assert events(live, DevicesMeasured)[0].state_kwh[0] > 9
    assert (result["up_kw"], result["down_kw"]) == (0, 5)
    assert "too late" in cli("run", "imbalance", portfolio, "--at", "2024-01-10T08:00", status=2).err


def test_the_example_keeps_every_promise_under_foresight(cli, tmp_path):
    example = europe.write(tmp_path, history_days=3)
    options = (
        "--strategy",
        "day-ahead",
        "--strategy",
        "flex",
        "--foresight",
        "--set",
        "community.imbalance_minutes=60",
    )
    scheduled, flex = backtest(cli, example.portfolio, example.start, example.end, *options)
    assert scheduled["by_market"]["imbalance"] == 0
    assert flex["by_market"]["day-ahead"] == scheduled["by_market"]["day-ahead"]
    assert flex["benefit"] > scheduled["benefit"]
    figures = flex["figures"]
    assert figures["flex_delivered_kwh"] == figures["flex_ordered_kwh"] > 0
    assert figures["dso_overload_kwh"] < 0.2 * scheduled["figures"]["dso_overload_kwh"]
    assert figures["ev_missed_kwh"] == figures["cold_degree_hours"] == 0


def test_the_example_replays_and_its_tables_agree_with_its_books(cli, database, tmp_path):
    example = europe.write(tmp_path, history_days=8)
    [result] = backtest(
        cli, example.portfolio, example.start, "2026-03-18", "--set", "community.imbalance_minutes=60"
    )
    assert cli("replay", "--ledger", result["ledger"], "--json").json["different"] == 0
    assert cli("verify", "--ledger", result["ledger"], "--json").json["ok"]
    view = open_view(Ledger.open(database, result["ledger"]))
    shares, flexibility, forecasts = (
        pd.DataFrame(FLEX.tables[name](view)) for name in ("shares", "flexibility", "forecasts")
    )
    assert float(shares["amount"].sum()) == round(result["benefit"] - result["by_market"]["wear"], 2)
    homes, community = (flexibility[(flexibility["home"] == "") == side] for side in (False, True))
    assert homes.groupby("interval_start")["up_kw"].sum().to_numpy() == pytest.approx(
        community["up_kw"], abs=1e-4
    )
    forecast = forecasts[forecasts["series"] == "day_ahead_price"]["expected"].to_numpy()
    actual = pd.read_csv(tmp_path / "generated-prices.csv")["day_ahead_price"][8 * 96 : 9 * 96]
    assert result["figures"]["forecast_errors"]["day_ahead_price"]["mae"] == pytest.approx(
        abs(forecast - actual).mean(), abs=1e-3
    )
    charts = [chart for draw in FLEX.charts for chart in draw(view)]
    assert len(charts) >= 5 and all(np.isfinite(trace.y).all() for chart in charts for trace in chart.traces)


def test_two_aggregators_compete_for_one_overload(cli, database, tmp_path):
    homes = BATTERY.replace("\n", ",wear_cost_per_mwh\n") + "a,one,p,0,5,10,0.9,5,0\nb,two,,0,5,10,0.9,5,20\n"
    tables = "[community]\nproduct_minutes = 15\nimbalance_minutes = 60\n[dso]\nexport_limit_kw = 8"
    portfolio = write_portfolio(tmp_path, homes=homes, tables=tables)
    scheduled, flex = backtest(
        cli, portfolio, "2024-01-10", "2024-01-11", "--strategy", "day-ahead", "--strategy", "flex"
    )
    overload_kwh = scheduled["figures"]["dso_overload_kwh"]
    assert overload_kwh > 1 and flex["figures"]["dso_overload_kwh"] == 0
    assert flex["figures"]["flex_delivered_kwh"] == pytest.approx(overload_kwh, abs=0.05)
    assert (flex["figures"]["flex_offers"], flex["figures"]["flex_orders"]) == (2, 1)
    ledger = Ledger.open(database, flex["ledger"])
    kept = [
        np.allclose(
            events(ledger, MetersRead, party=p)[0].net_kw,
            events(ledger, HomesScheduled, party=p)[0].position_kw,
        )
        for p in ("one", "two")
    ]
    assert sorted(kept) == [False, True]
