"""A network-secure elastic run against the papers' plain method, and a day's backtest."""

import time
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from statistics import mean, median

import numpy as np
import pandas as pd
from sqlalchemy import Engine

from domain.core.intervals import Interval
from domain.core.known import Known
from domain.grid.opf import optimal_power_flow
from domain.markets.nem.bidding.milp_values import value_stored_energy_by_milp
from domain.markets.nem.bidding.outlook import RollingOutlook
from domain.markets.nem.events import BidPrepared
from domain.markets.nem.network.events import BidCurtailed, ProspectOffered
from ops.benchmarks.measurement import Measurement, real_data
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
from pipelines.portfolio.ingestion import PortfolioInputs, ingest
from pipelines.queries.results import result_of

_WHOLE_HORIZON = ("strategy=elastic", 'rolling.horizon=["288x5min"]', "feeder.limits=whole-horizon")
_TIMED_RUNS = 5
_SAMPLED_BATTERIES = 4
_SAMPLED_STEPS = (0, 72, 144, 216)


def measure() -> list[Measurement]:
    """The speed-up of one run on 141 buses, and the seconds that a day's backtest takes."""
    with scratch_database() as (engine, directory):
        path = real_data("../cases/feeder-141/portfolio.toml")
        day, subject = datetime.fromisoformat("2021-01-22"), "feeder-141"
        if path is None:
            path = nem.write(directory, homes=1410, buses=140, strategy="elastic").portfolio
            day, subject = nem.DAY, "1,410 generated homes on 141 generated buses"
        return [
            _whole_run(engine, load_portfolio(path, _WHOLE_HORIZON), day, subject),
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


def _whole_run(engine: Engine, file: PortfolioFile, day: datetime, subject: str) -> Measurement:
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
    batteries, battery_s = _plain_bidding(context)
    solves, solve_s = _plain_shaping(context)
    plain_s = batteries * battery_s + solves * solve_s
    method = (
        f"{subject} at noon, 288 steps, whole-horizon limits, {cut_kw:,.0f} kW curtailed: {run_s * 1000:.0f} ms, the "
        f"median of {_TIMED_RUNS} runs from reading the ledger to committing settlement. Plain: {plain_s:,.0f} s, from "
        f"{batteries} batteries at {battery_s:.2f} s (Pyomo and HiGHS for each band; {_SAMPLED_BATTERIES} timed) and "
        f"{solves} cold Ipopt solves at {solve_s * 1000:.0f} ms ({3 * len(_SAMPLED_STEPS)} timed)"
    )
    return Measurement("one elastic run against the plain method", plain_s / run_s, "x", method, at_least=200)


def _plain_bidding(context: Context) -> tuple[int, float]:
    """How many batteries there are, and the seconds to price the bands of one."""
    outlook = assess(context.acting_for(context.aggregators[0])).outlook
    sample = np.flatnonzero(outlook.homes.has_battery)[: _SAMPLED_BATTERIES + 1]
    value_stored_energy_by_milp(_of_homes(outlook, sample[:1]))  # loads Pyomo and HiGHS
    started = time.perf_counter()
    value_stored_energy_by_milp(_of_homes(outlook, sample[1:]))
    seconds = (time.perf_counter() - started) / _SAMPLED_BATTERIES
    return sum(int(context.homes_of(name).has_battery.sum()) for name in context.aggregators), seconds


def _of_homes(outlook: RollingOutlook, rows: np.ndarray) -> RollingOutlook:
    names = ("load_kw", "pv_kw", "export_limit_kw", "import_limit_kw", "stored_kwh", "controllable")
    return replace(
        outlook, homes=outlook.homes.select(rows), **{name: getattr(outlook, name)[rows] for name in names}
    )


def _plain_shaping(context: Context) -> tuple[int, float]:
    """How many steps and cases there are, and the seconds for one: raise, lower, and energy midway between."""
    [feeder] = feeders_of(context).values()
    idle_kw, export_kw, import_kw = totals_kw = np.zeros((3, len(feeder), 287))
    for name in context.aggregators:
        bus = feeder.positions(context.known.require(BidPrepared, context.interval, party=name).bid.bus)
        prospect = context.known.require(ProspectOffered, context.interval, party=name)
        totals_kw[:, bus] += [
            prospect.idle_kw.values,
            prospect.export_depth_kw.values,
            prospect.import_depth_kw.values,
        ]
    timings_s = []
    for step in _SAMPLED_STEPS:
        for reach_kw in (export_kw, -import_kw, (export_kw - import_kw) / 2):
            idle, target = idle_kw[:, step], idle_kw[:, step] + reach_kw[:, step]
            started = time.perf_counter()
            optimal_power_flow(
                feeder,
                target,
                feeder.limits(),
                lowest_kw=np.minimum(idle, target),
                highest_kw=np.maximum(idle, target),
            )
            timings_s.append(time.perf_counter() - started)
    return 3 * 288, mean(timings_s)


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
