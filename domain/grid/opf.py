"""The exact optimal power flow of one case, solved by Ipopt."""

from dataclasses import dataclass
from typing import Literal

import cyipopt
import numpy as np

from domain.core.records import Floats, Ints
from domain.grid.branch_flow import INJECTED_P, INJECTED_Q, SQUARED_CURRENT, SQUARED_VOLTAGE, BranchFlow
from domain.grid.feeder import NO_CONSTRAINT, OVERLOAD, OVERVOLTAGE, UNDERVOLTAGE, Feeder
from domain.grid.power_flow import dense, power_flow
from domain.grid.projection import Projection
from domain.grid.sweeps import ACTIVE, VOLTAGE

_SOLVED = (0, 1)
_OUT_OF_TIME = (-4, -5)
_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-8, "max_iter": 200, "bound_relax_factor": 0.0}
_WARM_OPTIONS = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-9,
    "warm_start_bound_push": 1e-13,
    "warm_start_bound_frac": 1e-13,
    "warm_start_mult_bound_push": 1e-13,
    "warm_start_slack_bound_push": 1e-13,
}
# Reactive power is free, so this only picks the least of the amounts that do the job.
_REACTIVE_WEIGHT = 1e-4


class SolverFailed(Exception):
    """Ipopt gave no solution."""


class SolverTimedOut(SolverFailed):
    """Ipopt was stopped by the clock, so the same problem may end differently another time."""


@dataclass(frozen=True)
class Support:
    """Reactive power that the solver may choose: |q| ≤ kvar_per_kw·|p − idle_kw|."""

    kvar_per_kw: Floats
    idle_kw: Floats


@dataclass(frozen=True)
class Optimum:
    """Each bus's injections at the solution of an optimal power flow."""

    power_kw: Floats
    reactive_kvar: Floats
    binding: Ints  # for each bus, the limit that presses hardest on it, or NO_CONSTRAINT
    iterations: int


def optimal_power_flow(
    feeder: Feeder,
    target_kw: Floats,
    limits: Floats,
    *,
    give: Floats | float = 1.0,
    lowest_kw: Floats | float = -np.inf,
    highest_kw: Floats | float = np.inf,
    norm: Literal["l1", "l2"] = "l2",
    support: Support | None = None,
    start: Projection | None = None,
    time_limit_s: float = np.inf,
) -> Optimum:
    """Minimises Σ (p − target)² / (2·give), or Σ |p − target| / give, over one case's injections. (8)

    A bus with no give stays at its target. Under "l1" each target must be one of its bus's bounds.
    `start` is a projection of the same case; without it Ipopt starts cold.
    """
    if time_limit_s <= 0:
        raise SolverTimedOut("no time was left for Ipopt")
    give = dense(give, target_kw.shape)
    held_kw = np.clip(target_kw, lowest_kw, highest_kw)
    bounds_kw = np.where(give > 0, lowest_kw, held_kw), np.where(give > 0, highest_kw, held_kw)
    problem = CaseProblem(feeder, target_kw, give, bounds_kw, limits, norm, support)
    solver = problem.solver()
    if np.isfinite(time_limit_s):
        solver.add_option("max_wall_time", float(time_limit_s))
    if start is not None and start.solved[0]:
        for name, value in _WARM_OPTIONS.items():
            solver.add_option(name, value)
        solution, outcome = solver.solve(*problem.warm_start(start))
    else:
        solution, outcome = solver.solve(problem.network.variables(held_kw, 0 * held_kw))
    if outcome["status"] in _OUT_OF_TIME:
        raise SolverTimedOut(f"Ipopt reached its time limit of {time_limit_s:.3g} s")
    if outcome["status"] not in _SOLVED:
        raise SolverFailed(f"Ipopt: {outcome['status_msg'].decode()}")
    injected = solution.reshape(6, -1) * problem.network.base_kva
    power_kw, reactive_kvar = np.clip(injected[INJECTED_P], *bounds_kw), injected[INJECTED_Q]
    prices = problem.limit_prices(solution, outcome["mult_x_L"], outcome["mult_x_U"])
    return Optimum(
        power_kw, reactive_kvar, _binding(feeder, power_kw, reactive_kvar, prices), problem.iterations
    )


def _binding(feeder: Feeder, power_kw: Floats, reactive_kvar: Floats, prices: Floats) -> Ints:
    flow = power_flow(feeder, power_kw, reactive_kvar)
    # An interior-point solver leaves a trace of a price on every limit.
    candidates = np.flatnonzero(prices.ravel() > 1e-4 * prices.max())
    if not len(candidates):
        return np.full(len(feeder), NO_CONSTRAINT)
    pressure = [prices.flat[limit] * np.abs(flow.adjoint(0, limit)[ACTIVE]) for limit in candidates]
    return candidates[np.argmax(pressure, axis=0)]


class CaseProblem:
    """One case as the callbacks that cyipopt asks for."""

    def __init__(
        self,
        feeder: Feeder,
        target_kw: Floats,
        give: Floats,
        bounds_kw: tuple[Floats, Floats],
        limits: Floats,
        norm: str,
        support: Support | None,
    ) -> None:
        # A few buses' worth of power as the base keeps both injections and flows near 1.
        base_kva = max(np.abs(target_kw + feeder.fixed_kw).sum() / np.sqrt(len(feeder)), 1.0)
        self.network, self.size, self.iterations = BranchFlow(feeder, base_kva), len(feeder), 0
        self.lower, self.upper = self.network.bounds(limits)
        self.lower[INJECTED_P], self.upper[INJECTED_P] = bounds_kw[0] / base_kva, bounds_kw[1] / base_kva
        self.upper[INJECTED_Q] = np.where(support.kvar_per_kw > 0, np.inf, 0.0) if support else 0.0
        self.lower[INJECTED_Q] = -self.upper[INJECTED_Q]
        self.target = np.concatenate([target_kw / base_kva, np.zeros(self.size)])
        self._set_objective(give, norm)
        self._set_support_rule(support, target_kw)

    def _set_objective(self, give: Floats, norm: str) -> None:
        """Σ weight·λ²/2, or Σ weight·|λ| where the bounds fix each curtailment's sign. (8a), (8h)"""
        typical_give = give[give > 0].mean() if give.any() else 1.0
        weight = np.divide(typical_give, give, out=np.zeros(self.size), where=give > 0) * self.size
        # How much larger this objective is than a projection's, in kW.
        self.objective_scale = typical_give * self.size / self.network.base_kva**2
        reactive_weight = np.full(self.size, _REACTIVE_WEIGHT * self.size)
        self.quadratic = np.concatenate([weight * (norm == "l2"), reactive_weight])
        inward = np.where(self.target[: self.size] >= self.upper[INJECTED_P], -1.0, 1.0)
        self.linear = np.concatenate([inward * weight * (norm == "l1") / self.size, np.zeros(self.size)])

    def _set_support_rule(self, support: Support | None, target_kw: Floats) -> None:
        """±q − k·(p − idle) ≤ 0, with k taking the sign of the side that the target is on. (8i)"""
        buses = np.flatnonzero(self.upper[INJECTED_Q] > 0)
        slope = idle = np.zeros(0)
        if support:
            slope = (support.kvar_per_kw * np.sign(target_kw - support.idle_kw))[buses]
            idle = support.idle_kw[buses] / self.network.base_kva
        self.rule_buses, self.rule_sign = np.tile(buses, 2), np.repeat([1.0, -1.0], len(buses))
        self.rule_slope, self.rule_idle = np.tile(slope, 2), np.tile(idle, 2)

    def solver(self) -> cyipopt.Problem:
        """A fresh Ipopt, with the bounds as they are now."""
        equalities, rules = np.zeros(self.network.constraint_count), np.zeros(len(self.rule_buses))
        solver = cyipopt.Problem(
            n=self.network.variable_count,
            m=len(equalities) + len(rules),
            problem_obj=self,
            lb=self.lower.ravel(),
            ub=self.upper.ravel(),
            cl=np.concatenate([equalities, rules - np.inf]),
            cu=np.concatenate([equalities, rules]),
        )
        for name, value in _OPTIONS.items():
            solver.add_option(name, value)
        return solver

    def warm_start(self, start: Projection) -> tuple[Floats, Floats, Floats, Floats]:
        """Variables and all multipliers. Those of the equations are the binding limits' adjoints."""
        flow = power_flow(self.network.feeder, start.power_kw[0])
        variables = self.network.variables(start.power_kw[0], np.zeros(self.size), flow.state[0])
        adjoint = np.zeros((4, self.size))
        for limit in np.flatnonzero(start.multipliers[0]):
            adjoint += start.multipliers[0].flat[limit] * self.objective_scale * flow.adjoint(0, limit)
        equations = (adjoint * self.network.state_units)[:, 1:].ravel()
        multipliers = np.concatenate([equations, np.zeros(len(self.rule_buses))])
        rows, columns = self.jacobianstructure()
        pull = self.gradient(variables)
        pull += np.bincount(columns, self.jacobian(variables) * multipliers[rows], len(variables))
        return variables, multipliers, np.maximum(pull, 0.0), np.maximum(-pull, 0.0)

    def limit_prices(self, variables: Floats, at_lower: Floats, at_upper: Floats) -> Floats:
        """[kind, bus]: the multipliers of the bounds on v and l, per unit of voltage and of loading."""
        feeder, lower, upper = self.network.feeder, at_lower.reshape(6, -1), at_upper.reshape(6, -1)
        state = np.abs(variables.reshape(6, -1)[2:])
        prices = np.zeros((3, self.size))
        per_voltage = 2 * np.sqrt(state[VOLTAGE]) / feeder.turns_ratio
        prices[OVERVOLTAGE] = upper[SQUARED_VOLTAGE] * per_voltage
        prices[UNDERVOLTAGE] = lower[SQUARED_VOLTAGE] * per_voltage
        rated = np.isfinite(self.upper[SQUARED_CURRENT])
        prices[OVERLOAD, rated] = 2 * upper[SQUARED_CURRENT, rated] * self.upper[SQUARED_CURRENT, rated]
        prices[:, 0] = 0.0
        return prices

    def objective(self, variables: Floats) -> float:
        """The weighted distance from the target."""
        away = variables[: 2 * self.size] - self.target
        return float(((self.linear + self.quadratic * away / 2) * away).sum())

    def gradient(self, variables: Floats) -> Floats:
        """Of the objective."""
        away = variables[: 2 * self.size] - self.target
        return np.concatenate([self.linear + self.quadratic * away, np.zeros(4 * self.size)])

    def constraints(self, variables: Floats) -> Floats:
        """The network's equations, then the rules for reactive power."""
        p, q = variables[self.rule_buses], variables[self.size + self.rule_buses]
        rules = self.rule_sign * q - self.rule_slope * (p - self.rule_idle)
        return np.concatenate([self.network.constraints(variables), rules])

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        """The rows and columns of `jacobian`."""
        rows, columns = self.network.jacobianstructure()
        rules = self.network.constraint_count + np.arange(len(self.rule_buses))
        rule_columns = [self.rule_buses, self.size + self.rule_buses]
        return np.concatenate([rows, rules, rules]), np.concatenate([columns, *rule_columns])

    def jacobian(self, variables: Floats) -> Floats:
        """The constraints' derivatives that can be other than zero."""
        return np.concatenate([self.network.jacobian(variables), -self.rule_slope, self.rule_sign])

    def hessianstructure(self) -> tuple[Ints, Ints]:
        """The rows and columns of `hessian`."""
        rows, columns = self.network.hessianstructure()
        injections = np.arange(2 * self.size)
        return np.concatenate([rows, injections]), np.concatenate([columns, injections])

    def hessian(self, variables: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        """The Lagrangian's second derivatives, in the lower triangle."""
        return np.concatenate([self.network.hessian(multipliers), objective_factor * self.quadratic])

    def intermediate(self, mode: int, iteration: int, *progress: float) -> None:
        """Counts the iterations."""
        self.iterations = iteration
