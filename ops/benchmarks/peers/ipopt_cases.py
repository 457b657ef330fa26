"""A horizon's curtailment by Ipopt, on the distinct cases that break a limit, each started from the one before."""

import numpy as np

from domain.core.records import Floats
from domain.grid.branch_flow import INJECTED_P
from domain.grid.feeder import Feeder
from domain.grid.opf import CaseProblem, SolverFailed
from domain.grid.power_flow import power_flow
from domain.markets.nem.network.regions import DIRECTION
from domain.markets.nem.network.security import widened

# No finer than a plan's limits need.
_OPTIONS = {"tol": 1e-5}
_WARM_OPTIONS = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "warm_start_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
}


def cuts_kw(feeder: Feeder, limits: Floats, idle_kw: Floats, depth_kw: Floats) -> tuple[Floats, int]:
    """The least-squares cut in each [side, step, bus] of the depths, and how many solves that took."""
    cuts, solves = np.zeros(depth_kw.shape), 0
    for side, direction in enumerate(DIRECTION):
        cases = np.hstack([idle_kw, idle_kw + direction * depth_kw[side]])
        differs = np.append(True, (cases[1:] != cases[:-1]).any(axis=1))
        resting_kw, extreme_kw = np.hsplit(cases[differs], 2)
        own_limits = widened(limits, power_flow(feeder, resting_kw).levels)
        broken = np.flatnonzero(~(power_flow(feeder, extreme_kw).levels <= own_limits).all(axis=(1, 2)))
        carried_kw, last = extreme_kw.copy(), None
        for case in broken:
            carried_kw[case], last = _solve(
                feeder, own_limits[case], resting_kw[case], extreme_kw[case], last
            )
        cuts[side], solves = np.abs(extreme_kw - carried_kw)[differs.cumsum() - 1], solves + len(broken)
    return cuts, solves


def _solve(
    feeder: Feeder, limits: Floats, idle_kw: Floats, extreme_kw: Floats, last: tuple[Floats, ...] | None
) -> tuple[Floats, tuple[Floats, ...]]:
    """The injections, and the variables and multipliers to start the next case from."""
    bounds_kw = np.minimum(idle_kw, extreme_kw), np.maximum(idle_kw, extreme_kw)
    problem = CaseProblem(feeder, extreme_kw, np.ones(len(feeder)), bounds_kw, limits, "l2", None)
    solver = problem.solver()
    for name, value in (_OPTIONS | (_WARM_OPTIONS if last else {})).items():
        solver.add_option(name, value)
    solution, outcome = solver.solve(*(last or [problem.network.variables(extreme_kw, 0 * extreme_kw)]))
    if outcome["status"] not in (0, 1):
        raise SolverFailed(f"Ipopt: {outcome['status_msg'].decode()}")
    power_kw = solution.reshape(6, -1)[INJECTED_P] * problem.network.base_kva
    return power_kw, (solution, outcome["mult_g"], outcome["mult_x_L"], outcome["mult_x_U"])
