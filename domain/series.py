"""Time series assembled from their publications.

| Feed | Series | Subjects |
|---|---|---|
| nem_dispatch, nem_predispatch, nem_p5min | energy_price, raise_6sec_price … lower_1sec_price | none |
| contingencies | raise_called_seconds, lower_called_seconds | none |
| day_ahead | day_ahead_price | none |
| imbalance | imbalance_long_price, imbalance_short_price | none |
| weather | temperature_c | none |
| profiles | load_kw, pv_per_kw | profiles |
| telemetry | load_kw, pv_kw (before curtailment), stored_kwh (at the step's end) | homes |
| meter | net_kw (export positive) | homes |

A user's own forecast of a feed is the feed `<feed>_forecast`, with the same series.
"""

from collections.abc import Sequence
from math import gcd

import numpy as np
from numpy.typing import NDArray

from domain.events import Fact
from domain.input_events import SeriesPublished
from domain.intervals import Interval
from domain.records import Floats, Texts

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
    """Mean values as [name, subject, step]. Later publications replace earlier ones; a gap gives NaN."""
    offsets = [round((fact.interval.start - window.start).total_seconds() / 60) for fact in publications]
    grain = gcd(step_minutes, *offsets, *{fact.event.step_minutes for fact in publications})
    steps = -(-round(window.minutes) // step_minutes)
    fine = np.full((len(names), len(subjects), steps * step_minutes // grain), np.nan)
    picker = _Picker(tuple(names), subjects)
    for offset, fact in zip(offsets, publications, strict=True):
        values = picker.pick(fact.event)
        if fact.event.step_minutes != grain:
            values = values.repeat(fact.event.step_minutes // grain, axis=2)
        first = offset // grain
        target = fine[:, :, max(first, 0) : max(first + values.shape[2], 0)]
        values = values[:, :, max(-first, 0) :][:, :, : target.shape[2]]
        np.copyto(target, values, where=values == values)
    if grain == step_minutes:
        return fine
    return fine.reshape(len(names), len(subjects), steps, -1).mean(axis=3)


class _Picker:
    """Reorders a publication to the wanted names and subjects, reusing the last look-up while it fits."""

    def __init__(self, names: tuple[str, ...], subjects: Texts) -> None:
        self._names, self._subjects = names, subjects
        self._layout: tuple[tuple[str, ...], bytes] | None = None

    def pick(self, event: SeriesPublished) -> Floats:
        layout = (event.names, event.subjects.tobytes())
        if layout != self._layout:
            self._layout = layout
            name_rows = rows_of(np.array(self._names), np.array(event.names))[:, None]
            subject_rows = rows_of(self._subjects, event.subjects)[None, :]
            self._absent = (name_rows < 0) | (subject_rows < 0)
            self._any_absent = bool(self._absent.any())
            self._rows = np.where(self._absent, 0, name_rows * len(event.subjects) + subject_rows)
        values = event.values.reshape(-1, event.values.shape[2]).take(self._rows, axis=0)
        if self._any_absent:
            values[self._absent] = np.nan
        return values


def carry_forward(values: Floats) -> Floats:
    """Fill each NaN with the last value before it along the last axis."""
    source = np.where(np.isnan(values), 0, np.arange(values.shape[-1]))
    return np.take_along_axis(values, np.maximum.accumulate(source, axis=-1), axis=-1)
