"""The planner's problem for one battery after another, in one HiGHS model that starts from its last basis."""

import numpy as np
from scipy import sparse

from domain.assets.planner import DevicePrices
from domain.assets.stores import Stores
from domain.solvers.highs import Options, is_optimal, load

# Presolve would discard the basis, and Devex pricing (1) is the quickest over a few warm pivots.
WARM_SIMPLEX: Options = {"presolve": "off", "simplex_dual_edge_weight_strategy": 1}


class WarmBattery:
    """Only bounds and costs change from one battery to the next, because the columns are energy into the store.

        E[t] = E[t−1] + Σ_k stored[k, t]

    Each k is one stretch of a step's power, between its bounds, zero and neutral power. Where a negative price
    makes it pay to charge and discharge at once, a binary picks the direction. Long must not exceed short.
    """

    def __init__(self, stores: Stores, prices: DevicePrices, gap: float = 1e-4) -> None:
        self._stores, self._prices = stores, prices
        self._steps = steps = len(stores.step_hours)
        long, short = prices.long_price_per_mwh, prices.short_price_per_mwh
        # By stretch: charging at the long and at the short price, then discharging at each.
        self._used = np.array([np.full(steps, True), long != short] * 2)
        self._binary = np.flatnonzero(long < 0)
        kind, step = np.nonzero(self._used)
        moves = sparse.csr_array((np.where(kind < 2, -1.0, 1.0), (step, np.arange(len(step)))))
        balance = sparse.eye_array(steps) - sparse.eye_array(steps, k=-1)
        self._columns = np.arange(len(step) + steps, dtype=np.int32)
        count, one_way = len(self._binary), moves[self._binary]
        directions = sparse.vstack([(-one_way).maximum(0), one_way.maximum(0)])
        matrix = sparse.block_array(
            [
                [moves, balance, None],
                [directions, None, sparse.vstack([sparse.eye_array(count)] * 2)],
            ],
            format="csc",
        )
        rows = np.zeros((2, matrix.shape[0]))
        rows[0, steps:] = -np.inf
        bounds = np.array([np.zeros(matrix.shape[1]), np.ones(matrix.shape[1])])
        options: Options = {"mip_rel_gap": gap, "mip_abs_gap": 0.0} if count else WARM_SIMPLEX
        self._solver = load(bounds[0], matrix, rows, bounds, options, maximise=True)
        binaries = np.arange(len(self._columns), matrix.shape[1], dtype=np.int32)
        self._solver.changeColsIntegrality(count, binaries, np.ones(count, np.uint8))

    def solve(self, row: int) -> tuple[float, list[float]]:
        """The battery's greatest benefit, and the columns' values that earn it."""
        stores, solver, (long, short, neutrals_kw) = self._stores, self._solver, self._prices
        hours, neutral_kw, is_dual = stores.step_hours, neutrals_kw[row], self._used[1]
        in_kw, out_kw = -stores.min_kw[row], stores.max_kw[row]
        short_in_kw = (in_kw - np.clip(-neutral_kw, 0, in_kw)) * is_dual
        short_out_kw = np.clip(neutral_kw, 0, out_kw) * is_dual
        gain, kept, wear = (
            stores.charge_gain[row],
            stores.discharge_efficiency[row],
            stores.wear_cost_per_mwh[row],
        )
        most_kwh = hours * np.array(
            [
                (in_kw - short_in_kw) * gain,
                short_in_kw * gain,
                (out_kw - short_out_kw) / kept,
                short_out_kw / kept,
            ]
        )
        per_mwh = np.array([-long / gain, -short / gain, (long - wear) * kept, (short - wear) * kept])
        moves = len(self._columns) - self._steps
        solver.changeColsCost(moves, self._columns[:moves], per_mwh[self._used])
        solver.changeColsBounds(
            len(self._columns),
            self._columns,
            np.concatenate([np.zeros(moves), stores.floor_kwh[row]]),
            np.concatenate([most_kwh[self._used], stores.ceiling_kwh[row]]),
        )
        solver.changeRowBounds(0, stores.initial_kwh[row], stores.initial_kwh[row])
        self._one_direction(most_kwh[:2].sum(axis=0), most_kwh[2:].sum(axis=0))
        solver.run()
        if not is_optimal(solver):
            raise RuntimeError(f"HiGHS found no optimum for battery {row}")
        at_rest = -(neutral_kw * np.where(neutral_kw < 0, long, short)) @ hours
        return (solver.getObjectiveValue() + at_rest) / 1000, solver.getSolution().col_value

    def _one_direction(self, in_kwh: np.ndarray, out_kwh: np.ndarray) -> None:
        """stored ≤ most·charging,  taken ≤ most·(1 − charging)"""
        for number, step in enumerate(self._binary.tolist()):
            charges, column = self._steps + number, len(self._columns) + number
            self._solver.changeCoeff(charges, column, -in_kwh[step])
            self._solver.changeCoeff(charges + len(self._binary), column, out_kwh[step])
            self._solver.changeRowBounds(charges + len(self._binary), -np.inf, out_kwh[step])
