"""The all-markets model at the paper's size: the tight formulation against the printed one, both on HiGHS."""

import time
from collections.abc import Callable
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

from domain.errors import Failure
from domain.event_index import EventIndex
from domain.intervals import Interval
from domain.known import Known
from domain.local_market.assessment import value
from domain.local_market.printed import solve_printed
from domain.local_market.problem import Limits, Problem
from domain.local_market.settings import LocalMarketSettings
from domain.local_market.solving import Solution, scale_of, solve
from ops.benchmarks.measurement import Measurement
from ops.examples import local
from pipelines.backtest import historical_inputs
from pipelines.ingestion import PortfolioInputs
from pipelines.portfolio_file import load_portfolio
from pipelines.runs.deciding import Conditions, Job, decide
from pipelines.runs.europe.day_ahead import bidding_time
from pipelines.runs.local_market.day_ahead import problem_of
from pipelines.runs.model import Context, Deadline

T = TypeVar("T")

_DAY = date(2025, 4, 1)  # the first day of the paper's all-markets case
_TIME_ALLOWED_S = 300.0


def measure() -> list[Measurement]:
    problem = example_problem(_DAY)
    tight, tight_s = _cpu_seconds(lambda: solve(problem, Limits(seconds=_TIME_ALLOWED_S)))
    if tight.timed_out:
        raise Failure(f"the tight model was still at a gap of {tight.gap:.2%} after {_TIME_ALLOWED_S:.0f} s")
    _, building_s = _cpu_seconds(lambda: solve_printed(problem, Limits(seconds=0.0)))
    printed, printed_s = _cpu_seconds(lambda: solve_printed(problem, Limits(seconds=_TIME_ALLOWED_S)))
    reached = "no feasible answer"
    if printed.plan:
        baseline = Solution(printed.plan, value(problem, printed.plan), printed.bound, printed.timed_out)
        _require_agreement(tight, baseline)
        reached = f"a gap of {baseline.gap:.2%}"
    solving_s = printed_s - building_s
    sample = "generated day: 24 hours, 4 ranges, 5 scenarios, 10 EV and 10 heat-pump types"
    method = (
        f"{sample}; CPU time to a 1% gap. Tight: {tight_s:.1f} s to {tight.gap:.2%}, with building and checking. "
        f"Printed: {solving_s:.0f} s to {reached}, without its {building_s:.0f} s in Pyomo"
        + ("; it was stopped, so the ratio is a lower bound" if printed.timed_out else "")
    )
    return [
        Measurement("robust bids against the printed model", solving_s / tight_s, "x", method, at_least=10),
        Measurement("robust bids in all markets", tight_s, "s", sample, at_most=_TIME_ALLOWED_S),
    ]


def example_problem(delivery: date) -> Problem:
    """What the day-ahead run of `init --market local` hands to a solver, in all markets."""
    with TemporaryDirectory() as directory:
        inputs = PortfolioInputs(load_portfolio(local.write(Path(directory)).portfolio))
        portfolio = inputs.file.portfolio
        day = Interval.local_day(delivery, portfolio.timezone)
        data = [fact for batch in historical_inputs(inputs, day) for fact in batch.facts]
        index = EventIndex.of([*inputs.standing_facts(portfolio), *data])
    job, aggregators = Job("day-ahead", day, bidding_time(portfolio, day)), tuple(inputs.homes)
    forecasts = decide(index, job, Conditions(given={"bid": ()}))
    known = Known(index, job.clock, aggregators[0], forecasts)
    context = Context(portfolio, day, known, aggregators, job.clock, 0, Deadline(), map)
    _, problem = problem_of(context, context.settings(LocalMarketSettings).replace(markets="all"))
    return problem.scaled(scale_of(problem.expected))


def _require_agreement(tight: Solution, printed: Solution) -> None:
    best = max(tight.value.objective, printed.value.objective)
    if best > min(tight.bound, printed.bound) + 1e-5 * abs(best):
        raise Failure("one formulation found a plan better than the other's bound")


def _cpu_seconds(work: Callable[[], T]) -> tuple[T, float]:
    started_s = time.process_time()
    return work(), time.process_time() - started_s
