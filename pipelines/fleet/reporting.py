"""The rows, figures and labels that every market shows of its homes' delivery."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from domain.accounting.entries import Entry
from domain.assets.events import MetersRead
from domain.assets.homes import Homes
from domain.core.intervals import Interval
from domain.core.records import Flags, Floats, Texts
from pipelines.engine.model import View


def metering_rows(
    interval: Interval, homes: Texts, net_kw: Floats, estimated: Flags
) -> Iterator[dict[str, Any]]:
    """The rows of the `metering` table for one interval."""
    times = {"interval_start": interval.start, "interval_end": interval.end}
    for home, kw, is_estimate in zip(homes.tolist(), net_kw.tolist(), estimated.tolist(), strict=True):
        yield times | {"home": home, "net_kw": kw, "estimated": is_estimate}


def wear_rows(interval: Interval, entries: Iterable[Entry]) -> Iterator[dict[str, Any]]:
    """The row of the `wear` table for an interval's entries, if it had any wear."""
    for entry in entries:
        if entry.market == "wear":
            times = {"interval_start": interval.start, "interval_end": interval.end}
            yield times | {"discharged_kwh": 1000 * entry.quantity_mwh, "cost": -entry.benefit}


def limit_figures(homes: Iterable[Homes], beyond_kwh: Iterable[tuple[float, float]]) -> dict[str, float]:
    """The energy that passed the homes' export and import limits. There are no figures if none has a limit."""
    total_kwh = np.reshape(list(beyond_kwh), (-1, 2)).sum(axis=0)
    is_limited = any(np.isfinite([own.export_limit_kw, own.import_limit_kw]).any() for own in homes)
    names = ("beyond_export_limit_kwh", "beyond_import_limit_kwh") if is_limited or total_kwh.any() else ()
    return dict(zip(names, total_kwh.round(3).tolist(), strict=False))


def delivery_label(name: str, unmetered: NDArray[Any]) -> str:
    """What a chart calls delivered power, given whether each of its values is an estimate."""
    if not unmetered.any():
        return f"{name} metered".strip()
    return (
        f"{name} estimated".strip()
        if unmetered.all()
        else f"{name} {1 - unmetered.mean():.0%} metered".strip()
    )


def meters_label(view: View) -> str:
    """What a chart calls the power that the period's days were settled on."""
    if view.portfolio.backtest:
        return "delivered, simulated"
    latest = {(fact.party, fact.interval): fact.event for fact in view.known.scan(MetersRead, view.interval)}
    return delivery_label("", np.concatenate([[], *(~read.metered.ravel() for read in latest.values())]))
