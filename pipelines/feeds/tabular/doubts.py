"""Signs that a home's channel is not what its settings make of it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from domain.core.records import Ints
from pipelines.feeds.tabular.channels import Channel
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.contents import Note
from pipelines.feeds.tabular.counters import keeps_falling, looks_like_counter
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.periods import Periods, steps_within
from pipelines.feeds.tabular.units import convert, unit_of_series
from pipelines.feeds.tabular.vocabulary import series_meant, speaks_of_energy, speaks_of_share

# Values that state no unit, and are mostly above this, are more likely to be in W or Wh.
_LARGE_KW = 100


@dataclass(frozen=True)
class Doubts:
    """A channel, with the owner and the interval of each of its rows. A sample's interval has no length."""

    table: TextTable
    options: DataOptions
    channel: Channel
    owner: Ints
    periods: Periods
    is_register: bool

    def notes(self) -> Iterator[Note]:
        """What the user should settle. It raises where even showing the values would mislead."""
        if unit_of_series(self.channel.series) == "kW":
            yield from self._of_counter()
            yield from self._of_spacing()
            yield from self._of_power_unit()
            yield from self._of_sign()
        elif self.channel.series == "stored_kwh" and not (self.channel.unit or self.channel.has_own_name):
            yield self._no_unit("kWh", '"%" or "kWh"', is_open=speaks_of_share(self.channel.label))

    def _note(self, cause: str, *, blocking: bool = False) -> Note:
        return Note(str(self.table.error(None, cause)), blocking=blocking, warning=not blocking)

    def _of_counter(self) -> Iterator[Note]:
        channel, seconds = self.channel, self.periods.start.astype(np.int64)
        if channel.unit and not channel.is_energy:
            return
        if self.options.values == "counter" and keeps_falling(self.owner, seconds, channel.values):
            cause = (
                f"{channel.label} keeps falling, so it is no counter. Read it in an entry without values; "
                f'or if it is a power, state its unit, as in unit = {{ "{channel.label}" = "W" }}'
            )
            raise self.table.error(None, cause)
        if self.options.values in ("counter", "interval"):
            return
        _, kwh = convert(channel.values, channel.unit or "kWh", "kW", 1.0) or ("", channel.values)
        is_power = channel.has_own_name and not channel.unit
        if looks_like_counter(self.owner, seconds, kwh, is_energy=channel.is_energy, surely=is_power):
            cause = (
                f'{channel.label} keeps rising, like a cumulative counter. Set values = "counter" to read its '
                'differences, or values = "interval" if each value is that of its own interval'
            )
            error = self.table.error(None, cause, ("values", "counter"))
            if channel.unit or is_power:
                raise error
            yield Note(str(error), blocking=True, likely=("values", "counter"))

    def _of_spacing(self) -> Iterator[Note]:
        """`resolution_minutes` says how long a row is, and is easily taken for a way to resample."""
        minutes, filled = self.options.resolution_minutes, ~np.isnan(self.channel.values)
        if not minutes or not (self.periods.minutes == minutes).all():
            return
        owner, seconds = self.owner[filled], self.periods.start[filled].astype(np.int64)
        steps = steps_within(owner, seconds) // 60
        if len(steps := steps[steps > 0]) < 3:
            return
        cause = f"resolution_minutes is {minutes}, but the rows are {np.median(steps):g} minutes apart. Leave it out"
        if np.median(steps) < minutes:
            raise self.table.error(None, cause)
        if steps.min() > minutes and len(steps) > 12 and self.channel.is_energy:
            yield self._note(
                f"{cause}, unless most rows are missing", blocking=self.options.values == "counter"
            )

    def _of_power_unit(self) -> Iterator[Note]:
        channel = self.channel
        if channel.overruled_unit:
            cause = (
                f"{channel.label} is in {channel.overruled_unit} by the file, but is read in {channel.unit}"
            )
            yield self._note(
                f'{cause}. If that is meant, set unit = {{ "{channel.label}" = "{channel.unit}" }}'
            )
        if channel.unit or channel.has_own_name:
            return
        sizes = np.abs(channel.values[np.nan_to_num(channel.values) != 0])
        is_open = (
            self.is_register
            or channel.label == "value"
            or (speaks_of_energy(channel.label) and (self.periods.minutes != 60).any())
            or (len(sizes) > 0 and np.median(sizes) > _LARGE_KW)
        )
        yield self._no_unit("kW", '"W", "kW" or "kWh"', is_open=bool(is_open))

    def _no_unit(self, usual: str, examples: str, *, is_open: bool) -> Note:
        taken = "" if is_open else f", so it is taken as {usual}"
        cause = (
            f"nothing says which unit {self.channel.label} is in{taken}; set unit, as in unit = {examples}"
        )
        return self._note(cause, blocking=is_open)

    def _of_sign(self) -> Iterator[Note]:
        if self.channel.series == "net_kw" and series_meant(self.channel.label) in ("import_kw", "load_kw"):
            yield self._note(
                f"net_kw is positive for export, which {self.channel.label} may not be. "
                "Map it to import_kw or export_kw, by what a positive value is"
            )
