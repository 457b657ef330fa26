"""Writing runs to a ledger: gapless, chained, idempotent, and all or nothing."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from hashlib import sha256
from tempfile import SpooledTemporaryFile
from typing import IO, Any, TypeVar

from psycopg import Cursor

from domain.core.errors import Failure, InputError
from domain.core.events import Event, Fact
from persistence.ledger.array_codec import HEAD_BYTES, Encoder
from persistence.ledger.arrays import ArrayWriter, release_pages
from persistence.ledger.filters import EventFilter, any_of
from persistence.ledger.rows import COLUMNS, SALT_BYTES, Envelope, encode, link, party_tag, payload_hash, seal

T = TypeVar("T")

_ATTEMPTS = 5
_EVENT_TYPES = [
    "int4",
    "int8",
    "text",
    "timestamptz",
    *["text"] * 5,
    "int4",
    *["timestamptz"] * 3,
    "text",
    *["bytea"] * 2,
]
_ARRAY_BYTES_AT_ONCE = 16 * 2**20

# A writer that freezes while it holds the lock loses it after a minute, unless the user has set that time.
_LOCK_HEAD = """
SELECT head_position, head_hash, clock_timestamp(),
    CASE WHEN current_setting('idle_in_transaction_session_timeout') = '0'
    THEN set_config('idle_in_transaction_session_timeout', '60s', true) END
FROM ledgers WHERE id = %s FOR NO KEY UPDATE
"""

_KNOWN_ARRAYS = f"""
SELECT hash, substr(data, 1, {HEAD_BYTES}) FROM arrays WHERE ledger_id = %(ledger)s AND hash = ANY(%(digests)b)
UNION ALL SELECT hash, NULL FROM archived_arrays WHERE ledger_id = %(ledger)s AND hash = ANY(%(digests)b)
"""


class Conflict(Failure):
    """The run's key is already recorded with other content."""


class Outdated(Failure):
    """An event that would have changed the batch was committed after it was decided. Decide it again."""


@dataclass(frozen=True)
class Batch:
    """The events of one run. They are stored side by side, under a key that makes a retry harmless."""

    run: str
    portfolio: str
    facts: Sequence[Fact[Event]]
    # It is refused as `Outdated` if an event that matches one of these lies beyond `head`.
    head: int = 0
    outdated_by: Sequence[EventFilter] = ()


@dataclass(frozen=True)
class Receipt:
    """Where a run's events lie in the ledger, and whether this append was the one that stored them."""

    run: str
    first_position: int
    last_position: int
    is_new: bool = False

    @property
    def positions(self) -> range:
        """The position of each of the run's events."""
        return range(self.first_position, self.last_position + 1)


class EncodedBatch:
    """A batch serialised and hashed before the ledger is locked, so that writers queue only to link and copy."""

    def __init__(self, batch: Batch, arrays: ArrayWriter) -> None:
        if not batch.facts:
            raise ValueError(f"run {batch.run} has no events")
        self.run, self.head, self.outdated_by = batch.run, batch.head, batch.outdated_by
        self.events: list[tuple[Envelope, str, bytes]] = []
        for fact in batch.facts:
            envelope, payload = encode(batch.portfolio, fact, arrays)
            self.events.append((envelope, payload, envelope.content_hash(payload_hash(payload))))
        self.content_hash = sha256(b"".join(event[2] for event in self.events)).digest()


def until_current(attempt: Callable[[], T]) -> T:
    """Read, decide and append, and do so again a few times if another process got in between."""
    for _ in range(_ATTEMPTS - 1):
        with suppress(Conflict, Outdated):
            return attempt()
    return attempt()


def append_batches(cursor: Cursor[Any], ledger_id: int, batches: Sequence[Batch]) -> list[Receipt]:
    """Store the new batches in the cursor's transaction, and return a receipt for every batch.

    Raises Conflict if a run's key is already recorded with other content.
    """
    arrays = ArrayWriter()
    encoded = [EncodedBatch(batch, arrays) for batch in batches]
    with SpooledTemporaryFile(_ARRAY_BYTES_AT_ONCE) as compressed:
        sizes = _compress_new(cursor, ledger_id, arrays, compressed)

        # The head row stays locked until commit. With a sequence, a reader could skip a slow writer's events.
        head = cursor.execute(_LOCK_HEAD, [ledger_id]).fetchone()
        if head is None:
            raise InputError("the ledger was dropped")
        receipts, fresh = _place(cursor, ledger_id, encoded, head_position=head[0])
        for batch, _ in fresh:
            if batch.outdated_by and batch.head < head[0]:
                _require_current(cursor, ledger_id, batch)
        if fresh:
            _write_events(cursor, ledger_id, [batch for batch, _ in fresh], *head[:3])
            _write_keys(cursor, ledger_id, fresh)
            _write_arrays(cursor, ledger_id, sizes, compressed)
    return receipts


def _compress_new(
    cursor: Cursor[Any], ledger_id: int, writer: ArrayWriter, file: IO[bytes]
) -> dict[str, int]:
    """Write the arrays that are not stored yet into the file, and return the size of each by its hash."""
    if not writer.arrays:
        return {}
    known = cursor.execute(_KNOWN_ARRAYS, {"ledger": ledger_id, "digests": list(writer.arrays)}).fetchall()
    heads = {digest: head for digest, head in known if head is not None}
    archived = {digest for digest, _ in known} - heads.keys()
    encoder, sizes = Encoder(), {}
    for digest, array in writer.arrays.items():
        if digest in heads:
            encoder.note_stored(digest, array, heads[digest])
        else:
            # One that returns from the archive takes no base, since that base may be stored as a difference from it.
            sizes[digest] = file.write((Encoder() if digest in archived else encoder).encode(digest, array))
            release_pages(array)
    return sizes


def _write_arrays(cursor: Cursor[Any], ledger_id: int, sizes: dict[str, int], file: IO[bytes]) -> None:
    insert = "INSERT INTO arrays SELECT %s, unnest(%b::text[]), unnest(%b::bytea[]) ON CONFLICT DO NOTHING"
    page, written, end = dict[str, bytes](), file.seek(0), sum(sizes.values())
    for digest, size in sizes.items():
        page[digest] = file.read(size)
        if file.tell() == end or file.tell() - written >= _ARRAY_BYTES_AT_ONCE:
            cursor.execute(insert, [ledger_id, list(page), list(page.values())])
            page, written = {}, file.tell()


def _place(
    cursor: Cursor[Any], ledger_id: int, batches: list[EncodedBatch], head_position: int
) -> tuple[list[Receipt], list[tuple[EncodedBatch, Receipt]]]:
    """A receipt for every batch, and the batches that are not stored yet."""
    cursor.execute(
        "SELECT run, content_hash, first_position, last_position FROM appends"
        " WHERE ledger_id = %s AND run = ANY(%b)",
        [ledger_id, [batch.run for batch in batches]],
    )
    stored = {run: (content, Receipt(run, first, last)) for run, content, first, last in cursor}
    receipts, fresh = [], []
    for batch in batches:
        if batch.run not in stored:
            receipt = Receipt(batch.run, head_position + 1, head_position + len(batch.events), is_new=True)
            head_position = receipt.last_position
            stored[batch.run] = batch.content_hash, receipt
            fresh.append((batch, receipt))
        content_hash, receipt = stored[batch.run]
        if content_hash != batch.content_hash:
            raise Conflict(f"run {batch.run} is already recorded with other content")
        receipts.append(receipt)
    return receipts, fresh


def _require_current(cursor: Cursor[Any], ledger_id: int, batch: EncodedBatch) -> None:
    where, values = any_of(batch.outdated_by)
    sql = f"SELECT type FROM events WHERE ledger_id = %(ledger)s AND position > %(head)s AND {where} LIMIT 1"
    if found := cursor.execute(sql, {"ledger": ledger_id, "head": batch.head, **values}).fetchone():
        raise Outdated(f"{found[0]} was recorded while {batch.run} was being decided")


def _write_events(
    cursor: Cursor[Any],
    ledger_id: int,
    batches: list[EncodedBatch],
    position: int,
    head: bytes,
    now: datetime,
) -> None:
    with cursor.copy(f"COPY events (ledger_id, {COLUMNS}) FROM STDIN (FORMAT BINARY)") as copy:
        copy.set_types(_EVENT_TYPES)
        for batch in batches:
            salts = os.urandom(SALT_BYTES * len(batch.events))
            for index, (envelope, payload, content_hash) in enumerate(batch.events):
                position += 1
                salt = salts[SALT_BYTES * index : SALT_BYTES * (index + 1)]
                tag = party_tag(envelope.portfolio, envelope.party)
                head = link(head, tag, seal(position, batch.run, now, salt, content_hash))
                copy.write_row((ledger_id, position, batch.run, now, *envelope, payload, head, salt))
    cursor.execute(
        "UPDATE ledgers SET head_position = %s, head_hash = %s WHERE id = %s", [position, head, ledger_id]
    )


def _write_keys(cursor: Cursor[Any], ledger_id: int, fresh: list[tuple[EncodedBatch, Receipt]]) -> None:
    with cursor.copy("COPY appends FROM STDIN (FORMAT BINARY)") as copy:
        copy.set_types(["int4", "text", "bytea", "int8", "int8"])
        for batch, receipt in fresh:
            copy.write_row(
                (ledger_id, batch.run, batch.content_hash, receipt.first_position, receipt.last_position)
            )
