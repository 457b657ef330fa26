"""The branches whose flows are limited, and how loaded they are."""

from collections.abc import Sequence

import numpy as np

from domain.core.errors import InputError
from domain.core.records import Floats, Ints, Record, Texts
from domain.grid.case import Case
from domain.markets.redispatch.settings import MonitoredLine


class Lines(Record):
    """The monitored branches, one row each."""

    name: Texts
    branch: Ints  # the case's row
    orientation: Ints  # -1 where the line is named against the case's direction
    limit_mw: Floats
    base_flow_mw: Floats  # NaN unless the portfolio gives it
    wanted_relief_mw: Floats  # the most that an aggregator is asked for


class LineReport(Record):
    """One line before and after the auction. With an `outage`, its flows are those of its worst outage."""

    line: str
    outage: str | None
    limit_mw: float
    flow_before_mw: float
    flow_after_mw: float
    overload_mw: float
    shadow_price_per_mwh: float  # what one more MW of limit would save

    @property
    def label(self) -> str:
        """The line's name, with the outage if there is one."""
        return label(self.line, self.outage)


def label(line: str, outage: str | None) -> str:
    """Such as "5-6", or "5-6 without 4-5" under an outage."""
    return line if outage is None else f"{line} without {outage}"


def branch_names(case: Case) -> Texts:
    """Such as "5-6", or "5-6#2" for the second of several circuits between two buses."""
    names = [
        f"{one}-{other}" for one, other in zip(case.from_bus.tolist(), case.to_bus.tolist(), strict=True)
    ]
    ends = np.sort([case.from_bus, case.to_bus], axis=0)
    order = np.lexsort(ends)
    circuit: dict[int, int] = {}
    for place in np.flatnonzero((np.diff(ends[:, order]) == 0).all(axis=0)).tolist():
        circuit[order[place + 1]] = circuit.setdefault(order[place], 1) + 1
    for row, number in circuit.items():
        names[row] += f"#{number}"
    return np.array(names)


def rated_lines(case: Case) -> Lines:
    """Every branch in service that has a rating."""
    rows = np.flatnonzero(case.live_branches & (case.rating_mva > 0))
    if not rows.size:
        raise InputError(f"{case.name} rates no branch; give limits under [grid] monitored")
    return Lines(
        name=branch_names(case)[rows],
        branch=rows,
        orientation=np.ones(len(rows), dtype=np.int64),
        limit_mw=case.rating_mva[rows],
        base_flow_mw=np.full(len(rows), np.nan),
        wanted_relief_mw=np.full(len(rows), np.inf),
    )


def monitored_lines(case: Case, monitored: Sequence[MonitoredLine]) -> Lines:
    """The branches that the portfolio lists, each with its own limit or else the case's rating."""
    rows = np.array([_find_branch(case, line) for line in monitored])
    for position, (line, row) in enumerate(zip(monitored, rows, strict=True)):
        if row in rows[:position]:
            raise InputError(f"[grid] monitored lists branch {line.name} twice")
        if line.limit_mw is None and case.rating_mva[row] <= 0:
            raise InputError(
                f"[grid] monitored: branch {line.name} has no rating in {case.name}; give limit_mw"
            )
    return Lines(
        name=np.array([line.name for line in monitored]),
        branch=rows,
        orientation=np.where(case.from_bus[rows] == [line.branch[0] for line in monitored], 1, -1),
        limit_mw=np.array(
            [line.limit_mw or case.rating_mva[row] for line, row in zip(monitored, rows, strict=True)]
        ),
        base_flow_mw=np.array(
            [np.nan if line.base_flow_mw is None else line.base_flow_mw for line in monitored]
        ),
        wanted_relief_mw=np.array([line.wanted_relief_mw or np.inf for line in monitored]),
    )


def _find_branch(case: Case, line: MonitoredLine) -> int:
    one, other = line.branch
    joins = ((case.from_bus == one) & (case.to_bus == other)) | (
        (case.from_bus == other) & (case.to_bus == one)
    )
    rows = np.flatnonzero(joins)
    if len(rows) > 1 and line.circuit is None:
        raise InputError(
            f"[grid] monitored: {case.name} has {len(rows)} lines {line.name}; give circuit = 1, 2 …"
        )
    if len(rows) < (line.circuit or 1):
        raise InputError(f"[grid] monitored: {case.name} has no branch {line.name}")
    row = int(rows[(line.circuit or 1) - 1])
    if not case.live_branches[row]:
        raise InputError(f"[grid] monitored: branch {line.name} is out of service in {case.name}")
    return row
