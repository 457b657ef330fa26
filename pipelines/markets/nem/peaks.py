"""The step that charges the NEM's homes for their monthly peaks, once a day."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from domain.accounting.entries import Entry
from domain.accounting.posting import Owed
from domain.assets.events import PeaksCharged
from domain.assets.fleet import aligned
from domain.assets.homes import Homes
from domain.assets.tariff_settings import TariffSettings
from domain.assets.tariffs import PEAK_CHARGE, HomeTariffs, Peaks
from domain.core.input_events import PortfolioConfigured
from domain.core.intervals import ALWAYS, Interval
from domain.core.local_clock import day_of, days_overlapping, step_count
from domain.core.portfolio import Portfolio
from domain.core.records import Flags, Floats, Texts
from domain.core.series import rows_of
from domain.markets.nem.events import FleetMetered
from domain.markets.nem.settings import INTERVAL_MINUTES
from pipelines.engine.model import Context, Settlement, Step, View
from pipelines.engine.settling import settled_under
from pipelines.fleet.peaks import charge_peaks
from pipelines.fleet.readings import METER
from pipelines.markets.nem.settlement import INTERVAL_SETTLEMENT


class _Terms(NamedTuple):
    """Homes and their tariffs, as they stood for some of a day's steps."""

    homes: Homes
    tariffs: HomeTariffs
    holds: Flags  # [step]


def has_peak_charges(portfolio: Portfolio) -> bool:
    """Whether any of the portfolio's tariffs charges for a peak."""
    return any(tariff.peak_per_kw_month for tariff in portfolio.settings(TariffSettings).by_name.values())


def days_of(portfolio: Portfolio, period: Interval) -> list[Interval]:
    """The days that overlap a period. A backtest has only its own part of each."""
    days = days_overlapping(period, portfolio.timezone)
    if portfolio.backtest:
        return [Interval(max(day.start, period.start), min(day.end, period.end)) for day in days]
    return days


def _days_to_charge(view: View) -> list[Interval]:
    # A tariff that has since been removed may have held for part of a day.
    recorded = (fact.event.portfolio for fact in view.known.between(PortfolioConfigured, ALWAYS))
    if has_peak_charges(view.portfolio) or any(map(has_peak_charges, recorded)):
        return days_of(view.portfolio, view.interval)
    return []


def _find_peaks(context: Context) -> Iterator[PeaksCharged]:
    """A day's peaks are charged once it is over, each interval under the tariffs with which it was traded."""
    if context.clock < context.interval.end:
        return
    day = day_of(context.interval.start, context.portfolio.timezone)
    homes, net_kw, all_terms = _metered(context, day)
    peaks = Peaks(*np.zeros((3, len(homes))))
    for terms in all_terms:
        own_kw = aligned(net_kw, homes, terms.homes.home)
        own = np.column_stack(terms.tariffs.peaks(day, INTERVAL_MINUTES, own_kw, terms.holds))
        peaks = peaks.joined(Peaks(*np.nan_to_num(aligned(own, terms.homes.home, homes)).T))
    if peaks.hours.any() or context.known.covering(PeaksCharged, context.interval):
        yield from charge_peaks(context, homes, peaks)


def _metered(context: Context, day: Interval) -> tuple[Texts, Floats, list[_Terms]]:
    """The homes that were settled, their power as [home, step] with NaN where they were not, and the terms."""
    steps, all_terms = step_count(day, INTERVAL_MINUTES), list[_Terms]()
    homes, net_kw = np.empty(0, np.str_), np.empty((0, steps))
    for fact in context.known.scan(FleetMetered, context.interval):
        if len(newcomers := fact.event.homes[rows_of(fact.event.homes, homes) < 0]):
            homes = np.append(homes, newcomers)
            net_kw = np.vstack([net_kw, np.full((len(newcomers), steps), np.nan)])
        step = round((fact.interval.start - day.start).total_seconds() / 60) // INTERVAL_MINUTES
        net_kw[:, step] = aligned(fact.event.net_kw, fact.event.homes, homes)
        registered, portfolio = replace(context, interval=fact.interval).homes, context.portfolio
        if not portfolio.backtest:
            portfolio = settled_under(context.known, INTERVAL_SETTLEMENT, fact.interval)
        if tariffs := HomeTariffs.of(portfolio, registered):
            if not (all_terms and _are_the_same(all_terms[-1], registered, tariffs)):
                all_terms.append(_Terms(registered, tariffs, np.zeros(steps, np.bool_)))
            all_terms[-1].holds[step] = True
    return homes, net_kw, all_terms


def _are_the_same(terms: _Terms, homes: Homes, tariffs: HomeTariffs) -> bool:
    return terms.tariffs.tariffs == tariffs.tariffs and (terms.homes is homes or terms.homes.equals(homes))


def _owed(context: Context) -> Iterator[Owed]:
    if peaks := context.known.covering(PeaksCharged, context.interval):
        yield Owed(context.party, [Entry.payment(PEAK_CHARGE, -peaks.event.charged.sum(), 0.0)])


def _provisional(view: View, party: str) -> tuple[str, ...]:
    metered = {
        fact.interval: fact.event.unmetered
        for fact in view.known.scan(FleetMetered, view.interval, party=party)
    }
    return (PEAK_CHARGE,) if any(flags is None or flags.any() for flags in metered.values()) else ()


CHARGE_PEAKS = Step(
    "charge-peaks",
    _find_peaks,
    hindsight=True,
    settles=Settlement(
        opening_kind="rolling",
        steps=("charge-peaks",),
        intervals=_days_to_charge,
        owed=_owed,
        provisional=_provisional,
        meter_feed=METER.feed,
        is_metered=lambda view: False,
        workings={},
    ),
)
