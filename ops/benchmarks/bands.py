"""Pricing every band of every battery, against one warm HiGHS model."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC

import numpy as np

from domain.assets.ev import Evs, habitual_stays
from domain.assets.heat_pump import HeatPumps
from domain.assets.homes import Homes
from domain.assets.tariffs import Charges
from domain.core.intervals import EPOCH, Interval
from domain.markets.nem.bidding.backward_pass import value_stored_energy
from domain.markets.nem.bidding.bands import elastic_bid
from domain.markets.nem.bidding.first_step import make_offers
from domain.markets.nem.bidding.home_milp import HomeMilp
from domain.markets.nem.bidding.loads import Loads, with_loads
from domain.markets.nem.bidding.offers import Offers
from domain.markets.nem.bidding.outlook import RollingOutlook
from ops.benchmarks.measurement import Measurement, cpu_seconds
from ops.benchmarks.peers.highs_bands import band_values_per_mwh, same_from
from ops.examples.nem import generate_homes
from ops.examples.nem_data import realised_prices

_BATTERIES, _STEPS, _SAMPLE = 470, 288, 5


def measure() -> list[Measurement]:
    """The speed-up over HiGHS, what whole homes add to the time, and the benefit lost against the exact model."""
    outlook = generated_outlook(_STEPS)
    _, fast_s = cpu_seconds(lambda: _price_all_bands(outlook), repeats=5)
    homes = np.arange(_BATTERIES)
    theirs, warm_s = cpu_seconds(lambda: band_values_per_mwh(outlook, homes), repeats=5)
    solves_s = []
    for home in range(_SAMPLE):
        program = HomeMilp(outlook, home, binaries=False)
        program.best_benefit(outlook.stored_kwh[home])
        solves_s.append(program.solver_seconds)
    # HiGHS times itself by the clock, so its quickest solve is the one to compare with CPU time.
    per_battery_s = min(solves_s)
    return [
        Measurement(
            "all bands, against one warm HiGHS model",
            warm_s / fast_s,
            "x",
            f"{_BATTERIES} different batteries, {_STEPS} steps of generated prices: {fast_s * 1000:.1f} ms of CPU "
            f"from prices to the bid; {warm_s * 1000:.0f} ms for three solves of each battery's LP",
            at_least=60,
        ),
        Measurement(
            "difference in the value of stored energy",
            float(np.abs(theirs - same_from(value_stored_energy(outlook), outlook, homes)).max()),
            "AUD/MWh",
            "the largest over every battery's full charge and full discharge",
            at_most=1e-6,
        ),
        Measurement(
            "all bands, against the paper's LP from a cold start",
            per_battery_s * _BATTERIES / fast_s,
            "x",
            f"HiGHS's own {per_battery_s * 1000:.1f} ms for one solve a battery, the quickest of {_SAMPLE}, "
            "model building left out",
        ),
        *_with_whole_homes(outlook, fast_s),
        _loss("10-minute sustain", batteries=3, step_minutes=5, sustain_minutes=10),
        _loss(
            "depth-dependent wear", batteries=30, step_minutes=60, replacement_cost_per_kwh=300, at_most=0.5
        ),
    ]


def _price_all_bands(outlook: RollingOutlook) -> Offers:
    offers = make_offers(outlook, value_stored_energy(outlook))
    elastic_bid(
        outlook.homes, offers, outlook.load_kw[:, 0], outlook.net_price_per_mwh[0], {"raise_6sec": 0.0}
    )
    return offers


def _with_whole_homes(plain: RollingOutlook, plain_s: float) -> Iterator[Measurement]:
    """The same batteries with load, PV and a tariff; with a car at every third home too; and with depth wear."""
    homes, hour = plain.homes, np.arange(_STEPS) / 12
    edges_s, evening = 3600 * np.append(hour, 24), np.tile((hour >= 15) & (hour < 21), (_BATTERIES, 1))
    charged = replace(
        plain,
        load_kw=np.random.default_rng(0).gamma(2, 0.3, evening.shape),
        pv_kw=homes.pv_kw[:, None] * np.maximum(np.sin((hour - 6) * np.pi / 12), 0),
        charges=Charges(
            np.where(evening, 260.0, 50.0),
            np.where(evening, -23.0, 12.0),
            np.zeros(evening.shape),
            np.full(evening.shape, np.inf),
        ),
    )
    stated = {
        "driver": "", "scale": 1, "charge_kw": 7.4, "discharge_kw": 0, "capacity_kwh": 60, "min_kwh": 12,
        "target_kwh": 48, "efficiency": 0.92, "wear_cost_per_mwh": 0, "arrival_hour": 18, "departure_hour": 7,
        "arrival_kwh": 36,
    }  # fmt: skip
    evs = Evs(
        home=homes.home[::3], **{name: np.full(len(homes.home[::3]), value) for name, value in stated.items()}
    )
    stays = habitual_stays(evs, Interval.of(EPOCH, 24 * 60), UTC)
    loads = Loads(
        evs=evs, heat_pumps=HeatPumps.none(), state_kwh=np.full(len(evs), np.nan), stays=stays, outdoor_c=hour
    )
    worn = replace(plain, homes=homes.replace(replacement_cost=300 * homes.battery_kwh))
    cases = {
        "tariffs": lambda: _price_all_bands(charged),
        "tariffs and cars": lambda: _price_all_bands(with_loads(charged, loads, edges_s, priced=True)),
        "depth-dependent wear": lambda: _price_all_bands(worn),
    }
    for case, work in cases.items():
        _, seconds = cpu_seconds(work, repeats=3)
        yield Measurement(
            f"time with {case}, against none",
            seconds / plain_s,
            "x",
            f"{seconds * 1000:,.0f} ms of CPU for all",
        )


def _loss(
    case: str,
    batteries: int,
    step_minutes: int,
    sustain_minutes: float = 5,
    replacement_cost_per_kwh: float = 0,
    at_most: float | None = None,
) -> Measurement:
    """What following the fast offers step by step earns, against the MILP's optimum over the same prices."""
    steps = 24 * 60 // step_minutes
    outlook = generated_outlook(steps, step_minutes)
    cost = outlook.homes.battery_kwh * replacement_cost_per_kwh * np.resize([1, 0.4, 2], _BATTERIES)
    outlook = replace(
        outlook, homes=outlook.homes.replace(replacement_cost=cost), sustain_hours=sustain_minutes / 60
    )
    exports_kw, lost = _follow_offers(outlook), []
    for home in range(batteries):
        milp = HomeMilp(outlook, home)
        best = milp.best_benefit(outlook.stored_kwh[home])
        for step in range(steps):
            milp.hold_export(step, exports_kw[step][home])
        lost.append(100 * max(1 - milp.best_benefit(outlook.stored_kwh[home]) / best, 0.0))
    method = f"the worst of {batteries} batteries, re-priced in each of a day's {steps} steps, against the exact MILP"
    return Measurement(f"benefit lost with {case}", max(lost), "%", method, at_most=at_most)


def _follow_offers(outlook: RollingOutlook) -> list[np.ndarray]:
    exports_kw, per_step = (
        [],
        ("step_hours", *(f"{name}_price_per_mwh" for name in ("energy", "raise", "lower"))),
    )
    per_home = ("load_kw", "pv_kw", "export_limit_kw", "import_limit_kw")
    while len(outlook.step_hours):
        power_kw = _price_all_bands(outlook).power_at_kw(outlook.net_price_per_mwh[0])
        exports_kw.append(power_kw)
        efficiency = outlook.homes.efficiency
        taken_kwh = power_kw * outlook.step_hours[0] * np.where(power_kw > 0, 1 / efficiency, efficiency)
        later = {name: getattr(outlook, name)[..., 1:] for name in (*per_step, *per_home)}
        outlook = replace(outlook, stored_kwh=outlook.stored_kwh - taken_kwh, **later)
    return exports_kw


def generated_outlook(steps: int, step_minutes: int = 5) -> RollingOutlook:
    """470 different batteries with no load, PV or limit, under generated prices."""
    table = generate_homes(_BATTERIES, buses=141, profiles=1, battery_share=1.0).drop(columns="aggregator")
    homes = Homes.build(**{str(name): column.tolist() for name, column in table.items()})
    prices = realised_prices(steps * step_minutes // 5).reshape(steps, step_minutes // 5, -1).mean(axis=1)
    nothing = np.zeros((_BATTERIES, steps))
    return RollingOutlook(
        homes=homes,
        step_hours=np.full(steps, step_minutes / 60),
        energy_price_per_mwh=prices[:, 0],
        raise_price_per_mwh=prices[:, 1::2].sum(axis=1),
        lower_price_per_mwh=prices[:, 2::2].sum(axis=1),
        load_kw=nothing,
        pv_kw=nothing,
        export_limit_kw=nothing + np.inf,
        import_limit_kw=nothing + np.inf,
        stored_kwh=homes.initial_kwh,
        controllable=np.ones(_BATTERIES, dtype=bool),
        sustain_hours=5 / 60,
    )
