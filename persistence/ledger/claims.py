"""Telling other processes that a piece of work is in hand."""

from collections.abc import Iterator
from contextlib import contextmanager

from persistence.ledger.ledger import Ledger, transaction


@contextmanager
def claim(ledger: Ledger, work: str, seconds: float) -> Iterator[bool]:
    """Try to take a piece of work for the length of the block, and give whether this process got it.

    The claim lapses when its holder dies, or hangs for longer than `seconds`.
    """
    with transaction(ledger.engine) as cursor:
        cursor.execute(
            "SELECT pg_try_advisory_xact_lock(hashtextextended(%s, %s)),"
            " set_config('idle_in_transaction_session_timeout', %s, true)",
            [work, ledger.id, f"{max(1, round(seconds))}s"],
        )
        yield cursor.fetchall()[0][0]


@contextmanager
def turn(ledger: Ledger, work: str) -> Iterator[None]:
    """Wait until no other process is doing a piece of work, and hold it for the length of the block."""
    with transaction(ledger.engine) as cursor:
        cursor.execute(
            "SELECT pg_advisory_xact_lock(hashtextextended(%s, %s)),"
            " set_config('idle_in_transaction_session_timeout', '6h', true)",
            [work, ledger.id],
        )
        yield
