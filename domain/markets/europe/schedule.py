"""The day-ahead schedule of every device, and the position that it adds up to."""

import numpy as np

from domain.assets.day import DayConditions, day_problem, product_means
from domain.assets.events import HomesScheduled, PvLimits
from domain.assets.fleet import Fleet
from domain.assets.simulator import simulate
from domain.core.local_clock import step_count, step_edges_s
from domain.core.quarter_hours import STEP_MINUTES
from domain.core.records import Floats
from domain.markets.europe.capacity_limits import plan_within
from domain.markets.europe.flex_events import CapacityLimit
from domain.markets.europe.flexibility import FleetState


def schedule_day(
    fleet: Fleet,
    conditions: DayConditions,
    state_kwh: Floats,
    price_per_mwh: Floats | None,
    product_minutes: int,
    limit: CapacityLimit | None = None,
) -> HomesScheduled:
    """The best schedule that is level within each product. With no prices, devices do only what they must."""
    day, per_product = conditions.window, product_minutes // STEP_MINUTES
    steps = step_count(day, STEP_MINUTES)
    price = (
        np.zeros(steps)
        if price_per_mwh is None
        else product_means(price_per_mwh, per_product).repeat(per_product)
    )
    problem = day_problem(fleet, conditions, state_kwh, price, STEP_MINUTES)
    wanted_kw, pv_limit_kw = np.zeros_like(problem.stores.min_kw), np.full(problem.model.pv_kw.shape, np.inf)
    if price_per_mwh is not None:
        traded = (
            problem
            if per_product == 1
            else day_problem(fleet, conditions, state_kwh, price_per_mwh, product_minutes)
        )
        plan = traded.best_plan()
        wanted_kw = plan.power_kw.repeat(per_product, axis=1)
        pv_limit_kw = plan.pv_limit_kw if per_product == 1 else problem.best_pv_limit_kw(wanted_kw)
        if limit:
            by_product = FleetState(
                traded.model,
                conditions,
                traded.stores,
                baseline_kw=plan.power_kw,
                scheduled_kw=plan.power_kw,
                prices=traded.prices,
                pv_limit_kw=plan.pv_limit_kw,
                scheduled_pv_limit_kw=plan.pv_limit_kw,
            )
            expected_kw = problem.model.net_kw(wanted_kw, pv_limit_kw).sum(axis=0)[:steps]
            wanted_kw = _keeping(limit, by_product, expected_kw, per_product)
    power_kw, energy_kwh, _, net_kw = (
        part[:, :steps] for part in simulate(problem.model, problem.stores, wanted_kw, pv_limit_kw)
    )
    return HomesScheduled(
        devices=fleet.devices,
        power_kw=power_kw,
        final_kwh=fleet.state_kwh(energy_kwh[:, -1], conditions.stays, step_edges_s(day, STEP_MINUTES)),
        homes=fleet.homes.home,
        unforecast_homes=conditions.unforecast_homes,
        position_kw=product_means(net_kw, per_product).repeat(per_product, axis=1),
        pv_limits=PvLimits.of(fleet.homes.home, pv_limit_kw[:, :steps]),
    )


def _keeping(limit: CapacityLimit, by_product: FleetState, expected_kw: Floats, per_product: int) -> Floats:
    """By the quarter-hour. A product keeps the limit in each of its own, and those after the day have none."""
    plan_kw = by_product.baseline_kw
    least_kw = (limit.min_kw - expected_kw).reshape(-1, per_product).max(axis=1)
    most_kw = (limit.max_kw - expected_kw).reshape(-1, per_product).min(axis=1)
    later_kw = np.full(plan_kw.shape[1] - len(least_kw), np.inf)
    kept_kw = plan_within(by_product, np.append(least_kw, -later_kw), np.append(most_kw, later_kw))
    return (plan_kw if kept_kw is None else kept_kw).repeat(per_product, axis=1)
