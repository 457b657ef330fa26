"""What homes use and generate apart from their controlled devices."""

from collections.abc import Callable

import numpy as np

from domain.assets.events import DevicesMeasured
from domain.assets.fleet import aligned
from domain.assets.homes import Homes
from domain.core.input_events import PortfolioConfigured, SeriesPublished
from domain.core.intervals import Interval
from domain.core.known import Known
from domain.core.records import Flags, Floats, Texts
from domain.core.series import NO_SUBJECT, rows_of
from pipelines.fleet.readings import METER, Series, lay

PROFILE_LOAD = Series("profiles", "load_kw")
PROFILE_PV = Series("profiles", "pv_per_kw", 0.0, follows_sun=True)
HOME_LOAD, HOME_PV = Series("telemetry", "load_kw"), Series("telemetry", "pv_kw", 0.0, follows_sun=True)
SeriesReader = Callable[[Series, Texts], Floats]


class _MeterLessDevices(Series):
    """A backtest's meter readings are from before its devices were simulated, so they hold none of them."""

    def values(self, known: Known, window: Interval, subjects: Texts = NO_SUBJECT) -> Floats:
        net_kw = super().values(known, window, subjects)
        if (
            self.feed != METER.feed
            or np.isnan(net_kw).all()
            or known.require(PortfolioConfigured).portfolio.backtest
        ):
            return net_kw
        device_kw = np.zeros_like(net_kw)
        for fact in known.scan(DevicesMeasured, window):
            rows = rows_of(np.strings.rpartition(fact.event.devices, "/")[0], subjects)
            own_kw = np.zeros((len(subjects), fact.event.power_kw.shape[1]))
            np.add.at(own_kw, rows[rows >= 0], fact.event.power_kw[rows >= 0])
            lay(device_kw, window, fact.interval, own_kw)
        return net_kw - device_kw


HOME_NET = _MeterLessDevices(*METER)


def subjects_by_series(known: Known, homes: Homes, window: Interval) -> dict[Series, Texts]:
    """The profiles and homes that have each series in the window, as readings or as a user's forecast."""
    subjects = dict.fromkeys((PROFILE_LOAD, PROFILE_PV), _profiles(homes))
    for series in (HOME_LOAD, HOME_PV):
        subjects[series] = homes.home[_has(known, homes, series, window)]
    only_metered = (homes.profile == "") & (rows_of(homes.home, subjects[HOME_LOAD]) < 0)
    if only_metered.any():
        subjects[HOME_NET] = homes.home[only_metered & _has(known, homes, HOME_NET, window)]
    return {series: names for series, names in subjects.items() if len(names)}


def load_and_pv_kw(
    homes: Homes, read: SeriesReader, reporting: Flags | bool = False
) -> tuple[Floats, Floats]:
    """[home, step]: a home's telemetry, or else its profile, or else its meter, all of which counts as load.

    A home with none of them has no load or PV, unless it is known to be `reporting` and has only fallen silent.
    """
    profiles, unprofiled = _profiles(homes), homes.profile == ""

    def of_profiles(series: Series, size: Floats) -> Floats:
        return aligned(read(series, profiles), profiles, homes.profile) * size[:, None]

    load_kw, pv_kw = read(HOME_LOAD, homes.home), read(HOME_PV, homes.home)
    no_pv = (homes.pv_kw == 0) | unprofiled & np.isnan(pv_kw).all(axis=1)
    pv_kw = np.where(
        np.isnan(pv_kw), np.where(no_pv[:, None], 0.0, of_profiles(PROFILE_PV, homes.pv_kw)), pv_kw
    )
    pv_kw = homes.through_pv_inverter(pv_kw)
    load_kw = np.where(np.isnan(load_kw), of_profiles(PROFILE_LOAD, homes.scale), load_kw)
    if (without := unprofiled & np.isnan(load_kw).all(axis=1)).any():
        load_kw[without] = pv_kw[without] - read(HOME_NET, homes.home[without])
        load_kw[without & np.isnan(load_kw).all(axis=1) & np.logical_not(reporting)] = 0.0
    return load_kw, pv_kw


def home_power(known: Known, homes: Homes, window: Interval, step_minutes: int) -> Floats:
    """[load or PV, home, step] in kW, NaN where unknown. Telemetry comes before a profile."""
    power_kw = known.series_of(homes.home, "telemetry", ("load_kw", "pv_kw"), window, step_minutes)
    profiles, profile_of_home = homes.profiles
    if profiles[-1] != "":
        shapes = known.series_of(profiles, "profiles", ("load_kw", "pv_per_kw"), window, step_minutes)
        sizes = np.stack([homes.scale, homes.pv_kw])[:, :, None]
        power_kw = np.where(
            np.isnan(power_kw), np.where(sizes == 0, 0.0, shapes[:, profile_of_home] * sizes), power_kw
        )
    power_kw[1] = homes.through_pv_inverter(power_kw[1])
    return power_kw


def _profiles(homes: Homes) -> Texts:
    profiles, _ = homes.profiles
    return profiles[profiles != ""]


def _has(known: Known, homes: Homes, series: Series, window: Interval) -> Flags:
    feeds = (series.feed, series.supplied.feed)
    events = (fact.event for feed in feeds for fact in known.scan(SeriesPublished, window, topic=feed))
    distinct = {event.subjects.tobytes(): event.subjects for event in events if series.name in event.names}
    return rows_of(homes.home, np.concatenate([np.empty(0, np.str_), *distinct.values()])) >= 0
