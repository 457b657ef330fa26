"""Each home's share of a day's cash."""

from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from domain.accounting.entries import Trade
from domain.assets.fleet import Fleet
from domain.assets.membership import NO_HOMES
from domain.markets.europe.contracts import accepted_limit
from domain.markets.europe.flex_events import CapacityLimit, Conversation, FlexOrdered
from domain.markets.europe.orders import settle_order
from domain.markets.europe.settlement import (
    flexibility_earning,
    imbalance_earning,
    imbalance_price_per_mwh,
    share_cents,
    trade_earnings,
)


def test_homes_cancel_each_other_before_the_community_is_priced():
    net_kw = np.array([[40.0, 8.0], [-20.0, -48.0]])
    price = imbalance_price_per_mwh(net_kw.sum(axis=0), np.array([50.0, 50.0]), np.array([200.0, 200.0]))
    earning = imbalance_earning(net_kw, np.zeros((2, 2)), np.zeros(2), price)
    # Long by 5 kWh at 50, then short by 10 kWh at 200.
    assert earning.entry.benefit == Decimal("-1.75")
    assert share_cents([earning]).tolist() == [[50 + 40], [-25 - 240]]


def test_a_limit_is_still_paid_when_a_restatement_leaves_no_home():
    ordered = FlexOrdered(message_id="m", order_reference="r", offer_id="", price=Decimal(12))
    conversation = Conversation(id="c", congestion_point="p", dso_domain="d", aggregator_domain="a")
    order = accepted_limit(ordered, conversation, CapacityLimit(min_kw=[-5], max_kw=[np.inf]), 100)
    earning = flexibility_earning(Fleet.of_homes(NO_HOMES), [settle_order(order, np.zeros(1))], {})
    assert (earning.entry.benefit, share_cents([earning]).size) == (12, 0)


@given(st.integers(1, 300), st.integers(0, 2**32), st.sampled_from([0.01, 1.0, 1000.0]))
def test_shares_add_up_to_the_cent_and_none_is_off_by_much_more_than_one(homes, seed, size):
    random = np.random.default_rng(seed)
    position_kw, net_kw = random.normal(0, size, (2, homes, 8))
    prices, local_kw = random.normal(80, 90, (3, 8)), random.normal(0, size, 8)
    trades = [
        Trade("day-ahead", position_kw.sum(axis=0) * 0.7, prices[0]),
        Trade("local", local_kw, prices[1]),
    ]
    sold_kw = trades[0].power_kw + local_kw
    earnings = [
        *trade_earnings(trades, position_kw),
        imbalance_earning(net_kw, position_kw, sold_kw, prices[2]),
    ]
    cents = share_cents(earnings)
    cash = (
        trades[0].power_kw @ prices[0] + local_kw @ prices[1] + (net_kw.sum(axis=0) - sold_kw) @ prices[2]
    ) / 4000
    assert cents.sum() == round(cash * 100)
    assert cents == pytest.approx(np.column_stack([earning.by_home * 100 for earning in earnings]), abs=1.001)
