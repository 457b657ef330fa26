"""What each dispatch interval is settled on, and what it earns."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np

from domain.accounting.events import EntriesPosted
from domain.accounting.posting import Owed
from domain.accounting.terms import first_traded, homes_are_restated
from domain.assets.fleet import Fleet, aligned
from domain.assets.home_model import HomeModel, beyond_limits_kwh
from domain.assets.homes import Homes
from domain.assets.tariffs import TARIFF
from domain.core.errors import NotReady
from domain.core.events import Fact
from domain.core.intervals import Interval
from domain.core.local_clock import step_edges_s
from domain.core.records import Flags, Floats, Texts
from domain.core.series import zero_if_unknown
from domain.markets.nem.bidding.award import Award
from domain.markets.nem.bidding.rounding import rounded
from domain.markets.nem.bidding.services import price_names
from domain.markets.nem.events import FleetMetered, SetPointsIssued
from domain.markets.nem.settings import INTERVAL_MINUTES, RollingSettings, unit_settings
from domain.markets.nem.settlement import interval_entries
from pipelines.engine.model import Context, Settlement, Step, View
from pipelines.engine.settling import no_evidence
from pipelines.fleet.households import home_power
from pipelines.fleet.readings import METER, has_meter_reading
from pipelines.fleet.reporting import metering_rows, wear_rows
from pipelines.markets.nem.clearing import award_of
from pipelines.markets.nem.network.limits import connection_limits
from pipelines.markets.nem.real_time import AggregatorDispatch
from pipelines.markets.nem.rounding import is_rounded
from pipelines.markets.nem.tariffs import charged_on

_OPENING_KIND = "rolling"


def meter(context: Context) -> Iterator[FleetMetered]:
    """Yield each home's power, unless the record says the same already.

    A meter's reading comes first. Without one, a home is simulated under its load and PV. An interval that
    had no set-points, because its run was missed, is settled once any of its homes has been metered.
    """
    known, interval = context.known, context.interval
    issued, earlier = known.covering(SetPointsIssued, interval), known.covering(FleetMetered, interval)
    if context.portfolio.backtest:
        if issued and not earlier:
            yield _simulated(context)
        return
    if not (
        issued
        or earlier
        or (has_meter_reading(context) and first_traded(known, _OPENING_KIND) <= interval.start)
    ):
        return
    estimate = _simulated(context) if issued else None
    if estimate is None or homes_are_restated(known, interval):
        estimate = _of_registered_homes(context, estimate)
    metered = _with_readings(context, estimate)
    if earlier is None or not _says_the_same(earlier.event, metered):
        yield metered


def award_as_settled(view: View) -> Award:
    """What cleared, at the feed's latest prices, and at the clearing's own where the feed has none."""
    award = award_of(view)
    if view.settings(RollingSettings).clearing != "prices":
        return award
    latest = view.known.series("nem_dispatch", price_names(award.services), view.interval, INTERVAL_MINUTES)[
        :, 0
    ]
    prices = np.where(np.isnan(latest), [award.energy_price_per_mwh, *award.service_price_per_mwh], latest)
    return award.replace(energy_price_per_mwh=prices[0], service_price_per_mwh=prices[1:])


def unmetered_homes(view: View, metered: FleetMetered) -> Flags:
    """Which homes' power is an estimate. Release 1.0 did not record that, so its readings are looked up."""
    return np.isnan(_read_kw(view, metered.homes)) if metered.unmetered is None else metered.unmetered


def _owed(context: Context, *, at_delivery: bool = False) -> Iterator[Owed]:
    """Delivery first posts at the clearing's own prices. Every later look takes the feed's revisions."""
    known, interval = context.known, context.interval
    if metered := known.covering(FleetMetered, interval):
        is_first = at_delivery and not any(
            fact.step in INTERVAL_SETTLEMENT.steps for fact in known.between(EntriesPosted, interval)
        )
        award = award_of(context) if is_first else award_as_settled(context)
        loss_factor = _loss_factor(context, metered)
        yield Owed(
            context.party,
            interval_entries(
                metered.event, award, interval.hours, loss_factor, charged_on(context, metered.event)
            ),
        )


def _loss_factor(view: View, metered: Fact[FleetMetered]) -> float:
    return unit_settings(view.portfolio, metered.party).loss_factor_at(metered.event.net_kw.sum())


def _provisional(view: View, party: str) -> tuple[str, ...]:
    """Reserve is paid as enabled, so no reading changes it."""
    metered = view.known.covering(FleetMetered, view.interval, party=party)
    return ("energy", TARIFF, "wear") if metered and unmetered_homes(view, metered.event).any() else ()


def _metering_rows(view: View, _: str) -> Iterator[dict[str, Any]]:
    metered = view.known.require(FleetMetered, view.interval)
    estimated = (
        np.ones(len(metered.homes), np.bool_) if view.portfolio.backtest else unmetered_homes(view, metered)
    )
    return metering_rows(view.interval, metered.homes, metered.net_kw, estimated)


def _clearing_rows(view: View, _: str) -> Iterator[dict[str, Any]]:
    award, times = (
        award_posted(view),
        {"interval_start": view.interval.start, "interval_end": view.interval.end},
    )
    metered = view.known.covering(FleetMetered, view.interval)
    yield times | {
        "market": "energy",
        "cleared_kw": float(award.energy_kw.sum()),
        "price_per_mwh": award.energy_price_per_mwh * (_loss_factor(view, metered) if metered else 1.0),
    }
    for service, kw, price in zip(
        award.services, award.reserve_kw.sum(axis=1), award.service_price_per_mwh, strict=True
    ):
        if kw > 0:
            yield times | {"market": service, "cleared_kw": float(kw), "price_per_mwh": float(price)}


def _wear_rows(view: View, _: str) -> Iterator[dict[str, Any]]:
    metered = view.known.require(FleetMetered, view.interval)
    return wear_rows(view.interval, interval_entries(metered, award_of(view), view.interval.hours))


def award_posted(view: View) -> Award:
    """At the prices that the books hold, which differ from the feed's only until it has been settled again."""
    posted = [
        fact
        for fact in view.known.between(EntriesPosted, view.interval)
        if fact.step in INTERVAL_SETTLEMENT.steps
    ]
    return award_of(view) if [fact.step for fact in posted] == ["settle"] else award_as_settled(view)


def _dispatch_intervals(view: View) -> list[Interval]:
    early = timedelta(minutes=INTERVAL_MINUTES, microseconds=-1)
    return Interval(view.interval.start - early, view.interval.end).steps(INTERVAL_MINUTES)


def _open_to_revision(view: View) -> list[Interval]:
    # A backtest settles with hindsight, so nothing in it is ever revised.
    return [] if view.portfolio.backtest else _dispatch_intervals(view)


def _simulated(context: Context) -> FleetMetered:
    known, interval, dispatch = context.known, context.interval, AggregatorDispatch.as_it_went(context)
    assert dispatch is not None
    made, homes, actual_kw = dispatch.made, dispatch.made.homes, dispatch.read_kw
    # A home with no profile, and none learned from telemetry, has neither load nor PV.
    expects_reading = (homes.profile != "") | (made.load_kw != 0) | (made.pv_kw != 0)
    unread = (np.isnan(actual_kw[0]) | (np.isnan(actual_kw[1]) & (homes.pv_kw > 0))) & expects_reading
    if unread.any():
        if context.portfolio.backtest:
            raise NotReady(f"no load or PV is recorded for home {homes.home[unread][0]}")
        unread &= np.isnan(_read_kw(context, homes.home))
    names = ("raise_called_seconds", "lower_called_seconds")
    called_hours = (
        zero_if_unknown(known.series("contingencies", names, interval, INTERVAL_MINUTES)[:, 0]) / 3600
    )
    ranges, enabled, model = dispatch.secured_ranges(), dispatch.issued.set_points, dispatch.homes.model
    delivery = dispatch.homes.deliver(ranges, *called_hours)
    short_kw = np.array(
        [
            homes.sum_by_node(delivery.net_kw + enabled.raise_kw - ranges.highest_kw),
            homes.sum_by_node(ranges.lowest_kw + enabled.lower_kw - delivery.net_kw),
        ]
    ).round(3)
    metered = FleetMetered(
        homes=homes.home,
        net_kw=delivery.net_kw,
        stored_kwh=delivery.stored_kwh,
        discharged_kwh=delivery.discharged_kwh,
        wear_cost=delivery.wear_cost,
        estimated_homes=unread.sum(),
        loads=delivery.loads,
        beyond_limits_kwh=beyond_limits_kwh(
            delivery.net_kw[:, None], model.export_limit_kw, model.import_limit_kw, interval.hours
        ),
        reserve_short_kw=short_kw + 0.0 if short_kw.any() else None,
    )
    return rounded(metered) if is_rounded(context) else metered


def _with_readings(view: View, estimate: FleetMetered) -> FleetMetered:
    read_kw, homes = _read_kw(view, estimate.homes), view.homes_of(view.known.reader)
    net_kw = np.where(np.isnan(read_kw), estimate.net_kw, read_kw)
    limits_kw = connection_limits(view, homes, step_edges_s(view.interval, INTERVAL_MINUTES).astype(np.int64))
    beyond_kwh = beyond_limits_kwh(
        aligned(net_kw, estimate.homes, homes.home)[:, None], limits_kw[0], limits_kw[1], view.interval.hours
    )
    return estimate.replace(net_kw=net_kw, unmetered=np.isnan(read_kw), beyond_limits_kwh=beyond_kwh)


def _of_registered_homes(context: Context, simulated: FleetMetered | None) -> FleetMetered:
    """A home that had no set-points is taken to have left its battery idle. Wear stays with who caused it."""
    homes = context.homes
    net_kw = stored_kwh = np.full(len(homes), np.nan)
    if simulated:
        net_kw, stored_kwh = (
            aligned(each, simulated.homes, homes.home) for each in (simulated.net_kw, simulated.stored_kwh)
        )
    idle_kw = _idle_kw(context, homes) if len(homes) else net_kw
    unread = np.isnan(net_kw) & np.isnan(idle_kw) & np.isnan(_read_kw(context, homes.home))
    return FleetMetered(
        homes=homes.home,
        net_kw=np.where(np.isnan(net_kw), np.nan_to_num(idle_kw), net_kw),
        stored_kwh=stored_kwh,
        discharged_kwh=simulated.discharged_kwh if simulated else 0.0,
        wear_cost=simulated.wear_cost if simulated else 0.0,
        estimated_homes=unread.sum(),
        loads=simulated.loads if simulated else None,
    )


def _idle_kw(view: View, homes: Homes) -> Floats:
    load_kw, pv_kw = home_power(view.known, homes, view.interval, INTERVAL_MINUTES)[:, :, 0]
    fleet = Fleet.of_homes(homes)
    return HomeModel.of(fleet, load_kw[:, None], np.nan_to_num(pv_kw)[:, None]).net_kw(
        np.zeros((len(fleet.home_rows), 1))
    )[:, 0]


def _read_kw(view: View, homes: Texts) -> Floats:
    if not len(homes):
        return np.empty(0)
    return view.known.series_of(homes, METER.feed, [METER.name], view.interval, INTERVAL_MINUTES)[0, :, 0]


def _says_the_same(earlier: FleetMetered, metered: FleetMetered) -> bool:
    compared = ["homes", "net_kw", "wear_cost", *([] if earlier.unmetered is None else ["unmetered"])]
    return all(np.array_equal(getattr(earlier, name), getattr(metered, name)) for name in compared)


INTERVAL_SETTLEMENT = Settlement(
    opening_kind=_OPENING_KIND,
    steps=("settle", "correct"),
    intervals=_dispatch_intervals,
    owed=_owed,
    provisional=_provisional,
    meter_feed=METER.feed,
    is_metered=has_meter_reading,
    workings={"metering": _metering_rows, "clearings": _clearing_rows, "wear": _wear_rows},
)
METER_STEP = Step("meter", meter, hindsight=True)
SETTLE_STEP = Step(
    "settle",
    no_evidence,
    hindsight=True,
    settles=replace(INTERVAL_SETTLEMENT, owed=partial(_owed, at_delivery=True)),
)
CORRECT_STEP = Step(
    "correct", meter, hindsight=True, settles=replace(INTERVAL_SETTLEMENT, intervals=_open_to_revision)
)
