"""Day-ahead prices: when they are published, and which auction they come from."""

from collections.abc import Iterator
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pipelines.feeds.contents import Note, Part, Readings
from pipelines.feeds.stamps import Times
from pipelines.feeds.zones import zone_key

CENTRAL_EUROPE = ZoneInfo("Europe/Brussels")
QUARTER_HOUR_PRODUCTS_FROM = np.datetime64("2025-09-30T22:00", "s")
_WITH_SECOND_AUCTION = ("DELU", "AT", "DEATLU")


def publication_times(start: Times) -> Times:
    """13:00 Central European time on the day before delivery, by when the auction's results are out."""
    day = pd.DatetimeIndex(start).tz_localize("UTC").tz_convert(CENTRAL_EUROPE).tz_localize(None).normalize()
    published = (day - pd.Timedelta(hours=11)).tz_localize(CENTRAL_EUROPE)
    return published.tz_convert(None).to_numpy("datetime64[s]")


def coupled_auction(prices: Readings, sequence: int) -> Iterator[Part]:
    """Only the coupled auction's prices are day-ahead prices. `sequence` is 0 where ENTSO-E gives none."""
    prices = replace(prices, known_at=publication_times(prices.start))
    other = np.full(len(prices), sequence > 1) if sequence else _unlabelled_second_auction(prices)
    yield prices.take(~other)
    if other.any():
        name = f"day_ahead_price_sequence_{sequence or 2}"
        yield replace(prices.take(other), feed="", names=(name,))
        yield Note(f"{name} is from another auction than the coupled one, and is never used in its place.")


def _unlabelled_second_auction(prices: Readings) -> NDArray[np.bool_]:
    """Older exports tell EXAA's auction from the coupled one only by its quarter-hours."""
    zones = [zone for zone in np.unique(prices.zone) if zone_key(zone) in _WITH_SECOND_AUCTION]
    return np.isin(prices.zone, zones) & (prices.minutes == 15) & (prices.start < QUARTER_HOUR_PRODUCTS_FROM)
