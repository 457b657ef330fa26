"""Limits for the steps after the one being bid, which the next run plans within. (5c)"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from domain.core.records import Floats, Ints
from domain.grid.feeder import OVERLOAD, Feeder
from domain.grid.power_flow import power_flow
from domain.grid.settings import FeederSettings
from domain.markets.nem.network.events import ProspectOffered
from domain.markets.nem.network.regions import DIRECTION
from domain.markets.nem.network.security import widened
from domain.markets.nem.network.shaping import estimate_cut, ratio, secure_limits

# Of the mean depth of a bus. Shares are rounded far more coarsely afterwards.
_TOLERANCE = 2e-3


class LaterStepRanges(NamedTuple):
    """What each bus could do in each later step, with every aggregator's homes added up."""

    idle_kw: Floats  # [step, bus]
    depth_kw: Floats  # [side, step, bus]
    reactive_kvar: Floats  # [step, bus]

    @classmethod
    def summing(cls, feeder: Feeder, offered: Sequence[tuple[Ints, ProspectOffered]]) -> "LaterStepRanges":
        """From each aggregator's prospect, with the position of each of its rows in the feeder."""
        totals = np.zeros((4, len(feeder), len(offered[0][1].edges_s) - 1))
        for bus, prospect in offered:
            curves = (
                prospect.idle_kw,
                prospect.export_depth_kw,
                prospect.import_depth_kw,
                prospect.reactive_kvar,
            )
            for total, curve in zip(totals, curves, strict=True):
                if curve is not None:
                    total[bus] += curve.values
        by_step = totals.transpose(0, 2, 1)
        return cls(by_step[0], by_step[1:3], by_step[3])


def carried_shares(feeder: Feeder, settings: FeederSettings, prospect: LaterStepRanges) -> Floats:
    """[side, step, bus]: how much of its depth the feeder can carry. Nothing, in a step that has no solution."""
    # Forecasts are coarser than steps, so runs of steps are the same problem.
    flat = np.hstack([prospect.idle_kw, *prospect.depth_kw, prospect.reactive_kvar])
    differs = np.concatenate([[True], (flat[1:] != flat[:-1]).any(axis=1)])
    idle_kw, depth_kw = prospect.idle_kw[differs], prospect.depth_kw[:, differs]

    limits = widened(secure_limits(feeder, settings), power_flow(feeder, idle_kw).levels)
    shares = np.empty(depth_kw.shape)
    for side, direction in enumerate(DIRECTION):
        reach_kw = direction * depth_kw[side]
        kvar_per_kw = np.zeros(reach_kw.shape)
        if settings.reactive_support:
            slope = np.minimum(
                ratio(prospect.reactive_kvar[differs], depth_kw[side]), feeder.steepest_support
            )
            # Support against the power helps voltage and adds to current.
            overloads = (power_flow(feeder, idle_kw + reach_kw, -slope * reach_kw).excess(limits) > 0)[
                :, OVERLOAD
            ]
            kvar_per_kw = np.where(overloads.any(axis=1, keepdims=True), 0.0, -slope)
        tolerance_kw = max(_TOLERANCE * depth_kw[side].mean(), 1e-5)
        result = estimate_cut(
            feeder, idle_kw, reach_kw, limits, settings.curtailment, kvar_per_kw, tolerance_kw
        )
        cut = ratio(idle_kw + reach_kw - result.power_kw, reach_kw)
        shares[side] = np.where(result.solved[:, None], 1 - cut, 0.0)
    return shares[:, differs.cumsum() - 1]
