"""The redispatch auction on a national grid, against one sparse LP in HiGHS; and what N-1 security takes there."""

import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from threading import Event, Thread

import psutil

from domain.grid.case import Case
from domain.grid.dc import DcNetwork
from domain.markets.redispatch.auction import AuctionOutcome, clear
from domain.markets.redispatch.bids import RedispatchBid
from domain.markets.redispatch.lines import rated_lines
from domain.markets.redispatch.security import Grid
from domain.markets.redispatch.settings import RedispatchSettings
from ops.benchmarks.measurement import Measurement, cpu_seconds, real_data
from ops.benchmarks.peers import highs_redispatch
from ops.examples.generated_grid import generated_bids, meshed_case
from pipelines.feeds.networks.matpower import read_case


def measure() -> list[Measurement]:
    """Speed and cost beside the sparse LP and PyPSA, then the time and memory of an N-1 auction."""
    path = real_data("networks/case2383wp.m")
    case = read_case(path) if path else meshed_case(2383)
    bids = generated_bids(case)
    # A process of its own, so that its memory is not that of PyPSA or of an earlier benchmark.
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        secure = pool.submit(_measure_n_minus_1, case, bids).result()
    return _against_peers(case, bids) + secure


def _redispatch(case: Case, bids: Sequence[RedispatchBid], n_minus_1: bool = False) -> AuctionOutcome:
    network = DcNetwork(case)
    grid = Grid(network, rated_lines(case), network.flows_mw(network.case_injection_mw()), n_minus_1)
    return clear(grid, bids, RedispatchSettings())


def _against_peers(case: Case, bids: Sequence[RedispatchBid]) -> list[Measurement]:
    from ops.benchmarks.peers import pypsa_redispatch

    outcome, our_s = cpu_seconds(lambda: _redispatch(case, bids), repeats=10)
    their_cost, their_s = cpu_seconds(
        lambda: highs_redispatch.redispatch_cost_per_hour(case, bids), repeats=10
    )
    networks = [pypsa_redispatch.build_network(case, bids) for _ in range(2)]
    _, pypsa_s = cpu_seconds(lambda: pypsa_redispatch.redispatch_cost_per_hour(networks.pop()), repeats=2)
    return [
        Measurement(
            "speed against a sparse LP in HiGHS",
            their_s / our_s,
            "x",
            f"{case.name} with {len(bids)} generated bids, {outcome.limits_added} limits added: "
            f"{our_s * 1000:.1f} ms of CPU against {their_s * 1000:.0f} ms for the LP in bus angles, "
            "both from the case and the bids",
            at_least=4,
        ),
        Measurement(
            "cost difference",
            abs(outcome.cost_per_hour - their_cost),
            "EUR/h",
            f"{outcome.cost_per_hour:,.4f} against {their_cost:,.4f}",
            at_most=0.01,
        ),
        Measurement(
            "speed against PyPSA",
            pypsa_s / our_s,
            "x",
            f"{pypsa_s:.1f} s for PyPSA to build and solve its model, without its post-processing",
        ),
    ]


def _measure_n_minus_1(case: Case, bids: Sequence[RedispatchBid]) -> list[Measurement]:
    process, finished = psutil.Process(), Event()
    resident_mb = [process.memory_info().rss / 1e6]

    def watch() -> None:
        while not finished.wait(0.005):
            resident_mb.append(process.memory_info().rss / 1e6)

    Thread(target=watch, daemon=True).start()
    started = time.perf_counter()
    outcome = _redispatch(case, bids, n_minus_1=True)
    seconds = time.perf_counter() - started
    finished.set()
    left = [line.overload_mw for line in outcome.lines if line.overload_mw]
    return [
        Measurement(
            "N-1 time",
            seconds,
            "s",
            f"{case.live_branches.sum():,} branches, {outcome.limits_added} limits added; {sum(left):,.0f} MW "
            f"on {len(left)} lines is beyond what the bids can relieve",
        ),
        Measurement(
            "N-1 peak memory", max(resident_mb), "MB", f"resident; {resident_mb[0]:.0f} MB before it started"
        ),
    ]
