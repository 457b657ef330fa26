"""Rows that speak of the same interval."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from pipelines.feeds.tabular.contents import Readings
from pipelines.feeds.tabular.periods import series_numbers

_IF_FEW = (
    'Set duplicates = "first" or "last" only if one row corrects the other. If they are of different homes '
    "or registers, map the column that says so; if the clocks went back then, set timezone"
)
_IF_MANY = (
    "So many rows disagree that some column must tell them apart. Map it to home if it names homes, "
    "to interval_start if it has the time of day, or map its texts if they are registers"
)


def without_duplicates(readings: Readings, keep: Literal["first", "last"] | None) -> Readings:
    """One row for each interval and publication. Rows that disagree are an error, unless `keep` chooses."""
    readings = _without_superseded(readings)
    zone, subject = (series_numbers(names) for names in (readings.zone, readings.subject))
    keys = [readings.start.view(np.int64), readings.minutes, readings.known_at.view(np.int64), subject, zone]
    keys.append(readings.intermediate.astype(np.int8))
    order = np.lexsort(keys)
    repeats = np.logical_and.reduce([np.diff(key[order]) == 0 for key in keys])
    if not repeats.any():
        return readings
    group = np.empty(len(order), np.int64)
    group[order] = np.concatenate([[0], np.cumsum(~repeats)])
    # Both take each series' first or last value that is not missing.
    grouped = pd.DataFrame(readings.values).groupby(group)
    values = (grouped.last() if keep == "last" else grouped.first()).to_numpy()
    first_rows = order[np.concatenate([[True], ~repeats])]
    if keep is None and (clashes := np.argwhere(np.abs(readings.values - values[group]) > 1e-9)).size:
        row, name = clashes[0]
        is_common = len(clashes) > 8 and 4 * len(np.unique(clashes[:, 0])) > len(readings)
        raise readings.error(
            row,
            f"{readings.names[name]} for {readings.start[row]}Z is {readings.values[row, name]:g} here, but "
            f"{values[group[row], name]:g} at {readings.source_of(first_rows[group[row]])}. "
            + (_IF_MANY if is_common else _IF_FEW),
        )
    merged = readings.take(first_rows)
    merged.values[:] = values
    return merged


def _without_superseded(readings: Readings) -> Readings:
    """An intermediate value gives way to a final one, whichever comes first in the file."""
    if readings.intermediate.all() or not readings.intermediate.any():
        return readings
    is_final = ~np.isnan(readings.values) & ~readings.intermediate[:, None]
    interval = [readings.start, readings.minutes, readings.known_at, readings.subject, readings.zone]
    has_final = pd.DataFrame(is_final).groupby(interval).transform("any").to_numpy()
    values = np.where(has_final & ~is_final, np.nan, readings.values)
    return replace(readings, values=values).take(np.asarray(~np.isnan(values).all(axis=1)))
