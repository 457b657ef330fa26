"""The operator's auction: the least-cost balanced redispatch that brings lines within their limits.

r_b is the accepted ratio of bid b and ΔP_bl its change at bus l. Line limits join the model only once a
solution breaks them, since few of them ever bind.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from domain.core.records import Floats, Ints
from domain.markets.redispatch.bids import RedispatchAward, RedispatchBid
from domain.markets.redispatch.lines import LineReport
from domain.markets.redispatch.security import TOLERANCE_MW, Grid, Loading
from domain.markets.redispatch.settings import RedispatchSettings
from domain.solvers.highs import add_rows, is_optimal, new_solver, search

# An overload that needs an outage to happen matters less than one that is certain.
OUTAGE_OVERLOAD_WEIGHT = 0.1
_LIMITS_PER_ROUND = 40
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class AuctionOutcome:
    """The accepted bids, and what they do to the lines."""

    awards: tuple[RedispatchAward, ...]
    # Those that were overloaded or came to bind. No other line has a shadow price.
    lines: tuple[LineReport, ...]
    limits_added: int
    timed_out: bool  # the bids with a minimum were chosen without proof that the choice is the cheapest

    @property
    def cost_per_hour(self) -> float:
        """What the operator pays for all the awards, as bid."""
        return sum(award.cost_per_hour for award in self.awards)


def clear(
    grid: Grid, bids: Sequence[RedispatchBid], settings: RedispatchSettings, time_limit_s: float = np.inf
) -> AuctionOutcome:
    """Accept the cheapest balanced set of bids that relieves the lines, as far as the bids can.

    The time limit is for choosing among bids with a minimum. Prices come from the LP that then remains.
    """
    auction = _Auction(grid, bids, settings)
    timed_out = auction.choose_bids_with_minimums(time_limit_s)
    loading = auction.solve_within_limits()
    if loading is None:
        # A choice that was cut short may break a limit it never saw. Rejecting those bids is always feasible.
        auction.fix_choices(keep=False)
        loading = auction.solve_within_limits()
    if loading is None:
        raise RuntimeError("HiGHS could not solve the redispatch auction")
    return AuctionOutcome(auction.awards(), auction.reports(loading), len(auction.limit_rows), timed_out)


def changes_by_bus_mw(grid: Grid, bids: Sequence[RedispatchBid]) -> sparse.csr_array:
    """[bus, bid]"""
    rows = grid.network.rows([bus for bid in bids for bus in bid.buses])
    columns = np.repeat(np.arange(len(bids)), [len(bid.buses) for bid in bids] or 0)
    change_mw = np.array([change_mw for bid in bids for change_mw in bid.change_mw], dtype=float)
    return sparse.csr_array((change_mw, (rows, columns)), (len(grid.network.case.bus), len(bids)))


class _Auction:
    """The columns are each bid's ratio r, a binary u for each bid with a minimum, and the overloads."""

    def __init__(self, grid: Grid, bids: Sequence[RedispatchBid], settings: RedispatchSettings) -> None:
        self.grid, self.bids, self.settings = grid, bids, settings
        self.change_mw = changes_by_bus_mw(grid, bids)
        self.net_mw = self.change_mw.sum(axis=0)
        self.limit_rows: dict[tuple[int, int, bool], int] = {}  # by entry, outage and direction
        self._minimums = np.array([bid.min_acceptance_ratio for bid in bids])
        self._overloaded = np.flatnonzero(grid.before.overload_mw)
        self._taken = len(bids) + np.arange(np.count_nonzero(self._minimums), dtype=np.int32)
        self._first_overload = len(bids) + len(self._taken)
        self._values = np.zeros(self._first_overload + len(self._overloaded))
        # On an LP of a few dense rows, presolve takes longer than the solve.
        self._solver = new_solver({"mip_rel_gap": 1e-6} if len(self._taken) else {"presolve": "off"})
        self._bounds()
        self._minimise_cost()
        self._balance()
        self._participant_limits()
        self._minimum_acceptance()
        self._line_limits(grid.before, self._broken(grid.before))

    def _bounds(self) -> None:
        """0 ≤ r_b ≤ 1, and 0 ≤ overload_k ≤ the overload before, so no line is made worse to help another."""
        most = np.append(np.ones(self._first_overload), self.grid.before.overload_mw[self._overloaded])
        self._solver.addVars(len(most), np.zeros(len(most)), most)

    def _minimise_cost(self) -> None:
        """min Σ_b price_b · |ΔP_b| · r_b + overload price · Σ_k overload_k"""
        bid_cost = [bid.price_per_mwh * bid.charged_mw(self.settings.block_pricing) for bid in self.bids]
        weight = np.where(self._overloaded < len(self.grid.lines.branch), 1, OUTAGE_OVERLOAD_WEIGHT)
        cost = np.concatenate(
            [bid_cost, np.zeros(len(self._taken)), weight * self.settings.overload_price_per_mwh]
        )
        self._solver.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    def _balance(self) -> None:
        """Σ_b ΔP_b · r_b = 0"""
        self._require(self.net_mw[None], np.zeros(1), np.zeros(1))

    def _participant_limits(self) -> None:
        """P_min ≤ P + Σ_b ΔP_b · r_b ≤ P_max, over a participant's own bids"""
        if limits := self.settings.limits:
            owner = np.array([bid.participant for bid in self.bids], dtype=str)
            own_mw = np.array([np.where(owner == limit.participant, self.net_mw, 0.0) for limit in limits])
            room_mw = [(limit.min_mw - limit.output_mw, limit.max_mw - limit.output_mw) for limit in limits]
            self._require(own_mw, *np.array(room_mw).T)

    def _minimum_acceptance(self) -> None:
        """minimum_b · u_b ≤ r_b ≤ u_b, with u_b binary"""
        for bid, taken in zip(np.flatnonzero(self._minimums), self._taken, strict=True):
            columns = np.array([bid, taken], np.int32)
            self._solver.addRow(-np.inf, 0.0, 2, columns, np.array([-1.0, self._minimums[bid]]))
            self._solver.addRow(-np.inf, 0.0, 2, columns, np.array([1.0, -1.0]))
        self._solver.changeColsIntegrality(len(self._taken), self._taken, np.ones(len(self._taken), np.uint8))

    def _line_limits(self, loading: Loading, entries: Ints) -> None:
        """flow_k + Σ_b Σ_l PTDF_kl · ΔP_bl · r_b ≤ limit_k + overload_k, in the direction of the flow"""
        base_mw, per_mw = self.grid.linearised(loading, entries)
        room_mw, may_overload = loading.limit_mw[entries] - base_mw, entries[:, None] == self._overloaded
        # A line may start over its limit by less than the tolerance.
        room_mw = np.where(may_overload.any(axis=1), room_mw, np.maximum(room_mw, 0.0))
        for row, entry in enumerate(entries.tolist(), self._solver.getNumRow()):
            self.limit_rows[_state(loading, entry)] = row
        weights = [per_mw @ self.change_mw, np.zeros((len(entries), len(self._taken))), -1.0 * may_overload]
        self._require(np.hstack(weights), np.full(len(entries), -np.inf), room_mw)

    def _require(self, weights: Floats, lower: Floats, upper: Floats) -> None:
        """lower ≤ weights · the first columns ≤ upper"""
        add_rows(
            self._solver,
            sparse.csr_array(np.where(np.abs(weights) > _NEGLIGIBLE, weights, 0.0)),
            lower,
            upper,
        )

    def choose_bids_with_minimums(self, time_limit_s: float) -> bool:
        """Returns whether time ran out."""
        if not len(self._taken):
            return False
        timed_out = self.solve_within_limits(time_limit_s) is None
        self.fix_choices(keep=True)
        return timed_out

    def fix_choices(self, keep: bool) -> None:
        count, choice = len(self._taken), self._values[self._taken].round() * keep
        self._solver.changeColsIntegrality(count, self._taken, np.zeros(count, np.uint8))
        self._solver.changeColsBounds(count, self._taken, choice, choice)

    def solve_within_limits(self, time_limit_s: float = np.inf) -> Loading | None:
        """None if a solve did not reach its optimum."""
        if not len(self._values):
            return self.grid.before
        while True:
            self._solver.setOptionValue("time_limit", max(time_limit_s - self._solver.getRunTime(), 0.0))
            if search(self._solver).found:
                self._values = np.array(self._solver.getSolution().col_value)
            if not is_optimal(self._solver):
                return None
            loading = self.grid.loading(self.change_mw @ self._accepted())
            broken = self._broken(loading)
            if not broken.size:
                return loading
            self._line_limits(loading, broken)

    def _broken(self, loading: Loading) -> Ints:
        """The worst of the limits that the model does not yet know to be broken."""
        excess_mw = loading.overload_mw
        excess_mw[self._overloaded] -= self._values[self._first_overload :]
        entries = np.flatnonzero(excess_mw > TOLERANCE_MW)
        entries = entries[np.argsort(-excess_mw[entries], kind="stable")].tolist()
        new = [entry for entry in entries if _state(loading, entry) not in self.limit_rows]
        return np.array(new[:_LIMITS_PER_ROUND], dtype=np.int64)

    def _accepted(self) -> Floats:
        return self._values[: len(self.bids)].clip(0, 1)

    def awards(self) -> tuple[RedispatchAward, ...]:
        return tuple(
            RedispatchAward(
                bid=bid, ratio=ratio, charged_mw=ratio * bid.charged_mw(self.settings.block_pricing)
            )
            for bid, ratio in zip(self.bids, self._accepted().tolist(), strict=True)
            if ratio > _NEGLIGIBLE
        )

    def reports(self, after: Loading) -> tuple[LineReport, ...]:
        before, overload_mw = self.grid.before, after.overload_mw
        price_per_mwh = np.zeros(len(after.line))
        duals = self._solver.getSolution().row_dual
        for (entry, _, _), row in self.limit_rows.items():
            price_per_mwh[entry] += abs(duals[row])
        return tuple(
            LineReport(
                line=self.grid.lines.name[after.line[entry]],
                outage=self.grid.outage_name(after.outage[entry]),
                limit_mw=after.limit_mw[entry],
                flow_before_mw=before.flow_mw[entry],
                flow_after_mw=after.flow_mw[entry],
                overload_mw=overload_mw[entry],
                shadow_price_per_mwh=price_per_mwh[entry],
            )
            for entry in np.flatnonzero(before.overload_mw + price_per_mwh > 0)
        )


def _state(loading: Loading, entry: int) -> tuple[int, int, bool]:
    return entry, int(loading.outage[entry]), bool(loading.flow_mw[entry] > 0)
