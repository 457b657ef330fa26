"""Daily work reads no more of a long ledger than of a short one, by PostgreSQL's own count of pages."""

from collections import Counter
from contextlib import ExitStack
from datetime import timedelta
from functools import partial

import pytest

from domain.core.intervals import Interval
from ops.benchmarks.longevity import FIRST_DAY, AgedLedger, aged_copy, at_home, trade_first_day
from ops.benchmarks.operated_fleet import PORTFOLIO, OperatedFleet
from persistence.ledger.filters import EventFilter
from persistence.ledger.ledger import Ledger
from persistence.ledger.queries import extent, position_at
from persistence.server.database import open_database
from persistence.signing.checkpoint_store import CheckpointStore
from persistence.signing.signed_ledger import SignedLedger
from pipelines.queries.history import Selection

TRADED = timedelta(hours=1)
DAYS = {"short": 9, "long": 63}


@pytest.fixture(scope="module")
def aged(new_database, tmp_path_factory):
    # At this size, reading every row is often the cheapest plan, unless rows are made dear.
    folder, url = tmp_path_factory.mktemp("aged"), new_database()
    first = open_database(url.update_query_dict({"options": "-c cpu_tuple_cost=10"}))
    before, _ = trade_first_day(first, folder / "first", TRADED)
    with ExitStack() as stack:
        stack.callback(first.dispose)
        yield [
            stack.enter_context(aged_copy(first, folder / name, before, days, TRADED))
            for name, days in DAYS.items()
        ]


def restart(aged):
    return partial(OperatedFleet, aged.ledger(), aged.folder / "restarted", aged.fleet.clock)


def verify_since(aged):
    return partial(SignedLedger(aged.ledger()).since, CheckpointStore().latest("live"))


def verify_day(aged, day):
    return partial(SignedLedger(aged.ledger()).period, Interval(aged.days[day], aged.days[day] + TRADED))


WORK = {
    "live run": AgedLedger.live_run,
    "restart": restart,
    "home page": AgedLedger.page,
    "runs page": lambda aged: aged.page(f"/pages/{PORTFOLIO}/runs"),
    "all that was run": lambda aged: partial(Selection().view, aged.ledger()),
    "--recorded-by": lambda aged: partial(position_at, aged.ledger(), FIRST_DAY),
    "verify --since": verify_since,
} | {
    f"{prepare.__name__} of the {day} day": partial(prepare, day=day)
    for prepare in (AgedLedger.explanation, AgedLedger.statement, AgedLedger.audit_export, verify_day)
    for day in ("oldest", "latest")
}


def most_pages_by_statement(aged, prepare, monkeypatch):
    pages, query = Counter(), Ledger.query

    def counted(ledger, sql, **parameters):
        if "FROM events" in sql:
            [([explained],)] = query(ledger, f"EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) {sql}", **parameters)
            plan = explained["Plan"]
            read = plan["Shared Hit Blocks"] + plan["Shared Read Blocks"]
            # A proof has more leaves in a taller tree, and with more checkpoints up to its limit.
            leaves = len(parameters["positions"]) if sql.startswith("SELECT position, hash") else 1
            pages[sql] = max(pages[sql], read / max(leaves, 1))
        return query(ledger, sql, **parameters)

    with monkeypatch.context() as patched:
        patched.setattr(Ledger, "query", counted)
        aged.done(prepare)
    return pages


def test_the_repeated_days_are_a_sound_and_signed_ledger(aged):
    with at_home(aged[0].folder):
        verified = SignedLedger(aged[0].ledger()).whole()
    assert verified.found.problems == []
    assert len(verified.checkpoints) >= DAYS["short"]


@pytest.mark.parametrize("name", WORK)
def test_no_statement_reads_much_more_of_a_ledger_seven_times_as_long(aged, name, monkeypatch):
    short, long = (most_pages_by_statement(each, WORK[name], monkeypatch) for each in aged)
    assert long
    # An index is a level deeper, and the settings have changed more often.
    assert {sql: (short[sql], pages) for sql, pages in long.items() if pages > 2 * short[sql] + 20} == {}


@pytest.mark.parametrize("types", [["RunCompleted"], ["SeriesPublished", "EntriesPosted"], None])
@pytest.mark.parametrize("head", [900, 2000, None])
def test_an_extent_is_that_of_the_events_read_one_by_one(aged, types, head):
    ledger, matching = aged[0].ledger(), EventFilter(types=types, head=head)
    said = [row.envelope for row in ledger.rows(matching)]
    expected = Interval(min(each.interval_start for each in said), max(each.interval_end for each in said))
    assert extent(ledger, matching) == expected


def test_the_position_at_a_time_is_that_of_the_last_event_recorded_by_then(aged):
    ledger = aged[0].ledger()
    last_by_time = {row.recorded_at: row.position for row in ledger.rows()}
    earlier = 0
    for moment, position in last_by_time.items():
        assert position_at(ledger, moment - timedelta(microseconds=1)) == earlier
        assert position_at(ledger, moment) == (earlier := position)
