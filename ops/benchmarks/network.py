"""A network-secure elastic run against warm HiGHS and Ipopt, and a day's backtest."""

import time
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from statistics import mean, median
from typing import NamedTuple

import numpy as np
import pandas as pd
from sqlalchemy import Engine

from domain.core.intervals import Interval
from domain.core.known import Known
from domain.core.records import Floats
from domain.grid.feeder import Feeder
from domain.grid.opf import optimal_power_flow
from domain.grid.settings import FeederSettings
from domain.markets.nem.bidding.backward_pass import EnergyValues, value_stored_energy
from domain.markets.nem.bidding.milp_values import value_stored_energy_by_milp
from domain.markets.nem.bidding.outlook import RollingOutlook
from domain.markets.nem.events import BidPrepared
from domain.markets.nem.network.events import BidCurtailed, ProspectOffered
from domain.markets.nem.network.later_steps import LaterStepRanges, carried_shares
from domain.markets.nem.network.operator import NetworkOffer, NetworkOperator
from domain.markets.nem.network.regions import Regions
from domain.markets.nem.network.shaping import secure_limits
from ops.benchmarks.measurement import Measurement, cpu_seconds, real_data
from ops.benchmarks.peers import highs_bands, ipopt_cases
from ops.benchmarks.scratch import scratch_database
from ops.examples import nem
from ops.examples.nem_tariffs import TARIFFS, with_tariffs_and_cars
from persistence.ledger.ledger import Ledger
from persistence.ledger.sources import Snapshot
from pipelines.backtest.runner import Backtest, historical_inputs
from pipelines.engine.model import Context, Deadline
from pipelines.live.runner import LiveRunner
from pipelines.markets.nem.bidding import assess
from pipelines.markets.nem.network.grid import feeders_of
from pipelines.portfolio.file import PortfolioFile, load_portfolio
from pipelines.portfolio.ingestion import ingest
from pipelines.portfolio.inputs import PortfolioInputs
from pipelines.queries.results import result_of

_WHOLE_HORIZON = ("strategy=elastic", 'rolling.horizon=["288x5min"]', "feeder.limits=whole-horizon")
_TIMED_RUNS = 5
_SAMPLED_BATTERIES = 2
_SAMPLED_STEPS = (0, 96, 192)


def measure() -> list[Measurement]:
    """The speed-up of one run on 141 buses, and the seconds that a day's backtest takes."""
    with scratch_database() as (engine, directory):
        path = real_data("../cases/feeder-141/portfolio.toml")
        day, subject = datetime.fromisoformat("2021-01-22"), "feeder-141"
        if path is None:
            path = nem.write(directory, homes=1410, buses=140, strategy="elastic").portfolio
            day, subject = nem.DAY, "1,410 generated homes on 141 generated buses"
        return [
            *_whole_run(engine, load_portfolio(path, _WHOLE_HORIZON), day, subject),
            _day(engine, load_portfolio(path), day, subject),
            _day(
                engine,
                _with_tariffs(path, directory),
                day,
                f"{subject}, given tariffs and a car at every third home,",
                "with tariffs and cars",
            ),
        ]


def _with_tariffs(path: Path, directory: Path) -> PortfolioFile:
    file = load_portfolio(path, text=f"{path.read_text(encoding='utf-8')}\n{TARIFFS}")
    assert file.homes_path is not None
    with_tariffs_and_cars(pd.read_csv(file.homes_path)).to_csv(directory / "whole-homes.csv", index=False)
    return replace(file, homes_path=directory / "whole-homes.csv")


def _whole_run(engine: Engine, file: PortfolioFile, day: datetime, subject: str) -> Iterator[Measurement]:
    portfolio, inputs = file.portfolio, PortfolioInputs(file)
    noon = (day + timedelta(hours=12)).replace(tzinfo=portfolio.timezone)
    intervals = Interval.of(noon, 5 * (_TIMED_RUNS + 1)).steps(5)
    ledger = Ledger.open(engine)
    ingest(ledger, inputs, inputs.listed())
    runner, timings_s = LiveRunner(ledger, portfolio), []
    for interval in intervals:
        started = time.perf_counter()
        facts = runner.run(runner.job("rolling", interval.start)).facts
        timings_s.append(time.perf_counter() - started)
    # The first run loads the compiled kernels and learns the homes' daily shapes.
    run_s = median(timings_s[1:])
    cut_kw = sum(fact.event.cut_kw.sum() for fact in facts if isinstance(fact.event, BidCurtailed))
    known = Known(Snapshot(ledger, portfolio.name), interval.start)
    context = Context(portfolio, interval, known, tuple(inputs.homes), interval.start, 0, Deadline(), map)
    [feeder] = feeders_of(context).values()
    outlooks = [assess(context.acting_for(name)).outlook for name in context.aggregators]
    offers = {
        name: NetworkOffer(
            known.require(BidPrepared, interval, party=name).bid,
            prospect=known.require(ProspectOffered, interval, party=name),
        )
        for name in context.aggregators
    }
    prospects = [(feeder.positions(each.bid.bus), each.prospect) for each in offers.values() if each.prospect]
    work = _SolverInputs(
        outlooks, offers, feeder, context.settings(FeederSettings), LaterStepRanges.summing(feeder, prospects)
    )
    run = (
        f"{subject} at noon, 288 steps, whole-horizon limits, {cut_kw:,.0f} kW curtailed: {run_s * 1000:.0f} ms, the "
        f"median of {_TIMED_RUNS} runs from reading the ledger to committing settlement"
    )
    yield from _against_warm_solvers(work, run, run_s)
    yield _against_plain_method(work, run_s)


class _SolverInputs(NamedTuple):
    """What the solvers are given in one run."""

    outlooks: list[RollingOutlook]
    offers: dict[str, NetworkOffer]
    feeder: Feeder
    settings: FeederSettings
    later: LaterStepRanges

    def solve(self) -> list[EnergyValues]:
        """Our mathematics alone."""
        NetworkOperator(self.offers).apply_feeders([self.feeder], self.settings, np.inf, map)
        return [value_stored_energy(outlook) for outlook in self.outlooks]

    def every_step_kw(self) -> tuple[Floats, Floats]:
        """Each bus's idle power and its depth on each side, with the step that is bid before the later ones."""
        first_kw = np.zeros((3, 1, len(self.feeder)))
        for offer in self.offers.values():
            regions = Regions.of(offer.bid, None)
            first_kw[:, 0, self.feeder.positions(offer.bid.bus)] += [regions.idle_kw, *regions.depth_kw]
        every_kw = np.concatenate([first_kw, [self.later.idle_kw, *self.later.depth_kw]], axis=1)
        return every_kw[0], every_kw[1:]


def _against_warm_solvers(work: _SolverInputs, run: str, run_s: float) -> Iterator[Measurement]:
    values, our_s = cpu_seconds(work.solve, repeats=2)
    batteries = [(outlook, np.flatnonzero(outlook.battery_kw)) for outlook in work.outlooks]
    worths, highs_s = cpu_seconds(lambda: [highs_bands.band_values_per_mwh(*each) for each in batteries], 2)
    cases = work.feeder, secure_limits(work.feeder, work.settings), *work.every_step_kw()
    (cuts_kw, solves), ipopt_s = cpu_seconds(lambda: ipopt_cases.cuts_kw(*cases), repeats=2)
    yield Measurement(
        "one elastic run against warm HiGHS and Ipopt",
        (highs_s + ipopt_s) / run_s,
        "x",
        f"{run}. The baseline only solves: {highs_s:.2f} s of CPU for three warm solves of each battery's LP, and "
        f"{ipopt_s:.2f} s for warm Ipopt on the {solves} distinct cases that break a limit",
        at_least=30,
    )
    yield Measurement(
        "that run's solving alone against the same",
        (highs_s + ipopt_s) / our_s,
        "x",
        f"{our_s * 1000:.0f} ms of CPU to value the batteries, shape the bids and limit the later steps",
    )
    ours = [highs_bands.same_from(own, *each) for own, each in zip(values, batteries, strict=True)]
    yield Measurement(
        "difference in the value of stored energy",
        float(np.abs(np.concatenate(ours) - np.concatenate(worths)).max()),
        "AUD/MWh",
        "the largest over every battery's full charge and full discharge",
        at_most=1e-6,
    )
    depth_kw = work.later.depth_kw
    our_cuts_kw = depth_kw * (1 - carried_shares(work.feeder, work.settings, work.later))
    yield Measurement(
        "difference in a bus's cut",
        float(100 * np.abs(our_cuts_kw - cuts_kw[:, 1:]).max() / depth_kw.mean()),
        "%",
        "of the mean depth of a bus, the largest over the later steps; their cuts are recorded in steps of 4%",
        at_most=2,
    )


def _against_plain_method(work: _SolverInputs, run_s: float) -> Measurement:
    batteries = sum(int(outlook.homes.has_battery.sum()) for outlook in work.outlooks)
    battery_s, solves, solve_s = _plain_bidding_s(work.outlooks[0]), 3 * 288, _plain_shaping_s(work)
    plain_s = batteries * battery_s + solves * solve_s
    method = (
        f"{plain_s:,.0f} s, from {batteries} batteries at {battery_s:.2f} s (Pyomo and HiGHS for each band; "
        f"{_SAMPLED_BATTERIES} timed) and {solves} cold Ipopt solves at {solve_s * 1000:.0f} ms "
        f"({3 * len(_SAMPLED_STEPS)} timed)"
    )
    return Measurement("one elastic run against the papers' plain method", plain_s / run_s, "x", method)


def _plain_bidding_s(outlook: RollingOutlook) -> float:
    """The seconds to price the bands of one battery."""
    sample = np.flatnonzero(outlook.homes.has_battery)[: _SAMPLED_BATTERIES + 1]
    value_stored_energy_by_milp(_of_homes(outlook, sample[:1]))  # loads Pyomo and HiGHS
    return (
        cpu_seconds(lambda: value_stored_energy_by_milp(_of_homes(outlook, sample[1:])))[1]
        / _SAMPLED_BATTERIES
    )


def _of_homes(outlook: RollingOutlook, rows: np.ndarray) -> RollingOutlook:
    names = ("load_kw", "pv_kw", "export_limit_kw", "import_limit_kw", "stored_kwh", "controllable")
    return replace(
        outlook, homes=outlook.homes.select(rows), **{name: getattr(outlook, name)[rows] for name in names}
    )


def _plain_shaping_s(work: _SolverInputs) -> float:
    """The seconds for one case: raise, lower, or energy midway between."""
    feeder, idle_kw, (export_kw, import_kw) = work.feeder, work.later.idle_kw, work.later.depth_kw
    timings_s = []
    for step in _SAMPLED_STEPS:
        for reach_kw in (export_kw, -import_kw, (export_kw - import_kw) / 2):
            idle, target = idle_kw[step], idle_kw[step] + reach_kw[step]
            started = time.process_time()
            optimal_power_flow(
                feeder,
                target,
                feeder.limits(),
                lowest_kw=np.minimum(idle, target),
                highest_kw=np.maximum(idle, target),
            )
            timings_s.append(time.process_time() - started)
    return mean(timings_s)


def _day(engine: Engine, file: PortfolioFile, day: datetime, subject: str, case: str = "") -> Measurement:
    started, started_cpu = time.perf_counter(), time.process_time()
    file = file.with_changes(strategy="elastic", backtest=True)
    period, inputs = Interval.local_day(day.date(), file.portfolio.timezone), PortfolioInputs(file)
    setup, data = inputs.standing_facts(file.portfolio), historical_inputs(inputs, period)
    ledger = Backtest(file.portfolio, period, setup, data).run(engine)
    violations = result_of(ledger).figures["violations_cleared"]
    seconds, cpu_s = time.perf_counter() - started, time.process_time() - started_cpu
    method = (
        f"{subject} with its own settings, 288 intervals, from reading the files to the figures "
        f"({cpu_s:.0f} s of CPU, {violations} violations as cleared)"
    )
    return Measurement(
        f"one day's elastic backtest {case}".strip(), seconds, "s", method, at_most=None if case else 60
    )
