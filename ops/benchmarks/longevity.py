"""Whether daily work takes longer on a live ledger that is a hundred times as long as another."""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from functools import partial
from math import ceil
from pathlib import Path
from statistics import median
from unittest.mock import patch

from sqlalchemy import Engine, text

from domain.core.events import OPERATOR
from domain.core.intervals import Interval
from ops.api.server import create_app
from ops.benchmarks.measurement import Measurement
from ops.benchmarks.operated_fleet import AGGREGATOR, OperatedFleet
from ops.benchmarks.repeated_days import RepeatedDays
from ops.benchmarks.scratch import scratch_database
from persistence.ledger.ledger import Ledger
from persistence.server.database import flush_to_disk, open_database
from persistence.server.tokens import Role, Token, issue_token
from persistence.signing.checkpoint_store import own_keys
from pipelines.audit.exporting import export_audit
from pipelines.audit.verifying import verified_audit
from pipelines.queries.explanation import explain_moment
from pipelines.queries.history import Selection
from pipelines.queries.tables import ledger_table

with warnings.catch_warnings(action="ignore"):  # Starlette would rather not use httpx
    from fastapi.testclient import TestClient

FIRST_DAY = datetime.fromisoformat("2024-01-10T00:00+10:00").astimezone(UTC)

# Longer than the week that runs and the home page look back over, so that both ledgers give them the same work.
_SHORT_DAYS = 8
_TIMES_LONGER, _FEWEST_EVENTS, _TARGET = 100, 5_000_000, 1.5
_ROUNDS, _AUDIT_ROUNDS = 11, 3

Work = Callable[[], object]


class AgedLedger:
    """A live ledger of so many days in a database of its own. Each kind of work is made ready, and then timed."""

    def __init__(self, engine: Engine, folder: Path, days: int, traded: timedelta) -> None:
        self.engine, self.folder, self._traded = engine, folder, traded
        self.days = {"oldest": FIRST_DAY, "latest": FIRST_DAY + timedelta(days=days - 1)}
        self._next = Interval.of(FIRST_DAY + timedelta(days=days), 5)
        with at_home(folder):
            self.fleet = OperatedFleet(self.ledger(), folder / "fleet", self._next.start)
            # A correction that is as late as any can be.
            self.fleet.read_meters(Interval.of(FIRST_DAY, 30), 0.6)
        self._token = issue_token(engine, Token(f"bench-{time.time_ns()}", Role.OPERATOR))

    def ledger(self) -> Ledger:
        """A handle with empty caches."""
        return Ledger.open(self.engine)

    def done(self, prepare: Callable[["AgedLedger"], Work]) -> float:
        """Do some work, and give the seconds that it took."""
        with at_home(self.folder):
            work, started_s = prepare(self), time.perf_counter()
            work()
            return time.perf_counter() - started_s

    def live_run(self) -> Work:
        """The next interval's trading."""
        interval, self._next = self._next, Interval.of(self._next.end, 5)
        return partial(self.fleet.trade, interval)

    def page(self, address: str = "/") -> Work:
        """An operator's request to a server that has read nothing yet."""
        app = create_app(self.engine, lambda: self.fleet.clock)
        client = TestClient(app, "http://127.0.0.1", headers={"Authorization": f"Bearer {self._token}"})
        client.get("/v1/portfolios").raise_for_status()
        return lambda: client.get(address).raise_for_status()

    def explanation(self, day: str) -> Work:
        """`explain` of the interval in the middle of a day's trading."""
        return partial(explain_moment, self.ledger(), Selection(), self.days[day] + self._traded / 2)

    def statement(self, day: str) -> Work:
        """`export statement` for a day."""
        ledger = self.ledger()
        return lambda: list(ledger_table(ledger, self.selection(ledger, day).view(ledger), "statement").rows)

    def audit_export(self, day: str) -> Work:
        """`audit export` for a day."""
        ledger = self.ledger()
        return lambda: export_audit(ledger, self.selection(ledger, day, AGGREGATOR), self.audit_file(day))

    def audit_check(self, day: str) -> Work:
        """`audit verify` of the file that was exported for a day."""

        def check() -> None:
            with verified_audit(self.audit_file(day), own_keys().public_keys()):
                pass

        return check

    def audit_file(self, day: str) -> Path:
        """Where a day's audit file is."""
        return self.folder / f"{day}.zip"

    def selection(self, ledger: Ledger, day: str, reader: str = OPERATOR) -> Selection:
        """What `--from` and `--to` select for a day."""
        return Selection(Selection().settings(ledger).name, Interval.of(self.days[day], 24 * 60), reader)


def measure() -> list[Measurement]:
    """Each kind of work on the long ledger, against the same on the short one."""
    with scratch_database() as (engine, folder), ExitStack() as stack:
        traded = timedelta(days=1)
        before, day_events = trade_first_day(engine, folder / "first", traded)
        events = max(_TIMES_LONGER * (before + (_SHORT_DAYS + 0.1) * day_events), _FEWEST_EVENTS)
        short, long = (
            stack.enter_context(aged_copy(engine, folder / name, before, days, traded))
            for name, days in (("short", _SHORT_DAYS), ("long", ceil(events / day_events)))
        )
        # Or the timed commits would queue behind the flushing of that bulk load.
        flush_to_disk(engine)
        return compared(short, long)


def trade_first_day(engine: Engine, folder: Path, traded: timedelta) -> tuple[int, int]:
    """Operate for so much of a day. Gives the number of events before the day, and in it."""
    ledger = Ledger.open(engine)
    folder.mkdir()
    with at_home(folder):
        fleet, before = OperatedFleet(ledger, folder / "fleet", FIRST_DAY), ledger.head()[0]
        fleet.trade_period(Interval(FIRST_DAY, FIRST_DAY + traded))
    return before, ledger.head()[0] - before


@contextmanager
def aged_copy(
    first_day: Engine, folder: Path, before: int, days: int, traded: timedelta
) -> Iterator[AgedLedger]:
    """A copy of the first day's database, named after the folder, in which that day is repeated."""
    first_day.dispose()
    _execute(first_day, f'CREATE DATABASE "{folder.name}" TEMPLATE "{first_day.url.database}"')
    engine = open_database(first_day.url.set(database=folder.name))
    folder.mkdir()
    try:
        with at_home(folder):
            RepeatedDays(Ledger.open(engine), before).extend_to(days)
        _execute(engine, "VACUUM ANALYZE")  # as autovacuum would have
        yield AgedLedger(engine, folder, days, traded)
    finally:
        engine.dispose()


def compared(short: AgedLedger, long: AgedLedger) -> list[Measurement]:
    """The ratios of two ledgers' times. Work on a day is judged by the worse of the oldest day and the latest."""
    sizes = [f"{each.ledger().head()[0]:,} events" for each in (short, long)]

    def ratio(name: str, unit: str, method: str, pairs: dict[str, tuple[float, float]]) -> Measurement:
        figures = "; ".join(f"{label}{b:,.0f} {unit} against {a:,.0f}" for label, (a, b) in pairs.items())
        described = f"{method}, with {sizes[1]} against {sizes[0]}: {figures}"
        return Measurement(name, max(b / a for a, b in pairs.values()), "x", described, at_most=_TARGET)

    def timed(
        name: str, works: dict[str, Callable[[AgedLedger], Work]], rounds: int = _ROUNDS
    ) -> Measurement:
        pairs = {label: _medians_ms(short, long, prepare, rounds) for label, prepare in works.items()}
        return ratio(name, "ms", f"median of {rounds}, taken in turns", pairs)

    def each_day(prepare: Callable[..., Work]) -> dict[str, Callable[[AgedLedger], Work]]:
        return {f"the {day} day, ": partial(prepare, day=day) for day in short.days}

    timings = [
        timed("a live run", {"": AgedLedger.live_run}),
        timed("the console's home page", {"": AgedLedger.page}),
        timed("explain", each_day(AgedLedger.explanation)),
        timed("a day's statement", each_day(AgedLedger.statement)),
        timed("making a day's audit file", each_day(AgedLedger.audit_export), _AUDIT_ROUNDS),
        timed("checking a day's audit file", each_day(AgedLedger.audit_check), _AUDIT_ROUNDS),
    ]
    sizes_kb = {
        f"the {day} day, ": (
            short.audit_file(day).stat().st_size / 1e3,
            long.audit_file(day).stat().st_size / 1e3,
        )
        for day in short.days
    }
    return [*timings, ratio("the size of a day's audit file", "kB", "the files themselves", sizes_kb)]


@contextmanager
def at_home(folder: Path) -> Iterator[None]:
    """Keep keys, checkpoints and portfolios' state in a folder."""
    places = {"FLEXLEDGER_HOME": str(folder), "FLEXLEDGER_CHECKPOINTS": str(folder / "checkpoints")}
    with patch.dict(os.environ, places):
        yield


def _medians_ms(
    short: AgedLedger, long: AgedLedger, prepare: Callable[[AgedLedger], Work], rounds: int
) -> tuple[float, float]:
    """A first round is not counted. It imports and compiles, and fills the database's buffers."""
    seconds: dict[AgedLedger, list[float]] = {short: [], long: []}
    for number in range(rounds + 1):
        for each in (short, long) if number % 2 else (long, short):
            seconds[each].append(each.done(prepare))
    return 1000 * median(seconds[short][1:]), 1000 * median(seconds[long][1:])


def _execute(engine: Engine, sql: str) -> None:
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        connection.execute(text(sql))
