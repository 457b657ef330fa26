"""Charts and their axes."""

import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from domain.core.charts import Chart, Trace
from domain.core.intervals import Interval
from ops.reports.axes import number_axis, time_axis
from ops.reports.drawing import draw

MIDNIGHT = datetime(2025, 1, 1, tzinfo=UTC)


def points(path):
    return np.array(re.findall(r"[-\d.]+", path), float).reshape(-1, 2)


def test_a_month_is_thinned_without_losing_a_spike_or_a_gap():
    starts = [step.start for step in Interval(MIDNIGHT, MIDNIGHT + timedelta(days=31)).steps(5)]
    prices = np.random.default_rng(0).uniform(20, 80, len(starts))
    prices[[1234, 5678, 7000]] = 15_000, -1000, np.nan
    drawing = draw(Chart("Price", "AUD/MWh", [Trace("price", starts, prices.tolist(), "step")]), UTC)
    [shape] = drawing.shapes
    heights = points(shape.path)[:, 1]
    assert len(heights) < len(starts) / 2
    assert [heights.min(), heights.max()] == pytest.approx(drawing.y(np.array([15_000, -1000])), abs=0.06)
    assert shape.path.count("M") == 2
    assert drawing.y(20.0) - drawing.y(80.0) > 15, "ordinary prices stay apart beside the spike"


def test_a_chart_with_no_values_is_left_out():
    assert draw(Chart("Nothing", "kW", [Trace("a", [MIDNIGHT], [np.nan]), Trace("b", [], [])]), UTC) is None


@pytest.mark.parametrize(
    "values", [[0.0], [5.0, 5.0], [-3e-9, 4e-9], [0.951, 1.049], [-120.0, 7e6], [np.nan, -2.0]]
)
def test_an_axis_spans_its_values_with_distinct_marks(values):
    axis = number_axis(np.array(values))
    assert axis.low <= np.nanmin(values) <= np.nanmax(values) <= axis.high
    assert 2 <= len({label for _, label in axis.ticks}) == len(axis.ticks) <= 9


def test_time_is_marked_on_the_local_clock_when_it_changes():
    zone = ZoneInfo("Europe/Amsterdam")
    day = Interval.local_day(datetime(2025, 3, 30).date(), zone)
    ticks = time_axis(day.start.timestamp(), day.end.timestamp(), zone, 12).ticks
    assert [label for _, label in ticks[:3]] == ["30 Mar", "03:00", "04:00"]
    assert ticks[-1] == (day.end.timestamp(), "31 Mar")
