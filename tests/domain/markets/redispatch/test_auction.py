from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

from domain.core.errors import InputError
from domain.grid.dc import DcNetwork
from domain.markets.redispatch.auction import clear
from domain.markets.redispatch.bids import RedispatchBid
from domain.markets.redispatch.lines import branch_names, rated_lines
from domain.markets.redispatch.security import Grid
from domain.markets.redispatch.settings import RedispatchSettings
from ops.benchmarks.peers import highs_redispatch, pypsa_redispatch
from ops.examples.generated_grid import generated_bids, meshed_case
from tests.domain.grid.meshed import flows_mw, small_case, without


def auction(case, bids, n_minus_1=False, time_limit_s=np.inf, **settings):
    grid = Grid(DcNetwork(case), rated_lines(case), flows_mw(case), n_minus_1)
    return clear(grid, bids, RedispatchSettings(**settings), time_limit_s)


def bid(participant, changes, price_per_mwh, minimum=0.0, name="bid"):
    return RedispatchBid(
        name=name,
        participant=participant,
        buses=tuple(changes),
        change_mw=tuple(changes.values()),
        price_per_mwh=price_per_mwh,
        min_acceptance_ratio=minimum,
    )


def changes_mw(outcome):
    return {award.bid.participant: pytest.approx(award.ratio * award.bid.net_mw) for award in outcome.awards}


# 130 MW on a line rated 100.
TWO_BUSES = small_case({1: 0, 2: 130}, {1: 130}, [(1, 2, 0.1, 100)])
DOWN = bid("down", {1: -100}, 5)


def test_the_shadow_price_is_the_marginal_pair_of_bids():
    outcome = auction(TWO_BUSES, [DOWN, bid("cheap", {2: 20}, 30), bid("dear", {2: 50}, 40)])
    assert changes_mw(outcome) == {"down": -30, "cheap": 20, "dear": 10}
    (line,) = outcome.lines
    assert (line.flow_after_mw, line.shadow_price_per_mwh, line.overload_mw) == pytest.approx((100, 45, 0))


def test_a_participant_stays_within_its_range():
    limit = {"participant": "cheap", "output_mw": 90, "min_mw": 0, "max_mw": 105}
    bids = [DOWN, bid("cheap", {2: 20}, 30), bid("cheap", {2: 20}, 31, name="more"), bid("dear", {2: 50}, 40)]
    assert changes_mw(auction(TWO_BUSES, bids, limits=[limit])) == {"down": -30, "cheap": 15, "dear": 15}


@pytest.mark.parametrize(
    ("minimum", "expected"),
    [(0.7, {"down": -35, "lumpy": 35}), (1.0, {"down": -30, "dear": 30}), (0.5, {"down": -30, "lumpy": 30})],
)
def test_a_minimum_acceptance_is_met_or_the_bid_rejected(minimum, expected):
    outcome = auction(TWO_BUSES, [DOWN, bid("lumpy", {2: 50}, 30, minimum), bid("dear", {2: 50}, 40)])
    assert changes_mw(outcome) == expected


def test_shadow_prices_survive_all_or_nothing_bids():
    outcome = auction(TWO_BUSES, [DOWN, bid("whole", {2: 20}, 30, 1), bid("dear", {2: 50}, 40)])
    assert outcome.lines[0].shadow_price_per_mwh == pytest.approx(45)


def test_with_no_time_to_choose_the_lumpy_bids_the_others_still_relieve_the_line():
    lumpy = [bid(f"whole{n}", {2: 3.1 + n}, 30 - n / 10, 1) for n in range(20)]
    outcome = auction(TWO_BUSES, [DOWN, *lumpy, bid("dear", {2: 50}, 40)], time_limit_s=0)
    assert outcome.timed_out
    assert changes_mw(outcome) == {"down": -30, "dear": 30}


@pytest.mark.parametrize(("bids", "left_mw"), [([DOWN, bid("up", {2: 12}, 900)], 18), ([DOWN], 30), ([], 30)])
def test_an_overload_that_bids_cannot_relieve_is_reported(bids, left_mw):
    (line,) = auction(TWO_BUSES, bids).lines
    assert (line.overload_mw, line.flow_after_mw) == pytest.approx((left_mw, 100 + left_mw))


def test_a_sound_line_is_not_overloaded_to_relieve_two_others():
    case = small_case(
        {1: 0, 2: 0, 3: 130, 4: 0}, {1: 130}, [(1, 2, 0.1, 100), (2, 3, 0.1, 100), (4, 3, 0.1, 10)]
    )
    assert changes_mw(auction(case, [DOWN, bid("behind", {4: 50}, 30)])) == {"down": -10, "behind": 10}


@pytest.mark.parametrize("seed", range(6))
def test_the_cost_is_that_of_one_lp_in_the_buses_angles(seed):
    case = meshed_case(150, seed)
    case = case.replace(rating_mva=case.rating_mva - 15)
    bids = generated_bids(case, seed)
    expected = highs_redispatch.redispatch_cost_per_hour(case, bids)
    assert auction(case, bids).cost_per_hour == pytest.approx(expected) and expected > 0


def test_with_no_bid_and_no_overload_there_is_nothing_to_clear():
    outcome = auction(small_case({1: 0, 2: 90}, {1: 90}, [(1, 2, 0.1, 100)]), [])
    assert (outcome.awards, outcome.lines) == ((), ())


def test_parallel_circuits_are_numbered_in_the_cases_order():
    branches = [(*ends, 0.1, 100) for ends in [(1, 2), (2, 3), (2, 1), (1, 3), (1, 2), (3, 2)]]
    names = branch_names(small_case({1: 0, 2: 9, 3: 0}, {1: 9}, branches))
    assert names.tolist() == ["1-2#1", "2-3#1", "2-1#2", "1-3", "1-2#3", "3-2#2"]


def test_the_cost_is_pypsas():
    case = meshed_case(120, seed=3)
    case = case.replace(rating_mva=case.rating_mva - 15)
    bids = generated_bids(case)
    outcome = auction(case, bids)
    assert outcome.limits_added > 2
    theirs = pypsa_redispatch.redispatch_cost_per_hour(pypsa_redispatch.build_network(case, bids))
    assert outcome.cost_per_hour == pytest.approx(theirs)


def every_limit(cases, bids):
    """Rows of an LP over the bids' ratios, from one whole power flow per case and bid."""
    rows, room_mw = [], []
    for case in cases:
        base_mw = flows_mw(case)
        network = DcNetwork(case)
        injected_mw = np.zeros((len(case.bus), len(bids)))
        for column, one in enumerate(bids):
            injected_mw[network.rows(one.buses), column] = one.change_mw
        effect_mw = network.flow_changes_mw(injected_mw)
        rows += [effect_mw, -effect_mw]
        room_mw += [case.rating_mva - base_mw, case.rating_mva + base_mw]
    return {
        "A_ub": np.vstack(rows),
        "b_ub": np.concatenate(room_mw),
        "A_eq": [[b.net_mw for b in bids]],
        "b_eq": [0],
    }


def single_outages(case):
    for branch in range(len(case.tap)):
        try:
            DcNetwork(without(case, branch))
        except InputError:
            continue
        yield without(case, branch)


def test_n_minus_1_matches_an_lp_that_holds_every_outage():
    case = meshed_case(40, seed=2)
    cases = [case, *single_outages(case)]
    even = np.full(len(case.generation_mw), case.generation_mw.mean())
    rating_mw = np.max([np.abs(flows_mw(one.replace(generation_mw=even))) for one in cases], axis=0) + 1
    cases, bids = [one.replace(rating_mva=rating_mw) for one in cases], generated_bids(case)
    whole = linprog([b.price_per_mwh * b.gross_mw for b in bids], **every_limit(cases, bids), bounds=(0, 1))
    outcome = auction(cases[0], bids, n_minus_1=True)
    assert outcome.cost_per_hour == pytest.approx(whole.fun)
    assert outcome.cost_per_hour > auction(cases[0], bids).cost_per_hour + 1
    assert any(line.outage and line.shadow_price_per_mwh > 0 for line in outcome.lines)
    assert outcome.limits_added < len(case.tap)


@pytest.mark.parametrize("pricing", ["gross", "net"])
def test_blocks_with_minimums_match_enumeration(pricing):
    case, random = meshed_case(40, seed=2), np.random.default_rng(0)
    even = case.replace(generation_mw=np.full(len(case.generation_mw), case.generation_mw.mean()))
    case = case.replace(rating_mva=np.abs(flows_mw(even)) + 4)
    # Cheap but lumpy variations on the redispatch that the plain bids would make.
    needed_mw = {a.bid.buses[0]: a.ratio * a.bid.net_mw for a in auction(case, generated_bids(case)).awards}
    blocks = [
        bid(
            f"block{n}", {bus: mw * random.uniform(0.2, 0.9) for bus, mw in needed_mw.items()}, 3 + n, minimum
        )
        for n, minimum in enumerate([1, 1, 0.5, 0.8, 1])
    ]
    bids = blocks + generated_bids(case)
    cost = [b.price_per_mwh * (b.gross_mw if pricing == "gross" else abs(b.net_mw)) for b in bids]
    limits, free = every_limit([case], bids), [(0, 1)] * (len(bids) - len(blocks))
    choices = product(*[[(0, 0), (block.min_acceptance_ratio, 1)] for block in blocks])
    solved = [linprog(cost, **limits, bounds=[*choice, *free]) for choice in choices]
    outcome = auction(case, bids, block_pricing=pricing)
    assert outcome.cost_per_hour == pytest.approx(min(one.fun for one in solved if one.success))
    relaxed = linprog(cost, **limits, bounds=(0, 1))
    assert outcome.cost_per_hour > relaxed.fun + 0.1
