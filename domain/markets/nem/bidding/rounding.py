"""A large fleet's offers, bids and set-points in whole watts and cents, which take a third of the storage."""

from typing import TypeVar

import numpy as np

from domain.core.records import Floats, Record
from domain.markets.nem.bidding.offers import Offers
from domain.markets.nem.bidding.set_points import SetPoints

R = TypeVar("R", bound=Record)

WATTS_IN_KW = 1000
_NOISE_KW = 1e-6

# By a field's unit. A tenth of a watt-hour is about a watt for one interval.
_DECIMALS = {"_kw": 3, "_kwh": 4, "band_price_per_mwh": 2, "segment_price_per_mwh": 2}


def to_watts(power_kw: Floats) -> Floats:
    """To the nearest watt."""
    return power_kw.round(3) + 0.0  # which turns −0 into 0


def rounded(record: R) -> R:
    """With each array of powers, energies or bands' prices rounded to the nearest. Records inside it are left alone."""
    return record.replace(
        **{
            name: values.round(decimals) + 0.0
            for name, values in record
            for unit, decimals in _DECIMALS.items()
            if name.endswith(unit) and isinstance(values, np.ndarray)
        }
    )


def rounded_offers(offers: Offers) -> Offers:
    """The edges between segments are rounded, so that errors do not add up. A segment that vanishes is dropped.

    >>> offers = Offers(
    ...     min_kw=[0], segments=[3], segment_kw=[0.0007, 0.0007, 0.0007], segment_price_per_mwh=[1.234, 2, 3],
    ...     raise_ceiling_kw=[0.0021], lower_floor_kw=[0], spilling_battery_kw=[0],
    ... )
    >>> whole = rounded_offers(offers)
    >>> whole.segment_kw.tolist(), whole.segment_price_per_mwh.tolist(), whole.raise_ceiling_kw.tolist()
    ([0.001, 0.001], [1.23, 3.0], [0.002])
    """
    home, first = offers.segment_home, offers.segments.cumsum() - offers.segments
    # Each home's own sum, since one across a million homes would lose the digits that matter.
    edge_kw = offers.min_kw.copy()
    widths_kw = np.empty(len(home))
    for place in range(offers.segments.max(initial=0)):
        homes = np.flatnonzero(offers.segments > place)
        below_kw = to_watts(edge_kw[homes])
        edge_kw[homes] += offers.segment_kw[first[homes] + place]
        widths_kw[first[homes] + place] = to_watts(edge_kw[homes]) - below_kw
    kept = widths_kw > 0
    whole = rounded(
        offers.replace(
            segments=np.bincount(home[kept], minlength=len(first)),
            segment_kw=widths_kw[kept],
            segment_price_per_mwh=offers.segment_price_per_mwh[kept],
            segment_load=None if offers.segment_load is None else offers.segment_load[kept],
        )
    )
    # A ceiling that reached the last edge still must. A negotiated one lies below it, and stays there.
    reached_kw = np.where(offers.raise_ceiling_kw > edge_kw - _NOISE_KW, to_watts(edge_kw), -np.inf)
    return whole.replace(raise_ceiling_kw=np.maximum(whole.raise_ceiling_kw, reached_kw))


def rounded_set_points(set_points: SetPoints) -> SetPoints:
    """Reserve is rounded up, so that the homes still back all that cleared."""
    raise_kw, lower_kw = (
        np.ceil(kw * WATTS_IN_KW - 1e-6) / WATTS_IN_KW for kw in (set_points.raise_kw, set_points.lower_kw)
    )
    return rounded(set_points.replace(raise_kw=raise_kw, lower_kw=lower_kw))
