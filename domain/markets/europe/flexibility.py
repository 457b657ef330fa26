"""What the devices can still do today, and what that is worth."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from domain.assets.day import DayConditions
from domain.assets.fleet import Fleet
from domain.assets.home_model import HomeModel
from domain.assets.home_planner import HomePlan, HomeProblem
from domain.assets.planner import NEGLIGIBLE_KW, DevicePrices
from domain.assets.simulator import simulate
from domain.assets.stores import Stores
from domain.core.deviation import aversion_per_mwh
from domain.core.quarter_hours import MWH_PER_KW_STEP, STEP_HOURS
from domain.core.records import Flags, Floats
from domain.markets.europe.flex_events import FlexibilityAssessed


@dataclass(frozen=True)
class FleetState:
    """The rest of a day. There is one of these per aggregator, and every market is served from it."""

    model: HomeModel  # under the expected conditions
    conditions: DayConditions
    stores: Stores  # from the latest state, held wherever power has been sold, and ending the day as planned
    baseline_kw: Floats  # [device, step]: what the set-points in force will do
    scheduled_kw: Floats  # the day-ahead schedule
    prices: DevicePrices
    pv_limit_kw: Floats | float = np.inf  # [home, step], as in force
    scheduled_pv_limit_kw: Floats | float = np.inf
    holds_pv: Flags | bool = False  # [step]: where the limits in force must stay
    seeks_imbalance: bool = True  # if not, a plan leaves the position only as far as it must

    @property
    def fleet(self) -> Fleet:
        """The homes and their devices."""
        return self.model.fleet

    @cached_property
    def apart(self) -> Stores:
        """The stores, each within its share of the room that the baseline leaves at its home's meter."""
        return self.model.apart(self.stores, self.baseline_kw, self.pv_limit_kw)

    def community_kw(self, device_kw: Floats) -> Floats:
        """The export of all homes together in each step, if the devices run at this power."""
        return self.model.net_kw(device_kw, self.pv_limit_kw).sum(axis=0)

    def following(self, wanted_kw: Floats) -> Floats:
        """What the devices would do with these set-points."""
        return simulate(self.model, self.stores, wanted_kw, self.pv_limit_kw).power_kw

    def problem(self, stores: Stores, holds_pv: Flags | bool = True) -> HomeProblem:
        """The homes' choice over the rest of the day, with these stores and by default the PV limits in force."""
        neutral_pv_kw = self.model.used_pv_kw(self.scheduled_kw, self.scheduled_pv_limit_kw)
        return HomeProblem(
            self.model, stores, self.prices, neutral_pv_kw, np.where(holds_pv, self.pv_limit_kw, np.nan)
        )

    def best_with(self, promised_kw: Floats, held: Flags) -> HomePlan:
        """The best plan in which the devices keep to the promised power in the held steps."""
        problem = self.problem(self.stores.held_at(promised_kw, held))
        if self.seeks_imbalance:
            return problem.best_plan(self.baseline_kw)
        long, short, neutral_kw = self.prices
        aversion = aversion_per_mwh(long, short)
        averse = DevicePrices(long - aversion, short + aversion, neutral_kw)
        plan = replace(problem, prices=averse).best_plan(self.baseline_kw)
        # The aversion steers the plan, and is never paid.
        pv_kw = self.model.used_pv_kw(plan.power_kw, plan.pv_limit_kw)
        deviation_kw = self.fleet.by_home(np.abs(plan.power_kw - neutral_kw)) + np.abs(
            pv_kw - problem.neutral_pv_kw
        )
        return plan._replace(benefit=plan.benefit + aversion * deviation_kw.sum(axis=1) * MWH_PER_KW_STEP)

    def around(self, promised_kw: Floats, held: Flags) -> Floats:
        """The best schedule that keeps to the promised power in the held steps, as far as it physically can."""
        return self.following(self.best_with(promised_kw, held).power_kw)

    def within(self, room_down_kw: Floats, room_up_kw: Floats) -> "FleetState":
        """Each device gets a part of the community's room to deviate, in proportion to its own range."""

        def part(range_kw: Floats, room_kw: Floats) -> Floats:
            total_kw = range_kw.sum(axis=0)
            return range_kw * np.divide(
                room_kw, total_kw, out=np.ones_like(total_kw), where=total_kw > room_kw
            )

        stores, baseline_kw = self.stores, self.baseline_kw
        narrowed = stores._replace(
            min_kw=baseline_kw - part(baseline_kw - stores.min_kw, room_down_kw),
            max_kw=baseline_kw + part(stores.max_kw - baseline_kw, room_up_kw),
        )
        return replace(self, stores=narrowed, holds_pv=True)


def committed(
    model: HomeModel,
    stores: Stores,
    set_points_kw: Floats,
    pv_limit_kw: Floats,
    sold: Flags,
    final_kwh: Floats,
) -> tuple[Stores, Floats]:
    """The stores under their commitments, and their baseline. What was sold outranks the end-of-day state."""
    if sold.any():
        stores = stores.held_at(simulate(model, stores, set_points_kw, pv_limit_kw).power_kw, sold)
    stores = stores.ending_at(final_kwh)
    return stores, simulate(model, stores, set_points_kw, pv_limit_kw).power_kw


def neutral_kw(fleet: Fleet, stores: Stores, scheduled_kw: Floats, surplus_kw: Floats) -> Floats:
    """Device powers that would leave the community in balance, given its surplus if all kept to the schedule.

    Under two prices devices are coupled by their sum. Giving each its own part of the position makes them
    independent, and can only understate what they earn together. Batteries take on what others cannot do.
    """
    possible_kw = np.clip(scheduled_kw, stores.min_kw, stores.max_kw)
    battery_kw = fleet.battery_homes.battery_kw[:, None]
    if len(battery_kw):
        surplus_kw = surplus_kw + (possible_kw - scheduled_kw).sum(axis=0)
        possible_kw[fleet.battery_rows] -= surplus_kw * battery_kw / battery_kw.sum()
    return possible_kw


def assess(fleet_state: FleetState, naive_price_per_mwh: Floats) -> tuple[FlexibilityAssessed, HomePlan]:
    """Each home's best deviation and its headroom up and down, with the plan that they come from."""
    fleet, prices = fleet_state.fleet, fleet_state.prices
    problem = fleet_state.problem(fleet_state.stores, fleet_state.holds_pv)
    plan, margins = problem.best_plan_and_margins(fleet_state.baseline_kw, fleet_state.apart)
    more_pv_kw = fleet_state.model.used_pv_kw(plan.power_kw, plan.pv_limit_kw) - problem.neutral_pv_kw
    deviation_kw = fleet.by_home(plan.power_kw - fleet_state.scheduled_kw) + more_pv_kw
    up_kw, down_kw = fleet.by_home(margins.up_kw), fleet.by_home(margins.down_kw)
    assessed = FlexibilityAssessed(
        homes=fleet.homes.home,
        long_price_per_mwh=prices.long_price_per_mwh,
        short_price_per_mwh=prices.short_price_per_mwh,
        naive_price_per_mwh=naive_price_per_mwh.astype(np.float32),
        baseline_kw=fleet_state.community_kw(fleet_state.baseline_kw),
        deviation_kw=deviation_kw.astype(np.float32),
        gain=deviation_gain(deviation_kw, prices),
        up_kw=up_kw.astype(np.float32),
        up_cost_per_mwh=per_mwh(fleet.by_home(np.maximum(margins.up_cost, 0.0)), up_kw).astype(np.float32),
        down_kw=down_kw.astype(np.float32),
        down_cost_per_mwh=per_mwh(fleet.by_home(np.maximum(margins.down_cost, 0.0)), down_kw).astype(
            np.float32
        ),
    )
    return assessed, plan


def deviation_gain(deviation_kw: Floats, prices: DevicePrices) -> Floats:
    """What each row's deviation earns at imbalance prices: the negative of objective (7) in Kaffash et al."""
    price = np.where(deviation_kw > 0, prices.long_price_per_mwh, prices.short_price_per_mwh)
    return (deviation_kw * price).sum(axis=1) * MWH_PER_KW_STEP


def paper_cost_per_mwh(deviation_kw: Floats, gain: Floats) -> Floats:
    """Kaffash et al.'s (14), (16) and (18): the whole horizon's gain over each step's energy. NaN in idle steps."""
    return per_mwh(np.maximum(gain, 0.0)[:, None], np.abs(deviation_kw))


def per_mwh(cost: Floats, power_kw: Floats) -> Floats:
    """A cost over the energy of one quarter-hour at this power; NaN where the power is negligible."""
    energy_mwh = np.asarray(power_kw, np.float64) * STEP_HOURS / 1000
    return np.divide(cost, energy_mwh, out=np.full(energy_mwh.shape, np.nan), where=power_kw > NEGLIGIBLE_KW)
