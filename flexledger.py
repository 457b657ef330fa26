"""flexledger's Python API: load a portfolio, backtest it, read the results, and supply a strategy.

The names in `__all__` keep working in later releases. The packages that they are built on are internal.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from os import PathLike
from pathlib import Path

import pandas as pd

from domain.errors import InputError
from ops.cli.console import parse_period
from persistence.checkpoints import verify_signed
from persistence.database import open_database
from persistence.ledger import Ledger
from pipelines import portfolio_file
from pipelines.comparison import compare_strategies
from pipelines.registry import supply_strategy
from pipelines.replay import replay_ledger
from pipelines.results import Outcome as Result
from pipelines.results import open_view
from pipelines.runs.nem.own_strategy import BatteryPrices, Forecast, Pricing, strategy_from
from pipelines.tables import ledger_table

__all__ = [
    "BatteryPrices",
    "Check",
    "Forecast",
    "InputError",
    "Portfolio",
    "Result",
    "backtest",
    "load_portfolio",
    "read_table",
    "replay",
    "strategy",
    "verify",
]


class Portfolio:
    """Made by `load_portfolio`."""

    def __init__(self, file: portfolio_file.PortfolioFile) -> None:
        self._file = file
        self.name, self.market = file.portfolio.name, file.portfolio.market


@dataclass(frozen=True)
class Check:
    """The result of `verify` or `replay`."""

    checked: int  # events, or runs
    problems: list[str]

    @property
    def ok(self) -> bool:
        return not self.problems


def load_portfolio(path: str | PathLike[str], *, overrides: Sequence[str] = ()) -> Portfolio:
    """Each override is `table.key=value`, as for `--set`."""
    return Portfolio(portfolio_file.load_portfolio(Path(path), overrides))


def backtest(
    portfolio: Portfolio,
    start: str | date,
    end: str | date,
    strategies: str | Sequence[str] = (),
    *,
    foresight: bool = False,
    ignore_network: bool = False,
) -> list[Result]:
    """One result a strategy; by default the portfolio's own. A time without an offset is market time."""
    file = portfolio._file.with_changes(foresight=foresight, ignore_network=ignore_network)
    period = parse_period(str(start), str(end), file.portfolio.timezone)
    names = [strategies] if isinstance(strategies, str) else strategies
    return compare_strategies(file, period, names or [file.portfolio.strategy])


def read_table(ledger: str, table: str, *, portfolio: str | None = None) -> pd.DataFrame:
    """Any table of `flexledger export`. `portfolio` is needed if the ledger holds several."""
    with _opened(ledger) as opened:
        return pd.DataFrame(list(map(dict, ledger_table(opened, open_view(opened, portfolio), table).rows)))


def verify(ledger: str) -> Check:
    """Check hashes, stored arrays, books and signed checkpoints."""
    with _opened(ledger) as opened:
        found, _ = verify_signed(opened, None, None)
    return Check(found.events, found.problems)


def replay(ledger: str) -> Check:
    """Recompute every run. A strategy of your own must have been supplied again first."""
    with _opened(ledger) as opened:
        found = replay_ledger(opened)
    return Check(found.runs, [f"{run}: {difference}" for run, difference in found.differences.items()])


def strategy(name: str) -> Callable[[Pricing], Pricing]:
    """Decorates a function from a `Forecast` to `BatteryPrices`, making it a strategy for the NEM.

    It must depend on its argument alone, or its runs will not replay.
    """

    def supply(pricing: Pricing) -> Pricing:
        supply_strategy("nem", name, strategy_from(pricing))
        return pricing

    return supply


@contextmanager
def _opened(name: str) -> Iterator[Ledger]:
    engine = open_database()
    try:
        yield Ledger.open(engine, name)
    finally:
        engine.dispose()
