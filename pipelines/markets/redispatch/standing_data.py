"""Checks [grid], [auctioneer] and [redispatch] against their files, and turns them into standing facts."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from domain.core.errors import InputError
from domain.core.events import PUBLIC, Fact, standing
from domain.grid.case import Case
from domain.grid.dc import DcNetwork
from domain.grid.tracing import distribution_factors
from domain.markets.redispatch.events import ConnectionsRegistered, GridRegistered, StandingBidsRegistered
from domain.markets.redispatch.lines import monitored_lines, rated_lines
from domain.markets.redispatch.prosumers import Factors
from domain.markets.redispatch.settings import (
    AuctioneerSettings,
    Distribution,
    GridSettings,
    RedispatchSettings,
)
from pipelines.engine.market import Setup
from pipelines.feeds.networks.matpower import parse_case
from pipelines.feeds.networks.redispatch_tables import read_bids, read_factors, read_prosumers

_OWN_BUSES = "[grid] case or, where there is one, its distribution"


def standing_facts(setup: Setup) -> Iterator[Fact[Any]]:
    """The grid, its connections, and any standing bids and prosumers, read from their files."""
    return _as_bidder(setup) if setup.portfolio.has(AuctioneerSettings) else _as_auctioneer(setup)


def _as_bidder(setup: Setup) -> Iterator[Fact[Any]]:
    """The auctioneer's grid is not known, so its buses cannot be checked."""
    portfolio, factors = setup.portfolio, None
    rules = portfolio.settings(RedispatchSettings)
    distribution = portfolio.settings(AuctioneerSettings).distribution
    if portfolio.has(GridSettings):
        raise InputError(
            "give [grid] to hold the congestion auction, or [auctioneer] to bid in another's, not both"
        )
    if rules.bids is not None or rules.limits:
        raise InputError(
            "[redispatch] bids and limits are for holding an auction, and cannot go with [auctioneer]"
        )
    if distribution is not None:
        factors = _factors(setup, distribution, None)
        _check_homes(setup, factors, "[auctioneer] distribution")
        yield standing(ConnectionsRegistered(factors=factors), PUBLIC)
    if rules.prosumers is not None:
        prosumers = read_prosumers(setup.read(rules.prosumers), factors, "[auctioneer] distribution")
        if both := setup.homes.keys() & set(prosumers.aggregator.tolist()):
            raise InputError(
                f"{rules.prosumers}: {min(both)} also has homes, but an aggregator sends an [auctioneer] one bid "
                "an interval; list its prosumers under another name"
            )
        yield standing(prosumers)


def _as_auctioneer(setup: Setup) -> Iterator[Fact[Any]]:
    grid, rules = setup.portfolio.settings(GridSettings), setup.portfolio.settings(RedispatchSettings)
    case = _read_case(setup, grid.case)
    network = DcNetwork(case, () if grid.reference_bus is None else (grid.reference_bus,))
    lines = monitored_lines(case, grid.monitored) if grid.monitored else rated_lines(case)
    yield standing(GridRegistered(case=case, lines=lines))
    if rules.bids is not None:
        yield standing(StandingBidsRegistered(bids=read_bids(setup.read(rules.bids), network)))
    if grid.distribution is None:
        factors = Factors.direct(case.bus[case.live_buses])
    else:
        factors = _factors(setup, grid.distribution, network)
    _check_homes(setup, factors, _OWN_BUSES)
    yield standing(ConnectionsRegistered(factors=factors), PUBLIC)
    if rules.prosumers is not None:
        yield standing(read_prosumers(setup.read(rules.prosumers), factors, _OWN_BUSES))


def _read_case(setup: Setup, path: str) -> Case:
    source = setup.read(path)
    return parse_case(source.content, source.name)


def _factors(setup: Setup, distribution: Distribution, network: DcNetwork | None) -> Factors:
    if distribution.factors is not None:
        return read_factors(setup.read(distribution.factors), network)
    assert distribution.case is not None
    case, points = _read_case(setup, distribution.case), distribution.connection_points
    buses = np.array([point.bus for point in points])
    if network is not None:
        buses = network.case.bus[network.rows(buses)]
    tgdf, tldf = distribution_factors(case, [point.distribution_bus for point in points])
    row, column = np.nonzero((tgdf != 0) | (tldf != 0))
    return Factors(
        node=case.bus[row].astype(str), bus=buses[column], tgdf=tgdf[row, column], tldf=tldf[row, column]
    )


def _check_homes(setup: Setup, factors: Factors, listed_in: str) -> None:
    """A home with no bus simply stays out of this market."""
    for homes in setup.homes.values():
        adrift = np.flatnonzero((homes.bus != "") & ~np.isin(homes.bus, factors.node))
        if adrift.size:
            file = setup.homes_file.name if setup.homes_file else "homes"
            raise InputError(
                f"{file}: home {homes.home[adrift[0]]} is at bus {homes.bus[adrift[0]]}, which is not in {listed_in}"
            )
