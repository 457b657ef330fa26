"""The one route to HiGHS from matrices. Pyomo models go through pyomo_highs.py."""

from collections.abc import Mapping
from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from domain.core.records import Floats

Solver = highspy.Highs
# By HiGHS's own names.
Options = Mapping[str, bool | int | float | str]


@dataclass(frozen=True)
class LpSolution:
    """A linear program's least cost, with the columns' values and the rows' duals there."""

    cost: float
    values: Floats
    duals: Floats  # the change in cost if a row's limit rose by one, so never positive


@dataclass(frozen=True)
class Search:
    """How a branch and bound ended."""

    found: bool  # whether the solver holds a feasible answer
    bound: float  # no answer has a better objective
    timed_out: bool
    seconds: float


def new_solver(options: Options) -> Solver:
    """HiGHS with an empty model and no log."""
    solver = highspy.Highs()
    for name, setting in {"output_flag": False, **options}.items():
        solver.setOptionValue(name, setting)
    return solver


def load(
    objective: Floats,
    matrix: sparse.csc_array,
    row_bounds: Floats,
    column_bounds: Floats,
    options: Options,
    *,
    maximise: bool = False,
    offset: float = 0.0,
) -> Solver:
    """A solver that holds this linear program, not yet solved. Bounds are [lower or upper, row or column]."""
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.sense_ = highspy.ObjSense.kMaximize if maximise else highspy.ObjSense.kMinimize
    lp.col_cost_, lp.offset_ = objective, offset
    lp.col_lower_, lp.col_upper_ = column_bounds
    lp.row_lower_, lp.row_upper_ = row_bounds
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
    solver = new_solver(options)
    solver.passModel(lp)
    return solver


def add_rows(solver: Solver, matrix: sparse.csr_array, lower: Floats, upper: Floats) -> None:
    """Require  lower ≤ matrix·x ≤ upper  as well. The next solve starts from the last one's basis."""
    solver.addRows(matrix.shape[0], lower, upper, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)


def is_optimal(solver: Solver) -> bool:
    """Whether the last solve proved its answer the best."""
    return solver.getModelStatus() == highspy.HighsModelStatus.kOptimal


def minimise(
    subject: str, cost: Floats, matrix: sparse.csc_array, limit: Floats, bounds: Floats, options: Options
) -> LpSolution:
    """min cost·x  such that  matrix·x ≤ limit, within bounds. `subject` names the program if that fails.

    Five units are needed, as −x₀ − x₁ ≤ −5, from two sources of four units each that cost 1 and 3:

    >>> need, bounds = sparse.csc_array([[-1.0, -1.0]]), np.array([[0.0, 0.0], [4.0, 4.0]])
    >>> minimise("An example", np.array([1.0, 3.0]), need, np.array([-5.0]), bounds, {})
    LpSolution(cost=7.0, values=array([4., 1.]), duals=array([-3.]))

    The cheap source runs out, so needing one unit less would save the dear one's 3.
    """
    solver = load(cost, matrix, np.array([np.full(len(limit), -np.inf), limit]), bounds, options)
    solver.run()
    if not is_optimal(solver):
        raise RuntimeError(f"{subject} ended with {solver.modelStatusToString(solver.getModelStatus())}")
    solution = solver.getSolution()
    return LpSolution(solver.getObjectiveValue(), np.array(solution.col_value), np.array(solution.row_dual))


def search_from(solver: Solver, start: Floats) -> Search:
    """Run branch and bound, with these values of the columns as the answer to beat."""
    solution = highspy.HighsSolution()
    solution.col_value = start
    solver.setSolution(solution)
    return search(solver)


def search(solver: Solver) -> Search:
    """Solve the model as it stands, with or without integers."""
    solver.run()
    info = solver.getInfo()
    return Search(
        found=info.primal_solution_status == highspy.kSolutionStatusFeasible,
        bound=info.mip_dual_bound,
        timed_out=solver.getModelStatus() == highspy.HighsModelStatus.kTimeLimit,
        seconds=solver.getRunTime(),
    )


def stop_threads() -> None:
    """End HiGHS's worker threads. A forked process lacks them, and would wait for them for ever."""
    highspy.Highs.resetGlobalScheduler(True)
