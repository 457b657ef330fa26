"""Worked examples, each small enough to check by hand."""

import pytest

from domain.markets.nem.dispatch_engine.dispatch import dispatch
from tests.domain.markets.nem.dispatch_engine.markets import CAP, market, offer


def test_a_full_interconnector_separates_prices():
    result = dispatch(market([offer("far", 100, 20), offer("near", 100, 60)], 80, link_mw=30), CAP)
    assert result.cleared_mw.tolist() == [30, 50]
    assert (result.flow_mw.tolist(), result.marginal_price_per_mwh.tolist()) == ([-30], [[60, 20]])


def test_a_load_consumes_below_its_price_and_can_set_it():
    result = dispatch(market([offer("coal", 100, 20), offer("pump", 50, 35, side=-1)], 80), CAP)
    assert (result.cleared_mw.tolist(), result.marginal_price_per_mwh[0, 0]) == ([100, -20], 35)


def test_reserve_is_priced_at_the_energy_it_displaces_and_one_headroom_backs_two_services():
    shape = (0, 0, 70, 100)
    offers = [
        offer("coal", 100, 20),
        offer("gas", 100, 60),
        offer("coal", 30, 1, "RAISE6SEC", trapezium=shape),
        offer("coal", 30, 2, "RAISE60SEC", trapezium=shape),
    ]
    result = dispatch(market(offers, 150, {"RAISE6SEC": 25, "RAISE60SEC": 10}), CAP)
    assert result.cleared_mw.tolist() == [75, 75, 25, 10]
    prices = dict(zip(result.services, result.marginal_price_per_mwh[:, 0], strict=True))
    assert prices == {"ENERGY": 60, "RAISE6SEC": 41, "RAISE60SEC": 2}


def test_regulation_shares_headroom_with_contingency_and_the_ramp_with_energy():
    shape = (0, 0, 70, 100)
    offers = [offer("coal", 100, 20), offer("gas", 100, 60)]
    offers += [offer("coal", 30, 1, service, trapezium=shape) for service in ("RAISE6SEC", "RAISEREG")]
    required_mw = {"RAISE6SEC": 25, "RAISEREG": 10}
    assert dispatch(market(offers, 150, required_mw), CAP).cleared_mw[0] == 65
    slow = market(offers, 150, required_mw, initial_mw={"coal": 50}, ramp_mw={"coal": 15})
    assert dispatch(slow, CAP).cleared_mw[0] == 55


def test_a_unit_that_starts_outside_its_trapezium_is_not_enabled():
    offers = [offer("coal", 100, 20), offer("coal", 30, 1, "RAISE6SEC", trapezium=(40, 40, 70, 100))]
    result = dispatch(market(offers, 60, {"RAISE6SEC": 25}, initial_mw={"coal": 30}), CAP)
    assert [(v.family, v.subject, v.amount_mw) for v in result.violations] == [
        ("FCAS requirement", "RAISE6SEC in A", 25)
    ]


def test_a_bidirectional_unit_raises_from_charging():
    offers = [
        offer("coal", 200, 20),
        offer("battery", 50, 300),
        offer("battery", 50, 10, side=-1),
        offer("battery", 100, 1, "RAISE6SEC", side=0, trapezium=(-50, -50, -50, 50)),
    ]
    result = dispatch(market(offers, 100, {"RAISE6SEC": 80}), CAP)
    assert result.cleared_mw.tolist() == [130, 0, -30, 80]
    assert result.marginal_price_per_mwh[:, 0].tolist() == [20, 11]


def test_a_shortage_is_priced_and_settles_at_the_cap():
    result = dispatch(
        market([offer("coal", 100, 20)], 90, initial_mw={"coal": 50}, ramp_mw={"coal": 15}), CAP
    )
    assert [(v.subject, v.amount_mw) for v in result.violations] == [("shortage in A", pytest.approx(25))]
    assert (result.marginal_price_per_mwh[0, 0], result.prices_within(-1000, CAP)[0, 0]) == (150 * CAP, CAP)


def test_availability_gives_way_to_the_ramp_rate():
    offers = [offer("coal", 100, 20, available_mw=10), offer("gas", 100, 60)]
    result = dispatch(market(offers, 90, initial_mw={"coal": 50}, ramp_mw={"coal": 15}), CAP)
    assert [(v.family, v.amount_mw) for v in result.violations] == [
        ("energy availability", pytest.approx(25))
    ]
