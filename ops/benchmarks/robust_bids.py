"""The all-markets model at the paper's size: the matrix MILP against the reference MILP, both on HiGHS."""

from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

from domain.core.errors import Failure
from domain.core.event_index import EventIndex
from domain.core.intervals import Interval
from domain.core.known import Known
from domain.markets.local.assessment import value
from domain.markets.local.problem import BiddingProblem, SearchLimits
from domain.markets.local.reference_milp import solve_reference_milp
from domain.markets.local.settings import LocalMarketSettings
from domain.markets.local.solving import Solution, scale_of, solve
from ops.benchmarks.measurement import Measurement, cpu_seconds
from ops.examples import local
from pipelines.backtest.runner import historical_inputs
from pipelines.engine.executor import Job, RunConditions, decide
from pipelines.engine.model import Context, Deadline
from pipelines.markets.europe.day_ahead import bidding_time
from pipelines.markets.europe.strategies import WHOLESALE
from pipelines.markets.local.day_ahead import problem_of
from pipelines.portfolio.file import load_portfolio
from pipelines.portfolio.inputs import PortfolioInputs

_DAY = date(2025, 4, 1)  # the first day of the paper's all-markets case
_TIME_ALLOWED_S = 300.0


def measure() -> list[Measurement]:
    """CPU time to a 1% gap in both formulations. Fails if one's plan beats the other's bound."""
    problem = example_problem(_DAY)
    matrix, matrix_s = cpu_seconds(lambda: solve(problem, SearchLimits(seconds=_TIME_ALLOWED_S)))
    if matrix.timed_out:
        raise Failure(f"the matrix MILP was still at a gap of {matrix.gap:.2%} after {_TIME_ALLOWED_S:.0f} s")
    _, building_s = cpu_seconds(lambda: solve_reference_milp(problem, SearchLimits(seconds=0.0)))
    reference, reference_s = cpu_seconds(
        lambda: solve_reference_milp(problem, SearchLimits(seconds=_TIME_ALLOWED_S))
    )
    reached = "no feasible answer"
    if reference.plan:
        baseline = Solution(
            reference.plan, value(problem, reference.plan), reference.bound, reference.timed_out
        )
        _require_agreement(matrix, baseline)
        reached = f"a gap of {baseline.gap:.2%}"
    solving_s = reference_s - building_s
    sample = "generated day: 24 hours, 4 ranges, 5 scenarios, 10 EV and 10 heat-pump types"
    method = (
        f"{sample}; CPU time to a 1% gap. "
        f"Matrix MILP: {matrix_s:.1f} s to {matrix.gap:.2%}, with building and checking. "
        f"Reference MILP: {solving_s:.0f} s to {reached}, without its {building_s:.0f} s in Pyomo"
        + ("; it was stopped, so the ratio is a lower bound" if reference.timed_out else "")
    )
    return [
        Measurement("robust bids against the reference MILP", solving_s / matrix_s, "x", method, at_least=10),
        Measurement("robust bids in all markets", matrix_s, "s", sample, at_most=_TIME_ALLOWED_S),
    ]


def example_problem(delivery: date) -> BiddingProblem:
    """What the day-ahead run of `init --market local` hands to a solver, in all markets and at a 20% error."""
    with TemporaryDirectory() as directory:
        as_in_the_paper = ["local_market.forecast_error=0.2"]
        inputs = PortfolioInputs(load_portfolio(local.write(Path(directory)).portfolio, as_in_the_paper))
        portfolio = inputs.file.portfolio
        day = Interval.local_day(delivery, portfolio.timezone)
        data = [fact for batch in historical_inputs(inputs, day) for fact in batch.facts]
        index = EventIndex.of([*inputs.standing_facts(portfolio), *data])
    job, aggregators = Job("day-ahead", day, bidding_time(portfolio, day)), tuple(inputs.homes)
    forecasts = decide(index, job, RunConditions(given={"bid": ()})).facts
    known = Known(index, job.clock, aggregators[0], forecasts)
    context = Context(portfolio, day, known, aggregators, job.clock, 0, Deadline(), map)
    _, problem = problem_of(WHOLESALE, context, context.settings(LocalMarketSettings).replace(markets="all"))
    return problem.scaled(scale_of(problem.expected))


def _require_agreement(matrix: Solution, reference: Solution) -> None:
    best = max(matrix.value.objective, reference.value.objective)
    if best > min(matrix.bound, reference.bound) + 1e-5 * abs(best):
        raise Failure("one formulation found a plan better than the other's bound")
