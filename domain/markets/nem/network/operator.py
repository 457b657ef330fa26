"""The network operator's work for one interval. It sees bids by bus, and never a home."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from domain.core.events import OPERATOR, Event
from domain.core.records import Floats, Ints, Texts
from domain.grid.envelopes import Envelopes, limits_in_force, node_names
from domain.grid.feeder import NO_CONSTRAINT, Feeder
from domain.grid.settings import FeederSettings
from domain.markets.nem.bidding.bid import Bid
from domain.markets.nem.bidding.rounding import WATTS_IN_KW, rounded
from domain.markets.nem.network.events import BidCurtailed, BidShaped, LaterStepsLimited, ProspectOffered
from domain.markets.nem.network.feeder_job import FeederBid, FeederJob, FeederOutcome, run_job
from domain.markets.nem.network.regions import DIRECTION, SIDES, MeritOrder, Regions

FeederMapper = Callable[[Callable[[FeederJob], FeederOutcome], Sequence[FeederJob]], Iterable[FeederOutcome]]


@dataclass(frozen=True)
class NetworkOffer:
    """All that one aggregator tells the operator."""

    bid: Bid
    reactive_kvar: Floats | None = None
    prospect: ProspectOffered | None = None
    is_rounded: bool = False  # to whole watts, as its shaped bid must then be


class NetworkOperator:
    """Holds each aggregator's bid while envelopes and then feeders cut it back."""

    def __init__(self, offers: Mapping[str, NetworkOffer]) -> None:
        self._accounts = {name: _Account(offer) for name, offer in offers.items()}
        self._notices: list[Event] = []
        self.timed_out: list[str] = []

    def apply_envelopes(self, publications: Sequence[Envelopes], edges_s: Ints) -> None:
        """Cut the bids to each bus's operating envelope, which its aggregators share in merit order."""
        accounts = list(self._accounts.values())
        regions = Regions.joined([account.regions for account in accounts])
        names = np.concatenate([node_names(account.bid.feeder, account.bid.bus) for account in accounts])
        nodes, node = np.unique(names, return_inverse=True)
        limit_kw = limits_in_force(publications, nodes, edges_s)[:, :, 0]
        depth_kw = regions.depth_kw
        for side in SIDES:
            extreme_kw = np.bincount(node, DIRECTION[side] * regions.idle_kw + depth_kw[side])
            depth_kw[side] = MeritOrder(regions, node, side).depth_after(extreme_kw - limit_kw[side])
        reasons = np.strings.add("the operating envelope of bus ", names).astype(object)
        first = 0
        for account in accounts:
            rows = np.arange(len(account.bid.bus))
            account.restrict(rows, depth_kw[:, first + rows], np.tile(reasons[first + rows], (2, 1)))
            account.regions = Regions.of(account.bid, account.offer.reactive_kvar)
            first += len(rows)

    def apply_feeders(
        self, feeders: Sequence[Feeder], settings: FeederSettings, time_limit_s: float, mapper: FeederMapper
    ) -> None:
        """Cut the bids to what each feeder can carry. `mapper` runs the feeders' jobs, in parallel or not."""
        jobs, seating = [], []
        for feeder in feeders:
            seats = [
                (account, rows) for account in self._accounts.values() if len(rows := account.rows_on(feeder))
            ]
            if seats:
                feeder_bids = [account.feeder_bid(feeder, rows) for account, rows in seats]
                jobs.append(FeederJob(feeder, settings, feeder_bids, time_limit_s))
                seating.append(seats)
        for job, seats, outcome in zip(jobs, seating, mapper(run_job, jobs), strict=True):
            self._take(job, seats, outcome)

    def events(self) -> Iterator[tuple[str, Event]]:
        """The operator's notices and its answers to the aggregators, each with the party that it belongs to."""
        yield from ((OPERATOR, notice) for notice in self._notices)
        for name, account in self._accounts.items():
            yield from ((name, event) for event in account.events())

    def _take(self, job: FeederJob, seats: list[tuple["_Account", Ints]], outcome: FeederOutcome) -> None:
        self._notices += outcome.notices
        if outcome.timed_out:
            self.timed_out.append(job.feeder.title)
        first = 0
        for (account, rows), feeder_bid in zip(seats, job.feeder_bids, strict=True):
            own = slice(first, first + len(rows))
            account.restrict(rows, outcome.depth_kw[:, own], _names(job.feeder, outcome.binding[:, own]))
            account.kvar_per_kw[:, rows] = outcome.kvar_per_kw[:, own]
            if outcome.percent_cut is not None and feeder_bid.prospect is not None:
                account.percent_cut[:, rows] = outcome.percent_cut[:, feeder_bid.bus]
            first += len(rows)


def _names(feeder: Feeder, binding: Ints) -> np.ndarray:
    limits, index = np.unique(binding, return_inverse=True)
    names = [
        "the feeder's limits" if limit == NO_CONSTRAINT else feeder.constraint_name(limit) for limit in limits
    ]
    place = f" of {feeder.title}" if feeder.name else ""
    return np.array([name + place for name in names], dtype=object)[index.reshape(binding.shape)]


class _Account:
    """One aggregator's bid as cut so far, and why. Arrays are [side, row]."""

    def __init__(self, offer: NetworkOffer) -> None:
        self.offer, self.regions = offer, Regions.of(offer.bid, offer.reactive_kvar)
        self._raw_depth_kw = self.regions.depth_kw
        self._depth_kw = self._raw_depth_kw.copy()
        self._reasons = np.full(self._depth_kw.shape, "", dtype=object)
        self.kvar_per_kw = np.zeros(self._depth_kw.shape, np.float32)
        steps = len(offer.prospect.edges_s) - 1 if offer.prospect else 0
        self.percent_cut = np.zeros((*self._depth_kw.shape, steps), np.uint8)

    @property
    def bid(self) -> Bid:
        raw, cut = self.offer.bid, self._depth_kw < self._raw_depth_kw
        if not cut.any():
            return raw
        depth_kw = np.where(cut, self._depth_kw, np.inf)
        if self.offer.is_rounded:
            depth_kw = np.floor(depth_kw * WATTS_IN_KW + 1e-6) / WATTS_IN_KW
        high_kw, low_kw = raw.idle_kw + DIRECTION[:, None] * depth_kw
        return (
            rounded(raw.clipped(low_kw, high_kw)) if self.offer.is_rounded else raw.clipped(low_kw, high_kw)
        )

    def rows_on(self, feeder: Feeder) -> Ints:
        order, names = self._by_feeder
        return order[names.searchsorted(feeder.name) : names.searchsorted(feeder.name, "right")]

    @cached_property
    def _by_feeder(self) -> tuple[Ints, Texts]:
        order = self.offer.bid.feeder.argsort(kind="stable")
        return order, self.offer.bid.feeder[order]

    def feeder_bid(self, feeder: Feeder, rows: Ints) -> FeederBid:
        prospect = self.offer.prospect
        bus = feeder.positions(self.offer.bid.bus[rows])
        return FeederBid(bus, self.regions.select(rows), prospect.select(rows) if prospect else None)

    def restrict(self, rows: Ints, depth_kw: Floats, reasons: np.ndarray) -> None:
        tighter = depth_kw < self.regions.select(rows).depth_kw
        self._depth_kw[:, rows] = np.where(tighter, depth_kw, self._depth_kw[:, rows])
        self._reasons[:, rows] = np.where(tighter, reasons, self._reasons[:, rows])

    def events(self) -> Iterator[Event]:
        cut_kw = self._raw_depth_kw - self._depth_kw
        if self.offer.is_rounded:
            cut_kw = np.ceil(cut_kw * WATTS_IN_KW - 1e-6) / WATTS_IN_KW + 0.0
        if len(rows := np.flatnonzero(cut_kw.any(axis=0))):
            reasons = self._reasons[:, rows]
            constraints = tuple(sorted(set(reasons.flat) - {""}))
            index = {name: position for position, name in enumerate(constraints)}
            constraint = np.array([[index.get(reason, -1) for reason in side] for side in reasons])
            yield BidCurtailed(
                row=rows,
                cut_kw=cut_kw[:, rows].astype(np.float32),
                constraints=constraints,
                constraint=constraint,
            )
        yield BidShaped(bid=self.bid, kvar_per_kw=self.kvar_per_kw if self.kvar_per_kw.any() else None)
        if prospect := self.offer.prospect:
            raw = self.offer.bid
            yield LaterStepsLimited(
                feeder=raw.feeder, bus=raw.bus, edges_s=prospect.edges_s, percent_cut=self.percent_cut
            )
