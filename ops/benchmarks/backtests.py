"""A week's backtest of one battery: its time for each interval, and a comparison's on all the cores."""

import time
from datetime import timedelta
from pathlib import Path

from sqlalchemy import Engine

from ops.benchmarks.measurement import Measurement
from ops.benchmarks.scratch import scratch_database
from ops.examples.nem import DAY
from ops.examples.nem_data import REGION, write_prices
from pipelines.backtest.comparison import compare_portfolios
from pipelines.backtest.cores import usable_cores
from pipelines.portfolio.file import load_portfolio
from pipelines.portfolio.times import parse_period

_DAYS = 7
_STRATEGIES = ("energy-only", "inelastic", "elastic", "perfect")
_PORTFOLIO = f"""\
name = "battery"
market = "nem"
zone = "{REGION}"
homes = "homes.csv"
data = ["generated-*.csv"]

[rolling]
horizon = ["288x5min"]
"""


def measure() -> list[Measurement]:
    """The time of one backtest, and what running several side by side saves."""
    with scratch_database() as (engine, files):
        write_battery(files)
        _seconds(engine, files, _STRATEGIES, timedelta(hours=1), seed=0, jobs=1)
        one_s = _seconds(engine, files, ("elastic",), timedelta(days=_DAYS), seed=1, jobs=1)
        in_turn_s = _seconds(engine, files, _STRATEGIES, timedelta(days=_DAYS), seed=2, jobs=1)
        together_s = _seconds(engine, files, _STRATEGIES, timedelta(days=_DAYS), seed=3, jobs=usable_cores())
    week = f"a generated week of one battery with 288 steps, from its files to its result, in {one_s:.1f} s"
    both = f"{len(_STRATEGIES)} strategies: {together_s:.1f} s on {usable_cores()} cores, and {in_turn_s:.1f} s in turn"
    return [
        Measurement("one interval", 1000 * one_s / (288 * _DAYS), "ms", week),
        Measurement("a comparison", in_turn_s / together_s, "x", both),
    ]


def write_battery(folder: Path) -> Path:
    """Write the portfolio of one battery with its generated prices, and return its file."""
    homes = "home,aggregator,battery_kw,battery_kwh\nh1,north,5,10\n"
    (folder / "homes.csv").write_text(homes, encoding="utf-8")
    (folder / "portfolio.toml").write_text(_PORTFOLIO, encoding="utf-8")
    write_prices(folder, DAY - timedelta(days=1), days=_DAYS + 3)
    return folder / "portfolio.toml"


def _seconds(
    engine: Engine, files: Path, strategies: tuple[str, ...], length: timedelta, seed: int, jobs: int
) -> float:
    """A new seed makes new ledgers, so that nothing is resumed."""
    started_s, file = time.perf_counter(), load_portfolio(files / "portfolio.toml", [f"seed={seed}"])
    period = parse_period(DAY.isoformat(), (DAY + length).isoformat(), file.portfolio.timezone)
    compare_portfolios([(file, period)], strategies, jobs=jobs, database=engine.url)
    return time.perf_counter() - started_s
