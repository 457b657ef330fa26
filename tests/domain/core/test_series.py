"""A series is assembled from publications that overlap, leave gaps and cover any homes."""

from datetime import timedelta

import numpy as np

from domain.core.event_index import EventIndex
from domain.core.events import Fact
from domain.core.input_events import SeriesPublished
from domain.core.intervals import Interval
from domain.core.known import Known
from domain.core.series import assemble
from tests.persistence.ledger.samples import NOON, reading

HOMES, NAMES = [f"h{10**n}" for n in range(7)], ["load_kw", "pv_kw", "stored_kwh"]


def some(random, items, repeats=False):
    return random.choice(items, random.integers(1, len(items) + 1), repeats).tolist()


def test_any_mix_of_homes_series_and_resolutions_agrees_with_a_reference_by_the_minute():
    random = np.random.default_rng(0)
    for _ in range(200):
        publications, by_minute = [], {}
        for _ in range(random.integers(0, 12)):
            names, homes, minutes = some(random, NAMES), some(random, HOMES), int(random.choice([5, 15, 30]))
            first = int(random.integers(-12, 12)) * 5
            values = random.random((len(names), len(homes), random.integers(1, 5)))
            values[values < 0.2] = np.nan
            event = SeriesPublished(
                feed="telemetry", names=names, subjects=homes, step_minutes=minutes, values=values
            )
            publications.append(
                Fact(event, Interval.of(NOON + timedelta(minutes=first), minutes * values.shape[2]), NOON)
            )
            for (name, home, step), value in np.ndenumerate(values):
                for minute in range(0, minutes, 5) if not np.isnan(value) else ():
                    by_minute[names[name], homes[home], first + step * minutes + minute] = value
        names, homes = some(random, NAMES), some(random, HOMES, repeats=random.random() < 0.3)
        expected = [
            [[by_minute.get((n, h, minute), np.nan) for minute in range(0, 45, 5)] for h in homes]
            for n in names
        ]
        found = assemble(publications, names, Interval.of(NOON, 45), 15, np.array(homes))
        np.testing.assert_allclose(found, np.reshape(expected, (len(names), len(homes), 3, 3)).mean(axis=3))


def test_a_series_takes_corrections_and_keeps_gaps():
    correction = Fact(reading(50).event, reading(1).interval, NOON + timedelta(hours=1))
    source = EventIndex.of([reading(0, size=4), correction, reading(5)])

    def series(minutes_later, step_minutes):
        known = Known(source, NOON + timedelta(minutes=minutes_later))
        return known.series("weather", ["temperature_c"], Interval.of(NOON, 30), step_minutes)[0]

    np.testing.assert_array_equal(series(30, 5), [0, 1, 2, 3, np.nan, 5])
    np.testing.assert_array_equal(series(60, 5), [0, 50, 2, 3, np.nan, 5])
    np.testing.assert_array_equal(series(60, 10), [25, 2.5, np.nan])
