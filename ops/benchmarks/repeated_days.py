"""Years of history in minutes: one day of a live ledger, recorded again for each of the following days.

The copies are chained, keyed and signed as appends are, so the ledger passes `verify`. They share the day's arrays.
"""

import os
import re
from collections.abc import Iterator
from datetime import date, timedelta
from hashlib import sha256
from itertools import groupby

import numpy as np

from domain.accounting.terms import settings_at
from domain.core.input_events import PortfolioConfigured
from domain.core.intervals import ALWAYS
from domain.core.known import Known
from domain.core.operation_events import AlertsChanged
from domain.core.run_events import RunCompleted
from persistence.ledger.appending import Batch
from persistence.ledger.array_codec import Encoder
from persistence.ledger.arrays import ArrayWriter
from persistence.ledger.ledger import Ledger, transaction
from persistence.ledger.rows import COLUMNS, SALT_BYTES, Envelope, Row, link, party_tag, payload_hash, seal
from persistence.ledger.sources import Snapshot
from persistence.projections.balances import current_balances
from persistence.projections.cursors import advance_cursor
from persistence.projections.outbox import reference_of
from persistence.signing.checkpoint_store import Checkpoint, CheckpointStore, file_bytes, own_keys
from persistence.signing.tree import Grower, StoredTree, store_groups
from pipelines.portfolio.inputs import settings_facts

SETTINGS_LAST_DAYS = 30

_DAYS_READ_BACK = 8
# In times, and in the names of polled files.
_DATE = re.compile(r"(20\d\d-\d\d-\d\d(?=T)|(?<![0-9a-f])20\d{6}(?=\d{6}-))")


class RepeatedDays:
    """Extends a live ledger that holds some history up to a position, and after it one traded day."""

    def __init__(self, ledger: Ledger, day_after: int) -> None:
        self._ledger, self._after = ledger, day_after
        rows = list(ledger.rows())
        self._history, self._day = rows[:day_after], rows[day_after:]
        self._portfolio = rows[0].envelope.portfolio
        self._payload_parts = [_DATE.split(row.payload) for row in self._day]
        self._payload_hashes = [payload_hash(row.payload) for row in self._day]
        self._dates = {text for row in rows for text in _DATE.findall(f"{row.run} {row.payload}")}
        self._references = {row.position: reference_of(row) for row in self._day}
        self._offsets = {_stream_and_end(row, 0): row.position - day_after for row in self._day}
        # An alert is raised in each hour, and cleared at its end.
        alerts = [row.position for row in self._day if row.envelope.type == AlertsChanged.__name__]
        self._hour_ends = set(alerts[1::2])
        self._starts, self._settings_position = [day_after], rows[0].position
        self._grower, self._signer, self._signed_to = Grower(StoredTree(ledger)), own_keys().signer(), 0
        self._checkpoints = CheckpointStore().folder / "ledgers" / ledger.name
        self._checkpoints.mkdir(parents=True)
        self._sign(rows, shift=0)

    def extend_to(self, days: int) -> None:
        """Record the other days, and leave the followers of the ledger at its head."""
        ledger = self._ledger
        current_balances(ledger)
        for number in range(1, days):
            if number % SETTINGS_LAST_DAYS == 1:
                self._change_settings(seed=number)
            self._starts.append(ledger.head()[0])
            # Only near either end do the runs name their own days' events as read, since no other's are followed.
            self._append_day(number, with_inputs=number < 2 or number >= days - 2)
        ledger.query("UPDATE balances SET amount = amount * %(days)s RETURNING 1", days=days)
        for follower in ("balances", f"outbox/{self._portfolio}", f"corrections/{self._portfolio}"):
            advance_cursor(ledger, follower, ledger.head()[0])
        ledger.query(
            "UPDATE projection_cursors SET position = position + %(seconds)s WHERE projection = %(gates)s RETURNING 1",
            seconds=(days - 1) * 86_400,
            gates=f"gates/{self._portfolio}",
        )

    def _change_settings(self, seed: int) -> None:
        ledger, name = self._ledger, self._portfolio
        public = settings_facts(settings_at(Known(Snapshot(ledger, name))).replace(seed=seed))[:1]
        [receipt] = ledger.append([Batch(f"{name}/setup/{ledger.head()[0]}", name, public)])
        self._settings_position = receipt.first_position
        self._sign(list(ledger.rows(after=receipt.first_position - 1)), shift=None)

    def _append_day(self, number: int, *, with_inputs: bool) -> None:
        ledger, arrays = self._ledger, ArrayWriter() if with_inputs else None
        copies = list(self._copies(number, arrays))
        rows = [row for row, _ in copies]
        with transaction(ledger.engine) as cursor:
            described = cursor.execute(f"SELECT ledger_id, {COLUMNS} FROM events LIMIT 0").description or ()
            with cursor.copy(f"COPY events (ledger_id, {COLUMNS}) FROM STDIN (FORMAT BINARY)") as copy:
                copy.set_types([column.type_code for column in described])
                for row in rows:
                    copy.write_row((ledger.id, *row[:3], *row.envelope, *row[4:]))
            cursor.execute(
                "UPDATE ledgers SET head_position = %s, head_hash = %s WHERE id = %s",
                [rows[-1].position, rows[-1].hash, ledger.id],
            )
            with cursor.copy("COPY appends FROM STDIN") as copy:
                for run, own in groupby(copies, key=lambda each: each[0].run):
                    of_run, contents = zip(*own, strict=True)
                    content = sha256(b"".join(contents)).digest()
                    copy.write_row((ledger.id, run, content, of_run[0].position, of_run[-1].position))
            cursor.executemany(
                "INSERT INTO arrays VALUES (%s, %s, %s) ON CONFLICT DO NOTHING",
                [(ledger.id, *each) for each in _encoded(arrays)],
            )
        self._sign(rows, shift=self._starts[number] - self._after)

    def _copies(self, number: int, arrays: ArrayWriter | None) -> Iterator[tuple[Row, bytes]]:
        """The day's rows so many days later, each with the hash of its content."""
        later, (position, previous) = timedelta(days=number), self._ledger.head()
        [(now,)] = self._ledger.query("SELECT clock_timestamp()")
        dates = {text: _later_date(text, later) for text in self._dates}
        moments = {ALWAYS.start: ALWAYS.start, ALWAYS.end: ALWAYS.end}
        references, salts, run, key = dict[str, str](), os.urandom(SALT_BYTES * len(self._day)), "", ""
        for index, row in enumerate(self._day):
            said, parts, hashed = row.envelope, self._payload_parts[index], self._payload_hashes[index]
            if arrays and said.type == RunCompleted.__name__:
                parts = _DATE.split(self._with_own_inputs(row, number, arrays))
            payload, topic = "".join([dates.get(part, part) for part in parts]), said.topic
            if row.run != run:
                run, key = row.run, self._key(row.run, number, dates)
            if "/answer/" in run:
                old = run.rpartition("/")[2]
                key, payload = run.replace(old, references[old]), payload.replace(old, references[old])
            if len(parts) > 1:
                hashed, topic = payload_hash(payload), _DATE.sub(lambda found: dates[found[0]], topic)
            times = [moments.get(each) or moments.setdefault(each, each + later) for each in said[6:]]
            envelope = Envelope._make((*said[:4], topic, said.schema_version, *times))
            position, salt = position + 1, salts[SALT_BYTES * index : SALT_BYTES * (index + 1)]
            content = envelope.content_hash(hashed)
            previous = link(
                previous, party_tag(said.portfolio, said.party), seal(position, key, now, salt, content)
            )
            copied = Row(position, key, now, envelope, payload, previous, salt)
            if said.type.endswith("Submitted"):
                references[self._references[row.position]] = reference_of(copied)
            yield copied, content

    def _key(self, run: str, number: int, dates: dict[str, str]) -> str:
        parts = _DATE.sub(lambda found: dates[found[0]], run).split("/")
        if parts[1] == "ingest":
            parts[2] = sha256(f"{parts[2]}/{number}".encode()).hexdigest()[:32]
        elif parts[-2] in ("at", "alerts"):
            parts[-1] = str(int(parts[-1]) - self._after + self._starts[number])
        return "/".join(parts)

    def _with_own_inputs(self, row: Row, number: int, arrays: ArrayWriter) -> str:
        run = self._ledger.load([row.position])[0].event
        read = np.unique([self._counterpart(position, number) for position in run.input_positions()])
        stretches = np.array(
            [part[[0, -1]] for part in np.split(read, np.flatnonzero(np.diff(read) > 1) + 1)]
        )
        head = run.head - self._after + self._starts[number]
        return run.replace(inputs=stretches, head=head).model_dump_json(context=arrays)

    def _counterpart(self, position: int, number: int) -> int:
        """The event that is to a later day what this one is to the first."""
        if position > self._after:
            return position - self._after + self._starts[number]
        row = self._history[position - 1]
        if row.envelope.type == PortfolioConfigured.__name__:
            return self._settings_position
        for back in range(1, min(number, _DAYS_READ_BACK) + 1):
            if offset := self._offsets.get(_stream_and_end(row, back)):
                return self._starts[number - back] + offset
        return position

    def _sign(self, rows: list[Row], shift: int | None) -> None:
        """Grow the tree, with a checkpoint at the end of each hour. `shift` is their distance from the first day."""
        groups = []
        for row in rows:
            if group := self._grower.add(row):
                groups.append(group)
            if shift is not None and row.position - shift in self._hour_ends:
                tree = self._grower.root(), self._grower.summaries_after(self._signed_to)
                signed = Checkpoint.signed(self._signer, self._ledger.name, row.position, row.hash, *tree)
                self._signed_to = row.position
                # The store itself would wait for the disk each time.
                (self._checkpoints / f"{row.position:012}.json").write_bytes(file_bytes(signed))
        store_groups(self._ledger, groups)


def _encoded(arrays: ArrayWriter | None) -> Iterator[tuple[str, bytes]]:
    for digest, array in arrays.arrays.items() if arrays else ():
        yield digest, Encoder().encode(digest, array)


def _later_date(text: str, later: timedelta) -> str:
    moved = (date.fromisoformat(text) + later).isoformat()
    return moved if "-" in text else moved.replace("-", "")


def _stream_and_end(row: Row, days_later: int) -> tuple[object, ...]:
    said = row.envelope
    return said.type, said.topic, said.party, said.interval_end + timedelta(days=days_later)
