"""Backtesting several strategies, settings and portfolios, on this machine's cores or on a Dask cluster."""

import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from sqlalchemy import URL, Engine

from domain.core.backtest_settings import BacktestSettings
from domain.core.intervals import Interval
from persistence.ledger.appending import Batch
from persistence.server.database import database_url, open_database, without_password
from pipelines.backtest.cores import on_cores, usable_cores
from pipelines.backtest.progress import Progress, ProgressDisplay, logged_progress
from pipelines.backtest.runner import Backtest, historical_inputs
from pipelines.engine.dask_cluster import Cluster, configured_cluster, configured_mapper
from pipelines.engine.executor import RunConditions
from pipelines.portfolio.file import PortfolioFile, recorded_sections
from pipelines.portfolio.inputs import PortfolioInputs
from pipelines.portfolio.operations_settings import OperationsSettings
from pipelines.portfolio.unused import unused_warnings
from pipelines.queries.results import BacktestResult, with_shares


def compare_strategies(
    file: PortfolioFile,
    period: Interval,
    strategies: Sequence[str],
    display: ProgressDisplay = logged_progress,
    jobs: int | None = None,
) -> list[BacktestResult]:
    """Backtest one portfolio under each strategy, or under its own if none is named."""
    return compare_portfolios([(file, period)], strategies, display, jobs=jobs)[0]


def compare_portfolios(
    cases: Sequence[tuple[PortfolioFile, Interval]],
    strategies: Sequence[str],
    display: ProgressDisplay = logged_progress,
    warn: Callable[[str], None] = lambda warning: None,
    jobs: int | None = None,
    database: URL | None = None,
) -> list[list[BacktestResult]]:
    """For each case, its result under each strategy, or under its own if none is named.

    Every input is read and checked before the first ledger is made. Up to `jobs` backtests run at a time.
    """
    cluster, inputs = configured_cluster(), _Inputs()
    by_case = [inputs.backtests(file, period, strategies) for file, period in cases]
    for warning in dict.fromkeys(inputs.warnings):
        warn(warning)
    # Settings that are not recorded make no difference, so two cases can be the same backtest.
    backtests = list({each.ledger_name: each for own in by_case for each in own}.values())
    label = f"{len(backtests)} backtests" if len(backtests) > 1 else backtests[0].portfolio.strategy
    engine = open_database(database)
    try:
        if cluster and len(backtests) > 1 and all(backtest.is_built_in for backtest in backtests):
            with display(f"{label} on Dask") as progress:
                results = _on_cluster(cluster, engine, backtests, progress)
        else:
            with display(label) as progress:
                conditions = RunConditions(mapper=configured_mapper())
                results = on_cores(engine, backtests, jobs or usable_cores(), progress, conditions)
    finally:
        engine.dispose()
    by_ledger = _with_shares_by_ledger(backtests, results)
    return [[by_ledger[each.ledger_name] for each in own] for own in by_case]


def _with_shares_by_ledger(
    backtests: Sequence[Backtest], results: Sequence[BacktestResult]
) -> dict[str, BacktestResult]:
    """Those that differ in strategy alone are compared, even if a sweep made separate cases of them."""
    alike = defaultdict[tuple[str, int], list[BacktestResult]](list)
    for backtest, result in zip(backtests, results, strict=True):
        settings = backtest.portfolio.model_dump_json(exclude={"strategy"})
        # Cases that have the same period, homes and files share one list of data.
        alike[settings, id(backtest.data)].append(result)
    return {result.ledger: result for own in alike.values() for result in with_shares(own)}


class _Inputs:
    """Reads the cases' files, and only once for all the cases that would read them alike."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self._read: list[tuple[Any, list[Batch]]] = []

    def backtests(self, file: PortfolioFile, period: Interval, strategies: Sequence[str]) -> list[Backtest]:
        names = dict.fromkeys(strategies or [file.portfolio.strategy])
        changes = {"backtest": True, "sections": _with_live_lead(file)}
        files = [file.with_changes(strategy=name, **changes) for name in names]
        inputs = PortfolioInputs(file)
        setups = [inputs.standing_facts(each.portfolio) for each in files]
        data = self._data(inputs, period)
        self.warnings += [*(text for each in files for text in unused_warnings(each)), *inputs.warnings]
        return [
            Backtest(each.portfolio, period, setup, data) for each, setup in zip(files, setups, strict=True)
        ]

    def _data(self, inputs: PortfolioInputs, period: Interval) -> list[Batch]:
        file, portfolio = inputs.file, inputs.file.portfolio
        rates = file.market.exchange_rates(portfolio)
        reading = portfolio.name, portfolio.market, portfolio.zone, rates, file.homes_path, file.data, period
        data = next((data for earlier, data in self._read if earlier == reading), None)
        if data is None:
            self._read.append((reading, data := historical_inputs(inputs, period)))
        return data


def _with_live_lead(file: PortfolioFile) -> dict[str, dict[str, Any]]:
    """`[operations]` is never recorded, so its lead is copied to the table that is."""
    timing, operations = file.portfolio.settings(BacktestSettings), file.settings(OperationsSettings)
    if timing.lead_minutes is None and operations:
        timing = timing.replace(lead_minutes=operations.lead_minutes)
    return file.portfolio.sections | recorded_sections([timing])


def _on_cluster(
    cluster: Cluster, engine: Engine, backtests: list[Backtest], progress: Progress
) -> list[BacktestResult]:
    results = list[BacktestResult]()
    progress(0, len(backtests))
    for result in cluster.results(partial(_on_worker, without_password(engine.url)), backtests):
        results.append(result)
        progress(len(results), len(backtests))
    return results


def _on_worker(callers_database: URL, backtest: Backtest) -> BacktestResult:
    """If the worker dies, another resumes the ledger. No password crosses the scheduler."""
    engine = open_database(database_url() if os.environ.get("FLEXLEDGER_DATABASE_URL") else callers_database)
    try:
        with logged_progress(backtest.ledger_name) as progress:
            return backtest.result(engine, progress)
    finally:
        engine.dispose()
