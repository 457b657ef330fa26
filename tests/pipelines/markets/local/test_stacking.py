"""A DSO, the redispatch market and the rules on imbalance, all on the state that the local market left."""

import re
from datetime import timedelta

import numpy as np
import pytest
from xsdata.models.datatype import XmlDate

from domain.assets.events import DevicesDispatched
from domain.core.intervals import Interval
from domain.markets.europe.flex_events import BaselineDeclared
from domain.markets.local.events import LocalPlanChosen
from domain.markets.redispatch.events import HomesDelivered
from persistence.ledger.ledger import Ledger
from tests.domain.markets.europe.cases import DAY as JANUARY_10
from tests.domain.markets.europe.cases import known_in
from tests.pipelines.gateways.uftp.street import Street, direct_order
from tests.pipelines.markets.local.cases import DAY, TRADED_MWH, events, results
from tests.pipelines.markets.redispatch.cases import DEAR_BIDS, two_buses
from tests.timing import AT_ONCE

SOLD_KW = np.repeat(1000 * TRADED_MWH * (np.eye(24)[19] - np.eye(24)[3]), 4)


def add(portfolio, text):
    portfolio.write_text(portfolio.read_text() + text)


def test_a_dso_buys_relief_from_what_cleared_locally(cli, database, street):
    add(street, "[dso]\nimport_limit_kw = 1\n")
    [found] = results(cli, street, *DAY, *AT_ONCE).values()
    declared = events(Ledger.open(database, found["ledger"]), BaselineDeclared)[0]
    assert declared.power_kw == pytest.approx(SOLD_KW, abs=1e-6)
    # The night's purchase is 2 kW too much for an hour. The evening's sale is still delivered.
    assert found["figures"]["flex_delivered_kwh"] == pytest.approx(2, abs=0.01)
    assert found["figures"]["dso_overload_kwh"] == 0
    assert found["figures"]["deviation_mwh"] == pytest.approx(2 * 0.002, abs=2e-5)
    assert found["by_market"]["local"] == pytest.approx(TRADED_MWH * (200 - 22))
    # It is paid for the rebound: sold at 50 and bought at 150, with a charge of 30 each way and a margin of 20.
    assert found["by_market"]["flexibility"] == pytest.approx(0.002 * (100 + 60 + 20), abs=0.005)
    assert cli("replay", "--ledger", found["ledger"], "--json").json["different"] == 0


def test_the_recourse_keeps_each_redispatch_activation(cli, database, street):
    homes = street.parent / "homes.csv"
    homes.write_text(homes.read_text().replace("home,", "bus,home,").replace("h1", "2,h1"))
    (street.parent / "grid.m").write_text(two_buses())
    (street.parent / "bids.csv").write_text(DEAR_BIDS)
    add(street, '[grid]\ncase = "grid.m"\n[redispatch]\nbids = "bids.csv"\n')
    [found] = results(cli, street, *DAY).values()
    shares = [each.share for each in events(Ledger.open(database, found["ledger"]), HomesDelivered)]
    assert shares and shares == pytest.approx([1] * len(shares))
    assert found["by_market"]["redispatch"] > 0
    assert found["by_market"]["local"] == pytest.approx(TRADED_MWH * (200 - 22))


@pytest.fixture
def tempted(street):
    """In all markets, with a forecast that a surplus at noon will earn 900."""
    rows = [f"2025-01-03T{hour}:00+01:00,2025-01-02T20:00+01:00,900,900" for hour in (12, 13)]
    header = "interval_start,issued_at,imbalance_long_price,imbalance_short_price"
    (street.parent / "spike.csv").write_text("\n".join([header, *rows]))
    text = street.read_text().replace('"rivals.csv"]', '"rivals.csv", "spike.csv"]')
    street.write_text(text.replace('markets = "local"', "scenarios = 1\nresale = false"))
    return street


@pytest.mark.parametrize("rule", ["free", "trade_imbalance", "halt"])
def test_the_position_is_left_for_a_price_only_where_that_is_allowed(cli, live, tempted, rule):
    if rule == "trade_imbalance":
        add(tempted, "[community]\ntrade_imbalance = false\n")
    cli("run", "day-ahead", tempted, "--at", "2025-01-03")
    if rule == "halt":
        cli("halt", "street", "--reason", "a test")
    cli("run", "imbalance", tempted, "--at", "2025-01-03T00:00")
    *_, cleared, recourse = events(live, DevicesDispatched)
    moved_kw = (recourse.power_kw - cleared.power_kw)[0]
    if rule == "free":
        assert moved_kw[48:52] == pytest.approx(5)
    else:
        assert np.abs(moved_kw).sum() / 4 < 0.01  # kWh, which the orders' whole watts leave


@pytest.mark.parametrize("trades", ["true", "false"])
def test_the_plan_around_an_order_seeks_a_price_only_where_that_is_allowed(cli, live, tempted, trades):
    add(tempted, f"[community]\ntrade_imbalance = {trades}\n[dso]\nimport_limit_kw = 1\n")
    cli("run", "day-ahead", tempted, "--at", "2025-01-03")
    cli("run", "imbalance", tempted, "--at", "2025-01-03T00:00")
    *_, cleared, ordered = events(live, DevicesDispatched)
    assert ordered.reason.startswith("order")
    assert ((ordered.power_kw - cleared.power_kw)[0, 48:56].mean() > 2) == (trades == "true")


@pytest.mark.parametrize("edit", [("multi-range", "flex"), ("per_mwh = 500", "per_mwh = 0")])
def test_a_plan_counts_the_deviation_charge_that_its_day_was_traded_under(cli, live, tempted, edit):
    """Selling at 900 and buying back at 150 does not cover a charge of 500 each way."""
    tempted.write_text(tempted.read_text().replace("per_mwh = 30", "per_mwh = 500"))
    cli("run", "day-ahead", tempted, "--at", "2025-01-03")
    tempted.write_text(tempted.read_text().replace(*edit))
    cli("run", "imbalance", tempted, "--at", "2025-01-03T00:00")
    cli("run", "settlement", tempted, "--at", "2025-01-03")
    dispatched = events(live, DevicesDispatched)
    [cleared] = [each for each in dispatched if each.reason == "the cleared position"]
    assert np.abs(dispatched[-1].power_kw - cleared.power_kw).sum() / 4 < 0.01
    assert cli("replay", "--json").json["different"] == 0


def test_a_limit_that_is_ordered_before_the_bid_is_kept_by_the_position(cli, live, tmp_path):
    tables = (
        '[dso]\ncontracts = { C-1 = "capacity-limit" }\n[local_market]\ngenerated_scale = 1\nscenarios = 1'
    )
    street, next_day = (
        Street(cli, live, tmp_path, tables),
        Interval(JANUARY_10.end, JANUARY_10.end + timedelta(days=1)),
    )
    street.portfolio.write_text(
        'strategy = "risk-neutral"\n' + re.sub("(?m)^strategy.*", "", street.portfolio.read_text())
    )
    street.receive(direct_order(1, 4000, duration=96, period=XmlDate(2024, 1, 11)))
    street.run("day-ahead", "2024-01-11")
    [plan] = known_in(live).between(LocalPlanChosen, next_day)
    assert (plan.event.local_kw + plan.event.wholesale_kw).min() == pytest.approx(-4, abs=1e-4)
