"""Generated NEM prices, forecasts and home profiles. They look like the market, and are not from it."""

from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from domain.core.nem_time import MARKET_TIME
from domain.core.records import Floats
from domain.markets.nem.bidding.services import service_names

REGION = "NSW1"
_SERVICES = service_names(("1SEC", "6SEC", "60SEC", "5MIN"))
_COLUMNS = ["RRP", *(f"{service.replace('_', '').upper()}RRP" for service in _SERVICES)]
_AEMO_TIME = "%Y/%m/%d %H:%M:%S"
_FORECAST_PERIODS = 50


def write_prices(directory: Path, first_day: datetime, days: int, seed: int = 0) -> list[str]:
    """Dispatch and pre-dispatch as plain tables with AEMO's column names. Times are market time."""
    random = np.random.default_rng(seed)
    intervals = days * 288
    foreseeable = _foreseeable_prices(random, intervals + _FORECAST_PERIODS * 6)
    ends = pd.date_range(first_day, periods=intervals + 1, freq="5min")[1:]
    realised = pd.DataFrame(_with_surprises(random, foreseeable[:intervals]).round(2), columns=_COLUMNS)
    realised.insert(0, "SETTLEMENTDATE", ends)
    realised.insert(1, "REGIONID", REGION)
    realised.to_csv(directory / "generated-dispatch.csv", index=False, date_format=_AEMO_TIME)

    half_hourly = foreseeable.reshape(-1, 6, len(_COLUMNS)).mean(axis=1)
    run, ahead = np.divmod(np.arange(days * 48 * _FORECAST_PERIODS), _FORECAST_PERIODS)
    error = 1 + random.normal(0, 0.04 + 0.002 * ahead)[:, None]
    forecast = pd.DataFrame((half_hourly[run + ahead] * error).round(2), columns=_COLUMNS)
    forecast.insert(0, "LASTCHANGED", first_day + pd.to_timedelta(run * 30 + 1, "min"))
    forecast.insert(1, "DATETIME", first_day + pd.to_timedelta((run + ahead + 1) * 30, "min"))
    forecast.insert(2, "REGIONID", REGION)
    forecast.to_csv(directory / "generated-predispatch.csv", index=False, date_format=_AEMO_TIME)
    return ["generated-dispatch.csv", "generated-predispatch.csv"]


def realised_prices(intervals: int, seed: int = 0) -> Floats:
    """[interval from midnight, price]: energy, then raise and lower of each speed in turn."""
    random = np.random.default_rng(seed)
    return _with_surprises(random, _foreseeable_prices(random, intervals))


def write_profiles(directory: Path, first_day: datetime, days: int, count: int, seed: int = 0) -> str:
    """Half-hourly profiles p1, p2 and so on, under one sky."""
    random = np.random.default_rng(seed)
    starts = pd.date_range(first_day, periods=days * 48, freq="30min", tz=MARKET_TIME)
    hour = np.arange(len(starts)) % 48 / 2 + 0.25
    sky = np.clip(0.88 + _wander(random, len(starts), 0.9, 0.1), 0.3, 1.0)
    sun = np.maximum(np.cos((hour - 12) / 13 * np.pi), 0.0) ** 1.3 * 0.85 * sky
    tables = []
    for number in range(1, count + 1):
        usual_kw = (
            0.35
            + 0.5 * _bump(hour, random.normal(7.5, 0.6), 1.2)
            + 1.3 * _bump(hour, random.normal(19, 0.8), 2)
        )
        load_kw = usual_kw * random.uniform(0.7, 1.3) * np.exp(_wander(random, len(starts), 0.6, 0.25))
        columns = {"load_kw": load_kw.round(3), "pv_per_kw": (sun * random.uniform(0.85, 1)).round(3)}
        tables.append(pd.DataFrame({"interval_start": starts, "profile": f"p{number}"} | columns))
    pd.concat(tables).to_csv(directory / "generated-profiles.csv", index=False)
    return "generated-profiles.csv"


def _foreseeable_prices(random: np.random.Generator, intervals: int) -> Floats:
    hour = np.arange(intervals) % 288 / 12
    energy = 70 + 45 * _bump(hour, 7.5, 1.2) - 75 * _bump(hour, 12.5, 2.4) + 130 * _bump(hour, 18.5, 1.5)
    reserve = random.uniform(0.3, 2.5, len(_SERVICES)) * (1 + 1.5 * _bump(hour, 18.5, 2))[:, None]
    return np.column_stack([energy + _wander(random, intervals, 0.995, 10), reserve])


def _with_surprises(random: np.random.Generator, prices: Floats) -> Floats:
    count = len(prices)
    jumps = (random.random(count) < 0.015) * random.choice([-120.0, 250.0, 600.0], count, p=[0.4, 0.45, 0.15])
    energy = prices[:, 0] + _wander(random, count, 0.7, 14) + jumps
    return np.column_stack([energy, prices[:, 1:] * random.lognormal(0, 0.35, (count, len(_SERVICES)))])


def _bump(hour: Floats, peak_hour: float, width_hours: float) -> Floats:
    return np.exp(-(((hour - peak_hour) / width_hours) ** 2) / 2)


def _wander(random: np.random.Generator, count: int, memory: float, spread: float) -> Floats:
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.normal(0, spread, count))
