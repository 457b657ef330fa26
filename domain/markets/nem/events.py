"""What happens in the rolling run, and the day's band prices that it bids on."""

from functools import cached_property

import numpy as np
from pydantic import AwareDatetime

from domain.assets.events import describe_breaches
from domain.assets.fleet import Fleet
from domain.assets.homes import Homes
from domain.core.events import Event, Submission
from domain.core.nem_time import MARKET_TIME
from domain.core.records import Flags, Floats, Floats32, Ints, Record, Texts, added_field
from domain.markets.nem.bidding.award import Award
from domain.markets.nem.bidding.bid import Bid
from domain.markets.nem.bidding.loads import Loads
from domain.markets.nem.bidding.offers import Offers
from domain.markets.nem.bidding.set_points import SetPoints
from domain.markets.nem.rules.band_prices import BandPrices
from domain.markets.nem.rules.schedule import UnitSchedule
from domain.markets.nem.rules.terms import Rebid, UnitTerms, split_among_buses


class BandPricesFixed(Event):
    """The prices of the unit's bands were fixed for a trading day, after which rebids move only volumes."""

    prices: BandPrices
    source: str  # what the prices were chosen from, in words

    def describe(self) -> str:
        ladder = ", ".join(f"{price:,.2f}" for price in self.prices.generation_per_mwh)
        return f"The trading day's energy prices were fixed at {ladder}/MWh, from {self.source}."


class DailyOfferSubmitted(Submission):
    """The next trading day's offer was submitted. If it is acknowledged, its prices are that day's."""

    day_start: AwareDatetime
    prices: BandPrices
    source: str  # what the prices were chosen from, in words
    schedule: UnitSchedule | None  # every period, as it is sent; left out of backtests
    volume_kw: float  # the largest of any period
    used_prices_per_mwh: Floats  # of the bands that have volume in any period

    def largest_volume_kw(self) -> float:
        return self.volume_kw

    def prices_per_mwh(self) -> list[float]:
        return self.used_prices_per_mwh.tolist()

    def describe(self) -> str:
        day = self.day_start.astimezone(MARKET_TIME).date()
        return f"The offer for the trading day of {day} was submitted, at prices chosen from {self.source}."


class PricesForecast(Event):
    """Energy and FCAS prices were forecast for the horizon that starts with the interval."""

    source: str  # what the forecast was made from, in words
    names: tuple[str, ...]  # of the price series, energy first
    step_minutes: Ints  # the length of each step of the horizon
    price_per_mwh: Floats  # [name, step]; NaN for a service that has no price

    def describe(self) -> str:
        energy = self.price_per_mwh[0]
        return (
            f"From {self.source}, energy was forecast at {energy[0]:,.2f}/MWh now, and between {energy.min():,.2f} "
            f"and {energy.max():,.2f} over {self.step_minutes.sum() / 60:.3g} hours."
        )


class HomeShapesLearned(Event):
    """Each home's usual day of load and PV was learned from its history before the interval."""

    homes: Texts
    power_kw: Floats32  # [load or PV, home, half hour]; NaN where it has no history
    read_until: AwareDatetime | None = added_field()  # set if later readings are left to the next run

    def describe(self) -> str:
        seen = (~np.isnan(self.power_kw[0])).any(axis=1).sum()
        return (
            f"Daily shapes of load and PV were updated; {seen:,} of {len(self.homes):,} homes have a history."
        )


class HomesForecast(Event):
    """Each home's load, PV and stored energy were estimated from its latest readings.

    With the latest daily shapes, this gives load and PV over the horizon.
    """

    extra_load_kw: Floats32  # [home]: load above the usual level, which fades over the horizon
    extra_pv_share: Floats32  # [home]: PV above the usual level, as a share of it
    stored_kwh: Floats  # [home], at the start of the interval
    silent: Flags  # not heard from lately, and so not counted on
    foreseen_kw: Floats32 | None = None  # [load or PV, home, step], with foresight only
    has_telemetry: bool = added_field(False)  # some home has reported in time for this bid or an earlier one
    loads: Loads | None = (
        added_field()
    )  # cars and heat pumps, with their state and what they are expected to meet

    def describe(self) -> str:
        silent = (
            f" {self.silent.sum():,} homes were silent, and were not counted on." if self.silent.any() else ""
        )
        if self.loads and len(self.loads.heat_pumps) and np.isnan(self.loads.outdoor_c[0]):
            silent += " The heat pumps were left out, since no temperature_c is known."
        return (
            f"The batteries held {self.stored_kwh.sum():,.2f} kWh, and the latest readings put load "
            f"{self.extra_load_kw.sum():+,.2f} kW from its usual level.{silent}"
        )


class OffersMade(Event):
    """Each home's flexibility was priced for the interval.

    This is the aggregator's own working, kept to split a clearing back to the homes as they were then.
    """

    homes: Homes
    offers: Offers  # each home's priced segments of power, and its reserve
    stored_kwh: Floats  # [home], at the start of the interval
    load_kw: Floats  # as forecast for the interval
    pv_kw: Floats
    committed_battery_kw: Floats  # already sold elsewhere, and included in the offers
    loads: Loads | None = added_field()  # as in the forecast
    planned_loads_kw: Floats | None = added_field()  # of each car and heat pump, which `load_kw` leaves out

    @cached_property
    def fleet(self) -> Fleet:
        """The homes with their devices."""
        return self.loads.fleet(self.homes) if self.loads else Fleet.of_homes(self.homes)

    @property
    def planned_kw(self) -> Floats:
        """The plan of each car and heat pump; empty if there are none."""
        return np.empty(0) if self.planned_loads_kw is None else self.planned_loads_kw

    def describe(self) -> str:
        return (
            f"With {self.load_kw.sum():,.2f} kW of load and {self.pv_kw.sum():,.2f} kW of PV expected, each home "
            "was priced at what its stored energy should earn later, plus losses and wear; PV at zero."
        )


class BidPrepared(Event):
    """The homes' offers were merged into a bid, which the network has yet to shape."""

    bid: Bid

    def describe(self) -> str:
        return f"The bid was prepared: {describe_bid(self.bid)}."


class BidSubmitted(Submission):
    """A bid for energy and FCAS was submitted for a dispatch interval.

    Under the NEM's own rules the bid is one regional unit's, and `unit` has the rest.
    """

    unsent_fields = frozenset({"unit"})

    bid: Bid
    unit: UnitTerms | None = None  # the unit's rebid, and the bid by bus behind it

    @property
    def bus_bid(self) -> Bid:
        """The bid with a row per bus, whether or not it was sent as one regional unit's."""
        return self.unit.by_bus if self.unit else self.bid

    def award_by_bus(self, award: Award) -> Award:
        """The market's award, in the rows of `bus_bid`."""
        if (unit := self.unit) is None:
            return award
        return split_among_buses(unit.by_bus, award, scheduled=unit.scheduled, loss_factor=unit.loss_factor)

    def largest_volume_kw(self) -> float:
        return float(max(abs(self.bid.highest_kw.sum()), abs(self.bid.lowest_kw.sum())))

    def prices_per_mwh(self) -> list[float]:
        return [
            *self.bid.band_price_per_mwh[self.bid.band_kw > 0].tolist(),
            *self.bid.service_price_per_mwh.tolist(),
        ]

    def describe(self) -> str:
        if self.unit is None:
            return f"The bid was submitted: {describe_bid(self.bid)}."
        kind = "A rebid" if self.unit.scheduled else "An FCAS-only rebid, with energy left to settle at spot,"
        return f"{kind} was submitted: {describe_bid(self.bid)}. Its reason was: {self.unit.rebid.reason}."


class UnitWithdrawn(Submission):
    """Trading was halted, so the unit was rebid as unavailable in every period."""

    is_trade = False
    lapses_on_resume = True

    schedule: UnitSchedule  # every period, as it is sent
    rebid: Rebid

    def largest_volume_kw(self) -> float:
        return 0.0

    def prices_per_mwh(self) -> list[float]:
        return []

    def describe(self) -> str:
        return f"The unit was rebid as unavailable. Its reason was: {self.rebid.reason}."


class UnitResultsPublished(Event):
    """AEMO published each unit's energy target and enabled reserve for a dispatch interval (DISPATCHLOAD)."""

    unit: Texts
    target_mw: Floats  # negative when a bidirectional unit is to charge
    services: tuple[str, ...]
    enabled_mw: Floats  # [unit, service]

    def describe(self) -> str:
        return f"AEMO gave the targets and enablement of {len(self.unit):,} units."


class BidCleared(Event):
    """The market cleared the bid, dispatching energy and enabling FCAS at the interval's prices."""

    award: Award  # the energy and reserve of each row of the bid, with the prices

    def describe(self) -> str:
        award = self.award
        return (
            f"At {award.energy_price_per_mwh:,.2f}/MWh the market cleared {award.energy_kw.sum():+,.2f} kW of energy, "
            f"{award.raise_kw.sum():,.2f} kW of raise and {award.lower_kw.sum():,.2f} kW of lower."
        )


class LoadsMoved(Record):
    """Cars and heat pumps through one dispatch interval."""

    devices: Texts  # names such as h01/ev
    power_kw: Floats
    start_kwh: Floats  # NaN for a car that is away
    end_kwh: Floats
    missed_kwh: float  # by the cars that left, of their targets
    cold_degree_hours: float  # of all buildings, below their comfort bands


class SetPointsIssued(Event):
    """The cleared bid was split into a battery power, a PV limit and reserve for each home."""

    homes: Texts
    set_points: SetPoints
    stored_kwh: Floats  # at the start
    expected_kwh: Floats  # at the end
    loads: LoadsMoved | None = added_field()  # as expected

    def describe(self) -> str:
        battery_kw, curtailed = self.set_points.battery_kw, np.isfinite(self.set_points.pv_limit_kw).sum()
        return (
            f"{(battery_kw > 0).sum():,} batteries were told to discharge and {(battery_kw < 0).sum():,} to charge, "
            f"{battery_kw.sum():+,.2f} kW in all; {curtailed:,} homes had their PV limited."
        )


class MeterRanges(Record):
    """For each home, the export to hold at its meter, and the range that it may use. Reserve is within that."""

    target_kw: Floats
    lowest_kw: Floats
    highest_kw: Floats


class SetPointsRevised(Event):
    """Telemetry came during a dispatch interval, and the homes whose instructions it changed were given new ones."""

    homes: Texts
    set_points: SetPoints
    ranges: MeterRanges

    def describe(self) -> str:
        return f"{len(self.homes):,} homes were given new targets, of {self.ranges.target_kw.sum():+,.2f} kW in all."


class FleetMetered(Event):
    """What the homes delivered in a dispatch interval was measured, or estimated where readings were missing.

    A later event for the same interval revises it.
    """

    homes: Texts
    net_kw: Floats  # [home]: mean power at the meter; export is positive
    stored_kwh: Floats  # at the end; NaN for a home that had no set-points
    discharged_kwh: float  # by all the batteries together
    wear_cost: float  # of that discharge, in the market's currency
    estimated_homes: int  # for want of any reading, taken to have had the load and PV that were forecast
    unmetered: Flags | None = added_field()  # outside backtests: the homes whose `net_kw` no meter gave
    loads: LoadsMoved | None = added_field()
    beyond_limits_kwh: tuple[float, float] = added_field(
        (0.0, 0.0)
    )  # of the homes' connections: out, then in
    reserve_short_kw: Floats32 | None = added_field()
    """[raise or lower, bus]: the enabled reserve that could not have been deployed on top of `net_kw`, if any."""

    def describe(self) -> str:
        count = self.estimated_homes if self.unmetered is None else self.unmetered.sum()
        text = f"The homes delivered {self.net_kw.sum():+,.2f} kW" + (
            f" ({count:,} homes estimated)" if count else ""
        )
        breaches = describe_breaches(self.beyond_limits_kwh)
        if np.isnan(self.stored_kwh).all():
            return f"{text}, without set-points.{breaches}"
        return f"{text}, leaving {np.nansum(self.stored_kwh):,.2f} kWh stored.{breaches}"


def describe_bid(bid: Bid) -> str:
    """A bid's energy bands and reserve, as a phrase for an event's description."""
    used = bid.band_kw > 0
    prices, widths_kw = bid.band_price_per_mwh[used], bid.band_kw[used]
    if not len(prices):
        energy = f"{bid.min_kw.sum():+,.2f} kW at any price"
    elif len(bid.bus) == 1:
        bands = ", ".join(
            f"{kw:,.2f} kW more at {price:,.2f}/MWh" for kw, price in zip(widths_kw, prices, strict=True)
        )
        energy = f"{bid.min_kw.sum():+,.2f} kW at any price, then {bands}"
    else:
        energy = (
            f"from {bid.min_kw.sum():+,.2f} to {bid.max_kw.sum():+,.2f} kW at {len(bid.bus):,} buses, "
            f"in bands from {prices.min():,.2f} to {prices.max():,.2f}/MWh"
        )
    return f"{energy}; up to {bid.max_raise_kw.sum():,.2f} kW of raise and {bid.max_lower_kw.sum():,.2f} kW of lower"
