"""The aggregator's problem: the cheapest prosumers that give a wanted relief, offered as one bid.

    minimise   Σ_p price_p · x_p                       x_p between 0 and the offered volume
    such that  Σ_l relief_kl · ΔP_l ≥ wanted_k         for each line k
               ΔP_l = Σ_p ± TDF_lp · x_p               for each connection point l

There are many prosumers but few lines, so the LP is solved over groups of prosumers that move together.
Its duals price every prosumer, and a group is split where some members gain and others lose. Once no group
splits, the answer meets the optimality conditions of the full LP.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy import sparse

from domain.core.records import Floats, Ints
from domain.markets.redispatch.bids import LARGEST_PRICE_PER_MWH, NEGLIGIBLE_MW, BlockPricing, RedispatchBid
from domain.solvers.highs import Options, minimise

# Relief that would cost more than this is given up, so that a small fleet still offers what it can.
SHORTFALL_PRICE_PER_MWH = 1e5
_INDIFFERENCE_PER_MWH = 1e-7
# The columns of a group's totals. The last is the first of one for each line.
_COST, _VOLUME, _RELIEF = range(3)
_DUAL_SIMPLEX: Options = {"solver": "simplex", "simplex_strategy": 1, "presolve": "off"}


@dataclass(frozen=True)
class ProsumerPool:
    """One offer per row. `shares` is [offer, connection point]: each offer's TGDF or TLDF."""

    change_mw: Floats
    price_per_mwh: Floats
    buses: Ints
    shares: sparse.csr_array


@dataclass(frozen=True)
class OfferSelection:
    """How much of each offer is taken, and what that does at each connection point and line."""

    offer_change_mw: Floats
    bus_change_mw: Floats
    relief_mw: Floats
    cost_per_hour: float


def select_offers(pool: ProsumerPool, relief_per_mw: Floats, wanted_mw: Floats) -> OfferSelection:
    """The cheapest offers that give the wanted relief. Offers that tie are taken in proportion.

    `relief_per_mw` is [line, connection point]. Here a line needs 1.25 MW of relief. Two prosumers offer 2 MW
    each: one at 30 a MWh where half of it relieves the line, and one at 20 where only a quarter does.

    >>> pool = ProsumerPool(
    ...     change_mw=np.array([2.0, 2.0]), price_per_mwh=np.array([30.0, 20.0]),
    ...     buses=np.array([1, 2]), shares=sparse.eye_array(2, format="csr"),
    ... )
    >>> selection = select_offers(pool, np.array([[0.5, 0.25]]), wanted_mw=np.array([1.25]))
    >>> selection.offer_change_mw, selection.cost_per_hour
    (array([2., 1.]), 80.0)

    A megawatt of relief costs 60 from the first and 80 from the second, so the dearer offer is taken first.
    """
    volume_mw, price_per_mwh = (
        np.abs(pool.change_mw, dtype=np.float64),
        np.array(pool.price_per_mwh, np.float64),
    )
    relief = np.multiply(
        np.sign(pool.change_mw)[:, None], pool.shares @ relief_per_mw.T, order="C", dtype=np.float64
    )
    group, offer_cost = np.zeros(len(volume_mw), dtype=np.int64), price_per_mwh * volume_mw
    totals = np.array([[offer_cost.sum(), volume_mw.sum(), *(relief.T * volume_mw).sum(axis=1)]])
    while True:
        ratio, line_price_per_mwh = _solve_groups(
            totals[:, _COST], totals[:, _VOLUME], totals[:, _RELIEF:].T, wanted_mw
        )
        totals = _split(group, len(totals), volume_mw, price_per_mwh, relief, line_price_per_mwh)
        if len(totals) <= len(ratio):
            break
    change_mw = ratio[group] * pool.change_mw
    bus_change_mw = change_mw @ pool.shares
    return OfferSelection(
        change_mw, bus_change_mw, relief_per_mw @ bus_change_mw, float((ratio[group] * offer_cost).sum())
    )


@njit(cache=True)
def _split(
    group: Ints,
    groups: int,
    volume_mw: Floats,
    price_per_mwh: Floats,
    relief: Floats,
    line_price_per_mwh: Floats,
) -> Floats:
    """Parts each group into those who lose, are indifferent and gain, and gives the new groups' totals.

    `relief` is [offer, line], per MW taken. `group` is renumbered in order, so if none splits it stays the same.
    """
    lines = len(line_price_per_mwh)
    totals, occurs = np.zeros((3 * groups, _RELIEF + lines)), np.zeros(3 * groups, np.bool_)
    for offer in range(len(group)):
        gain_per_mwh = -price_per_mwh[offer]
        for line in range(lines):
            gain_per_mwh += relief[offer, line] * line_price_per_mwh[line]
        part = (
            3 * group[offer]
            + (gain_per_mwh > -_INDIFFERENCE_PER_MWH)
            + (gain_per_mwh > _INDIFFERENCE_PER_MWH)
        )
        group[offer], occurs[part], mw = part, True, volume_mw[offer]
        totals[part, _COST] += price_per_mwh[offer] * mw
        totals[part, _VOLUME] += mw
        for line in range(lines):
            totals[part, _RELIEF + line] += relief[offer, line] * mw
    number = np.cumsum(occurs) - 1
    for offer in range(len(group)):
        group[offer] = number[group[offer]]
    return totals[occurs]


def _solve_groups(
    cost: Floats, volume_mw: Floats, relief_mw: Floats, wanted_mw: Floats
) -> tuple[Floats, Floats]:
    """Each group's accepted ratio, and the price of relief on each line.

    The variables are in MW, so that the solver's tolerance applies to prices whatever a group's size.
    """
    lines = len(wanted_mw)
    scale_mw = np.where(volume_mw > 0, volume_mw, 1.0)
    price_per_mwh = np.concatenate([cost / scale_mw, np.full(lines, SHORTFALL_PRICE_PER_MWH)])
    rows = -np.hstack([relief_mw / scale_mw, np.eye(lines)])
    if not all(np.isfinite(part).all() for part in (price_per_mwh, rows, wanted_mw)):
        raise ValueError("the aggregator's LP needs finite prices, volumes and reliefs")
    bounds_mw = np.array([np.zeros(len(cost) + lines), np.concatenate([volume_mw, np.full(lines, np.inf)])])
    optimum = minimise(
        "The aggregator's LP", price_per_mwh, sparse.csc_array(rows), -wanted_mw, bounds_mw, _DUAL_SIMPLEX
    )
    return (optimum.values[:-lines] / scale_mw).clip(0, 1), -optimum.duals


def as_bid(
    selection: OfferSelection, buses: Ints, name: str, participant: str, pricing: BlockPricing
) -> RedispatchBid | None:
    """The price recovers the prosumers' cost over the volume that the auction will charge."""
    used = np.abs(selection.bus_change_mw) > NEGLIGIBLE_MW
    if not used.any():
        return None
    bid = RedispatchBid(
        name=name,
        participant=participant,
        buses=buses[used].tolist(),
        change_mw=selection.bus_change_mw[used].tolist(),
        price_per_mwh=0.0,
    )
    price_per_mwh = selection.cost_per_hour / bid.charged_mw(pricing)
    # Under net pricing, a block that nearly balances has no price that the auction would take.
    return bid.replace(price_per_mwh=price_per_mwh) if abs(price_per_mwh) <= LARGEST_PRICE_PER_MWH else None
