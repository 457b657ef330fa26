"""One feeder's share of the operator's work, as a pure function that can run in another process."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from domain.core.events import Event
from domain.core.records import Bytes, Floats, Ints
from domain.grid.feeder import Feeder
from domain.grid.opf import SolverTimedOut
from domain.grid.settings import FeederSettings
from domain.markets.nem.network.events import LoadBrokeLimit, ProspectOffered, ShapingFellBack
from domain.markets.nem.network.later_steps import LaterStepRanges, carried_shares
from domain.markets.nem.network.regions import Regions
from domain.markets.nem.network.security import TOLERANCE
from domain.markets.nem.network.shaping import Shaping, shape

# As fine as the prospects that the cuts are worked out from.
_PERCENT_STEP = 4


@dataclass(frozen=True)
class FeederBid:
    """One aggregator's rows on the feeder, each at a different position `bus`."""

    bus: Ints
    regions: Regions
    prospect: ProspectOffered | None


@dataclass(frozen=True)
class FeederJob:
    """All that is needed to shape the bids on one feeder."""

    feeder: Feeder
    settings: FeederSettings
    feeder_bids: Sequence[FeederBid]
    time_limit_s: float  # for each solve


@dataclass(frozen=True)
class FeederOutcome:
    """What shaping one feeder gave. The first three are [side, row], with the bids' rows one after another."""

    depth_kw: Floats
    kvar_per_kw: Floats
    binding: Ints
    percent_cut: Bytes | None  # [side, bus, later step]
    notices: list[Event]
    timed_out: bool


def run_job(job: FeederJob) -> FeederOutcome:
    """Shape all the bids on one feeder together, and work out the cuts in its later steps."""
    bus = np.concatenate([feeder_bid.bus for feeder_bid in job.feeder_bids])
    regions = Regions.joined([feeder_bid.regions for feeder_bid in job.feeder_bids])
    shaping = shape(job.feeder, job.settings, bus, regions, job.time_limit_s)
    return FeederOutcome(
        shaping.depth_kw,
        shaping.kvar_per_kw,
        shaping.binding,
        _later_cuts(job),
        list(_notices(job.feeder, shaping)),
        isinstance(shaping.failure, SolverTimedOut),
    )


def _notices(feeder: Feeder, shaping: Shaping) -> Iterator[Event]:
    excess = np.nan_to_num(shaping.idle_levels - feeder.limits(), nan=np.inf, neginf=-1.0)
    if broken := np.count_nonzero(excess > TOLERANCE):
        constraint = feeder.constraint_name(int(excess.argmax())) if np.isfinite(excess.max()) else ""
        yield LoadBrokeLimit(
            feeder=feeder.name, constraint=constraint, excess_pu=excess.max(), limits_broken=int(broken)
        )
    if shaping.failure:
        yield ShapingFellBack(feeder=feeder.name, reason=str(shaping.failure))


def _later_cuts(job: FeederJob) -> Bytes | None:
    offered = [(feeder_bid.bus, feeder_bid.prospect) for feeder_bid in job.feeder_bids if feeder_bid.prospect]
    if not offered:
        return None
    shares = carried_shares(job.feeder, job.settings, LaterStepRanges.summing(job.feeder, offered))
    percent = 100 * (1 - shares.transpose(0, 2, 1)).clip(0, 1)
    return (np.rint(percent / _PERCENT_STEP) * _PERCENT_STEP).astype(np.uint8)
