"""Against the test vectors that Certificate Transparency publishes for RFC 6962."""

import pytest

from persistence.signing import merkle

DATA = ["", "00", "10", "2021", "3031", "40414243", "5051525354555657", "606162636465666768696a6b6c6d6e6f"]
LEAVES = [merkle.leaf_hash(bytes.fromhex(data)) for data in DATA]
ROOTS = [
    "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855",
    "6e340b9cffb37a989ca544e6bb780a2c78901d3fb33738768511a30617afa01d",
    "fac54203e7cc696cf0dfcb42c92a1d9dbaf70ad9e621f4bd8d98662f00e3c125",
    "aeb6bcfe274b70a14fb067a5e5578264db0fa9b51af5e0ba159158f329e06e77",
    "d37ee418976dd95753c1c73862b9398fa2a2cf9b4ff0fdfe8b30cd95209614b7",
    "4e3bbb1f7b478dcfe71fb631631519a3bca12c9aefca1612bfce4c13a86264d4",
    "76e67dadbcdf1e10e1b74ddc608abd2f98dfb16fbce75277b5232a127f2087ef",
    "ddb89be403809e325750d3d263cd78929c2942b7942a34b77e122c9594a74c8c",
    "5dc9da79a70659a9ad559cb701ded9a2ab9d823aad2f4960cfe370eff4604328",
]
# The other hashes in the vectors, named by the leaves that they cover.
SECOND = "96a296d224f285c67bee93c30f8a309157f0daa35dc5b87e410b78630a09cfc7"
FIFTH = "bc1a0643b12e4d2d7c77918f44e0f4f79a838b6cf9ec5b5c283e1f4d88599e6b"
SEVENTH = "b08693ec2e721597130641e8211e7eedccb4c26413963eee6c1e2ed16ffb1a5f"
SECOND_PAIR = "5f083f0a1a33ca076a95279832580db3e0ef4584bdff1f54c8a360f50de3031e"
THIRD_PAIR = "0ebc5d3437fbe2db158b9f126a1d118e308181031d0a949f8dededebc558ef6a"
FOURTH_PAIR = "ca854ea128ed050b41b35ffc1b87b8eb2bde461e9e3b5596ece6b9d5975a0ae0"
LAST_FOUR = "6b47aaf29ee3c2af9af889bc1fb9254dabd31177f16232dd6aab035ca39bf6e4"


def hashes(nodes, leaves=LEAVES):
    return [merkle.root_of(leaves[start:end]) for start, end in nodes]


def test_roots():
    assert [merkle.root_of(LEAVES[:size]).hex() for size in range(9)] == ROOTS


@pytest.mark.parametrize(
    ("index", "size", "published"),
    [
        (0, 1, []),
        (0, 8, [SECOND, SECOND_PAIR, LAST_FOUR]),
        (5, 8, [FIFTH, FOURTH_PAIR, ROOTS[4]]),
        (2, 3, [ROOTS[2]]),
        (1, 5, [ROOTS[1], SECOND_PAIR, FIFTH]),
    ],
)
def test_inclusion_proofs(index, size, published):
    proof = hashes(merkle.inclusion_nodes(index, size))
    assert [each.hex() for each in proof] == published
    assert merkle.proves_inclusion(LEAVES[index], index, size, proof, bytes.fromhex(ROOTS[size]))


@pytest.mark.parametrize(
    ("old_size", "size", "published"),
    [
        (1, 1, []),
        (1, 8, [SECOND, SECOND_PAIR, LAST_FOUR]),
        (6, 8, [THIRD_PAIR, FOURTH_PAIR, ROOTS[4]]),
        (2, 5, [SECOND_PAIR, FIFTH]),
        (6, 7, [THIRD_PAIR, SEVENTH, ROOTS[4]]),
    ],
)
def test_consistency_proofs(old_size, size, published):
    proof = hashes(merkle.consistency_nodes(old_size, size))
    assert [each.hex() for each in proof] == published
    old_root, root = (bytes.fromhex(ROOTS[each]) for each in (old_size, size))
    assert merkle.proves_consistency(old_root, old_size, size, proof, root)


def spoiled(proof):
    yield [*proof, bytes(32)]
    for at in range(len(proof)):
        yield [*proof[:at], bytes(32), *proof[at + 1 :]]
        yield [*proof[:at], *proof[at + 1 :]]


def test_every_small_tree_has_short_proofs_and_accepts_no_other():
    leaves = [merkle.leaf_hash(bytes([number])) for number in range(34)]
    for size in range(1, len(leaves) + 1):
        root = merkle.root_of(leaves[:size])
        for index in range(size):
            path, old_root = (
                hashes(merkle.inclusion_nodes(index, size), leaves),
                merkle.root_of(leaves[: index + 1]),
            )
            link = hashes(merkle.consistency_nodes(index + 1, size), leaves)
            assert max(len(path), len(link) - 1) <= (size - 1).bit_length()
            assert merkle.proves_inclusion(leaves[index], index, size, path, root)
            assert merkle.proves_consistency(old_root, index + 1, size, link, root)
            assert not merkle.proves_inclusion(bytes(32), index, size, path, root)
            assert not merkle.proves_consistency(bytes(32), index + 1, size, link, root)
            assert not any(
                merkle.proves_inclusion(leaves[index], index, size, bad, root) for bad in spoiled(path)
            )
            assert not any(
                merkle.proves_consistency(old_root, index + 1, size, bad, root) for bad in spoiled(link)
            )
