"""The audit file's container and lines, as docs/reference/audit-format.md describes them."""

import json
from datetime import datetime
from hashlib import sha256
from typing import Any, BinaryIO, Final, Literal, NamedTuple

from pydantic import AwareDatetime

from domain.core.events import PUBLIC
from domain.core.intervals import ALWAYS, Interval, format_utc
from domain.core.records import Record
from persistence.ledger.rows import SALT_BYTES, Envelope, Row, party_tag, payload_hash, seal
from persistence.signing.checkpoint_store import Checkpoint, Hash
from persistence.signing.keys import Handover, message

MANIFEST, CHAIN, PROOF, SETTINGS = "manifest.json", "chain.jsonl", "proof.json", "settings.json"
FORMAT: Final = "flexledger audit 2"
# The file ends with its signature in hexadecimal, which ZIP tools take for a comment.
SIGNATURE_LENGTH = 128
# These follow from the events by the format's own rules, so a checker recomputes them. Each has at least
# these columns.
CHECKED_TABLES = {
    "entries": ("event", "interval_start", "interval_end", "party", "market", "quantity_mwh", "amount"),
    "statement": ("period_start", "period_end", "party", "market", "quantity_mwh", "amount"),
}

_TIMES = ("interval_start", "interval_end", "known_at")
_BLOCK_BYTES = 2**20


class Manifest(Record):
    """Whose record an audit file holds, for which period, and the checkpoint that its chain leads to."""

    format: Literal[
        "flexledger audit 1", "flexledger audit 2"
    ]  # the first has a line for every event, and no proof
    portfolio: str
    aggregator: str
    period_start: AwareDatetime
    period_end: AwareDatetime
    checkpoint: Checkpoint
    handovers: tuple[Handover, ...]

    @property
    def period(self) -> Interval:
        """The interval whose events are shown in full."""
        return Interval(self.period_start, self.period_end)

    @property
    def own_tags(self) -> set[bytes]:
        """The party tags of the events that may not be hidden: the aggregator's and the public ones."""
        return {party_tag(self.portfolio, party) for party in (self.aggregator, PUBLIC)}


class Stretch(Record):
    """Events in a row that each have a line of the chain."""

    first: int
    last: int
    previous: Hash  # of the event before the first


class Leaf(Record):
    """An event that has no line, and is shown for its summary or for a checkpoint that ends with it."""

    position: int
    hash: Hash


class Proof(Record):
    """What ties the chain's lines to the signed root, and shows that no other event bears on the period."""

    stretches: tuple[Stretch, ...]
    leaves: tuple[Leaf, ...]
    # By position, for each shown event that ends a group: its summary if that is needed, or else the summary's hash.
    summaries: dict[int, str]
    summary_hashes: dict[int, Hash]
    nodes: tuple[Hash, ...]  # those that cover all the other leaves, from left to right

    @property
    def chained_to(self) -> int:
        """The last event to which the lines lead unbroken from the ledger's first."""
        return next((stretch.last for stretch in self.stretches if stretch.first == 1), 0)


class Link(NamedTuple):
    """One line of the chain, as read."""

    tag: bytes
    seal: bytes
    row: Row | None = None  # None for another party's event
    has_payload: bool = False


def array_member(digest: str) -> str:
    """The name under which the ZIP file holds a stored array."""
    return f"arrays/{digest}.npy.zst"


def table_member(name: str) -> str:
    """The name under which the ZIP file holds a table."""
    return f"tables/{name}.csv"


def signed_message(file: BinaryIO) -> bytes:
    """What the file's signature signs: a hash of every byte before it."""
    remaining, digest = file.seek(0, 2) - SIGNATURE_LENGTH, sha256()
    file.seek(0)
    while remaining > 0 and (block := file.read(min(remaining, _BLOCK_BYTES))):
        digest.update(block)
        remaining -= len(block)
    return message("audit", digest.hexdigest())


def hidden_line(row: Row) -> bytes:
    """The chain's line for another party's event: only its tag and its seal."""
    sealed = seal(row.position, row.run, row.recorded_at, row.salt, row.content_hash())
    return _line({"tag": party_tag(row.envelope.portfolio, row.envelope.party).hex(), "seal": sealed.hex()})


def shown_line(row: Row, *, with_payload: bool) -> bytes:
    """The chain's line for an own or public event, with its payload or only the payload's hash."""
    place = {"position": row.position, "run": row.run, "recorded_at": format_utc(row.recorded_at)}
    envelope = row.envelope._asdict() | {name: format_utc(getattr(row.envelope, name)) for name in _TIMES}
    content = {"payload": row.payload} if with_payload else {"payload_hash": payload_hash(row.payload).hex()}
    return _line(place | envelope | {"salt": row.salt.hex()} | content)


def read_line(line: bytes, position: int) -> Link:
    """Parse one line of the chain. Raises ValueError, KeyError or TypeError if it is not of the format."""
    fields = json.loads(line)
    if fields.keys() == {"tag", "seal"}:
        return Link(_bytes(fields["tag"], 32), _bytes(fields["seal"], 32))
    if fields["position"] != position:
        raise ValueError(f"it holds event {fields['position']}")
    times = {name: datetime.fromisoformat(fields[name]) for name in _TIMES}
    envelope = Envelope._make(times.get(name, fields[name]) for name in Envelope._fields)
    # With a NUL inside a field, the same bytes could be split into other fields.
    if "\0" in "".join([fields["run"], *envelope[:5]]) or type(envelope.schema_version) is not int:
        raise ValueError("a field holds what no ledger can")
    recorded_at, salt = datetime.fromisoformat(fields["recorded_at"]), _bytes(fields["salt"], SALT_BYTES)
    row = Row(position, fields["run"], recorded_at, envelope, fields.get("payload", ""), b"", salt)
    has_payload = "payload" in fields
    content = row.content_hash() if has_payload else envelope.content_hash(_bytes(fields["payload_hash"], 32))
    sealed = seal(position, row.run, recorded_at, salt, content)
    return Link(party_tag(envelope.portfolio, envelope.party), sealed, row, has_payload)


def overlaps(row: Row, period: Interval) -> bool:
    """Whether a stored event's interval shares any time with the period."""
    return row.envelope.interval_start < period.end and period.start < row.envelope.interval_end


def is_open_ended(row: Row) -> bool:
    """Whether a stored event holds until further notice, as settings and homes do."""
    return row.envelope.interval_end >= ALWAYS.end


def _line(fields: dict[str, Any]) -> bytes:
    return f"{json.dumps(fields, separators=(',', ':'))}\n".encode()


def _bytes(text: str, length: int) -> bytes:
    if len(value := bytes.fromhex(text)) != length:
        raise ValueError(f"{length} bytes are expected in hexadecimal")
    return value
