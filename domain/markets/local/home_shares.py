"""Makes a home's devices and PV independent of one another, so that they can be grouped across homes.

Each gets a share of the room that a baseline leaves at its meter, and of the way to where the meter turns from
import to export. Any mix of their moves then keeps the home's limits, and pays at most the tariffs that are
reckoned. Both are exact at the baseline.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from domain.assets.day import DayConditions, product_means
from domain.assets.fleet import Fleet
from domain.assets.home_model import HomeModel
from domain.assets.planner import NEGLIGIBLE_KW
from domain.assets.simulator import SimulatedHomes, simulate
from domain.assets.stores import Stores, build_stores, follow, stack
from domain.core.quarter_hours import STEP_MINUTES
from domain.core.records import Floats, Ints
from domain.markets.local.problem import StoreCharges


@dataclass(frozen=True)
class Baseline:
    """The set-points that a home's room is shared out around. Arrays are by the quarter-hour."""

    power_kw: Floats | float = 0.0  # [device, step]
    pv_limit_kw: Floats | float = np.inf  # [home, step]
    held_pv_limit_kw: Floats | float = np.nan  # where it is not NaN, a plan must keep this limit


@dataclass(frozen=True)
class HomeShares:
    """The homes under one set of conditions. `own` is each device by period, before its home is considered."""

    fleet: Fleet
    conditions: DayConditions
    own: Stores
    baseline: Baseline
    # The devices whose range is not shared again.
    kept_rows: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    @cached_property
    def model(self) -> HomeModel:
        """By the quarter-hour, in each of which the limits must hold."""
        return self.conditions.model(self.fleet)

    @cached_property
    def forced_kw(self) -> Floats:
        """[device, period]: what a device must do where its range leaves out rest."""
        return np.clip(0.0, self._within.min_kw, self._within.max_kw)

    @cached_property
    def devices(self) -> Stores:
        """What the devices can do on top of `forced_kw`."""
        stores, forced_kw = self._within, self.forced_kw
        gain = np.where(forced_kw < 0, stores.charge_gain[:, None], 1 / stores.discharge_efficiency[:, None])
        return stores._replace(
            inflow_kwh=stores.inflow_kwh - forced_kw * gain * stores.step_hours,
            min_kw=stores.min_kw - forced_kw,
            max_kw=stores.max_kw - forced_kw,
        )

    @cached_property
    def pv_kw(self) -> Floats:
        """[home, quarter-hour]: the PV that runs unless the plan curtails it."""
        return (
            self._delivery.pv_kw
            if self._is_coupled
            else self.model.used_pv_kw(self._at_rest_kw, self._pv_limit_kw)
        )

    @cached_property
    def curtailable_kw(self) -> Floats:
        """[home, quarter-hour]: of that PV, what can give way once the devices have had their room."""
        model, free_kw = self.model, self.pv_kw - self.model.fixed_pv_kw
        if self._is_coupled:
            lowest_kw = self.fleet.by_home(self._by_step(self._within.min_kw)) + self.pv_kw - model.load_kw
            free_kw = np.minimum(free_kw, lowest_kw - np.maximum(-model.import_limit_kw, model.peak_floor_kw))
        return np.where(np.isnan(self.baseline.held_pv_limit_kw), np.maximum(free_kw, 0.0), 0.0)

    @cached_property
    def curtailment(self) -> Stores:
        """One store for each home."""
        return curtailing(self.by_period(self.curtailable_kw), self.own.step_hours[0])

    @cached_property
    def baseline_kw(self) -> Floats:
        """[device, then each home's curtailment; period], on top of `forced_kw`."""
        devices = self._within
        power_kw = np.clip(self.by_period(self._delivery.power_kw), devices.min_kw, devices.max_kw)
        curtailed_kw = np.clip(self.pv_kw - self.baseline.pv_limit_kw, 0.0, self.curtailable_kw)
        return np.vstack([power_kw - self.forced_kw, -self.by_period(curtailed_kw)])

    @cached_property
    def charges(self) -> StoreCharges | None:
        """With the rows of `baseline_kw`. `fixed` is the whole of what the homes pay at the baseline."""
        if self.model.charges is None:
            return None
        fleet, stores, count = self.fleet, stack([self.devices, self.curtailment]), len(self.forced_kw)
        home = np.append(fleet.home_rows, np.arange(len(fleet.homes)))
        net_kw = fleet.by_home(self.baseline_kw[:count] + self.forced_kw) + self.baseline_kw[count:]
        net_kw += self.by_period(self.pv_kw - self.model.load_kw)
        exports = net_kw > 0
        range_kw = np.where(exports[home], stores.min_kw, stores.max_kw) - self.baseline_kw
        # Devices come first, since PV is seldom curtailed.
        device_share = _share(-net_kw, devices_kw := fleet.by_home(range_kw[:count]))
        pv_share = _share(-net_kw - device_share * devices_kw, range_kw[count:])
        turning_kw = self.baseline_kw + range_kw * np.vstack([device_share[fleet.home_rows], pv_share])

        import_price = self.by_period(self.model.charges.import_per_mwh)
        export_price = self.by_period(self.model.charges.export_per_mwh)
        paid = float((np.where(exports, export_price, -import_price) * net_kw).sum())
        # Where exports earn more than imports cost, the price on the baseline's side holds for both.
        import_price = np.where(exports, np.maximum(import_price, -export_price), import_price)
        export_price = np.maximum(export_price, -import_price)
        return StoreCharges(turning_kw, import_price[home], export_price[home], paid)

    def beside(self, other: "HomeShares", rows: Ints) -> "HomeShares":
        """The same homes, in which these devices have just the range that they have in `other`."""
        min_kw, max_kw = self.own.min_kw.copy(), self.own.max_kw.copy()
        min_kw[rows], max_kw[rows] = other._within.min_kw[rows], other._within.max_kw[rows]
        return replace(self, own=self.own._replace(min_kw=min_kw, max_kw=max_kw), kept_rows=rows)

    def by_period(self, by_step: Floats) -> Floats:
        """The means of values that are given by the quarter-hour."""
        return product_means(by_step, self._steps_a_period)

    @cached_property
    def _within(self) -> Stores:
        """A period's set-point is level, so its tightest quarter-hour decides."""
        own = self.own
        if not self._is_coupled:
            return own
        apart = self.model.apart(self._by_quarter_hour, self._delivery.power_kw, self._pv_limit_kw)
        shape = (*own.min_kw.shape, self._steps_a_period)
        min_kw, max_kw = apart.min_kw.reshape(shape).max(axis=2), apart.max_kw.reshape(shape).min(axis=2)
        # Where no level fits them all, the home trims its own, and their mean is what it will do.
        done_kw, fits = self.by_period(self._delivery.power_kw), min_kw <= max_kw
        min_kw, max_kw = (
            np.clip(np.where(fits, bound_kw, done_kw), own.min_kw, own.max_kw)
            for bound_kw in (min_kw, max_kw)
        )
        min_kw[self.kept_rows] = own.min_kw[self.kept_rows]
        max_kw[self.kept_rows] = own.max_kw[self.kept_rows]
        return own._replace(min_kw=min_kw, max_kw=max_kw)

    @cached_property
    def _by_quarter_hour(self) -> Stores:
        """The devices' ranges, with their energy bounded at the end of each period."""
        own, steps = self.own, self._steps_a_period
        first, last = (np.arange(own.min_kw.shape[1] * steps) % steps == step for step in (0, steps - 1))
        floor_kwh = np.where(last, self._by_step(own.floor_kwh), -np.inf)
        ceiling_kwh = np.where(last, self._by_step(own.ceiling_kwh), np.inf)
        # A battery's bounds always hold, and it does not strain its connection for a plan's charge at midnight.
        rows = self.fleet.battery_rows
        floor_kwh[rows], ceiling_kwh[rows] = own.floor_kwh[rows, :1], own.ceiling_kwh[rows, :1]
        return own._replace(
            step_hours=self._by_step(own.step_hours) / steps,
            retention=np.where(first, self._by_step(own.retention), 1.0),
            inflow_kwh=np.where(first, self._by_step(own.inflow_kwh), 0.0),
            floor_kwh=floor_kwh,
            ceiling_kwh=ceiling_kwh,
            min_kw=self._by_step(own.min_kw),
            max_kw=self._by_step(own.max_kw),
        )

    @cached_property
    def _delivery(self) -> SimulatedHomes:
        wanted_kw = follow(self.own, self.by_period(self._at_rest_kw + self.baseline.power_kw)).power_kw
        done = simulate(self.model, self._by_quarter_hour, self._by_step(wanted_kw), self._pv_limit_kw)
        if self._steps_a_period == 1:
            return done
        # Again, with each period within what its most trimmed quarter-hour allowed.
        trimmed_kw = done.power_kw.reshape(*wanted_kw.shape, self._steps_a_period) - wanted_kw[..., None]
        raised_kw, lowered_kw = trimmed_kw.max(axis=2), trimmed_kw.min(axis=2)
        min_kw = np.where(raised_kw > NEGLIGIBLE_KW, wanted_kw + raised_kw, self.own.min_kw)
        max_kw = np.where(
            lowered_kw < -NEGLIGIBLE_KW, np.maximum(wanted_kw + lowered_kw, min_kw), self.own.max_kw
        )
        wanted_kw = follow(self.own._replace(min_kw=min_kw, max_kw=max_kw), wanted_kw).power_kw
        return simulate(self.model, self._by_quarter_hour, self._by_step(wanted_kw), self._pv_limit_kw)

    @property
    def _at_rest_kw(self) -> Floats:
        return self._by_step(np.zeros_like(self.own.min_kw))

    @property
    def _pv_limit_kw(self) -> Floats:
        return np.fmin(self.baseline.held_pv_limit_kw, np.inf)

    @property
    def _is_coupled(self) -> bool:
        return bool(self.model.is_coupled.any())

    @property
    def _steps_a_period(self) -> int:
        return round(self.own.step_hours[0] * 60 / STEP_MINUTES)

    def _by_step(self, by_period: Floats) -> Floats:
        return by_period.repeat(self._steps_a_period, axis=-1)


def curtailing(most_kw: Floats, hours: float) -> Stores:
    """Curtailing is charging a store that forgets it all. `most_kw` is [store, period]."""
    return build_stores(
        hours,
        most_kw.shape[1],
        np.zeros(len(most_kw)),
        retention=0,
        floor_kwh=0,
        ceiling_kwh=most_kw * hours,
        min_kw=-most_kw,
        max_kw=0,
    )


def _share(wanted_kw: Floats, range_kw: Floats) -> Floats:
    return np.divide(wanted_kw, range_kw, out=np.zeros_like(range_kw), where=range_kw != 0).clip(0, 1)
