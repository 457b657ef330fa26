import numpy as np
import pytest

from domain.core.errors import InputError
from domain.grid.feeder import OVERLOAD, OVERVOLTAGE, UNDERVOLTAGE
from domain.grid.power_flow import power_flow
from domain.grid.sweeps import ACTIVE, CURRENT
from pipelines.feeds.networks.matpower import parse_case, read_case
from tests.domain.grid.generated import case_text, feeder_of, random_case
from tests.domain.grid.reference import reference_flow


@pytest.mark.parametrize("name", ["case33bw", "case69", "case141"])
def test_real_feeders_agree_with_power_grid_model(shared, name):
    case = read_case(shared / f"data/networks/{name}.m")
    feeder = feeder_of(case)
    random = np.random.default_rng(0)
    power_kw = -feeder.fixed_kw * random.uniform(0, 2, (20, len(feeder))) * np.linspace(-0.3, 2, 20)[:, None]
    reactive_kvar = power_kw * random.uniform(-0.4, 0.4, power_kw.shape)
    expected, _ = reference_flow(case, feeder.bus, power_kw, reactive_kvar)
    assert np.abs(power_flow(feeder, power_kw, reactive_kvar).voltage_pu - expected).max() < 1e-7


@pytest.mark.parametrize(
    ("name", "voltage_pu", "bus", "losses_kw"),
    [("case141", 0.92786, "87", 632.70), ("case69", 0.90919, "65", 224.99)],
)
def test_published_base_cases(shared, name, voltage_pu, bus, losses_kw):
    feeder = feeder_of(read_case(shared / f"data/networks/{name}.m"))
    flow = power_flow(feeder, np.zeros(len(feeder)))
    assert flow.voltage_pu.min() == pytest.approx(voltage_pu, abs=5e-6)
    assert feeder.bus[flow.voltage_pu.argmin()] == bus
    assert flow.state[0, CURRENT] @ feeder.resistance == pytest.approx(losses_kw, abs=0.005)
    assert flow.state[0, ACTIVE, 0] == pytest.approx(feeder.fixed_kw.sum() - losses_kw, abs=0.005)


@pytest.mark.parametrize("seed", range(4))
def test_taps_shunts_and_charging_agree_with_power_grid_model(seed):
    case = random_case(seed, extras=True)
    feeder = feeder_of(case, source_voltage_pu=1.03)
    power_kw = np.random.default_rng(seed).uniform(-40, 40, (10, len(feeder)))
    expected, _ = reference_flow(case, feeder.bus, power_kw, source_voltage_pu=1.03)
    assert np.abs(power_flow(feeder, power_kw).voltage_pu - expected).max() < 1e-7


def test_loading_behind_taps_agrees_with_power_grid_model():
    case = random_case(1, rated=True, extras=True)
    case = case.replace(charging_pu=0 * case.charging_pu)
    feeder = feeder_of(case)
    power_kw = np.random.default_rng(1).uniform(-10, 50, len(feeder))
    _, expected = reference_flow(case, feeder.bus, power_kw)
    assert expected.max() > 0.5
    assert np.sort(power_flow(feeder, power_kw).loading[0, 1:]) == pytest.approx(
        np.sort(expected[0]), abs=1e-7
    )


@pytest.mark.parametrize("kind", [OVERVOLTAGE, UNDERVOLTAGE, OVERLOAD])
def test_sensitivities_are_the_finite_differences(kind):
    feeder = feeder_of(random_case(2, rated=True, extras=True))
    size = len(feeder)
    bus = np.flatnonzero(np.isfinite(feeder.rating_kva))[2]
    power_kw, nudge = np.full(size, 30.0), 0.01 * np.eye(size)
    adjoint = power_flow(feeder, power_kw).adjoint(0, kind * size + bus)
    for derivative, (by_kw, by_kvar) in zip(adjoint, [(nudge, 0 * nudge), (0 * nudge, nudge)], strict=False):
        up, down = (
            power_flow(feeder, power_kw + s * by_kw, s * by_kvar).levels[:, kind, bus] for s in (1, -1)
        )
        assert derivative == pytest.approx((up - down) / 0.02, abs=1e-8)


def test_a_collapse_is_missing_and_counts_as_a_violation():
    feeder = feeder_of(random_case(0))
    flow = power_flow(feeder, np.outer([-5000.0, -1.0], np.ones(len(feeder))))
    assert np.isnan(flow.voltage_pu[0]).all()
    assert flow.excess(feeder.limits())[0].min() == np.inf
    assert flow.excess(feeder.limits())[1].max() < 0


def small_feeder(types, ends):
    buses = [(label, kind, 0.1, 0, 0, 0) for label, kind in enumerate(types, 1)]
    branches = [(start, end, 0.01, 0.01, 0, 0, 0, status) for start, end, status in ends]
    return feeder_of(parse_case(case_text(buses, branches).encode(), "generated.m"))


@pytest.mark.parametrize(
    ("types", "ends", "complaint"),
    [
        ((3, 1, 1), [(1, 2, 1), (2, 3, 1), (3, 1, 1)], "line 2-3 closes a loop"),
        ((3, 1), [(1, 2, 1), (1, 2, 1)], "line 1-2 closes a loop"),
        ((3, 1, 3), [(1, 2, 1), (2, 3, 1)], "closes a loop"),
        ((3, 1, 1, 1), [(1, 2, 1), (2, 3, 0), (3, 4, 1)], "island of bus 3, 4"),
        ((1, 1), [(1, 2, 1)], "no bus is the source"),
    ],
)
def test_only_a_tree_is_a_feeder(types, ends, complaint):
    with pytest.raises(InputError, match=complaint):
        small_feeder(types, ends)


def test_open_lines_and_isolated_buses_are_left_out():
    feeder = small_feeder((3, 1, 1, 4), [(1, 2, 1), (2, 3, 1), (3, 1, 0), (3, 4, 1)])
    assert feeder.bus.tolist() == ["1", "2", "3"]


def test_two_sources_feed_their_own_trees():
    voltage_pu = power_flow(small_feeder((3, 3, 1, 1), [(1, 3, 1), (2, 4, 1)]), np.zeros(4)).voltage_pu[0]
    assert voltage_pu[:2].tolist() == [1.0, 1.0]
    assert voltage_pu[2] == voltage_pu[3] == pytest.approx(0.999, abs=1e-5)
