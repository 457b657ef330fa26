"""Merging homes' offers into at most ten bands per bus."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from domain.assets.homes import Homes
from domain.core.records import Floats
from domain.markets.nem.bidding.bid import BANDS, Bid
from domain.markets.nem.bidding.offers import Offers
from domain.solvers.kernel_types import INDICES, VECTOR

# Real prices mostly land within about this of their forecast, so that is where bands should be finest.
_PRICE_SPREAD_PER_MWH = 50.0


def elastic_bid(
    homes: Homes, offers: Offers, load_kw: Floats, expected_price_per_mwh: float, services: dict[str, float]
) -> Bid:
    """A bid that prices each bus's whole range of power. `services` holds each service's offer price.

    A home offers eleven segments of 1 kW, one more than there are bands. The two that are nearest in price,
    at 10 and 12, become one band of 2 kW at their mean:

    >>> offers = Offers(
    ...     min_kw=[0], segments=[11], segment_kw=np.ones(11),
    ...     segment_price_per_mwh=[10, 12, 100, 200, 300, 400, 500, 600, 700, 800, 900],
    ...     raise_ceiling_kw=[11], lower_floor_kw=[0], spilling_battery_kw=[0],
    ... )
    >>> bid = elastic_bid(Homes.build(["h1"]), offers, np.zeros(1), 50.0, services={})
    >>> bid.band_kw[0, :3].tolist(), bid.band_price_per_mwh[0, :3].tolist()
    ([2.0, 1.0, 1.0], [11.0, 100.0, 200.0])
    """
    feeders, _, node = homes.nodes
    segment_node = node[offers.segment_home]
    order = np.lexsort((offers.segment_price_per_mwh, segment_node))
    price_per_mwh = offers.segment_price_per_mwh[order]
    band_kw, band_price_per_mwh = _merge_nodes(
        np.searchsorted(segment_node[order], np.arange(len(feeders) + 1)),
        offers.segment_kw[order],
        price_per_mwh,
        np.arcsinh((price_per_mwh - expected_price_per_mwh) / _PRICE_SPREAD_PER_MWH),
    )
    return _bid(homes, offers, load_kw, offers.min_kw, band_kw, band_price_per_mwh, services)


def fixed_bid(
    homes: Homes, offers: Offers, load_kw: Floats, power_kw: Floats, services: dict[str, float]
) -> Bid:
    """One power per home whatever the price, as if bid at the market's floor and cap."""
    no_bands = np.empty((len(homes.nodes[0]), 0))
    return _bid(homes, offers, load_kw, power_kw, no_bands, no_bands, services)


def _bid(
    homes: Homes,
    offers: Offers,
    load_kw: Floats,
    home_min_kw: Floats,
    band_kw: Floats,
    band_price_per_mwh: Floats,
    services: dict[str, float],
) -> Bid:
    feeders, buses, _ = homes.nodes
    min_kw = homes.sum_by_node(home_min_kw)
    max_kw = min_kw + band_kw.sum(axis=1)
    ceiling_kw = np.maximum(homes.sum_by_node(offers.raise_ceiling_kw), max_kw) if services else max_kw
    floor_kw = np.minimum(homes.sum_by_node(offers.lower_floor_kw), min_kw) if services else min_kw
    return Bid(
        feeder=feeders,
        bus=buses,
        min_kw=min_kw,
        band_kw=band_kw,
        band_price_per_mwh=band_price_per_mwh,
        raise_ceiling_kw=ceiling_kw,
        lower_floor_kw=floor_kw,
        max_raise_kw=(ceiling_kw - min_kw) * bool(services),
        max_lower_kw=(max_kw - floor_kw) * bool(services),
        idle_kw=homes.sum_by_node(np.clip(-load_kw, offers.min_kw, offers.power_kw(offers.segment_kw))),
        services=tuple(services),
        service_price_per_mwh=np.array(list(services.values())),
    )


@njit(cache=True, error_model="numpy")
def _best_cuts(weights: Floats, scores: Floats) -> NDArray[np.int64]:
    """Where to cut sorted points into ten runs with the least weighted variance (one-dimensional k-means).

    The best last cut never moves left as points are added, so each band is solved by halving.
    """
    count = len(weights)
    sums = np.zeros((2, count + 1))
    for i in range(count):
        sums[0, i + 1], sums[1, i + 1] = sums[0, i] + weights[i], sums[1, i] + weights[i] * scores[i]
    # Least variance is greatest Σ (Σ w·x)² / Σ w.
    gain = np.full((BANDS + 1, count + 1), -np.inf)
    gain[0, 0] = 0.0
    last_cut = np.zeros((BANDS + 1, count + 1), dtype=np.int64)
    pending = np.empty((count, 4), dtype=np.int64)
    for band in range(1, BANDS + 1):
        # Each later band needs a point, and the last one needs only the end of them all.
        pending[0], waiting = (band if band < BANDS else count, count - BANDS + band, band - 1, count - 1), 1
        while waiting:
            waiting -= 1
            low, high, least, most = (
                pending[waiting, 0],
                pending[waiting, 1],
                pending[waiting, 2],
                pending[waiting, 3],
            )
            end = (low + high) // 2
            best, best_cut = -np.inf, least
            for cut in range(least, min(most, end - 1) + 1):
                weight = max(sums[0, end] - sums[0, cut], 1e-300)
                total = gain[band - 1, cut] + (sums[1, end] - sums[1, cut]) ** 2 / weight
                best, best_cut = (total, cut) if total > best else (best, best_cut)
            gain[band, end], last_cut[band, end] = best, best_cut
            if low < end:
                pending[waiting], waiting = (low, end - 1, least, best_cut), waiting + 1
            if end < high:
                pending[waiting], waiting = (end + 1, high, best_cut, most), waiting + 1
    cuts = np.full(BANDS + 1, count)
    for band in range(BANDS, 0, -1):
        cuts[band - 1] = last_cut[band, cuts[band]]
    return cuts


@njit((INDICES, VECTOR, VECTOR, VECTOR), cache=True, error_model="numpy")
def _merge_nodes(
    first: NDArray[np.int64], width_kw: Floats, price: Floats, score: Floats
) -> tuple[Floats, Floats]:
    """A band's price is the mean of its segments', so taking all of it breaks even."""
    nodes = len(first) - 1
    band_kw, band_price = np.zeros((nodes, BANDS)), np.full((nodes, BANDS), np.nan)
    widths, prices, scores = np.empty(len(price)), np.empty(len(price)), np.empty(len(price))
    for node in range(nodes):
        count = 0
        for i in range(first[node], first[node + 1]):
            if count and price[i] - prices[count - 1] <= 1e-9 * (1 + abs(price[i])):
                widths[count - 1] += width_kw[i]
            else:
                widths[count], prices[count], scores[count] = width_kw[i], price[i], score[i]
                count += 1
        cuts = np.arange(count + 1) if count <= BANDS else _best_cuts(widths[:count], scores[:count])
        for band in range(len(cuts) - 1):
            total_kw, premium = 0.0, 0.0
            for i in range(cuts[band], cuts[band + 1]):
                total_kw += widths[i]
                premium += widths[i] * (prices[i] - prices[cuts[band]])
            band_kw[node, band], band_price[node, band] = total_kw, prices[cuts[band]] + premium / total_kw
    return band_kw, band_price
