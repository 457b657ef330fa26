"""The aggregator's side of the network exchange: what it tells the operator, and how it obeys the answer."""

import numpy as np
from scipy import sparse

from domain.assets.homes import Homes
from domain.core.records import Floats, Ints
from domain.core.series import rows_of
from domain.grid.envelopes import node_names
from domain.markets.nem.bidding.set_points import SetPoints
from domain.markets.nem.events import OffersMade
from domain.markets.nem.network.coarse import CoarseCurves
from domain.markets.nem.network.events import (
    BidShaped,
    LaterStepsLimited,
    ProspectOffered,
    ReactivePowerAssigned,
)
from domain.markets.nem.network.regions import DIRECTION

_NOTHING = 1e-9


def headroom_kvar(homes: Homes, pv_kw: Floats) -> Floats:
    """[home, step]: Σ √(S² − P²) over a home's inverters, each at the most power that it could be asked for.

    So P² + Q² ≤ S² holds for each inverter wherever the bid clears. (1b), (1k)
    """
    battery_kvar = np.sqrt(np.maximum(homes.battery_kva**2 - homes.battery_kw**2, 0.0))
    own_kvar = np.sqrt(np.maximum(homes.pv_kva[:, None] ** 2 - pv_kw**2, 0.0)) + battery_kvar[:, None]
    if homes.hybrid_kva is None:
        return own_kvar
    shared_kvar = np.sqrt(
        np.maximum(homes.hybrid_kva[:, None] ** 2 - (pv_kw + homes.battery_kw[:, None]) ** 2, 0.0)
    )
    return np.where(np.isfinite(shared_kvar), shared_kvar, own_kvar)


def assign_reactive(shaped: BidShaped, made: OffersMade, set_points: SetPoints) -> ReactivePowerAssigned:
    """Each bus's reactive power under the operator's rule, shared among its homes by their headroom."""
    homes = made.homes
    power_kw = set_points.net_kw(made.load_kw, made.pv_kw)
    cases_kw = power_kw, power_kw + set_points.raise_kw, power_kw - set_points.lower_kw
    node_kvar = shaped.reactive_kvar(np.array([homes.sum_by_node(case_kw) for case_kw in cases_kw]))
    home_headroom_kvar = headroom_kvar(homes, made.pv_kw[:, None])[:, 0]
    used = np.clip(node_kvar / np.maximum(homes.sum_by_node(home_headroom_kvar), _NOTHING), -1.0, 1.0)
    steady, raised, lowered = (used[:, homes.nodes[2]] * home_headroom_kvar).astype(np.float32)
    return ReactivePowerAssigned(
        reactive_kvar=steady, raise_kvar=raised - steady, lower_kvar=lowered - steady
    )


def prospect_of(
    homes: Homes, edges_s: Ints, load_kw: Floats, pv_kw: Floats, reactive: bool
) -> ProspectOffered:
    """What each bus could do in later steps, from forecasts [home, step] of the steps between `edges_s`."""
    export_kw, import_kw = _depths_kw(homes, load_kw, pv_kw)
    return ProspectOffered(
        edges_s=edges_s,
        idle_kw=CoarseCurves.of(-_by_node(homes, load_kw)),
        export_depth_kw=CoarseCurves.of(_by_node(homes, export_kw)),
        import_depth_kw=CoarseCurves.of(_by_node(homes, import_kw)),
        reactive_kvar=CoarseCurves.of(_by_node(homes, headroom_kvar(homes, pv_kw))) if reactive else None,
    )


def shares_of_limits(
    homes: Homes, limited: LaterStepsLimited, edges_s: Ints, load_kw: Floats, pv_kw: Floats
) -> Floats:
    """[side, home, step]: export and import limits, inf for none. Homes at a bus lose the same share.

    The first step has none, since the operator is about to shape it afresh. A step takes the cut of the
    earlier run's step that holds its middle.
    """
    steps = len(limited.edges_s) - 1
    step = np.searchsorted(limited.edges_s, (edges_s[:-1] + edges_s[1:]) // 2, side="right") - 1
    step[0] = -1
    feeder, bus, node = homes.nodes
    row = rows_of(node_names(feeder, bus), node_names(limited.feeder, limited.bus))
    # Index -1 and one past the end both find the padding, which cuts nothing.
    padded = np.zeros((2, len(limited.bus) + 1, steps + 1), np.uint8)
    padded[:, :-1, :-1] = limited.percent_cut
    percent_cut, limits_kw = padded[:, :, step], np.full((2, *load_kw.shape), np.inf)
    for side, depth_kw in enumerate(_depths_kw(homes, load_kw, pv_kw)):
        if (cut := np.flatnonzero(percent_cut[side].any(axis=0))).size:
            own = percent_cut[side][:, cut][row[node]]
            limit_kw = (1 - own / 100) * depth_kw[:, cut] - DIRECTION[side] * load_kw[:, cut]
            limits_kw[side][:, cut] = np.where(own > 0, limit_kw, np.inf)
    return limits_kw


def shares_of_envelopes(homes: Homes, node_limit_kw: Floats, load_kw: Floats, pv_kw: Floats) -> Floats:
    """As `shares_of_limits`, from the limits [side, node, step] of buses, as if no one else were there."""
    limits_kw = np.full((2, *load_kw.shape), np.inf)
    for side, (depth_kw, idle_kw) in enumerate(
        zip(_depths_kw(homes, load_kw, pv_kw), (-load_kw, load_kw), strict=True)
    ):
        room_kw = np.maximum(node_limit_kw[side] - _by_node(homes, idle_kw), 0.0)
        kept = np.minimum(room_kw / np.maximum(_by_node(homes, depth_kw), _NOTHING), 1.0)[homes.nodes[2]]
        limits_kw[side, :, 1:] = np.where(kept < 1, idle_kw + kept * depth_kw, np.inf)[:, 1:]
    return limits_kw


def _depths_kw(homes: Homes, load_kw: Floats, pv_kw: Floats) -> tuple[Floats, Floats]:
    """How far above and below its load each home could go, whatever its battery then holds.

    Leaving the plan out is what keeps limits steady: a plan that obeyed them would make them vanish.
    """
    battery_kw = np.where(homes.has_battery, homes.battery_kw, 0.0)[:, None]
    export_kw = np.minimum(pv_kw + battery_kw, homes.export_limit_kw[:, None] + load_kw)
    import_kw = np.minimum(battery_kw, homes.import_limit_kw[:, None] - load_kw)
    return np.maximum(export_kw, 0.0), np.maximum(import_kw, 0.0)


def _by_node(homes: Homes, values: Floats) -> Floats:
    feeders, _, node = homes.nodes
    homes_at = sparse.csc_array(
        (np.ones(len(node)), node, np.arange(len(node) + 1)), (len(feeders), len(node))
    )
    return homes_at @ values
