"""A named, append-only sequence of events."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import datetime, timedelta
from typing import Any, cast

from psycopg import Connection, Cursor
from sqlalchemy import Engine

from domain.core.errors import InputError
from domain.core.events import Fact
from domain.core.intervals import EPOCH
from persistence.ledger.appending import Batch, Receipt, append_batches
from persistence.ledger.archive_files import PLACES, Place, read_archived
from persistence.ledger.arrays import ArrayReader, DamagedRecord, StoredArray
from persistence.ledger.fact_cache import FactCache
from persistence.ledger.filters import OF_LEDGER, EventFilter, any_of
from persistence.ledger.rows import COLUMNS, Row, decode_rows, first_hash

LIVE = "live"

_PAGE_ROWS = 2000
_CACHED_FOR = timedelta(minutes=15)


@contextmanager
def transaction(engine: Engine) -> Iterator[Cursor[Any]]:
    """A psycopg cursor on a pooled connection: COPY needs one, and plain rows come faster through it."""
    with engine.begin() as connection:
        driver = cast(Connection[Any], connection.connection.driver_connection)
        with driver.cursor(binary=True) as cursor:
            yield cursor


class Ledger:
    """One ledger in a database. It caches what it decodes, so give each thread its own."""

    def __init__(self, engine: Engine, ledger_id: int, name: str) -> None:
        self.engine, self.id, self.name = engine, ledger_id, name
        self._emptied_at = EPOCH
        self._empty_caches()

    @classmethod
    def open(cls, engine: Engine, name: str = LIVE, *, create: bool = False) -> "Ledger":
        """The ledger of this name. `live` is made if it is missing, and any other only with `create`."""
        with transaction(engine) as cursor:
            select = "SELECT id FROM ledgers WHERE name = %s"
            found = cursor.execute(select, [name]).fetchone()
            if found is None and (create or name == LIVE):
                insert = "INSERT INTO ledgers (name, head_hash) VALUES (%s, %s) ON CONFLICT DO NOTHING"
                cursor.execute(insert, [name, first_hash(name)])
                found = cursor.execute(select, [name]).fetchone()
        if found is None:
            raise InputError(f"there is no ledger {name!r}; `flexledger db list` shows them")
        return cls(engine, found[0], name)

    def renewed(self, now: datetime) -> "Ledger":
        """Itself, with its caches emptied every quarter-hour. For a handle that is kept for days.

        Live work never reads most of the past again, and the caches would fill their whole budget with it.
        """
        if abs(now - self._emptied_at) >= _CACHED_FOR:
            self._emptied_at = now
            self._empty_caches()
        return self

    def query(self, sql: str, **parameters: Any) -> list[Any]:
        """Rows of a statement that may use %(ledger)s."""
        with closing(self.engine.raw_connection()) as pooled:
            driver = cast(Connection[Any], pooled.driver_connection)
            # One statement is atomic by itself, and BEGIN and COMMIT would each cost a round trip.
            driver.autocommit = True
            try:
                return driver.execute(sql, {"ledger": self.id, **parameters}, binary=True).fetchall()
            finally:
                if driver.closed:
                    pooled.invalidate()
                else:
                    driver.autocommit = False

    def append(self, batches: Sequence[Batch]) -> list[Receipt]:
        """Store batches in one transaction. One that is already stored gets its first receipt again."""
        with transaction(self.engine) as cursor:
            return append_batches(cursor, self.id, batches)

    def drop(self) -> None:
        """Remove the events. `signing.checkpoints.drop_ledger` also puts its checkpoints aside."""
        if self.name == LIVE:
            raise InputError("the live ledger cannot be dropped")
        self.query("DELETE FROM ledgers WHERE id = %(ledger)s RETURNING id")

    def head(self) -> tuple[int, bytes]:
        """The last position and its hash."""
        return self.query("SELECT head_position, head_hash FROM ledgers WHERE id = %(ledger)s")[0]

    def receipt(self, run: str) -> Receipt | None:
        """Where the run with this key is stored; None if it is not."""
        found = self.query(
            "SELECT first_position, last_position FROM appends WHERE ledger_id = %(ledger)s AND run = %(run)s",
            run=run,
        )
        return Receipt(run, *found[0]) if found else None

    def rows(self, *filters: EventFilter, after: int = 0) -> Iterator[Row]:
        """The stored rows that match any of the filters, in order, read a page at a time."""
        if len(filters) == 1 and filters[0].is_of_a_period:
            yield from self._rows_of_period(filters[0], after)
            return
        where, parameters = any_of(filters)
        sql = (
            f"SELECT {COLUMNS} FROM events WHERE {OF_LEDGER} AND position > %(after)s AND {where}"
            f" ORDER BY position LIMIT {_PAGE_ROWS}"
        )
        while True:
            page = self.query(sql, after=after, **parameters)
            yield from map(Row.of, page)
            if len(page) < _PAGE_ROWS:
                return
            after = page[-1][0]

    def decode(self, rows: Sequence[Row]) -> list[Fact[Any]]:
        """The facts that stored rows hold, with their arrays."""
        return decode_rows(rows, self._arrays)

    def load(self, positions: Sequence[int]) -> list[Fact[Any]]:
        """The facts at these positions, in the same order, from the cache where it has them."""
        if len(positions) == 1 and (cached := self.cache.get(positions[0])):
            return [cached]
        facts = {position: self.cache.get(position) for position in positions}
        missing = [position for position, fact in facts.items() if fact is None]
        if missing:
            rows = self._rows_at(missing)
            if len(rows) < len(missing):
                raise DamagedRecord(f"event {min(set(missing) - {row.position for row in rows})} is missing")
            for row, fact in zip(rows, self.decode(rows), strict=True):
                facts[row.position] = fact
                self.cache.put(row.position, fact)
        return cast(list[Fact[Any]], [facts[position] for position in positions])

    def stored_arrays(self, digests: Collection[str]) -> dict[str, StoredArray]:
        """Arrays' stored bytes by content hash, from the database or else from the archive."""
        sql = "SELECT hash, data FROM arrays WHERE ledger_id = %(ledger)s AND hash = ANY(%(digests)b)"
        found = {digest: StoredArray(data) for digest, data in self.query(sql, digests=list(digests))}
        if elsewhere := [digest for digest in digests if digest not in found]:
            found |= read_archived(map(Place._make, self.query(PLACES, digests=elsewhere)))
        return found

    def _rows_of_period(self, matching: EventFilter, after: int) -> Iterator[Row]:
        source, values = matching.source()
        sql = f"SELECT array_agg(position ORDER BY position) FROM {source} AND position > %(after)s"
        positions = self.query(sql, after=after, **values)[0][0] or []
        for first in range(0, len(positions), _PAGE_ROWS):
            yield from self._rows_at(positions[first : first + _PAGE_ROWS])

    def _rows_at(self, positions: list[int]) -> list[Row]:
        sql = (
            f"SELECT {COLUMNS} FROM events WHERE {OF_LEDGER} AND position = ANY(%(positions)b::bigint[])"
            " ORDER BY position"
        )
        return list(map(Row.of, self.query(sql, positions=positions)))

    def _empty_caches(self) -> None:
        self._arrays, self.cache = ArrayReader(self.stored_arrays), FactCache()


def list_ledgers(engine: Engine) -> list[tuple[str, int]]:
    """Each ledger's name and number of events."""
    with transaction(engine) as cursor:
        return cursor.execute("SELECT name, head_position FROM ledgers ORDER BY id").fetchall()
