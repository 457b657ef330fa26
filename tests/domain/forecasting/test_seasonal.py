"""The seasonal forecast, in small cases and against naive forecasts on real data."""

from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from domain.core.intervals import Interval
from domain.core.quarter_hours import MARKET_TIMEZONE
from domain.forecasting.seasonal import history_before, seasonal_forecast, updated
from tests.domain.assets.fleets import DAY

SYDNEY_STANDARD_TIME = ZoneInfo("Etc/GMT-10")


def real_series(shared, name):
    """A table with a column per subject, its time zone, and the hours before a day that the gate cannot see."""
    if name in ("DA_price", "Long", "Short"):
        table = pd.read_csv(shared / "data/europe/prices-NL-2023.csv", index_col=0)[[name]]
        return (
            table.set_axis(pd.to_datetime(table.index, utc=True)),
            MARKET_TIMEZONE,
            0 if name == "DA_price" else 13,
        )
    if name == "cars":
        table = pd.read_csv(shared / "data/households/ev-charging-trondheim.csv", sep=";").dropna(
            subset="End_plugout"
        )
        came, left = (
            np.sort(pd.to_datetime(table[column], dayfirst=True))
            for column in ("Start_plugin", "End_plugout")
        )
        clock = pd.date_range("2019-02-01", "2020-01-31", freq="30min")
        plugged = came.searchsorted(clock) - left.searchsorted(clock)
        return pd.DataFrame({name: plugged * 1.0}, clock.tz_localize("UTC")), ZoneInfo("UTC"), 13
    file = "ausgrid-home-12.csv" if name in ("GC", "GG") else "ausgrid-300-homes-weather.csv"
    table = pd.read_csv(shared / "data/households" / file, index_col=0, parse_dates=True)[[name]]
    return table.tz_localize(SYDNEY_STANDARD_TIME).tz_convert("UTC"), SYDNEY_STANDARD_TIME, 13


@pytest.mark.parametrize("name", ["DA_price", "Long", "GC", "GG", "netload_kW", "cars"])
def test_the_default_beats_both_naive_forecasts_and_its_range_holds_what_it_says(shared, name):
    table, timezone, blind_hours = real_series(shared, name)
    minutes = (table.index[1] - table.index[0]).seconds // 60
    per_day, errors, covered = 1440 // minutes, [], []

    def values(window):
        return table[window.start : window.end - timedelta(seconds=1)].to_numpy().T.copy()

    for moment in table.index[30 * per_day : 360 * per_day : 3 * per_day]:
        day = Interval.local_day(moment.astimezone(timezone).date(), timezone)
        history, actual = values(history_before(day)), values(day)
        history[:, history.shape[1] - blind_hours * 60 // minutes :] = np.nan
        forecast = seasonal_forecast(history, day, minutes, None if name == "GG" else timezone)
        if actual.shape[1] == per_day:
            yesterday, before, last_week = (history[:, -n * per_day :][:, :per_day] for n in (1, 2, 7))
            rivals = forecast.expected, np.where(np.isnan(yesterday), before, yesterday), last_week
            errors.append([np.nanmean(np.abs(each - actual)) for each in rivals])
            low, high = forecast.quantiles([0.1, 0.9])
            covered.append(((low <= actual) & (actual <= high)).mean())
    ours, daily, weekly = np.mean(errors, axis=0)
    print(
        f"{name}: {ours:.4g} against {daily:.4g} (daily), {weekly:.4g} (weekly); {np.mean(covered):.0%} in range"
    )
    assert ours < 0.95 * min(daily, weekly)
    assert 0.72 < np.mean(covered) < 0.9


def test_a_gap_is_not_taken_for_zero_and_nothing_known_gives_nothing():
    history = np.full((2, 28 * 96), np.nan)
    history[0, -300:-200], history[0, -90:-60] = 7.0, 7.0
    expected = seasonal_forecast(history, DAY, 15, MARKET_TIMEZONE).expected
    assert (expected[0] == 7).all() and np.isnan(expected[1]).all()


def test_the_latest_error_fades():
    actual = np.array([[9.0, 14.0, np.nan, np.nan, np.nan]])
    assert updated(np.full((1, 5), 10.0), actual, np.array([0.5, 0.25])).tolist() == [[9, 14, 12, 11, 10]]


def test_scenarios_replay_past_errors():
    history = np.full((1, 28 * 96), 5.0)
    history[0, -96:] = 8.0
    forecast = seasonal_forecast(history, DAY, 15, MARKET_TIMEZONE)
    assert forecast.scenarios(2) - forecast.expected == pytest.approx(
        np.array([3.0, 0.0])[:, None, None] * np.ones(96)
    )
