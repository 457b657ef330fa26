"""Signing a ledger's head.

The chain alone cannot show a tail that was cut off, or a history rewritten with fresh hashes.
"""

from collections.abc import Sequence

from sqlalchemy import Engine

from domain.core.errors import Failure, InputError
from persistence.ledger.arrays import DamagedRecord
from persistence.ledger.claims import turn
from persistence.ledger.filters import OF_LEDGER, EventFilter
from persistence.ledger.ledger import Ledger, list_ledgers
from persistence.signing.checkpoint_store import Checkpoint, CheckpointStore, own_keys
from persistence.signing.continuations import continuing
from persistence.signing.keys import Signer
from persistence.signing.summaries import GROUP
from persistence.signing.tree import (
    REBUILD,
    Group,
    Grower,
    StoredTree,
    groups_held,
    peak_groups,
    store_groups,
)

_GROUPS_AT_ONCE = 1000
_SIGNING = "signing"


def checkpoint_ledgers(engine: Engine) -> list[Checkpoint]:
    """Sign every ledger that has grown. One that is damaged does not keep the others from being signed."""
    store, signer = CheckpointStore(), own_keys().signer()
    made, refusals = [], []
    for name in [name for name, events in list_ledgers(engine) if events or store.latest(name)]:
        try:
            checkpoint, is_new = checkpoint_ledger(Ledger.open(engine, name), store, signer)
            made += [checkpoint] if is_new else []
        except InputError:
            if name in dict(list_ledgers(engine)):  # otherwise it was a backtest, dropped meanwhile
                raise
        except Failure as refusal:
            refusals.append(str(refusal))
    if refusals:
        raise Failure("; ".join(refusals))
    return made


def checkpoint_ledger(ledger: Ledger, store: CheckpointStore, signer: Signer) -> tuple[Checkpoint, bool]:
    """Sign the head if it continues the last checkpoint. Also says if that was news, and so was stored."""
    # In turn, so that each stored checkpoint continues the one before it.
    with turn(ledger, _SIGNING):
        last, (position, head_hash) = store.latest(ledger.name), ledger.head()
        try:
            for problem in checkpoint_problems(ledger, [last] if last else [], own_keys().public_keys()):
                raise DamagedRecord(problem)
            grown = _grow_tree(ledger, _signed_groups(ledger, last), position, head_hash)
            summaries = grown.summaries_after(last.position if last and last.root else 0)
            checkpoint = Checkpoint.signed(signer, ledger.name, position, head_hash, grown.root(), summaries)
            checkpoint = continuing(StoredTree(ledger), last, checkpoint) if last else checkpoint
        except Failure as problem:
            raise Failure(f"ledger {ledger.name} was not signed: {problem}") from problem
        is_new = last is None or last.position < position or not last.root
        if is_new:
            store.add(checkpoint)
    return checkpoint, is_new


def rebuild_tree(ledger: Ledger) -> None:
    """Work out the whole stored tree again from the events."""
    with turn(ledger, _SIGNING):
        _grow_tree(ledger, 0, *ledger.head())


def complete_tree(ledger: Ledger) -> None:
    """Extend the stored tree to the head. A backup lacks the nodes of a checkpoint that was signed just after it."""
    with turn(ledger, _SIGNING):
        _grow_tree(ledger, groups_held(ledger), *ledger.head())


def drop_ledger(ledger: Ledger) -> None:
    """Remove a backtest whole. Its name may be used again, so its checkpoints are put aside."""
    ledger.drop()
    CheckpointStore().set_aside(ledger.name)


def checkpoint_problems(
    ledger: Ledger, checkpoints: Sequence[Checkpoint], trusted_keys: set[str]
) -> list[str]:
    """Compares stored hashes only. That they are the hashes of the events is the chain's check."""
    faults = [checkpoint.fault(ledger.name, trusted_keys) for checkpoint in checkpoints]
    genuine = [checkpoint for checkpoint, fault in zip(checkpoints, faults, strict=True) if not fault]
    stored = dict(
        ledger.query(
            f"SELECT position, hash FROM events WHERE {OF_LEDGER} AND position = ANY(%(positions)b)",
            positions=[checkpoint.position for checkpoint in genuine],
        )
    )
    head_position, agreed = ledger.head()[0], 0
    problems = [fault for fault in faults if fault]
    # Every checkpoint after the first that disagrees does so too, and would say nothing more.
    for checkpoint in genuine:
        if checkpoint.position > head_position:
            return [
                *problems,
                f"its tail was cut off: it ends at event {head_position}, before {genuine[-1].label}",
            ]
        if stored.get(checkpoint.position, b"").hex() != checkpoint.hash:
            return [
                *problems,
                f"its history after event {agreed} was rewritten: it does not match {checkpoint.label}",
            ]
        agreed = checkpoint.position
    return problems


def _signed_groups(ledger: Ledger, last: Checkpoint | None) -> int:
    """How many of the stored groups the last signed root vouches for."""
    tree, groups = StoredTree(ledger), last.position // GROUP if last and last.root else 0
    if groups and last:
        # Both the summaries and the nodes that the new ones are built on.
        peaks = [GROUP * number for number in peak_groups(groups)]
        if {tree.root_through(each, last.position).hex() for each in (peaks, [])} != {last.root}:
            raise DamagedRecord(f"its stored tree does not match {last.label}; {REBUILD}")
    return groups


def _grow_tree(ledger: Ledger, groups: int, head_position: int, head_hash: bytes) -> Grower:
    """Check the chain after so many groups, and store the tree's new nodes."""
    tree = StoredTree(ledger)
    grower, grown = Grower(tree, groups), list[Group]()
    [previous] = tree.event_hashes([grower.position])
    for row in ledger.rows(EventFilter(positions=range(grower.position + 1, head_position + 1))):
        previous = row.expected_hash(previous, row.content_hash())
        if (row.position, row.hash) != (grower.position + 1, previous):
            raise DamagedRecord(f"event {grower.position + 1} is missing or does not match its hash")
        if group := grower.add(row):
            grown.append(group)
        if len(grown) == _GROUPS_AT_ONCE:
            store_groups(ledger, grown)
            grown.clear()
    if (grower.position, previous) != (head_position, head_hash):
        raise DamagedRecord("its events do not lead to its head")
    store_groups(ledger, grown)
    return grower
