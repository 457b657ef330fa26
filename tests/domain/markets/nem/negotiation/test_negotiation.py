from dataclasses import replace

import numpy as np
import pytest

from domain.assets.homes import Homes
from domain.markets.nem.negotiation.admm import negotiate
from domain.markets.nem.negotiation.agreement import NegotiationProblem, WarmStart
from domain.markets.nem.negotiation.central import solve_centrally
from domain.markets.nem.negotiation.home_step import schedule_at_prices
from domain.markets.nem.negotiation.households import ENERGY, RAISE, benefit, households
from domain.markets.nem.negotiation.network_step import by_case
from domain.markets.nem.settings import AdmmSettings
from pipelines.feeds.networks.matpower import parse_case
from tests.domain.grid.generated import case_text, feeder_of
from tests.domain.grid.reference import reference_flow
from tests.domain.markets.nem.negotiation.generated import congested, outlook_of

SETTINGS = AdmmSettings()
SOLVERS = pytest.mark.parametrize("solve", [negotiate, solve_centrally])


def worst_excess(case, problem, schedule):
    """By power-grid-model, over every step and case."""
    bus_kw = problem.bus_kw(schedule.power_kw[problem.flexible])
    voltage_pu, loading = reference_flow(case, problem.feeder.bus, by_case(bus_kw))
    return max(np.abs(voltage_pu - 1).max() - 0.05, loading.max() - 1)


def on_one_line(outlook, resistance_pu=0.05):
    case = parse_case(
        case_text([(1, 3, 0, 0, 0, 0), (2, 1, 0, 0, 0, 0)], [(1, 2, resistance_pu, 0, 0, 0, 0, 1)]).encode(),
        "line.m",
    )
    feeder = feeder_of(case)
    return NegotiationProblem(
        households([outlook]), np.ones(len(outlook.homes), int), feeder, feeder.limits()
    )


@pytest.mark.parametrize(("seed", "rated"), [(0, False), (1, False), (2, False), (3, True), (4, True)])
def test_admm_agrees_with_the_central_opf_and_keeps_the_limits(seed, rated):
    case, problem = congested(seed, rated=rated)
    free = schedule_at_prices(problem.homes)
    agreed, central = negotiate(problem, SETTINGS), solve_centrally(problem, SETTINGS)

    assert (agreed.outcome, central.outcome) == ("converged", "converged")
    assert agreed.primal_residual_kw[-1] <= 0.001 < agreed.primal_residual_kw[0]
    assert worst_excess(case, problem, free) > 0.005
    assert worst_excess(case, problem, agreed.schedule) < 1e-4
    assert worst_excess(case, problem, central.schedule) < 1e-4
    best = benefit(problem.homes, central.schedule)
    congestion_cost = benefit(problem.homes, free) - best
    assert benefit(problem.homes, agreed.schedule) == pytest.approx(best, abs=1e-3 * congestion_cost)
    # Where two cases coincide either can carry the price, so only their sum, the energy price, is unique.
    energy_price_per_mwh = central.network_price_per_mwh.sum(axis=2)
    assert agreed.network_price_per_mwh.sum(axis=2) == pytest.approx(energy_price_per_mwh, abs=0.02)


@SOLVERS
def test_curtailed_pv_brings_the_local_price_to_zero(solve):
    problem = on_one_line(outlook_of(Homes.build(["a", "b"]), pv_kw=900, prices=(80, 0, 0), step_hours=[0.5]))
    agreed = solve(problem, SETTINGS)
    # P = V·(V − 1)/R at V = 1.05, on a base of 1 MVA.
    assert agreed.schedule.power_kw[:, 0, ENERGY].sum() == pytest.approx(1050, abs=0.002)
    assert agreed.network_price_per_mwh[1, 0].sum() == pytest.approx(80, abs=0.01)
    assert agreed.network_price_per_mwh[0, 0] == pytest.approx(0, abs=1e-6)


@SOLVERS
def test_load_that_breaks_a_limit_alone_is_not_made_worse(solve):
    homes = Homes.build(["a"], battery_kw=300, battery_kwh=600, initial_kwh=0)
    problem = on_one_line(
        outlook_of(homes, load_kw=[1100, 500], prices=([10, 500], 0, 0), step_hours=[0.5, 0.5])
    )
    agreed = solve(problem, SETTINGS)
    assert agreed.outcome == "converged"
    assert agreed.schedule.power_kw[0, 0, ENERGY] == pytest.approx(-1100, abs=0.05)


@SOLVERS
def test_a_first_step_never_both_charges_and_discharges(solve):
    homes = Homes.build(["a"], battery_kw=10, battery_kwh=10, initial_kwh=5, round_trip_efficiency=0.64)
    # Paid to import in both steps, and the second can fill the battery from 6 kWh.
    outlook = outlook_of(homes, prices=([-100, -400], 0, 0), step_hours=[0.5, 0.5])
    relaxed = schedule_at_prices(households([outlook]))
    assert relaxed.drawn_kwh[0, 0] > 0.5 * 0.8 * relaxed.battery_kw[0, 0] + 0.1

    schedule = solve(on_one_line(outlook), SETTINGS).schedule
    assert schedule.battery_kw[0, 0] == pytest.approx(-1 / (0.5 * 0.8), abs=1e-3)
    assert schedule.drawn_kwh[0, 0] == pytest.approx(-1, abs=1e-3)


@SOLVERS
def test_homes_with_nothing_to_offer_agree_at_once(solve):
    agreed = solve(on_one_line(outlook_of(Homes.build(["a", "b"]), load_kw=3)), SETTINGS)
    assert agreed.outcome == "converged"
    assert agreed.iterations <= 1
    assert (agreed.schedule.power_kw == -3).all()


@SOLVERS
def test_a_solver_stops_at_its_deadline_or_its_iteration_limit(solve):
    _, problem = congested(0)
    assert solve(problem, SETTINGS, out_of_time=lambda: True).outcome == "deadline"
    limited = solve(problem, AdmmSettings(max_iterations=3))
    assert (limited.outcome, limited.iterations) == ("iteration limit", 3)


def test_a_feeder_with_room_takes_one_iteration():
    _, problem = congested(0)
    agreed = negotiate(replace(problem, limits=problem.feeder.limits(voltage_margin_pu=-0.3)), SETTINGS)
    assert (agreed.outcome, agreed.iterations) == ("converged", 1)
    assert not agreed.network_price_per_mwh.any()


def test_a_warm_start_reaches_the_same_benefit_sooner():
    _, problem = congested(1)
    cold = negotiate(problem, SETTINGS)
    start = WarmStart(cold.network_price_per_mwh, problem.bus_kw(cold.schedule.power_kw[problem.flexible]))
    warm = negotiate(problem, SETTINGS, start)
    assert warm.iterations < cold.iterations
    assert benefit(problem.homes, warm.schedule) == pytest.approx(
        benefit(problem.homes, cold.schedule), rel=1e-5
    )


def test_a_warm_start_moves_with_the_horizon():
    by_step = np.arange(4.0).reshape(1, 4, 1).repeat(3, axis=2)
    minutes = np.array([5, 30, 30, 30])
    for passed_minutes, steps in ((5, [1, 1, 2, 3]), (35, [2, 2, 3, 3])):
        moved = WarmStart(by_step, by_step).moved_on(minutes, passed_minutes, minutes)
        assert moved.bus_kw[0, :, RAISE].tolist() == steps
