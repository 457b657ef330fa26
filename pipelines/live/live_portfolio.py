"""A portfolio under unattended operation. It runs on the last version of its file that was accepted."""

import os
from datetime import timedelta
from hashlib import sha256
from pathlib import Path

from domain.accounting.terms import settings_at
from domain.core.errors import InputError
from domain.core.input_events import PortfolioConfigured
from domain.core.intervals import EPOCH, Interval
from domain.core.known import Known
from domain.core.portfolio import Portfolio
from domain.core.run_events import WATCHDOG
from persistence.files import home_directory, write_whole
from persistence.ledger.ledger import Ledger
from persistence.ledger.sources import Snapshot
from pipelines.feeds.tabular.decoding import decode
from pipelines.feeds.tabular.source import read_source
from pipelines.live.recording import Clock, utc_now
from pipelines.live.runner import LiveRunner
from pipelines.live.slots import commands, slots_opening
from pipelines.portfolio.file import PortfolioFile, load_portfolio
from pipelines.portfolio.operations_settings import OperationsSettings

_SAMPLE_DAY = Interval.of(EPOCH + timedelta(days=20_000), 24 * 60)


def operations_of(file: PortfolioFile) -> OperationsSettings:
    """The portfolio's `[operations]` table, or the defaults."""
    return file.settings(OperationsSettings) or OperationsSettings()


def state_path(portfolio_path: Path, suffix: str) -> Path:
    """A file of our own about this portfolio. Losing it loses nothing."""
    return home_directory() / "portfolios" / (sha256(os.fsencode(portfolio_path)).hexdigest()[:16] + suffix)


def write_state(path: Path, text: str) -> None:
    """Replace a file at a `state_path` atomically, making its private folder if need be."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    write_whole(path, text.encode())


def accepted_file(path: Path) -> PortfolioFile:
    """The portfolio's file as last accepted, so that one that is half edited, or wrong, costs no bid."""
    copy = state_path(path, ".toml")
    return load_portfolio(path, text=copy.read_text(encoding="utf-8") if copy.exists() else None)


def has_been_accepted(path: Path) -> bool:
    """Whether some version of a portfolio's file has been accepted in this home folder."""
    return state_path(path, ".toml").exists()


class LivePortfolio:
    """A portfolio's file together with the live ledger. Like its ledger, it is for one thread."""

    def __init__(self, ledger: Ledger, path: Path, now: Clock = utc_now, launcher: str = WATCHDOG) -> None:
        self._ledger, self.path, self.now, self._launcher = ledger, path, now, launcher
        self._runner: LiveRunner | None = None

    @property
    def ledger(self) -> Ledger:
        """The live ledger, which keeps only what was read lately."""
        return self._ledger.renewed(self.now())

    def file(self) -> PortfolioFile:
        """The version of the portfolio's file that was last accepted."""
        return accepted_file(self.path)

    def runner(self) -> LiveRunner:
        """A runner under the settings in the ledger, since those are what its runs will read."""
        file = self.file()
        recorded = self._recorded(file.portfolio.name)
        if recorded is None:
            self.accept(restarting=True)
            return self.runner()
        runner = self._runner
        if runner is None or (runner.portfolio, runner.operations) != (recorded, operations_of(file)):
            runner = LiveRunner.of(self.ledger, file.with_changes(**dict(recorded)), self.now, self._launcher)
        self._runner = runner
        return runner

    def accept(self, *, restarting: bool = False) -> None:
        """Check the file as it is now, record its settings and homes, and run on it from now on."""
        from pipelines.portfolio.ingestion import ingest
        from pipelines.portfolio.inputs import PortfolioInputs

        text = decode(read_source(self.path))
        file = load_portfolio(self.path, text=text)
        LiveRunner.of(self.ledger, file)  # refuses a gateway that is not set up
        if not restarting and _schedules(file) != _schedules(self.file()):
            raise InputError(
                f"{self.path.name}: this change alters the schedules; restart `flexledger up` for it"
            )
        ingest(self.ledger, PortfolioInputs(file), [])
        write_state(state_path(self.path, ".toml"), text)

    def _recorded(self, name: str) -> Portfolio | None:
        known = Known(Snapshot(self.ledger, name))
        return settings_at(known) if known.parties(PortfolioConfigured) else None


def _schedules(file: PortfolioFile) -> object:
    portfolio, lead = file.portfolio, operations_of(file).lead
    slots = [slots_opening(portfolio, kind, _SAMPLE_DAY, lead) for kind in commands(portfolio)]
    openings = [[(slot.interval, slot.opens) for slot in own] for own in slots]
    return portfolio.name, portfolio.market, portfolio.strategy, openings
