"""What each home is to do now."""

from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Annotated, NamedTuple

import numpy as np
from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from domain.assets.fleet import aligned
from domain.core.intervals import EPOCH, Interval
from domain.core.local_clock import step_edges_s
from domain.core.quarter_hours import STEP_MINUTES
from domain.core.records import Floats, Texts
from domain.markets.nem.events import OffersMade
from domain.markets.nem.network.events import ReactivePowerAssigned
from domain.markets.nem.settings import INTERVAL_MINUTES
from ops.api.access import AsAggregator
from ops.api.fields import Name, Position
from pipelines.engine.model import Context, Deadline
from pipelines.fleet.redispatch import pinned_battery_kw

router = APIRouter(tags=["set-points"])

MAX_PAGE_HOMES = 10_000


class SetPoint(BaseModel):
    """What one home's devices are to do.

    Power is positive for export. A device that is left out has no instruction.
    """

    home: str
    battery_kw: float | None = None
    pv_limit_kw: float | None = None
    raise_kw: float | None = Field(default=None, description="To deliver on top, if called.")
    lower_kw: float | None = None
    reactive_kvar: float | None = Field(default=None, description="Positive is injected.")
    raise_kvar: float | None = Field(default=None, description="To add, in proportion, as raise is called.")
    lower_kvar: float | None = None
    ev_kw: float | None = None
    heat_pump_kw: float | None = None
    target_kw: float | None = Field(
        default=None, description="The export that these give at the home's meter."
    )
    lowest_kw: float | None = Field(
        default=None, description="The meter must stay at or above this, reserve included."
    )
    highest_kw: float | None = Field(default=None, description="And at or below this.")
    peak_allowance_kw: float | None = Field(
        default=None, description="Importing more raises the month's peak charge."
    )


class SetPointPage(BaseModel):
    """Some of an aggregator's set-points, and the interval for which they hold."""

    aggregator: str
    valid_from: datetime
    valid_until: datetime = Field(
        description="After this a battery idles, and other devices run by themselves."
    )
    fleet_pv_limit_kw: float | None = Field(
        default=None,
        description="For all homes together, in equal shares. Where any has its own `pv_limit_kw`, those apply "
        "instead, and this is the total that they leave.",
    )
    set_points: list[SetPoint]
    next: int | None = Field(default=None, description="The next page's `after`.")


class _Instructions(NamedTuple):
    homes: Texts
    columns: dict[str, Floats]  # not finite where there is none
    fleet_pv_limit_kw: float = np.inf


@router.get("/set-points", response_model_exclude_none=True)
def set_points(
    access: AsAggregator,
    aggregator: Name | None = None,
    after: Position = 0,
    limit: Annotated[int, Query(ge=1, le=MAX_PAGE_HOMES)] = 1000,
) -> SetPointPage:
    """List an aggregator's set-points for the present interval. The list is empty until they are issued."""
    party = access.aggregator(access.party(aggregator))
    portfolio, now = access.portfolio(), access.service.now()
    minutes, read = _BY_MARKET.get(portfolio.market, (INTERVAL_MINUTES, _activations))
    interval = Interval.of(now - (now - EPOCH) % timedelta(minutes=minutes), minutes)
    found = read(
        Context(portfolio, interval, access.known().for_reader(party), (party,), now, 0, Deadline(), map)
    )
    values = np.array(list(found.columns.values()))
    instructed = np.flatnonzero(np.isfinite(values).any(axis=0))
    rows = instructed[after : after + limit]
    return SetPointPage(
        aggregator=party,
        valid_from=interval.start,
        valid_until=interval.end,
        fleet_pv_limit_kw=found.fleet_pv_limit_kw if np.isfinite(found.fleet_pv_limit_kw) else None,
        set_points=[
            SetPoint(
                home=home,
                **{name: kw for name, kw in zip(found.columns, own, strict=True) if np.isfinite(kw)},
            )
            for home, own in zip(found.homes[rows].tolist(), values[:, rows].T.tolist(), strict=True)
        ],
        next=after + limit if after + limit < len(instructed) else None,
    )


def _rolling(context: Context) -> _Instructions:
    from pipelines.markets.nem.real_time import instructions
    from pipelines.markets.nem.tariffs import charges_of

    if (found := instructions(context)) is None:
        return _activations(context)
    (issued, columns), known, interval = found, context.known, context.interval
    if reactive := known.covering(ReactivePowerAssigned, interval):
        columns |= dict(reactive.event)
    homes = known.require(OffersMade, interval).homes
    if charges := charges_of(context, homes, step_edges_s(interval, INTERVAL_MINUTES)):
        columns["peak_allowance_kw"] = charges.allowance_kw[:, 0]
    return _Instructions(issued.homes, columns)


def _devices(context: Context) -> _Instructions:
    from pipelines.fleet.devices import fleet_pv_limit_kw, home_pv_limit_kw, set_points_kw, today
    from pipelines.fleet.outlook import DayOutlook
    from pipelines.fleet.readings import fleet_of

    known, interval, fleet = context.known, context.interval, fleet_of(context, context.party)
    homes, power_kw = context.homes, set_points_kw(context, fleet, interval)[:, 0]
    columns = {
        f"{device}_kw": aligned(power_kw, fleet.devices, np.strings.add(homes.home, f"/{device}"))
        for device in ("battery", "ev", "heat_pump")
    }
    columns["pv_limit_kw"] = home_pv_limit_kw(known, homes, interval)[:, 0]
    tariffs, allowance_kw = DayOutlook(known, today(context), interval.start).tariffs(homes)
    if tariffs:
        columns["peak_allowance_kw"] = tariffs.charges(
            step_edges_s(interval, STEP_MINUTES), allowance_kw
        ).allowance_kw[:, 0]
    return _Instructions(homes.home, columns, fleet_pv_limit_kw(known, interval)[0])


def _activations(context: Context) -> _Instructions:
    pinned_kw = pinned_battery_kw(context, context.interval, INTERVAL_MINUTES)[:, 0]
    return _Instructions(context.homes.home, {"battery_kw": pinned_kw})


_BY_MARKET: dict[str, tuple[int, Callable[[Context], _Instructions]]] = {
    "nem": (INTERVAL_MINUTES, _rolling),
    "europe": (STEP_MINUTES, _devices),
}
