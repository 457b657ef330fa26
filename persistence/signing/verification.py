"""Checking stretches of a ledger against its own hashes, tree and books. It writes nothing."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from hashlib import sha256
from itertools import groupby, islice
from typing import NamedTuple

from domain.accounting.events import EntriesPosted
from persistence.ledger.archive_files import ArchiveUnreachable
from persistence.ledger.arrays import ArrayReader, DamagedArray, DamagedRecord, referenced_arrays
from persistence.ledger.filters import OF_LEDGER, EventFilter
from persistence.ledger.ledger import Ledger
from persistence.ledger.rows import Row
from persistence.projections.balances import balance_problems
from persistence.signing.checkpoint_store import Checkpoint
from persistence.signing.summaries import GROUP
from persistence.signing.tree import REBUILD, Group, Grower, StoredTree, groups_held, stored_groups

_AT_ONCE = 1000  # runs, arrays or groups
# Beyond this, an array that is used again is checked again, so that memory does not grow with the ledger.
_ARRAYS_REMEMBERED = 1_000_000


@dataclass
class Verification:
    """How much of a ledger was checked, and what was wrong with it."""

    events: int = 0
    arrays: int = 0
    problems: list[str] = field(default_factory=list)
    archive_unreachable: bool = False  # which is one of the problems

    @property
    def ok(self) -> bool:
        """Whether nothing was wrong."""
        return not self.problems

    @property
    def is_damaged(self) -> bool:
        """Whether anything was wrong besides an archive that did not answer."""
        return len(self.problems) > self.archive_unreachable


def verify_ledger(ledger: Ledger, checkpoints: Sequence[Checkpoint] = ()) -> Verification:
    """Check a ledger's whole chain, run keys, tree, arrays and books.

    Covers the events committed when it began, so writers need not stop.
    """
    verifier = Verifier(ledger, checkpoints)
    verifier.check(range(1, verifier.head_position + 1))
    if verifier.result.ok:
        verifier.result.problems += verifier.keys_without_events() + balance_problems(ledger)
    return verifier.finished()


class _Run(NamedTuple):
    key: str
    first_position: int
    last_position: int
    content_hash: bytes


class Verifier:
    """Checks stretches of positions. Each follows on from the stored hash of the event before it."""

    def __init__(self, ledger: Ledger, checkpoints: Sequence[Checkpoint]) -> None:
        """The roots of `checkpoints` are compared wherever a stretch passes them."""
        self._ledger, self._tree = ledger, StoredTree(ledger)
        self._roots = {each.position: each for each in checkpoints if each.root}
        self._groups_held = groups_held(ledger)
        self.head_position, self._head_hash = ledger.head()
        self.result = Verification()
        self._arrays = _ArrayCheck(ledger)
        self._stored_groups: Mapping[int, Group] = {}
        self._grower: Grower | None = None
        self._position, self._hash, self._runs = 0, b"", 0

    def check(self, stretch: range) -> None:
        """Add a stretch's events, and what is wrong with them, to the result."""
        try:
            self._position, [self._hash] = stretch.start - 1, self._tree.event_hashes([stretch.start - 1])
            self._grower = self._grower_at(stretch.start - 1)
        except DamagedRecord as damage:
            self.result.problems.append(str(damage))
            return
        runs = self._intact_runs(stretch)
        while page := list(islice(runs, _AT_ONCE)):
            self._check_keys(page, stretch)
        if self._position < stretch.stop - 1:
            self.result.problems.append(_missing(self._position + 1, stretch.stop - 1))
        elif self._position == self.head_position and self._hash != self._head_hash:
            self.result.problems.append(f"event {self._position} does not match the ledger's head")

    def keys_without_events(self) -> list[str]:
        """After the whole ledger has been checked: the run keys that none of its events have."""
        keys = "FROM appends WHERE ledger_id = %(ledger)s AND first_position <= %(head)s"
        if self._ledger.query(f"SELECT count(*) {keys}", head=self.head_position)[0][0] == self._runs:
            return []
        run_there = f"SELECT run FROM events WHERE {OF_LEDGER} AND position = first_position"
        found = self._ledger.query(
            f"SELECT run {keys} AND run IS DISTINCT FROM ({run_there})", head=self.head_position
        )
        return [f"run {run} has a key but no events" for (run,) in found]

    def finished(self) -> Verification:
        """The result, once the last arrays are checked and no event is found outside the chain."""
        # One statement sees one moment, so an append in progress cannot look like an intruder.
        [(before, beyond)] = self._ledger.query(
            f"SELECT (SELECT min(position) FROM events WHERE {OF_LEDGER} AND position < 1),"
            f" (SELECT min(position) FROM events WHERE {OF_LEDGER}"
            " AND position > (SELECT head_position FROM ledgers WHERE id = %(ledger)s))"
        )
        for stray, where in ((before, "before the ledger's start"), (beyond, "beyond the ledger's head")):
            self.result.problems += [] if stray is None else [f"event {stray} lies {where}"]
        self._arrays.flush()
        self.result.arrays = self._arrays.count
        self.result.problems += self._arrays.problems
        self.result.archive_unreachable = self._arrays.archive_unreachable
        return self.result

    def _grower_at(self, position: int) -> Grower | None:
        """None beyond the stored tree, where no root is signed."""
        if position // GROUP > self._groups_held:
            return None
        grower = Grower(self._tree, position // GROUP)
        for row in self._ledger.rows(EventFilter(positions=range(grower.position + 1, position + 1))):
            grower.add(row)
        return grower

    def _intact_runs(self, stretch: range) -> Iterator[_Run]:
        for key, of_run in groupby(
            self._ledger.rows(EventFilter(positions=stretch)), key=lambda row: row.run
        ):
            rows, problems_before = list(of_run), len(self.result.problems)
            content_hash = sha256(b"".join(map(self._check_event, rows))).digest()
            if len(self.result.problems) == problems_before:
                yield _Run(key, rows[0].position, rows[-1].position, content_hash)

    def _check_keys(self, runs: list[_Run], stretch: range) -> None:
        sql = (
            "SELECT run, first_position, last_position, content_hash FROM appends"
            " WHERE ledger_id = %(ledger)s AND run = ANY(%(runs)b)"
        )
        stored = {row[0]: _Run(*row) for row in self._ledger.query(sql, runs=[run.key for run in runs])}
        for run in runs:
            key = stored.get(run.key)
            is_cut = key and (
                0 < key.first_position < run.first_position == stretch.start
                or self.head_position >= key.last_position > run.last_position == stretch.stop - 1
            )
            if key != run and not is_cut:
                self.result.problems.append(
                    f"run {run.key}, from event {run.first_position}, does not match its stored key"
                )
        self._runs += len(runs)

    def _check_event(self, row: Row) -> bytes:
        self.result.events += 1
        content_hash = row.content_hash()
        if row.position != self._position + 1:
            self.result.problems.append(_missing(self._position + 1, row.position - 1))
        elif row.expected_hash(self._hash, content_hash) != row.hash:
            self._report(row, "does not match its hash")
        elif row.envelope.type == EntriesPosted.__name__:
            for entry in self._ledger.decode([row])[0].event.entries:
                if not entry.balanced:
                    self._report(row, f"has postings for {entry.market} that do not sum to zero")
        self._position, self._hash = row.position, row.hash
        self._arrays.note(row)
        # After any other damage, the tree would differ and say nothing more.
        if self._grower and self.result.ok:
            self._check_tree(self._grower, row)
        return content_hash

    def _check_tree(self, grower: Grower, row: Row) -> None:
        group, signed = grower.add(row), self._roots.get(row.position)
        if group and group.number <= self._groups_held:
            if group.number not in self._stored_groups:
                self._stored_groups = stored_groups(self._ledger, group.number, group.number + _AT_ONCE)
            if self._stored_groups.get(group.number) != group:
                self.result.problems.append(
                    f"its stored tree does not match the events up to {row.position}; {REBUILD}"
                )
        elif signed and row.position // GROUP > self._groups_held:
            self.result.problems.append(f"its stored tree stops short of {signed.label}; {REBUILD}")
        if signed and self.result.ok and not _was_signed(grower, signed):
            self.result.problems.append(f"its tree does not match {signed.label}")

    def _report(self, row: Row, cause: str) -> None:
        self.result.problems.append(f"event {row.position} ({row.envelope.type} of run {row.run}) {cause}")


class _ArrayCheck:
    """Reads each array that the noted events name, from the database or the archive."""

    def __init__(self, ledger: Ledger) -> None:
        self._reader = ArrayReader(ledger.stored_arrays)
        self._users: dict[str, str] = {}
        self._checked: set[str] = set()
        self.count, self.archive_unreachable = 0, False
        self.problems: list[str] = []

    def note(self, row: Row) -> None:
        for digest in referenced_arrays(row.payload):
            if digest not in self._checked:
                self._users.setdefault(digest, row.label)
        if len(self._users) >= _AT_ONCE:
            self.flush()

    def flush(self) -> None:
        try:
            for digest, array in self._reader.each(() if self.archive_unreachable else self._users):
                self.count += 1
                if isinstance(array, DamagedArray):
                    self.problems.append(f"{array}; {self._users[digest]} uses it")
        except ArchiveUnreachable as outage:
            self.problems.append(f"its arrays could not all be checked, as {outage}")
            self.archive_unreachable = True
        if len(self._checked) > _ARRAYS_REMEMBERED:
            self._checked.clear()
        self._checked.update(self._users)
        self._users = {}


def _was_signed(grower: Grower, signed: Checkpoint) -> bool:
    return (
        grower.root().hex() == signed.root and signed.summaries.items() <= grower.summaries_after(0).items()
    )


def _missing(first: int, last: int) -> str:
    return f"event {first} is missing" if last <= first else f"events {first} to {last} are missing"
