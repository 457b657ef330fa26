from dataclasses import replace
from itertools import combinations, pairwise, product

import numpy as np
import pytest
from scipy.optimize import linprog

from domain.assets.stores import build_stores
from domain.core.errors import UnsafeToDecide
from domain.markets.local import search, solving
from domain.markets.local.assessment import conditional_value_at_risk, value, violations
from domain.markets.local.auction import curves_of
from domain.markets.local.clearing import OrderBook, clear
from domain.markets.local.problem import BiddingProblem, Ranges, Scenario, SearchLimits
from domain.markets.local.quota_curves import QuotaCurve, demand_curve, generation_curve
from domain.markets.local.recourse import best_recourse_kw
from domain.markets.local.reference_milp import solve_reference_milp
from domain.markets.local.solving import solve
from tests.domain.markets.local.problems import small_problem

EXACT = SearchLimits(gap=0.0)
MODES = {
    "local only": {"scenarios": 0, "ranges": 3},
    "all markets": {},
    "no resale": {"resale": False},
    "risk averse": {"risk_weight": 0.6, "confidence": 0.7},
    "tariffs": {"tariffs": True, "risk_weight": 0.5, "periods": 3},
    "tariffs and a limit": {
        "tariffs": True,
        "scenarios": 0,
        "limit_kw": np.array([[1, np.inf, 2, 1], [1] * 4]),
    },
    "negative prices": {"level": -40.0, "periods": 3, "scenarios": 1},
}


@pytest.mark.parametrize("mode", MODES)
def test_the_matrix_milp_has_the_optimum_of_the_reference_milp(mode):
    problem = small_problem(1, **MODES[mode])
    matrix, reference = solve(problem, EXACT), solve_reference_milp(problem, EXACT)
    assert not violations(problem, reference.plan)
    # Each objective is worked out from the plan, and each bound is the solver's own.
    others = [matrix.bound, reference.bound, value(problem, reference.plan).objective]
    assert others == pytest.approx([matrix.value.objective] * 3, abs=1e-6)


@pytest.mark.parametrize("seed", range(16, 26))
def test_the_two_milps_agree_on_random_mixes_of_modes_and_price_levels(seed):
    random = np.random.default_rng(seed)
    sizes = {"periods": 3, "ranges": int(random.integers(1, 4)), "scenarios": int(random.integers(0, 3))}
    mode = {"level": random.choice([80, 0, -40]), "resale": bool(random.integers(2))}
    problem = small_problem(seed, **sizes, **mode, risk_weight=random.choice([0, 0.5]))
    assert solve(problem, EXACT).value.objective == pytest.approx(
        solve_reference_milp(problem, EXACT).bound, abs=1e-6
    )


def test_direction_binaries_are_added_where_wasting_energy_would_pay(monkeypatch):
    added, add = [], search._add_directions
    monkeypatch.setattr(search, "_add_directions", lambda *given: (added.append(given[2].sum()), add(*given)))
    solve(small_problem(0, **MODES["negative prices"]), EXACT)
    assert added[0] == 0 < added[-1]


def test_without_resale_the_sides_are_branched_on_first(monkeypatch):
    problem, searches, branch = small_problem(1, resale=False), [], search._branch_and_bound

    def watched(model, whole, *rest):
        solver, found = branch(model, whole, *rest)
        searches.append((len(whole), found.bound / solving.scale_of(problem.expected)))
        return solver, found

    monkeypatch.setattr(search, "_branch_and_bound", watched)
    relaxed, best = solve(problem, SearchLimits(gap=0.0, seconds=0.0)), solve(problem, EXACT)
    binaries, bound = searches[0]
    assert binaries == problem.periods
    assert best.value.objective - 1e-9 <= bound < relaxed.bound


SELL_STEPS = [[(3, 90), (7, 70)], [(2, 120), (7, 85)], [(4, 100), (7, 60)], [(1, 80), (7, 40)]]
BUY_STEPS = [[(2, 95), (5, 110)], [(2, 125), (5, 150)], [(3, 105), (5, 130)], [(3, 30), (5, 45)]]
PASSIVE_KW = np.array([2.0, 1.0, 2.0, -1.0])


def lossless_battery_problem(ranges):
    stores = build_stores(1.0, 4, np.array([5.0]), floor_kwh=0, ceiling_kwh=8, min_kw=-4, max_kw=4)
    expected = Scenario(stores.ending_at(np.array([5.0])), PASSIVE_KW, np.zeros(4), np.zeros(4))
    curves = [
        tuple(QuotaCurve(*np.array(steps, float).T) for steps in side) for side in (SELL_STEPS, BUY_STEPS)
    ]
    return BiddingProblem(expected, np.array([False]), *curves, ranges)


def enumerated_optimum(band, sell_budget, buy_budget):
    """For every choice of steps, an LP in the four powers with one row for every worst case."""
    running = np.tril(np.ones((4, 4)))
    passive_kwh, best = running @ PASSIVE_KW, -np.inf
    for choice in product([(1, 0), (1, 1), (-1, 0), (-1, 1)], repeat=4):
        signs, prices, bounds = np.array([sign for sign, _ in choice]), np.empty(4), []
        for period, (sign, step) in enumerate(choice):
            steps = (SELL_STEPS if sign > 0 else BUY_STEPS)[period]
            low, high = sorted([sign * (steps[0][0] if step else 0), sign * steps[step][0]])
            bounds.append((max(low, PASSIVE_KW[period] - 4), min(high, PASSIVE_KW[period] + 4)))
            prices[period] = steps[step][1]
        hit = [
            list(combinations(periods, min(budget, len(periods))))
            for periods, budget in (
                (np.flatnonzero(signs > 0), sell_budget),
                (np.flatnonzero(signs < 0), buy_budget),
            )
        ]
        cases = [
            prices * (1 - band * signs * np.isin(range(4), [*sales, *buys])) for sales, buys in product(*hit)
        ]
        found = linprog(
            [0, 0, 0, 0, -1],
            A_ub=[*([*-case, 1] for case in cases), *([*row, 0] for row in (*running, *-running))],
            b_ub=[*[0] * len(cases), *(5 + passive_kwh), *(3 - passive_kwh)],
            A_eq=[[1, 1, 1, 1, 0]],
            b_eq=[PASSIVE_KW.sum()],
            bounds=[*bounds, (None, None)],
        )
        best = max(best, -found.fun if found.success else -np.inf)
    return best / 1000


@pytest.mark.parametrize("budgets", [(1, 0), (2, 1), (4, 4)])
def test_the_robust_counterpart_equals_the_best_over_enumerated_worst_cases(budgets):
    problem = lossless_battery_problem(Ranges(0.3, np.ones(1), *budgets))
    enumerated = enumerated_optimum(0.3, *budgets)
    for solver in ("fast", "pyomo"):
        solution = solve(problem, EXACT, solver)
        assert [solution.bound, solution.value.objective] == pytest.approx([enumerated] * 2)


def test_a_zero_budget_equals_the_deterministic_model():
    deterministic = enumerated_optimum(0.0, 0, 0)
    for solver, ranges in product(
        ("fast", "pyomo"), (Ranges(0.3, np.ones(1), 0, 0), Ranges(0.0, np.ones(1), 4, 4))
    ):
        assert solve(lossless_battery_problem(ranges), EXACT, solver).bound == pytest.approx(deterministic)
    assert solve(lossless_battery_problem(Ranges(0.3, np.ones(1), 1, 1)), EXACT).bound < deterministic - 0.01


def test_risk_weight_trades_profit_for_cvar():
    problem = small_problem(3, scenarios=3, confidence=0.8)
    values = [solve(replace(problem, risk_weight=weight), EXACT).value for weight in (0.0, 0.5, 0.95)]
    for bolder, safer in pairwise(values):
        assert safer.expected_profit <= bolder.expected_profit + 1e-7
        assert safer.cvar >= bolder.cvar - 1e-7
    assert values[-1].cvar > values[0].cvar + 1e-3


def test_cvar_is_the_mean_of_the_worst_tail():
    profits, chances = np.array([30.0, -10.0, 0.0]), np.array([0.7, 0.1, 0.2])
    assert conditional_value_at_risk(profits, chances, confidence=0.8) == pytest.approx(-5)


@pytest.mark.parametrize("seed", range(4))
def test_curves_are_monotone_and_one_sided(seed):
    problem = small_problem(seed, ranges=4, periods=6, scenarios=0)
    plan = solve(problem, SearchLimits(gap=0.05)).plan
    curves = curves_of(problem, plan, "us")
    assert len(curves) > problem.periods
    for period in range(problem.periods):
        own = curves.book(period)
        assert len(set(np.sign(own.power_kw))) <= 1
        assert (np.diff(own.price_per_mwh * np.sign(own.power_kw)) >= 0).all()
        assert own.power_kw.sum() == pytest.approx(plan.local_kw[-1, period], abs=2e-3)


def test_a_right_forecast_clears_as_planned_even_at_the_end_of_a_step():
    rivals = OrderBook(np.array([100.0, 40, 120]), np.array([-3.0, -9, 9]))
    stores = build_stores(1.0, 1, np.array([5.0]), floor_kwh=0, ceiling_kwh=5, min_kw=-5, max_kw=5)
    expected = Scenario(stores, np.zeros(1), np.zeros(1), np.zeros(1))
    curves = (generation_curve(rivals, 5),), (demand_curve(rivals, 5),)
    problem = BiddingProblem(expected, np.array([False]), *curves, Ranges(0.0, np.ones(1), 0, 0))
    own = curves_of(problem, solve(problem, EXACT).plan, "us")
    clearing = clear(
        OrderBook(
            np.append(rivals.price_per_mwh, own.price_per_mwh), np.append(rivals.power_kw, own.power_kw)
        )
    )
    # Selling 3 kW at 100 beats selling all 5 at 40.
    assert (clearing.price_per_mwh, clearing.accepted_kw[-1]) == pytest.approx((100, 3), abs=2e-3)


@pytest.mark.parametrize("solver", ["fast", "pyomo"])
def test_a_time_limit_gives_a_checked_answer_and_an_honest_gap(solver):
    problem = small_problem(1, resale=False)
    hurried, best = solve(problem, SearchLimits(gap=0.0, seconds=0.0), solver), solve(problem, EXACT)
    assert hurried.timed_out and not best.timed_out
    assert not violations(problem, hurried.plan)
    assert hurried.value.objective - 1e-9 <= best.value.objective < hurried.bound
    assert hurried.gap == pytest.approx(
        (hurried.bound - hurried.value.objective) / abs(hurried.value.objective)
    )


@pytest.mark.parametrize(
    ("field", "index", "change", "rule"),
    [
        ("stores_kw", (0, 1, 0, 0), 11.0, "device power"),
        ("stores_kw", (0, 1, 0, 3), 0.01, "stored energy"),
        ("stores_kw", (0, 1, 2, 0), -2.1, "heat-pump adjustment"),
        ("wholesale_kw", 1, 0.01, "power balance"),
        ("wholesale_kw", 1, 50.0, "physical capacity"),
        ("local_kw", (1, 2), 30.0, "quota steps"),
    ],
)
def test_a_plan_that_breaks_a_rule_is_refused(monkeypatch, field, index, change, rule):
    problem = small_problem(0)
    answer = search.solve_matrix_milp(problem, SearchLimits(gap=0.5))
    getattr(answer.plan, field)[index] += change
    spoilt = replace(answer, plan=answer.plan.scaled(solving.scale_of(problem.expected)))
    monkeypatch.setattr(solving, "solve_matrix_milp", lambda *_: spoilt)
    with pytest.raises(UnsafeToDecide, match=rule):
        solve(problem, EXACT)


def test_a_market_with_no_orders_leaves_the_need_uncovered_but_has_a_plan():
    nothing = (QuotaCurve(np.empty(0), np.empty(0)),) * 4
    problem = replace(lossless_battery_problem(Ranges(0.2, np.full(2, 0.5), 1, 1)), generation_curves=nothing)
    for solver in ("fast", "pyomo"):
        plan = solve(replace(problem, demand_curves=nothing), EXACT, solver).plan
        assert not plan.local_kw.any()
        assert plan.unbalanced_kw.sum(axis=1) == pytest.approx([-PASSIVE_KW.sum()] * 2)


def test_the_recourse_delivers_what_it_can_and_falls_short_where_that_is_cheapest():
    stores = build_stores(1.0, 3, np.array([4.0]), floor_kwh=0, ceiling_kwh=4, min_kw=0, max_kw=3)
    scenario = Scenario(stores, np.array([0.0, 1, 0]), np.zeros(3), np.array([100.0, 300, 200]))
    assert best_recourse_kw(scenario, np.full(3, 3.0))[0] == pytest.approx([0, 2, 2])
