"""Proving that one checkpoint continues another, and checking that without the database."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

from domain.core.errors import Failure
from persistence.signing import merkle
from persistence.signing.checkpoint_store import Checkpoint, CheckpointStore, Continuation, trusted_keys
from persistence.signing.summaries import leaf_of
from persistence.signing.tree import StoredTree


def continuing(tree: StoredTree, old: Checkpoint, new: Checkpoint) -> Checkpoint:
    """The new checkpoint, with the proof that it continues the old. Raises Failure if it does not."""
    if 0 < old.position <= new.position:
        if old.root:
            nodes, of_summary = merkle.consistency_nodes(old.position, new.position), b""
        else:
            nodes, of_summary = (
                merkle.inclusion_nodes(old.position - 1, new.position),
                tree.summary_hash_at(old.position),
            )
        proof = Continuation(
            position=old.position,
            proof=tuple(node.hex() for node in tree.hashes(nodes)),
            leaf=not old.root,
            summary_hash=of_summary.hex() or None,
        )
        if _continues(old, proven := new.replace(continues=proof)):
            return proven
    raise Failure(
        f"ledger {new.ledger} does not continue {old.label}; `flexledger verify` says where they part"
    )


def require_one_history(tree: StoredTree, checkpoints: Sequence[Checkpoint]) -> None:
    """Raise Failure unless each root continues the one before it, by its own proof or else by the tree's."""
    for old, new in pairwise(each for each in checkpoints if each.root):
        if not continued_by([new], [old]):
            continuing(tree, old, new)


def discontinuity(old: Checkpoint, new: Checkpoint, keys: set[str], store: CheckpointStore | None) -> str:
    """Why `new` cannot be believed to continue `old`, by its own proof or through a folder's; or nothing."""
    between = store.of_ledger(old.ledger, lambda at: old.position <= at <= new.position) if store else []
    trusted = trusted_keys(keys, store, [old, *between, new])
    if fault := next(filter(None, (each.fault(old.ledger, trusted) for each in (old, new, *between))), ""):
        return fault
    if new.position < old.position:
        return f"the ledger's tail was cut off: it ends at event {new.position}, before {old.label}"
    try:
        if old in continued_by([new], [old, *between]):
            return ""
    except Failure as broken:
        return str(broken)
    return (
        f"no proof leads to it from {old.label}; ask the operator for one, made by `flexledger audit prove`"
    )


def _continues(old: Checkpoint, new: Checkpoint) -> bool:
    """Whether the proof in the new checkpoint, which must be about the old, shows that it only adds events."""
    if old.position == new.position:
        return old.hash == new.hash and old.root in (None, new.root)
    assert new.continues and new.root
    proof, root = list(map(bytes.fromhex, new.continues.proof)), bytes.fromhex(new.root)
    if old.root:
        return merkle.proves_consistency(bytes.fromhex(old.root), old.position, new.position, proof, root)
    leaf = leaf_of(bytes.fromhex(old.hash), bytes.fromhex(new.continues.summary_hash or ""))
    return merkle.proves_inclusion(leaf, old.position - 1, new.position, proof, root)


def continued_by(agreed: Iterable[Checkpoint], others: Iterable[Checkpoint]) -> list[Checkpoint]:
    """Those of `others` that lead, proof by proof, to one that is agreed. Raises Failure where a proof fails."""
    waiting, found = dict[int, list[Checkpoint]](), []
    for other in others:
        waiting.setdefault(other.position, []).append(other)
    pending = list(agreed)
    while pending:
        new = pending.pop()
        for position in (new.position, *([new.continues.position] if new.continues else [])):
            for old in [each for each in waiting.get(position, ()) if _is_about(each, new)]:
                if not _continues(old, new):
                    raise Failure(f"{new.label} does not continue {old.label}")
                waiting[position].remove(old)
                found.append(old)
                pending.append(old)
    return found


def _is_about(old: Checkpoint, new: Checkpoint) -> bool:
    """One with a root is not vouched for by a proof, or a checkpoint, that speaks only of its last event."""
    if old.position == new.position:
        return bool(new.root or not old.root)
    return bool(new.root and new.continues and new.continues.leaf == (not old.root))
