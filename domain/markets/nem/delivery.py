"""One dispatch interval as the homes deliver it: their set-points, making up for each other, and calls."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from domain.assets.ev import Stays, missed_kwh
from domain.assets.fleet import Fleet
from domain.assets.heat_pump import cold_degree_hours
from domain.assets.home_model import HomeModel
from domain.assets.simulator import SimulatedHomes, simulate
from domain.assets.stores import Stores
from domain.assets.wear import wear_cost
from domain.core.intervals import Interval
from domain.core.records import Flags, Floats
from domain.markets.nem.bidding.set_points import SetPoints, share_by_headroom
from domain.markets.nem.events import LoadsMoved, MeterRanges

_NOISE_KW = 1e-6
# The powers that are asked for in turn, to find each home's reach: the most and least, briefly and sustained.
_EXTREMES_KW = np.array([np.inf, -np.inf, np.inf, -np.inf])
_NO_STAYS = Stays.none()


class Reach(NamedTuple):
    """Each home's export with its set-points as they stand, and how far it could move from that."""

    steady_kw: Floats
    most_kw: Floats
    least_kw: Floats
    sustained_most_kw: Floats
    sustained_least_kw: Floats


@dataclass(frozen=True)
class SimulatedInterval:
    """What each home did over one interval, which a call for reserve cuts into steps."""

    dispatched: "DispatchedHomes"
    done: SimulatedHomes
    edges_s: Floats
    step_hours: Floats

    @cached_property
    def net_kw(self) -> Floats:
        """Each home's mean export at the meter."""
        dispatched, done = self.dispatched, self.done
        net_kw = dispatched.fleet.by_home(done.power_kw) + done.pv_kw - dispatched.model.load_kw
        return (net_kw * self.step_hours).sum(axis=1) / dispatched.interval.hours

    @property
    def stored_kwh(self) -> Floats:
        """In each home's battery, at the end."""
        return self._levels_kwh[-1]

    @property
    def discharged_kwh(self) -> float:
        """By all the devices."""
        return self.dispatched.fleet.by_home(self._discharged_kwh).sum()

    @property
    def wear_cost(self) -> float:
        """Of the batteries and the cars."""
        fleet = self.dispatched.fleet
        worn = sum(wear_cost(fleet.homes, *levels_kwh) for levels_kwh in pairwise(self._levels_kwh))
        return np.add.reduce(worn) + self._discharged_kwh[fleet.ev_rows] @ fleet.evs.wear_cost_per_mwh / 1000

    @property
    def loads(self) -> LoadsMoved | None:
        """What the cars and heat pumps did, if there are any."""
        dispatched, done, edges_s, hours = self.dispatched, self.done, self.edges_s, self.step_hours
        fleet, stays = dispatched.fleet, dispatched.stays or _NO_STAYS
        if not fleet.has_loads:
            return None
        assert dispatched.loads_kwh is not None
        return LoadsMoved(
            devices=fleet.devices[fleet.load_rows],
            power_kw=done.power_kw[fleet.load_rows] @ hours / hours.sum(),
            start_kwh=dispatched.loads_kwh,
            end_kwh=fleet.state_kwh(done.energy_kwh[:, -1], stays, edges_s)[fleet.load_rows],
            missed_kwh=missed_kwh(fleet.evs, stays, edges_s, done.energy_kwh[fleet.ev_rows]).sum(),
            cold_degree_hours=cold_degree_hours(
                fleet.heat_pumps, done.energy_kwh[fleet.heat_pump_rows], hours
            ).sum(),
        )

    @cached_property
    def _levels_kwh(self) -> list[Floats]:
        """In each home's battery, at the start and after each step."""
        fleet, start_kwh = self.dispatched.fleet, self.dispatched.stored_kwh
        return [
            start_kwh,
            *np.where(fleet.homes.has_battery, fleet.of_batteries(self.done.energy_kwh).T, start_kwh),
        ]

    @cached_property
    def _discharged_kwh(self) -> Floats:
        return (np.maximum(self.done.power_kw, 0.0) * self.step_hours).sum(axis=1)


@dataclass(frozen=True)
class DispatchedHomes:
    """An aggregator's homes with their set-points, under the load, PV, stays and weather of one interval."""

    model: HomeModel  # of one step
    interval: Interval
    set_points: SetPoints
    stored_kwh: Floats  # [home], at the start
    sustain_hours: float
    controllable: Flags | bool = True
    loads_kwh: Floats | None = None
    stays: Stays | None = None
    outdoor_c: float = np.nan

    @property
    def fleet(self) -> Fleet:
        """The homes and their devices."""
        return self.model.fleet

    @cached_property
    def reach(self) -> Reach:
        """From one simulation in which every step starts again from the present state."""
        stores, hours = self._whole_interval, [self.interval.hours] * 3 + [self.sustain_hours] * 2
        drifted_kwh = stores.retention * stores.initial_kwh[:, None] + stores.inflow_kwh
        per_step = (
            0 * drifted_kwh,
            drifted_kwh,
            stores.floor_kwh,
            stores.ceiling_kwh,
            stores.min_kw,
            stores.max_kw,
        )
        anew = Stores(
            np.array(hours),
            *stores[1 : -len(per_step)],
            *(part.repeat(len(hours), axis=1) for part in per_step),
        )
        lowest_kw, highest_kw = np.empty((2, len(self.fleet.homes), len(hours)))
        lowest_kw[:, :1], highest_kw[:, 0] = self.model.peak_floor_kw, np.inf
        lowest_kw[:, 1:] = highest_kw[:, 1:] = _EXTREMES_KW
        net_kw = self._simulate(anew, lowest_kw, highest_kw).net_kw
        steady, most, least, long_most, long_least = np.where(
            np.asarray(self.controllable).reshape(-1, 1), net_kw, net_kw[:, :1]
        ).T
        return Reach(steady, most, least, np.minimum(most, long_most), np.maximum(least, long_least))

    def ranges(
        self,
        target_kw: Floats | None = None,
        lowest_kw: Floats | float = -np.inf,
        highest_kw: Floats | float = np.inf,
    ) -> MeterRanges:
        """Each home's target and reserve, such that its bus keeps within a range, and to a target if it has one.

        The homes that can move make up for the others, each by the same share of its headroom.
        """
        homes, reach, set_points = self.fleet.homes, self.reach, self.set_points
        steady_kw = homes.sum_by_node(reach.steady_kw)
        change_kw = (steady_kw if target_kw is None else target_kw).clip(lowest_kw, highest_kw) - steady_kw
        own_kw, bus_kw = reach.steady_kw, steady_kw
        if (np.abs(change_kw) > _NOISE_KW).any():
            own_kw = own_kw + share_by_headroom(
                homes, np.maximum(change_kw, 0.0), reach.most_kw - reach.steady_kw
            )
            own_kw = own_kw - share_by_headroom(
                homes, np.maximum(-change_kw, 0.0), reach.steady_kw - reach.least_kw
            )
            bus_kw = homes.sum_by_node(own_kw)
        raise_kw = (highest_kw - bus_kw).clip(0.0, homes.sum_by_node(set_points.raise_kw))
        lower_kw = (bus_kw - lowest_kw).clip(0.0, homes.sum_by_node(set_points.lower_kw))
        return MeterRanges(
            target_kw=own_kw,
            lowest_kw=own_kw - share_by_headroom(homes, lower_kw, own_kw - reach.sustained_least_kw),
            highest_kw=own_kw + share_by_headroom(homes, raise_kw, reach.sustained_most_kw - own_kw),
        )

    def set_points_for(self, ranges: MeterRanges) -> SetPoints:
        """The devices' set-points that give these targets."""
        done = self._simulate(self._whole_interval, *self._holding(ranges))
        used_kw, available_kw = done.pv_kw[:, 0], self.model.pv_kw[:, 0]
        stays_kw = np.where(self.set_points.pv_limit_kw >= available_kw, self.set_points.pv_limit_kw, np.inf)
        return SetPoints.of_devices(
            self.fleet,
            done.power_kw[:, 0],
            pv_limit_kw=np.where(used_kw < available_kw - _NOISE_KW, used_kw, stays_kw),
            raise_kw=ranges.highest_kw - ranges.target_kw,
            lower_kw=ranges.target_kw - ranges.lowest_kw,
        )

    def deliver(
        self, ranges: MeterRanges | None = None, raise_hours: float = 0.0, lower_hours: float = 0.0
    ) -> SimulatedInterval:
        """Hold the targets, or without `ranges` follow the set-points, then deploy any reserve that was called."""
        hours = self.interval.hours
        raise_hours = min(raise_hours, hours)
        lower_hours = min(lower_hours, hours - raise_hours)
        edges_s, stores = self._edges_s, self._whole_interval
        lowest_kw, highest_kw = self._holding(ranges)
        if raise_hours or lower_hours:
            called, spans = (
                ranges or self.ranges(),
                np.array([hours - raise_hours - lower_hours, raise_hours, lower_hours]),
            )
            taken = spans > 1e-9
            edges_s = edges_s[0] + 3600 * np.append(0, spans[taken].cumsum())
            stores = self._stores(edges_s)
            lowest_kw, highest_kw = (
                np.column_stack([kw, called.highest_kw, called.lowest_kw])[:, taken]
                for kw in (lowest_kw, highest_kw)
            )
        return SimulatedInterval(
            self, self._simulate(stores, lowest_kw, highest_kw), edges_s, stores.step_hours
        )

    @cached_property
    def _edges_s(self) -> Floats:
        return np.array([self.interval.start.timestamp(), self.interval.end.timestamp()])

    @cached_property
    def _whole_interval(self) -> Stores:
        return self._stores(self._edges_s)

    @cached_property
    def _wanted_kw(self) -> Floats:
        return self.set_points.device_kw(self.fleet)[:, None]

    def _stores(self, edges_s: Floats) -> Stores:
        state_kwh = self.stored_kwh[self.fleet.homes.has_battery]
        if self.loads_kwh is not None:
            state_kwh = np.append(state_kwh, self.loads_kwh)
        return self.fleet.stores(
            edges_s, state_kwh, self.stays or _NO_STAYS, np.full(len(edges_s) - 1, self.outdoor_c)
        )

    def _holding(self, ranges: MeterRanges | None) -> tuple[Floats, Floats]:
        """The range at each meter while nothing is called. A home whose target needs no change is left alone."""
        free_kw = np.zeros((len(self.fleet.homes), 1))
        lowest_kw, highest_kw = free_kw + self.model.peak_floor_kw, free_kw + np.inf
        if ranges is not None:
            moves = np.abs(ranges.target_kw - self.reach.steady_kw) > _NOISE_KW
            lowest_kw[moves, 0] = highest_kw[moves, 0] = ranges.target_kw[moves]
        return lowest_kw, highest_kw

    def _simulate(self, stores: Stores, lowest_kw: Floats, highest_kw: Floats) -> SimulatedHomes:
        steps, model = len(stores.step_hours), self.model
        if steps > 1:
            model = replace(
                model, load_kw=model.load_kw.repeat(steps, axis=1), pv_kw=model.pv_kw.repeat(steps, axis=1)
            )
        wanted_kw = self._wanted_kw.repeat(steps, axis=1)
        return simulate(model, stores, wanted_kw, self.set_points.pv_limit_kw[:, None], lowest_kw, highest_kw)
