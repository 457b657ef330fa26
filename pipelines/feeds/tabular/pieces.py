"""Cutting a large table into pieces that each fit in memory, and that can each be read without the others."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pipelines.feeds.tabular.columns import ShelvedRows, TextTable
from pipelines.feeds.tabular.shelf import Shelf, dealt
from pipelines.feeds.tabular.stamps import Times

PIECE_CELLS = 1_000_000
# Enough for any offset from UTC, and for the rows before and after an interval that bear on it.
_OVERLAP_HOURS = 40

Span = tuple[np.datetime64, np.datetime64]
_FIRST_HOUR, _LAST_HOUR = -(10**6), 10**7
_ALL_TIME: Span = (np.datetime64(_FIRST_HOUR, "h"), np.datetime64(_LAST_HOUR, "h"))


def pieces(
    table: TextTable, keys: Sequence[str], clock: Callable[[TextTable], Times], cells_per_row: int
) -> Iterator[tuple[TextTable, Span]]:
    """Each piece, and the span in UTC of the intervals that are to be taken from it.

    Rows that agree in the `keys` stay together. If they are still too many, they are cut by their `clock` into
    pieces that overlap.
    """
    most_rows = max(PIECE_CELLS // cells_per_row, 1)
    if table.shelved is None or len(table) <= most_rows:
        yield table.in_memory(), _ALL_TIME
        return
    for pile in _by_keys(table, keys, -(-len(table) // most_rows)) if keys else [table]:
        if len(pile) <= 2 * most_rows:
            yield pile.in_memory(), _ALL_TIME
        else:
            yield from _by_time(pile, clock, most_rows)


def _by_keys(table: TextTable, keys: Sequence[str], count: int) -> Iterator[TextTable]:
    shelf, piles = Shelf(), defaultdict[int, list[slice]](list)
    for batch in table.batches():
        hashes = np.zeros(len(batch), np.uint64)
        for key in keys:
            encoded = batch.cells(key).combine_chunks().dictionary_encode()
            distinct = pd.util.hash_array(encoded.dictionary.to_numpy(zero_copy_only=False), categorize=False)
            hashes = hashes * np.uint64(31) + distinct[encoded.indices.to_numpy()]
        for number, rows in dealt(batch.as_arrow(), (hashes % np.uint64(count)).astype(np.int64)):
            piles[number].append(shelf.put(rows))
    return (table.with_rows(ShelvedRows(shelf, places)) for places in piles.values())


def _by_time(
    table: TextTable, clock: Callable[[TextTable], Times], most_rows: int
) -> Iterator[tuple[TextTable, Span]]:
    def hours(batch: TextTable) -> NDArray[np.int64]:
        return clock(batch).astype("datetime64[h]").astype(np.int64).clip(_FIRST_HOUR, _LAST_HOUR)

    counts = Counter[int]()
    for batch in table.batches():
        counts.update(dict(zip(*np.unique(hours(batch), return_counts=True), strict=True)))
    in_order = np.array(sorted(counts))
    full = np.cumsum([counts[hour] for hour in in_order]) // most_rows
    edges = np.concatenate([[_FIRST_HOUR], in_order[1:][np.diff(full) > 0], [_LAST_HOUR]])
    shelf, piles = Shelf(), defaultdict[int, list[slice]](list)
    for batch in table.batches():
        hour, rows = hours(batch), batch.as_arrow()
        starts, ends = edges[:-1] - _OVERLAP_HOURS, edges[1:] + _OVERLAP_HOURS
        for number in np.flatnonzero((starts <= hour.max()) & (hour.min() < ends)).tolist():
            if (inside := (starts[number] <= hour) & (hour < ends[number])).any():
                piles[number].append(shelf.put(rows.filter(inside)))
    for number, places in sorted(piles.items()):
        first, end = edges[number : number + 2].astype("datetime64[h]")
        yield table.with_rows(ShelvedRows(shelf, places)).in_memory(), (first, end)
