"""Holding an audit file to the checkpoints that the auditor was given earlier."""

from collections.abc import Sequence
from typing import NamedTuple

from domain.core.errors import InputError
from persistence.signing.checkpoint_store import Checkpoint, CheckpointStore, trusted_keys
from persistence.signing.continuations import continued_by
from pipelines.audit.proof import AuditFailed, ShownTree, WholeChain, require


class Compared(NamedTuple):
    """How many of the auditor's checkpoints a file agrees with, and how many it says less about."""

    checkpoints: int = 0
    later_checkpoints: int = 0  # beyond the file's end
    unchained_checkpoints: int = 0  # of release 1.0, to which the file's lines do not lead unbroken


def genuine_checkpoints(own: Checkpoint, held: CheckpointStore, trusted: set[str]) -> list[Checkpoint]:
    """Those of the file's ledger, oldest first. Raises AuditFailed if one is forged, or shows a lost tail."""
    checkpoints = held.of_ledger(own.ledger)
    if not checkpoints:
        raise InputError(f"{held.folder} holds no checkpoint of ledger {own.ledger}")
    trusted = trusted_keys(trusted, held, checkpoints)
    for other in checkpoints:
        require(not (fault := other.fault(own.ledger, trusted)), fault)
        is_cut = other.position > own.position and other.signed_at < own.signed_at
        require(not is_cut, f"its tail was cut off: it ends at event {own.position}, before {other.label}")
    return checkpoints


def compare(
    own: Checkpoint, held: Sequence[Checkpoint], tree: ShownTree | WholeChain, chained_to: int
) -> Compared:
    """Each held checkpoint must be tied to the file, since the operator chooses which leaves to show.

    One whose leaf is shown is compared, and vouches for those that it continues. Those of release 1.0 hold no proofs,
    so any later one that is tied stands for them. They signed only the chain, which is unbroken up to `chained_to`.
    """
    earlier = [other for other in held if other.position <= own.position]
    later = held[len(earlier) :]
    shown = [other for other in earlier if tree.shows(other.position)]
    for other in shown:
        require(tree.matches(other), f"it does not match {other.label}")
    continued = continued_by([own, *shown], [other for other in earlier if not tree.shows(other.position)])
    tied = {other.signature: other.position for other in (*shown, *continued)}
    tied_to = max(tied.values(), default=0)
    lacking = [
        other for other in earlier if other.signature not in tied and (other.root or other.position > tied_to)
    ]
    # Or a rewritten tail could be signed with an early date, short of a held checkpoint.
    if later and any(other.root for other in (*earlier, later[0])):
        between = [other for other in held[:-1] if other.position >= own.position]
        lacking += [] if own in continued_by(later[-1:], [own, *between]) else later
    if lacking:
        raise AuditFailed(
            f"it cannot be compared with {len(lacking):,} of your checkpoints, of which the last is "
            f"{lacking[-1].label}; ask the operator for a file that is exported with each of them as --since"
        )
    unchained = sum(not other.root and other.position > chained_to for other in earlier)
    return Compared(len(tied), len(later), unchained)
