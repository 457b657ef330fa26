"""The one route to HiGHS from Pyomo. Pyomo is slow to import, so only modules that hold a model import this."""

from dataclasses import dataclass
from typing import Any

from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.solvers.highs import Highs


@dataclass(frozen=True)
class Attempt:
    """How one solve ended."""

    optimal: bool
    found: bool  # whether the model's variables now hold a feasible answer
    timed_out: bool
    bound: float | None  # no answer has a better objective
    highs_seconds: float  # in HiGHS alone, as it reports them


class PyomoSolver:
    """Solving the same model again passes HiGHS only what changed. Options go by HiGHS's own names.

    HiGHS gets the rows in the order of the model's constraints, and the columns as those first use them.
    That order decides between equally good answers, so recorded runs replay only while it is kept. Where
    the rows of a family alternate, they are one `Constraint(pyo.Any)` whose last index names the row.
    """

    def __init__(self) -> None:
        self._highs = Highs()

    def solve(self, model: Any, **options: Any) -> Attempt:
        """Put the optimum in the model's variables, or raise if there is none."""
        self._results = self._highs.solve(model, solver_options=options)
        return self._last_attempt()

    def attempt(self, model: Any, **options: Any) -> Attempt:
        """Put the best answer found, if any, in the model's variables, however the solve ends."""
        self._results = self._highs.solve(
            model, solver_options=options, load_solutions=False, raise_exception_on_nonoptimal_result=False
        )
        attempt = self._last_attempt()
        if attempt.found:
            self._results.solution_loader.load_vars()
        return attempt

    def _last_attempt(self) -> Attempt:
        results = self._results
        return Attempt(
            optimal=results.solution_status is SolutionStatus.optimal,
            found=results.solution_status in (SolutionStatus.optimal, SolutionStatus.feasible),
            timed_out=results.termination_condition is TerminationCondition.maxTimeLimit,
            bound=results.objective_bound,
            highs_seconds=results.timing_info.highs_time,
        )
