"""The model (1)–(7) of Alahyari et al. in Pyomo, with its slips corrected and its structure kept.

Indices: k range, t period, d side, s step, i store, w scenario (0 is the expected day, then the real-time ones).
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from domain.markets.local.problem import (
    BUY,
    HIGHS_OPTIONS,
    SELL,
    SIDE_SIGN,
    BiddingPlan,
    BiddingProblem,
    SearchLimits,
    SolverAnswer,
)
from domain.solvers.pyomo_highs import PyomoSolver

Model = Any


def solve_reference_milp(problem: BiddingProblem, limits: SearchLimits) -> SolverAnswer:
    """The best plan that HiGHS finds for the paper's model within the limits, if it finds any."""
    model = build_model(problem)
    attempt = PyomoSolver().attempt(
        model,
        time_limit=limits.seconds,
        mip_rel_gap=limits.gap,
        mip_abs_gap=limits.absolute_gap,
        **HIGHS_OPTIONS,
    )
    bound = np.inf if attempt.bound is None else attempt.bound
    return SolverAnswer(_plan(model) if attempt.found else None, bound, attempt.timed_out)


def build_model(problem: BiddingProblem) -> Model:
    """The problem in Pyomo, with the families of constraints in the order that HiGHS gets them."""
    m = pyo.ConcreteModel()
    m.problem, m.scenarios = problem, (problem.expected, *problem.scenarios)
    m.K, m.T, m.D = range(problem.ranges.count), range(problem.periods), (SELL, BUY)
    m.I, m.W = range(len(problem.heats)), range(len(m.scenarios))
    families = (_quota_steps, _monotone_curves, _budgets, _devices, _stored_energy, _positions, _real_time)
    for family in (*families, _tariffs, _capacity_limit, _objective):
        family(m)
    return m


def _steps(m: Model, d: int, t: int) -> range:
    return range(m.problem.steps.count[d, t])


def _on_step(m: Model, k: int, d: int, t: int, s: int) -> Any:
    return m.x[k, d, t, s] + m.problem.steps.start_kw[d, t, s] * m.b[k, d, t, s]


def _local(m: Model, k: int, d: int, t: int) -> Any:
    return sum(_on_step(m, k, d, t, s) for s in _steps(m, d, t))


def _net(m: Model, k: int, w: int, t: int) -> Any:
    return m.scenarios[w].passive_kw[t] + sum(m.dis[k, w, i, t] - m.ch[k, w, i, t] for i in m.I)


def _quota_steps(m: Model) -> None:
    """(2b)–(2h): p = Σs x + b·q_min,  0 ≤ x ≤ b·q_max,  Σs b = o,  o_sell + o_buy = 1."""
    steps = m.problem.steps
    index = [(k, d, t, s) for k in m.K for d in m.D for t in m.T for s in _steps(m, d, t)]
    m.x, m.b = pyo.Var(index, domain=pyo.NonNegativeReals), pyo.Var(index, domain=pyo.Binary)
    m.o = pyo.Var(m.D, m.T, domain=pyo.Binary)

    @m.Constraint(index)
    def within_step(m: Model, k: int, d: int, t: int, s: int) -> Any:
        return m.x[k, d, t, s] <= (steps.end_kw[d, t, s] - steps.start_kw[d, t, s]) * m.b[k, d, t, s]

    @m.Constraint(m.K, m.D, m.T)
    def one_step(m: Model, k: int, d: int, t: int) -> Any:
        return sum(m.b[k, d, t, s] for s in _steps(m, d, t)) == m.o[d, t]

    @m.Constraint(m.T)
    def one_side(m: Model, t: int) -> Any:
        return m.o[SELL, t] + m.o[BUY, t] == 1


def _monotone_curves(m: Model) -> None:
    """(5c)–(5f), (6): from one range to the next, quantities grow, offers get dearer and bids cheaper."""
    worst = m.problem.steps.worst_gain_per_mwh

    def limit_price(k: int, d: int, t: int) -> Any:
        return sum(worst[k, d, t, s] * m.b[k, d, t, s] for s in _steps(m, d, t))

    m.monotone = pyo.Constraint(pyo.Any)
    for k, d, t in np.ndindex(len(m.K) - 1, 2, len(m.T)):
        m.monotone[k, d, t, "quantity"] = _local(m, k + 1, d, t) >= _local(m, k, d, t)
        if worst[k : k + 2, d, t].any():
            m.monotone[k, d, t, "price"] = limit_price(k + 1, d, t) >= limit_price(k, d, t)


def _budgets(m: Model) -> None:
    """(4b)–(4g): z ≤ Σ λ·p − Σd (Γ·σ + Σt φ),  σ + φ ≥ Σs l·y,  −y ≤ p ≤ y."""
    steps = m.problem.steps
    m.z, m.y = pyo.Var(m.K), pyo.Var(list(m.x), domain=pyo.NonNegativeReals)
    m.sigma = pyo.Var(m.K, m.D, domain=pyo.NonNegativeReals)
    m.phi = pyo.Var(m.K, m.D, m.T, domain=pyo.NonNegativeReals)
    m.magnitude = pyo.Constraint(pyo.Any)
    for index in m.x:
        m.magnitude[*index, "above"] = _on_step(m, *index) <= m.y[index]
        m.magnitude[*index, "below"] = -m.y[index] <= _on_step(m, *index)

    @m.Constraint(m.K, m.D, m.T)
    def protection(m: Model, k: int, d: int, t: int) -> Any:
        exposure = sum(steps.deviation_per_mwh[d, t, s] * m.y[k, d, t, s] for s in _steps(m, d, t))
        return m.sigma[k, d] + m.phi[k, d, t] >= exposure

    @m.Constraint(m.K)
    def worst_local_profit(m: Model, k: int) -> Any:
        nominal = sum(steps.gain_per_mwh[index] * _on_step(m, *index) for index in m.x if index[0] == k)
        budgeted = sum(m.problem.ranges.budgets[d] * m.sigma[k, d] for d in m.D)
        return m.z[k] <= nominal - budgeted - sum(m.phi[k, :, :])


def _devices(m: Model) -> None:
    """(1k), (1l), (1s), (1v), (7m): dis ≤ P_dis·μ,  ch ≤ P_ch·(1 − μ), and nothing while away."""
    m.ch = pyo.Var(m.K, m.W, m.I, m.T, bounds=lambda m, k, w, i, t: (0, -m.scenarios[w].stores.min_kw[i, t]))
    m.dis = pyo.Var(m.K, m.W, m.I, m.T, bounds=lambda m, k, w, i, t: (0, m.scenarios[w].stores.max_kw[i, t]))
    m.mu = pyo.Var([index for index in m.ch if m.ch[index].ub > 0 and m.dis[index].ub > 0], domain=pyo.Binary)
    m.one_direction = pyo.Constraint(pyo.Any)
    for index in m.mu:
        m.one_direction[*index, "discharge"] = m.dis[index] <= m.dis[index].ub * m.mu[index]
        m.one_direction[*index, "charge"] = m.ch[index] <= m.ch[index].ub * (1 - m.mu[index])


def _stored_energy(m: Model) -> None:
    """(1m)–(1q): E[t] = E⁰ + Στ≤t (η_c·ch − dis/η_d)·Δt.  (1t), (1u), (7i), (7l): E[t] = a·E[t−1] + …"""

    def bounds(m: Model, k: int, w: int, i: int, t: int) -> tuple[float, float]:
        return m.scenarios[w].stores.floor_kwh[i, t], m.scenarios[w].stores.ceiling_kwh[i, t]

    m.energy = pyo.Var(m.K, m.W, m.I, m.T, bounds=bounds)
    m.energy_balance = pyo.Constraint(pyo.Any)
    for k, w, i in np.ndindex(len(m.K), len(m.W), len(m.I)):
        stores = m.scenarios[w].stores
        level = stores.initial_kwh[i]
        for t in m.T:
            added = (
                stores.charge_gain[i] * m.ch[k, w, i, t] - m.dis[k, w, i, t] / stores.discharge_efficiency[i]
            )
            level = stores.retention[i, t] * level + stores.inflow_kwh[i, t] + added * stores.step_hours[0]
            m.energy_balance[k, w, i, t] = m.energy[k, w, i, t] == level
            if m.problem.heats[i]:
                level = m.energy[k, w, i, t]


def _positions(m: Model) -> None:
    """(7b)–(7d): sales − purchases = schedule.  (1d)–(1f): p_DA + p_LEM ≤ P_max·v,  Σd v ≤ 1 without resale."""
    capacity_kw, closed = m.problem.expected.capacity_kw, m.problem.wholesale_price_per_mwh is None
    m.wholesale = pyo.Var(m.D, m.T, bounds=(0, 0 if closed else None))
    m.unbalanced = pyo.Var(m.K, m.D, m.T, domain=pyo.NonNegativeReals)
    m.v = pyo.Var(m.K, m.D, m.T, domain=pyo.Binary)
    m.position = pyo.Constraint(pyo.Any)
    for k, t in np.ndindex(len(m.K), len(m.T)):
        total = [m.wholesale[d, t] + _local(m, k, d, t) for d in m.D]
        for d in m.D:
            allowed = m.v[k, d, t] if m.problem.one_sided else 1
            m.position[k, t, d, "capacity"] = total[d] <= capacity_kw[d, t] * allowed
        if m.problem.one_sided:
            m.position[k, t, "no resale"] = m.v[k, SELL, t] + m.v[k, BUY, t] <= 1
        unbalanced = m.unbalanced[k, SELL, t] - m.unbalanced[k, BUY, t]
        m.position[k, t, "balance"] = total[SELL] - total[BUY] == _net(m, k, 0, t) + unbalanced


def _real_time(m: Model) -> None:
    """(7e), (7j), (7k): p_sell − p_buy = scenario − schedule,  R = p_HP − p_HP,RT ≥ 0."""
    heat_pumps = np.flatnonzero(m.problem.heats).tolist()
    m.real_time = pyo.Var(m.K, m.W[1:], m.D, m.T, domain=pyo.NonNegativeReals)
    m.reduced = pyo.Var(m.K, m.W[1:], heat_pumps, m.T, domain=pyo.NonNegativeReals)

    @m.Constraint(m.K, m.W[1:], heat_pumps, m.T)
    def heat_pump_adjustment(m: Model, k: int, w: int, i: int, t: int) -> Any:
        return m.ch[k, w, i, t] == m.ch[k, 0, i, t] - m.reduced[k, w, i, t]

    @m.Constraint(m.K, m.W[1:], m.T)
    def real_time_balance(m: Model, k: int, w: int, t: int) -> Any:
        return m.real_time[k, w, SELL, t] - m.real_time[k, w, BUY, t] == _net(m, k, w, t) - _net(m, k, 0, t)


def _tariffs(m: Model) -> None:
    """Not in the paper: dis − ch − turning = exported − imported."""
    charged = [w for w in m.W if m.scenarios[w].charges]
    m.metered = pyo.Var(m.K, charged, m.D, m.I, m.T, domain=pyo.NonNegativeReals)

    @m.Constraint(m.K, charged, m.I, m.T)
    def meter(m: Model, k: int, w: int, i: int, t: int) -> Any:
        beyond = m.dis[k, w, i, t] - m.ch[k, w, i, t] - m.scenarios[w].charges.turning_kw[i, t]
        return beyond == m.metered[k, w, SELL, i, t] - m.metered[k, w, BUY, i, t]


def _capacity_limit(m: Model) -> None:
    """Not in the paper: ±schedule ≤ limit + beyond."""
    limit_kw = m.problem.limit_kw
    limited = [] if limit_kw is None else np.argwhere(np.isfinite(limit_kw)).tolist()
    m.beyond = pyo.Var([(k, d, t) for k in m.K for d, t in limited], domain=pyo.NonNegativeReals)
    m.limit = pyo.Constraint(pyo.Any)
    for k, d, t in m.beyond:
        m.limit[k, d, t] = SIDE_SIGN[d] * _net(m, k, 0, t) <= limit_kw[d, t] + m.beyond[k, d, t]


def _profit(m: Model, k: int, w: int) -> Any:
    """(7a), (7f) for one outcome."""
    problem, scenario = m.problem, m.scenarios[w]
    profit = m.z[k] - problem.unbalanced_price_per_mwh * sum(m.unbalanced[k, :, :])
    profit -= sum(scenario.stores.wear_cost_per_mwh[i] * m.dis[k, w, i, t] for i in m.I for t in m.T)
    profit -= problem.unbalanced_price_per_mwh * sum(m.beyond[index] for index in m.beyond if index[0] == k)
    if charges := scenario.charges:
        prices = {SELL: charges.export_per_mwh, BUY: charges.import_per_mwh}
        profit -= charges.fixed + sum(
            prices[d][i, t] * m.metered[k, w, d, i, t] for d in m.D for i in m.I for t in m.T
        )
    if problem.wholesale_price_per_mwh is not None:
        profit += sum(
            SIDE_SIGN[d] * problem.wholesale_price_per_mwh[t] * m.wholesale[d, t] for d, t in m.wholesale
        )
    if w > 0:
        profit += sum(scenario.long_price_per_mwh[t] * m.real_time[k, w, SELL, t] for t in m.T)
        profit -= sum(scenario.short_price_per_mwh[t] * m.real_time[k, w, BUY, t] for t in m.T)
        profit -= problem.adjustment_cost_per_mwh * sum(m.reduced[k, w, :, :])
    return profit * problem.mwh_per_kw


def _objective(m: Model) -> None:
    """max (1 − β)·Σ α·π·profit + β·(ζ − Σ α·π·tail / (1 − confidence)),  tail ≥ ζ − profit."""
    problem, scenarios = m.problem, m.W[1:] or m.W
    chance = {(k, w): problem.probabilities[k, n] for k in m.K for n, w in enumerate(scenarios)}
    profit = {outcome: _profit(m, *outcome) for outcome in chance}
    m.zeta, m.tail = pyo.Var(), pyo.Var(list(chance), domain=pyo.NonNegativeReals)
    m.tail_loss = pyo.Constraint(list(chance), rule=lambda m, k, w: m.tail[k, w] >= m.zeta - profit[k, w])
    expected = sum(chance[outcome] * profit[outcome] for outcome in chance)
    cvar = m.zeta - sum(chance[outcome] * m.tail[outcome] for outcome in chance) / (1 - problem.confidence)
    weight = problem.risk_weight
    m.objective = pyo.Objective(expr=(1 - weight) * expected + weight * cvar, sense=pyo.maximize)


def _plan(m: Model) -> BiddingPlan:
    ranges, scenarios, stores, periods = len(m.K), len(m.W), len(m.I), len(m.T)

    def read(variable: Any, *shape: int) -> Any:
        values = np.zeros(shape)
        for index in variable:
            values[index] = variable[index].value or 0.0
        return values

    steps = m.problem.steps
    chosen = read(m.b, *steps.gain_per_mwh.shape).round()
    local_kw = SIDE_SIGN @ (read(m.x, *chosen.shape) + chosen * steps.start_kw).sum(axis=3)
    wholesale_kw = SIDE_SIGN @ read(m.wholesale, 2, periods)
    side = read(m.o, 2, periods).argmax(axis=0)
    # Without resale, o is arbitrary where no range trades locally, and the wholesale position names the side.
    untraded = m.problem.one_sided & (-SIDE_SIGN[side] * wholesale_kw > np.abs(local_kw).max(axis=0))
    devices = (ranges, scenarios, stores, periods)
    return BiddingPlan(
        side=np.where(untraded, 1 - side, side),
        step=np.where(untraded, 0, chosen.sum(axis=1).argmax(axis=2)),
        local_kw=local_kw,
        wholesale_kw=wholesale_kw,
        unbalanced_kw=SIDE_SIGN @ read(m.unbalanced, ranges, 2, periods),
        stores_kw=read(m.dis, *devices) - read(m.ch, *devices),
    )
