"""Every statement can be worked out again from exported tables, with no code of the product's."""

import io

import pandas as pd
import pytest

from ops.examples import redispatch
from tests.pipelines.exports import exported


@pytest.fixture
def database(recorded_database):
    return recorded_database


@pytest.fixture
def table(cli, recorded):
    def read(strategy, name):
        text = cli("export", name, "--ledger", recorded.ledger(strategy)).out
        return pd.read_csv(io.StringIO(text)) if text.strip() else pd.DataFrame()

    return read


def assert_statement(statement, worked):
    stated = statement.set_index(["party", "market"]).amount.to_dict()
    assert {key: round(amount, 2) for key, amount in worked.items()} == pytest.approx(stated, abs=0.0051)


def wear(rows):
    return {(party, "wear"): -cost for party, cost in rows.groupby("aggregator").cost.sum().items()}


def test_the_nem(table):
    keys, cleared = ["aggregator", "interval_start"], table("elastic", "clearings")
    metered_kw = table("elastic", "metering").groupby(keys).net_kw.sum()
    rows = cleared.join(metered_kw, on=keys)
    rows["amount"] = rows.net_kw.where(rows.market == "energy", rows.cleared_kw) * rows.price_per_mwh / 12_000
    worked = rows.groupby(["aggregator", "market"]).amount.sum().to_dict()
    assert_statement(table("elastic", "statement"), worked | wear(table("elastic", "wear")))


def test_europe(table):
    rows, orders = table("flex", "imbalance").set_index("interval_start"), table("flex", "flex-orders")
    surplus_kw = table("flex", "metering").groupby("interval_start").net_kw.sum() - rows.day_ahead_kw
    worked = {
        ("street", "day-ahead"): (rows.day_ahead_kw * rows.day_ahead_price_per_mwh).sum() / 4000,
        ("street", "imbalance"): (surplus_kw * rows.imbalance_price_per_mwh).sum() / 4000,
        ("street", "flexibility"): (orders.price - orders.deducted).sum(),
    }
    assert_statement(table("flex", "statement"), worked | wear(table("flex", "wear")))


def test_the_local_market(local):
    local.run("day-ahead", local.DAY)
    local.read(local.DAY, h1=-700)
    local.settle()
    rows = exported(local.cli, "imbalance")
    surplus_kw = rows.net_kw - rows.day_ahead_kw - rows.local_kw
    worked = {
        "day-ahead": rows.day_ahead_kw * rows.day_ahead_price_per_mwh,
        "local": rows.local_kw * rows.local_price_per_mwh,
        "imbalance": surplus_kw * rows.imbalance_price_per_mwh,
        "deviation-charge": -surplus_kw.abs() * rows.deviation_charge_per_mwh,
    }
    statement = exported(local.cli, "statement")
    assert_statement(statement, {("street", market): each.sum() / 4000 for market, each in worked.items()})


@pytest.mark.parametrize("aggregator", ["home-batteries", "city-flex"])
def test_an_aggregator_in_the_redispatch_market(cli, tmp_path, aggregator):
    portfolio, at = redispatch.write(tmp_path).portfolio, "2025-03-04T14:00Z"
    portfolio.write_text(portfolio.read_text() + "shortfall_penalty_per_mwh = 40\n")
    cli("run", "congestion", portfolio, "--at", at)
    reading = f"interval_start,interval_end,participant,bid,delivered_mw\n{at},2025-03-04T15:00Z,city-flex,prosumers,1"
    (tmp_path / "delivered.csv").write_text(reading)
    cli("ingest", portfolio, tmp_path / "delivered.csv")
    cli("run", "settlement", portfolio, "--at", at)

    rows, statement = (
        exported(cli, name, "live", "--aggregator", aggregator) for name in ("redispatch-awards", "statement")
    )
    per_mwh = rows.delivered_share * rows.price_per_mwh - (1 - rows.delivered_share) * rows.penalty_per_mwh
    assert list(rows.participant) == [aggregator]
    assert list(rows.evidence) == ["metered" if aggregator == "city-flex" else "batteries"]
    assert_statement(
        statement[statement.market != "wear"], {(aggregator, "redispatch"): rows.charged_mw @ per_mwh}
    )
