"""Gates, volume steps, currencies and final prices, from the command line."""

import numpy as np
import pytest

from domain.assets.events import HomesScheduled
from domain.assets.homes import Homes
from domain.assets.tariffs import HomeTariffs
from domain.core.intervals import ALWAYS, Interval
from domain.core.quarter_hours import MARKET_TIMEZONE
from domain.forecasting.events import ForecastIssued
from domain.markets.europe.events import PositionSubmitted
from pipelines.markets.europe.day_ahead import gate_closure
from pipelines.portfolio.file import load_portfolio
from tests.domain.markets.europe.cases import events, known_in, stamps, write_portfolio
from tests.pipelines.exports import exported_rows
from tests.pipelines.feeds.reading import at, entsoe_series, imbalance_document

DAY, SPAN = "2024-01-10", ("2024-01-09T23:00Z", "2024-01-10T23:00Z")


def portfolio_in(folder, zone="NL", community="", top="", imbalance=True, **more):
    path = write_portfolio(folder, tables=f"{top}\n[community]\n{community}", **more)
    text = path.read_text().replace('"NL"', f'"{zone}"')
    path.write_text(text if imbalance else text.replace('"imbalance.csv", ', ""))
    return path


def imbalance_file(folder, status, price, currency="EUR"):
    path = folder / f"{status}-{price}.xml"
    document = imbalance_document(status, entsoe_series(*SPAN, {1: price}, 15, category=""))
    path.write_text(document.replace("EUR", currency))
    return path


def long_prices(live, span=SPAN):
    return set(known_in(live).series("imbalance", ["imbalance_long_price"], Interval(*map(at, span)), 15)[0])


@pytest.mark.parametrize(
    ("zone", "community", "bid", "gate"),
    [("rs", "", "10:00", "11:00"), ("GB", 'gate_closure = "10:50"', "09:50", "10:50")],
)
def test_the_bid_is_made_an_hour_before_the_zones_own_gate(cli, live, tmp_path, zone, community, bid, gate):
    path = portfolio_in(tmp_path, zone, community, first_day="2025-11-03", minutes=60)
    # These zones did not move to quarter-hours with the coupled auction.
    assert cli("run", "day-ahead", path, "--at", "2025-11-05", "--json").json["products"] == 24
    [submitted] = known_in(live).between(PositionSubmitted, ALWAYS)
    closes = gate_closure(load_portfolio(path).portfolio, submitted.interval)
    local = [f"{moment.astimezone(MARKET_TIMEZONE):%d %H:%M}" for moment in (submitted.known_at, closes)]
    assert local == [f"04 {bid}", f"04 {gate}"]


@pytest.mark.parametrize(
    "setting", ['gate_closure = "14:00"', "volume_step_kw = 0", "exchange_rates = { PLN = 0 }"]
)
def test_an_impossible_setting_is_named(cli, tmp_path, setting):
    assert setting.split()[0] in cli("ingest", portfolio_in(tmp_path, community=setting), status=2).err


def test_a_position_is_rounded_to_the_step_and_the_rest_is_imbalance(cli, live, tmp_path):
    path = portfolio_in(tmp_path, community="product_minutes = 15\nvolume_step_kw = 2")
    cli("run", "day-ahead", path, "--at", DAY)
    cli("run", "settlement", path, "--at", DAY)
    [submitted], [scheduled] = (events(live, kind, ALWAYS) for kind in (PositionSubmitted, HomesScheduled))
    rest_kw = scheduled.position_kw.sum(axis=0) - submitted.power_kw
    assert submitted.power_kw.any() and not (submitted.power_kw % 2).any()
    assert 0.1 < np.abs(rest_kw).max() <= 1
    assert [float(row["imbalance_kw"]) for row in exported_rows(cli, "imbalance")] == pytest.approx(
        rest_kw, abs=1e-4
    )


def test_imbalance_in_zloty_is_settled_at_the_rate_of_its_day(cli, tmp_path):
    zloty, step = imbalance_file(tmp_path, "A02", 500, "PLN"), "volume_step_kw = 1000\n"
    for rates in ("", "exchange_rates = { PLN = { 2024-01-11 = 0.3 } }"):
        refused = cli("ingest", portfolio_in(tmp_path, community=rates, imbalance=False), zloty, status=2)
        assert "no rate for 2024-01-09T23:00:00Z; add one to exchange_rates" in refused.err
    rates = "exchange_rates = { PLN = { 2024-01-01 = 0.1, 2024-01-10 = 0.25, 2024-01-11 = 0.3 } }"
    path = portfolio_in(tmp_path, community=step + rates, imbalance=False)
    cli("ingest", path, zloty)
    cli("run", "day-ahead", path, "--at", DAY)
    cli("run", "settlement", path, "--at", DAY)
    long_mwh = sum(float(row["imbalance_kw"]) for row in exported_rows(cli, "imbalance")) / 4000
    [entry] = (row for row in exported_rows(cli, "entries") if row["market"] == "imbalance")
    assert long_mwh and (float(entry["amount"]), entry["currency"]) == (pytest.approx(125 * long_mwh), "EUR")


def test_a_portfolio_in_zloty_converts_the_euro_prices_and_their_limits(cli, live, tmp_path):
    path = portfolio_in(tmp_path, "NL", "exchange_rates = { EUR = 4 }", 'currency = "PLN"', imbalance=False)
    prices = tmp_path / "day-ahead.csv"
    in_euros = float(prices.read_text().splitlines()[1].split(",")[1])
    prices.write_text(prices.read_text().replace("day_ahead_price", "day_ahead_price [EUR/MWh]"))
    cli("ingest", path, imbalance_file(tmp_path, "A02", 500, "PLN"))
    cli("run", "day-ahead", path, "--at", DAY)
    [submitted] = events(live, PositionSubmitted, ALWAYS)
    assert (submitted.floor_per_mwh, submitted.cap_per_mwh, long_prices(live)) == (-2000, 16000, {500})
    first = known_in(live).series("day_ahead", ["day_ahead_price"], Interval.of(at(SPAN[0]), 15), 15)
    assert first.item() == pytest.approx(4 * in_euros)


def test_prices_in_forint_are_not_forecast_at_the_cap_in_euros(cli, live, tmp_path):
    path = portfolio_in(tmp_path, "HU", "exchange_rates = { EUR = 400 }", 'currency = "HUF"', imbalance=False)
    prices = tmp_path / "day-ahead.csv"
    in_euros = [float(line.split(",")[1]) for line in prices.read_text().splitlines()[1:97]]
    prices.write_text(prices.read_text().replace("day_ahead_price", "day_ahead_price [EUR/MWh]"))
    cli("run", "day-ahead", path, "--at", DAY)
    [forecast] = events(live, ForecastIssued, topic="day_ahead.day_ahead_price")
    # Every day has the same prices.
    assert forecast.expected[0] == pytest.approx(400 * np.array(in_euros))


@pytest.mark.parametrize("zone", ["IE", "ie", "IE(SEM)"])
def test_tariffs_keep_the_zones_clock_however_it_is_spelt(tmp_path, zone):
    tariff = '[tariffs.t]\nimport_per_kwh = [{ rate = 0.3, hours = "17:00-18:00" }]'
    portfolio = load_portfolio(portfolio_in(tmp_path, zone, top=tariff)).portfolio
    tariffs = HomeTariffs.of(portfolio, Homes.build(["a"], tariff="t"))
    # In winter, Irish time is UTC.
    edges_s = np.array([at(f"{DAY}T{hour}:00Z").timestamp() for hour in (16, 17, 18)])
    assert tariffs.charges(edges_s).import_per_mwh.tolist() == [[0, 300]]


@pytest.mark.parametrize(
    ("deliveries", "standing"),
    [
        ([("A01", 50), ("A01", 60)], 60),
        ([("A01", 50), ("A02", 90)], 90),
        ([("A02", 90), ("A01", 50)], 90),
        ([("A01", 50), ("A02", 50), ("A01", 60)], 50),
        ([("A01", 50), ("A02", 90), ("A02", 95)], 95),
    ],
)
def test_an_intermediate_price_never_replaces_a_final_one(cli, live, tmp_path, deliveries, standing):
    path = portfolio_in(tmp_path, imbalance=False)
    for status, price in deliveries:
        cli("ingest", path, imbalance_file(tmp_path, status, price))
    assert long_prices(live) == {standing}


def test_imbalance_is_provisional_until_its_price_is_final(cli, tmp_path):
    path, meters = portfolio_in(tmp_path, imbalance=False), tmp_path / "meters.csv"
    readings = (f"{start.isoformat()},{home},1\n" for start in stamps(DAY, 1) for home in "abc")
    meters.write_text("interval_start,home,net_kw\n" + "".join(readings))
    cli("run", "day-ahead", path, "--at", DAY)
    for status, provisional in (("A01", {"imbalance"}), ("A02", set())):
        cli("ingest", path, meters, imbalance_file(tmp_path, status, 50))
        cli("run", "settlement", path, "--at", DAY)
        marked = {row["market"] for row in exported_rows(cli, "entries") if row["provisional"] == "true"}
        assert marked == provisional


def test_a_backtest_takes_the_final_price_whatever_the_order_of_its_files(cli, tmp_path):
    path = portfolio_in(tmp_path, community="volume_step_kw = 1000")
    final, intermediate = (imbalance_file(tmp_path, *each).name for each in (("A02", 90), ("A01", 50)))
    path.write_text(path.read_text().replace('"imbalance.csv"', f'"{final}", "{intermediate}"'))
    period = ("--from", DAY, "--to", "2024-01-11", "--strategy", "day-ahead", "--json")
    [result] = cli("backtest", path, *period).json["results"]
    table = exported_rows(cli, "imbalance", "--ledger", result["ledger"])
    assert {float(row["imbalance_price_per_mwh"]) for row in table} == {90}
