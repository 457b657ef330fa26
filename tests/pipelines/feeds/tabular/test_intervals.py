"""Counters and samples, made into values for intervals."""

import pandas as pd
import pytest

from domain.core.errors import InputError
from tests.pipelines.feeds.reading import facts, points, series
from tests.pipelines.feeds.tabular.files import IMPORT, counter, net


@pytest.mark.parametrize(
    "readings",
    [
        (6000, 6000.1, 6000.2),
        [n / 8 for n in range(100)],
        [n % 96 / 8 for n in range(300)],
        [n / 2 for n in range(50)],
    ],
    ids=["large", "from zero", "reset daily", "one day's yield"],
)
def test_a_counter_is_refused_with_the_setting_that_reads_it(readings):
    with pytest.raises(InputError, match='cumulative counter. Set values = "counter"'):
        net(counter(*readings), **IMPORT)
    assert series(counter(*readings), **IMPORT, values="interval")[0]["points"] == len(readings)


@pytest.mark.parametrize(
    "readings", [[n / 10 for n in range(24)], [50] * 100, [500 + n % 3 for n in range(100)]]
)
def test_a_ramp_or_a_large_steady_load_is_no_counter(readings):
    found = points(facts(counter(*readings), home="n1", **IMPORT), "net_kw", "n1")
    assert [kw for _, kw in found.values()] == pytest.approx([-4 * kwh for kwh in readings])


def test_a_counter_makes_no_energy_of_resets_dropouts_or_gaps():
    readings = (100, 100.25, None, 101, 101.5, 0, 102, 102.25, 0.1, 0.35, 9000, 9000.5)
    assert net(counter(*readings), **IMPORT, values="counter") == {
        "00:00": -1,
        "00:45": -2,
        "01:30": -1,
        "02:00": -1,
        "02:30": -2,
    }
    assert net(counter(100, 101, 103), **IMPORT, values="counter", stamps="end") == {"00:00": -4, "00:15": -8}


def test_a_counter_at_irregular_times_is_interpolated():
    readings = ("00:00,10", "02:30,10.5", "07:30,10.5", "12:30,11.5")
    content = "\n".join(["time,Import kWh", *(f"2025-01-20 00:{reading}" for reading in readings)])
    assert net(content, **IMPORT, values="counter") == {"00:00": -6, "00:05": -6}


def test_only_counters_are_differenced():
    with pytest.raises(InputError, match="keeps falling, so it is no counter"):
        net(counter(*[0.2, 0.5, 0.3] * 9), **IMPORT, values="counter")
    with pytest.raises(InputError, match="cumulative counter"):
        net(counter(*[812.125] * 9), **IMPORT)


def test_samples_are_weighted_by_time_and_neither_an_outage_nor_unavailable_is_filled():
    samples = [
        ("00:00:00", 2000),
        ("00:01:30", 1000),
        ("00:05:00", "unavailable"),
        ("00:10:00", 500),
        ("00:15:00", 9),
        ("09:00:10", 9),
    ]
    content = "\n".join(["time,Grid W", *(f"2025-01-20 {time},{watts}" for time, watts in samples)])
    assert net(content, columns={"Grid W": "import_kw"}) == {"00:00": -1.3, "00:10": -0.5}


def test_samples_in_the_hour_that_comes_twice():
    times = pd.date_range("2025-10-25 23:00:07", periods=200, freq="67s", tz="UTC")
    lines = (f"{time.tz_convert('Europe/Amsterdam'):%F %T},{time.hour}" for time in times)
    found = points(facts("\n".join(["time,load_kw", *lines]), home="n1"), "load_kw", "n1")
    assert (found["10-26 00:30"], found["10-26 01:30"]) == ((5, 0), (5, 1))


def test_samples_on_whole_minutes_but_off_the_clocks_marks():
    content = "time,Grid W\n" + "\n".join(
        f"2025-01-20 00:{minute:02},{watts}" for minute, watts in ((2, 1000), (7, 2000), (13, 0), (18, 0))
    )
    assert net(content, columns={"Grid W": "import_kw"}) == {
        "00:00": -1,
        "00:05": -1.6,
        "00:10": -1.2,
        "00:15": 0,
    }
