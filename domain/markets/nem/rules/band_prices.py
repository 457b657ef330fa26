"""The ten prices of each offer, which hold for a whole trading day."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from domain.core.intervals import Interval
from domain.core.nem_time import MARKET_TIME
from domain.core.records import Floats, Ints, Record, added_field
from domain.markets.nem.bidding.bid import BANDS
from domain.markets.nem.bidding.price_limits import energy_bid_limits, price_limits

_DAY_STARTS = timedelta(hours=4)
_LOCK_BEFORE_DAY = timedelta(hours=15, minutes=30)

_CENT = 0.01
# Prices are clustered on a scale that is linear within this of their median, and logarithmic beyond.
_ENERGY_SPREAD_PER_MWH, _RESERVE_SPREAD_PER_MWH = 50.0, 2.0
_LLOYD_ROUNDS = 50
# A quiet week has no spikes to cluster, yet energy that is held for one needs a price below the cap.
_SPIKES_PER_MWH = (300.0, 2000.0)


def trading_day(moment: datetime) -> Interval:
    """The NEM's trading day that holds a moment: from 04:00 to 04:00, market time."""
    midnight = Interval.local_day((moment.astimezone(MARKET_TIME) - _DAY_STARTS).date(), MARKET_TIME).start
    return Interval.of(midnight + _DAY_STARTS, 24 * 60)


def price_lock(day: Interval) -> datetime:
    """When a trading day's band prices can no longer change: 12:30 on the day before."""
    return day.start - _LOCK_BEFORE_DAY


class BandPrices(Record):
    """A trading day's ten prices for each offer: in whole cents, strictly rising, from the floor to the cap.

    Energy prices are at the unit's connection point, as they are bid.
    """

    generation_per_mwh: Floats
    services: tuple[str, ...]
    service_per_mwh: Floats  # [service, band]
    own_load_per_mwh: Floats | None = added_field()  # where the load's do not follow from generation's

    @property
    def load_per_mwh(self) -> Floats:
        """The load's prices: unless it has its own, a cent below generation's, which keeps the bid convex."""
        if self.own_load_per_mwh is not None:
            return self.own_load_per_mwh
        return np.maximum(self.generation_per_mwh - _CENT, self.generation_per_mwh[0]).round(2)

    def of_service(self, service: str) -> Floats:
        """The ten band prices of one FCAS service."""
        return self.service_per_mwh[self.services.index(service)]

    def with_stated(self, stated: Mapping[Any, Sequence[float]]) -> "BandPrices":
        """With these in place of its own, by `generation`, `load` or the name of a service."""
        return self.replace(
            generation_per_mwh=stated.get("generation", self.generation_per_mwh),
            own_load_per_mwh=stated.get("load", self.own_load_per_mwh),
            service_per_mwh=[stated.get(service, self.of_service(service)) for service in self.services],
        )


def fix_prices(
    day: Interval,
    energy_per_mwh: Floats,
    service_per_mwh: Mapping[str, Floats],
    energy_weights: Floats | None = None,
    loss_factors: tuple[float, float] = (1.0, 1.0),
) -> BandPrices:
    """Clusters forecast prices. The limits, two spikes and zero, where PV is curtailed, are always bands.

    `energy_per_mwh` is at the connection point, and `loss_factors` are those of generation and of load.
    """
    floor, cap = energy_bid_limits(day.start, loss_factors[0])
    weights = np.ones(len(energy_per_mwh)) if energy_weights is None else energy_weights
    ladders = [
        _ladder(prices, np.ones(len(prices)), [0.0, price_limits(day.start)[1]], _RESERVE_SPREAD_PER_MWH)
        for prices in service_per_mwh.values()
    ]
    generation = _ladder(energy_per_mwh, weights, [floor, 0.0, *_SPIKES_PER_MWH, cap], _ENERGY_SPREAD_PER_MWH)
    return BandPrices(
        generation_per_mwh=generation,
        services=tuple(service_per_mwh),
        service_per_mwh=np.reshape(ladders, (-1, BANDS)),
        own_load_per_mwh=None
        if loss_factors[0] == loss_factors[1]
        else _load_ladder(day, generation, *loss_factors),
    )


def _load_ladder(
    day: Interval, generation_per_mwh: Floats, generation_factor: float, load_factor: float
) -> Floats:
    """Each is the last cent that lies below generation's price once both are divided by their loss factors."""
    cents = np.ceil((generation_per_mwh * load_factor / generation_factor / _CENT).round(6)) - 1
    cents = np.maximum(cents, round(energy_bid_limits(day.start, load_factor)[0] / _CENT))
    steps = np.arange(BANDS)
    return ((np.maximum.accumulate(cents - steps) + steps) * _CENT).round(2).astype(np.float64)


def nearest_band(ladder: Floats, price_per_mwh: Floats, expected_per_mwh: float) -> Ints:
    """The nearest fixed price on the same side of the expected price, so that the expected clearing stays."""
    distance = np.abs(_scaled(price_per_mwh[:, None], expected_per_mwh) - _scaled(ladder, expected_per_mwh))
    nearest = distance.argmin(axis=1)
    first_above = np.clip(np.searchsorted(ladder, expected_per_mwh, side="right"), 1, BANDS - 1)
    clears = price_per_mwh <= expected_per_mwh
    return np.where(clears, np.minimum(nearest, first_above - 1), np.maximum(nearest, first_above))


def _scaled(price_per_mwh: Floats, centre: float, spread: float = _ENERGY_SPREAD_PER_MWH) -> Floats:
    return np.arcsinh((price_per_mwh - centre) / spread)


def _ladder(samples: Floats, weights: Floats, required: list[float], spread: float) -> Floats:
    known = np.isfinite(samples)
    samples = np.clip(samples[known], required[0], required[-1])
    centre = float(np.median(samples)) if len(samples) else 0.0
    centroids = _k_means(_scaled(samples, centre, spread), weights[known], BANDS - len(required))
    ladder = list(required)
    for price in (centre + spread * np.sinh(centroids)).round(2):
        # Two cents apart leaves room for the load's prices in between.
        if np.abs(np.subtract(ladder, price)).min() > 1.5 * _CENT:
            ladder.append(price)
    while len(ladder) < BANDS:
        scores = _scaled(np.sort(ladder), centre, spread)
        widest = np.diff(scores).argmax()
        ladder.append(round(centre + spread * np.sinh(scores[widest : widest + 2].mean()), 2))
    return np.sort(ladder)


def _k_means(points: Floats, weights: Floats, count: int) -> Floats:
    """Lloyd's method from evenly spaced quantiles, which needs no random start."""
    distinct = np.unique(points)
    if len(distinct) <= count:
        return distinct
    centroids = np.quantile(distinct, (np.arange(count) + 0.5) / count)
    for _ in range(_LLOYD_ROUNDS):
        cluster = np.searchsorted((centroids[1:] + centroids[:-1]) / 2, points)
        mass = np.bincount(cluster, weights, count)
        np.divide(np.bincount(cluster, weights * points, count), mass, out=centroids, where=mass > 0)
    return centroids
