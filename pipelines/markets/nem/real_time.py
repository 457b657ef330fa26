"""Following a bid through its interval: the operator secures each bus's range, and the homes share it out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from typing import TypeVar

import numpy as np

from domain.assets.home_model import HomeModel, fixed_pv_kw
from domain.core.events import Fact
from domain.core.intervals import Interval
from domain.core.local_clock import step_edges_s
from domain.core.records import Flags, Floats, Record
from domain.core.series import rows_of
from domain.core.trading import trades_on_paper
from domain.forecasting.home_power import last_known
from domain.grid.envelopes import node_names
from domain.markets.nem.bidding.set_points import SetPoints
from domain.markets.nem.delivery import DispatchedHomes
from domain.markets.nem.events import (
    FleetMetered,
    HomesForecast,
    MeterRanges,
    OffersMade,
    SetPointsIssued,
    SetPointsRevised,
)
from domain.markets.nem.network.events import RangesSecured, ReactivePowerAssigned
from domain.markets.nem.settings import INTERVAL_MINUTES, RollingSettings
from pipelines.engine.model import Context, Scope, Step, View
from pipelines.fleet.devices import actual_stays
from pipelines.fleet.households import home_power
from pipelines.fleet.readings import TEMPERATURE
from pipelines.fleet.state import LOOK_BACK_MINUTES
from pipelines.markets.nem.network.grid import enforced_settings, envelopes_at_gate, envelopes_of, feeders_of
from pipelines.markets.nem.network.limits import connection_limits
from pipelines.markets.nem.tariffs import charges_of

R = TypeVar("R", bound=Record)

# A smaller change than this is not worth a new instruction.
_SMALLEST_REVISION_KW = 0.05


def dispatched_homes(
    view: View,
    made: OffersMade,
    set_points: SetPoints,
    stored_kwh: Floats,
    loads_kwh: Floats | None,
    power_kw: Floats | None = None,
) -> DispatchedHomes:
    """The homes with their set-points, under the load and PV in `power_kw`, or else those that the bid expected."""
    load_kw, pv_kw = (made.load_kw, made.pv_kw) if power_kw is None else power_kw
    homes, offers, edges_s = made.homes, made.offers, step_edges_s(view.interval, INTERVAL_MINUTES)
    limits_kw, charges = (
        connection_limits(view, homes, edges_s.astype(np.int64)),
        charges_of(view, homes, edges_s),
    )
    return DispatchedHomes(
        HomeModel(made.fleet, load_kw[:, None], pv_kw[:, None], limits_kw[0], limits_kw[1], charges),
        view.interval,
        set_points,
        stored_kwh,
        sustain_hours=view.settings(RollingSettings).sustain_minutes / 60,
        controllable=offers.raise_ceiling_kw > offers.lower_floor_kw,
        loads_kwh=loads_kwh,
        stays=made.loads.stays if made.loads else None,
        outdoor_c=made.loads.outdoor_c[0] if made.loads else np.nan,
    )


@dataclass(frozen=True)
class AggregatorDispatch:
    """One aggregator's set-points for the view's interval, and what its homes met."""

    view: View
    made: OffersMade
    issued: SetPointsIssued
    read_kw: Floats  # [load or PV, home]; NaN where the forecast must stand in

    @classmethod
    def as_it_went(cls, view: View) -> "AggregatorDispatch | None":
        """Under the whole interval's load and PV."""
        return cls._of(
            view, lambda made: home_power(view.known, made.homes, view.interval, INTERVAL_MINUTES)[:, :, 0]
        )

    @classmethod
    def as_reported(cls, view: View) -> "AggregatorDispatch | None":
        """Under each home's latest report."""
        lately = Interval(view.interval.start - timedelta(minutes=LOOK_BACK_MINUTES), view.interval.end)
        return cls._of(view, lambda made: last_known(home_power(view.known, made.homes, lately, 1))[0])

    @classmethod
    def _of(cls, view: View, read: Callable[[OffersMade], Floats]) -> "AggregatorDispatch | None":
        if (issued := view.known.covering(SetPointsIssued, view.interval)) is None:
            return None
        made = view.known.require(OffersMade, view.interval)
        return cls(view, made, issued.event, read(made))

    @cached_property
    def homes(self) -> DispatchedHomes:
        """Cars come and go as their chargers report, and otherwise as they really did."""
        view, made, issued = self.view, self.made, self.issued
        loads_kwh = issued.loads.start_kwh if issued.loads else None
        power_kw = np.where(np.isnan(self.read_kw), [made.load_kw, made.pv_kw], self.read_kw)
        actual = dispatched_homes(view, made, issued.set_points, issued.stored_kwh, loads_kwh, power_kw)
        if made.loads is None:
            return actual
        outdoor_c = view.known.series(TEMPERATURE.feed, [TEMPERATURE.name], view.interval, INTERVAL_MINUTES)[
            0, 0
        ]
        actual = replace(
            actual, outdoor_c=actual.outdoor_c if np.isnan(outdoor_c + actual.outdoor_c) else outdoor_c
        )
        if view.known.require(HomesForecast, view.interval).has_telemetry:
            return actual
        return replace(actual, stays=actual_stays(view, made.loads.evs, view.interval))

    def ranges(self, secured: RangesSecured | None) -> MeterRanges:
        """Each home's target and range, within what the operator has secured."""
        homes, holds_target = self.made.homes, self.view.settings(RollingSettings).follow == "target"
        cleared_kw = (
            homes.sum_by_node(self.issued.set_points.net_kw(self.made.load_kw, self.made.pv_kw))
            if holds_target
            else None
        )
        return self.homes.ranges(cleared_kw, *(secured.for_rows(len(homes.nodes[0])) if secured else ()))

    def secured_ranges(self) -> MeterRanges:
        """Within the operator's last word for the interval."""
        secured = self.view.known.covering(RangesSecured, self.view.interval)
        return self.ranges(secured.event if secured else None)


def is_tracked(view: View) -> bool:
    """Whether the homes' targets matter in the view's interval, because of a network or a cleared power to hold."""
    follow = view.settings(RollingSettings).follow
    has_network = enforced_settings(view) is not None or (
        not view.portfolio.ignore_network and bool(envelopes_of(view, "bus", view.interval))
    )
    return follow == "target" or (follow == "range" and has_network)


def instructions(view: View) -> tuple[SetPointsIssued, dict[str, Floats]] | None:
    """The reader's set-points for the view's interval, and each home's latest value of every field."""
    if (issued := view.known.covering(SetPointsIssued, view.interval)) is None:
        return None
    made, set_points = view.known.require(OffersMade, view.interval), issued.event.set_points
    target_kw = set_points.net_kw(made.load_kw, made.pv_kw)
    lowest_kw, highest_kw = target_kw - set_points.lower_kw, target_kw + set_points.raise_kw
    if not is_tracked(view):
        edges_s = step_edges_s(view.interval, INTERVAL_MINUTES).astype(np.int64)
        highest_kw, lowest_kw = connection_limits(view, made.homes, edges_s)[:, :, 0] * [[1], [-1]]
    columns = _columns(
        set_points, MeterRanges(target_kw=target_kw, lowest_kw=lowest_kw, highest_kw=highest_kw)
    )
    for fact in view.known.between(SetPointsRevised, view.interval):
        rows = rows_of(fact.event.homes, issued.event.homes)
        for name, values in _columns(fact.event.set_points, fact.event.ranges).items():
            columns[name][rows] = values
    return issued.event, columns


def _columns(set_points: SetPoints, ranges: MeterRanges) -> dict[str, Floats]:
    return {name: np.array(values) for name, values in (*set_points, *ranges) if values is not None}


def _secure_as_it_went(context: Context) -> Iterator[Fact[RangesSecured]]:
    """Simulated homes are taken to report without delay. Real ones were secured while the interval ran."""
    known, interval = context.known, context.interval
    if trades_on_paper(context.portfolio) and not (
        known.headers(FleetMetered, interval) or known.headers(RangesSecured, interval)
    ):
        yield from _secure(context, AggregatorDispatch.as_it_went)


def _secure(
    context: Context, read: Callable[[View], AggregatorDispatch | None] = AggregatorDispatch.as_reported
) -> Iterator[Fact[RangesSecured]]:
    if context.settings(RollingSettings).follow == "set-points" or context.portfolio.ignore_network:
        return
    feeders, has_envelopes = feeders_of(context), bool(envelopes_of(context, "bus", context.interval))
    if not (feeders or has_envelopes):
        return
    # The compiled sweeps load only for portfolios that have a network.
    from domain.markets.nem.network.real_time import BusPower, within_envelopes, within_feeder

    dispatched = {name: own for name in context.aggregators if (own := read(context.acting_for(name)))}
    if not dispatched:
        return
    power = BusPower.joined([BusPower(*_by_bus(own)) for own in dispatched.values()])
    nodes_of = [own.made.homes.nodes for own in dispatched.values()]
    on, bus = np.concatenate([each[0] for each in nodes_of]), np.concatenate([each[1] for each in nodes_of])
    lowest_kw, highest_kw = np.full(len(bus), -np.inf), np.full(len(bus), np.inf)
    if has_envelopes:
        nodes, node = np.unique(node_names(on, bus), return_inverse=True)
        lowest_kw, highest_kw = within_envelopes(
            power, node, *envelopes_at_gate(context, context.interval, nodes)
        )
        power = power.within(lowest_kw, highest_kw)
    for feeder in feeders.values():
        if len(rows := np.flatnonzero(on == feeder.name)):
            low_kw, high_kw = within_feeder(power.select(rows), feeder, feeder.positions(bus[rows]))
            lowest_kw[rows], highest_kw[rows] = (
                np.maximum(lowest_kw[rows], low_kw),
                np.minimum(highest_kw[rows], high_kw),
            )
    ends = np.cumsum([len(own.made.homes.nodes[0]) for own in dispatched.values()])[:-1]
    for name, low_kw, high_kw in zip(
        dispatched, np.split(lowest_kw, ends), np.split(highest_kw, ends), strict=True
    ):
        rows = np.flatnonzero(np.isfinite(low_kw) | np.isfinite(high_kw))
        secured = RangesSecured(row=rows, lowest_kw=low_kw[rows], highest_kw=high_kw[rows])
        earlier = context.known.covering(RangesSecured, context.interval, party=name)
        if not earlier.event.equals(secured) if earlier else len(rows):
            yield context.fact(secured, party=name)


def _by_bus(dispatch: AggregatorDispatch) -> tuple[Floats, ...]:
    """The fields of `BusPower`: all that an aggregator tells the operator."""
    homes, ranges, actual = dispatch.made.homes, dispatch.ranges(None), dispatch.homes
    resting_kw = (fixed_pv_kw(homes, actual.model.pv_kw) - actual.model.load_kw)[:, 0]
    idle_kw = np.clip(resting_kw, actual.reach.least_kw, actual.reach.most_kw)
    reactive_kvar = np.zeros((3, len(homes.nodes[0])))
    if assigned := dispatch.view.known.covering(ReactivePowerAssigned, dispatch.view.interval):
        steady, raised, lowered = (homes.sum_by_node(kvar) for _, kvar in assigned.event)
        reactive_kvar = np.array([steady, steady + raised, steady + lowered])
    return *(
        homes.sum_by_node(kw) for kw in (ranges.target_kw, ranges.highest_kw, ranges.lowest_kw, idle_kw)
    ), reactive_kvar


def _revise(context: Context) -> Iterator[SetPointsRevised]:
    if not is_tracked(context) or (dispatch := AggregatorDispatch.as_reported(context)) is None:
        return
    ranges, in_force = dispatch.secured_ranges(), instructions(context)
    assert in_force is not None
    set_points, homes = dispatch.homes.set_points_for(ranges), dispatch.made.homes
    changed = np.zeros(len(homes), np.bool_)
    for name, values in _columns(set_points, ranges).items():
        changed |= ~np.isclose(values, in_force[1][name], rtol=0, atol=_SMALLEST_REVISION_KW, equal_nan=True)
    # A home that can change nothing needs no telling.
    if (changed := changed & dispatch.homes.controllable).any():
        yield SetPointsRevised(
            homes=homes.home[changed], set_points=_only(set_points, changed), ranges=_only(ranges, changed)
        )


def _only(record: R, homes: Flags) -> R:
    return record.replace(**{name: values[homes] for name, values in record if values is not None})


SECURE_AS_IT_WENT = Step("secure-ranges", _secure_as_it_went, Scope.OPERATOR, hindsight=True)
TRACKING_STEPS = (Step("secure-ranges", _secure, Scope.OPERATOR), Step("revise-set-points", _revise))
