import pytest

from domain.markets.nem.events import BidSubmitted
from tests.ops.portfolios import EVENING, FIVE_MINUTES, last_of, post


def test_network_limits_bind_the_next_bid_and_can_be_lifted(api, cli, fleet, live):
    network = api.client("network-operator", "fleet")

    def highest_kw(minute):
        cli("run", "rolling", fleet, "--at", f"2025-01-15T18:{minute}")
        return last_of(live, BidSubmitted, "north").bid.highest_kw[0]

    during = {"interval_start": EVENING.isoformat(), "interval_end": (EVENING + FIVE_MINUTES).isoformat()}
    limits = [
        {"home": "north-home-1", "export_limit_kw": 1.5},
        {"home": "north-home-1", "export_limit_kw": 0.25, **during},
    ]
    assert post(network, "network-limits", {"limits": limits})["new"]
    assert not post(network, "network-limits", {"limits": limits})["new"]
    assert (highest_kw("00"), highest_kw("05")) == pytest.approx((0.25, 1.5))
    post(
        network, "network-limits", {"limits": [{"home": "north-home-1", "export_limit_kw": 99}]}, key="lifted"
    )
    post(network, "network-limits", {"limits": [{"feeder": "f1", "bus": 1, "export_limit_kw": 2}]}, key="bus")
    assert 1.99 < highest_kw("10") <= 2

    for limit, cause in [
        ({"home": "nobody", "export_limit_kw": 1}, "limit 0: no home"),
        ({"home": "north-home-1"}, "neither limit"),
        ({"home": "north-home-1", "bus": 1, "export_limit_kw": 1}, "not both"),
        ({"home": "north-home-1", "export_limit_kw": 1, "interval_end": during["interval_end"]}, "both ends"),
        ({}, "home or a column bus"),
    ]:
        assert cause in post(network, "network-limits", {"limits": [limit]}, 422, key="bad")["error"]
    assert "Idempotency-Key" in post(network, "network-limits", {"limits": limits}, 422, key=None)["error"]
