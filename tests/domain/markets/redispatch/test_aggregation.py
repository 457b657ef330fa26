from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from domain.markets.redispatch.aggregation import ProsumerPool, as_bid, select_offers
from domain.markets.redispatch.prosumers import Factors, ProsumerOffers
from ops.benchmarks.peers import highs_prosumers
from ops.benchmarks.peers.pyomo_prosumers import least_cost_per_hour
from ops.benchmarks.prosumer_bid import BUSES, PROSUMERS, RELIEF_PER_MW, WANTED_MW
from ops.examples.generated_grid import paper_fleet


def pool_at(buses, change_mw, price_per_mwh):
    points, column = np.unique(buses, return_inverse=True)
    shares = sparse.csr_array(np.eye(len(points))[column])
    return ProsumerPool(np.array(change_mw, float), np.array(price_per_mwh, float), points, shares)


@pytest.mark.parametrize("seed", range(12))
def test_grouping_finds_the_full_lps_optimum(seed):
    random = np.random.default_rng(seed)
    lines, points = random.integers(1, 7, 2)
    pool = paper_fleet(400, np.arange(points), seed)
    pool = replace(pool, price_per_mwh=random.integers(-3, 12, 400).astype(float))
    relief_per_mw, wanted_mw = random.uniform(-1, 1, (lines, points)), random.uniform(0, 0.3, lines)
    selection = select_offers(pool, relief_per_mw, wanted_mw)
    assert selection.cost_per_hour == pytest.approx(
        least_cost_per_hour(pool, relief_per_mw, wanted_mw), abs=1e-4
    )
    taken = selection.offer_change_mw / pool.change_mw
    assert ((taken >= 0) & (taken <= 1)).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_large_pool_costs_what_the_interior_point_method_finds(seed):
    problem = paper_fleet(5_000, BUSES, seed), RELIEF_PER_MW, WANTED_MW / 30 * (1 + seed)
    assert select_offers(*problem).cost_per_hour == pytest.approx(
        highs_prosumers.least_cost_per_hour(*problem)
    )


def test_the_papers_fleet_relieves_both_lines():
    pool = paper_fleet(PROSUMERS, BUSES)
    selection = select_offers(pool, RELIEF_PER_MW, WANTED_MW)
    bid = as_bid(selection, BUSES, "block", "aggregator", "gross")
    assert bid.buses == (3, 11, 12, 13)
    assert RELIEF_PER_MW @ (bid.net_mw * np.array(bid.shift_keys)) == pytest.approx([30, 20])
    paid_to_prosumers = np.abs(selection.offer_change_mw) @ pool.price_per_mwh
    assert bid.price_per_mwh * bid.gross_mw == pytest.approx(paid_to_prosumers)


def test_one_connection_point_gives_a_plain_bid_in_merit_order():
    pool = pool_at([7, 7, 7, 7], [2, 2, 2, -2], [30, 10, 20, 1])
    selection = select_offers(pool, np.array([[0.5]]), np.array([1.5]))
    assert selection.offer_change_mw == pytest.approx([0, 2, 1, 0])
    bid = as_bid(selection, pool.buses, "b", "a", "net")
    assert (bid.buses, bid.net_mw, bid.price_per_mwh) == ((7,), pytest.approx(3), pytest.approx(40 / 3))


def test_a_small_fleet_offers_all_that_helps():
    selection = select_offers(pool_at([7, 7], [2, -2], [30, 10]), np.array([[0.5]]), np.array([50.0]))
    assert selection.offer_change_mw.tolist() == [2, 0]


def test_a_block_with_no_net_volume_is_priced_on_its_gross():
    pool = pool_at([1, 2], [3, -3], [10, 20])
    bid = as_bid(select_offers(pool, np.array([[0.5, -0.5]]), np.array([3.0])), pool.buses, "b", "a", "net")
    assert (bid.shift_keys, bid.price_per_mwh, bid.charged_mw("net")) == ((0.5, -0.5), 15, 6)


def test_a_fleet_that_cannot_help_makes_no_bid():
    pool = pool_at([7], [-2], [10])
    assert (
        as_bid(select_offers(pool, np.array([[0.5]]), np.array([1.0])), pool.buses, "b", "a", "net") is None
    )


def test_a_generating_prosumer_uses_its_tgdf_and_any_other_its_tldf():
    factors = Factors(node=["a", "a", "b"], bus=[4, 5, 6], tgdf=[0.9, 0.1, 1], tldf=[0.2, 0.8, 1])
    offers = ProsumerOffers(
        prosumer=["p", "q"], node=["a", "a"], change_kw=[1, 1], price_per_mwh=[1, 1], generating=[True, False]
    )
    buses, shares = factors.shares(offers)
    assert (buses.tolist(), shares.toarray().tolist()) == ([4, 5], [[0.9, 0.1], [0.2, 0.8]])
