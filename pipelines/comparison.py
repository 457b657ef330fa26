"""Backtesting several strategies on the same inputs."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext

from domain.intervals import Interval
from persistence.database import open_database
from pipelines.backtest import Progress, historical_inputs, run_backtest
from pipelines.ingestion import PortfolioInputs
from pipelines.portfolio_file import PortfolioFile
from pipelines.results import Outcome, outcome_of

ProgressDisplay = Callable[[str], AbstractContextManager[Progress]]


def no_progress(label: str) -> AbstractContextManager[Progress]:
    return nullcontext(lambda done, total: None)


def compare_strategies(
    file: PortfolioFile, period: Interval, strategies: Sequence[str], display: ProgressDisplay = no_progress
) -> list[Outcome]:
    """Every input is read and checked, once, before the first ledger is made."""
    portfolios = [
        file.with_changes(strategy=name, backtest=True).portfolio for name in dict.fromkeys(strategies)
    ]
    inputs = PortfolioInputs(file)
    setups = [inputs.standing_facts(portfolio) for portfolio in portfolios]
    data = historical_inputs(inputs, period)
    engine = open_database()
    outcomes = []
    for portfolio, standing_facts in zip(portfolios, setups, strict=True):
        with display(portfolio.strategy) as progress:
            outcomes.append(
                outcome_of(run_backtest(engine, portfolio, period, standing_facts, data, progress))
            )
    engine.dispose()
    return outcomes
