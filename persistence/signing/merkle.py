"""Merkle trees, with the hashes and proofs of RFC 6962, section 2.1.

A *node* is the leaves from `start` up to `end`, counted from 0. A proof is the hashes of some nodes, so the functions
here say which nodes it needs, and check it once it is made.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping, Sequence
from hashlib import sha256

Node = tuple[int, int]

EMPTY_ROOT = sha256().digest()


def leaf_hash(data: bytes) -> bytes:
    """The hash of a leaf that holds these bytes."""
    return sha256(b"\0" + data).digest()


def parent_hash(left: bytes, right: bytes) -> bytes:
    """The hash of a node, from those of its two children."""
    return sha256(b"\1" + left + right).digest()


def children(node: Node) -> tuple[Node, Node]:
    """The left one takes the largest power of two that leaves something for the right."""
    start, end = node
    middle = start + (1 << (end - start - 1).bit_length() - 1)
    return (start, middle), (middle, end)


def root_of(leaves: Sequence[bytes]) -> bytes:
    """The hash of the node over these leaves' hashes."""
    level = list(leaves) or [EMPTY_ROOT]
    while len(level) > 1:
        level = [*map(parent_hash, level[::2], level[1::2]), *level[len(level) // 2 * 2 :]]
    return level[0]


def inclusion_nodes(index: int, size: int) -> list[Node]:
    """The nodes of the proof that a leaf is in a tree, from the leaf upward."""
    node, siblings = (0, size), []
    while node[1] - node[0] > 1:
        left, right = children(node)
        node, sibling = (left, right) if index < left[1] else (right, left)
        siblings.append(sibling)
    return siblings[::-1]


def consistency_nodes(old_size: int, size: int) -> list[Node]:
    """The nodes of the proof that a tree begins with an older one, from the bottom upward."""
    node, siblings = (0, size), []
    while node[1] != old_size:
        left, right = children(node)
        node, sibling = (left, right) if old_size <= left[1] else (right, left)
        siblings.append(sibling)
    # The checker has the old root already.
    return [node] * (node[0] > 0) + siblings[::-1]


def proves_inclusion(leaf: bytes, index: int, size: int, proof: Sequence[bytes], root: bytes) -> bool:
    """Whether a proof leads from a leaf's hash to the root."""
    if not 0 <= index < size or len(nodes := inclusion_nodes(index, size)) != len(proof):
        return False
    return root_from(dict(zip(nodes, proof, strict=True)) | {(index, index + 1): leaf}, size) == root


def proves_consistency(
    old_root: bytes, old_size: int, size: int, proof: Sequence[bytes], root: bytes
) -> bool:
    """Whether the same nodes give both roots, so that the new tree only adds leaves to the old."""
    if not 0 < old_size <= size or len(nodes := consistency_nodes(old_size, size)) != len(proof):
        return False
    known = dict(zip(nodes, proof, strict=True))
    if not any(end == old_size for _, end in nodes):
        known[0, old_size] = old_root
    return root_from(known, old_size) == old_root and root_from(known, size) == root


def nodes_around(indices: Sequence[int], size: int) -> Iterator[Node]:
    """The fewest nodes that cover every leaf but these, which are sorted: one inclusion proof for them all."""
    pending = [(0, size)] if size else []
    while pending:
        start, end = node = pending.pop()
        inside = bisect_left(indices, end) - bisect_left(indices, start)
        if not inside:
            yield node
        elif inside < end - start:
            pending += children(node)[::-1]


def root_from(known: Mapping[Node, bytes], size: int) -> bytes:
    """The root of the first `size` leaves, from nodes that do not overlap. Raises KeyError if they leave a gap."""
    return hash_of((0, size), known.get)


def hash_of(node: Node, known: Callable[[Node], bytes | None]) -> bytes:
    """A node's hash as it is known, or else from its children."""
    if (found := known(node)) is not None:
        return found
    if node[1] - node[0] < 2:
        raise KeyError(f"no hash is given for leaf {node[0]}")
    left, right = children(node)
    return parent_hash(hash_of(left, known), hash_of(right, known))
