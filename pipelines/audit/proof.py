"""An audit file's proof: making it from the ledger's tree, and checking it against the signed root."""

from bisect import bisect_left
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from domain.core.errors import Failure
from persistence.signing import merkle
from persistence.signing.checkpoint_store import Checkpoint
from persistence.signing.summaries import GROUP, leaf_of, open_ended, reach, rules_out, summary_hash
from persistence.signing.tree import StoredTree
from pipelines.audit.file_format import Leaf, Manifest, Proof, Stretch


class AuditFailed(Failure):
    """The file does not prove what it claims."""


def require(holds: bool, fault: str) -> None:
    """Raise AuditFailed with the fault, unless the condition holds."""
    if not holds:
        raise AuditFailed(fault)


def make_proof(
    tree: StoredTree,
    size: int,
    stretches: Sequence[range],
    summaries: Collection[int],
    checkpoints: Collection[int],
) -> Proof:
    """For the lines of some stretches, and for the leaves at the positions of some summaries and checkpoints."""
    listed = {position for stretch in stretches for position in stretch}
    apart = sorted({*summaries, *checkpoints} - listed)
    shown = sorted([*listed, *apart])
    groups = tree.groups([position // GROUP for position in shown if position % GROUP == 0])
    texts = {GROUP * group.number: group.summary for group in groups}
    previous = tree.event_hashes([stretch.start - 1 for stretch in stretches])
    return Proof(
        stretches=tuple(
            Stretch(first=stretch.start, last=stretch[-1], previous=before.hex())
            for stretch, before in zip(stretches, previous, strict=True)
        ),
        leaves=tuple(
            Leaf(position=at, hash=own.hex()) for at, own in zip(apart, tree.event_hashes(apart), strict=True)
        ),
        summaries={at: texts.pop(at) for at in summaries},
        summary_hashes={at: summary_hash(text).hex() for at, text in texts.items()},
        nodes=tuple(node.hex() for node in tree.hashes(merkle.nodes_around([at - 1 for at in shown], size))),
    )


class WholeChain(NamedTuple):
    """A file of release 1.0 has a line for every event, so the chain alone ties it to any checkpoint."""

    hashes: Mapping[int, bytes]

    def shows(self, position: int) -> bool:
        """Whether the file has this event's hash."""
        return position in self.hashes

    def matches(self, checkpoint: Checkpoint) -> bool:
        """Whether the events up to a shown one are those that a checkpoint signed."""
        return self.hashes.get(checkpoint.position, b"").hex() == checkpoint.hash


class ShownTree:
    """The part of a ledger's tree that a file shows."""

    def __init__(self, proof: Proof, size: int, listed: Mapping[int, bytes]) -> None:
        """`listed` has the hashes that the chain's lines give, by position."""
        self._proof, self._size, self._listed = proof, size, listed
        self._hashes = {leaf.position: bytes.fromhex(leaf.hash) for leaf in proof.leaves} | dict(listed)
        require(
            all(0 < position <= size for position in self._hashes), "it shows an event beyond its checkpoint"
        )
        self._nodes = {(at - 1, at): leaf_of(own, self._summary_hash(at)) for at, own in self._hashes.items()}
        around = list(merkle.nodes_around(sorted(at - 1 for at in self._hashes), size))
        require(len(around) == len(proof.nodes), "its proof does not fit the events that it shows")
        self._nodes |= dict(zip(around, map(bytes.fromhex, proof.nodes), strict=True))

    def shows(self, position: int) -> bool:
        """Whether the file has this event's hash."""
        return position in self._hashes

    def matches(self, checkpoint: Checkpoint) -> bool:
        """Whether the events up to a shown one are those that a checkpoint signed."""
        if self._hashes.get(checkpoint.position, b"").hex() != checkpoint.hash:
            return False
        return (
            not checkpoint.root
            or merkle.hash_of((0, checkpoint.position), self._known).hex() == checkpoint.root
        )

    def require_complete(
        self, manifest: Manifest, of_period: Sequence[int], held: Iterable[Checkpoint]
    ) -> None:
        """Every event has a line, or a signed summary says that it is another party's or of another time.

        `of_period` are the sorted positions of the events with an end that the file shows for the period. `held`
        are earlier checkpoints, with whose summaries those in the file must agree.
        """
        period, tags = manifest.period, manifest.own_tags
        skipped = list(self._skipped(manifest))
        for stretch in skipped:
            require(
                bisect_left(of_period, stretch.start) == bisect_left(of_period, stretch.stop),
                f"its summary of the events up to {stretch[-1]} denies one that it shows",
            )
            self._require_lines(open_ended(self._proof.summaries[stretch[-1]], period, tags))
        for checkpoint in held:
            for last, summary in checkpoint.summaries.items():
                self._require_lines(open_ended(summary, period, tags))
                # One that was made later, and covers the same events and more, cannot say less.
                require(
                    rules_out(summary, period, tags) or not any(last in each[:-1] for each in skipped),
                    f"it leaves out an event of the period, which {checkpoint.label} vouches for",
                )

    def _skipped(self, manifest: Manifest) -> Iterator[range]:
        """The stretches that summaries rule out. All other events must have lines."""
        position = self._size
        while position:
            has_summary = position % GROUP == 0 and self.shows(position) and position in self._proof.summaries
            if has_summary and rules_out(self._proof.summaries[position], manifest.period, manifest.own_tags):
                before = position - GROUP * reach(position // GROUP)
                yield range(before + 1, position + 1)
                position = before
            else:
                require(
                    position in self._listed,
                    f"it leaves out events up to {position}, which may be of the period",
                )
                position -= 1

    def _require_lines(self, positions: set[int]) -> None:
        if lacking := [position for position in positions if position not in self._listed]:
            raise AuditFailed(f"it leaves out event {min(lacking)}, which holds until further notice")

    def _known(self, node: merkle.Node) -> bytes | None:
        # Kept, since every checkpoint's root is made of the same few nodes.
        if node not in self._nodes and node[1] - node[0] > 1:
            self._nodes[node] = merkle.parent_hash(
                *(merkle.hash_of(each, self._known) for each in merkle.children(node))
            )
        return self._nodes.get(node)

    def _summary_hash(self, position: int) -> bytes:
        if position % GROUP:
            return b""
        summary = self._proof.summaries.get(position)
        return (
            bytes.fromhex(self._proof.summary_hashes[position]) if summary is None else summary_hash(summary)
        )
