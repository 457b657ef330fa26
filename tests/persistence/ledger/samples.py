"""Small facts to append, and ways to change what is stored."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np

from domain.accounting.entries import Entry
from domain.accounting.events import EntriesPosted
from domain.core.events import Fact
from domain.core.input_events import SeriesPublished
from domain.core.intervals import Interval
from persistence.ledger.appending import Batch
from persistence.signing.checkpoint_store import CheckpointStore

NOON = datetime(2025, 1, 1, 12, tzinfo=UTC)


def reading(number, size=1, party="@public", known_after_minutes=5):
    values = np.arange(size, dtype=float).reshape(1, 1, size) + number
    event = SeriesPublished(
        feed="weather", names=("temperature_c",), subjects=[""], step_minutes=5, values=values
    )
    start = NOON + timedelta(minutes=5 * number)
    return Fact(event, Interval.of(start, 5 * size), start + timedelta(minutes=known_after_minutes), party)


def sale(number, *entries):
    posted = EntriesPosted(
        entries=entries or (Entry.trade("energy", 0.001, 33.333333), Entry.wear(0.01, 0.001))
    )
    return Fact(posted, reading(number).interval, NOON, "north")


def batch(run, *facts):
    return Batch(run, "fleet", facts)


def as_superuser(engine, statement):
    """Past the triggers, as only a superuser can go."""
    with engine.begin() as connection:
        connection.exec_driver_sql("SET LOCAL session_replication_role = replica")
        connection.exec_driver_sql(statement)


def without_roots():
    """Turns the stored checkpoints into those that release 1.0 would have made."""
    for path in CheckpointStore().folder.glob("ledgers/*/*.json"):
        fields = json.loads(path.read_text())
        kept = ("ledger", "position", "hash", "signed_at", "key", "signature")
        path.write_text(json.dumps({name: fields[name] for name in kept}))
