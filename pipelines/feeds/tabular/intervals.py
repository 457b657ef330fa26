"""One channel's rows as values for intervals, whether they are amounts, counters or samples."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from domain.core.records import Ints
from pipelines.feeds.tabular import samples
from pipelines.feeds.tabular.contents import Readings
from pipelines.feeds.tabular.counters import advances, without_glitches
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.periods import steps_within
from pipelines.feeds.tabular.roles import DEVICE_STATES


def differenced(counter: Readings, owner: Ints, *, read_at_end: bool) -> Readings:
    """Power from a counter in kWh that is read once an interval. An interval needs the reading at each end."""
    power_kw, known_at = np.full(len(counter), np.nan), counter.known_at.copy()
    seconds, end = counter.start.astype(np.int64), counter.end
    for rows in _in_order(owner, seconds):
        energy_kwh = advances(without_glitches(counter.values[rows, 0]), seconds[rows])
        energy_kwh[counter.start[rows[1:]] != end[rows[:-1]]] = np.nan
        covered = rows[1:] if read_at_end else rows[:-1]
        power_kw[covered] = energy_kwh * 60 / counter.minutes[covered]
        known_at[covered] = np.fmax(counter.known_at[rows[1:]], counter.known_at[rows[:-1]])
    return replace(counter, values=power_kw[:, None], known_at=known_at)


def resampled(
    sampled: Readings, owner: Ints, last_s: Ints, minutes: int, options: DataOptions, *, is_energy: bool
) -> Readings:
    """Time-weighted means of rows whose `start` is a moment. An owner's last value holds until its `last_s`."""
    seconds = sampled.start.astype(np.int64)
    sources, starts, means = [np.empty(0, np.int64)], [np.empty(0, np.int64)], [np.empty(0)]
    for rows in _in_order(owner, seconds):
        is_amounts = is_energy and options.values != "counter"
        times, values = seconds[rows], sampled.values[rows, 0]
        if not is_amounts and last_s[owner[rows[0]]] > times[-1]:
            times, values = np.append(times, last_s[owner[rows[0]]]), np.append(values, values[-1])
        if times[0] == times[-1]:
            continue
        edges = samples.edges_over(times, minutes)
        if is_amounts:
            mean = samples.mean_of_amounts(times, values, edges, marks_end=options.stamps == "end")
        elif is_energy:
            mean = samples.mean_of_counter(times, values, edges)
        elif sampled.names[0] in DEVICE_STATES:
            mean = samples.state_at_ends(times, values, edges)
        else:
            mean = samples.mean_of_samples(times, values, edges)
        known = ~np.isnan(mean)
        sources.append(rows[np.searchsorted(seconds[rows], edges[1:][known], side="right") - 1])
        starts.append(edges[:-1][known])
        means.append(mean[known])
    start = np.concatenate(starts).astype("datetime64[s]")
    return replace(
        sampled.take(np.concatenate(sources)),
        start=start,
        minutes=np.full(len(start), minutes),
        values=np.concatenate(means)[:, None],
    )


def usual_spacing_s(series: Ints, seconds: Ints) -> float:
    """The median time from one row of a series to its next."""
    steps = steps_within(series, seconds)
    return float(np.median(steps)) if len(steps) else 0.0


def _in_order(owner: Ints, seconds: Ints) -> Iterator[Ints]:
    """Each owner's rows, in order of time."""
    order = np.lexsort([seconds, owner])
    if len(order):
        yield from np.split(order, np.flatnonzero(np.diff(owner[order])) + 1)
