"""Redispatch as one sparse LP in the buses' angles, handed to HiGHS as matrices."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from domain.grid.case import REFERENCE_BUS, Case
from domain.markets.redispatch.bids import RedispatchBid
from domain.solvers.highs import is_optimal, load


def redispatch_cost_per_hour(case: Case, bids: Sequence[RedispatchBid]) -> float:
    """min Σ price·|ΔP|·r  such that  flows out of each bus = its injection + Σ ΔP·r,  |flow| ≤ rating

    Every bus must be in service, every branch must have a reactance, and each bid must be at one bus.
    """
    order, live, buses = np.argsort(case.bus), case.live_branches, len(case.bus)

    def at(labels: np.ndarray) -> sparse.csr_array:
        rows = order[np.searchsorted(case.bus, labels, sorter=order)]
        return sparse.csr_array((np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (len(rows), buses))

    incidence = at(case.from_bus[live]) - at(case.to_bus[live])
    per_angle = 1 / (case.reactance_pu * case.turns_ratio)[live]  # angles are in radians times the base
    flow = sparse.diags_array(per_angle) @ incidence
    shift_mw = -case.base_mva * per_angle * np.radians(case.shift_degrees[live])
    running, is_reference = case.live_generators, case.bus_type == REFERENCE_BUS
    injection_mw = (
        case.generation_mw[running] @ at(case.generator_bus[running]) - case.load_mw - case.shunt_mw
    )
    injection_mw[is_reference.argmax()] -= injection_mw.sum()
    injection_mw -= shift_mw @ incidence

    change_mw = np.array([bid.change_mw[0] for bid in bids])
    moves = at(np.array([bid.buses[0] for bid in bids])).T @ sparse.diags_array(np.sign(change_mw))
    rated = np.flatnonzero(case.rating_mva[live] > 0)
    rating_mw, most_angle = case.rating_mva[live][rated], np.where(is_reference, 0.0, np.inf)
    solver = load(
        np.append(np.zeros(buses), [bid.price_per_mwh for bid in bids]),
        sparse.block_array([[incidence.T @ flow, -moves], [flow[rated], None]], format="csc"),
        np.array([np.append(injection_mw, side * rating_mw - shift_mw[rated]) for side in (-1, 1)]),
        np.array([np.append(-most_angle, np.zeros(len(bids))), np.append(most_angle, np.abs(change_mw))]),
        {},  # Here presolve pays, and no other setting is quicker.
    )
    solver.run()
    if not is_optimal(solver):
        raise RuntimeError("HiGHS found no redispatch that keeps every line within its rating")
    return solver.getObjectiveValue()
