"""From this run's forecasts to an aggregator's offers and its raw bid."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from domain.assets.events import PeaksAllowed
from domain.assets.homes import Homes
from domain.assets.tariffs import Charges
from domain.core.events import Event, Fact
from domain.core.intervals import instant
from domain.core.local_clock import day_of
from domain.core.records import Floats
from domain.core.series import zero_if_unknown
from domain.markets.nem.bidding.backward_pass import value_stored_energy
from domain.markets.nem.bidding.bands import elastic_bid, fixed_bid
from domain.markets.nem.bidding.bid import Bid
from domain.markets.nem.bidding.first_step import hold_batteries, make_offers, planned_power_kw
from domain.markets.nem.bidding.loads import Loads, whole_homes, with_loads
from domain.markets.nem.bidding.offers import Offers
from domain.markets.nem.bidding.outlook import RollingOutlook
from domain.markets.nem.bidding.rounding import rounded, rounded_offers, to_watts
from domain.markets.nem.bidding.services import deployment_cost_per_mwh, net_reserve_prices
from domain.markets.nem.events import BidPrepared, HomesForecast, OffersMade, PricesForecast
from domain.markets.nem.settings import INTERVAL_MINUTES, RollingSettings, unit_settings
from pipelines.engine.model import Context
from pipelines.fleet.peaks import chosen_allowance_kw
from pipelines.fleet.redispatch import pinned_battery_kw
from pipelines.markets.nem.home_forecast import load_and_pv
from pipelines.markets.nem.network.limits import home_limits, horizon_edges_s
from pipelines.markets.nem.rounding import is_rounded
from pipelines.markets.nem.tariffs import charges_of, tariffs_of

# Dearer than all but a spike, and low enough to stay within the market's limits on a bid's prices.
_OVERLOAD_PER_MWH = 10_000.0

# Choosing this many takes a few seconds.
_ALLOWANCES_A_RUN = 3000


@dataclass(frozen=True)
class BidInputs:
    """An outlook, and what else goes into the events."""

    outlook: RollingOutlook
    services: dict[str, float]  # those on offer, and at what price
    committed_battery_kw: Floats
    load_kw: Floats  # of the first step, without cars, heat pumps or what was committed
    loads: Loads | None
    is_rounded: bool  # to whole watts and cents

    def offers(self, solver: str) -> Offers:
        """Each home's offers, with its stored energy valued by the back end that `solver` names."""
        if solver == "pyomo":
            from domain.markets.nem.bidding.milp_values import value_stored_energy_by_milp

            return make_offers(self.outlook, value_stored_energy_by_milp(self.outlook))
        return make_offers(self.outlook, value_stored_energy(self.outlook))

    def events(self, offers: Offers, power_kw: Floats | None) -> Iterator[Event]:
        """The events that record the offers and the raw bid, which is elastic unless each home's power is given."""
        outlook, offers = self.outlook, rounded_offers(offers) if self.is_rounded else offers
        homes, load_kw, loads = outlook.homes, outlook.fixed_load_kw[:, 0], outlook.loads
        if loads:
            # The network may put off all that the offers let wait.
            idle_kw = np.clip(
                0.0, *(offers.loads_kw(share * offers.segment_kw, loads.planned_kw) for share in (0, 1))
            )
            load_kw = load_kw + np.bincount(loads.home, loads.planned_kw - idle_kw, len(homes))
        yield OffersMade(
            homes=homes,
            offers=offers,
            stored_kwh=outlook.stored_kwh,
            load_kw=self.load_kw,
            pv_kw=outlook.pv_kw[:, 0],
            committed_battery_kw=self.committed_battery_kw,
            loads=self.loads,
            planned_loads_kw=loads.planned_kw if loads else None,
        )
        if power_kw is None:
            bid = elastic_bid(homes, offers, load_kw, outlook.net_price_per_mwh[0], self.services)
        else:
            bid = fixed_bid(
                homes, offers, load_kw, to_watts(power_kw) if self.is_rounded else power_kw, self.services
            )
        yield BidPrepared(bid=rounded(bid) if self.is_rounded else bid)


@dataclass(frozen=True)
class Bidder:
    """The bidding step of the built-in strategies."""

    elastic: bool
    plans_for_reserve: bool = True
    offers_reserve: bool = True

    def __call__(self, context: Context) -> Iterator[Event]:
        """Yield the aggregator's offers and its bid."""
        inputs = assess(context, plans_for_reserve=self.plans_for_reserve, offers_reserve=self.offers_reserve)
        offers = inputs.offers(context.settings(RollingSettings).solver)
        expected_kw = None if self.elastic else planned_power_kw(inputs.outlook, offers)
        return inputs.events(offers, expected_kw)


def hold(context: Context) -> Iterator[Event]:
    """The fallback: batteries idle, PV running, cars and heat pumps doing what they must, and no reserve."""
    inputs = _with_loads(context, _assess_homes(context), priced=False)
    offers = hold_batteries(inputs.outlook)
    return inputs.events(offers, offers.raise_ceiling_kw)


def assess(context: Context, *, plans_for_reserve: bool = True, offers_reserve: bool = True) -> BidInputs:
    """Gather what an aggregator bids from: its homes' state, limits and tariffs, and this run's forecasts."""
    return _with_loads(context, _assess_prices(context, plans_for_reserve, offers_reserve), priced=True)


def allow_todays_peaks(context: Context) -> Iterator[Fact[PeaksAllowed]]:
    """The step that decides, once a day, how much each home that pays for its peak is to import.

    A large fleet is worked through over several runs, so that none misses its gate.
    """
    tariffs, today = tariffs_of(context), day_of(context.interval.start, context.portfolio.timezone)
    if tariffs is None or not tariffs.charge_peaks:
        return
    allowed = context.known.covering(PeaksAllowed, today)
    if allowed and _is_for_todays_homes(context, allowed):
        allowance_kw = np.array(allowed.event.allowance_kw)
    else:
        allowance_kw = np.where(tariffs.pay_for_peaks, np.nan, 0.0)
    waiting = np.isnan(allowance_kw)
    if (now := waiting & (waiting.cumsum() <= _ALLOWANCES_A_RUN)).any():
        inputs, edges_s = _assess_prices(context, True, True), horizon_edges_s(context).astype(np.float64)
        problem = whole_homes(inputs.outlook, inputs.loads, edges_s, now)
        allowance_kw[now] = chosen_allowance_kw(context, problem, edges_s, today)
        yield context.fact(PeaksAllowed(homes=context.homes.home, allowance_kw=allowance_kw), interval=today)


def _is_for_todays_homes(context: Context, allowed: Fact[PeaksAllowed]) -> bool:
    """A home that has joined since, or changed its tariff, has no allowance yet."""
    homes, then = context.homes, replace(context, interval=instant(allowed.known_at)).homes
    return np.array_equal(allowed.event.homes, homes.home) and np.array_equal(
        then.column("tariff"), homes.column("tariff")
    )


def _with_loads(context: Context, inputs: BidInputs, *, priced: bool) -> BidInputs:
    if inputs.loads is None:
        return inputs
    edges_s = horizon_edges_s(context).astype(np.float64)
    return replace(inputs, outlook=with_loads(inputs.outlook, inputs.loads, edges_s, priced=priced))


def _assess_prices(context: Context, plans_for_reserve: bool, offers_reserve: bool) -> BidInputs:
    settings, inputs = context.settings(RollingSettings), _assess_homes(context)
    prices = context.known.require(PricesForecast, context.interval).price_per_mwh
    # The homes are paid, and so priced, at their unit's connection point.
    energy_per_mwh = prices[0] * unit_settings(context.portfolio, context.party).loss_factor
    costs = deployment_cost_per_mwh(
        settings.services, energy_per_mwh, settings.contingency_probability, *_typical_battery(context.homes)
    )
    raise_price, lower_price = net_reserve_prices(settings.services, prices[1:], costs) * plans_for_reserve
    services = dict(zip(settings.services, costs[:, 0].tolist(), strict=True)) if offers_reserve else {}
    outlook = replace(
        inputs.outlook,
        energy_price_per_mwh=energy_per_mwh,
        raise_price_per_mwh=raise_price,
        lower_price_per_mwh=lower_price,
        offers_reserve=bool(services),
    )
    return replace(inputs, outlook=outlook, services=services)


def outlook_behind(context: Context, bid: Bid) -> RollingOutlook:
    """The outlook that this run's bid was made from. In a run that fell back, the homes rest throughout."""
    if context.known.covering(PricesForecast, context.interval):
        return assess(context, plans_for_reserve=bool(bid.services)).outlook
    outlook = _with_loads(context, _assess_homes(context), priced=False).outlook
    return replace(outlook, controllable=np.zeros_like(outlook.controllable))


def _assess_homes(context: Context) -> BidInputs:
    """The part that needs no prices."""
    homes, settings = context.homes, context.settings(RollingSettings)
    forecast = context.known.require(HomesForecast, context.interval)
    load_kw, pv_kw = load_and_pv(context)
    pinned_kw = pinned_battery_kw(context, context.interval, INTERVAL_MINUTES)[:, 0]
    committed_kw = zero_if_unknown(pinned_kw)
    if is_rounded(context):
        load_kw[:, 0], pv_kw[:, 0], committed_kw = map(to_watts, (load_kw[:, 0], pv_kw[:, 0], committed_kw))
    household_kw = load_kw[:, 0].copy()
    load_kw[:, 0] -= committed_kw
    export_limit_kw, import_limit_kw = home_limits(context, load_kw, pv_kw)
    no_price = np.zeros(len(settings.step_minutes))
    outlook = RollingOutlook(
        homes=homes,
        step_hours=settings.step_minutes / 60,
        energy_price_per_mwh=no_price,
        raise_price_per_mwh=no_price,
        lower_price_per_mwh=no_price,
        load_kw=load_kw,
        pv_kw=pv_kw,
        export_limit_kw=export_limit_kw,
        import_limit_kw=import_limit_kw,
        stored_kwh=forecast.stored_kwh,
        controllable=~forecast.silent & np.isnan(pinned_kw),
        sustain_hours=settings.sustain_minutes / 60,
        offers_reserve=False,
        charges=_covering_load(
            charges_of(context, homes, horizon_edges_s(context)), load_kw, pv_kw, import_limit_kw
        ),
    )
    return BidInputs(outlook, {}, committed_kw, household_kw, forecast.loads, is_rounded(context))


def _covering_load(
    charges: Charges | None, load_kw: Floats, pv_kw: Floats, import_limit_kw: Floats
) -> Charges | None:
    """Where load alone would pass the import limit, that is priced like a peak, so that batteries are kept for it."""
    if not (is_over := load_kw - pv_kw > import_limit_kw).any():
        return charges
    nothing = np.zeros(is_over.shape)
    charges = charges or Charges(nothing, nothing, nothing, nothing + np.inf)
    return replace(
        charges,
        peak_per_mwh=np.where(
            is_over, np.maximum(charges.peak_per_mwh, _OVERLOAD_PER_MWH), charges.peak_per_mwh
        ),
        allowance_kw=np.where(
            is_over, np.minimum(charges.allowance_kw, import_limit_kw), charges.allowance_kw
        ),
    )


def _typical_battery(homes: Homes) -> tuple[float, float]:
    """Round-trip efficiency and wear, weighted by power: a service has one offer price for all the homes."""
    total_kw = homes.battery_kw.sum()
    if total_kw == 0:
        return 1.0, 0.0
    share = homes.battery_kw / total_kw
    return float((share * homes.round_trip_efficiency).sum()), float((share * homes.wear_cost_per_mwh).sum())
