"""A generated market that publishes in real time, for `demo --live` to trade in."""

import os
import socket
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import pandas as pd

from domain.core.intervals import EPOCH, Interval
from domain.core.nem_time import MARKET_TIME
from domain.markets.nem.settings import INTERVAL_MINUTES
from ops.examples import nem
from persistence.files import write_whole
from persistence.ledger.ledger import Ledger
from persistence.server.database import open_database
from persistence.server.embedded import EmbeddedServer
from persistence.server.tokens import Role, Token, issue_token
from pipelines.live.alerts import news
from pipelines.live.intake import take_in_files
from pipelines.live.live_portfolio import LivePortfolio
from pipelines.live.recording import utc_now

_PLACES = ("FLEXLEDGER_HOME", "FLEXLEDGER_DATABASE_URL", "FLEXLEDGER_CHECKPOINTS", "FLEXLEDGER_ARCHIVE")
# Each of the example's tables, the column that times its rows, and how long after that they are published.
_PUBLICATION = {
    "generated-dispatch.csv": ("SETTLEMENTDATE", timedelta(minutes=-5)),
    "generated-predispatch.csv": ("LASTCHANGED", timedelta()),
    "generated-profiles.csv": ("interval_start", timedelta(minutes=30)),
}


@dataclass
class GeneratedFeeds:
    """Holds back the example's tables, and puts each row into `folder` when its time comes."""

    folder: Path
    tables: dict[str, tuple[pd.DataFrame, "pd.Series[pd.Timestamp]"]]
    published_to: datetime = EPOCH

    def publish(self, now: datetime) -> None:
        """Write, as new files, the rows that have fallen due since the last call."""
        for name, (table, times) in self.tables.items():
            due = table[(times > self.published_to) & (times <= now)]
            if len(due):
                write_whole(self.folder / f"{now:%Y%m%d%H%M%S}-{name}", due.to_csv(index=False).encode())
        self.published_to = now


def write_live_example(
    directory: Path, now: datetime, strategy: str = "stochastic", **sizes: int
) -> tuple[Path, GeneratedFeeds]:
    """The NEM example around today, with only the past published. Its data last until the end of tomorrow."""
    today = datetime.combine(now.astimezone(MARKET_TIME).date(), datetime.min.time())
    directory.mkdir(exist_ok=True)
    portfolio = nem.write(directory, day=today, strategy=strategy, **sizes).portfolio
    feeds = GeneratedFeeds(
        directory / "feeds", {name: _take_table(directory / name) for name in _PUBLICATION}
    )
    feeds.folder.mkdir()
    feeds.publish(now)
    own = {"name": 'name = "live-demo"', "data": 'data = ["feeds"]'}
    lines = [
        own.get(line.partition(" = ")[0], line) for line in portfolio.read_text(encoding="utf-8").splitlines()
    ]
    portfolio.write_text("\n".join([*lines, ""]), encoding="utf-8")
    return portfolio, feeds


@contextmanager
def throwaway_home() -> Iterator[Path]:
    """Point FLEXLEDGER_HOME at a temporary folder for the length of the block.

    A live ledger can never be dropped, so generated trades are kept out of the user's own.
    """
    before = {name: os.environ.pop(name) for name in _PLACES if name in os.environ}
    try:
        with tempfile.TemporaryDirectory(prefix="flexledger-live-") as directory:
            os.environ["FLEXLEDGER_HOME"] = directory
            try:
                yield Path(directory)
            finally:
                EmbeddedServer(Path(directory)).stop()
    finally:
        os.environ.pop("FLEXLEDGER_HOME", None)
        os.environ.update(before)


@contextmanager
def generated_market(directory: Path, stopping: threading.Event) -> Iterator[Path]:
    """Write the live example and give its portfolio's file. Its feeds publish until `stopping` is set."""
    portfolio, feeds = write_live_example(directory, utc_now())

    def keep_publishing() -> None:
        while not stopping.wait(1):
            feeds.publish(utc_now())

    publisher = threading.Thread(target=keep_publishing)
    publisher.start()
    try:
        yield portfolio
    finally:
        stopping.set()
        publisher.join()


def trade_the_recent_past(portfolio: Path, minutes: int) -> list[str]:
    """Trade the last minutes on paper, so that there is something to look at. Returns what happened."""
    live = LivePortfolio(Ledger.open(open_database()), portfolio)
    take_in_files(live, settling_seconds=0)
    runner, before = live.runner(), live.ledger.head()[0]
    for interval in Interval.of(utc_now() - timedelta(minutes=minutes), minutes).steps(INTERVAL_MINUTES):
        runner.run(runner.job("rolling", interval.start))
    happened = news(live.ledger, runner.portfolio, range(before + 1, live.ledger.head()[0] + 1))
    live.ledger.engine.dispose()
    return happened


def issue_demo_token() -> str:
    """Create an operator's token named `demo`, and return its secret."""
    engine = open_database()
    secret = issue_token(engine, Token("demo", Role.OPERATOR))
    engine.dispose()
    return secret


def free_address(preferred_port: int = 0) -> tuple[str, int]:
    """A local address that nothing listens on, with the preferred port if that is free."""
    try:
        with socket.create_server(("127.0.0.1", preferred_port)) as listener:
            return listener.getsockname()
    except OSError:
        if not preferred_port:
            raise
        return free_address()


def _take_table(path: Path) -> tuple[pd.DataFrame, "pd.Series[pd.Timestamp]"]:
    column, delay = _PUBLICATION[path.name]
    table = pd.read_csv(path, dtype=str)
    path.unlink()
    times = pd.to_datetime(table[column])
    if column == "interval_start":  # A file with one row for each profile does not show how long a row lasts.
        table["interval_end"] = (times + delay).astype(str)
    return table, (times if times.dt.tz else times.dt.tz_localize(MARKET_TIME)) + delay
