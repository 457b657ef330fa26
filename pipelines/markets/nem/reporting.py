"""What backtests and reports show of the rolling run: figures, and charts of prices, power and bids."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from domain.core.charts import Chart, Trace
from domain.core.events import Event
from domain.core.intervals import Interval
from domain.core.records import Floats
from domain.core.run_events import RunCompleted
from domain.markets.nem.bidding.award import Award
from domain.markets.nem.bidding.bid import Bid, Trapezium
from domain.markets.nem.events import (
    BidCleared,
    BidPrepared,
    BidSubmitted,
    FleetMetered,
    HomesForecast,
    PricesForecast,
    SetPointsIssued,
)
from domain.markets.nem.settings import INTERVAL_MINUTES
from pipelines.engine.model import View
from pipelines.fleet.readings import registered_fleet
from pipelines.fleet.reporting import delivery_label, limit_figures
from pipelines.markets.nem.network.grid import envelopes_of
from pipelines.markets.nem.settlement import unmetered_homes

E = TypeVar("E", bound=Event)


def rolling_charts(view: View) -> Iterator[Chart]:
    """Prices, power and stored energy over the period, and the bids at its highest and median price."""
    steps = view.interval.steps(INTERVAL_MINUTES)
    starts, per_mwh = [step.start for step in steps], f"{view.portfolio.currency}/MWh"
    forecast = _by_step(view, steps, PricesForecast, lambda event: [event.price_per_mwh[0, 0]], 1)
    cleared = _by_step(view, steps, BidCleared, lambda event: _award_values(event.award), 5)
    metered = _by_step(
        view, steps, FleetMetered, lambda event: [event.stored_kwh.sum(), event.net_kw.sum()], 2
    )
    count, price_sum, energy_kw, raise_kw, lower_kw = cleared
    price_per_mwh = price_sum / count
    capacity_kwh = sum(view.homes_of(name).battery_kwh.sum() for name in view.aggregators)

    def traces(series: Mapping[str, Floats]) -> list[Trace]:
        return [Trace(name, starts, values.tolist(), "step") for name, values in series.items()]

    yield Chart(
        "Energy price against its forecast",
        per_mwh,
        traces({"cleared": price_per_mwh, "forecast at the gate": forecast[0]}),
    )
    power_kw = {"energy cleared": energy_kw, _delivery_label(view): metered[1]}
    if np.nansum(raise_kw + lower_kw):
        power_kw |= {"with raise deployed": energy_kw + raise_kw, "with lower deployed": energy_kw - lower_kw}
    yield Chart("Export cleared and delivered", "kW", traces(power_kw))
    if capacity_kwh:
        stored = Trace("stored", [step.end for step in steps], metered[0].tolist())
        capacity = Trace("capacity", [view.interval.start, view.interval.end], [capacity_kwh] * 2, "limit")
        yield Chart("Battery state", "kWh", [stored, capacity])
    for occasion, step in _telling_steps(steps, price_per_mwh).items():
        yield from _bid_charts(view, step, occasion)


def rolling_figures(view: View) -> dict[str, float]:
    """The energy stored at the end, and how many bids were fallbacks.

    Benefit gives no value to what is left in the batteries, so a fair comparison needs it too.
    """
    last = [_last_stored(view, party) for party in view.aggregators]
    runs = view.known.scan(RunCompleted, view.interval, topic="rolling")
    return {
        "stored_at_end_kwh": float(sum(last)),
        "fallback_bids": sum(bool(fact.event.fallback_reason) for fact in runs),
    } | _shortfalls(view)


def _shortfalls(view: View) -> dict[str, float]:
    """What the homes' limits and needs could not be held to, for a fleet that has any."""
    fleets = [registered_fleet(view, name) for name in view.aggregators]
    has_loads, homes = any(fleet.has_loads for fleet in fleets), [fleet.homes for fleet in fleets]
    if not (has_loads or limit_figures(homes, ()) or envelopes_of(view, "home", view.interval)):
        return {}
    found = {}
    for fact in view.known.scan(FleetMetered, view.interval):
        loads = fact.event.loads
        needs = (loads.missed_kwh, loads.cold_degree_hours) if loads else (0.0, 0.0)
        found[fact.party, fact.interval] = (*fact.event.beyond_limits_kwh, *needs)
    figures = limit_figures(homes, (each[:2] for each in found.values()))
    if has_loads:
        missed_kwh, cold = (
            np.reshape([each[2:] for each in found.values()], (-1, 2)).sum(axis=0).round(3).tolist()
        )
        figures |= {"ev_missed_kwh": missed_kwh, "cold_degree_hours": cold}
    if any(len(fleet.heat_pumps) for fleet in fleets):
        forecasts = view.known.scan(HomesForecast, view.interval)
        unheated = (
            f
            for f in forecasts
            if (own := f.event.loads) and len(own.heat_pumps) and np.isnan(own.outdoor_c[0])
        )
        figures["intervals_without_weather"] = len({fact.interval for fact in unheated})
    return figures


def _award_values(award: Award) -> list[float]:
    return [1, award.energy_price_per_mwh, award.energy_kw.sum(), award.raise_kw.sum(), award.lower_kw.sum()]


def _by_step(
    view: View, steps: Sequence[Interval], event_type: type[E], values: Callable[[E], list[float]], count: int
) -> Floats:
    """[value, step], summed over parties. A party's later event for a step replaces its earlier one."""
    found = defaultdict[Interval, dict[str, list[float]]](dict)
    for fact in view.known.scan(event_type, view.interval):
        found[fact.interval][fact.party] = values(fact.event)
    sums = [
        np.sum(list(found[step].values()), axis=0) if step in found else [np.nan] * count for step in steps
    ]
    return np.reshape(sums, (len(steps), count)).T


def _telling_steps(steps: Sequence[Interval], price_per_mwh: Floats) -> dict[str, Interval]:
    ranked = np.argsort(price_per_mwh, kind="stable")[: np.isfinite(price_per_mwh).sum()]
    if len(ranked) < 2:
        return {"": steps[ranked[0]]} if len(ranked) else {}
    return {
        "the highest price, ": steps[ranked[-1]],
        "the median price, ": steps[ranked[(len(ranked) - 1) // 2]],
    }


def _bid_charts(view: View, interval: Interval, occasion: str) -> Iterator[Chart]:
    """Every aggregator's and bus's bid, summed."""

    def latest(event_type: type[E]) -> list[E]:
        return list({fact.party: fact.event for fact in view.known.between(event_type, interval)}.values())

    prepared, submitted = (
        [made.bid for made in latest(BidPrepared)],
        [sent.bid for sent in latest(BidSubmitted)],
    )
    if not submitted:
        return
    count, price_sum, energy_kw, raise_kw, lower_kw = np.sum(
        [_award_values(c.award) for c in latest(BidCleared)], axis=0
    )
    local, price_per_mwh = view.portfolio.local(interval.start), price_sum / count
    when = f"at {occasion}{local.day} {local:%b %H:%M}"
    curves = [
        bid_curve("submitted", submitted, price_per_mwh),
        Trace("cleared", [energy_kw], [price_per_mwh]),
    ]
    if (
        prepared
        and (raw := bid_curve("before the network's limits", prepared, price_per_mwh)).x != curves[0].x
    ):
        curves.append(raw)
    yield Chart(f"Energy bid {when}", f"{view.portfolio.currency}/MWh", curves, "export, kW")
    if any(bid.services for bid in submitted):
        trapeziums = [
            _trapezium("raise", [bid.raise_trapezium for bid in submitted]),
            _trapezium("lower", [bid.lower_trapezium for bid in submitted]),
            Trace("raise cleared", [energy_kw], [raise_kw]),
            Trace("lower cleared", [energy_kw], [lower_kw]),
        ]
        yield Chart(f"FCAS trapeziums {when}", "kW", trapeziums, "export, kW")


def bid_curve(name: str, bids: Sequence[Bid], cleared_per_mwh: float) -> Trace:
    """A staircase with upright ends, since beyond its bands a bid holds at any price."""
    width_kw = np.concatenate([bid.band_kw[bid.band_kw > 0] for bid in bids])
    price_per_mwh = np.concatenate([bid.band_price_per_mwh[bid.band_kw > 0] for bid in bids])
    order = np.argsort(price_per_mwh, kind="stable")
    edges_kw = sum(bid.min_kw.sum() for bid in bids) + np.append(0.0, width_kw[order].cumsum())
    every_price = np.append(price_per_mwh, [cleared_per_mwh, 0.0])
    margin = max(np.ptp(every_price) / 20, 5.0)
    levels = [
        every_price.min() - margin,
        *price_per_mwh[order].repeat(2).tolist(),
        every_price.max() + margin,
    ]
    return Trace(name, edges_kw.repeat(2).round(6).tolist(), levels)


def _trapezium(name: str, parts: Sequence[Trapezium]) -> Trace:
    *corners_kw, height_kw = np.sum([[values.sum() for values in part] for part in parts], axis=0).tolist()
    return Trace(name, corners_kw, [0.0, height_kw, height_kw, 0.0])


def _last_stored(view: View, aggregator: str) -> float:
    """The energy in an aggregator's batteries after the period's last interval that had set-points."""
    issued = view.known.headers(SetPointsIssued, view.interval, party=aggregator)
    for header in sorted(issued, reverse=True):
        if metered := view.known.covering(FleetMetered, Interval(header.start, header.end), party=aggregator):
            return np.nansum(metered.event.stored_kwh)
    return 0.0


def _delivery_label(view: View) -> str:
    if view.portfolio.backtest:
        return "energy delivered, simulated"
    latest = {(fact.party, fact.interval): fact for fact in view.known.scan(FleetMetered, view.interval)}
    unmetered = [
        unmetered_homes(replace(view, interval=fact.interval), fact.event) for fact in latest.values()
    ]
    return delivery_label("energy", np.concatenate([[], *unmetered]))
