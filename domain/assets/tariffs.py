"""What tariffs charge: the rates that hold in each step, and the amounts that follow from a meter's readings."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import cached_property, lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from domain.assets.homes import Homes
from domain.assets.tariff_settings import WEEKDAYS, Rate, Tariff, TariffSettings, minutes_of_day
from domain.core.errors import NotReady
from domain.core.intervals import Interval
from domain.core.local_clock import local_timezone_name, step_edges_s
from domain.core.portfolio import Portfolio
from domain.core.records import Flags, Floats, Ints

TARIFF, PEAK_CHARGE = "tariff", "peak-charge"

_GRAIN_S, _DAY_S = 300, 86_400
_IMPORT, _EXPORT, _DAILY, _PEAK, _PEAK_IN_EFFECT = range(5)
_NO_TARIFF = Tariff()


@dataclass(frozen=True)
class Charges:
    """Tariffs as a plan sees them: prices at the meter, each as [home, step]."""

    import_per_mwh: Floats
    export_per_mwh: Floats
    peak_per_mwh: Floats  # on what is imported beyond the allowance; zero where no peak is charged
    allowance_kw: Floats  # inf where no peak is charged

    @cached_property
    def is_charged(self) -> Flags:
        """The homes that meet any of these prices in some step."""
        charged = (self.import_per_mwh != 0) | (self.export_per_mwh != 0) | (self.peak_per_mwh != 0)
        return charged.any(axis=1)

    def allowing(self, peak_kw: Floats) -> "Charges":
        """With each home's import free of the peak charge up to this power."""
        return replace(self, allowance_kw=np.where(self.peak_per_mwh > 0, peak_kw[:, None], np.inf))

    def map(self, change: Callable[[Floats], Floats]) -> "Charges":
        """With the same change made to each array, such as a choice of steps."""
        prices = self.import_per_mwh, self.export_per_mwh, self.peak_per_mwh, self.allowance_kw
        return Charges(*map(change, prices))


class TariffAmounts(NamedTuple):
    """What each home is charged for some steps, apart from its peak. Positive is paid by the home."""

    for_import: Floats
    for_export: Floats
    daily: Floats

    @property
    def total(self) -> Floats:
        """All three together."""
        return self.for_import + self.for_export + self.daily


class Peaks(NamedTuple):
    """Each home's dearest peak in some steps."""

    hours: Floats  # of those steps, in which it was metered under a tariff that charges for peaks
    peak_kw: Floats
    monthly_charge: Floats  # if that were the month's peak

    def joined(self, other: "Peaks") -> "Peaks":
        """Those of the same homes over the steps of both."""
        return Peaks(
            self.hours + other.hours,
            np.where(other.monthly_charge > self.monthly_charge, other.peak_kw, self.peak_kw),
            np.maximum(self.monthly_charge, other.monthly_charge),
        )


@dataclass(frozen=True)
class HomeTariffs:
    """The tariff of each of some homes."""

    tariffs: tuple[Tariff, ...]  # each with its time zone
    of_home: Ints
    scale: Floats

    @classmethod
    def of(cls, portfolio: Portfolio, homes: Homes) -> "HomeTariffs | None":
        """None if no home has a tariff."""
        if homes.tariff is None:
            return None
        names, of_home = homes.tariffs
        by_name = {"": _NO_TARIFF} | portfolio.settings(TariffSettings).by_name
        if missing := [name for name in names.tolist() if name not in by_name]:
            raise NotReady(f"the settings that hold have no [tariffs.{missing[0]}]; restate the settings too")
        zone = local_timezone_name(portfolio.zone, portfolio.timezone_name)
        return cls(tuple(_on_clock(by_name[name], zone) for name in names.tolist()), of_home, homes.scale)

    @classmethod
    def none(cls, homes: Homes) -> "HomeTariffs":
        """For homes that are charged nothing."""
        return cls((_NO_TARIFF,), np.zeros(len(homes), np.int64), homes.scale)

    @property
    def charge_peaks(self) -> bool:
        """Whether any has a charge on the monthly peak."""
        return any(tariff.peak_per_kw_month for tariff in self.tariffs)

    @property
    def pay_for_peaks(self) -> Flags:
        """The homes whose tariff has one."""
        return np.array([bool(tariff.peak_per_kw_month) for tariff in self.tariffs])[self.of_home]

    @cached_property
    def peak_minimum_kw(self) -> Floats:
        """The least peak that each home is charged for."""
        return np.array([tariff.peak_minimum_kw for tariff in self.tariffs])[self.of_home] * self.scale

    @cached_property
    def peak_minutes(self) -> Ints:
        """Over how long each home's peak is measured."""
        return np.array([tariff.peak_minutes for tariff in self.tariffs])[self.of_home]

    def peak_rates(self, edges_s: Floats) -> Floats:
        """[home, step]: the month's charge for each kW of a peak that falls in the step."""
        return self._rates(edges_s)[self.of_home, _PEAK]

    def charges(self, edges_s: Floats, allowance_kw: Floats | None = None) -> Charges:
        """The prices for a plan. One more kW through one metering period costs a month's peak charge."""
        rates = self._rates(edges_s)
        peak_per_mwh = 1000 * rates[self.of_home, _PEAK] * (60 / self.peak_minutes[:, None])
        import_per_mwh, export_per_mwh = (
            (1000 * rates[:, side])[self.of_home] for side in (_IMPORT, _EXPORT)
        )
        charges = Charges(import_per_mwh, export_per_mwh, peak_per_mwh, allowance_kw=np.empty(0))
        return charges.allowing(self.peak_minimum_kw if allowance_kw is None else allowance_kw)

    def amounts(self, edges_s: Floats, net_kw: Floats) -> TariffAmounts:
        """The charges on these readings, which are [home, step].

        A home imports 2 kW for the hour before a dearer period and the first hour of it:

        >>> dearer = Tariff(import_per_kwh=[{"rate": 0.3, "hours": "01:00-05:00"}, {"rate": 0.1}], timezone="UTC")
        >>> tariffs = HomeTariffs((dearer,), np.array([0]), np.ones(1))
        >>> tariffs.amounts(np.array([0, 3600, 7200]), np.array([[-2.0, -2.0]])).total.round(6).tolist()
        [0.8]
        """
        rates, hours = self._rates(edges_s), np.diff(edges_s) / 3600
        return TariffAmounts(
            (rates[self.of_home, _IMPORT] * np.maximum(-net_kw, 0.0) * hours).sum(axis=1),
            (rates[self.of_home, _EXPORT] * np.maximum(net_kw, 0.0) * hours).sum(axis=1),
            (rates[:, _DAILY] * hours).sum(axis=1)[self.of_home] * self.scale,
        )

    def peaks(self, window: Interval, step_minutes: int, net_kw: Floats, holds: Flags | bool = True) -> Peaks:
        """Each home's dearest peak in a window, of which these tariffs may hold in only some steps.

        `net_kw` is NaN where a home was not metered. The window starts on the hour.
        """
        counted = ~np.isnan(net_kw) & holds
        in_effect = self._rates(step_edges_s(window, step_minutes))[:, _PEAK_IN_EFFECT] > 0
        peak_kw, charge = np.zeros((2, len(self.of_home)))
        for minutes in np.unique(self.peak_minutes).tolist():
            own, steps = self.peak_minutes == minutes, minutes // step_minutes
            firsts = np.arange(0, net_kw.shape[1], steps)
            imported_kw = np.add.reduceat(np.fmax(-net_kw[own], 0.0), firsts, axis=1)
            mean_kw = np.maximum(imported_kw / steps, self.peak_minimum_kw[own, None])
            edges_s = step_edges_s(window, np.full(len(firsts), minutes))
            charged = (
                mean_kw * self.peak_rates(edges_s)[own] * np.logical_or.reduceat(counted[own], firsts, axis=1)
            )
            charge[own] = charged.max(axis=1)
            peak_kw[own] = np.take_along_axis(mean_kw, charged.argmax(axis=1)[:, None], axis=1)[:, 0]
        hours = (counted & in_effect[self.of_home]).sum(axis=1) * step_minutes / 60
        return Peaks(hours, peak_kw * (charge > 0), charge)

    def _rates(self, edges_s: Floats) -> Floats:
        """[tariff, charge, step]: mean rates, with the daily charge by the hour."""
        edges = (np.asarray(edges_s) // _GRAIN_S).astype(np.int64)
        per_day = _DAY_S // _GRAIN_S
        days = range(edges[0] // per_day, (edges[-1] - 1) // per_day + 1)
        rates = np.array([np.hstack([_rates_on(tariff, day) for day in days]) for tariff in self.tariffs])
        edges -= days[0] * per_day
        rates, starts = rates[..., : edges[-1]], edges[:-1]
        means = np.add.reduceat(rates, starts, axis=2) / np.diff(edges)
        means[:, _PEAK] = np.maximum.reduceat(rates[:, _PEAK], starts, axis=1)
        # Rounded, so that a rate that holds throughout a step is exactly itself.
        return means.round(12)


@lru_cache(maxsize=256)
def _on_clock(tariff: Tariff, zone: str) -> Tariff:
    return tariff if tariff.timezone else tariff.replace(timezone=zone)


@lru_cache(maxsize=1024)
def _rates_on(tariff: Tariff, utc_day: int) -> Floats:
    """[charge, five minutes] of one day since 1970."""
    zone = ZoneInfo(tariff.timezone or "UTC")
    starts_s = range(utc_day * _DAY_S, (utc_day + 1) * _DAY_S, _GRAIN_S)
    moments = [datetime.fromtimestamp(second, zone) for second in starts_s]
    days = [moment.date() for moment in moments]
    minute = np.array([60 * moment.hour + moment.minute for moment in moments])
    charges = tariff.import_per_kwh, tariff.export_per_kwh, tariff.daily_charge, tariff.peak_per_kw_month
    rates = np.zeros((len(charges) + 1, len(moments)))
    for own, charge in zip(rates[:_PEAK_IN_EFFECT], charges, strict=True):
        for rate in reversed(charge):
            own[_in_hours(rate, minute) & np.array([_holds_on(rate, day) for day in days])] = rate.rate
    peak_rates = [rate for rate in tariff.peak_per_kw_month if rate.rate]
    rates[_PEAK_IN_EFFECT] = [any(_is_in_effect(rate, day) for rate in peak_rates) for day in days]
    hours_of = {day: Interval.local_day(day, zone).hours for day in set(days)}
    rates[_DAILY] /= [hours_of[day] for day in days]
    return rates


def _in_hours(rate: Rate, minute: Ints) -> Flags:
    start, end = minutes_of_day(rate.hours or "00:00-24:00")
    return (start <= minute) & (minute < end) if start < end else (start <= minute) | (minute < end)


def _is_in_effect(rate: Rate, day: date) -> bool:
    return (rate.valid_from or date.min) <= day < (rate.valid_until or date.max)


def _holds_on(rate: Rate, day: date) -> bool:
    return (
        _is_in_effect(rate, day)
        and WEEKDAYS[day.weekday()] in (rate.days or WEEKDAYS)
        and day.month in (rate.months or range(1, 13))
        and day not in rate.except_on
    )
