"""What a data file was understood to hold, before it is narrowed to one portfolio."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from domain.assets.homes import Homes
from domain.core.errors import InputError
from domain.core.events import Fact

MINUTE = np.timedelta64(60, "s")
_PER_ROW = ("place", "line", "zone", "subject", "start", "minutes", "known_at", "intermediate", "values")


@dataclass(frozen=True)
class Readings:
    """Some series of one feed, one row for each zone, subject, interval and publication."""

    feed: str  # "" for series that `inspect` shows but no run reads
    names: tuple[str, ...]
    units: tuple[str, ...]  # "" where the file does not say
    place: NDArray[np.object_]  # with `line`, where a row came from: "prices.csv, line"
    line: NDArray[np.int64]
    zone: NDArray[np.str_]  # "" where the file does not say
    subject: NDArray[np.str_]  # a home or profile, or ""
    start: NDArray[np.datetime64]  # UTC, in seconds
    minutes: NDArray[np.int64]
    known_at: NDArray[np.datetime64]
    intermediate: NDArray[np.bool_]  # marked by its publisher as not yet final
    values: NDArray[np.float64]  # [row, name]

    @classmethod
    def build(
        cls, feed: str, series: Mapping[str, tuple[str, NDArray[np.float64]]], *, place: str, **rows: Any
    ) -> "Readings":
        """From each name's unit and values. A single value stands for every row; empty rows are dropped."""
        values = np.column_stack([values for _, values in series.values()])
        rows = {"zone": "", "subject": "", "place": np.array(place, object)} | rows
        rows.setdefault("intermediate", False)
        rows.setdefault("known_at", rows["start"] + rows["minutes"] * MINUTE)
        columns: dict[str, Any] = {
            name: np.broadcast_to(column, len(values)) for name, column in rows.items()
        }
        units = tuple(unit for unit, _ in series.values())
        return cls(feed, tuple(series), units, values=values, **columns).take(
            np.asarray(~np.isnan(values).all(axis=1))
        )

    @classmethod
    def join(cls, parts: Sequence["Readings"]) -> "Readings":
        """The rows of parts that hold the same series, one part after another."""
        if len(parts) == 1:
            return parts[0]
        rows: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in _PER_ROW
        }
        return replace(parts[0], **rows)

    def __len__(self) -> int:
        return len(self.start)

    @property
    def end(self) -> NDArray[np.datetime64]:
        """When each row's interval ends, in UTC."""
        return self.start + self.minutes * MINUTE

    def take(self, rows: NDArray[Any]) -> "Readings":
        """The rows that a mask or a list of rows picks."""
        if rows.dtype == np.bool_ and rows.all():
            return self
        return replace(self, **{name: getattr(self, name)[rows] for name in _PER_ROW})

    def only(self, index: int) -> "Readings":
        """One series, without its gaps."""
        one = slice(index, index + 1)
        alone = replace(self, names=self.names[one], units=self.units[one], values=self.values[:, one])
        return alone.take(~np.isnan(self.values[:, index]))

    def source_of(self, row: int | np.integer) -> str:
        """The file and line that a row came from, for a message."""
        return f"{self.place[row]} {self.line[row]}"

    def error(self, row: int | np.integer, cause: str) -> InputError:
        """An error that names the row's file and line."""
        return InputError(f"{self.source_of(row)}: {cause}")


@dataclass(frozen=True)
class Document:
    """Something other than time series, such as a network or a table of bids."""

    kind: str  # in a few plain words
    summary: Mapping[str, Any]  # JSON values for `inspect`
    # What ingesting it records, given the homes by aggregator. None: the file is only kept.
    facts: Callable[[Mapping[str, Homes]], Iterable[Fact[Any]]] | None = None


@dataclass(frozen=True)
class Note:
    """Something a user should know about how a file was read."""

    text: str
    # The file can be inspected, but not ingested until a setting settles this.
    blocking: bool = False
    # Something may be missing, so ingestion repeats it.
    warning: bool = False
    # The setting, and its value, that most likely settles it.
    likely: tuple[str, str] | None = None


@dataclass(frozen=True)
class Proposal:
    """The settings that would read a table that could not be placed, and what was guessed to arrive at them."""

    settings: Mapping[str, Any]
    guesses: tuple[str, ...]


Part = Readings | Document | Note | Proposal


@dataclass(frozen=True)
class Contents:
    """Everything that was read from one file or archive, and the formats that it was read as."""

    name: str
    formats: list[str] = field(default_factory=list)
    # Those of a large file are on disk, and are loaded one at a time.
    series: Sequence[Readings] = ()
    documents: list[Document] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    proposals: list[Proposal] = field(default_factory=list)
