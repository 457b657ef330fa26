import numpy as np
import pytest
from scipy.optimize import minimize

from domain.grid.opf import optimal_power_flow
from domain.grid.power_flow import power_flow
from domain.grid.projection import project
from tests.domain.grid.generated import feeder_of, random_case
from tests.domain.grid.reference import reference_flow


@pytest.mark.parametrize("sign", [1, -1])
def test_ipopt_finds_the_optimum_of_another_solver_on_another_power_flow(sign):
    case = random_case(5, 7, rated=True)
    feeder = feeder_of(case)
    target_kw = sign * np.array([0, 300, 500, 200, 600, 400, 350.0])

    def slack(power_mw):
        voltage_pu, loading = reference_flow(case, feeder.bus, power_mw * 1000)
        return np.concatenate([0.05 - sign * (voltage_pu[0] - 1), 1 - loading[0]])

    expected = minimize(
        lambda power_mw: ((power_mw - target_kw / 1000) ** 2).sum(),
        target_kw / 1e5,
        method="SLSQP",
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-12, "eps": 1e-6},
    )
    assert expected.fun > 0.01
    optimum = optimal_power_flow(feeder, target_kw, feeder.limits())
    assert optimum.power_kw == pytest.approx(expected.x * 1000, abs=0.05)


@pytest.mark.parametrize("seed", range(8))
def test_the_fast_projection_finds_ipopts_optimum(seed):
    random = np.random.default_rng(seed)
    feeder = feeder_of(random_case(seed, rated=seed % 2, extras=seed == 2))
    target_kw = random.uniform(-20, 300, len(feeder)) * (1 if seed < 4 else -1)
    options = {"give": random.uniform(0.2, 5, len(feeder))}
    if seed % 4 > 1:
        options |= {"lowest_kw": np.minimum(target_kw, 0), "highest_kw": np.maximum(target_kw, 0)}
    fast = project(feeder, target_kw, feeder.limits(), **options)
    cold = optimal_power_flow(feeder, target_kw, feeder.limits(), **options)
    warm = optimal_power_flow(feeder, target_kw, feeder.limits(), start=fast, **options)
    assert fast.solved[0]
    assert np.abs(fast.power_kw[0] - target_kw).max() > 10
    assert fast.power_kw[0] == pytest.approx(cold.power_kw, abs=0.02)
    assert warm.power_kw == pytest.approx(cold.power_kw, abs=0.02)
    assert warm.iterations < cold.iterations / 2
    assert (fast.binding[0] == cold.binding)[1:].all()


def test_feasible_targets_are_returned_as_they_are_and_cases_do_not_affect_each_other():
    feeder = feeder_of(random_case(0))
    target_kw = np.outer([1.0, 200.0, -2.0, -150.0], np.ones(len(feeder)))
    together = project(feeder, target_kw, feeder.limits())
    assert (together.power_kw[[0, 2]] == target_kw[[0, 2]]).all()
    assert (together.power_kw[3] == project(feeder, target_kw[3], feeder.limits()).power_kw[0]).all()


def test_limits_that_cannot_be_met_are_reported_unsolved():
    feeder = feeder_of(random_case(0))
    target_kw = np.full(len(feeder), -200.0)
    assert not project(feeder, target_kw, feeder.limits(), highest_kw=-150.0).solved[0]


def test_a_feeder_may_have_lines_without_impedance():
    case = random_case(1, rated=True)
    is_tie = np.arange(len(case.tap)) % 3 == 0
    tied, nearly = (
        case.replace(
            resistance_pu=np.where(is_tie, z, case.resistance_pu),
            reactance_pu=np.where(is_tie, z, case.reactance_pu),
        )
        for z in (0, 1e-7)
    )
    feeder = feeder_of(tied)
    target_kw = np.full(len(feeder), 300.0)
    secured_kw = project(feeder, target_kw, feeder.limits()).power_kw[0]
    assert np.abs(secured_kw - target_kw).max() > 10
    assert optimal_power_flow(feeder, target_kw, feeder.limits()).power_kw == pytest.approx(
        secured_kw, abs=0.02
    )
    expected, _ = reference_flow(nearly, feeder.bus, secured_kw)
    assert power_flow(feeder, secured_kw).voltage_pu == pytest.approx(expected, abs=1e-6)
