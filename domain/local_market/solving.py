"""Solves a problem with either formulation, and accepts an answer only after checking it."""

from dataclasses import dataclass, replace

from domain.errors import UnsafeToDecide
from domain.local_market.assessment import Value, value, violations
from domain.local_market.problem import Answer, Limits, Plan, Problem, Prospect
from domain.local_market.search import solve_tight
from domain.local_market.settings import Solver

# Solvers' tolerances are absolute, so a street and a county are both solved at this capacity.
_SOLVED_CAPACITY_KW = 200.0


@dataclass(frozen=True)
class Solution:
    plan: Plan
    value: Value
    bound: float
    timed_out: bool

    @property
    def gap(self) -> float:
        """As solvers report it: the distance to the bound, as a share of the objective."""
        distance = self.bound - self.value.objective
        return distance / max(abs(self.value.objective), 1e-9) if distance > 1e-9 else 0.0


def solve(problem: Problem, limits: Limits, solver: Solver = "fast") -> Solution:
    factor = scale_of(problem.expected)
    scaled, limits = problem.scaled(factor), replace(limits, absolute_gap=limits.absolute_gap * factor)
    answer = _printed_or_dived(scaled, limits) if solver == "pyomo" else solve_tight(scaled, limits)
    if answer.plan is None:
        raise UnsafeToDecide("the solver found no local-market plan")
    if broken := violations(scaled, answer.plan):
        raise UnsafeToDecide(f"the local-market plan failed its check of {', '.join(broken)}")
    plan = answer.plan.scaled(1 / factor)
    return Solution(plan, value(problem, plan), answer.bound / factor, answer.timed_out)


def scale_of(prospect: Prospect) -> float:
    capacity_kw = float(prospect.capacity_kw.max())
    return _SOLVED_CAPACITY_KW / capacity_kw if capacity_kw > 0 else 1.0


def _printed_or_dived(problem: Problem, limits: Limits) -> Answer:
    """When its time is up, the printed model may have no sound answer, or one worse than a dive's."""
    from domain.local_market.printed import solve_printed

    printed = solve_printed(problem, limits)
    sound = [printed.plan] if printed.plan and not violations(problem, printed.plan) else []
    if sound and not printed.timed_out:
        return printed
    dived = solve_tight(problem, replace(limits, seconds=0.0))
    plans = [*sound, dived.plan] if dived.plan else sound
    best = max(plans, key=lambda plan: value(problem, plan).objective, default=None)
    return Answer(best, min(printed.bound, dived.bound), printed.timed_out)
