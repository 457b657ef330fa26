"""ADMM to 1 W against the central solver, and on the large feeder against the 5-minute interval."""

import time
from collections.abc import Callable
from datetime import datetime, timedelta
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import numpy as np
from sqlalchemy import Engine

from domain.core.errors import Failure
from domain.core.intervals import Interval
from domain.core.known import Known
from domain.grid.opf import optimal_power_flow
from domain.markets.nem.negotiation.admm import negotiate
from domain.markets.nem.negotiation.agreement import NegotiationProblem
from domain.markets.nem.negotiation.central import solve_centrally
from domain.markets.nem.negotiation.events import NegotiationEnded
from domain.markets.nem.negotiation.formulation import penalised_home
from domain.markets.nem.negotiation.home_step import schedule_at_prices
from domain.markets.nem.negotiation.households import benefit, households
from domain.markets.nem.negotiation.network_step import by_case
from domain.markets.nem.settings import AdmmSettings
from domain.solvers.pyomo_highs import PyomoSolver
from ops.benchmarks.measurement import Measurement, cpu_seconds, real_data
from ops.benchmarks.scratch import scratch_database
from ops.examples import nem
from persistence.ledger.ledger import Ledger
from persistence.ledger.sources import Snapshot
from pipelines.engine.model import Context, Deadline
from pipelines.live.runner import LiveRunner
from pipelines.markets.nem.bidding import assess
from pipelines.markets.nem.network.grid import feeders_of
from pipelines.portfolio.file import load_portfolio
from pipelines.portfolio.ingestion import ingest
from pipelines.portfolio.inputs import PortfolioInputs

_COLD_ADMM = ("strategy=admm", "admm.warm_start=false", "admm.deadline_seconds=300")
_HOMES_BY_BUSES = {69: 207, 141: 1410}
_HOURS = (6, 12, 18)
# The plain form is credited with the count that its paper reports for 69 buses, or ours if that is lower.
_PAPER_ITERATIONS = 38
_PAPER_PENALTY_PER_MWH_KW = 1.0
_SAMPLE = 6


class _Runs(NamedTuple):
    subject: str
    seconds: list[float]  # infinite for one that did not converge
    iterations: list[int]
    problem: NegotiationProblem  # of the one with the most iterations
    settings: AdmmSettings

    def describe(self) -> str:
        each = ", ".join(
            f"{s:.1f} s in {n} iterations" for s, n in zip(self.seconds, self.iterations, strict=True)
        )
        hours = ", ".join(f"{hour:02}:00" for hour in _HOURS)
        return f"{self.subject} at {hours}, 49 steps, cold, one core, from reading the ledger to committing: {each}"


def measure() -> list[Measurement]:
    """Time cold negotiations on 69 buses against both baselines, and on 141 against the interval."""
    with scratch_database() as (engine, files):
        small, large = (_timed_runs(engine, files, buses) for buses in _HOMES_BY_BUSES)
    return [
        *_against_central(small),
        _against_plain_form(small),
        Measurement(
            "the slowest negotiation on 141 buses", max(large.seconds), "s", large.describe(), at_most=300
        ),
    ]


def _timed_runs(engine: Engine, files: Path, buses: int) -> _Runs:
    subject, day = f"feeder-{buses}", datetime.fromisoformat("2021-01-22")
    path = real_data(f"../cases/{subject}/portfolio.toml")
    if path is None:
        (files / subject).mkdir()
        path = nem.write(files / subject, homes=_HOMES_BY_BUSES[buses], buses=buses - 1).portfolio
        subject, day = f"{_HOMES_BY_BUSES[buses]:,} generated homes on {buses} generated buses", nem.DAY
    file = load_portfolio(path, _COLD_ADMM)
    portfolio, inputs = file.portfolio, PortfolioInputs(file)
    ledger = Ledger.open(engine, f"admm-{buses}", create=True)
    ingest(ledger, inputs, inputs.listed())
    runner, seconds, iterations, contexts = LiveRunner(ledger, portfolio), [], [], []
    # The first run loads the compiled kernels and learns the homes' daily shapes.
    for hour in (_HOURS[0] - 1, *_HOURS):
        start = (day + timedelta(hours=hour)).replace(tzinfo=portfolio.timezone)
        started = time.perf_counter()
        facts = runner.run(runner.job("rolling", start)).facts
        [ended] = [fact.event for fact in facts if isinstance(fact.event, NegotiationEnded)]
        seconds.append(time.perf_counter() - started if ended.outcome == "converged" else np.inf)
        iterations.append(ended.iterations)
        known, interval = Known(Snapshot(ledger, portfolio.name), start), Interval.of(start, 5)
        contexts.append(Context(portfolio, interval, known, tuple(inputs.homes), start, 0, Deadline(), map))
    hardest = contexts[1 + np.argmax(iterations[1:])]
    return _Runs(subject, seconds[1:], iterations[1:], _problem(hardest), hardest.settings(AdmmSettings))


def _problem(context: Context) -> NegotiationProblem:
    [feeder] = feeders_of(context).values()
    outlooks = [assess(context.acting_for(name)).outlook for name in context.aggregators]
    bus = np.concatenate([feeder.positions(outlook.homes.bus) for outlook in outlooks])
    return NegotiationProblem(households(outlooks), bus, feeder, feeder.limits())


def _against_central(runs: _Runs) -> list[Measurement]:
    problem = runs.problem
    agreed, our_s = cpu_seconds(lambda: negotiate(problem, runs.settings), repeats=3)
    central, central_s = cpu_seconds(lambda: solve_centrally(problem, runs.settings))
    if {agreed.outcome, central.outcome} != {"converged"}:
        raise Failure(f"ADMM ended with {agreed.outcome!r}, and the central solver with {central.outcome!r}")
    ours, best, unlimited = (
        benefit(problem.homes, schedule)
        for schedule in (agreed.schedule, central.schedule, schedule_at_prices(problem.homes))
    )
    return [
        Measurement(
            "ADMM to 1 W against the central solver",
            central_s / our_s,
            "x",
            f"the hardest for ADMM of {len(_HOURS)} intervals on {runs.subject}, from the problem to the schedules "
            f"and prices: {our_s:.2f} s of CPU in {agreed.iterations} iterations, against {central_s:.0f} s for "
            "Ipopt on the whole problem",
            at_least=50,
        ),
        Measurement(
            "difference in the benefit",
            100 * abs(ours - best) / abs(best),
            "%",
            f"{ours:,.4f} against {best:,.4f}; without the network's limits it is {unlimited:,.4f}",
            at_most=0.01,
        ),
    ]


def _against_plain_form(runs: _Runs) -> Measurement:
    problem = runs.problem
    homes = problem.homes.select(problem.flexible)
    asked_kw = schedule_at_prices(homes).power_kw
    weight, bus_kw = np.full(asked_kw.shape[1:], _PAPER_PENALTY_PER_MWH_KW), by_case(problem.bus_kw(asked_kw))
    solver = PyomoSolver()
    home_s = _sampled_seconds(
        len(asked_kw), lambda row: solver.attempt(penalised_home(homes, row, asked_kw[row], weight))
    )
    case_s = _sampled_seconds(
        len(bus_kw),
        lambda case: optimal_power_flow(problem.feeder, bus_kw[case], problem.network.limits[case]),
    )
    iterations = mean(min(count, _PAPER_ITERATIONS) for count in runs.iterations)
    plain_s = iterations * (len(asked_kw) * home_s + len(bus_kw) * case_s)
    method = (
        f"{runs.describe()}. Plain: {plain_s:,.0f} s, from {iterations:.0f} iterations of {len(asked_kw)} flexible "
        f"homes at {home_s * 1000:.0f} ms (Pyomo and HiGHS) and {len(bus_kw)} cold Ipopt solves at "
        f"{case_s * 1000:.0f} ms; {_SAMPLE} of each timed"
    )
    return Measurement("ADMM to 1 W against its plain form", plain_s / mean(runs.seconds), "x", method)


def _sampled_seconds(count: int, solve: Callable[[int], object]) -> float:
    """The mean over an evenly spread sample, after one solve that loads the solver."""
    solve(0)
    started = time.perf_counter()
    for index in np.linspace(0, count - 1, _SAMPLE).astype(int).tolist():
        solve(index)
    return (time.perf_counter() - started) / _SAMPLE
