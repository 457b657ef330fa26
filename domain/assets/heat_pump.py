"""Heat pumps, each heating a building with one thermal mass."""

from typing import TYPE_CHECKING

import numpy as np

from domain.core.records import Floats, Record, Texts

# Events import this module, and must load without Numba, which the stores need.
if TYPE_CHECKING:
    from domain.assets.stores import Stores


class HeatPumps(Record):
    """Heat pumps and their buildings as parallel arrays, at most one a home. Both are already scaled."""

    home: Texts
    power_kw: Floats  # electrical
    cop: Floats
    loss_kw_per_c: Floats
    mass_kwh_per_c: Floats
    comfort_min_c: Floats
    comfort_max_c: Floats
    initial_c: Floats

    @classmethod
    def none(cls) -> "HeatPumps":
        """The table of an aggregator that has no heat pumps."""
        return cls.model_validate(dict.fromkeys(cls.model_fields, ()))

    def __len__(self) -> int:
        return len(self.home)

    def heat_kwh(self, indoor_c: Floats) -> Floats:
        """The heat that each building holds above the bottom of its comfort band."""
        return self.mass_kwh_per_c * (indoor_c - self.comfort_min_c)

    def indoor_c(self, heat_kwh: Floats) -> Floats:
        """The temperature of each building when it holds this much heat above the bottom of its comfort band."""
        return self.comfort_min_c + heat_kwh / self.mass_kwh_per_c


def heat_pump_stores(pumps: HeatPumps, outdoor_c: Floats, edges_s: Floats, heat_kwh: Floats) -> "Stores":
    """The buildings as leaky stores of heat, bounded by their comfort bands.

    The exact step of  mass·dθ/dt = COP·p − loss·(θ − θ_out).  With a = exp(−Δt·loss/mass),

        θ[t+1] = a·θ[t] + (1 − a)·(θ_out[t] + COP·p[t]/loss)

    `heat_kwh` is what each building starts with; NaN means its initial temperature. Steps of another length
    than the first take its gain, which is within a percent or so. Where the weather is NaN, a pump is left out.
    """
    from domain.assets.stores import build_stores

    step_hours, has_weather = np.diff(edges_s) / 3600, ~np.isnan(outdoor_c)
    decay = step_hours[:, None] * pumps.loss_kw_per_c / pumps.mass_kwh_per_c
    leak = -np.expm1(-decay)
    return build_stores(
        step_hours,
        len(outdoor_c),
        np.where(np.isnan(heat_kwh), pumps.heat_kwh(pumps.initial_c), heat_kwh),
        charge_gain=pumps.cop * leak[0] / decay[0],
        retention=1 - leak.T * has_weather,
        inflow_kwh=np.nan_to_num(leak * pumps.heat_kwh(outdoor_c[:, None])).T,
        floor_kwh=0.0,
        ceiling_kwh=pumps.heat_kwh(pumps.comfort_max_c)[:, None],
        min_kw=-pumps.power_kw[:, None] * has_weather,
        max_kw=0.0,
    )


def cold_degree_hours(pumps: HeatPumps, heat_kwh: Floats, step_hours: Floats) -> Floats:
    """How far below its comfort band each building ended its steps, summed over time."""
    return (np.maximum(-heat_kwh, 0.0) * step_hours).sum(axis=1) / pumps.mass_kwh_per_c
