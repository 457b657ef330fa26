"""A ledger's Merkle tree. It follows from the events, and the database keeps its nodes from a group's size upward."""

import json
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

from persistence.ledger.arrays import DamagedRecord
from persistence.ledger.filters import OF_LEDGER
from persistence.ledger.ledger import Ledger
from persistence.ledger.rows import Row, first_hash
from persistence.signing import merkle
from persistence.signing.merkle import Node
from persistence.signing.summaries import (
    GROUP,
    Concern,
    group_of,
    is_summary,
    leaf_of,
    reach,
    summary_hash,
    summary_of,
)

REBUILD = "`flexledger db rebuild` recomputes it"

_HASH_BYTES = 32


class Group(NamedTuple):
    """What is kept for each whole group of events."""

    number: int
    summary: str
    subtrees: bytes  # the hashes of the nodes that end with it: of 1 group, of 2, of 4, up to its reach

    def subtree(self, groups: int) -> bytes:
        """The hash of the node over so many groups."""
        return self.subtrees[_HASH_BYTES * (groups.bit_length() - 1) :][:_HASH_BYTES]


class StoredTree:
    """Reads the stored tree. Nothing in it is to be believed until it has led to a signed root."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._groups: dict[int, Group] = {}
        self._event_hashes: dict[int, bytes] = {0: first_hash(ledger.name)}

    def groups(self, numbers: Collection[int]) -> list[Group]:
        """Stored groups by number."""
        if wanted := [number for number in numbers if number not in self._groups]:
            sql = (
                "SELECT number, summary, subtrees FROM tree_groups"
                " WHERE ledger_id = %(ledger)s AND number = ANY(%(numbers)b::bigint[])"
            )
            found = map(Group._make, self._ledger.query(sql, numbers=wanted))
            self._groups |= {group.number: group for group in found if is_summary(group.summary)}
        if missing := [number for number in numbers if number not in self._groups]:
            raise DamagedRecord(f"its tree lacks the nodes up to event {GROUP * min(missing)}; {REBUILD}")
        return [self._groups[number] for number in numbers]

    def event_hashes(self, positions: Collection[int]) -> list[bytes]:
        """The stored hashes of events. Position 0 has what the first event links to."""
        if wanted := [position for position in positions if position not in self._event_hashes]:
            sql = (
                "SELECT position, hash FROM events"
                f" WHERE {OF_LEDGER} AND position = ANY(%(positions)b::bigint[])"
            )
            self._event_hashes |= dict(self._ledger.query(sql, positions=wanted))
        if missing := [position for position in positions if position not in self._event_hashes]:
            raise DamagedRecord(f"event {min(missing)} is missing")
        return [self._event_hashes[position] for position in positions]

    def summary_hash_at(self, position: int) -> bytes:
        """What an event's leaf holds beside the event's hash: nothing, unless it ends a group."""
        return b"" if position % GROUP else summary_hash(self.groups([position // GROUP])[0].summary)

    def hashes(self, nodes: Iterable[Node]) -> list[bytes]:
        """The hashes of nodes, such as those of a proof."""
        nodes = list(nodes)
        parts = [part for node in nodes for part in _stored_parts(node)]
        self.groups({end // GROUP for _, end in parts if end % GROUP == 0})
        self.event_hashes([end for start, end in parts if end - start == 1])
        return [merkle.hash_of(node, self._stored) for node in nodes]

    def root_through(self, positions: Collection[int], size: int) -> bytes:
        """The root as the stored leaves of these events give it. If that is a signed root, they are genuine."""
        indices = sorted(position - 1 for position in positions)
        nodes = [*merkle.nodes_around(indices, size), *((index, index + 1) for index in indices)]
        return merkle.root_from(dict(zip(nodes, self.hashes(nodes), strict=True)), size)

    def search(self, size: int, rules_out: Callable[[str], bool]) -> tuple[set[int], list[int]]:
        """The groups among so many events that must be read, and those whose summaries rule out all the rest."""
        opened, ruling, number = {group_of(size)} if size % GROUP else set(), [], size // GROUP
        while number:
            if rules_out(self.groups([number])[0].summary):
                ruling.append(number)
                number -= reach(number)
            else:
                opened.add(number)
                number -= 1
        return opened, ruling

    def _stored(self, node: Node) -> bytes | None:
        start, end = node
        if end - start == 1:
            return leaf_of(self._event_hashes[end], self.summary_hash_at(end))
        return self._groups[end // GROUP].subtree((end - start) // GROUP) if _is_stored(node) else None


class Grower:
    """Works out the tree from the events, one after another, starting after a whole number of groups."""

    def __init__(self, tree: StoredTree, after_group: int = 0) -> None:
        self.position = GROUP * after_group
        # The groups whose summaries cover all the earlier events, with the longest reach first.
        self._peaks = tree.groups(peak_groups(after_group))
        self._leaves: list[bytes] = []
        self._concerns: set[Concern] = set()

    def add(self, row: Row) -> Group | None:
        """Take the next event. If it ends a group, give what is kept for that."""
        self.position += 1
        self._concerns.add(Concern.of(row))
        if self.position % GROUP:
            self._leaves.append(leaf_of(row.hash))
            return None
        number = self.position // GROUP
        covered = [self._peaks.pop() for _ in range(reach(number).bit_length() - 1)]
        own = map(Concern.pairs, self._concerns)
        summary = summary_of([*own, *(json.loads(group.summary) for group in covered)])
        subtrees = [merkle.root_of([*self._leaves, leaf_of(row.hash, summary_hash(summary))])]
        for group in covered:
            subtrees.append(merkle.parent_hash(group.subtrees[-_HASH_BYTES:], subtrees[-1]))
        self._peaks.append(Group(number, summary, b"".join(subtrees)))
        self._leaves, self._concerns = [], set()
        return self._peaks[-1]

    def root(self) -> bytes:
        """That of the events so far."""
        *earlier, root = [group.subtrees[-_HASH_BYTES:] for group in self._peaks] + (
            [merkle.root_of(self._leaves)] if self._leaves or not self._peaks else []
        )
        for peak in reversed(earlier):
            root = merkle.parent_hash(peak, root)
        return root

    def summaries_after(self, position: int) -> dict[int, str]:
        """The fewest that cover the events after a position, each under the position of its last event."""
        summaries = {
            GROUP * each.number: each.summary for each in self._peaks if GROUP * each.number > position
        }
        if self._concerns:
            # Exact, so that the summary which these events' group will get is sure to cover it.
            summaries[self.position] = summary_of(map(Concern.pairs, self._concerns), exact=True)
        return summaries


def peak_groups(groups: int) -> list[int]:
    """The fewest groups whose summaries cover the first so many, in order."""
    return [groups >> bit << bit for bit in reversed(range(groups.bit_length())) if groups >> bit & 1]


def store_groups(ledger: Ledger, groups: Sequence[Group]) -> None:
    """Keep groups, in place of any that were stored under their numbers."""
    ledger.query(
        "INSERT INTO tree_groups SELECT %(ledger)s, unnest(%(numbers)b::bigint[]), unnest(%(summaries)b::text[]),"
        " unnest(%(subtrees)b::bytea[]) ON CONFLICT (ledger_id, number)"
        " DO UPDATE SET summary = excluded.summary, subtrees = excluded.subtrees RETURNING 1",
        numbers=[group.number for group in groups],
        summaries=[group.summary for group in groups],
        subtrees=[group.subtrees for group in groups],
    )


def stored_groups(ledger: Ledger, first: int, last: int) -> dict[int, Group]:
    """Those that are stored of a range, both ends included."""
    sql = (
        "SELECT number, summary, subtrees FROM tree_groups"
        " WHERE ledger_id = %(ledger)s AND number BETWEEN %(first)s AND %(last)s"
    )
    return {row[0]: Group(*row) for row in ledger.query(sql, first=first, last=last)}


def groups_held(ledger: Ledger) -> int:
    """The number of the last stored group."""
    return ledger.query("SELECT coalesce(max(number), 0) FROM tree_groups WHERE ledger_id = %(ledger)s")[0][0]


def _is_stored(node: Node) -> bool:
    size = node[1] - node[0]
    return size >= GROUP and size.bit_count() == 1


def _stored_parts(node: Node) -> list[Node]:
    """The stored nodes and single leaves that a node is made of."""
    if node[1] - node[0] == 1 or _is_stored(node):
        return [node]
    return [part for child in merkle.children(node) for part in _stored_parts(child)]
