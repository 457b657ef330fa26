from datetime import UTC, datetime, timedelta

import pytest

from ops.examples import redispatch
from tests.ops.portfolios import get, post


def test_a_congestion_bid_wins_the_auction_if_it_comes_in_time(api, cli, tmp_path):
    path, start = redispatch.write(tmp_path).portfolio, datetime(2025, 3, 3, 8, tzinfo=UTC)
    cli("ingest", path)
    factory = api.client("aggregator", "example-redispatch", "factory")
    bid = {"name": "cheap", "buses": [4], "change_mw": [1], "price_per_mwh": 0.5}
    body = {
        "interval_start": start.isoformat(),
        "interval_end": (start + timedelta(hours=1)).isoformat(),
        "bids": [bid],
    }
    for change, cause in [
        ({"bids": [bid | {"buses": [99]}]}, "no bus 99"),
        ({"bids": [bid | {"buses": [4, 5]}]}, "one change_mw for each bus"),
        ({"bids": [bid | {"name": "homes"}]}, "cannot"),
        ({"bids": [bid, bid]}, "same name"),
        ({"interval_end": (start + timedelta(minutes=30)).isoformat()}, "whole auction intervals"),
    ]:
        assert cause in post(factory, "congestion-bids", body | change, 422)["error"]
    post(factory, "congestion-bids", body)

    api.now = start - timedelta(minutes=10)
    assert not post(factory, "congestion-bids", body)["new"]
    assert "closed at" in post(factory, "congestion-bids", body, 409, key="late")["error"]
    accepted = cli("run", "congestion", path, "--at", "2025-03-03T08:00", "--json").json["accepted"]
    assert {each["bid"]: each["ratio"] for each in accepted}["factory/cheap"] == pytest.approx(1)

    api.now = start
    batteries = get(api.client("aggregator", "example-redispatch", "home-batteries"), "set-points")[
        "set_points"
    ]
    won_mw = {each["bid"]: each["change_mw"] for each in accepted}["home-batteries/homes"]
    assert sum(row["battery_kw"] for row in batteries) == pytest.approx(won_mw * 1000, rel=1e-6)
