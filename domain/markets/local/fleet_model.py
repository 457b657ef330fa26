"""An aggregator's homes as the models see them: a few types of store, and a net load."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from domain.assets.day import DayConditions, product_means
from domain.assets.fleet import BATTERY, CAR, HEAT_PUMP, Fleet
from domain.assets.home_planner import HomeProblem
from domain.assets.planner import NEGLIGIBLE_KW, one_price
from domain.assets.stores import Stores, stack
from domain.core.quarter_hours import STEP_MINUTES
from domain.core.records import Flags, Floats
from domain.markets.local.device_types import DeviceTypes, group
from domain.markets.local.home_shares import Baseline, HomeShares, curtailing
from domain.markets.local.problem import SIDE_SIGN, Scenario, StoreCharges

_CURTAILMENT = -1
_NEGLIGIBLE_SHARE = 1e-6


def period_means(by_quarter_hour: Floats, minutes: int) -> Floats:
    """Average the last axis into periods of this many minutes."""
    return product_means(by_quarter_hour, minutes // STEP_MINUTES)


class FleetSetPoints(NamedTuple):
    """By the quarter-hour. A limit is infinite where PV may run."""

    power_kw: Floats  # [device, step]
    fleet_pv_limit_kw: Floats
    pv_limit_kw: Floats  # [home, step]: where any home has its own, the fleet's is only their total


@dataclass(frozen=True)
class FleetModel:
    """From `state_kwh` to the end of the day. The stores are the device types, then curtailed PV by tariff."""

    fleet: Fleet
    expected: DayConditions
    state_kwh: Floats
    minutes: int
    types_per_kind: int
    baseline: Baseline = field(default_factory=Baseline)
    range_kw: tuple[Floats, Floats] | None = None  # [device, period]: what other markets leave each device

    def around_best_plan(self, price_per_mwh: Floats) -> "FleetModel":
        """With each home's room shared out around its own best plan at a price by period, and so by value."""
        model, stores = self.expected.model(self.fleet, self.minutes), self._own(self.expected)
        if not model.is_coupled.any():
            return self
        plan = HomeProblem(model, stores, one_price(stores, price_per_mwh)).best_plan()
        return replace(self, baseline=Baseline(self._by_step(plan.power_kw), self._by_step(plan.pv_limit_kw)))

    @cached_property
    def types(self) -> DeviceTypes:
        """The batteries, cars and heat pumps, each grouped by likeness."""
        counts = [len(self.fleet.battery_homes), len(self.fleet.evs), len(self.fleet.heat_pumps)]
        kind, charges = np.repeat([BATTERY, CAR, HEAT_PUMP], counts), self._shares.charges
        return group(
            self._shares.devices, kind, self.types_per_kind, charges and charges.select(slice(len(kind)))
        )

    @property
    def heats(self) -> Flags:
        """Which of a scenario's stores are buildings."""
        return self._all_types.kind == HEAT_PUMP

    def scenario(self, conditions: DayConditions, long_per_mwh: Floats, short_per_mwh: Floats) -> Scenario:
        """The fleet's scenario under these conditions and real-time prices, both by the quarter-hour."""
        shares = self._shares
        if conditions is not self.expected:
            # A heat pump may draw no more than was scheduled, so its schedule must stay possible.
            heat_pumps = np.arange(len(self.fleet.devices))[self.fleet.heat_pump_rows]
            shares = self._shared(conditions).beside(shares, heat_pumps)
        curtailable_kw = shares.by_period(self._pv_types.total(shares.curtailable_kw))
        stores = stack([self.types.merged(shares.devices), curtailing(curtailable_kw, self.minutes / 60)])
        pv_kw, load_kw = (shares.by_period(kw.sum(axis=0)) for kw in (shares.pv_kw, conditions.load_kw))
        long, short = (shares.by_period(price) for price in (long_per_mwh, short_per_mwh))
        return Scenario(
            stores, pv_kw - load_kw + shares.forced_kw.sum(axis=0), long, short, self._charges(shares)
        )

    def limit_by_period_kw(self, lowest_kw: Floats, highest_kw: Floats) -> Floats:
        """[side, period]: the mean export and import that keep each quarter-hour within a range."""
        passive_kw = (self._shares.pv_kw - self.expected.load_kw).sum(axis=0)
        swing_kw = passive_kw - self._by_step(self._shares.by_period(passive_kw))
        room_kw = SIDE_SIGN[:, None] * (np.array([highest_kw, lowest_kw]) - swing_kw)
        return room_kw.reshape(2, -1, self.minutes // STEP_MINUTES).min(axis=2)

    def set_points(self, stores_kw: Floats) -> FleetSetPoints:
        """What each device and each home's PV does, for the stores to have this power."""
        shares, devices, types = self._shares, len(self.fleet.devices), len(self.types.kind)
        turning_kw = np.vsplit(shares.charges.turning_kw, [devices]) if shares.charges else (None, None)
        power_kw = self._by_step(
            shares.forced_kw + self.types.split(shares.devices, stores_kw[:types], turning_kw[0])
        )
        held_kw = shares.baseline.held_pv_limit_kw + np.zeros_like(shares.pv_kw)
        if not shares.model.is_coupled.any() and np.isnan(held_kw).all():
            pv_kw, curtailed_kw = shares.by_period(shares.pv_kw.sum(axis=0)), -stores_kw[types:].sum(axis=0)
            limited = (curtailed_kw > _NEGLIGIBLE_SHARE * pv_kw) & (pv_kw > 0)
            limit_kw = np.where(limited, np.maximum(pv_kw - curtailed_kw, 0.0), np.inf)
            return FleetSetPoints(power_kw, self._by_step(limit_kw), np.full_like(held_kw, np.inf))
        most_kw = -shares.curtailment.min_kw
        curtailed_kw = -self._pv_types.split(shares.curtailment, stores_kw[types:], turning_kw[1])
        share = np.divide(
            curtailed_kw, most_kw, out=np.zeros_like(most_kw), where=curtailed_kw > NEGLIGIBLE_KW
        )
        curtailed_kw = self._by_step(share) * shares.curtailable_kw
        used_kw = np.maximum(shares.pv_kw - curtailed_kw, 0.0)
        limit_kw = np.where(np.isnan(held_kw), np.where(curtailed_kw > 0, used_kw, np.inf), held_kw)
        return FleetSetPoints(
            power_kw, np.where(np.isfinite(limit_kw).any(axis=0), used_kw.sum(axis=0), np.inf), limit_kw
        )

    def final_kwh(self, conditions: DayConditions) -> Floats:
        """Where each device ends the day: a car that is there as it arrived, and the rest as they began."""
        fleet = self.fleet
        stays = conditions.stays.without_overlaps()
        end_s = conditions.window.end.timestamp()
        there = (stays.arrives_s < end_s) & (stays.leaves_s > end_s)
        cars_kwh = np.full(len(fleet.evs), np.nan)
        cars_kwh[stays.car[there]] = stays.arrival_kwh[there]
        heat_kwh = fleet.heat_pumps.heat_kwh(fleet.heat_pumps.initial_c)
        return np.concatenate([fleet.battery_homes.initial_kwh, cars_kwh, heat_kwh])

    @cached_property
    def _shares(self) -> HomeShares:
        return self._shared(self.expected)

    @cached_property
    def _pv_types(self) -> DeviceTypes:
        names, of_home = self.fleet.homes.tariffs
        return DeviceTypes(of_home, np.full(max(len(names), 1), _CURTAILMENT))

    @cached_property
    def _all_types(self) -> DeviceTypes:
        devices, pv = self.types, self._pv_types
        return DeviceTypes(
            np.append(devices.of_device, len(devices.kind) + pv.of_device), np.append(devices.kind, pv.kind)
        )

    def _shared(self, conditions: DayConditions) -> HomeShares:
        return HomeShares(self.fleet, conditions, self._own(conditions), self.baseline)

    def _own(self, conditions: DayConditions) -> Stores:
        stores = conditions.stores(self.fleet, self.state_kwh, self.minutes)
        if self.range_kw:
            stores = stores._replace(min_kw=self.range_kw[0], max_kw=self.range_kw[1])
        return stores.ending_at(self.final_kwh(conditions))

    def _charges(self, shares: HomeShares) -> StoreCharges | None:
        if shares.charges is None:
            return None
        merged = self._all_types.merged_charges(stack([shares.devices, shares.curtailment]), shares.charges)
        reckoned = float(merged.cost(self._all_types.total(shares.baseline_kw)))
        return replace(merged, fixed=shares.charges.fixed - reckoned)

    def _by_step(self, by_period: Floats) -> Floats:
        return by_period.repeat(self.minutes // STEP_MINUTES, axis=-1)
