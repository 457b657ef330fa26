"""Tariffs, connection limits and PV that cannot be curtailed, from the bid to the books."""

import pytest

from domain.assets.events import DevicesDispatched, HomesScheduled, PeaksAllowed
from domain.markets.local.events import LocalPlanChosen
from domain.markets.local.home_shares import HomeShares
from ops.examples import europe
from persistence.ledger.ledger import Ledger
from tests.pipelines.markets.local.cases import DAY, TRADED_MWH, events, results


def with_columns(portfolio, **columns):
    """Each value is for every home, or a list with one for each."""
    path = portfolio.parent / "homes.csv"
    header, *rows = path.read_text().splitlines()
    for name, value in columns.items():
        cells = value if isinstance(value, list) else [value] * len(rows)
        header, rows = f"{header},{name}", [f"{row},{cell}" for row, cell in zip(rows, cells, strict=True)]
    path.write_text("\n".join([header, *rows]))


def with_tariff(portfolio, keys):
    with_columns(portfolio, tariff="net")
    portfolio.write_text(f"{portfolio.read_text()}\n[tariffs.net]\n{keys}\n")


@pytest.mark.parametrize(("per_mwh", "trades"), [(50, True), (190, False)])
def test_a_trade_is_made_only_if_it_pays_its_tariff(cli, street, per_mwh, trades):
    with_tariff(street, f"import_per_kwh = {per_mwh / 1000}")
    [found] = results(cli, street, *DAY, "--strategy", "hindsight").values()
    assert found["benefit"] == pytest.approx(trades * TRADED_MWH * (200 - 22 - per_mwh), abs=1e-6)
    assert found["figures"]["expected_profit"] == pytest.approx(found["benefit"], abs=1e-3)


def test_no_trade_sets_a_peak_that_is_not_worth_its_charge(cli, database, street):
    with_tariff(street, "peak_per_kw_month = 50\npeak_minimum_kw = 2")
    [found] = results(cli, street, *DAY, "--strategy", "hindsight").values()
    [allowed] = events(Ledger.open(database, found["ledger"]), PeaksAllowed)
    assert allowed.allowance_kw.tolist() == [2]
    # Two kWh come at the night's price, and the third in another hour.
    assert found["by_market"]["local"] == pytest.approx(0.003 * 200 - 0.002 * 22 - 0.001 * 100, abs=1e-3)
    assert found["by_market"]["peak-charge"] == pytest.approx(-2 * 50 / 31)


@pytest.fixture
def community(tmp_path):
    """The European example without its DSO, in a deep local market."""
    portfolio = europe.write(tmp_path, history_days=2).portfolio
    text = portfolio.read_text().split("[community]")[0].replace('"flex"', '"hindsight"')
    portfolio.write_text(
        text + '[local_market]\nmarkets = "local"\ngenerated_scale = 1\nrecourse_minutes = 1440\n'
    )
    return portfolio


def one_day(cli, portfolio, *options):
    [found] = results(
        cli, portfolio, "--from", "2026-03-17", "--to", "2026-03-18", "--foresight", *options
    ).values()
    return found


def test_a_plan_with_the_tariff_earns_more_than_one_blind_to_it(cli, community, monkeypatch):
    with_tariff(community, 'import_per_kwh = [{ rate = 0.2, hours = "07:00-22:00" }, { rate = 0.1 }]')
    aware = one_day(cli, community)
    monkeypatch.setattr(HomeShares, "charges", None)
    blind = one_day(cli, community, "--set", "name=blind")
    assert aware["benefit"] > blind["benefit"] + 1
    assert aware["by_market"]["tariff"] > blind["by_market"]["tariff"]


def test_what_is_bid_can_be_delivered_within_each_homes_limits(cli, database, community):
    """Rivals pay for the homes to curtail, in quarter-hours, which leaves no swing within a period."""
    with_columns(community, import_limit_kw=5.75, export_limit_kw=[3, 3, "", 3, "", 3])
    with_columns(community, pv_curtailable=["yes", "yes", "no", "yes", "no", "yes"])
    rows = ["interval_start,minutes,participant,side,price_per_mwh,power_kw"]
    for step in range(96):
        start, price = (
            f"2026-03-17T{step // 4:02}:{step % 4 * 15:02}+01:00",
            -60 if 44 <= step < 56 else 60 + step,
        )
        rows += [f"{start},15,farm,offer,{price + 1},900", f"{start},15,mill,bid,{price},900"]
    (community.parent / "generated-rivals.csv").write_text("\n".join(rows))
    community.write_text(community.read_text().replace("generated_scale = 1\n", ""))
    found = one_day(cli, community, "--set", "community.trade_imbalance=false")
    figures = found["figures"]
    # Each of 96 orders is rounded down by up to a watt or two.
    assert figures["deviation_mwh"] < 96 * 0.002 / 4000
    assert figures["ev_missed_kwh"] == figures["cold_degree_hours"] == 0
    last = events(Ledger.open(database, found["ledger"]), DevicesDispatched, "example-europe")[-1]
    assert set(last.pv_limits.homes) == {"h1", "h2", "h4"}
    assert (last.pv_limit_kw[44:56] < float("inf")).all()


@pytest.mark.parametrize("tariff", [False, True])
def test_homes_with_pv_alone_sell_it(cli, community, tariff):
    (community.parent / "homes.csv").write_text(
        "home,aggregator,profile,pv_kw\nh1,street,p1,9\nh2,street,p2,9"
    )
    if tariff:
        with_tariff(community, "export_per_kwh = 0.01")
    figures = one_day(cli, community)["figures"]
    assert figures["local_sold_mwh"] > 0.01 > figures["deviation_mwh"]


def test_a_home_with_no_history_still_bids_its_battery(cli, live, street):
    street.write_text(street.read_text().replace('markets = "local"', 'markets = "all"'))
    with_columns(street, profile="new")
    rows = (f"2025-01-04T{hour:02}:00+01:00,new,1" for hour in range(24))
    (street.parent / "load.csv").write_text("\n".join(["interval_start,profile,load_kw", *rows]))
    street.write_text(street.read_text().replace('"rivals.csv"]', '"rivals.csv", "load.csv"]'))
    cli("run", "day-ahead", street, "--at", "2025-01-03")
    [plan], [scheduled, *_] = (events(live, kind) for kind in (LocalPlanChosen, HomesScheduled))
    # The mill takes 3 kW at 200 in the evening, which is twice the wholesale price.
    assert plan.local_kw[:, 19] == pytest.approx(3)
    assert scheduled.unforecast_homes == ("h1",)
