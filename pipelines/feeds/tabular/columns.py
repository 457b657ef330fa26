"""A table's typed columns. Every complaint about one names the file, the line and the cause."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from domain.core.errors import InputError
from domain.core.text import name_key, suggestion
from pipelines.feeds.tabular.headers import snake_case
from pipelines.feeds.tabular.numbers import CellError, decimal_mark, parse_numbers
from pipelines.feeds.tabular.options import DecimalMark, SettingNeeded, TableOptions
from pipelines.feeds.tabular.shelf import OnDemand, Shelf
from pipelines.feeds.tabular.stamps import Stamps, Times, parse_stamps, to_utc

_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description", "address", "")
_ELECTRICAL_UNIT = re.compile(r"[km]?(wh?|var?)")
# As spreadsheets write them, in several languages.
_YES = ("yes", "y", "true", "on", "1", "1.0", "ja", "waar", "wahr", "oui", "vrai")
_NO = ("no", "n", "false", "off", "0", "0.0", "nee", "onwaar", "nein", "falsch", "non", "faux")


@dataclass(frozen=True)
class ShelvedRows:
    """A large table's rows on disk, in batches. The last column has their line numbers."""

    shelf: Shelf
    places: list[slice]


@dataclass(frozen=True)
class TextTable:
    """A header and rows of text, read as typed columns.

    Columns are asked for by name, in any letter case and spacing. Rows count from zero.
    """

    name: str
    labels: tuple[str, ...]
    lines: NDArray[np.int64] = field(repr=False)
    # Cells are split on first use, since most tables of an AEMO report are never looked at.
    load: Callable[[], Sequence[pa.ChunkedArray]] = field(repr=False)
    options: TableOptions
    header_line: int = 1
    units: tuple[str, ...] = ()
    # AEMO's own name for the table, such as "DISPATCH,PRICE".
    report: str = ""
    # The mark to assume when no cell shows one beyond doubt.
    usual_decimal: DecimalMark | None = "point"
    row_word: str = "line"
    # If set, each column is loaded whenever it is asked for, and `batches` is the way to read them all.
    shelved: ShelvedRows | None = None

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def columns(self) -> tuple[str, ...]:
        """The named columns, in snake case."""
        return tuple(snake_case(label) for label in self.labels if name_key(label))

    @property
    def place(self) -> str:
        """What a row's number follows in a message."""
        return f"{self.name}, {self.row_word}"

    def has(self, *columns: str) -> bool:
        """Whether all these columns are there."""
        return all(self._positions(column) for column in columns)

    def require(self, *columns: str) -> None:
        """Raise for the first of these columns that is missing, with the nearest name as a hint."""
        for column in columns:
            if not self.has(column):
                found = ", ".join(label[:40] for label in self.labels[:20] if label)
                hint = suggestion(column, self.labels).replace("did you mean", "is it")
                raise self.error(None, f"no column {column!r}" + (hint or f"; the header has {found}"))

    def refuse_unknown(self, known: Sequence[str], prefixes: Sequence[str] = ()) -> None:
        """Raise for a column that is not known, since a misspelt optional one would silently take its default."""
        keys = {*map(name_key, known), *_REMARKS}
        starts = (*map(name_key, prefixes), "unnamed")
        for label in self.labels:
            if name_key(label) not in keys and not name_key(label).startswith(starts):
                hint = suggestion(label, known) or f"; the columns are {', '.join(known)} and notes"
                raise self.error(None, f"unknown column {label!r}{hint}")

    def error(
        self, row: int | np.integer | None, cause: str, likely: tuple[str, str] | None = None
    ) -> InputError:
        """An error at a row, or at the header for None. It may come with the setting that is `likely` to mend it."""
        line = self.header_line if row is None else self.lines[row]
        message = f"{self.place} {line}: {cause}" if line else f"{self.name}: {cause}"
        return SettingNeeded(message, likely) if likely else InputError(message)

    def refuse(self, rows: NDArray[np.bool_], cause: str) -> None:
        """Raise at the first of these rows, if there is one."""
        if rows.any():
            raise self.error(rows.argmax(), cause)

    def where(self, rows: NDArray[np.bool_]) -> "TextTable":
        """Only these rows, which keep their line numbers."""
        if rows.all():
            return self
        mask = pa.array(rows)

        def load() -> Sequence[pa.ChunkedArray]:
            cells = OnDemand(len(self.labels), lambda position: self._cells[position].filter(mask))
            return cells if isinstance(self._cells, OnDemand) else list(cells)

        return replace(self, lines=self.lines[rows], load=load, shelved=None)

    def with_rows(self, rows: ShelvedRows) -> "TextTable":
        """The same header over rows that are on disk."""

        def column(position: int) -> pa.ChunkedArray:
            return rows.shelf.get(rows.places, [position]).column(0)

        lines, width = column(len(self.labels)).to_numpy(), len(self.labels)
        return replace(self, lines=lines, load=lambda: OnDemand(width, column), shelved=rows)

    def batches(self) -> Iterator["TextTable"]:
        """The rows in tables that are small enough to hold. Any but a large table is its own one batch."""
        if self.shelved is None:
            yield self
        else:
            yield from (self._holding(self.shelved.shelf.get([place])) for place in self.shelved.places)

    def in_memory(self) -> "TextTable":
        """The same table, with none of it on disk."""
        return self._holding(self.shelved.shelf.get(self.shelved.places)) if self.shelved else self

    def as_arrow(self) -> pa.Table:
        """The rows as they are shelved."""
        columns = [*self._cells, self.lines.astype(np.uint32)]
        return pa.table(columns, names=[str(position) for position in range(len(columns))])

    def cells_at(self, position: int) -> pa.ChunkedArray:
        """The trimmed text of the column at a place in the header."""
        return pc.utf8_trim_whitespace(self._cells[position])

    def cells(self, column: str) -> pa.ChunkedArray:
        """A column's text, trimmed. Two columns of that name are an error unless they agree."""
        self.require(column)
        position, *others = self._positions(column)
        if column and any(not self._cells[other].equals(self._cells[position]) for other in others):
            raise self.error(None, f"two columns are named {column!r}")
        return self.cells_at(position)

    def first_text(self, column: str) -> str:
        """The first cell near the top that is not empty, for telling what a column holds."""
        head = pc.utf8_trim_whitespace(self._head[self._positions(column)[0]])
        filled = head.filter(pc.not_equal(head, ""))
        return str(filled[0].as_py()) if len(filled) else ""

    def label(self, column: str) -> str:
        """The column's name as the file writes it."""
        self.require(column)
        return self.labels[self._positions(column)[0]]

    def texts(self, column: str, default: str | None = None) -> NDArray[np.str_]:
        """A column as strings. Without a default, the column and each of its cells must be there."""
        if default is not None and not self.has(column):
            return np.full(len(self), default)
        encoded = self.cells(column).combine_chunks().dictionary_encode()
        # A number that is to stay text in a spreadsheet is written ="0123".
        written = pc.replace_substring_regex(encoded.dictionary, '^="(.*)"$', r"\1")
        distinct = [text or default or "" for text in written.to_pylist()]
        if max(map(len, distinct), default=0) > 1000:
            lengths = np.array(pc.utf8_length(self.cells(column)))
            self.refuse(lengths > 1000, f"{column} is longer than 1,000 characters")
        texts = np.array(distinct, np.str_)[encoded.indices.to_numpy()]
        if default is None:
            self.refuse(texts == "", f"{column} is empty")
        return texts

    def numbers(
        self,
        column: str,
        default: float | None = None,
        *,
        minimum: float = -np.inf,
        maximum: float = np.inf,
        unit: str = "",
        or_flags: bool = False,
    ) -> NDArray[np.float64]:
        """A column as floats, within the bounds.

        Without a default, the column and each of its cells must be there. NaN is a default like any.
        A cell may end in `unit`, or else in the unit that ends the column's name. With `or_flags`, true is 1
        and false is 0.
        """
        if default is not None and not self.has(column):
            return np.full(len(self), float(default))
        cells = self.cells(column)
        for words, number in ((_YES, "1"), (_NO, "0")) if or_flags else ():
            cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(words)), number, cells)
        unit = "%" if maximum == 1 else self._named_unit(column) or unit
        with self.naming_cell(column, cells):
            values = parse_numbers(cells, unit, self.options.decimal, lambda: self.decimal_mark)
        self.refuse(np.isinf(values) & (values != default), f"{column} is not a finite number")
        for outside, bound in (
            (values < minimum, f"least {minimum:g}"),
            (values > maximum, f"most {maximum:g}"),
        ):
            if outside.any():
                raise self.error(
                    outside.argmax(), f"{column} is {values[outside][0]:g}, but must be at {bound}"
                )
        if default is None:
            self.refuse(np.isnan(values), f"{column} has no value")
            return values
        return np.where(np.isnan(values), default, values)

    def integers(
        self, column: str, default: int | None = None, *, minimum: int = -(2**53), maximum: int = 2**53
    ) -> NDArray[np.int64]:
        """As `numbers`, refusing any that is not whole."""
        values = self.numbers(column, default, minimum=minimum, maximum=maximum)
        self.refuse(values != np.round(values), f"{column} is not a whole number")
        return values.astype(np.int64)

    def flags(self, column: str, default: bool | None = None) -> NDArray[np.bool_]:
        """A column of true or false, which may also be written as yes or no, or as 1 or 0."""
        words = np.strings.lower(self.texts(column, None if default is None else str(default)))
        self.refuse(~np.isin(words, _YES + _NO), f"{column} is neither true nor false")
        return np.isin(words, _YES)

    def times(self, column: str, timezone: tzinfo | None, *, optional: bool = False) -> Times:
        """A column's times.

        UTC, as datetime64[s]. `timezone` is for stamps with no offset. If optional, empty is NaT.
        """
        if optional and not self.has(column):
            return np.full(len(self), np.datetime64("NaT"), "datetime64[s]")
        stamps = self.stamps(column)
        if not optional:
            self.refuse(np.isnat(stamps.clock), f"{column} has no value")
        if timezone is None:
            self.refuse(~stamps.in_utc, f"{column} has no UTC offset; add one, or set timezone")
            return stamps.clock
        times = to_utc(stamps, timezone)
        skipped = np.isnat(times) & ~np.isnat(stamps.clock)
        self.refuse(skipped, f"{column} is in the hour that clocks skip in {timezone}; set timezone")
        return times

    def stamps(self, column: str) -> Stamps:
        """Times as written, for a reader that must place them itself."""
        cells = self.cells(column)
        with self.naming_cell(column, cells):
            return parse_stamps(cells, self.options.date_order)

    @contextmanager
    def naming_cell(self, column: str, cells: pa.ChunkedArray) -> Iterator[None]:
        """Turn a complaint about one of these cells into an error at its line."""
        try:
            yield
        except CellError as error:
            raise self.error(
                pc.index(cells, error.text).as_py(), f"{column} {error}".strip(), error.likely
            ) from error

    def _named_unit(self, column: str) -> str:
        """The unit that ends the column's name. A row of units must not contradict it."""
        named = snake_case(column).rpartition("_")[2]
        if not _ELECTRICAL_UNIT.fullmatch(named) or snake_case(column).endswith(f"per_{named}"):
            return ""
        below = name_key(dict(zip(self.labels, self.units, strict=False)).get(self.label(column), ""))
        if _ELECTRICAL_UNIT.fullmatch(below) and below != named:
            raise self.error(None, f"the row of units contradicts the name {column}")
        return named

    def _positions(self, column: str) -> list[int]:
        exact = [position for position, label in enumerate(self.labels) if label == column]
        return exact or self._by_key.get(name_key(column), [])

    @cached_property
    def _by_key(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, label in enumerate(self.labels):
            positions.setdefault(name_key(label), []).append(position)
        return positions

    @cached_property
    def _cells(self) -> Sequence[pa.ChunkedArray]:
        return self.load()

    @cached_property
    def _head(self) -> list[pa.ChunkedArray]:
        return [cells.slice(0, 10_000) for cells in next(self.batches())._cells]

    @cached_property
    def decimal_mark(self) -> DecimalMark | None:
        """The mark that the first rows show, or else the usual one."""
        return decimal_mark(self._head) or self.usual_decimal

    def _holding(self, rows: pa.Table) -> "TextTable":
        *columns, lines = rows.columns
        return replace(self, lines=lines.to_numpy().astype(np.int64), load=lambda: columns, shelved=None)
