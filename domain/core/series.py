"""Time series assembled from their publications.

| Feed | Series | Subjects |
|---|---|---|
| nem_dispatch, nem_predispatch, nem_p5min | energy_price, raise_6sec_price … lower_1sec_price | none |
| contingencies | raise_called_seconds, lower_called_seconds | none |
| day_ahead | day_ahead_price | none |
| imbalance | imbalance_long_price, imbalance_short_price | none |
| imbalance_estimate | estimated_imbalance_price (of the quarter-hour that is under way) | none |
| weather | temperature_c | none |
| profiles | load_kw, pv_per_kw | profiles |
| telemetry | load_kw, pv_kw (before curtailment), stored_kwh (at the step's end) | homes |
| telemetry | ev_stored_kwh, ev_plugged_in, ev_stay_hours, indoor_c (all at the step's end) | homes |
| meter | net_kw (export positive) | homes |
| injection_mw, flow_mw, delivered_mw | one each, named as its feed | buses; lines; redispatch bids |

A user's own forecast of a feed is the feed `<feed>_forecast`, with the same series.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import repeat
from math import gcd

import numpy as np
from numpy.typing import NDArray

from domain.core.events import Fact
from domain.core.input_events import SeriesPublished
from domain.core.intervals import Interval
from domain.core.records import Floats, Ints, Texts

NO_SUBJECT: Texts = np.array([""])


def rows_of(wanted: Texts, among: Texts) -> NDArray[np.int64]:
    """The index in `among` of each wanted name, or -1."""
    if wanted is among or np.array_equal(wanted, among):
        return np.arange(len(wanted))
    if len(among) == 0:
        return np.full(len(wanted), -1)
    order = np.argsort(among)
    rows = order[np.searchsorted(among, wanted, sorter=order).clip(max=len(among) - 1)]
    return np.where(among[rows] == wanted, rows, -1)


def assemble(
    publications: Sequence[Fact[SeriesPublished]],
    names: Sequence[str],
    window: Interval,
    step_minutes: int,
    subjects: Texts = NO_SUBJECT,
) -> Floats:
    """Mean values as [name, subject, step]. Later publications replace earlier ones; a gap gives NaN.

    An intermediate value never replaces a final one.

    Quarter-hour prices of 10, 20, 30 and 40 are published, and the second is then corrected to 40. The
    half-hours are (10 + 40)/2 and (30 + 40)/2, and nothing is known of the third:

    >>> from domain.core.intervals import EPOCH
    >>> def published(*prices):
    ...     event = SeriesPublished(
    ...         feed="day_ahead", names=("price",), subjects=NO_SUBJECT, step_minutes=15, values=[[prices]]
    ...     )
    ...     return Fact(event, Interval.of(EPOCH, 15 * len(prices)), EPOCH)
    >>> publications = [published(10, 20, 30, 40), published(np.nan, 40)]
    >>> assemble(publications, ["price"], Interval.of(EPOCH, 90), 30).tolist()
    [[[25.0, 35.0, nan]]]
    """
    steps = -(-round(window.minutes) // step_minutes)
    if not publications:
        return np.full((len(names), len(subjects), steps), np.nan)
    publications = sorted(publications, key=lambda fact: not fact.event.intermediate)
    offsets = [round((fact.interval.start - window.start).total_seconds() / 60) for fact in publications]
    grain = gcd(step_minutes, *offsets, *{fact.event.step_minutes for fact in publications})
    placer = _without_subjects(tuple(names)) if subjects is NO_SUBJECT else _Placer(tuple(names), subjects)
    fine = np.full((len(names) * len(subjects), steps * step_minutes // grain), np.nan)
    for offset, fact in zip(offsets, publications, strict=True):
        source, target = placer.rows(fact.event)
        values = fact.event.values.reshape(-1, fact.event.values.shape[2]).take(source, axis=0)
        if fact.event.step_minutes != grain:
            values = values.repeat(fact.event.step_minutes // grain, axis=1)
        first = offset // grain
        values = values[:, max(-first, 0) : max(fine.shape[1] - first, 0)]
        columns = slice(max(first, 0), max(first, 0) + values.shape[1])
        cells = fine[target, columns]
        np.copyto(cells, values, where=values == values)
        if not isinstance(target, slice):  # then `cells` is a copy
            fine[target, columns] = cells
    if grain == step_minutes:
        return fine.reshape(len(names), len(subjects), steps)
    return fine.reshape(len(names), len(subjects), steps, step_minutes // grain).mean(axis=3)


def carry_forward(values: Floats) -> Floats:
    """Fill each NaN with the last value before it along the last axis."""
    if not (is_missing := np.isnan(values)).any():
        return values.copy()
    source = np.where(is_missing, 0, np.arange(values.shape[-1]))
    return np.take_along_axis(values, np.maximum.accumulate(source, axis=-1), axis=-1)


def zero_if_unknown(values: Floats) -> Floats:
    """With 0 for NaN. For a few values this is several times quicker than `nan_to_num`."""
    return np.where(np.isnan(values), 0.0, values)


class _Placer:
    """Pairs a publication's rows with the wanted ones, both as name × subject.

    Telemetry comes a few homes at a time, so the cost must follow a publication's size and not the fleet's.
    """

    def __init__(self, names: tuple[str, ...], subjects: Texts) -> None:
        self._names, self._subjects = names, subjects
        self._seen: dict[tuple[tuple[str, ...], str, bytes], tuple[Ints, Ints | slice]] = {}

    def rows(self, event: SeriesPublished) -> tuple[Ints, Ints | slice]:
        layout = (event.names, event.subjects.dtype.str, event.subjects.tobytes())
        if layout not in self._seen:
            self._seen[layout] = self._pair(event)
        return self._seen[layout]

    def _pair(self, event: SeriesPublished) -> tuple[Ints, Ints | slice]:
        wanted_names = [row for row, name in enumerate(self._names) if name in event.names]
        given_names = [event.names.index(self._names[row]) for row in wanted_names]
        given, wanted = self._shared_subjects(event.subjects)
        source = (np.array(given_names, np.int64)[:, None] * len(event.subjects) + given).ravel()
        if len(source) == len(self._names) * len(self._subjects):
            return source, slice(None)
        return source, (np.array(wanted_names, np.int64)[:, None] * len(self._subjects) + wanted).ravel()

    def _shared_subjects(self, given: Texts) -> tuple[Ints, Ints]:
        """Their indices among the given and among the wanted; in the wanted order if all are there."""
        if len(given) >= len(self._subjects) or len(self._index) < len(self._subjects):
            rows = rows_of(self._subjects, given)
            return rows[rows >= 0], np.flatnonzero(rows >= 0)
        rows = np.fromiter(map(self._index.get, given.tolist(), repeat(-1)), np.int64, len(given))
        return np.flatnonzero(rows >= 0), rows[rows >= 0]

    @cached_property
    def _index(self) -> dict[str, int]:
        return _index_of(self._subjects.dtype.str, self._subjects.tobytes())


@lru_cache(maxsize=1)
def _index_of(dtype: str, subjects: bytes) -> dict[str, int]:
    """Shorter than the subjects if one is wanted twice. A run asks for the same ones in many windows."""
    return {subject: row for row, subject in enumerate(np.frombuffer(subjects, dtype).tolist())}


@lru_cache(maxsize=64)
def _without_subjects(names: tuple[str, ...]) -> _Placer:
    """Prices are read in every run, and always in the same few layouts."""
    return _Placer(names, NO_SUBJECT)
