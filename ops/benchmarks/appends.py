"""Batched appends, against the eventsourcing library on the same server."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import count
from uuid import UUID, uuid4

from eventsourcing.domain import DomainEvent
from eventsourcing.persistence import DatetimeAsISO, EventStore, JSONTranscoder, Mapper, UUIDAsHex
from eventsourcing.postgres import PostgresApplicationRecorder, PostgresDatastore
from sqlalchemy import URL

from domain.core.events import Fact
from domain.core.intervals import Interval
from domain.core.run_events import RunFailed
from ops.benchmarks.measurement import Measurement, best_seconds
from ops.benchmarks.scratch import scratch_database
from persistence.ledger.appending import Batch
from persistence.ledger.ledger import Ledger

_RUNS, _EVENTS_PER_RUN, _TRANSACTIONS, _ROUNDS = 100, 10, 10, 5
_EVENTS = _RUNS * _EVENTS_PER_RUN * _TRANSACTIONS
_START = datetime(2025, 1, 1, tzinfo=UTC)
_TEXT = "x" * 250


@dataclass(frozen=True)
class PeerEvent(DomainEvent):
    """An event for the eventsourcing library, of about the size of ours."""

    kind: str
    cause: str


def measure() -> list[Measurement]:
    """Time the same number of events into each store, in turns, and keep each one's best round."""
    numbers = count()
    with scratch_database() as (engine, _):
        ledger, datastore = Ledger.open(engine), _datastore(engine.url)
        store = _event_store(datastore)
        ours_s = theirs_s = float("inf")
        # In turns, so that both meet the same disk and the same neighbours.
        for _round in range(_ROUNDS):
            ours = [[_our_run(next(numbers)) for _ in range(_RUNS)] for _ in range(_TRANSACTIONS)]
            theirs = [[event for _ in range(_RUNS) for event in _their_run()] for _ in range(_TRANSACTIONS)]
            ours_s = min(ours_s, best_seconds(lambda: list(map(ledger.append, ours)), repeats=1))  # noqa: B023
            theirs_s = min(theirs_s, best_seconds(lambda: list(map(store.put, theirs)), repeats=1))  # noqa: B023
        datastore.close()
    method = (
        f"{_EVENTS:,} events of 280 bytes in transactions of {_RUNS * _EVENTS_PER_RUN:,}, encoding and hashing "
        f"included: {_EVENTS / ours_s:,.0f} a second, against {_EVENTS / theirs_s:,.0f}"
    )
    return [Measurement("appends, against eventsourcing", theirs_s / ours_s, "x", method, at_least=1)]


def _our_run(number: int) -> Batch:
    interval = Interval.of(_START + timedelta(minutes=5 * number), 5)
    events = (RunFailed(kind=f"kind-{n}", cause=f"{number}{_TEXT}") for n in range(_EVENTS_PER_RUN))
    return Batch(f"run/{number}", "bench", [Fact(event, interval, interval.start) for event in events])


def _their_run() -> list[PeerEvent]:
    stream = uuid4()
    return [PeerEvent(stream, n, _START, f"kind-{n}", _TEXT) for n in range(_EVENTS_PER_RUN)]


def _datastore(url: URL) -> PostgresDatastore:
    place = str(url.database), str(url.query["host"]), str(url.query["port"])
    # Its other way of inserting waits for ever in psycopg's `Pipeline.sync` if the socket happens to be full.
    return PostgresDatastore(*place, str(url.username), "", enable_db_functions=True)


def _event_store(datastore: PostgresDatastore) -> EventStore[UUID]:
    recorder, transcoder = PostgresApplicationRecorder(datastore), JSONTranscoder()
    recorder.create_table()
    transcoder.register(UUIDAsHex())
    transcoder.register(DatetimeAsISO())
    return EventStore(Mapper(transcoder), recorder)
