"""The projection of account balances. It commits with its cursor, and can be rebuilt from the events."""

from collections.abc import Iterable
from decimal import Decimal
from typing import Any, NamedTuple

from psycopg import Cursor

from domain.accounting.events import EntriesPosted
from persistence.ledger.filters import EventFilter
from persistence.ledger.ledger import Ledger, transaction
from persistence.ledger.rows import COLUMNS, Row

_CURSOR = "ledger_id = %(ledger)s AND projection = 'balances'"
_PAGE_POSITIONS = 50_000


class AccountKey(NamedTuple):
    """What identifies one balance."""

    portfolio: str
    party: str
    market: str
    account: str


Balances = dict[AccountKey, Decimal]


def _add_postings(balances: Balances, row: Row, posted: EntriesPosted) -> None:
    for entry in posted.entries:
        for account, amount in entry.postings.items():
            key = AccountKey(
                row.envelope.portfolio, row.envelope.party, entry.market, account.in_book(posted.book)
            )
            balances[key] = balances.get(key, Decimal(0)) + amount


def current_balances(ledger: Ledger, *, rebuild: bool = False) -> Balances:
    """Every account's balance, after catching up with the ledger, or after starting over with `rebuild`.

    Readers that race take turns on the cursor's row.
    """
    scope = {"ledger": ledger.id}
    head_position = ledger.head()[0]
    with transaction(ledger.engine) as cursor:
        cursor.execute(
            "INSERT INTO projection_cursors VALUES (%(ledger)s, 'balances', 0) ON CONFLICT DO NOTHING", scope
        )
        cursor.execute(f"SELECT position FROM projection_cursors WHERE {_CURSOR} FOR UPDATE", scope)
        position = cursor.fetchall()[0][0]
        if rebuild:
            cursor.execute("DELETE FROM balances WHERE ledger_id = %(ledger)s", scope)
            position = 0
        for after in range(position, head_position, _PAGE_POSITIONS):
            _project(cursor, ledger, after, min(after + _PAGE_POSITIONS, head_position))
        cursor.execute(
            f"UPDATE projection_cursors SET position = %(reached)s WHERE {_CURSOR}",
            scope | {"reached": max(position, head_position)},
        )
        cursor.execute(
            "SELECT portfolio, party, market, account, amount FROM balances WHERE ledger_id = %(ledger)s",
            scope,
        )
        return _as_balances(cursor)


def balance_problems(ledger: Ledger) -> list[str]:
    """Each stored balance that is not the sum of the entries that it has taken in."""
    (position, stored), books = _stored_balances(ledger), Balances()
    for row in ledger.rows(EventFilter(types=[EntriesPosted.__name__], head=position)):
        _add_postings(books, row, ledger.decode([row])[0].event)
    return [
        f"balance {'/'.join(key)} is {stored.get(key, 0)}, but its entries sum to {books.get(key, 0)}; "
        "`flexledger db rebuild` recomputes it"
        for key in sorted(books.keys() | stored.keys())
        if books.get(key, 0) != stored.get(key, 0)
    ]


def _stored_balances(ledger: Ledger) -> tuple[int, Balances]:
    """The cursor and the balances that go with it, read in one statement and left as they are."""
    found = ledger.query(
        "SELECT position, portfolio, party, market, account, amount FROM projection_cursors"
        f" LEFT JOIN balances USING (ledger_id) WHERE {_CURSOR}"
    )
    return found[0][0] if found else 0, _as_balances(row[1:] for row in found if row[1] is not None)


def _as_balances(rows: Iterable[Any]) -> Balances:
    return {AccountKey._make(row[:4]): row[4] for row in rows}


def _project(cursor: Cursor[Any], ledger: Ledger, after: int, until: int) -> None:
    cursor.execute(
        f"SELECT {COLUMNS} FROM events WHERE ledger_id = %s AND position > %s AND position <= %s AND type = %s",
        [ledger.id, after, until, EntriesPosted.__name__],
    )
    rows = [Row.of(columns) for columns in cursor]
    changes: Balances = {}
    for row, fact in zip(rows, ledger.decode(rows), strict=True):
        _add_postings(changes, row, fact.event)
    cursor.executemany(
        "INSERT INTO balances VALUES (%s, %s, %s, %s, %s, %s) ON CONFLICT ON CONSTRAINT balances_pkey"
        " DO UPDATE SET amount = balances.amount + excluded.amount",
        [(ledger.id, *key, amount) for key, amount in changes.items()],
    )
