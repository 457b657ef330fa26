"""The congestion market's run kinds, which any strategy can add to its own."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from functools import partial

from domain.intervals import Interval
from domain.portfolio import Portfolio
from domain.records import Floats
from domain.redispatch.batteries import Spare
from domain.redispatch.settings import GridSettings, RedispatchSettings
from pipelines.runs.model import Context, RunKind, Scope, Step, at_end, with_foresight
from pipelines.runs.redispatch.bidding import bid_from_homes, bid_from_prosumers
from pipelines.runs.redispatch.clearing import activate, hold_auction
from pipelines.runs.redispatch.flows import call_early, foresee
from pipelines.runs.redispatch.settlement import SETTLE_STEP, measure_homes, settle

CALL_NOTICE = timedelta(minutes=45)
AUCTION_NOTICE = timedelta(minutes=15)


@dataclass(frozen=True)
class Host:
    """The market that runs the homes' batteries the rest of the time."""

    spare: Callable[[Context], Spare]
    battery_kw: Callable[[Context], Floats]  # each one's actual mean power; NotReady until that is known
    simulation: tuple[Step, ...] = ()  # for a host with no runs of its own
    settlement_kind: str = "congestion-settlement"


def congestion_kinds(host: Host) -> tuple[RunKind, ...]:
    """They have no intervals in a portfolio without a [grid]."""
    return (
        RunKind(
            "congestion-call",
            (Step("call-bids", call_early, Scope.OPERATOR, hindsight=with_foresight),),
            _intervals,
            clock=lambda _, interval: interval.start - CALL_NOTICE,
        ),
        RunKind(
            "congestion",
            (
                Step("foresee", foresee, Scope.OPERATOR, hindsight=with_foresight),
                Step("bid-from-homes", partial(bid_from_homes, host.spare)),
                Step("bid-from-prosumers", bid_from_prosumers, Scope.OPERATOR),
                Step("auction", hold_auction, Scope.OPERATOR),
                Step("activate", activate, Scope.OPERATOR),
            ),
            _intervals,
            clock=lambda _, interval: interval.start - AUCTION_NOTICE,
            gate=lambda _, interval: interval.start,
        ),
        RunKind(
            "congestion-delivery",
            (
                *host.simulation,
                Step("measure-homes", partial(measure_homes, host.battery_kw), hindsight=True),
            ),
            _intervals,
            clock=at_end,
            follows="congestion",
        ),
        RunKind(
            host.settlement_kind,
            (Step(SETTLE_STEP, settle, Scope.OPERATOR, hindsight=True),),
            _intervals,
            clock=at_end,
            revisable=True,
        ),
    )


def _intervals(portfolio: Portfolio, period: Interval) -> list[Interval]:
    if not portfolio.has(GridSettings):
        return []
    return period.steps(portfolio.settings(RedispatchSettings).interval_minutes)
