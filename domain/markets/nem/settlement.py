"""What a dispatch interval earns."""

import numpy as np

from domain.accounting.entries import Entry
from domain.assets.tariffs import TARIFF
from domain.core.records import Floats
from domain.markets.nem.bidding.award import Award
from domain.markets.nem.events import FleetMetered

_NOISE_KW = 1e-6


def interval_entries(
    metered: FleetMetered, award: Award, hours: float, loss_factor: float = 1.0, charged: Floats | None = None
) -> tuple[Entry, ...]:
    """What an interval earns: energy as metered and reserve as enabled, called or not, less tariffs and wear.

    Energy is paid the region's price times the loss factor. Reserve has none. `charged` is each home's tariff.
    """
    price_per_mwh = award.energy_price_per_mwh * loss_factor
    entries = [Entry.trade("energy", metered.net_kw.sum() * hours / 1000, price_per_mwh)]
    enabled = zip(
        award.services,
        award.reserve_kw.sum(axis=1).tolist(),
        award.service_price_per_mwh.tolist(),
        strict=True,
    )
    entries += [
        Entry.trade(service, kw * hours / 1000, price) for service, kw, price in enabled if kw > _NOISE_KW
    ]
    if charged is not None:
        entries.append(
            Entry.payment(TARIFF, -charged.sum(), float(np.abs(metered.net_kw).sum() * hours / 1000))
        )
    if metered.wear_cost > 0:
        entries.append(Entry.wear(metered.wear_cost, metered.discharged_kwh / 1000))
    return tuple(entries)
