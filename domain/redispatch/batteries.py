"""What home batteries can offer the congestion market."""

from dataclasses import dataclass

import numpy as np

from domain.assets.homes import Homes
from domain.records import Flags, Floats
from domain.redispatch.prosumers import ProsumerOffers

_SMALLEST_OFFER_KW = 1e-6


@dataclass(frozen=True)
class Spare:
    """Per home, what its other commitments leave for the whole of an interval, and what using it costs."""

    baseline_kw: Floats  # the battery's power if nothing is activated
    up_kw: Floats
    down_kw: Floats
    up_cost_per_mwh: Floats
    down_cost_per_mwh: Floats
    generating: Flags


def battery_range_kw(homes: Homes, stored_kwh: Floats, hours: float) -> tuple[Floats, Floats]:
    """The lowest and highest power that each battery can hold for so long."""
    charge_kw = np.minimum(homes.battery_kw, (homes.battery_kwh - stored_kwh) / homes.efficiency / hours)
    discharge_kw = np.minimum(homes.battery_kw, (stored_kwh - homes.min_kwh) * homes.efficiency / hours)
    return -charge_kw.clip(min=0), discharge_kw.clip(min=0)


def run_batteries(homes: Homes, stored_kwh: Floats, wanted_kw: Floats, hours: float) -> tuple[Floats, Floats]:
    """The power that the batteries manage, and the energy that they are left with."""
    power_kw = wanted_kw.clip(*battery_range_kw(homes, stored_kwh, hours))
    drawn_kw = np.where(power_kw > 0, power_kw / homes.efficiency, power_kw * homes.efficiency)
    return power_kw, stored_kwh - drawn_kw * hours


def home_offers(homes: Homes, spare: Spare, margin_per_mwh: float) -> ProsumerOffers:
    offers = ProsumerOffers(
        prosumer=np.tile(homes.home, 2),
        node=np.tile(homes.bus, 2),
        change_kw=np.concatenate([spare.up_kw, -spare.down_kw]),
        # A price of zero or more keeps a home from being asked to go up and down at once.
        price_per_mwh=np.concatenate([spare.up_cost_per_mwh, spare.down_cost_per_mwh]).clip(min=0)
        + margin_per_mwh,
        generating=np.tile(spare.generating, 2),
    )
    return offers.select((np.abs(offers.change_kw) > _SMALLEST_OFFER_KW) & (offers.node != ""))
