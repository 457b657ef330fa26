"""Generated European prices, weather, profiles and charging sessions. They are not from any market or home."""

import numpy as np
import pandas as pd

from domain.core.records import Floats


def sunshine(random: np.random.Generator, starts: pd.DatetimeIndex) -> Floats:
    """Output per kW of panels in each quarter-hour."""
    height = np.maximum(np.cos((_hours(starts) - 13) * np.pi / 12.5), 0.0)
    return 0.8 * height**1.5 * np.clip(0.7 + 0.15 * _drift(random, len(starts), 60), 0.15, 1.0)


def prices(random: np.random.Generator, starts: pd.DatetimeIndex, sun: Floats) -> pd.DataFrame:
    """Day-ahead and imbalance prices.

    Sunny middays go negative. One quarter-hour in ten has two imbalance prices.
    """
    hours, steps = _hours(starts), len(starts)
    shape = 85 + 40 * _peak(hours, 8, 1.5) + 75 * _peak(hours, 19.5, 1.8) - 150 * sun
    day_ahead = shape + 8 * _drift(random, steps, 96) + 3 * _drift(random, steps, 2)
    middle = day_ahead + 45 * _drift(random, steps, 1.5)
    half_gap = random.exponential(30, steps) * (random.random(steps) < 0.1)
    columns = {
        "day_ahead_price": day_ahead,
        "imbalance_long_price": middle - half_gap,
        "imbalance_short_price": middle + half_gap,
    }
    return pd.DataFrame(columns, starts.rename("interval_start")).round(2)


def estimates(random: np.random.Generator, prices: pd.DataFrame) -> pd.DataFrame:
    """A grid operator's estimates of the imbalance price by the minute, which improve through each quarter-hour."""
    middle = prices[["imbalance_long_price", "imbalance_short_price"]].mean(axis=1).to_numpy()
    error = random.normal(0, 10, (len(prices), 15))[:, ::-1].cumsum(axis=1)[:, ::-1]
    starts = pd.date_range(prices.index[0], periods=error.size, freq="min", name="interval_start")
    return pd.DataFrame({"estimated_imbalance_price": (middle[:, None] + error).ravel().round(2)}, starts)


def weather(random: np.random.Generator, starts: pd.DatetimeIndex) -> pd.DataFrame:
    """Outdoor temperatures of a cool season, warmest in the afternoon."""
    temperature_c = 5 + 7 * _peak(_hours(starts), 15, 4) + 1.5 * _drift(random, len(starts), 150)
    return pd.DataFrame({"temperature_c": temperature_c.round(1)}, starts.rename("interval_start"))


def profiles(random: np.random.Generator, starts: pd.DatetimeIndex, sun: Floats, count: int) -> pd.DataFrame:
    """Load and PV of profiles p1, p2 and so on, each with its own morning and evening peak."""
    hours, tables = _hours(starts), []
    for number in range(1, count + 1):
        morning, evening = random.normal((7.5, 18.5), 0.7)
        load_kw = 0.25 + 0.4 * _peak(hours, morning, 1) + random.uniform(0.6, 1.3) * _peak(hours, evening, 2)
        columns = {
            "profile": f"p{number}",
            "load_kw": load_kw * np.exp(0.25 * _drift(random, len(starts), 2)),
            "pv_per_kw": sun * random.uniform(0.85, 1),
        }
        tables.append(pd.DataFrame(columns, starts.rename("interval_start")).round(3))
    return pd.concat(tables)


def sessions(random: np.random.Generator, midnights: pd.DatetimeIndex, driver: str) -> pd.DataFrame:
    """The charging sessions of a commuter who plugs in on six evenings out of seven."""
    days = midnights[random.random(len(midnights)) < 6 / 7]
    arrival, departure = (
        days + pd.to_timedelta(random.normal(hour * 60, 40, len(days)).round(), "min") for hour in (18, 31.5)
    )
    energy_kwh = random.uniform(6, 16, len(days)).round(2)
    return pd.DataFrame(
        {"driver": driver, "arrival": arrival, "departure": departure, "energy_kwh": energy_kwh}
    )


def _peak(hours: Floats, at: float, width: float) -> Floats:
    return np.exp(-0.5 * ((hours - at) / width) ** 2)


def _drift(random: np.random.Generator, steps: int, half_life_steps: float) -> Floats:
    """Smooth noise with a spread of one."""
    drift = pd.Series(random.normal(size=steps)).ewm(halflife=half_life_steps).mean().to_numpy()
    return np.clip(drift * np.sqrt(2 * half_life_steps / np.log(2)), -2.5, 2.5)


def _hours(starts: pd.DatetimeIndex) -> Floats:
    return (starts.hour + starts.minute / 60).to_numpy()
