"""The NEM's market price floor and cap, in AUD/MWh. The cap changes each 1 July."""

from datetime import datetime
from math import ceil, floor

from domain.core.nem_time import MARKET_TIME

_FLOOR_PER_MWH = -1_000.0
_CAP_PER_MWH_FROM_JULY = {
    2019: 14_700.0,
    2020: 15_000.0,
    2021: 15_100.0,
    2022: 15_500.0,
    2023: 16_600.0,
    2024: 17_500.0,
    2025: 20_300.0,
    2026: 23_200.0,
}


def price_limits(moment: datetime) -> tuple[float, float]:
    """The energy floor and the cap. A year outside the table takes the nearest one's."""
    market_time = moment.astimezone(MARKET_TIME)
    year = market_time.year - (market_time.month < 7)
    nearest = min(_CAP_PER_MWH_FROM_JULY, key=lambda listed: abs(listed - year))
    return _FLOOR_PER_MWH, _CAP_PER_MWH_FROM_JULY[nearest]


def energy_bid_limits(moment: datetime, loss_factor: float) -> tuple[float, float]:
    """The lowest and highest price that may be bid at a connection point, in whole cents.

    >>> energy_bid_limits(datetime(2026, 4, 1, tzinfo=MARKET_TIME), 0.9663)
    (-966.3, 19615.89)
    """
    floor_cents, cap_cents = (round(limit * loss_factor * 100, 6) for limit in price_limits(moment))
    return ceil(floor_cents) / 100, floor(cap_cents) / 100
