"""Clearing a bid that is too small to move prices."""

import numpy as np

from domain.core.records import Floats
from domain.markets.nem.bidding.award import Award
from domain.markets.nem.bidding.bid import Bid
from domain.markets.nem.bidding.services import is_raise

# Breaks ties in favour of accepting a band priced exactly at the market.
_TIE_BREAK_PER_MWH = 1e-7


def clear_at_prices(bid: Bid, energy_price_per_mwh: float, service_price_per_mwh: Floats) -> Award:
    """The point of each row's region that the market's co-optimisation would choose at these prices.

    It maximises Σ (π_energy − band price)·taken + Σ (π_service − offer price)·enabled. That is concave
    and piecewise linear in energy, so its peak is at a band's edge or a trapezium's breakpoint.
    """
    margin_per_mwh = service_price_per_mwh - bid.service_price_per_mwh
    enabled = margin_per_mwh >= 0

    tops_kw = bid.min_kw[:, None] + bid.band_kw.cumsum(axis=1)
    if bid.trapeziums_kw is None:
        breakpoints_kw = np.array(
            [bid.raise_ceiling_kw - bid.max_raise_kw, bid.lower_floor_kw + bid.max_lower_kw]
        )
    else:
        breakpoints_kw = np.unique(bid.trapeziums_kw[:, :-1])[:, None]
    inside_kw = np.minimum(np.maximum(breakpoints_kw, bid.min_kw), bid.max_kw)
    candidates_kw = np.concatenate([bid.min_kw[:, None], tops_kw, inside_kw.T], axis=1).T

    taken_kw = np.minimum(np.maximum(candidates_kw[:, :, None] - (tops_kw - bid.band_kw), 0.0), bid.band_kw)
    gain_per_mwh = np.where(
        bid.band_kw > 0, energy_price_per_mwh + _TIE_BREAK_PER_MWH - bid.band_price_per_mwh, 0
    )
    surplus = _with_reserve((taken_kw * gain_per_mwh).sum(axis=2), bid, candidates_kw, margin_per_mwh)
    energy_kw = candidates_kw[surplus.argmax(axis=0), np.arange(len(bid.min_kw))]
    return Award(
        energy_kw=energy_kw,
        services=bid.services,
        reserve_kw=bid.reserve_at_kw(energy_kw) * enabled[:, None],
        energy_price_per_mwh=energy_price_per_mwh,
        service_price_per_mwh=service_price_per_mwh,
    )


def _with_reserve(surplus: Floats, bid: Bid, energy_kw: Floats, margin_per_mwh: Floats) -> Floats:
    """Services that share a trapezium are valued together: all that raise, then all that lower."""
    raises, reserve_kw = is_raise(bid.services), bid.reserve_at_kw(energy_kw)
    for group in (raises, ~raises) if bid.trapeziums_kw is None else np.eye(len(raises), dtype=bool):
        if group.any():
            surplus = (
                surplus + reserve_kw[group.argmax()] * margin_per_mwh[group & (margin_per_mwh >= 0)].sum()
            )
    return surplus
