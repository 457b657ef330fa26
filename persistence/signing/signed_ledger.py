"""Holding a ledger to what was signed: all of it, what is new, one period, or each night's share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from hashlib import sha256
from math import ceil
from pathlib import Path

from pydantic import ValidationError

from domain.core.errors import Failure, InputError
from domain.core.intervals import Interval
from domain.core.records import Record
from domain.core.run_events import RunCompleted
from persistence.files import home_directory, write_whole
from persistence.ledger.archive_files import ArchiveUnreachable
from persistence.ledger.filters import EventFilter
from persistence.ledger.ledger import Ledger
from persistence.ledger.queries import positions_of
from persistence.projections.balances import balance_problems
from persistence.signing.checkpoint_store import (
    Checkpoint,
    CheckpointStore,
    file_bytes,
    own_keys,
    trusted_keys,
)
from persistence.signing.checkpoints import checkpoint_problems
from persistence.signing.continuations import require_one_history
from persistence.signing.summaries import GROUP, group_of, rules_out, stretches_of
from persistence.signing.tree import StoredTree
from persistence.signing.verification import Verification, Verifier, verify_ledger

# A round reads again all the events that were signed when it began, a share each night.
NIGHTS_FOR_ALL = 180
FEWEST_OLD_EVENTS_A_NIGHT = 20_000


@dataclass(frozen=True)
class Verified:
    """What was found, in which stretches of positions, and the checkpoints that they agree with."""

    found: Verification
    stretches: list[range]
    checkpoints: list[Checkpoint]  # none unless all is well


class _Turn(Record):
    """How far the nightly checks have got. It is kept beside the keys, out of the database's reach."""

    trusted: Checkpoint | None = None  # the newest that a night has checked up to
    round_checked_to: int = 0
    round_end: int = 0  # fixed, or the round would follow a growing ledger's head for ever


class SignedLedger:
    """A ledger with its checkpoints and the keys to trust, which are by default this machine's."""

    def __init__(
        self, ledger: Ledger, held: CheckpointStore | None = None, keys: set[str] | None = None
    ) -> None:
        self._ledger, self._keys, self._is_held = ledger, keys, held is not None
        self.store, self._must_be_signed = held or CheckpointStore(), bool(held or keys)

    def whole(self) -> Verified:
        """Every event, array, balance and checkpoint."""
        checkpoints, problems = self._checkpoints(lambda position: True)
        found = verify_ledger(self._ledger, () if problems else checkpoints)
        found.problems += problems
        return Verified(found, [range(1, found.events + 1)], checkpoints if found.ok else [])

    def since(self, trusted: Checkpoint) -> Verified:
        """The events after a checkpoint, up to which the ledger is taken to have been checked before."""
        return self._stretches([], since=trusted)

    def period(self, period: Interval) -> Verified:
        """The events that concern a period and those that its runs read, with the others in their groups."""
        ledger, size = self._ledger, self._ledger.head()[0]
        timed = EventFilter(overlapping=period, open_ended=False)
        groups, ruling = set(map(group_of, positions_of(ledger, timed))), list[int]()
        try:
            if (signed := self.store.latest(ledger.name)) and not signed.root:
                return self.whole()  # only the whole chain leads to a checkpoint of release 1.0
            # The signed summaries also lead to events that were deleted, or given another interval.
            if signed and signed.position <= size:
                opened, ruling = StoredTree(ledger).search(
                    signed.position, lambda summary: rules_out(summary, period)
                )
                groups |= opened
            for row in ledger.rows(EventFilter(types=[RunCompleted.__name__], overlapping=period)):
                groups.update(map(group_of, ledger.decode([row])[0].event.input_positions()))
        except ArchiveUnreachable:
            raise
        except (Failure, ValidationError):
            return self.whole()  # which says what is wrong
        groups = {group for group in groups if 0 < group <= group_of(size)}
        return self._stretches(stretches_of(groups, size), summaries=ruling)

    def nightly(self) -> Verified:
        """What is new since the last night that passed, and the next share of the older events."""
        turn = self._turn()
        if turn.trusted and turn.trusted.root:
            is_over = turn.round_checked_to >= turn.round_end
            first, end = (0, turn.trusted.position) if is_over else (turn.round_checked_to, turn.round_end)
            last = min(first + max(ceil(end / NIGHTS_FOR_ALL), FEWEST_OLD_EVENTS_A_NIGHT), end)
            verified = self._stretches([range(first + 1, last + 1)], turn.trusted)
            if last == end and verified.found.ok:
                verified.found.problems += balance_problems(self._ledger)
        else:
            verified, last, end = self.whole(), 0, 0
        if verified.found.ok and verified.checkpoints:
            turn = _Turn(trusted=verified.checkpoints[-1], round_checked_to=last, round_end=end)
            write_whole(self._turn_path, file_bytes(turn))
        return verified

    def _stretches(
        self, stretches: list[range], since: Checkpoint | None = None, summaries: Sequence[int] = ()
    ) -> Verified:
        def bears_on_them(position: int) -> bool:
            if any(position in each for each in stretches):
                return True
            # Whoever holds the key could have added a newest one to a copy, so it is held to all the others.
            return position > since.position if since else self._is_held

        checkpoints, problems = self._checkpoints(bears_on_them, since)
        verifier = Verifier(self._ledger, () if problems else checkpoints)
        if since and since.position < verifier.head_position:
            stretches = [*stretches, range(since.position + 1, verifier.head_position + 1)]
        for stretch in stretches:
            verifier.check(stretch)
        found = verifier.finished()
        found.problems += problems
        if found.ok and checkpoints:
            found.problems += self._unsigned(stretches, summaries, checkpoints)
        return Verified(found, stretches, checkpoints if found.ok else [])

    def _unsigned(
        self, stretches: list[range], summaries: Sequence[int], checkpoints: list[Checkpoint]
    ) -> list[str]:
        """A stretch's last hash covers all of it, so it is genuine if that leaf leads to the signed root."""
        tree, signed = StoredTree(self._ledger), checkpoints[-1]
        if not signed.root:
            return []  # the chain was followed up to it
        ends = {
            min(stretch[-1], signed.position) for stretch in stretches if stretch.start <= signed.position
        }
        try:
            require_one_history(tree, checkpoints)
            root = tree.root_through(ends | {GROUP * number for number in summaries}, signed.position)
        except Failure as damage:
            return [str(damage)]
        return (
            []
            if root.hex() == signed.root
            else [f"these events were rewritten: they do not lead to {signed.label}"]
        )

    def _checkpoints(
        self, wanted: Callable[[int], bool], given: Checkpoint | None = None
    ) -> tuple[list[Checkpoint], list[str]]:
        """The wanted ones and the newest. They are read first, so that none is newer than the events checked."""
        name, store = self._ledger.name, self.store
        try:
            newest = max(store.positions(name), default=0)
            checkpoints = store.of_ledger(name, lambda position: position == newest or wanted(position))
            if given and given not in checkpoints:
                checkpoints = sorted([given, *checkpoints], key=lambda each: (each.position, bool(each.root)))
            trusted = trusted_keys(self._keys, store, checkpoints) if self._keys else own_keys().public_keys()
            problems = checkpoint_problems(self._ledger, checkpoints, trusted)
        except Failure as damage:
            return [], [str(damage)]
        if self._must_be_signed and not checkpoints:
            raise InputError(f"{store.folder} holds no checkpoint of ledger {name}")
        return checkpoints, problems

    def _turn(self) -> _Turn:
        """The start, if its checkpoint has been put aside, as after a restore."""
        try:
            turn = _Turn.model_validate_json(self._turn_path.read_bytes())
            at = turn.trusted.position if turn.trusted else 0
            return (
                turn
                if turn.trusted in self.store.of_ledger(self._ledger.name, lambda position: position == at)
                else _Turn()
            )
        except (OSError, ValidationError, Failure):
            return _Turn()

    @property
    def _turn_path(self) -> Path:
        return home_directory() / "verified" / f"{sha256(self._ledger.name.encode()).hexdigest()[:16]}.json"
