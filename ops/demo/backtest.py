"""The main job, start to finish, on generated data."""

import tempfile
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from domain.core.intervals import Interval
from ops.examples import nem
from ops.reports.pages import write_report
from persistence.ledger.ledger import Ledger
from persistence.server.database import open_database
from persistence.signing.verification import Verification, verify_ledger
from pipelines.audit.replay import Replay, replay_ledger
from pipelines.backtest.comparison import compare_strategies
from pipelines.backtest.progress import ProgressDisplay
from pipelines.portfolio.file import load_portfolio
from pipelines.queries.results import BacktestResult


@dataclass(frozen=True)
class Demo:
    """What the demo's backtests earned, and what verifying and replaying them found."""

    outcomes: dict[str, BacktestResult]  # by label
    verifications: dict[str, Verification]  # by ledger
    replayed_ledger: str
    replay: Replay

    @property
    def ok(self) -> bool:
        """Whether every ledger verified, and the replay came out the same."""
        return all(found.ok for found in self.verifications.values()) and not self.replay.differences


def run_demo(report: Path, display: ProgressDisplay) -> Demo:
    """Backtest a generated NEM fleet in three ways, verify the ledgers, replay one, and write the report."""
    with tempfile.TemporaryDirectory() as directory:
        file = load_portfolio(nem.write(Path(directory)).portfolio).with_changes(name="generated-demo")
        start = nem.DAY.replace(tzinfo=file.portfolio.timezone)
        day = Interval(start, start + timedelta(days=1))
        outcomes = {o.strategy: o for o in compare_strategies(file, day, ["inelastic", "elastic"], display)}
        [outcomes["elastic, unshaped"]] = compare_strategies(
            file.with_changes(ignore_network=True), day, ["elastic"], display
        )
    engine = open_database()
    ledgers = {outcome.ledger: Ledger.open(engine, outcome.ledger) for outcome in outcomes.values()}
    verifications = {name: verify_ledger(ledger) for name, ledger in ledgers.items()}
    with display("replay") as progress:
        replay = replay_ledger(ledgers[outcomes["elastic"].ledger], progress)
    write_report(report, list(ledgers.values()), list(outcomes))
    engine.dispose()
    return Demo(outcomes, verifications, outcomes["elastic"].ledger, replay)
