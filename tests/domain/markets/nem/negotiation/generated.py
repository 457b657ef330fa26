"""Generated homes, prices and feeders."""

import numpy as np

from domain.assets.homes import Homes
from domain.markets.nem.negotiation.agreement import NegotiationProblem
from domain.markets.nem.negotiation.households import households
from tests.domain.grid.generated import feeder_of, random_case
from tests.domain.markets.nem.bidding import outlooks

STEP_HOURS = np.array([5, 5, 30, 30, 30, 30]) / 60


def outlook_of(homes, load_kw=0.0, pv_kw=0.0, prices=(50.0, 0.0, 0.0), step_hours=STEP_HOURS, **changes):
    """`prices` are of energy, raise and lower, each one number or one for each step."""
    energy, raises, lowers = (np.full(len(step_hours), price, float) for price in prices)
    return outlooks.outlook_of(
        homes,
        energy,
        load_kw=load_kw,
        pv_kw=pv_kw,
        step_hours=np.array(step_hours),
        raise_price_per_mwh=raises,
        lower_price_per_mwh=lowers,
        **changes,
    )


def random_outlook(seed, count, scale=1.0, limited=True, **changes):
    """Batteries from empty to full and lossless to lossy, some homes with none, and some with tight limits."""
    random = np.random.default_rng(seed)
    capacity_kwh = scale * random.choice([0, 1, 10, 10], count)
    homes = Homes.build(
        [f"h{number}" for number in range(count)],
        battery_kw=5 * scale * (capacity_kwh > 0),
        battery_kwh=capacity_kwh,
        initial_kwh=capacity_kwh * random.choice([0, 0.02, 0.3, 0.6, 0.99, 1], count),
        round_trip_efficiency=random.choice([0.8, 0.9, 1], count),
        wear_cost_per_mwh=random.choice([0, 30], count),
        export_limit_kw=random.choice([0, 3, np.inf], count) if limited else np.inf,
        import_limit_kw=random.choice([1, 4, np.inf], count) if limited else np.inf,
    )
    shape, steps = (count, len(STEP_HOURS)), len(STEP_HOURS)
    prices = random.uniform(40, 200, steps), random.uniform(1, 30, steps), random.uniform(1, 15, steps)
    load_kw, pv_kw = random.uniform(0, 1, shape), random.uniform(-3, 5, shape).clip(min=0)
    return outlook_of(homes, scale * load_kw, scale * pv_kw, prices, **changes)


def congested(seed, *, rated=False, buses=10, homes=16):
    """A case, and a problem on it in which the fleet could break the limits both ways."""
    case = random_case(seed, buses, rated=rated)
    feeder = feeder_of(case)
    outlook = random_outlook(seed, homes, scale=8 if rated else 50, limited=False)
    bus = np.random.default_rng(seed).integers(1, buses, homes)
    return case, NegotiationProblem(households([outlook]), bus, feeder, feeder.limits())
