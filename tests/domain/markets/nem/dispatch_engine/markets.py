"""Markets of two regions and a few units, each with one band."""

import numpy as np

from domain.markets.nem.dispatch_engine.market import (
    DispatchMarket,
    Interconnectors,
    Requirements,
    UnitOffers,
    Units,
)

CAP = 15_000
NO_TRAPEZIUM = (np.nan,) * 4


def offer(unit, mw, price, service="ENERGY", side=1, trapezium=NO_TRAPEZIUM, available_mw=None):
    return {
        "unit": unit,
        "service": service,
        "side": side,
        "band_price_per_mwh": [price] * 10,
        "band_mw": [mw] + [0] * 9,
        "available_mw": mw if available_mw is None else available_mw,
        "trapezium_mw": trapezium,
        "telemetered_range_mw": (np.nan, np.nan),
    }


def market(offers, demand_mw, required_mw=None, link_mw=0, initial_mw=None, ramp_mw=None):
    """Units whose names start with "far" are in region B, and all others in A with the demand."""
    names, required_mw = sorted({row["unit"] for row in offers}), required_mw or {}
    ramp_mw_per_hour = [12 * (ramp_mw or {}).get(name, np.nan) for name in names]
    return DispatchMarket(
        regions=["A", "B"],
        demand_mw=[demand_mw, 0],
        requirements=Requirements(
            service=list(required_mw),
            regions=np.tile([True, False], (len(required_mw), 1)),
            required_mw=list(required_mw.values()),
        ),
        interconnectors=Interconnectors(
            name=["A-B"], from_region=["A"], to_region=["B"], min_flow_mw=[-link_mw], max_flow_mw=[link_mw]
        ),
        units=Units(
            name=names,
            region=["B" if name.startswith("far") else "A" for name in names],
            initial_mw=[(initial_mw or {}).get(name, 0) for name in names],
            ramp_up_mw_per_hour=ramp_mw_per_hour,
            ramp_down_mw_per_hour=ramp_mw_per_hour,
            on_agc=[True] * len(names),
        ),
        offers=UnitOffers(**{key: [row[key] for row in offers] for key in offers[0]}),
    )
