"""Seeded random homes and prices, weighted towards the awkward."""

from dataclasses import replace

import numpy as np

from domain.assets.fleet import Fleet
from domain.assets.home_model import HomeModel
from domain.assets.homes import Homes
from domain.assets.tariffs import Charges
from domain.core.intervals import EPOCH, Interval
from domain.markets.nem.bidding.backward_pass import value_stored_energy
from domain.markets.nem.bidding.first_step import make_offers
from domain.markets.nem.bidding.outlook import RollingOutlook
from domain.markets.nem.delivery import DispatchedHomes


def outlook_of(homes, energy_price, *, stored_kwh=None, step_minutes=5, load_kw=0.0, pv_kw=0.0, **changes):
    shape = (len(homes), len(energy_price))
    fields = {
        "homes": homes,
        "step_hours": np.full(shape[1], step_minutes) / 60,
        "energy_price_per_mwh": np.array(energy_price, dtype=float),
        "raise_price_per_mwh": np.zeros(shape[1]),
        "lower_price_per_mwh": np.zeros(shape[1]),
        "load_kw": np.full(shape, load_kw, float),
        "pv_kw": np.full(shape, pv_kw, float),
        "export_limit_kw": np.broadcast_to(homes.export_limit_kw[:, None], shape),
        "import_limit_kw": np.broadcast_to(homes.import_limit_kw[:, None], shape),
        "stored_kwh": homes.initial_kwh
        if stored_kwh is None
        else np.full(len(homes), stored_kwh, dtype=float),
        "controllable": np.ones(len(homes), dtype=bool),
        "sustain_hours": 5 / 60,
    }
    return RollingOutlook(**fields | changes)


def random_outlook(seed, count=1, steps=10, *, replacement_cost=0.0, sustain_minutes=5):
    random = np.random.default_rng(seed)
    capacity_kwh = random.uniform(1, 12, count)
    min_kwh = capacity_kwh * random.choice([0, 0.15], count)
    homes = Homes.build(
        [f"h{n}" for n in range(count)],
        bus=random.choice(["1", "2"], count),
        pv_kw=6.0,
        battery_kw=random.uniform(1, 8, count),
        battery_kwh=capacity_kwh,
        min_kwh=min_kwh,
        round_trip_efficiency=random.choice([1.0, 0.9, 0.8, 0.7], count),
        initial_kwh=min_kwh + (capacity_kwh - min_kwh) * random.choice([0, 1, 0.02, 0.98, 0.3, 0.6], count),
        wear_cost_per_mwh=random.choice([0.0, 30.0], count),
        replacement_cost=replacement_cost * capacity_kwh,
        export_limit_kw=random.choice([np.inf, 0.0, 1.5, 5.0], count),
        import_limit_kw=random.choice([np.inf, np.inf, 1.0, 4.0], count),
    )
    net_price = random.normal(40, 70, steps) + random.choice([0, 900, -900], steps, p=[0.8, 0.1, 0.1])
    raise_price, lower_price = random.exponential(15, (2, steps)) * (random.random((2, steps)) < 0.8)
    return outlook_of(
        homes,
        net_price + raise_price - lower_price,
        step_minutes=[5, *random.choice([5, 5, 30], steps - 1)],
        raise_price_per_mwh=raise_price,
        lower_price_per_mwh=lower_price,
        load_kw=random.uniform(0, 3, (count, steps)),
        pv_kw=random.uniform(0, 6, (count, steps)) * (random.random((count, steps)) < 0.6),
        sustain_hours=sustain_minutes / 60,
    )


def fast_offers(outlook):
    return make_offers(outlook, value_stored_energy(outlook))


def dispatched(homes, set_points, stored_kwh, load_kw, pv_kw, minutes=5):
    model = HomeModel.of(Fleet.of_homes(homes), load_kw[:, None], pv_kw[:, None])
    return DispatchedHomes(
        model, Interval.of(EPOCH, minutes), set_points, stored_kwh, sustain_hours=minutes / 60
    )


def with_tariffs(outlook, seed, rewards=False):
    """Import and export charges, a peak charge in later steps, hybrid inverters, and PV that cannot be curtailed."""
    random, shape = np.random.default_rng(seed), outlook.load_kw.shape
    on_import = random.choice([0, 50.0, 250.0], shape)
    on_export = np.maximum(random.choice([0, 15.0, -40.0], shape), -np.inf if rewards else -on_import)
    on_peak = random.choice([0, 2000.0], shape) * (np.arange(shape[1]) > 0)
    charges = Charges(on_import, on_export, on_peak, on_peak).allowing(random.uniform(0.5, 4, shape[0]))
    homes = outlook.homes.replace(
        hybrid_kva=np.where(random.random(shape[0]) < 0.3, np.maximum(outlook.homes.battery_kw, 4), np.inf),
        pv_curtailable=np.isfinite(outlook.homes.export_limit_kw) | (random.random(shape[0]) < 0.5),
    )
    return replace(outlook, homes=homes, charges=charges)
