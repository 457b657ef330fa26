"""Whole homes' best schedules, in which devices share the connection and the tariff by value.

A home's one device, or devices that nothing couples, are planned exactly. Several behind a limit or a tariff
are planned in turn, each at its exact best beside the others, from more than one start.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from domain.assets.fleet import BATTERY, CAR, HEAT_PUMP
from domain.assets.home_model import HomeModel
from domain.assets.meter_value import METER_STEP, MeterSteps, best_pv_by_step
from domain.assets.planner import (
    NEGLIGIBLE_KW,
    DevicePlan,
    DevicePrices,
    Margins,
    best_plan,
    best_plan_and_margins,
)
from domain.assets.stores import Stores
from domain.core.records import Flags, Floats, Ints

_ORDERS = ((HEAT_PUMP, CAR, BATTERY), (BATTERY, CAR, HEAT_PUMP))
_MOST_ROUNDS = 4
_ROUNDING_KW = 1e-10
_WORTHWHILE = 1e-5  # in currency


class HomePlan(NamedTuple):
    """Each device's schedule, each home's limit on PV, and what each home earns."""

    power_kw: Floats  # [device, step]
    energy_kwh: Floats
    pv_limit_kw: Floats  # [home, step]; inf lets it run
    benefit: Floats  # [home]: cash less wear, tariffs and broken limits, but for what no plan could change


@dataclass(frozen=True)
class HomeProblem:
    """Homes, their devices and the prices that they face."""

    model: HomeModel
    stores: Stores
    prices: DevicePrices
    neutral_pv_kw: Floats | float = 0.0  # as `neutral_kw` is for a device
    pv_limit_kw: Floats | float = np.nan  # where it is not NaN, the plan must keep this limit
    in_one_pass: bool = False  # several times faster: a home's loads are planned once, and then its battery

    def best_plan(self, start_kw: Floats | None = None) -> HomePlan:
        """`start_kw` is a schedule for devices that share a meter to improve on, such as the one in force."""
        plan = self._alone(np.empty((0, 0)))[0]
        return self._with_pv(self._together(plan, start_kw))

    def best_plan_and_margins(self, baseline_kw: Floats, apart: Stores) -> tuple[HomePlan, Margins]:
        """Margins are each device's within `apart`, while the others keep to the baseline."""
        plan, margins = self._alone(baseline_kw)
        if len(rows := np.flatnonzero(self.model.is_coupled[self.model.fleet.home_rows])):
            meters = self.meters_of(rows, baseline_kw)
            _, own = best_plan_and_margins(
                apart.select(rows), self._prices_of(rows), baseline_kw[rows], meters
            )
            _put(margins, rows, own)
        return self._with_pv(self._together(plan, baseline_kw)), margins

    def best_pv_limit_kw(self, power_kw: Floats) -> Floats:
        """[home, step]: the limits on PV that go best with these devices' power."""
        return self._with_pv(DevicePlan(power_kw, power_kw, np.zeros(len(power_kw)))).pv_limit_kw

    def meters_of(self, rows: Ints, power_kw: Floats) -> MeterSteps:
        """The meter as each of these devices sees it, while all the others run at this power."""
        fleet = self.model.fleet
        homes = fleet.home_rows[rows]
        meters = self._meters(homes, power_kw)
        meters["rest_kw"] -= power_kw[rows]
        is_battery = rows < fleet.battery_rows.stop
        meters["inverter_kw"][is_battery] += power_kw[rows[is_battery]]
        meters["most_pv_kw"][~is_battery] = np.minimum(meters["most_pv_kw"], meters["inverter_kw"])[
            ~is_battery
        ]
        meters["inverter_kw"][~is_battery] = np.inf
        return meters

    def _alone(self, baseline_kw: Floats) -> tuple[DevicePlan, Margins]:
        """With the devices of coupled homes left at rest."""
        rows = np.flatnonzero(~self.model.is_coupled[self.model.fleet.home_rows])
        if len(rows) == len(self.stores.initial_kwh):
            return best_plan_and_margins(self.stores, self.prices, baseline_kw)
        shape = self.stores.min_kw.shape
        plan = DevicePlan(np.zeros(shape), np.zeros(shape), np.zeros(shape[0]))
        margins, wanted = Margins(*np.zeros((4, *baseline_kw.shape))), rows if len(baseline_kw) else rows[:0]
        own = best_plan_and_margins(self.stores.select(rows), self._prices_of(rows), baseline_kw[wanted])
        _put(plan, rows, own[0])
        _put(margins, wanted, own[1])
        return plan, margins

    def _together(self, plan: DevicePlan, start_kw: Floats | None) -> DevicePlan:
        fleet, coupled = self.model.fleet, self.model.is_coupled
        if not coupled.any():
            return plan
        shared = coupled & ((fleet.device_rows >= 0).sum(axis=1) > 1)
        once = coupled if self.in_one_pass else coupled & ~shared
        self._plan_each(plan, once, _ORDERS[0], np.ones(fleet.device_rows.shape, np.bool_))
        if self.in_one_pass or not shared.any():
            return plan
        best, rows = np.full(len(shared), -np.inf), shared[fleet.home_rows]
        for order in _ORDERS:
            tried = DevicePlan(*(part.copy() for part in plan))
            tried.power_kw[rows] = 0.0 if start_kw is None or order != _ORDERS[0] else start_kw[rows]
            benefit = self._improve(tried, shared, order)
            better = np.flatnonzero((shared & (benefit > best + _WORTHWHILE))[fleet.home_rows])
            _put(plan, better, DevicePlan(*(part[better] for part in tried)))
            best = np.maximum(best, benefit)
        return plan

    def _improve(self, plan: DevicePlan, homes: Flags, order: tuple[int, ...]) -> Floats:
        """Plans in turn until a round gains nothing, and gives each home's benefit."""
        benefit, active = np.full(len(homes), -np.inf), homes.copy()
        stale = np.ones(self.model.fleet.device_rows.shape, np.bool_)
        for _ in range(_MOST_ROUNDS):
            self._plan_each(plan, active, order, stale)
            rows = np.flatnonzero(active)
            now = self.model.fleet.by_home(plan.benefit)[rows] + self._best_pv(rows, plan.power_kw)[1]
            active[rows], benefit[rows] = now > benefit[rows] + _WORTHWHILE, now
            if not active.any():
                break
        return benefit

    def _plan_each(self, plan: DevicePlan, homes: Flags, order: tuple[int, ...], stale: Flags) -> None:
        """`stale` is [home, kind], and is kept up: a device is planned again only once another has moved."""
        fleet = self.model.fleet
        for kind in order:
            rows = fleet.device_rows[homes & stale[:, kind], kind]
            if len(rows := rows[rows >= 0]):
                own = best_plan(
                    self._bounded.select(rows), self._prices_of(rows), self.meters_of(rows, plan.power_kw)
                )
                has_moved = np.abs(own.power_kw - plan.power_kw[rows]).max(axis=1) > _ROUNDING_KW
                stale[fleet.home_rows[rows[has_moved]]] = True
                stale[fleet.home_rows[rows], kind] = False
                _put(plan, rows, own)

    def _with_pv(self, plan: DevicePlan) -> HomePlan:
        model, prices = self.model, self.prices
        benefit, limit_kw = model.fleet.by_home(plan.benefit), np.full(model.load_kw.shape, np.inf)
        may_curtail = (prices.long_price_per_mwh < 0).any() & model.pv_kw.any(axis=1)
        rows = np.flatnonzero(model.is_coupled | may_curtail)
        if len(rows):
            pv_kw, value = self._best_pv(rows, plan.power_kw)
            # What the limits curtail by themselves needs no set-point.
            limit_kw[rows] = np.where(
                pv_kw < model.used_pv_kw(plan.power_kw)[rows] - NEGLIGIBLE_KW, pv_kw, np.inf
            )
            benefit[rows] += value
        held = ~np.isnan(self.pv_limit_kw)
        return HomePlan(plan.power_kw, plan.energy_kwh, np.where(held, self.pv_limit_kw, limit_kw), benefit)

    def _best_pv(self, homes: Ints, power_kw: Floats) -> tuple[Floats, Floats]:
        long, short = (np.array(price, np.float64) for price in self.prices[:2])
        pv_kw, value = best_pv_by_step(self._meters(homes, power_kw), long, short)
        return pv_kw, (value * self.stores.step_hours).sum(axis=1) / 1000

    def _meters(self, homes: Ints, power_kw: Floats) -> MeterSteps:
        """With every device counted in `rest_kw`, and the battery taken off the inverter."""
        # `take` copies records several times faster than indexing does.
        fleet, meters = self.model.fleet, self._at_rest.take(homes, axis=0)
        for kind in (BATTERY, CAR, HEAT_PUMP):
            rows = fleet.device_rows[homes, kind]
            if (rows >= 0).any():
                own_kw = power_kw[rows] * (rows >= 0)[:, None]
                meters["rest_kw"] += own_kw
                if kind == BATTERY:
                    meters["inverter_kw"] -= own_kw
        return meters

    @cached_property
    def _at_rest(self) -> MeterSteps:
        model, meters = self.model, np.zeros(self.model.load_kw.shape, METER_STEP)
        is_free = model.fleet.homes.column("pv_curtailable")[:, None]
        meters["rest_kw"], meters["neutral_pv_kw"] = -model.load_kw, self.neutral_pv_kw
        meters["most_pv_kw"] = np.where(is_free, np.fmin(model.pv_kw, self.pv_limit_kw), model.pv_kw)
        exportable_kw = np.minimum(meters["most_pv_kw"], model.export_limit_kw + model.load_kw)
        meters["least_pv_kw"] = np.where(
            is_free, np.where(np.isnan(self.pv_limit_kw), 0, exportable_kw), model.pv_kw
        )
        meters["inverter_kw"] = model.fleet.homes.column("hybrid_kva")[:, None]
        meters["import_limit_kw"], meters["export_limit_kw"] = model.import_limit_kw, model.export_limit_kw
        meters["allowance_kw"] = np.inf
        if model.charges:
            for name in ("import_per_mwh", "export_per_mwh", "peak_per_mwh", "allowance_kw"):
                meters[name] = getattr(model.charges, name)
        return meters

    @cached_property
    def _bounded(self) -> Stores:
        return self.model.bounded(self.stores)

    def _prices_of(self, rows: Ints) -> DevicePrices:
        return self.prices._replace(neutral_kw=self.prices.neutral_kw[rows])


def _put(whole: tuple[Floats, ...], rows: Ints, part: tuple[Floats, ...]) -> None:
    for target, values in zip(whole, part, strict=True):
        if len(rows):
            target[rows] = values
