"""Habits and scenarios that are learned from a car's past stays."""

from datetime import timedelta

import numpy as np
import pytest

from domain.assets.ev import Stays, habitual_stays, plugged_in
from domain.core.intervals import Interval
from domain.core.quarter_hours import MARKET_TIMEZONE
from domain.forecasting.ev_use import given_presence, learned_habits, stay_scenarios
from tests.domain.assets.fleets import DAY, cars


def late_driver():
    """Arrives between 23:00 and 01:00 on alternate days, stays eight hours and needs 12 kWh."""
    arrives_s = (
        DAY.start.timestamp() - 86_400 * np.array([10, 8, 6, 4, 2]) + 3600 * np.array([0, -1, 1, 0.5, -0.5])
    )
    return Stays(car=[0] * 5, arrives_s=arrives_s, leaves_s=arrives_s + 8 * 3600, arrival_kwh=[28] * 5)


def test_a_habit_is_learned_across_midnight():
    habit = learned_habits(cars(driver="d"), late_driver(), DAY.start, MARKET_TIMEZONE)
    assert (habit.arrival_hour[0], habit.departure_hour[0], habit.arrival_kwh[0]) == pytest.approx((0, 8, 34))


def test_scenarios_of_a_car_are_its_past_days():
    evs = cars(driver="d")
    scenarios = stay_scenarios(evs, late_driver(), DAY, DAY.start, MARKET_TIMEZONE, 4)
    assert [plugged_in(evs, stays, DAY, 60)[0, 4] for stays in scenarios] == [False, True, False, True]


def test_who_is_plugged_in_now_overrules_the_habit():
    evs = cars()
    habit = habitual_stays(evs, DAY, MARKET_TIMEZONE)

    def hours_there(present, hour):
        rest = Interval(DAY.start + timedelta(hours=hour), DAY.end)
        return plugged_in(evs, given_presence(habit, np.array([present]), rest.start), rest, 60).sum()

    assert (hours_there(False, 15), hours_there(True, 15)) == (6, 9)
    assert (hours_there(False, 20), hours_there(True, 20)) == (0, 4)
