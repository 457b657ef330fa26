"""Backtests of the generated examples, made once. Each test gets its own copy of their database."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import count
from pathlib import Path

import pytest
from sqlalchemy import URL, text

from domain.core.intervals import Interval
from ops.examples import europe, nem, redispatch
from persistence.ledger.ledger import Ledger
from persistence.server.database import connect
from pipelines.backtest.comparison import compare_strategies
from pipelines.portfolio.file import load_portfolio
from pipelines.queries.results import BacktestResult

# An aggregator's name that a browser and a spreadsheet would each like to run.
AWKWARD = "=1+1<script>alert(1)</script>"
START, MIDDLE, END = "2025-01-15T12:00", "2025-01-15T12:15", "2025-01-15T12:30"

_copies = count()


@dataclass
class Recorded:
    url: URL
    folder: Path
    outcomes: dict[str, BacktestResult]  # by strategy

    def ledger(self, strategy="elastic"):
        return self.outcomes[strategy].ledger


def _backtest(portfolio, start, hours, *strategies):
    file = load_portfolio(portfolio)
    first = datetime.fromisoformat(start).replace(tzinfo=file.portfolio.timezone)
    outcomes = compare_strategies(file, Interval(first, first + timedelta(hours=hours)), strategies)
    return {outcome.strategy: outcome for outcome in outcomes}


@pytest.fixture(scope="session")
def recorded(new_database, tmp_path_factory):
    url, folder = new_database(), tmp_path_factory.mktemp("nem")
    portfolio = nem.write(folder, strategy="elastic").portfolio
    homes = folder / "homes.csv"
    homes.write_text(homes.read_text().replace("south", AWKWARD))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FLEXLEDGER_DATABASE_URL", url.render_as_string())
        outcomes = _backtest(portfolio, START, 0.5, "elastic", "inelastic")
        for market, strategy in ((europe, "flex"), (redispatch, "auction")):
            example = market.write(tmp_path_factory.mktemp(strategy))
            outcomes |= _backtest(example.portfolio, example.start, 24, strategy)
    return Recorded(url, folder, outcomes)


@pytest.fixture
def recorded_database(recorded, monkeypatch, tmp_path):
    url = recorded.url.set(database=f"recorded_{next(_copies)}")
    admin = connect(url.set(database="template1")).execution_options(isolation_level="AUTOCOMMIT")
    with admin.connect() as connection:
        connection.execute(text(f"CREATE DATABASE {url.database} TEMPLATE {recorded.url.database}"))
    monkeypatch.setenv("FLEXLEDGER_DATABASE_URL", url.render_as_string())
    monkeypatch.setenv("FLEXLEDGER_HOME", str(tmp_path / "home"))
    engine = connect(url)
    yield engine
    engine.dispose()
    with admin.connect() as connection:
        connection.execute(text(f"DROP DATABASE {url.database} WITH (FORCE)"))
    admin.dispose()


@pytest.fixture
def elastic(database, recorded):
    return Ledger.open(database, recorded.ledger())


@pytest.fixture
def public_key(cli, tmp_path):
    path = tmp_path / "public.pem"
    path.write_text(cli("audit", "key").out)
    return path
