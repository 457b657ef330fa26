"""The day-ahead run: one solve gives the local curves, the wholesale position and the devices' schedule."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from domain.assets.events import HomesScheduled, PeaksAllowed
from domain.core.errors import InputError
from domain.core.events import Event
from domain.core.local_clock import step_count
from domain.core.quarter_hours import STEP_MINUTES
from domain.markets.local.auction import curves_of, price_without_us_per_mwh
from domain.markets.local.events import LocalCurvesSubmitted, LocalPlanChosen, RivalOrdersForecast
from domain.markets.local.fleet_model import FleetModel, period_means
from domain.markets.local.orders import Orders
from domain.markets.local.problem import BiddingProblem, Ranges, SearchLimits
from domain.markets.local.quota_curves import quota_curves
from domain.markets.local.settings import LocalMarketSettings
from domain.markets.local.solving import Solution, solve
from pipelines.engine.model import Context
from pipelines.fleet.devices import planned_start_kwh
from pipelines.fleet.forecasts import ev_scenarios, household_scenarios
from pipelines.fleet.outlook import DayOutlook
from pipelines.fleet.peaks import allow_day_peaks
from pipelines.fleet.readings import fleet_of
from pipelines.fleet.wholesale import Wholesale
from pipelines.markets.local.recourse import dispatched, home_pv_limits

# How a strategy treats uncertainty, as a change to the portfolio's settings.
Stance = Callable[[LocalMarketSettings], LocalMarketSettings]

# The rest of the time before the gate is for checking, recording and sending.
_SHARE_OF_DEADLINE = 0.8


def bid(wholesale: Wholesale, stance: Stance, context: Context) -> Iterator[Event]:
    """The step that solves the day's bidding problem, sets the devices, and submits to both markets."""
    settings = stance(context.settings(LocalMarketSettings))
    allowed, model, problem = _planned(wholesale, context, settings)
    seconds = min(settings.time_limit_s, _SHARE_OF_DEADLINE * context.deadline.remaining_s())
    solution = solve(
        problem, SearchLimits(settings.gap, settings.absolute_gap, max(seconds, 0.0)), settings.solver
    )
    if solution.timed_out:
        context.deadline.cut_short("a search for the best plan stopped at its time limit")
    yield from allowed
    yield _chosen(model, solution)
    yield from _schedule(model, problem, solution)
    wholesale_kw = solution.plan.wholesale_kw.repeat(model.minutes // STEP_MINUTES)
    yield wholesale.order(context, wholesale_kw.round(3) + 0.0)
    yield LocalCurvesSubmitted(orders=curves_of(problem, solution.plan, context.party))


def problem_of(
    wholesale: Wholesale, context: Context, settings: LocalMarketSettings
) -> tuple[FleetModel, BiddingProblem]:
    """An aggregator's bidding problem for the run's day, and the model of its fleet behind it."""
    return _planned(wholesale, context, settings)[1:]


def _planned(
    wholesale: Wholesale, context: Context, settings: LocalMarketSettings
) -> tuple[list[PeaksAllowed], FleetModel, BiddingProblem]:
    day = context.interval
    rivals = context.known.require(RivalOrdersForecast, day).orders
    fleet, outlook = fleet_of(context, context.party), DayOutlook(context.known, day, day.start)
    conditions, state_kwh = outlook.conditions(fleet), planned_start_kwh(context.known, fleet, day)
    minutes, has_wholesale = rivals.period_minutes, settings.markets == "all"
    if has_wholesale and minutes < wholesale.product_minutes(context):
        raise InputError(
            f"the local market's {minutes}-minute periods are shorter than the wholesale products; "
            'set markets = "local" in [local_market], or product_minutes in [community]'
        )
    if has_wholesale:
        # With no prices at all, it is this that sends the run to its fallback.
        price = period_means(outlook.day_ahead_price_per_mwh(), minutes)
    else:
        price = price_without_us_per_mwh(rivals, step_count(day, minutes))
    allowed, conditions = allow_day_peaks(
        context, fleet, conditions, state_kwh, price.repeat(minutes // STEP_MINUTES)
    )
    model = FleetModel(fleet, conditions, state_kwh, minutes, settings.device_types).around_best_plan(price)
    problem = _local_problem(model, rivals, settings)
    if limit_kw := wholesale.capacity_limit_kw(context):
        problem = replace(problem, limit_kw=model.limit_by_period_kw(*limit_kw))
    if has_wholesale:
        problem = replace(problem, wholesale_price_per_mwh=price, resale=settings.resale)
        if wholesale.may_trade_imbalance(context):
            problem = _with_real_time(context, problem, model, outlook, settings)
    return allowed, model, problem


def _local_problem(model: FleetModel, rivals: Orders, settings: LocalMarketSettings) -> BiddingProblem:
    unpriced = np.full(len(model.expected.outdoor_c), np.nan)
    expected = model.scenario(model.expected, unpriced, unpriced)
    weights, periods_an_hour = np.array(settings.range_weights), 60 / model.minutes
    budgets = settings.sell_budget_hours * periods_an_hour, settings.buy_budget_hours * periods_an_hour
    return BiddingProblem(
        expected,
        model.heats,
        *quota_curves(rivals, expected.capacity_kw, settings.quota_steps),
        Ranges(settings.price_band, weights / weights.sum(), *budgets),
        risk_weight=settings.risk_weight,
        confidence=settings.cvar_confidence,
    )


def _with_real_time(
    context: Context,
    problem: BiddingProblem,
    model: FleetModel,
    outlook: DayOutlook,
    settings: LocalMarketSettings,
) -> BiddingProblem:
    long, short = outlook.imbalance_prices_per_mwh()
    prices = long - settings.deviation_charge_per_mwh, short + settings.deviation_charge_per_mwh
    count = 1 if context.portfolio.foresight else settings.scenarios
    drawn = zip(
        household_scenarios(context, count), ev_scenarios(context, model.fleet.evs, count), strict=True
    )
    return replace(
        problem,
        scenarios=tuple(
            model.scenario(replace(model.expected, load_kw=load_kw, pv_kw=pv_kw, stays=stays), *prices)
            for (load_kw, pv_kw), stays in drawn
        ),
        adjustment_cost_per_mwh=settings.heat_pump_adjustment_per_mwh,
    )


def _chosen(model: FleetModel, solution: Solution) -> LocalPlanChosen:
    plan = solution.plan
    return LocalPlanChosen(
        type_counts=model.types.counts,
        local_kw=plan.local_kw,
        wholesale_kw=plan.wholesale_kw,
        unbalanced_kwh=np.abs(plan.unbalanced_kw).sum(axis=1).max() * model.minutes / 60,
        expected_profit=solution.value.expected_profit,
        cvar=solution.value.cvar,
        objective=solution.value.objective,
        bound=solution.bound,
        gap=solution.gap,
        timed_out=solution.timed_out,
    )


def _schedule(model: FleetModel, problem: BiddingProblem, solution: Solution) -> Iterator[Event]:
    """Until the markets have cleared, the devices follow the weighted mean of the ranges' schedules."""
    fleet, conditions = model.fleet, model.expected
    set_points = model.set_points(np.average(solution.plan.stores_kw[:, 0], 0, problem.ranges.weights))
    yield HomesScheduled(
        devices=fleet.devices,
        power_kw=set_points.power_kw,
        final_kwh=model.final_kwh(conditions),
        homes=fleet.homes.home,
        unforecast_homes=conditions.unforecast_homes,
        position_kw=conditions.model(fleet).net_kw(set_points.power_kw),
        pv_limits=home_pv_limits(model, set_points),
    )
    yield dispatched(model, set_points, "the day-ahead schedule")
