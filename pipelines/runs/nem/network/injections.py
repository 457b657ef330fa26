"""What each bus injected in each interval: as cleared, and as metered."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import numpy as np

from domain.bidding.events import BidCleared, BidSubmitted, FleetMetered
from domain.events import OPERATOR, Event
from domain.grid.events import BidShaped
from domain.grid.feeder import Feeder
from domain.intervals import Interval
from domain.records import Floats, Texts
from domain.series import rows_of
from pipelines.runs.model import View
from pipelines.runs.nem.network.grid import feeders_of

E = TypeVar("E", bound=Event)

# The cleared energy alone, then with all the cleared raise or lower deployed.
CASES = ("energy", "raise", "lower")
CLEARED, ACTUAL = range(2)
_READ_AT_ONCE = timedelta(hours=1)


@dataclass(frozen=True)
class Injections:
    """One row for each aggregator and bus."""

    interval: Interval
    feeder: Texts
    bus: Texts
    power_kw: Floats  # [cleared or actual, case, row]; actual is NaN until the interval is metered
    reactive_kvar: Floats  # [case, row], which follows the cleared power

    def on(self, feeder: Feeder) -> tuple[Floats, Floats]:
        """The same two arrays by the feeder's buses."""
        rows = np.flatnonzero(self.feeder == feeder.name)
        return _summed(self, rows, feeder.positions(self.bus[rows]), len(feeder))


def _summed(
    injections: Injections, rows: np.ndarray, position: np.ndarray, size: int
) -> tuple[Floats, Floats]:
    power_kw, reactive_kvar = np.zeros((2, len(CASES), size)), np.zeros((len(CASES), size))
    np.add.at(power_kw.T, position, injections.power_kw.T[rows])
    np.add.at(reactive_kvar.T, position, injections.reactive_kvar.T[rows])
    return power_kw, reactive_kvar


def injections_of(view: View) -> Iterator[Injections]:
    """Each interval that cleared, in order."""
    start = view.interval.start
    while start < view.interval.end:
        window = Interval(start, min(start + _READ_AT_ONCE, view.interval.end))
        parts: dict[Interval, list[Injections]] = {}
        for aggregator in view.aggregators:
            for part in _of_aggregator(view, aggregator, window):
                parts.setdefault(part.interval, []).append(part)
        for interval, own in sorted(parts.items()):
            names = ("feeder", "bus", "power_kw", "reactive_kvar")
            yield Injections(
                interval, *(np.concatenate([getattr(p, name) for p in own], -1) for name in names)
            )
        start = window.end


def _of_aggregator(view: View, aggregator: str, window: Interval) -> Iterator[Injections]:
    def by_interval(event_type: type[E]) -> dict[Interval, E]:
        facts = view.known.between(event_type, window, party=aggregator)
        return {fact.interval: fact.event for fact in facts if fact.interval.start >= window.start}

    shaped, metered = by_interval(BidShaped), by_interval(FleetMetered)
    for interval, cleared in by_interval(BidCleared).items():
        allowed = shaped.get(interval) or BidShaped(
            bid=view.known.require(BidSubmitted, interval, party=aggregator).bid
        )
        award, bid = cleared.award, allowed.bid
        reserve_kw = np.array([0 * award.energy_kw, award.raise_kw, -award.lower_kw])
        actual_kw = _metered_kw(view, aggregator, metered.get(interval), bid.feeder, bid.bus)
        power_kw = np.array([award.energy_kw + reserve_kw, actual_kw + reserve_kw])
        yield Injections(interval, bid.feeder, bid.bus, power_kw, allowed.reactive_kvar(power_kw[CLEARED]))


def _metered_kw(
    view: View, aggregator: str, metered: FleetMetered | None, feeder: Texts, bus: Texts
) -> Floats:
    """NaN also where homes have been removed or moved since, as their readings can no longer be placed."""
    homes = view.homes_of(aggregator)
    same_rows = np.array_equal(homes.nodes[0], feeder) and np.array_equal(homes.nodes[1], bus)
    if metered is None or not same_rows or (home := rows_of(metered.homes, homes.home)).min() < 0:
        return np.full(len(bus), np.nan)
    return np.bincount(homes.nodes[2][home], metered.net_kw, len(bus)).astype(np.float64)


def injection_table(view: View) -> Iterator[Mapping[str, Any]]:
    """As cleared, with the feeder's fixed loads, so that a power flow of these rows alone is the feeder's."""
    feeders = feeders_of(view) if view.known.reader == OPERATOR else {}
    for injections in injections_of(view):
        names = np.unique(injections.feeder).tolist()
        for name in names:
            if feeder := feeders.get(name):
                power_kw, reactive_kvar = injections.on(feeder)
                buses, power_kw, reactive_kvar = (
                    feeder.bus,
                    power_kw + feeder.fixed_kw,
                    reactive_kvar + feeder.fixed_kvar,
                )
            else:
                rows = np.flatnonzero(injections.feeder == name)
                buses, position = np.unique(injections.bus[rows], return_inverse=True)
                power_kw, reactive_kvar = _summed(injections, rows, position, len(buses))
            where = {"feeder": name} if any(names) else {}
            for case, case_kw, case_kvar in zip(CASES, power_kw[CLEARED], reactive_kvar, strict=True):
                head = {"interval_start": injections.interval.start, "case": case}
                for bus, p_kw, q_kvar in zip(
                    buses.tolist(), case_kw.tolist(), case_kvar.tolist(), strict=True
                ):
                    yield head | {"bus": bus, "p_kw": p_kw, "q_kvar": q_kvar + 0.0} | where
