"""A market's results that come in over HTTP, and what the runs then do with them."""

from datetime import timedelta

import numpy as np
import pytest

from domain.accounting.events import EntriesPosted
from domain.core.events import Fact
from domain.core.intervals import Interval
from domain.markets.europe.events import PositionCleared, PositionSubmitted
from domain.markets.local.events import LocalCurvesCleared, LocalCurvesSubmitted
from domain.markets.local.orders import Orders
from domain.markets.nem.events import BidSubmitted, SetPointsIssued
from persistence.ledger.appending import Batch
from tests.ops.portfolios import COMMUNITY, COMMUNITY_MIDNIGHT, EVENING, FIVE_MINUTES, last_of, post
from tests.pipelines.live_fleet import Fleet


def test_a_rolling_result_from_the_market_is_dispatched_and_settled(api, live, tmp_path):
    fleet = Fleet(live, tmp_path).trade_through(
        "file", drop_directory="out", units={"north": "N1", "south": "S1"}
    )
    job = fleet.commit_without_sending()
    assert fleet.runner().run(job).all_acknowledged
    fleet.moment = api.now = EVENING + timedelta(seconds=20)
    operator = api.client("operator", "fleet")
    for party in ("north", "south"):
        bid = last_of(live, BidSubmitted, party).bid
        result = {"market": "rolling", "aggregator": party, "interval_start": EVENING.isoformat()}
        result |= {"energy_price_per_mwh": 300, "energy_kw": bid.min_kw.tolist()}
        result["services"] = {
            "raise_6sec": {"enabled_kw": (bid.max_raise_kw / 2).tolist(), "price_per_mwh": 1200}
        }
        for change, status, cause in [
            ({"energy_kw": (bid.max_kw + 1).tolist()}, 422, "the bid allows"),
            ({"energy_kw": [0, 0]}, 422, "has 2 values"),
            ({"services": {"raise_reg": result["services"]["raise_6sec"]}}, 422, "did not offer"),
            ({"interval_start": (EVENING + FIVE_MINUTES).isoformat()}, 409, "no BidSubmitted"),
        ]:
            assert cause in post(operator, "clearings", result | change, status)["error"]
        assert [post(operator, "clearings", result)["new"] for _ in range(2)] == [True, False]
        post(operator, "clearings", result | {"energy_price_per_mwh": 301}, 409)

    fleet.moment += FIVE_MINUTES
    fleet.runner().run(job)
    enabled_kw = bid.max_raise_kw.sum() / 2
    assert last_of(live, SetPointsIssued, "south").set_points.raise_kw.sum() == pytest.approx(enabled_kw) != 0
    entries = {entry.market: entry for entry in last_of(live, EntriesPosted, "south").entries}
    assert float(entries["raise_6sec"].benefit) == pytest.approx(enabled_kw / 10)
    assert entries["energy"].price_per_mwh == 300
    fleet.assert_provable()


def test_a_bid_that_cleared_on_paper_does_not_clear_again(api, cli, fleet, live):
    cli("run", "rolling", fleet, "--at", "2025-01-15T18:00")
    result = {"market": "rolling", "aggregator": "north", "interval_start": EVENING.isoformat()}
    result |= {
        "energy_price_per_mwh": 1,
        "energy_kw": last_of(live, BidSubmitted, "north").bid.min_kw.tolist(),
    }
    assert "no real market" in post(api.client("operator", "fleet"), "clearings", result, 409)["error"]


def test_day_ahead_and_local_results_are_spread_over_quarter_hours(api, community, live):
    day, hours = Interval.of(COMMUNITY_MIDNIGHT, 24 * 60), np.arange(24.0)
    position = PositionSubmitted(
        product_minutes=60, power_kw=hours - 12, floor_per_mwh=-500, cap_per_mwh=4000
    )
    orders = Orders(
        period_minutes=60, participant=["street"] * 2, period=[0, 1], price_per_mwh=[9, 9], power_kw=[5, -3]
    )
    submissions = [
        Fact(event, day, api.now, "street") for event in (position, LocalCurvesSubmitted(orders=orders))
    ]
    live.append([Batch("submissions", COMMUNITY, submissions)])
    operator, when = api.client("operator", COMMUNITY), {"interval_start": COMMUNITY_MIDNIGHT.isoformat()}

    result = when | {"market": "day-ahead", "price_per_mwh": hours.tolist()}
    post(operator, "clearings", result | {"power_kw": (12 - hours).tolist()}, 422)
    post(operator, "clearings", result)
    cleared = last_of(live, PositionCleared, "street")
    assert (cleared.power_kw[3:5].tolist(), cleared.price_per_mwh[3:5].tolist()) == ([-12, -11], [0, 1])

    result = when | {
        "market": "local",
        "price_per_mwh": [10, 8] + [None] * 22,
        "volume_kw": [50, 50] + [0] * 22,
    }
    post(operator, "clearings", result | {"accepted_kw": {"street": [6] + [0] * 23}}, 422)
    post(operator, "clearings", result | {"accepted_kw": {"street": [4, -3] + [0] * 22}})
    assert last_of(live, LocalCurvesCleared, "street").power_kw[3:9].tolist() == [4, -3, -3, -3, -3, 0]
