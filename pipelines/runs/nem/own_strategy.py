"""A user's own strategy: it names each battery's prices, and the product does the rest."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from domain.bidding.backward_pass import EnergyValues
from domain.bidding.first_step import make_offers
from domain.bidding.outlook import Outlook
from domain.errors import InputError
from domain.events import Event
from domain.records import Floats, Texts
from pipelines.runs.model import Context, Step, Strategy
from pipelines.runs.nem.bidding import assess
from pipelines.runs.nem.rolling import rolling_strategy

# Beyond any market's cap, so an infinite price means always or never.
_EXTREME_PRICE_PER_MWH = 1e6


@dataclass(frozen=True)
class Forecast:
    """What one aggregator knows at the start of an interval. Later releases may add fields."""

    start: datetime  # in market time
    aggregator: str
    homes: Texts
    stored_kwh: Floats  # by home
    battery_kwh: Floats
    battery_kw: Floats
    step_hours: Floats  # by step of the horizon; the first is the one being bid
    energy_price_per_mwh: Floats
    raise_price_per_mwh: Floats  # summed over the services
    lower_price_per_mwh: Floats
    load_kw: Floats  # [home, step]
    pv_kw: Floats


class BatteryPrices(NamedTuple):
    """Each is one price per MWh for all the homes, or one for each."""

    charge_below: ArrayLike
    discharge_above: ArrayLike


Pricing = Callable[[Forecast], BatteryPrices]


def strategy_from(pricing: Pricing) -> Strategy:
    def bid(context: Context) -> Iterator[Event]:
        situation = assess(context)
        outlook = situation.outlook
        values = _as_values(outlook, _checked(pricing(_forecast(context, outlook)), context))
        # The user's prices already allow for wear.
        no_cost = np.zeros(len(outlook.homes))
        homes = outlook.homes.replace(wear_cost_per_mwh=no_cost, replacement_cost=no_cost)
        return situation.events(make_offers(replace(outlook, homes=homes), values), None)

    return rolling_strategy(Step("bid", bid))


def _forecast(context: Context, outlook: Outlook) -> Forecast:
    """Copies, so that nothing the user's function does to them can reach the bid."""
    homes = outlook.homes
    return Forecast(
        start=context.portfolio.local(context.interval.start),
        aggregator=context.party,
        homes=homes.home.copy(),
        stored_kwh=outlook.stored_kwh.copy(),
        battery_kwh=homes.battery_kwh.copy(),
        battery_kw=homes.battery_kw.copy(),
        step_hours=outlook.step_hours.copy(),
        energy_price_per_mwh=outlook.energy_price_per_mwh.copy(),
        raise_price_per_mwh=outlook.raise_price_per_mwh.copy(),
        lower_price_per_mwh=outlook.lower_price_per_mwh.copy(),
        load_kw=outlook.load_kw.copy(),
        pv_kw=outlook.pv_kw.copy(),
    )


def _checked(answer: BatteryPrices, context: Context) -> Floats:
    """[charge or discharge, home]"""
    who = f"strategy {context.portfolio.strategy}"
    try:
        below, above = (np.full(len(context.homes), price, dtype=float) for price in answer)
    except (TypeError, ValueError) as error:
        raise InputError(f"{who} must return two prices, each a number or one per home: {error}") from error
    if not (below <= above).all():
        raise InputError(f"{who} returned a price that is missing, or charge_below over discharge_above")
    return np.clip([below, above], -_EXTREME_PRICE_PER_MWH, _EXTREME_PRICE_PER_MWH)


def _as_values(outlook: Outlook, prices: Floats) -> EnergyValues:
    """Two pieces a home: what the energy that it could discharge, then charge, must be worth to give those prices."""
    emptiest_kwh, fullest_kwh = outlook.reachable_kwh
    stored_kwh, efficiency = np.clip(outlook.stored_kwh, emptiest_kwh, fullest_kwh), outlook.homes.efficiency
    return EnergyValues(
        first=np.arange(len(stored_kwh) + 1) * 2,
        length_kwh=np.column_stack([stored_kwh - emptiest_kwh, fullest_kwh - stored_kwh]).ravel(),
        value_per_mwh=np.column_stack([prices[1] * efficiency, prices[0] / efficiency]).ravel(),
    )
