"""DC power flow and distribution factors of a meshed network, from one sparse factorisation."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from domain.core.errors import InputError
from domain.core.records import Floats, Ints
from domain.grid.case import REFERENCE_BUS, Case

# A branch that carries all of a transfer between its own ends is the only path between them.
_ONLY_PATH_TOLERANCE = 1e-8


class DcNetwork:
    """A case under the lossless DC approximation, factorised once for any number of flows.

    Arrays follow the case's rows. Open branches carry nothing, and flows are positive from the from-bus.

    The reference buses share one angle and take up any imbalance. By default they are the case's own.

    A branch with no reactance is a *tie*, such as a bus coupler. Its two buses have one angle, and it carries
    whatever balances them. Ties that form a loop divide that as equal reactances would.
    """

    def __init__(self, case: Case, reference_buses: Sequence[int] = ()) -> None:
        self.case = case
        live = case.live_buses
        self._row_of_bus = {bus: row for row, bus in enumerate(case.bus.tolist()) if live[row]}
        references = list(reference_buses) or case.bus[case.bus_type == REFERENCE_BUS].tolist()
        if not references:
            raise InputError(f"{case.name}: no bus is the reference (type 3)")
        self._references = self.rows(references)
        self.branches = np.flatnonzero(case.live_branches)
        self.incidence = self._incidence()
        self._check_connected()
        self._is_tie = case.live_branches & (case.reactance_pu == 0)
        self._mw_per_radian = self._susceptances()
        self._flow_per_angle = sparse.diags_array(self._mw_per_radian) @ self.incidence
        if self._is_tie.any():
            self._flow_per_angle = self._with_ties(self._flow_per_angle)
        self._tie_outages: dict[int, Floats] = {}
        self._free = np.setdiff1d(np.flatnonzero(case.live_buses), self._references)
        laplacian = (self.incidence.T @ self._flow_per_angle).tocsr()[self._free][:, self._free]
        try:
            # A grid's factors are too sparse to gain from dense blocks.
            self._factors = splu(laplacian.tocsc(), permc_spec="MMD_AT_PLUS_A", relax=1, panel_size=1)
        except RuntimeError:
            raise InputError(
                f"{case.name}: the reactances cancel, so the network has no DC power flow"
            ) from None

    def has_bus(self, bus: int) -> bool:
        """Whether a bus with this label is in service."""
        return bus in self._row_of_bus

    def rows(self, buses: ArrayLike) -> Ints:
        """The case's row of each bus label."""
        try:
            return np.array([self._row_of_bus[bus] for bus in np.asarray(buses).tolist()], dtype=np.int64)
        except KeyError as unknown:
            raise InputError(f"{self.case.name} has no bus {unknown.args[0]} in service") from None

    def case_generation_mw(self) -> Floats:
        """The case file's own output of generators in service, summed by bus."""
        live = self.case.live_generators
        rows = self.rows(self.case.generator_bus[live])
        return np.bincount(rows, self.case.generation_mw[live], len(self.case.bus)).astype(np.float64)

    def case_injection_mw(self) -> Floats:
        """The case file's own dispatch, less its loads and shunts."""
        case = self.case
        return np.where(case.live_buses, self.case_generation_mw() - case.load_mw - case.shunt_mw, 0.0)

    def flows_mw(self, injection_mw: Floats) -> Floats:
        """Each branch's flow under these injections:  flow = (θ_from − θ_to − shift) / (x · tap)

        Three equal lines form a triangle, and bus 2 sends 90 MW to bus 1. The way round by bus 3 has twice
        the reactance of the direct line, so it carries half as much:

        >>> blank = dict.fromkeys(Case.model_fields, np.zeros(3)) | {"name": "triangle", "base_mva": 100}
        >>> case = Case(**blank).replace(bus=[1, 2, 3], bus_type=[REFERENCE_BUS, 1, 1])
        >>> case = case.replace(
        ...     from_bus=[2, 2, 3], to_bus=[1, 3, 1], reactance_pu=[0.1] * 3, branch_in_service=[True] * 3
        ... )
        >>> DcNetwork(case).flows_mw(np.array([-90.0, 90.0, 0.0])).round(6).tolist()
        [60.0, 30.0, 30.0]
        """
        shift_mw = -self._mw_per_radian * np.radians(self.case.shift_degrees)
        return self.flow_changes_mw(injection_mw - self.incidence.T @ shift_mw) + shift_mw

    def flow_changes_mw(self, change_mw: Floats) -> Floats:
        """The effect of changed injections, given as [bus] or [bus, scenario]."""
        return self._flow_per_angle @ self._solve(change_mw)

    def ptdf(self, branches: Ints) -> Floats:
        """[branch, bus]: the flow per MW injected at a bus and withdrawn at the reference.

        Only the rows asked for are computed, at one sparse solve each.
        """
        # Without ties the equations are symmetric, and so their own transpose.
        return self._solve(self._flow_per_angle[branches].T.toarray(), transposed=self._is_tie.any()).T

    def lodf(self, outages: Ints) -> Floats:
        """[branch, outage]: the share of a lost branch's flow that moves onto each branch.

        The column of an outage that would split the network is NaN.
        """
        transfer = self.flow_changes_mw(self.incidence[outages].T.toarray())
        own = (outages, np.arange(len(outages)))
        splits = np.abs(transfer[own] - 1) < _ONLY_PATH_TOLERANCE
        transfer /= np.where(splits, np.nan, 1 - transfer[own])
        transfer[own] = np.where(splits, np.nan, -1)
        # A tie carries all of a transfer between its ends even where there is another path.
        for column in np.flatnonzero(splits & self._is_tie[outages]):
            transfer[:, column] = self._tie_outage(int(outages[column]))
        return transfer

    def _tie_outage(self, tie: int) -> Floats:
        """The tie's column of `lodf`, from the network without it."""
        if tie not in self._tie_outages:
            case, others = self.case, np.arange(len(self._is_tie)) != tie
            try:
                opened = DcNetwork(
                    case.replace(branch_in_service=case.branch_in_service & others),
                    case.bus[self._references].tolist(),
                )
                shares = np.where(others, opened.flow_changes_mw(self.incidence[[tie]].toarray()[0]), -1.0)
            except InputError:  # It was the only path.
                shares = np.full(len(others), np.nan)
            self._tie_outages[tie] = shares
        return self._tie_outages[tie]

    def _with_ties(self, flow_per_angle: sparse.csr_array) -> sparse.csr_array:
        """One bus of each tied group holds the group's angle. Each other's unknown only steers the ties' flows."""
        ties = sparse.diags_array(self._is_tie.astype(np.float64)) @ self.incidence
        _, group = connected_components(ties.T @ ties, directed=False)
        leader = np.unique(group, return_index=True)[1]
        leader[group[self._references]] = self._references
        buses = np.arange(len(group))
        takes_angle = sparse.csr_array((np.ones(len(buses)), (buses, leader[group])), (len(buses),) * 2)
        follows = sparse.diags_array((leader[group] != buses).astype(np.float64))
        return (flow_per_angle @ takes_angle + ties @ follows).tocsr()

    def _solve(self, injection_mw: Floats, transposed: bool | np.bool_ = False) -> Floats:
        angles = np.zeros(injection_mw.shape)
        angles[self._free] = self._factors.solve(injection_mw[self._free], "T" if transposed else "N")
        return angles

    def _incidence(self) -> sparse.csr_array:
        case, live = self.case, self.branches
        ends = np.concatenate([self.rows(case.from_bus[live]), self.rows(case.to_bus[live])])
        signs = np.repeat([1.0, -1.0], len(live))
        return sparse.csr_array((signs, (np.tile(live, 2), ends)), (len(case.from_bus), len(case.bus)))

    def _susceptances(self) -> Floats:
        case = self.case
        shifting = np.flatnonzero(self._is_tie & (case.shift_degrees != 0))
        if shifting.size:
            ends = f"{case.from_bus[shifting[0]]}-{case.to_bus[shifting[0]]}"
            raise InputError(f"{case.name}: branch {ends} shifts the phase, and so needs a reactance")
        mw_per_radian, lines = np.zeros(len(case.from_bus)), case.live_branches & ~self._is_tie
        mw_per_radian[lines] = case.base_mva / (case.reactance_pu * case.turns_ratio)[lines]
        return mw_per_radian

    def _check_connected(self) -> None:
        case = self.case
        _, island = connected_components(self.incidence.T @ self.incidence, directed=False)
        adrift = case.bus[case.live_buses & ~np.isin(island, island[self._references])]
        if adrift.size:
            raise InputError(
                f"{case.name}: {adrift.size} buses, first bus {adrift[0]}, have no path to the reference "
                "bus; close a branch or mark them isolated (type 4)"
            )
