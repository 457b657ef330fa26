"""Homes' load and PV as recorded, whether by their own telemetry or by the profile that they follow."""

import numpy as np

from domain.assets.homes import Homes
from domain.intervals import Interval
from domain.known import Known
from domain.records import Floats


def home_power(known: Known, homes: Homes, window: Interval, step_minutes: int) -> Floats:
    """[load or PV, home, step] in kW, NaN where unknown. Telemetry comes before a profile."""
    power_kw = known.series_of(homes.home, "telemetry", ("load_kw", "pv_kw"), window, step_minutes)
    profiles, profile_of_home = homes.profiles
    if profiles[-1] == "":
        return power_kw
    shapes = known.series_of(profiles, "profiles", ("load_kw", "pv_per_kw"), window, step_minutes)
    sizes = np.stack([homes.scale, homes.pv_kw])[:, :, None]
    return np.where(
        np.isnan(power_kw), np.where(sizes == 0, 0.0, shapes[:, profile_of_home] * sizes), power_kw
    )
