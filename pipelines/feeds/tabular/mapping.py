"""Any ordinary table of time series, through its own column names or the user's mapping."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from pipelines.feeds.tabular.clock_changes import zone_shown, zones_to_try
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.contents import MINUTE, Note, Part, Readings
from pipelines.feeds.tabular.days import DayLayout, day_layout
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.periods import timezone_in_label
from pipelines.feeds.tabular.pieces import pieces
from pipelines.feeds.tabular.placing import Placing
from pipelines.feeds.tabular.publication_times import QUARTER_HOUR_PRODUCTS_FROM, publication_times
from pipelines.feeds.tabular.registers import distinct_texts
from pipelines.feeds.tabular.roles import FEED_OF_SERIES, Roles, assign_roles, unread_columns
from pipelines.feeds.tabular.stamps import Times, shown_date_order
from pipelines.feeds.tabular.time_columns import TIME_ROLES
from pipelines.feeds.tabular.timeline import Timeline
from pipelines.feeds.tabular.vocabulary import left_out

_HEAD_DAYS = 1000
_SUBJECT_OF_FEED = {"profiles": "profile", "telemetry": "home", "meter": "home"}


@dataclass(frozen=True)
class MappedTable:
    """A table of no special format, under the settings of its file."""

    table: TextTable
    stated: DataOptions
    timezone: tzinfo | None

    @cached_property
    def head(self) -> TextTable:
        """The table with a row for each interval: all of a small one, and the start of a large one."""
        first = next(self.table.batches())
        if self._layout is None:
            return first
        first = first.where(np.arange(len(first)) < _HEAD_DAYS) if self.table.shelved else first
        # The order of day and month must be certain only once the series are read.
        order = (
            first.options.date_order
            or shown_date_order(first.cells(self._layout.date).to_pylist())
            or "day-first"
        )
        return self._upright(replace(first, options=first.options.model_copy(update={"date_order": order})))

    @cached_property
    def options(self) -> DataOptions:
        """The stated settings, and those that the table's layout implies."""
        return self._layout.settings(self.stated) if self._layout else self.stated

    @cached_property
    def roles(self) -> Roles:
        """What each column and register stands for."""
        return assign_roles(self.head, self.options, self.table)

    @property
    def is_placed(self) -> bool:
        """Whether it has a known series, and a column of times."""
        return bool(self.roles.series and self.roles.keys.keys() & TIME_ROLES)

    def parts(self) -> Iterator[Part]:
        """The series of a table that is placed, with a blocking note where a setting is needed."""
        if unread := unread_columns(self.head, self.roles, self.options):
            yield Note(f"Columns not read: {', '.join(unread)}.")
        unread = [label for label in unread if self.head.first_text(label)]
        if self.roles.registers:
            texts = distinct_texts(self.table, self.roles.keys["register"])
            if unread := [text for text in texts if text not in self.roles.registers]:
                yield Note(f"Registers not read: {', '.join(unread[:50])}.")
        if lacking := left_out(self.roles.columns | self.roles.registers, unread):
            cause = f"columns does not map {', '.join(map(repr, lacking[:8]))}, so part of the readings may be left out"
            yield Note(str(self.table.error(None, cause)), warning=True)
        keys = [
            self.roles.keys[key] for key in ("zone", "home", "profile", "issued_at") if key in self.roles.keys
        ]
        cells_per_row = len(self.head.labels) * (len(self._layout.positions) if self._layout else 1)

        def clock(batch: TextTable) -> Times:
            return Timeline(batch, self.roles.keys, self.options, None).written.clock

        yield from self._summer_time[1]
        for piece, (first, end) in pieces(self.table, keys, clock, cells_per_row):
            if len(piece := self._mapped_rows(piece)):
                for part in self._read(self.timeline(self._upright(piece))):
                    yield (
                        part.take((first <= part.start) & (part.start < end))
                        if isinstance(part, Readings)
                        else part
                    )

    def timeline(self, rows: TextTable) -> Timeline:
        """Some of its rows in time."""
        return Timeline(rows, self.roles.keys, self.options, self._summer_time[0])

    @cached_property
    def _summer_time(self) -> tuple[tzinfo | None, list[Note]]:
        """The zone of times that have no offset. Without a portfolio, it is the one whose clock changes they show."""
        zones, rows_by_hour = zones_to_try(self.timezone), Counter[datetime]()
        is_labelled = any(timezone_in_label(self.roles.keys.get(role, "")) for role in TIME_ROLES)
        if not zones or self.options.timezone or is_labelled or self._layout:
            return self.timezone, []
        for batch in self.table.batches():
            written = Timeline(batch, self.roles.keys, self.options, None).written
            if written.in_utc.all():
                break
            hours, counts = np.unique(
                written.clock[~written.in_utc].astype("datetime64[h]"), return_counts=True
            )
            rows_by_hour.update(dict(zip(hours.tolist(), counts.tolist(), strict=True)))
        if (shown := zone_shown(rows_by_hour, zones)) is None:
            return self.timezone, []
        zone, hour = shown
        change = f"change with the clocks of {zone} on {hour:%Y-%m-%d}"
        if self.timezone:
            advice = f'Set timezone = "{zone}", or "Australia/Adelaide" for South Australia'
            raise self.table.error(
                None, f"the times {change}, which market time does not. {advice}", ("timezone", zone)
            )
        return ZoneInfo(zone), [
            Note(f"The times {change}. Set timezone to the file's own zone.", likely=("timezone", zone))
        ]

    @cached_property
    def _layout(self) -> DayLayout | None:
        return day_layout(next(self.table.batches()), self.stated)

    def _upright(self, table: TextTable) -> TextTable:
        return self._layout.unfolded(table, self.stated, self.timezone) if self._layout else table

    def _mapped_rows(self, table: TextTable) -> TextTable:
        if not self.roles.registers:
            return table
        return table.where(np.isin(table.texts(self.roles.keys["register"], ""), list(self.roles.registers)))

    def _read(self, timeline: Timeline) -> Iterator[Part]:
        placing, table = Placing(self.roles, timeline), timeline.table
        has = {key: key in self.roles.keys or bool(getattr(self.options, key)) for key in ("home", "profile")}
        feed_of = FEED_OF_SERIES | (dict.fromkeys(("load_kw", "pv_kw"), "profiles") if has["profile"] else {})
        is_held_up = any(note.blocking for note in timeline.notes)
        for feed in dict.fromkeys(feed for name, feed in feed_of.items() if name in self.roles.series):
            key = _SUBJECT_OF_FEED.get(feed)
            readings = placing.readings([name for name, own in feed_of.items() if own == feed], key)
            if readings is None:
                continue
            readings = self._published(self._in_own_names(readings, feed), feed)
            if key and not has[key]:
                cause = f"{', '.join(readings.names)} of what? Add a home or profile column, or set home or profile"
                yield Note(str(table.error(None, cause)), blocking=True)
            yield replace(readings, feed="") if is_held_up or (key and not has[key]) else readings
        yield from timeline.notes

    def _in_own_names(self, readings: Readings, feed: str) -> Readings:
        """Turn the names that are only conveniences into the feed's own, in the feed's order."""
        series = dict(zip(readings.names, zip(readings.units, readings.values.T, strict=True), strict=True))
        if single := series.pop("imbalance_price", None):
            series = {"imbalance_long_price": single, "imbalance_short_price": single} | series
        if feed == "profiles" and "pv_kw" in series:
            if self.options.installed_pv_kw is None:
                raise self.table.error(
                    None, "a profile's PV is per kW installed; set installed_pv_kw to scale pv_kw"
                )
            series["pv_per_kw"] = ("kW/kW", series.pop("pv_kw")[1] / self.options.installed_pv_kw)
        names = tuple(name for name in FEED_OF_SERIES if name in series)
        values = np.column_stack([series[name][1] for name in names])
        named = replace(readings, names=names, units=tuple(series[name][0] for name in names), values=values)
        return named.take(np.asarray(~np.isnan(values).all(axis=1)))

    def _published(self, readings: Readings, feed: str) -> Readings:
        """In their feed, and known no sooner than its values ever are."""
        minutes, usual = readings.minutes, readings.end
        if feed == "day_ahead":
            minutes, usual = _auction_minutes(readings), publication_times(readings.start)
        elif feed == "nem_dispatch":
            usual = np.maximum(readings.start + MINUTE, usual - 4 * MINUTE)
        if "issued_at" in self.roles.keys:
            return replace(readings, feed=f"{feed}_forecast", minutes=minutes)
        return replace(readings, feed=feed, minutes=minutes, known_at=np.fmax(usual, readings.known_at))


def _auction_minutes(prices: Readings) -> NDArray[np.int64]:
    """Hourly prices joined to a quarter-hourly table fill only each hour's first row."""
    hourly_era = prices.start < QUARTER_HOUR_PRODUCTS_FROM
    seconds = prices.start[hourly_era].astype(np.int64)
    if len(seconds) >= 12 and not (seconds % 3600).any():
        return np.where(hourly_era, np.maximum(prices.minutes, 60), prices.minutes)
    return prices.minutes
