"""Generated feeders, and bids at their buses."""

import numpy as np

from domain.grid.radial import build_feeder, network_of
from domain.markets.nem.bidding.bid import Bid
from pipelines.feeds.networks.matpower import parse_case


def case_text(buses, branches, tail=""):
    """Buses are (label, type, Pd, Qd, Gs, Bs); branches are (from, to, r, x, b, rating, tap, status)."""
    bus_rows = "".join(f"\t{' '.join(map(str, bus))} 1 1 0 10 1 1.1 0.9;\n" for bus in buses)
    branch_rows = "".join(
        f"\t{start} {end} {r} {x} {b} {rating} 0 0 {tap} 0 {status} -360 360;\n"
        for start, end, r, x, b, rating, tap, status in branches
    )
    return (
        "function mpc = generated\nmpc.version = '2';\nmpc.baseMVA = 1;\n"
        f"mpc.bus = [ % generated\n{bus_rows}];\nmpc.gen = [{buses[0][0]} 0 0 9 -9 1 100 1 9 0];\n"
        f"mpc.branch = [\n{branch_rows}];\n{tail}"
    )


def random_case(seed, count=30, *, rated=False, transformer=False, extras=False):
    """A tree that 40 kW at every bus congests. `extras` adds loads, shunts, charging and taps."""
    random = np.random.default_rng(seed)
    parent = [0, 0] + [int(random.integers(max(1, bus - 6), bus)) for bus in range(2, count)]
    below = np.ones(count)
    for bus in range(count - 1, 0, -1):
        below[parent[bus]] += below[bus]
    buses, branches = [(100, 3, 0, 0, 0, 0)], []
    for bus in range(1, count):
        buses.append((100 + bus, 1, *(random.uniform(0, 0.01, 4) * extras)))
        r, x = random.uniform(0.005, 0.03, 2) * (1, 0.7)
        if transformer and bus == 1:
            r, x = 0.002, 0.08
        rating = 0.04 * below[bus] * random.uniform(0.5, 2) if rated and random.random() < 0.4 else 0
        tap = random.choice([0, 0, 0.98, 1.025]) if extras else 0
        ends = random.permutation([100 + parent[bus], 100 + bus])
        branches.append((*ends, r, x, 0.002 * extras, rating, tap, 1))
    return parse_case(case_text(buses, branches).encode(), "generated.m")


def feeder_of(case, **changes):
    return build_feeder(network_of(case)).replace(**changes)


def banded_bid(bus, idle_kw, min_kw, band_kw, price_per_mwh, reserve_kw=0.0, feeder=""):
    """Reserve reaches `reserve_kw` past both ends of the bands."""
    band_kw, min_kw = np.array(band_kw, float), np.array(min_kw, float)
    ceiling_kw, floor_kw = min_kw + band_kw.sum(axis=1) + reserve_kw, min_kw - reserve_kw
    return Bid(
        feeder=np.full(len(bus), feeder),
        bus=bus,
        min_kw=min_kw,
        band_kw=band_kw,
        band_price_per_mwh=price_per_mwh,
        raise_ceiling_kw=ceiling_kw,
        lower_floor_kw=floor_kw,
        max_raise_kw=ceiling_kw - min_kw,
        max_lower_kw=ceiling_kw - reserve_kw - floor_kw,
        idle_kw=idle_kw,
        services=("raise_6sec", "lower_6sec"),
        service_price_per_mwh=[0.0, 0.0],
    )


def random_bid(random, buses, size_kw, feeder=""):
    bus = np.sort(random.choice(buses, int(0.7 * len(buses)), replace=False))
    idle_kw = -random.uniform(0, 0.15 * size_kw, len(bus))
    band_kw = random.uniform(0, size_kw, (len(bus), 4))
    min_kw = idle_kw - band_kw[:, :2].sum(axis=1) * random.uniform(0.5, 1, len(bus))
    prices = np.sort(random.uniform(-50, 300, band_kw.shape))
    return banded_bid(
        bus, idle_kw, min_kw, band_kw, prices, random.uniform(0, 0.2 * size_kw, len(bus)), feeder
    )
