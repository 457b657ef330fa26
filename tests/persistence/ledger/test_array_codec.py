"""Every array comes back bit for bit, whatever form it is stored in."""

import io
from hashlib import sha256

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from persistence.ledger.array_codec import Encoder, bases_of, is_plain, npy_file, plain
from persistence.ledger.arrays import ArrayReader, DamagedArray, StoredArray

ODD = [np.nan, np.inf, -np.inf, -0.0, 1e300, 5e-324, np.pi, 2.0**41]


def stored(*arrays):
    encoder, named = Encoder(), {sha256(npy_file(array)).hexdigest(): array for array in arrays}
    return {digest: encoder.encode(digest, array) for digest, array in named.items()}


def read(store):
    reader = ArrayReader(lambda wanted: {each: StoredArray(store[each]) for each in wanted if each in store})
    return [array for _, array in reader.each(reversed(store))][::-1]


def as_numpy_saves(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@given(
    st.integers(0, 2**32),
    st.sampled_from(["f8", "f4", "i8"]),
    st.sampled_from([1, 100, 1000, 1024, 7]),
    st.sampled_from([(0,), (127,), (128,), (40, 9), (4100,)]),
    st.sampled_from([0, 0.02, 0.6]),
    st.sampled_from([3, 10**4, 2**45]),
)
def test_arrays_and_sums_of_them_come_back_exactly(seed, dtype, scale, shape, odd_share, largest):
    random = np.random.default_rng(seed)
    first, second = random.integers(-largest, largest, (2, *shape))
    arrays = [counts / scale for counts in (first, second, first - second, first + 1)]
    for array in arrays if dtype != "i8" else ():
        is_odd = random.random(shape) < odd_share
        array[is_odd] = random.choice(ODD, is_odd.sum())
    with np.errstate(over="ignore"):
        arrays = list({as_numpy_saves(each.astype(dtype)): each.astype(dtype) for each in arrays}.values())
    assert list(map(as_numpy_saves, read(stored(*arrays)))) == list(map(as_numpy_saves, arrays))


def test_watts_take_under_two_bytes_and_what_follows_from_others_next_to_nothing():
    load, battery = np.random.default_rng(0).integers(0, 5000, (2, 10_000))
    sizes = [len(data) for data in stored(battery / 1000, (-load - battery) / 1000, load / 1000).values()]
    assert max(sizes[:2]) < 2 * 10_000 < len(plain(npy_file(load / 1000)))
    assert sizes[2] < 400


@pytest.fixture
def pair():
    bid = np.random.default_rng(0).integers(0, 5000, 2000) / 1000
    store = stored(bid, np.minimum(bid, 4.9))
    assert [bases_of(data) for data in store.values()] == [[], [next(iter(store))]]
    return store


def test_a_missing_base_is_named(pair):
    base, _ = pair
    del pair[base]
    [damage] = read(pair)
    assert f"needs {base}, which is missing" in str(damage)


def test_no_altered_byte_gives_another_array_or_a_crash(pair):
    _, digest = pair
    good, right = pair[digest], read(pair)[1]
    assert not is_plain(good)
    for at in range(len(good)):
        for data in (good[:at], good[:at] + bytes([good[at] ^ 5]) + good[at + 1 :]):
            found = read(pair | {digest: data})[1]
            assert isinstance(found, DamagedArray) or np.array_equal(found, right)
