"""What each home's battery has left for the redispatch market after its other commitments."""

import numpy as np

from domain.assets.events import HomesScheduled
from domain.assets.fleet import aligned
from domain.assets.headroom import Headroom
from domain.assets.planner import NEGLIGIBLE_KW
from domain.assets.stores import Stores, corridor
from domain.core.local_clock import day_of
from domain.core.quarter_hours import STEP_HOURS, step_of
from domain.core.records import Flags, Floats
from domain.markets.europe.flexibility import per_mwh
from pipelines.engine.model import Context, Step
from pipelines.fleet.delivery import run_devices_to_the_end
from pipelines.fleet.devices import measured_kw
from pipelines.fleet.readings import fleet_of
from pipelines.fleet.redispatch import Host
from pipelines.markets.europe.fleet_state import dso_room_kw, exchange_of, fleet_state_of


def headroom(context: Context) -> Headroom:
    """The level power that each battery can hold for the whole of the run's interval, and what it costs."""
    interval, day = context.interval, day_of(context.interval.start, context.portfolio.timezone)
    if context.known.covering(HomesScheduled, day) is None:
        # As after a missed gate. The auction goes on without these homes.
        nothing = np.zeros(len(context.homes))
        return Headroom(nothing, nothing, nothing, nothing, nothing, generating=nothing > 0)
    fleet_state, exchange = fleet_state_of(context, day, interval.start), exchange_of(context, day)
    fleet, window = fleet_state.fleet, fleet_state.conditions.window
    fleet_state = fleet_state.within(*dso_room_kw(exchange, fleet, window))
    during = np.zeros(step_of(window.end, window), np.bool_)
    during[step_of(interval.start, window) : step_of(interval.end, window)] = True
    baseline_kw = fleet_state.baseline_kw[:, during].mean(axis=1)
    lowest_kw, highest_kw = level_range_kw(fleet_state.apart, during)
    # An open offer to the DSO counts on every device.
    free = (lowest_kw <= baseline_kw + NEGLIGIBLE_KW) & (baseline_kw <= highest_kw + NEGLIGIBLE_KW)
    free &= not exchange.open_offers(context.clock)
    up_kw, down_kw = (
        np.where(free, kw.clip(min=0), 0.0) for kw in (highest_kw - baseline_kw, baseline_kw - lowest_kw)
    )

    def benefit(power_kw: Floats) -> Floats:
        """Of each device's home, when its battery alone moves."""
        is_battery = np.arange(len(power_kw))[:, None] < fleet.battery_rows.stop
        held_kw = np.where(is_battery, power_kw[:, None], fleet_state.baseline_kw)
        return fleet_state.best_with(held_kw, during).benefit[fleet.home_rows]

    def of_homes(values: Floats) -> Floats:
        return fleet.of_batteries(np.nan_to_num(values))

    kept = benefit(baseline_kw)
    net_kw = fleet_state.model.net_kw(fleet_state.baseline_kw, fleet_state.pv_limit_kw)
    return Headroom(
        baseline_kw=of_homes(baseline_kw),
        up_kw=of_homes(up_kw),
        down_kw=of_homes(down_kw),
        up_cost_per_mwh=of_homes(per_mwh(kept - benefit(baseline_kw + up_kw), up_kw * during.sum())),
        down_cost_per_mwh=of_homes(per_mwh(kept - benefit(baseline_kw - down_kw), down_kw * during.sum())),
        generating=net_kw[:, during].mean(axis=1) > 0,
    )


def level_range_kw(stores: Stores, during: Flags) -> tuple[Floats, Floats]:
    """The lowest and highest power that a battery can keep up through some consecutive steps."""
    least, most = (np.column_stack([stores.initial_kwh, bound]) for bound in corridor(stores))
    steps = np.flatnonzero(during)
    hours = STEP_HOURS * np.arange(1, len(steps) + 1)

    def power_kw(added_kwh: Floats) -> Floats:
        return (
            -added_kwh
            / hours
            / np.where(added_kwh > 0, stores.charge_gain[:, None], 1 / stores.discharge_efficiency[:, None])
        )

    lowest_kw = np.maximum(power_kw(most[:, steps + 1] - most[:, steps[:1]]), stores.min_kw[:, steps])
    highest_kw = np.minimum(power_kw(least[:, steps + 1] - least[:, steps[:1]]), stores.max_kw[:, steps])
    return lowest_kw.max(axis=1), highest_kw.min(axis=1)


def battery_kw(context: Context) -> Floats:
    """Each home's measured mean battery power over the run's interval; zero where it has no battery."""
    fleet = fleet_of(context, context.party)
    power_kw = fleet.of_batteries(measured_kw(context.known, fleet, context.interval).mean(axis=1))
    return np.nan_to_num(aligned(power_kw, fleet.homes.home, context.homes.home))


HOST = Host(headroom, battery_kw, simulation=(Step("run-devices", run_devices_to_the_end, hindsight=True),))
