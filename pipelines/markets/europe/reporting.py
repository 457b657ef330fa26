"""What backtests and reports show of a community."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from domain.assets.ev import plugged_in
from domain.assets.events import DevicesMeasured, MetersRead
from domain.core.charts import Chart, Trace
from domain.core.events import Event, Fact
from domain.core.quarter_hours import STEP_MINUTES
from domain.core.records import Floats
from domain.forecasting.events import ForecastIssued
from domain.markets.europe.events import PositionCleared
from domain.markets.europe.flex_events import (
    FlexibilityAssessed,
    FlexOffered,
    FlexOrderAccepted,
    FlexSettled,
    energy_kwh,
)
from domain.markets.europe.settings import CommunitySettings, DsoSettings
from pipelines.engine.model import View
from pipelines.fleet.devices import actual_stays
from pipelines.fleet.forecasts import EV_AVAILABILITY
from pipelines.fleet.households import HOME_LOAD, HOME_NET, HOME_PV, PROFILE_LOAD, PROFILE_PV
from pipelines.fleet.readings import DAY_AHEAD_PRICE, IMBALANCE_PRICES, TEMPERATURE, Series, fleet_of, lay
from pipelines.fleet.reporting import limit_figures, meters_label

E = TypeVar("E", bound=Event)

FORECAST_SERIES = {
    **{series.name: series for series in (DAY_AHEAD_PRICE, *IMBALANCE_PRICES, TEMPERATURE)},
    **{series.name: series for series in (PROFILE_LOAD, PROFILE_PV, EV_AVAILABILITY)},
    **{f"home_{series.name}": series for series in (HOME_LOAD, HOME_PV, HOME_NET)},
}


def forecast_errors(view: View) -> dict[str, Any]:
    """Mean absolute errors in each series' own unit, over the steps that both forecasts cover."""
    if view.portfolio.foresight:
        return {}
    errors = {name: _day_ahead_error(view, series) for name, series in FORECAST_SERIES.items()}
    return {
        "forecast_errors": {name: error for name, error in (errors | _intraday_errors(view)).items() if error}
    }


def operation(view: View) -> dict[str, Any]:
    """Figures of how the community ran: missed charging, cold homes, broken limits, flexibility sold and overload."""
    known, figures = view.known, dict[str, Any]()
    fleets = [fleet_of(view, aggregator) for aggregator in view.aggregators]
    if any(fleet.has_loads for fleet in fleets):
        measured = (fact.event for fact in known.scan(DevicesMeasured, view.interval))
        missed = np.reshape(
            [(event.missed_kwh.sum(), event.cold_degree_hours.sum()) for event in measured], (-1, 2)
        )
        figures |= dict(
            zip(("ev_missed_kwh", "cold_degree_hours"), missed.sum(axis=0).round(3).tolist(), strict=True)
        )
    read = {(fact.party, fact.interval): fact.event for fact in known.scan(MetersRead, view.interval)}
    figures |= limit_figures(
        [fleet.homes for fleet in fleets], (each.beyond_limits_kwh for each in read.values())
    )
    offers = known.between(FlexOffered, view.interval)
    if offers or known.headers(FlexOrderAccepted, view.interval):
        settled = {
            f.event.order.order_id: f.event for f in known.between(FlexSettled, view.interval)
        }.values()
        figures |= {
            "flex_offers": len(offers),
            "flex_orders": len(settled),
            "flex_ordered_kwh": round(sum(energy_kwh(each.order.power_kw) for each in settled), 3),
            "flex_delivered_kwh": round(sum(energy_kwh(each.delivered_kw) for each in settled), 3),
        }
    if view.settings(DsoSettings).has_limit:
        net_kw, (lowest_kw, highest_kw) = _metered_kw(view), view.settings(DsoSettings).limits_kw
        figures["dso_overload_kwh"] = round(
            energy_kwh(np.nan_to_num(net_kw - net_kw.clip(lowest_kw, highest_kw))), 3
        )
    return figures


def charts(view: View) -> Iterator[Chart]:
    """Prices, export, stored energy and flexibility over the period."""
    known, period, unit = view.known, view.interval, f"{view.portfolio.currency}/MWh"
    starts = [step.start for step in period.steps(STEP_MINUTES)]

    def chart(title: str, y_label: str, traces: dict[str, Floats], limits: Sequence[float] = ()) -> Chart:
        drawn = [Trace(name, starts, values.tolist(), "step") for name, values in traces.items()]
        return Chart(
            title, y_label, drawn + [Trace("DSO limit", starts, [y] * len(starts), "limit") for y in limits]
        )

    forecast = _total(view, ForecastIssued, lambda event: event.expected[0], DAY_AHEAD_PRICE.topic)
    yield chart(
        "Day-ahead price", unit, {"published": DAY_AHEAD_PRICE.values(known, period)[0], "forecast": forecast}
    )
    long, short = (series.values(known, period)[0] for series in IMBALANCE_PRICES)
    yield chart("Imbalance prices", unit, {"long": long, "short": short})
    export = {
        "position": _total(view, PositionCleared, lambda event: event.power_kw),
        meters_label(view): _metered_kw(view),
    }
    limits_kw = [kw for kw in view.settings(DsoSettings).limits_kw if np.isfinite(kw)]
    yield chart("The community's export", "kW", export, limits_kw)
    yield chart(
        "Energy in the batteries", "kWh", {"stored": _total(view, DevicesMeasured, lambda e: e.battery_kwh)}
    )
    if known.covering(FlexibilityAssessed, period):
        up_kw = _total(view, FlexibilityAssessed, lambda event: event.up_kw.sum(axis=0))
        down_kw = _total(view, FlexibilityAssessed, lambda event: -event.down_kw.sum(axis=0))
        yield chart("Flexibility for one quarter-hour", "kW", {"up": up_kw, "down": down_kw})
    if known.covering(FlexOffered, period):
        exchanged = {
            "offered": _total(view, FlexOffered, lambda event: _gaps_for_zero(event.options[0].power_kw)),
            "ordered": _total(view, FlexOrderAccepted, lambda event: _gaps_for_zero(event.power_kw)),
            "delivered": _total(view, FlexSettled, lambda event: _gaps_for_zero(event.delivered_kw)),
        }
        yield chart(
            "Flexibility for the DSO", "kW", {name: np.nan_to_num(kw) for name, kw in exchanged.items()}
        )


def _gaps_for_zero(power_kw: Floats) -> Floats:
    return np.where(power_kw == 0, np.nan, power_kw)


def _metered_kw(view: View) -> Floats:
    return _total(view, MetersRead, lambda event: event.net_kw.sum(axis=0))


def _total(view: View, event_type: type[E], values_of: Callable[[E], Floats], topic: str = "") -> Floats:
    """The sum over parties of each one's latest value for every step; NaN where none has one."""
    unknown = np.full((1, len(view.interval.steps(STEP_MINUTES))), np.nan)
    by_party = defaultdict[str, Floats](unknown.copy)
    for fact in view.known.scan(event_type, view.interval, topic=topic):
        lay(by_party[fact.party], view.interval, fact.interval, values_of(fact.event)[None])
    values = np.concatenate([unknown, *by_party.values()])
    return np.where(np.isnan(values).all(axis=0), np.nan, np.nansum(values, axis=0))


def _day_ahead_error(view: View, series: Series) -> dict[str, float]:
    sums = np.zeros(4)
    for fact in view.known.scan(ForecastIssued, view.interval, topic=series.topic):
        issued, actual = fact.event, _actual(view, series, fact)
        covered = (issued.quantiles[0] <= actual + 1e-4) & (actual - 1e-4 <= issued.quantiles[-1])
        sums += _error_sums(actual, issued.expected, issued.naive.astype(np.float64), covered)
    return _means(sums, ("mae", "naive_mae", "share_in_80_percent_range"))


def _intraday_errors(view: View) -> dict[str, dict[str, float]]:
    """Of the price forecasts that each imbalance run made for its own interval."""
    steps = view.settings(CommunitySettings).imbalance_minutes // STEP_MINUTES
    actual = np.concatenate([series.values(view.known, view.interval) for series in IMBALANCE_PRICES])
    expected, naive = np.full((2, *actual.shape), np.nan)
    for fact in view.known.scan(FlexibilityAssessed, view.interval, party=view.aggregators[0]):
        prices = np.stack([fact.event.long_price_per_mwh, fact.event.short_price_per_mwh])
        lay(expected, view.interval, fact.interval, prices[:, :steps])
        lay(naive, view.interval, fact.interval, fact.event.naive_price_per_mwh[:, :steps].astype(np.float64))
    return {
        f"intraday_{series.name}": _means(
            _error_sums(actual[side], expected[side], naive[side]), ("mae", "naive_mae")
        )
        for side, series in enumerate(IMBALANCE_PRICES)
    }


def _actual(view: View, series: Series, fact: Fact[ForecastIssued]) -> Floats:
    if series is not EV_AVAILABILITY:
        return series.values(view.known, fact.interval, fact.event.subjects)
    evs = fleet_of(view, fact.party).evs
    there = plugged_in(evs, actual_stays(view, evs, fact.interval), fact.interval, STEP_MINUTES)
    return there.sum(axis=0, keepdims=True).astype(np.float64)


def _error_sums(actual: Floats, expected: Floats, naive: Floats, *others: Any) -> Floats:
    both = ~np.isnan(actual + expected + naive)
    return np.array(
        [part[both].sum() for part in (both, abs(expected - actual), abs(naive - actual), *others)]
    )


def _means(sums: Floats, names: tuple[str, ...]) -> dict[str, float]:
    return dict(zip(names, (sums[1:] / sums[0]).round(4).tolist(), strict=True)) if sums[0] else {}
