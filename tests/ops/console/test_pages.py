"""What the console's pages hold, in every market."""

import json
import re
from datetime import UTC, datetime, timedelta
from html import unescape
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from domain.core.charts import Chart, Trace
from domain.markets.nem.events import BidPrepared, FleetMetered
from domain.markets.nem.network.events import BidShaped
from ops.console.feeder_map import tree_layout
from ops.console.plots import draw_zoomable
from ops.examples import europe, redispatch
from pipelines.queries.results import open_view
from pipelines.queries.tables import ledger_table
from tests.ops.portfolios import last_of, write_nem


@pytest.fixture
def page(api):
    headers = {"Authorization": f"Bearer {api.token('operator')}", "Accept": "text/html"}

    def get(path, status=200, **parameters):
        answer = api.anonymous.get(path, params=parameters or None, headers=headers)
        assert answer.status_code == status, answer.text[-600:]
        assert answer.headers["content-type"].startswith("text/html")
        return answer.text

    return get


@pytest.fixture
def weak(cli, tmp_path):
    path = write_nem(tmp_path / "fleet", feeders=True)
    cli("run", "rolling", path, "--at", "2025-01-15T12:00")
    return path


def plots(html):
    """Each chart's traces by name, under its title."""
    found = re.findall(r'data-plot="([^"]*)">\s*<figcaption>\s*<h3>(.*?) <small>', html)
    return {
        title: {each["name"]: each for each in json.loads(unescape(plot))["traces"]} for plot, title in found
    }


def last_bid(page, portfolio="fleet"):
    return page(re.search(r'href="([^"]*/bids/\d+)"', page(f"/pages/{portfolio}"))[1])


def test_a_bid_is_drawn_before_and_after_shaping_even_if_it_was_withheld(page, weak, cli, live):
    cli("halt", "fleet", "--reason", "drill")
    cli("run", "rolling", weak, "--at", "2025-01-15T12:05")
    html = last_bid(page)
    curves = plots(html)["Energy bid of north"]
    for name, event_type in (("before shaping", BidPrepared), ("after shaping", BidShaped)):
        bid = last_of(live, event_type, "north").bid
        ends_kw = curves[name]["x"][0], curves[name]["x"][-1]
        assert ends_kw == pytest.approx((bid.min_kw.sum(), bid.max_kw.sum()), abs=1e-4)
    assert len(curves) == 2 and "trading is halted (drill)" in html


def test_the_feeder_breaks_its_limits_before_shaping_and_not_as_cleared(page, weak, api):
    assert "Outside a limit" in page("/pages/fleet/feeder", basis="raw", case="raise", feeder="f1")
    assert "within its limits" in page("/pages/fleet/feeder", case="raise", feeder="f1")
    assert "only the fixed loads" in page("/pages/fleet/feeder", at="2025-01-15T09:00")
    assert "no such feeder" in page("/pages/fleet/feeder", 404, feeder="f9")
    assert "not a time" in page("/pages/fleet/feeder", 422, at="noon")
    network = api.client("network-operator", "fleet")
    assert 'href="/pages/fleet/feeder"' in network.get("http://testserver/").text
    assert network.get("http://testserver/pages/fleet/feeder?basis=actual").status_code == 403


def test_the_longest_branch_goes_straight_on_and_no_two_buses_share_a_place():
    depth, row = tree_layout(np.array([-1, 0, 1, 1, 3, 3, 4]))
    assert (depth.tolist(), row.tolist()) == ([0, 1, 2, 2, 3, 3, 4], [0, 0, 2, 0, 0, 1, 0])


def test_a_home_shows_its_own_power(page, weak, live):
    settled = plots(page("/pages/fleet/homes", home="south-home-2"))["Load, PV and export"]["export settled"]
    noon_ms = datetime(2025, 1, 15, 12, tzinfo=UTC).timestamp() * 1000
    metered = last_of(live, FleetMetered, "south")
    assert settled["y"][settled["x"].index(noon_ms)] == pytest.approx(metered.net_kw[1], abs=1e-5)
    assert "north-home" not in page("/pages/fleet/homes", home="SOUTH")
    assert "No home has such a name" in page("/pages/fleet/homes", home="<b>")


def test_a_home_shows_the_bill_that_is_exported(page, weak, live):
    rows = ledger_table(live, open_view(live, "fleet"), "bills").rows
    [bill] = (row for row in rows if row["home"] == "south-home-2")
    assert "bill=month" in page("/pages/fleet/homes", home="south-home-2")
    html = page("/pages/fleet/homes", home="south-home-2", bill="month").replace("−", "-")
    assert f"<td>Bill</td><td>{bill['bill']}</td><td>{bill['bill_without']}</td>" in html
    assert "Nothing has been settled" in page("/pages/fleet/homes", day="2025-01-02", bill="day")


def test_a_statement_has_the_amounts_of_the_api(page, weak, api):
    [day] = (
        api.client("auditor", "fleet").get("statements?from=2025-01-15&to=2025-01-16").json()["statements"]
    )
    shown = re.findall(r"<td>([^<]*)</td></tr>", page("/pages/fleet/statement"))
    assert day["lines"] and {line["amount"].replace("-", "−") for line in day["lines"]} <= set(shown)
    assert "Nothing has been settled" in page("/pages/fleet/statement", first="2025-01-14")
    page("/pages/fleet/statement", 422, first="2025-01-16", last="2025-01-15")


def test_backtests_stand_side_by_side_and_only_the_portfolios_own(page, cli, fleet, tmp_path):
    period = ("--from", "2025-01-15T18:00", "--to", "2025-01-15T18:10", "--json", "--strategy", "elastic")
    results = cli("backtest", fleet, *period, "--strategy", "inelastic").json["results"]
    [other] = cli("backtest", write_nem(tmp_path / "other", "other"), *period).json["results"]
    listed = page("/pages/fleet/backtests")
    compared = page("/pages/fleet/backtests", ledger=[each["ledger"] for each in results])
    for result in results:
        assert all(f">{result['benefit']:,.2f}<".replace("-", "−") in html for html in (listed, compared))
    assert other["ledger"] not in listed and "unfinished" not in listed
    for name in (other["ledger"], "live"):
        page("/pages/fleet/backtests", 404, ledger=name)


def test_the_other_markets_have_every_page_before_and_after_they_trade(page, cli, api, tmp_path):
    assert "No portfolio yet" in page("/")
    (tmp_path / "grid").mkdir()
    markets = {
        "example-europe": (europe.write(tmp_path, history_days=7), "day-ahead", "2026-03-17", "Position of"),
        "example-redispatch": (
            redispatch.write(tmp_path / "grid"),
            "congestion",
            "2025-03-03T08:00",
            "Line loading",
        ),
    }
    for name, (example, kind, start, chart) in markets.items():
        api.now = datetime.fromisoformat(start).replace(tzinfo=UTC) + timedelta(days=1)
        cli("ingest", example.portfolio)
        for command in (kind, "settlement"):
            for path in ("", "/bids", "/homes", "/statement", "/runs", "/backtests"):
                page(f"/pages/{name}{path}")
            cli("run", command, example.portfolio, "--at", start)
        assert any(title.startswith(chart) for title in plots(last_bid(page, name)))
        assert "<small>against" in page(f"/pages/{name}")
        assert "battery set-point" in page(f"/pages/{name}/homes", bill="month")
    assert all(name in page("/") for name in markets)


def test_a_zoomable_chart_keeps_gaps_the_repeated_hour_and_text():
    starts = [datetime(2025, 10, 26, hour, tzinfo=UTC) for hour in range(4)]
    chart = Chart("", "kW", [Trace("<b>", starts, [1, 2, np.nan, 4], "step")])
    plot = json.loads(draw_zoomable(chart, ZoneInfo("Europe/Amsterdam")).plot)
    [trace] = plot["traces"]
    hours = [x / 3_600_000 % 24 for x in trace["x"]]
    assert (plot["x_label"], trace["name"]) == ("UTC+02", "&lt;b&gt;")
    assert list(zip(hours, trace["y"], strict=True)) == [(2, 1), (3, 2), (4, 2), (4, None), (5, 4), (6, 4)]
