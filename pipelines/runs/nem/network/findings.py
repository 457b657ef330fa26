"""Violations of the network's limits, as cleared and under actual load and PV, whether or not bids were shaped."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from domain.bidding.settings import INTERVAL_MINUTES
from domain.events import OPERATOR
from domain.findings import Chart, Trace
from domain.grid.envelopes import limits_in_force, node_names
from domain.grid.events import BidCurtailed, LoadBrokeLimit, ShapingFellBack
from domain.grid.feeder import OVERLOAD, OVERVOLTAGE, UNDERVOLTAGE, Feeder
from domain.grid.regions import DIRECTION
from domain.records import Floats
from pipelines.runs.model import View
from pipelines.runs.nem.network.grid import envelopes_of, feeders_of
from pipelines.runs.nem.network.injections import ACTUAL, CLEARED, Injections, injection_table, injections_of

# In p.u. of voltage or of a rating.
VIOLATION_PU = 1e-4
_ENVELOPE_TOLERANCE_KW = 0.01
_BASES = {CLEARED: "cleared", ACTUAL: "actual"}


@dataclass(frozen=True)
class _Survey:
    """The worst over feeders, buses and the energy, raise and lower cases. NaN where not yet metered."""

    starts: list[datetime]
    levels: Floats  # [interval, cleared or actual, kind]; inf in a collapse
    limits: Floats  # [kind]


def _survey(view: View, feeders: Mapping[str, Feeder]) -> _Survey:
    from domain.grid.power_flow import power_flow

    starts, levels = [], []
    for injections in injections_of(view):
        worst = np.full((2, 3), -np.inf)
        for feeder in feeders.values():
            power_kw, reactive_kvar = injections.on(feeder)
            flow = power_flow(
                feeder, np.nan_to_num(power_kw).reshape(-1, len(feeder)), np.tile(reactive_kvar, (2, 1))
            )
            found = np.nan_to_num(flow.levels[:, :, 1:], nan=np.inf).max(axis=2, initial=-np.inf)
            worst = np.maximum(worst, found.reshape(2, -1, 3).max(axis=1))
        worst[np.isnan(injections.power_kw).any(axis=(1, 2))] = np.nan
        starts.append(injections.interval.start)
        levels.append(worst)
    feeder = next(iter(feeders.values()))
    limits = np.array([feeder.highest_voltage_pu, -feeder.lowest_voltage_pu, 1.0])
    return _Survey(starts, np.reshape(levels, (-1, 2, 3)), limits)


def _visible_feeders(view: View) -> dict[str, Feeder]:
    """Voltages follow from everyone's power, so an aggregator's own view has none."""
    return feeders_of(view) if view.known.reader == OPERATOR else {}


def _is_rated(feeders: Mapping[str, Feeder]) -> bool:
    return any(np.isfinite(feeder.rating_kva).any() for feeder in feeders.values())


def feeder_figures(view: View) -> dict[str, Any]:
    """Counts are of intervals."""
    if not (feeders := _visible_feeders(view)):
        return {}
    survey, figures = _survey(view, feeders), {}
    violated = np.count_nonzero(survey.levels - survey.limits > VIOLATION_PU, axis=2) > 0
    solved = np.where(np.isfinite(survey.levels), survey.levels, np.nan)
    for basis, name in _BASES.items():
        figures[f"violations_{name}"] = int(violated[:, basis].sum())
    for basis, name in _BASES.items():
        worst = np.fmax.reduce(solved[:, basis], initial=np.nan).round(5).tolist()
        if not np.isnan(worst).any():
            figures[f"lowest_voltage_{name}_pu"] = -worst[UNDERVOLTAGE]
            figures[f"highest_voltage_{name}_pu"] = worst[OVERVOLTAGE]
            if _is_rated(feeders):
                figures[f"highest_loading_{name}"] = worst[OVERLOAD]
    for name, notice in (("load_alone_violations", LoadBrokeLimit), ("shaping_fallbacks", ShapingFellBack)):
        figures[name] = len({fact.interval for fact in view.known.scan(notice, view.interval)})
    return figures | _curtailment(view)


def _curtailment(view: View) -> dict[str, Any]:
    """Range taken out of bids, which is far more than the energy that would have cleared."""
    cut_kw = np.zeros(2)
    for fact in view.known.scan(BidCurtailed, view.interval):
        cut_kw += fact.event.cut_kw.sum(axis=1)
    export_kwh, import_kwh = (cut_kw * INTERVAL_MINUTES / 60).round(1).tolist()
    return {"export_range_cut_kwh": export_kwh, "import_range_cut_kwh": import_kwh}


def envelope_figures(view: View) -> dict[str, Any]:
    """Intervals in which a bus was outside its envelope."""
    if view.known.reader != OPERATOR or not envelopes_of(view, "bus", view.interval):
        return {}
    breaches = sum(
        (_breaches_envelope(view, injections) for injections in injections_of(view)), np.zeros(2, int)
    )
    counts = {f"envelope_breaches_{name}": int(breaches[basis]) for basis, name in _BASES.items()}
    return counts | _curtailment(view)


def _breaches_envelope(view: View, injections: Injections) -> np.ndarray:
    interval = injections.interval
    nodes, node = np.unique(node_names(injections.feeder, injections.bus), return_inverse=True)
    edges_s = np.array([interval.start.timestamp(), interval.end.timestamp()], np.int64)
    limit_kw = limits_in_force(envelopes_of(view, "bus", interval), nodes, edges_s)
    power_kw = np.zeros((len(nodes), 3, 2))
    np.add.at(power_kw, node, injections.power_kw.T)
    excess_kw = DIRECTION[:, None, None, None] * power_kw - limit_kw[..., None]
    return (excess_kw > _ENVELOPE_TOLERANCE_KW).any(axis=(0, 1, 2))


def feeder_charts(view: View) -> Iterator[Chart]:
    if not (feeders := _visible_feeders(view)):
        return
    survey = _survey(view, feeders)
    sizes = np.where(np.isfinite(survey.levels), np.abs(survey.levels), np.nan)

    def traces(kind: int, label: str) -> list[Trace]:
        lines = [
            Trace(f"{label}, {name}", survey.starts, sizes[:, basis, kind].tolist())
            for basis, name in _BASES.items()
        ]
        limit = [abs(float(survey.limits[kind]))] * len(survey.starts)
        return [*lines, Trace(f"{label} allowed", survey.starts, limit, "limit")]

    voltages = traces(OVERVOLTAGE, "highest") + traces(UNDERVOLTAGE, "lowest")
    yield Chart("Voltage range, with reserve deployed either way", "p.u.", voltages)
    if _is_rated(feeders):
        yield Chart(
            "Line loading, with reserve deployed either way", "share of rating", traces(OVERLOAD, "highest")
        )


FIGURES = (feeder_figures, envelope_figures)
CHARTS = (feeder_charts,)
TABLES = {"injections": injection_table}
