"""Compiled sweeps over one case of a feeder: the branch-flow equations, and their adjoint.

With P and Q leaving bus j for its parent i, v the squared voltage and l the squared current:

    P_j = p_j − g_j·v_j + Σ_children (P_c − r_c·l_c)
    Q_j = q_j + b_j·v_j + Σ_children (Q_c − x_c·l_c)
    v_j = v_i + 2·(r_j·P_j + x_j·Q_j) − (r_j² + x_j²)·l_j
    l_j·v_j = P_j² + Q_j²

On a tree these are the exact AC equations.
"""

import numpy as np

from domain.core.records import Floats
from domain.grid.feeder import OVERLOAD, OVERVOLTAGE, UNDERVOLTAGE, Tree
from domain.solvers.kernel_types import lean_kernel

# The rows of a state. In an adjoint, each row is the multiplier of the equation that gives that quantity,
# so its first two rows are the derivatives by p and by q.
ACTIVE, REACTIVE, VOLTAGE, CURRENT = range(4)

_MOST_SWEEPS = 200
_COLLAPSED_VOLTAGE_SQUARED = 0.05


@lean_kernel
def flat_start(tree: Tree, state: Floats) -> None:
    """Set `state` to the source's voltage everywhere and no current, from which sweeps can begin."""
    for bus in range(len(tree.parent)):
        state[VOLTAGE, bus] = tree.source_voltage_squared
        state[CURRENT, bus] = 0.0


@lean_kernel
def settle(tree: Tree, power_kw: Floats, reactive_kvar: Floats, state: Floats, tolerance: float) -> bool:
    """Sweeps from `state` until no squared voltage moves by `tolerance`. False if the voltage collapses."""
    parent, r, x = tree.parent, tree.resistance, tree.reactance
    p, q, v, current = state[ACTIVE], state[REACTIVE], state[VOLTAGE], state[CURRENT]
    count = len(parent)
    for _ in range(_MOST_SWEEPS):
        for bus in range(count):
            p[bus] = power_kw[bus] + tree.fixed_kw[bus] - tree.conductance[bus] * v[bus]
            q[bus] = reactive_kvar[bus] + tree.fixed_kvar[bus] + tree.susceptance[bus] * v[bus]
        for bus in range(count - 1, 0, -1):
            current[bus] = (p[bus] * p[bus] + q[bus] * q[bus]) / v[bus]
            p[parent[bus]] += p[bus] - r[bus] * current[bus]
            q[parent[bus]] += q[bus] - x[bus] * current[bus]
        moved = 0.0
        for bus in range(1, count):
            rise = 2 * (r[bus] * p[bus] + x[bus] * q[bus]) - (r[bus] ** 2 + x[bus] ** 2) * current[bus]
            voltage = v[parent[bus]] + rise
            if not voltage > _COLLAPSED_VOLTAGE_SQUARED:
                return False
            moved = max(moved, abs(voltage - v[bus]))
            v[bus] = voltage
        if moved < tolerance:
            return True
    return False


@lean_kernel
def measure(tree: Tree, state: Floats, levels: Floats) -> None:
    """Fills `levels[kind, bus]` with the quantities that limits apply to."""
    for bus in range(len(tree.parent)):
        levels[OVERVOLTAGE, bus] = np.sqrt(state[VOLTAGE, bus]) * tree.turns_ratio[bus]
        levels[UNDERVOLTAGE, bus] = -levels[OVERVOLTAGE, bus]
        levels[OVERLOAD, bus] = np.sqrt(state[CURRENT, bus]) / tree.rating_kva[bus]


@lean_kernel
def differentiate(tree: Tree, state: Floats, constraint: int, adjoint: Floats, tolerance: float) -> None:
    """Fills `adjoint` for one entry of the flattened levels, with losses' effects included."""
    parent, r, x = tree.parent, tree.resistance, tree.reactance
    p, q, v, current = state[ACTIVE], state[REACTIVE], state[VOLTAGE], state[CURRENT]
    by_p, by_q, by_v, by_current = adjoint[ACTIVE], adjoint[REACTIVE], adjoint[VOLTAGE], adjoint[CURRENT]
    count = len(parent)
    kind, site = constraint // count, constraint % count
    voltage_seed = current_seed = 0.0
    if kind == OVERLOAD:
        current_seed = 0.5 / (np.sqrt(max(current[site], 1e-18)) * tree.rating_kva[site])
    else:
        voltage_seed = (0.5 if kind == OVERVOLTAGE else -0.5) * tree.turns_ratio[site] / np.sqrt(v[site])
    adjoint.fill(0.0)
    for sweep in range(_MOST_SWEEPS):
        for bus in range(count):
            shunts = tree.susceptance[bus] * by_q[bus] - tree.conductance[bus] * by_p[bus]
            by_v[bus] = shunts - by_current[bus] * current[bus]
        by_v[site] += voltage_seed
        for bus in range(count - 1, 0, -1):
            by_v[parent[bus]] += by_v[bus]
        moved = size = 0.0
        for bus in range(1, count):
            up_p, up_q = by_p[parent[bus]], by_q[parent[bus]]
            losses = r[bus] * up_p + x[bus] * up_q + (r[bus] ** 2 + x[bus] ** 2) * by_v[bus]
            by_current[bus] = ((current_seed if bus == site else 0.0) - losses) / v[bus]
            new_p = up_p + 2 * (r[bus] * by_v[bus] + by_current[bus] * p[bus])
            new_q = up_q + 2 * (x[bus] * by_v[bus] + by_current[bus] * q[bus])
            moved = max(moved, abs(new_p - by_p[bus]) + abs(new_q - by_q[bus]))
            size = max(size, abs(new_p) + abs(new_q))
            by_p[bus], by_q[bus] = new_p, new_q
        if sweep and moved <= tolerance * size:
            return
