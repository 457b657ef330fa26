import numpy as np
import pytest

from domain.grid.dc import DcNetwork
from domain.grid.tracing import distribution_factors
from pipelines.feeds.networks.matpower import read_case
from tests.domain.grid.meshed import small_case


def chain(load_mw, generation_mw):
    return small_case(load_mw, generation_mw, [(bus, bus + 1, 0.1, 0) for bus in range(1, len(load_mw))])


def test_tracing_shares_a_load_between_the_points_that_supply_it():
    # 1 sends 7 MW and 4 sends 5. Bus 2 takes 3 from bus 1 alone; bus 3 mixes the other 4 with the 5.
    _, tldf = distribution_factors(chain({1: 0, 2: 3, 3: 9, 4: 0}, {1: 0, 4: 5}), [1, 4])
    assert tldf == pytest.approx(np.array([[1, 0], [1, 0], [4 / 9, 5 / 9], [0, 1]]))


def test_tracing_follows_generation_downstream_and_load_upstream():
    # Power crosses from point 1 to point 4, and bus 2 adds to it.
    tgdf, tldf = distribution_factors(chain({1: 0, 2: 0, 3: 2, 4: 0}, {1: 0, 2: 3, 4: -6}), [1, 4])
    assert tgdf[1:3] == pytest.approx(np.array([[0, 1], [0, 1]]))
    assert tldf[1:3] == pytest.approx(np.array([[1, 0], [1, 0]]))


def test_tracing_crosses_a_tie():
    case = small_case({1: 0, 2: 3, 3: 9, 4: 0}, {1: 0, 4: 5}, [(1, 2, 0, 0), (2, 3, 0.1, 0), (3, 4, 0, 0)])
    assert distribution_factors(case, [1, 4])[1] == pytest.approx(
        np.array([[1, 0], [1, 0], [4 / 9, 5 / 9], [0, 1]])
    )


def test_a_network_at_rest_divides_power_by_impedance():
    tgdf, tldf = distribution_factors(chain({1: 0, 2: 0, 3: 0, 4: 0}, {1: 0}), [1, 4])
    assert tgdf == pytest.approx(np.array([[3, 0], [2, 1], [1, 2], [0, 3]]) / 3)
    assert tldf == pytest.approx(tgdf)


def test_traced_loads_add_up_to_what_each_point_imports(shared):
    case = read_case(shared / "data/networks/case33bw.m")
    case, points = case.replace(branch_in_service=np.ones(len(case.tap), bool)), [1, 18, 33]
    _, tldf = distribution_factors(case, points)
    network = DcNetwork(case, points)
    import_mw = network.incidence.T @ network.flows_mw(-case.load_mw) + case.load_mw
    assert case.load_mw @ tldf == pytest.approx(import_mw[network.rows(points)])
