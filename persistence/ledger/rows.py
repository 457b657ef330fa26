"""An event as it is stored, and the hash chain over those bytes.

    content = SHA-256(envelope ‖ SHA-256(payload))       what was said, whenever it was stored
    seal    = SHA-256(position, run, recorded_at ‖ salt ‖ content)
    hash    = SHA-256(previous hash ‖ party tag ‖ seal)

The layers let an audit prove whose an event is, or which interval it concerns, without showing the rest.
The random salt keeps a hidden event from being guessed and checked against its seal.
"""

import json
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import lru_cache
from hashlib import sha256
from typing import Any, NamedTuple

from domain.core.errors import InputError
from domain.core.events import Event, Fact, event_types
from domain.core.intervals import EPOCH, Interval
from persistence.ledger.arrays import ArrayReader, ArrayWriter, DamagedArray, DamagedRecord, referenced_arrays

SALT_BYTES = 16

_MICROSECOND = timedelta(microseconds=1)


class Envelope(NamedTuple):
    """What is stored of an event beside its payload: whose it is, of what type, and for what time."""

    portfolio: str
    party: str
    step: str
    type: str
    topic: str
    schema_version: int
    interval_start: datetime
    interval_end: datetime
    known_at: datetime

    def content_hash(self, payload_hash: bytes) -> bytes:
        """The `content` layer of the chain, for this envelope and a payload's hash."""
        # PostgreSQL text cannot hold NUL, so it parts the fields without ambiguity.
        texts = "\0".join(self[:5])
        times = "\0".join(map(_microseconds, self[6:]))
        return sha256(f"{texts}\0{self.schema_version}\0{times}\0".encode() + payload_hash).digest()


class Row(NamedTuple):
    """One row of the `events` table, with its payload still as JSON."""

    position: int
    run: str
    recorded_at: datetime
    envelope: Envelope
    payload: str
    hash: bytes
    salt: bytes

    @classmethod
    def of(cls, columns: Any) -> "Row":
        """The row that the values of COLUMNS make."""
        return cls._make((*columns[:3], Envelope._make(columns[3:12]), *columns[12:]))

    @property
    def label(self) -> str:
        """How a message refers to it. A source file's topic is its name."""
        return f"event {self.position} ({f'{self.envelope.type} {self.envelope.topic}'.strip()})"

    def content_hash(self) -> bytes:
        """The hash of what the event says, whenever and wherever it was stored."""
        return self.envelope.content_hash(payload_hash(self.payload))

    def expected_hash(self, previous: bytes, content_hash: bytes) -> bytes:
        """The hash that this row must have if it follows `previous` in the chain."""
        sealed = seal(self.position, self.run, self.recorded_at, self.salt, content_hash)
        return link(previous, party_tag(self.envelope.portfolio, self.envelope.party), sealed)


COLUMNS = ", ".join(("position", "run", "recorded_at", *Envelope._fields, "payload", "hash", "salt"))


def first_hash(ledger_name: str) -> bytes:
    """What a ledger's first event links to."""
    return sha256(f"flexledger\0{ledger_name}".encode()).digest()


def payload_hash(payload: str) -> bytes:
    """The SHA-256 of a payload, which stands for it where it is not shown."""
    return sha256(payload.encode()).digest()


@lru_cache(maxsize=1024)
def party_tag(portfolio: str, party: str) -> bytes:
    """The hash that marks whose an event is."""
    return sha256(f"{portfolio}\0{party}".encode()).digest()


def seal(position: int, run: str, recorded_at: datetime, salt: bytes, content_hash: bytes) -> bytes:
    """The `seal` layer of the chain, which ties an event's content to its place and hides it."""
    return sha256(
        f"{position}\0{run}\0{_microseconds(recorded_at)}\0".encode() + salt + content_hash
    ).digest()


def link(previous: bytes, tag: bytes, sealed: bytes) -> bytes:
    """An event's hash in the chain, from the hash before it, its party's tag and its seal."""
    return sha256(previous + tag + sealed).digest()


def encode(portfolio: str, fact: Fact[Event], arrays: ArrayWriter) -> tuple[Envelope, str]:
    """A fact's envelope and JSON payload. Its large arrays go to `arrays`."""
    event, interval = fact.event, fact.interval
    kind = (type(event).__name__, event.topic, event.schema_version)
    envelope = Envelope(portfolio, fact.party, fact.step, *kind, interval.start, interval.end, fact.known_at)
    return envelope, event.model_dump_json(context=arrays)


def decode_rows(rows: Sequence[Row], arrays: ArrayReader) -> list[Fact[Any]]:
    """The facts that stored rows hold, with their arrays."""
    try:
        arrays.prefetch([digest for row in rows for digest in referenced_arrays(row.payload)])
    except DamagedArray as damage:
        user = next(row for row in rows if damage.digest in row.payload)
        raise DamagedRecord(f"{damage}; {user.label} uses it") from damage
    return [_decode(row.envelope, row.payload, arrays) for row in rows]


def _decode(envelope: Envelope, payload: str, arrays: ArrayReader) -> Fact[Any]:
    """The fact that an envelope and payload hold. Older schema versions are upcast here, never rewritten."""
    event_type = event_types().get(envelope.type)
    if event_type is None or envelope.schema_version > event_type.schema_version:
        raise InputError(f"{envelope.type} version {envelope.schema_version} is from a later flexledger")
    for version in range(envelope.schema_version, event_type.schema_version):
        payload = json.dumps(event_type.upcast(version, json.loads(payload)))
    event = event_type.model_validate_json(payload, context=arrays)
    interval = Interval(envelope.interval_start, envelope.interval_end)
    return Fact(event, interval, envelope.known_at, envelope.party, envelope.step)


@lru_cache(maxsize=4096)
def _microseconds(moment: datetime) -> str:
    return str((moment - EPOCH) // _MICROSECOND)
