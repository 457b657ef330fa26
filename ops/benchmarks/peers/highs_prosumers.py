"""The aggregator's whole LP, handed to HiGHS as matrices."""

import numpy as np
from scipy import sparse

from domain.core.records import Floats
from domain.markets.redispatch.aggregation import SHORTFALL_PRICE_PER_MWH, ProsumerPool
from domain.solvers.highs import Options, minimise

# The quickest of HiGHS's methods on a few rows and very many columns. The cost needs no vertex.
_INTERIOR_POINT: Options = {"solver": "ipm", "presolve": "off", "run_crossover": "off"}


def least_cost_per_hour(pool: ProsumerPool, relief_per_mw: Floats, wanted_mw: Floats) -> float:
    """What the chosen prosumers cost."""
    lines, relief = len(wanted_mw), np.sign(pool.change_mw) * (pool.shares @ relief_per_mw.T).T
    cost = np.append(pool.price_per_mwh, np.full(lines, SHORTFALL_PRICE_PER_MWH))
    bounds = np.array([np.zeros(len(cost)), np.append(np.abs(pool.change_mw), np.full(lines, np.inf))])
    matrix = sparse.csc_array(-np.hstack([relief, np.eye(lines)]))
    optimum = minimise("The whole LP", cost, matrix, -wanted_mw, bounds, _INTERIOR_POINT)
    return float(optimum.values[:-lines] @ pool.price_per_mwh)
