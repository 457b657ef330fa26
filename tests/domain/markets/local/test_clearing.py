from datetime import date

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from domain.markets.local.auction import clear_day
from domain.markets.local.clearing import OrderBook, clear
from domain.markets.local.generator import generate_rivals
from domain.markets.local.orders import Orders, superseded
from domain.markets.local.quota_curves import demand_curve, generation_curve


def book(*orders):
    prices, powers = np.array(orders, float).reshape(-1, 2).T
    return OrderBook(prices, powers)


def orders(*rows):
    participant, period, price, power = zip(*rows, strict=True)
    return Orders(
        period_minutes=60, participant=participant, period=period, price_per_mwh=price, power_kw=power
    )


books = st.lists(st.tuples(st.integers(-3, 6), st.integers(-5, 5)), min_size=1, max_size=10).map(
    lambda o: book(*o)
)


@pytest.mark.parametrize(
    ("placed", "price", "accepted"),
    [
        pytest.param([(20, 5), (40, 5), (60, -7)], 40, [5, 2, -7], id="the marginal offer sets the price"),
        pytest.param([(20, 5), (60, -3), (30, -4)], 30, [5, -3, -2], id="the marginal bid sets the price"),
        pytest.param([(40, 6), (40, 2), (60, -4)], 40, [3, 1, -4], id="tied orders share pro rata"),
        pytest.param([(40, 5), (40, -3)], 40, [3, -3], id="an offer and a bid at one price match"),
        pytest.param([(20, 5), (50, 9), (60, -5), (10, -9)], 35, [5, 0, -5, 0], id="a span gives its middle"),
        pytest.param([(-30, 5), (-10, -2)], -30, [2, -2], id="negative prices"),
        pytest.param([(10, 0.1), (10, 0.2), (50, 1), (70, -0.3)], 30, [0.1, 0.2, 0, -0.3], id="rounding"),
        pytest.param([(50, 5), (40, -5)], np.nan, [0, 0], id="no trade, no price"),
        pytest.param([], np.nan, [], id="no orders"),
    ],
)
def test_tie_rules(placed, price, accepted):
    clearing = clear(book(*placed))
    assert clearing.price_per_mwh == pytest.approx(price, nan_ok=True)
    assert clearing.accepted_kw == pytest.approx(accepted)


@settings(max_examples=150)
@given(books)
def test_clearing_has_the_welfare_of_an_lp_and_a_price_that_nobody_regrets(placed):
    clearing = clear(placed)
    bounds = np.column_stack([np.minimum(placed.power_kw, 0), np.maximum(placed.power_kw, 0)])
    best = linprog(placed.price_per_mwh, A_eq=np.ones((1, len(bounds))), b_eq=[0], bounds=bounds)
    assert clearing.accepted_kw.sum() == pytest.approx(0, abs=1e-9)
    assert clearing.accepted_kw @ placed.price_per_mwh == pytest.approx(best.fun, abs=1e-9)
    margin = np.sign(placed.power_kw) * (clearing.price_per_mwh - placed.price_per_mwh)
    assert clearing.accepted_kw[margin > 0] == pytest.approx(placed.power_kw[margin > 0])
    assert not clearing.accepted_kw[margin < 0].any()


@settings(max_examples=150)
@given(books, st.sampled_from([1, -1]))
def test_a_quota_curve_is_the_clearing_price_at_each_own_quantity(rivals, sign):
    curve = (generation_curve if sign > 0 else demand_curve)(rivals, limit_kw=12)
    for quantity_kw in np.arange(12) + 0.5:
        clearing = clear(
            OrderBook(
                np.append(rivals.price_per_mwh, -sign * 999), np.append(rivals.power_kw, sign * quantity_kw)
            )
        )
        step = np.searchsorted(curve.end_kw, quantity_kw)
        if step < len(curve.end_kw):
            assert clearing.price_per_mwh == curve.price_per_mwh[step]
        else:
            assert abs(clearing.accepted_kw[-1]) < quantity_kw


def test_fewer_steps_never_flatter_the_price():
    exact = generation_curve(generate_rivals(0, date(2025, 3, 3), np.arange(24) + 0.5).book(18), 150_000)
    coarse = exact.coarsened(4)
    assert len(exact.end_kw) > len(coarse.end_kw) == 4
    assert coarse.end_kw[-1] == exact.end_kw[-1]
    assert (coarse.price_per_mwh[np.searchsorted(coarse.end_kw, exact.end_kw)] <= exact.price_per_mwh).all()


def test_aggregators_compete_in_one_auction():
    rivals = orders(("mill", 0, 90, -10), ("mill", 1, 90, -10))
    ours = {"a": orders(("a", 0, 50, 6), ("a", 1, 95, 6)), "b": orders(("b", 0, 70, 6))}
    auction = clear_day(rivals, ours, periods=2)
    assert auction.price_per_mwh == pytest.approx([70, np.nan], nan_ok=True)
    assert {name: kw.tolist() for name, kw in auction.accepted_kw.items()} == {"a": [6, 0], "b": [4, 0]}


def test_a_correction_replaces_only_its_participants_orders_for_its_periods():
    first = orders(("mill", 0, 90, -10), ("mill", 0, 80, -5), ("mill", 1, 90, -10), ("farm", 0, 20, 4))
    current = superseded([first, orders(("mill", 0, 60, -7))])
    assert sorted(current.book(0).power_kw) == [-7, 4]
    assert current.book(1).power_kw.tolist() == [-10]
