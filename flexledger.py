"""flexledger's Python API: load a portfolio, backtest it, read the results, and supply a strategy.

The names in `__all__` keep working in later releases. The packages that they are built on are internal.
"""

# ruff: noqa: E402 (our own packages are imported only once their names are known to be free)

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from datetime import UTC, date, datetime
from decimal import Decimal
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sqlalchemy.exc import OperationalError


def _refuse_name_clashes() -> None:
    for name in ("domain", "persistence", "pipelines", "ops"):
        found = (
            getattr(sys.modules[name], "__file__", None)
            if name in sys.modules
            else getattr(find_spec(name), "origin", None)
        )
        if found and Path(found).resolve().parent != Path(__file__).resolve().parent / name:
            raise ImportError(
                f"flexledger has a package named {name!r}, but Python finds {found} first. "
                "Rename that, or work from another folder."
            )


_refuse_name_clashes()

from domain.accounting.entries import Book
from domain.core.errors import Failure, InputError, NotReady, UnsafeToDecide
from persistence.ledger.ledger import Ledger
from persistence.server.database import database_trouble, open_database
from persistence.signing.signed_ledger import SignedLedger
from pipelines.audit.replay import replay_ledger
from pipelines.audit.unsettled import unsettled_intervals, unsettled_problems
from pipelines.backtest.comparison import compare_strategies
from pipelines.engine.wiring import supply_strategy
from pipelines.portfolio import file
from pipelines.portfolio.times import parse_period
from pipelines.queries.results import open_view
from pipelines.queries.tables import default_period, ledger_table

__all__ = [
    "BatteryPrices",
    "Check",
    "DatabaseUnavailable",
    "Failure",
    "Forecast",
    "InputError",
    "NotReady",
    "Portfolio",
    "Result",
    "UnsafeToDecide",
    "backtest",
    "load_portfolio",
    "read_table",
    "replay",
    "strategy",
    "verify",
]


class DatabaseUnavailable(Failure, OperationalError):
    """The database cannot be reached, or refuses this role. It is also SQLAlchemy's `OperationalError`."""


class Portfolio:
    """Made by `load_portfolio`."""

    def __init__(self, file: file.PortfolioFile) -> None:
        self._file = file
        self.name, self.market = file.portfolio.name, file.portfolio.market


@dataclass(frozen=True)
class Result:
    """What one backtest earned. Money is in `currency`, and positive when received."""

    portfolio: str
    strategy: str
    ledger: str  # give it to `read_table`, `verify` or `replay`
    currency: str
    benefit: Decimal
    by_market: dict[str, Decimal]
    by_aggregator: dict[str, Decimal]
    figures: dict[str, Any]  # the strategy's own, such as counts of violations
    hindsight: list[str] = field(default_factory=list)  # what let it see the future, if anything did
    price_gaps: list[dict[str, Any]] = field(default_factory=list)  # that were skipped or filled
    gain_over_self_consumption: Decimal | None = None
    stored_energy_value: Decimal | None = None  # of the batteries' charge at the end, less that at the start
    share_of_perfect: float | None = None  # of the gain of a strategy with perfect foresight, if one was run


@dataclass(frozen=True)
class Check:
    """The result of `verify` or `replay`."""

    checked: int  # events, or runs
    problems: list[str]

    @property
    def ok(self) -> bool:
        """Whether nothing was found wrong."""
        return not self.problems


@dataclass(frozen=True)
class Forecast:
    """What one aggregator knows at the start of an interval. Later releases may add fields."""

    start: datetime  # in market time
    aggregator: str
    homes: NDArray[np.str_]
    stored_kwh: NDArray[np.float64]  # by home
    battery_kwh: NDArray[np.float64]
    battery_kw: NDArray[np.float64]
    step_hours: NDArray[np.float64]  # by step of the horizon; the first is the one being bid
    energy_price_per_mwh: NDArray[np.float64]
    raise_price_per_mwh: NDArray[np.float64]  # summed over the services
    lower_price_per_mwh: NDArray[np.float64]
    load_kw: NDArray[np.float64]  # [home, step]
    pv_kw: NDArray[np.float64]


class BatteryPrices(NamedTuple):
    """Each is one price per MWh for all the homes, or one for each."""

    charge_below: ArrayLike
    discharge_above: ArrayLike


_Pricing = Callable[[Forecast], BatteryPrices]


def load_portfolio(path: str | PathLike[str], *, overrides: Sequence[str] = ()) -> Portfolio:
    """Each override is `table.key=value`, as for `--set`."""
    return Portfolio(file.load_portfolio(Path(path), overrides))


def backtest(
    portfolio: Portfolio,
    start: str | date,
    end: str | date,
    strategies: str | Sequence[str] = (),
    *,
    foresight: bool = False,
    ignore_network: bool = False,
    jobs: int | None = None,
) -> list[Result]:
    """One result a strategy; by default the portfolio's own. A time without an offset is market time.

    Up to `jobs` strategies run at a time, by default one on each core.
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs must be at least 1, not {jobs}")
    changed = portfolio._file.with_changes(foresight=foresight, ignore_network=ignore_network)
    period = parse_period(str(start), str(end), changed.portfolio.timezone, ("start", "end"))
    names = [strategies] if isinstance(strategies, str) else strategies
    with _database_errors():
        results = compare_strategies(changed, period, names or [changed.portfolio.strategy], jobs=jobs)
    return [Result(*(getattr(result, each.name) for each in fields(Result))) for result in results]


def read_table(
    ledger: str, table: str, *, portfolio: str | None = None, book: str | None = None
) -> pd.DataFrame:
    """Any table of `flexledger export`. `portfolio` is needed if the ledger holds several.

    `book` is "paper" or "real". Without it, money is that of the real book, if there is any.
    """
    if book not in (None, *Book):
        raise InputError(f"book must be 'paper' or 'real', not {book!r}")
    with _opened(ledger) as opened:
        view = open_view(opened, portfolio, default_period(table))
        found = ledger_table(opened, view, table, Book(book) if book else None)
        return pd.DataFrame(list(map(dict, found.rows)), columns=found.columns or None)


def verify(ledger: str) -> Check:
    """Check hashes, stored arrays, books and signed checkpoints, and that what was metered is settled."""
    with _opened(ledger) as opened:
        found = SignedLedger(opened).whole().found
        overdue = unsettled_problems(unsettled_intervals(opened, datetime.now(UTC))) if found.ok else []
    return Check(found.events, found.problems + overdue)


def replay(ledger: str, *, strict: bool = False) -> Check:
    """Recompute every run. A strategy of your own must have been supplied again first.

    A run that another release decided otherwise is a problem only if `strict`, or if its money does not recompute.
    """
    with _opened(ledger) as opened:
        found = replay_ledger(opened)
    differences = found.differences | (found.decided_otherwise if strict else {})
    return Check(found.runs, [f"{run}: {difference}" for run, difference in differences.items()])


def strategy(name: str) -> Callable[[_Pricing], _Pricing]:
    """Decorates a function from a `Forecast` to `BatteryPrices`, making it a strategy for the NEM.

    It must depend on its argument alone, or its runs will not replay.
    """

    def supply(pricing: _Pricing) -> _Pricing:
        supply_strategy("nem", name, lambda known: pricing(Forecast(**known)))
        return pricing

    return supply


@contextmanager
def _opened(name: str) -> Iterator[Ledger]:
    with _database_errors():
        engine = open_database()
        try:
            yield Ledger.open(engine, name)
        finally:
            engine.dispose()


@contextmanager
def _database_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if (cause := database_trouble(error)) is None:
            raise
        raise DatabaseUnavailable(None, None, cause) from error
