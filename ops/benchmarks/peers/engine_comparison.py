"""Our dispatch engine beside nempy and beside AEMO's own prices, on a directory of AEMO's tables."""

import time
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from domain.assets.membership import Membership
from domain.core.event_index import EventIndex
from domain.core.intervals import Interval
from domain.core.known import Known
from domain.core.nem_time import MARKET_TIME
from domain.core.records import Floats
from domain.markets.nem.bidding.price_limits import price_limits
from domain.markets.nem.dispatch_engine.dispatch import dispatch
from domain.markets.nem.dispatch_engine.events import RegionTotalsPublished
from domain.markets.nem.dispatch_engine.market import ENERGY, DispatchMarket
from domain.markets.nem.dispatch_engine.recorded_market import recorded_market, recorded_table
from ops.benchmarks.peers import nempy_dispatch
from pipelines.feeds.publications import to_facts
from pipelines.feeds.reader import read_data
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.source import read_source

SAME_PRICE_PER_MWH = 1e-4
_NUDGE_MW = 1e-3


@dataclass(frozen=True)
class PriceAgreement:
    """One interval in both engines."""

    cost_difference_per_hour: float
    prices: int
    prices_not_unique: int  # they differ, but both are valid duals
    prices_wrong: int
    our_seconds: float
    nempy_seconds: float


class Comparison:
    """The same tables, read once by our feeds and once for nempy."""

    def __init__(self, directory: Path) -> None:
        paths = sorted(directory.iterdir())
        self._contents = [read_data(read_source(path), DataOptions(), None) for path in paths]
        self._known = self._known_in("NSW1")
        self._tables = nempy_dispatch.Tables(directory)
        self.interval_ends = self._tables.interval_ends

    def _known_in(self, region: str) -> Known:
        return Known(
            EventIndex.of(
                [fact for file in self._contents for fact in to_facts(file, region, Membership.of([]), None)]
            )
        )

    def with_nempy(self, interval_end: str) -> PriceAgreement:
        """Each is timed from its own prepared inputs, ours with the FCAS enablement rules still to apply."""
        interval = _interval(interval_end)
        market, inputs = recorded_market(self._known, interval)[0], self._tables.inputs(interval_end)
        _, cap_per_mwh = price_limits(interval.start)
        started = time.process_time()
        ours = dispatch(market, cap_per_mwh)
        between = time.process_time()
        theirs = nempy_dispatch.dispatch(inputs, cap_per_mwh)
        ended = time.process_time()
        their_prices = nempy_dispatch.prices_per_mwh(theirs)
        valid = []
        for (row, column), price in np.ndenumerate(ours.marginal_price_per_mwh):
            service = str(ours.services[row])
            their_price = their_prices[service, str(market.regions[column])]
            if abs(price - their_price) > SAME_PRICE_PER_MWH:
                lowest, highest = _price_range(market, cap_per_mwh, service, column)
                valid.append(lowest <= min(price, their_price) and max(price, their_price) <= highest)
        return PriceAgreement(
            cost_difference_per_hour=abs(ours.cost_per_hour - theirs.objective_value),
            prices=ours.marginal_price_per_mwh.size,
            prices_not_unique=sum(valid),
            prices_wrong=len(valid) - sum(valid),
            our_seconds=between - started,
            nempy_seconds=ended - between,
        )

    def errors_per_mwh(self) -> dict[str, Floats]:
        """|ours − AEMO's| as [interval, service, region], as things that the engine leaves out are put back."""
        errors: dict[str, list[Floats]] = {}
        regions: dict[str, Known] = {}
        for interval in map(_interval, self.interval_ends):
            market, limits_per_mwh = recorded_market(self._known, interval)[0], price_limits(interval.start)
            regions = regions or {region: self._known_in(region) for region in market.regions.tolist()}
            net_export_mw = recorded_table(self._known, RegionTotalsPublished, interval).net_export_mw
            for name, variant in _variants(market, net_export_mw).items():
                result = dispatch(variant, limits_per_mwh[1])
                series = [_series_name(service) for service in result.services.tolist()]
                actual = np.hstack(
                    [known.series("nem_dispatch", series, interval, 5) for known in regions.values()]
                )
                errors.setdefault(name, []).append(np.abs(result.prices_within(*limits_per_mwh) - actual))
        return {name: np.array(values) for name, values in errors.items()}


def _interval(end: str) -> Interval:
    moment = datetime.strptime(end, "%Y/%m/%d %H:%M:%S").replace(tzinfo=MARKET_TIME)
    return Interval.of(moment - timedelta(minutes=5), 5)


def _series_name(service: str) -> str:
    return "energy_price" if service == ENERGY else f"{service[:5]}_{service[5:]}_price".lower()


def _price_range(
    market: DispatchMarket, cap_per_mwh: float, service: str, region: int
) -> tuple[float, float]:
    """The duals that are valid: from what a little less would save to what a little more would cost."""

    def cost_per_hour(nudge_mw: float) -> float:
        wanted = market.requirements
        demand_mw = market.demand_mw + nudge_mw * (service == ENERGY) * (
            market.regions == market.regions[region]
        )
        required_mw = wanted.required_mw + nudge_mw * (
            (wanted.service == service) & wanted.regions[:, region]
        )
        nudged = market.replace(demand_mw=demand_mw, requirements=wanted.replace(required_mw=required_mw))
        return dispatch(nudged, cap_per_mwh).cost_per_hour

    lowest, highest = np.diff([cost_per_hour(step * _NUDGE_MW) for step in (-1, 0, 1)]) / _NUDGE_MW
    return lowest - 10 * SAME_PRICE_PER_MWH, highest + 10 * SAME_PRICE_PER_MWH


def _variants(market: DispatchMarket, net_export_mw: Floats) -> dict[str, DispatchMarket]:
    closed_mw = np.zeros(len(market.interconnectors.name))
    actual_flows = market.replace(
        demand_mw=market.demand_mw + net_export_mw,
        interconnectors=market.interconnectors.replace(min_flow_mw=closed_mw, max_flow_mw=closed_mw),
    )
    return {
        "as the engine clears": market,
        "with AEMO's interconnector losses": market.replace(
            demand_mw=market.demand_mw * (1 + net_export_mw.sum() / market.demand_mw.sum())
        ),
        "with AEMO's flows and losses": actual_flows,
        "with those, and reserve shared between regions": _with_shared_reserve(actual_flows),
    }


def _with_shared_reserve(market: DispatchMarket) -> DispatchMarket:
    services, position = np.unique(market.requirements.service, return_inverse=True)
    shared = market.requirements.replace(
        service=services,
        regions=np.ones((len(services), len(market.regions)), dtype=bool),
        required_mw=np.bincount(position, market.requirements.required_mw),
    )
    return market.replace(requirements=shared)
