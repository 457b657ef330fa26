"""What backtests and reports show of the local market."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import numpy as np

from domain.assets.events import MetersRead
from domain.core.charts import Chart, Trace
from domain.core.intervals import format_utc
from domain.core.quarter_hours import MWH_PER_KW_STEP, STEP_MINUTES, step_start
from domain.core.records import Floats
from domain.markets.local.auction import clear_day
from domain.markets.local.events import (
    LocalCurvesCleared,
    LocalCurvesSubmitted,
    LocalMarketCleared,
    LocalPlanChosen,
    RivalOrdersForecast,
    RivalOrdersPublished,
)
from domain.markets.local.orders import superseded
from domain.markets.local.quota_curves import QuotaCurve, demand_curve, generation_curve
from pipelines.engine.model import View
from pipelines.fleet.readings import DAY_AHEAD_PRICE
from pipelines.fleet.reporting import meters_label
from pipelines.fleet.wholesale import Wholesale
from pipelines.markets.local.recourse import position_kw


def figures(wholesale: Wholesale, view: View) -> dict[str, Any]:
    """Local volumes, deviation from the position, and what the plans expected and how well they were solved."""
    plans = [fact.event for fact in view.known.between(LocalPlanChosen, view.interval)]
    cleared = view.known.between(LocalCurvesCleared, view.interval)
    local_kw = np.concatenate([[], *(fact.event.power_kw for fact in cleared)])
    deviation_kw = sum(
        np.nansum(np.abs(np.subtract(*_delivery_kw(wholesale, view, name)))) for name in view.aggregators
    )
    return {
        "local_sold_mwh": float(np.maximum(local_kw, 0).sum() * MWH_PER_KW_STEP),
        "local_bought_mwh": float(np.maximum(-local_kw, 0).sum() * MWH_PER_KW_STEP),
        "deviation_mwh": float(deviation_kw * MWH_PER_KW_STEP),
        "expected_profit": sum(plan.expected_profit for plan in plans),
        "cvar": sum(plan.cvar for plan in plans),
        "largest_gap": max((plan.gap for plan in plans), default=0.0),
        "plans_at_time_limit": sum(plan.timed_out for plan in plans),
    }


def charts(wholesale: Wholesale, view: View) -> Iterator[Chart]:
    """Local and wholesale prices, delivery, the busiest period's curves, and the wholesale market's charts."""
    steps = [step.start for step in view.interval.steps(STEP_MINUTES)]
    day_ahead = Trace(
        "wholesale", steps, DAY_AHEAD_PRICE.values(view.known, view.interval)[0].tolist(), "step"
    )
    yield Chart(
        "Local and wholesale prices", f"{view.portfolio.currency}/MWh", [*_local_prices(view), day_ahead]
    )
    sold_kw, metered_kw = np.sum(
        [_delivery_kw(wholesale, view, name) for name in view.aggregators], axis=0
    ).tolist()
    delivery = [
        Trace("position", steps, sold_kw, "step"),
        Trace(meters_label(view), steps, metered_kw, "step"),
    ]
    yield Chart("Position and delivery", "kW", delivery)
    yield from _busiest_period_chart(view)
    # The wholesale market's charts of power know only its own position.
    yield from (chart for draw in wholesale.strategy.charts for chart in draw(view) if chart.y_label != "kW")


def curve_rows(view: View) -> Iterator[dict[str, Any]]:
    """Each submitted step in the layout of a table of orders, with what came of its period."""
    for fact in view.known.scan(LocalCurvesSubmitted, view.interval):
        orders = fact.event.orders
        cleared = view.known.covering(LocalCurvesCleared, fact.interval, party=fact.party)
        steps = (orders.period * orders.period_minutes // STEP_MINUTES).tolist()
        for step, price, power_kw in zip(
            steps, orders.price_per_mwh.tolist(), orders.power_kw.tolist(), strict=True
        ):
            cleared_price = float(cleared.event.price_per_mwh[step]) if cleared else np.nan
            yield {
                "interval_start": format_utc(step_start(fact.interval, step)),
                "minutes": orders.period_minutes,
                "participant": fact.party,
                "side": "offer" if power_kw > 0 else "bid",
                "price_per_mwh": price,
                "power_kw": abs(power_kw),
                "period_price_per_mwh": None if np.isnan(cleared_price) else cleared_price,
                "period_cleared_kw": float(cleared.event.power_kw[step]) if cleared else None,
            }


def _local_prices(view: View) -> list[Trace]:
    starts, cleared, forecast = [], [], []
    for fact in view.known.between(LocalMarketCleared, view.interval):
        periods = fact.interval.steps(fact.event.period_minutes)
        expected = view.known.require(RivalOrdersForecast, fact.interval).orders
        starts += [period.start for period in periods]
        cleared += fact.event.price_per_mwh.tolist()
        forecast += clear_day(expected, {}, len(periods)).price_per_mwh.tolist()
    return [
        Trace("local", starts, cleared, "step"),
        Trace("local as forecast, without us", starts, forecast, "step"),
    ]


def _busiest_period_chart(view: View) -> Iterator[Chart]:
    """The quota curves that were expected and that came true, where we bid or offered most."""
    submitted = [
        fact for fact in view.known.between(LocalCurvesSubmitted, view.interval) if len(fact.event.orders)
    ]
    if not submitted:
        return
    fact = max(submitted, key=lambda each: each.event.largest_volume_kw())
    ours = fact.event.orders
    period = int(np.bincount(ours.period, np.abs(ours.power_kw)).argmax())
    own = ours.book(period)
    own_curve = QuotaCurve(np.abs(own.power_kw).cumsum(), own.price_per_mwh)
    side, quota_curve = ("Selling", generation_curve) if own.power_kw[0] > 0 else ("Buying", demand_curve)
    curves = {"our curve": own_curve}
    published = [each.event.orders for each in view.known.between(RivalOrdersPublished, fact.interval)]
    rivals = {"forecast": view.known.require(RivalOrdersForecast, fact.interval).orders}
    for name, orders in (rivals | ({"actual": superseded(published)} if published else {})).items():
        curves[f"{name} quota curve"] = quota_curve(orders.book(period), 1.25 * own_curve.end_kw[-1])
    traces = [
        Trace(name, np.ravel([c.start_kw, c.end_kw], "F").tolist(), c.price_per_mwh.repeat(2).tolist())
        for name, c in curves.items()
    ]
    start = view.portfolio.local(fact.interval.start + timedelta(minutes=ours.period_minutes * period))
    yield Chart(f"{side} locally at {start:%H:%M on %d %B}", f"{view.portfolio.currency}/MWh", traces, "kW")


def _delivery_kw(wholesale: Wholesale, view: View, aggregator: str) -> Floats:
    """[sold or metered, quarter-hour], NaN on a day that is not settled."""
    known, step = view.known.for_reader(aggregator), timedelta(minutes=STEP_MINUTES)
    delivery_kw = np.full((2, len(view.interval.steps(STEP_MINUTES))), np.nan)
    for fact in known.between(MetersRead, view.interval):
        day_kw = np.array([position_kw(wholesale, known, fact.interval), fact.event.net_kw.sum(axis=0)])
        steps = (fact.interval.start - view.interval.start) // step + np.arange(day_kw.shape[1])
        inside = (steps >= 0) & (steps < delivery_kw.shape[1])
        delivery_kw[:, steps[inside]] = day_kw[:, inside]
    return delivery_kw
