"""A seeded local market with the capacities of Alahyari et al.'s Table 2. Its prices and weather are invented."""

from datetime import date
from math import erf, sqrt

import numpy as np

from domain.core.records import Floats
from domain.markets.local.orders import Orders, merged

SOLAR_KW, WIND_KW, THERMAL_KW = 427_255.0, 148_940.0, 47_813.0
MEAN_INDUSTRIAL_LOAD_KW = 951_117_000 / 8760
LATITUDE = np.radians(54.8)

# Units, then each block's share of a unit's power and its usual price per MWh.
_BLOCKS = {
    "solar": (4, (0.4, 0.35, 0.25), (15.0, 45.0, 75.0)),
    "wind": (3, (0.4, 0.35, 0.25), (20.0, 55.0, 90.0)),
    "thermal": (3, (0.6, 0.4), (110.0, 160.0)),
    "industry": (4, (0.4, 0.25, 0.2, 0.15), (240.0, 170.0, 120.0, 70.0)),
}
_PRICE_SPREAD = 0.15
_ERROR_MEMORY_HOURS = 6.0


def generate_rivals(seed: int, day: date, hour_of_day: Floats, scale: float = 1.0) -> Orders:
    """Seven renewable and three thermal sellers and four industrial buyers, for the hours centred on these."""
    random = np.random.default_rng([seed, day.toordinal()])
    cloud = 0.15 + 0.85 * _wandering(random, hour_of_day, memory_hours=12.0)
    working = np.exp(-(((hour_of_day - 13) / 5) ** 2)) * (1.0 if day.weekday() < 5 else 0.5)
    available_kw = {
        "solar": SOLAR_KW * 0.9 * clear_sky(day, hour_of_day) * cloud,
        "wind": WIND_KW * (0.03 + 0.9 * _wandering(random, hour_of_day, memory_hours=18.0) ** 2),
        "thermal": np.full(len(hour_of_day), THERMAL_KW),
        "industry": -MEAN_INDUSTRIAL_LOAD_KW * (0.81 + 0.6 * working),
    }
    return merged([_orders(random, kind, scale * power_kw) for kind, power_kw in available_kw.items()])


def misjudged(actual: Orders, error: float, seed: int) -> Orders:
    """A forecast such that each period's actual prices are the forecast ones times 1 + ε.

    ε is uniform within ±error, and drifts over some hours. Quantities are forecast exactly, as in the paper.
    """
    hours = np.arange(actual.period.max(initial=0) + 1) * actual.period_minutes / 60
    epsilon = error * (2 * _wandering(np.random.default_rng(seed), hours, _ERROR_MEMORY_HOURS) - 1)
    return actual.replace(price_per_mwh=actual.price_per_mwh / (1 + epsilon[actual.period]))


def clear_sky(day: date, hour_of_day: Floats) -> Floats:
    """The sine of the sun's elevation, or zero at night."""
    declination = np.radians(23.44) * np.sin(2 * np.pi * (day.timetuple().tm_yday - 81) / 365)
    hour_angle = np.pi * (hour_of_day - 12.5) / 12
    height = np.sin(LATITUDE) * np.sin(declination) + np.cos(LATITUDE) * np.cos(declination) * np.cos(
        hour_angle
    )
    return np.maximum(height, 0.0)


def _wandering(random: np.random.Generator, hours: Floats, memory_hours: float) -> Floats:
    """Values that are each uniform in (0, 1), and alike when close in time."""
    normal = random.standard_normal(len(hours))
    for index, elapsed in enumerate(np.abs(np.diff(hours)), start=1):
        kept = np.exp(-elapsed / memory_hours)
        normal[index] = kept * normal[index - 1] + np.sqrt(1 - kept**2) * normal[index]
    return np.array([(1 + erf(each / sqrt(2))) / 2 for each in normal])


def _orders(random: np.random.Generator, kind: str, total_kw: Floats) -> Orders:
    units, shares, prices = _BLOCKS[kind]
    period, unit, block = np.indices((len(total_kw), units, len(shares))).reshape(3, -1)
    size = np.arange(2, units + 2) / np.arange(2, units + 2).sum()
    markup = 1 + _PRICE_SPREAD * random.uniform(-1, 1, (units, len(shares)))
    power_kw = (total_kw[period] * size[unit] * np.array(shares)[block]).round(3)
    placed = power_kw != 0
    return Orders(
        period_minutes=60,
        participant=np.array([f"{kind}-{number + 1}" for number in range(units)])[unit[placed]],
        period=period[placed],
        price_per_mwh=(np.array(prices) * markup).round(2)[unit, block][placed],
        power_kw=power_kw[placed],
    )
