"""Moving old arrays and source files out of the database. Killed at any point, it has lost nothing."""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from hashlib import sha256
from itertools import chain
from math import isfinite

from sqlalchemy import Engine

from domain.core.errors import Failure, InputError
from domain.core.input_events import FileIngested
from domain.core.intervals import ALWAYS
from persistence.ledger.archive_files import Archive, packed
from persistence.ledger.array_codec import HEAD_BYTES, Encoder
from persistence.ledger.arrays import ArrayReader, DamagedArray, StoredArray, bases_in, referenced_arrays
from persistence.ledger.claims import claim
from persistence.ledger.filters import EventFilter
from persistence.ledger.ledger import Ledger, transaction
from persistence.ledger.queries import position_at

AGE_VARIABLE = "FLEXLEDGER_ARCHIVE_AFTER_DAYS"
USUAL_AGE_DAYS = 90

FILE_BYTES = 64 * 2**20
_LONGEST_JOB_S = 24 * 3600
_HEADS_AT_ONCE = 10_000


@dataclass
class Archived:
    """What one job moved, and what it found damaged and so left in the database."""

    arrays: int = 0
    files: int = 0
    size_bytes: int = 0
    problems: list[str] = field(default_factory=list)


def configured_age(days: float | None = None) -> timedelta:
    """The age given, or else that in FLEXLEDGER_ARCHIVE_AFTER_DAYS, or else the usual one."""
    given = os.environ.get(AGE_VARIABLE, "").strip() or USUAL_AGE_DAYS if days is None else days
    try:
        if isfinite(float(given)) and 0 <= float(given) <= 10_000:
            return timedelta(days=float(given))
    except ValueError:
        pass
    raise InputError(
        f"{AGE_VARIABLE if days is None else '--older-than-days'}: expected 0 to 10,000 days, not {given}"
    )


def archive_arrays(
    ledger: Ledger,
    archive: Archive,
    before: datetime,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Archived:
    """Move every array whose events were all recorded before a time, and concern only earlier times."""
    _require_right_to_archive(ledger)
    with claim(ledger, "archiving", _LONGEST_JOB_S) as is_ours:
        if not is_ours:
            raise Failure(f"ledger {ledger.name} is being archived by another process")
        old, moved = _old_arrays(ledger, before), Archived()
        for arrays in _in_files(ledger, old, moved.problems):
            moved.size_bytes += _move(ledger, archive, arrays)
            moved.arrays, moved.files = moved.arrays + len(arrays), moved.files + 1
            progress(moved.arrays, len(old))
    return moved


def archive_locations(engine: Engine) -> dict[str, int]:
    """Each place that holds archived arrays of any ledger, with their bytes. An older schema has none."""
    with transaction(engine) as cursor:
        if cursor.execute("SELECT to_regclass('archive_files') IS NULL").fetchall()[0][0]:
            return {}
        return dict(
            cursor.execute(
                "SELECT location, sum(size_bytes)::bigint FROM archive_files GROUP BY 1 ORDER BY 1"
            ).fetchall()
        )


def _require_right_to_archive(ledger: Ledger) -> None:
    if not ledger.query("SELECT has_table_privilege('arrays', 'DELETE')")[0][0]:
        raise Failure(
            "this database role may not archive; use the owner's, or run role.sql again with -v archives=on"
        )


def _old_arrays(ledger: Ledger, before: datetime) -> list[str]:
    """In the order in which they are stored, so that a run's arrays lie together in the archive."""
    # Listed first, so that an array which is appended meanwhile is not taken for old.
    held = ledger.query("SELECT hash FROM arrays WHERE ledger_id = %(ledger)s ORDER BY ctid")
    old_to = position_at(ledger, before)
    # Settings, homes and networks hold until further notice, and every live run reads them. A source file does not.
    lasting = EventFilter(
        ending_between=(before, ALWAYS.end), other_types_than=[FileIngested.__name__], head=old_to
    )
    rows = chain(ledger.rows(lasting), ledger.rows(after=old_to))
    in_use = {digest for row in rows for digest in referenced_arrays(row.payload)}
    bases = in_use
    while bases := _bases_of(ledger, list(bases)) - in_use:
        in_use |= bases
    return [digest for (digest,) in held if digest not in in_use]


def _bases_of(ledger: Ledger, digests: list[str]) -> set[str]:
    """The arrays from which these are stored as differences, and without which they cannot be read."""
    sql = f"SELECT substr(data, 1, {HEAD_BYTES}) FROM arrays WHERE ledger_id = %(ledger)s AND hash = ANY(%(digests)b)"
    return {
        base
        for first in range(0, len(digests), _HEADS_AT_ONCE)
        for (head,) in ledger.query(sql, digests=digests[first : first + _HEADS_AT_ONCE])
        for base in bases_in(StoredArray(head))
    }


def _in_files(ledger: Ledger, digests: list[str], problems: list[str]) -> Iterator[dict[str, bytes]]:
    """Each is encoded anew with no base, so that the loss of one archived array takes no other with it."""
    arrays, size_bytes = dict[str, bytes](), 0
    for digest, array in ArrayReader(ledger.stored_arrays).each(digests):
        if isinstance(array, DamagedArray):
            problems.append(str(array))
            continue
        arrays[digest] = Encoder().encode(digest, array)
        size_bytes += len(arrays[digest])
        if size_bytes >= FILE_BYTES:
            yield arrays
            arrays, size_bytes = {}, 0
    if arrays:
        yield arrays


def _move(ledger: Ledger, archive: Archive, arrays: dict[str, bytes]) -> int:
    """Write one file, read it back, and only then trade the database's copies for entries in the catalogue."""
    content, starts = packed(arrays)
    name = f"{re.sub('[^A-Za-z0-9_-]', '_', ledger.name)[:100]}/{sha256(content).hexdigest()}.zip"
    if archive.read(name) != content:  # unless a job that was killed had got this far
        archive.write(name, content)
    places = {digest: (starts[digest], len(data)) for digest, data in arrays.items()}
    if not _reads_back(archive.read(name), content, places):
        raise Failure(f"{archive.path(name)} did not give back what was written, so nothing more was moved")
    with transaction(ledger.engine) as cursor:
        [(file_id,)] = cursor.execute(
            "INSERT INTO archive_files (ledger_id, location, name, size_bytes) VALUES (%s, %s, %s, %s) RETURNING id",
            [ledger.id, archive.location, name, len(content)],
        ).fetchall()
        cursor.execute(
            "INSERT INTO archived_arrays SELECT %s, %s, unnest(%b::bigint[]), unnest(%b::bigint[]), unnest(%b::text[])",
            [ledger.id, file_id, list(starts.values()), list(map(len, arrays.values())), list(arrays)],
        )
        cursor.execute(
            "DELETE FROM arrays WHERE ledger_id = %s AND hash = ANY(%b)", [ledger.id, list(arrays)]
        )
    return len(content)


def _reads_back(copy: bytes | None, content: bytes, places: dict[str, tuple[int, int]]) -> bool:
    """Whether the copy is whole, and each array decodes to its hash from where the catalogue will say that it is."""
    if copy != content:
        return False
    stored = {digest: StoredArray(content[start : start + size]) for digest, (start, size) in places.items()}
    reader = ArrayReader(lambda wanted: {digest: stored[digest] for digest in wanted if digest in stored})
    return not any(isinstance(array, DamagedArray) for _, array in reader.each(places))
