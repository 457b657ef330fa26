import numpy as np
import pytest

from domain.core.errors import InputError
from domain.grid.dc import DcNetwork
from ops.benchmarks.peers import pypsa_redispatch
from ops.examples.generated_grid import meshed_case
from pipelines.feeds.networks.matpower import read_case
from tests.domain.grid.meshed import flows_mw, small_case, without


@pytest.fixture(scope="module")
def awkward_case():
    """Taps, phase shifts, a shunt, an open branch, unrated branches and gaps in the labels."""
    case = meshed_case(40, seed=1)
    count = len(case.tap)
    meshed = np.flatnonzero(~np.isnan(DcNetwork(case).lodf(np.arange(count))[0]))
    return without(case, meshed[0]).replace(
        shift_degrees=np.isin(np.arange(count), meshed[3:6]) * 4.0,
        shunt_mw=np.linspace(0, 1, 40),
        rating_mva=case.rating_mva * (np.arange(count) % 3 > 0),
    )


def test_flows_match_pypsa(awkward_case):
    ours, live = flows_mw(awkward_case), awkward_case.live_branches
    assert ours[live] == pytest.approx(
        pypsa_redispatch.flows_mw(pypsa_redispatch.build_network(awkward_case))
    )
    assert ours[~live].tolist() == [0]


def test_flows_of_the_polish_grid_match_pypsa(shared):
    case = read_case(shared / "data/networks/case2383wp.m")
    assert case.shift_degrees.any()
    theirs = pypsa_redispatch.flows_mw(pypsa_redispatch.build_network(case))
    assert flows_mw(case) == pytest.approx(theirs, abs=1e-6)


def test_a_ptdf_is_the_change_of_flow_per_megawatt(awkward_case):
    ptdf = DcNetwork(awkward_case).ptdf(np.arange(len(awkward_case.tap)))
    for bus in (0, 7, 39):
        lighter = awkward_case.replace(load_mw=awkward_case.load_mw - (np.arange(40) == bus))
        assert ptdf[:, bus] == pytest.approx(flows_mw(lighter) - flows_mw(awkward_case), abs=1e-9)


def test_ptdfs_of_case39_are_the_papers(shared):
    case = read_case(shared / "data/networks/case39.m")
    network = DcNetwork(case, [34])
    lines = [np.flatnonzero((case.from_bus == a) & (case.to_bus == b))[0] for a, b in ((5, 6), (16, 17))]
    ptdf = network.ptdf(np.array(lines))[:, network.rows([3, 11, 12, 13])]
    printed = [[0.0607, -0.3761, -0.3092, -0.2423], [-0.6943, -0.4289, -0.4159, -0.4030]]
    # One printed factor is off in its last digit, which is why the paper's costs differ by a few cents.
    assert np.argwhere(np.abs(ptdf - printed) > 5e-5).tolist() == [[0, 0]]
    assert ptdf[0, 0] == pytest.approx(0.0606, abs=5e-5)


def test_outage_factors_match_a_power_flow_without_the_branch(awkward_case):
    network, before_mw = DcNetwork(awkward_case), flows_mw(awkward_case)
    splits = 0
    for outage, factors in zip(network.branches, network.lodf(network.branches).T, strict=True):
        if np.isnan(factors).all():
            splits += 1
            with pytest.raises(InputError, match="no path to the reference"):
                DcNetwork(without(awkward_case, outage))
        else:
            after_mw = flows_mw(without(awkward_case, outage))
            assert before_mw + factors * before_mw[outage] == pytest.approx(after_mw, abs=1e-7)
    assert 0 < splits < len(network.branches)


def test_a_branch_without_reactance_joins_its_buses():
    # Buses 2 and 3 are one, so two equal lines share its 90 MW, and the tie takes bus 2's half on to bus 3.
    case = small_case({1: 0, 2: 0, 3: 90}, {1: 90}, [(1, 2, 0.1, 0), (1, 3, 0.1, 0), (2, 3, 0, 0)])
    assert flows_mw(case) == pytest.approx([45, 45, 45])
    assert DcNetwork(case).lodf(np.array([2]))[:, 0] == pytest.approx([-1, 1, -1])
    with pytest.raises(InputError, match="branch 2-3 shifts the phase"):
        DcNetwork(case.replace(shift_degrees=[0, 0, 5]))


@pytest.mark.parametrize("seed", range(4))
def test_ties_are_the_limit_of_a_vanishing_reactance(seed):
    """So many are tied that some form loops, touch the reference bus, or are the only path."""
    case = meshed_case(30, seed=seed)
    every = np.arange(len(case.tap))
    is_tie = np.random.default_rng(seed).random(len(every)) < 0.5
    tied, nearly = (
        case.replace(reactance_pu=np.where(is_tie, x, case.reactance_pu), tap=0 * case.tap) for x in (0, 1e-9)
    )
    network, before_mw = DcNetwork(tied), flows_mw(tied)
    assert before_mw == pytest.approx(flows_mw(nearly), abs=1e-3)
    assert network.ptdf(every) == pytest.approx(DcNetwork(nearly).ptdf(every), abs=1e-5)
    for outage, factors in zip(every, network.lodf(every).T, strict=True):
        if np.isnan(factors).any():
            with pytest.raises(InputError, match="no path to the reference"):
                DcNetwork(without(tied, outage))
        else:
            after_mw = flows_mw(without(tied, outage))
            assert before_mw + factors * before_mw[outage] == pytest.approx(after_mw, abs=1e-7)
