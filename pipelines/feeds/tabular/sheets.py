"""Delimited text and workbook sheets, cut into numbered rows and then into cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from operator import itemgetter

import numpy as np
import pyarrow as pa
import pyarrow.csv
from numpy.typing import NDArray

from domain.core.errors import InputError
from pipelines.feeds.tabular.decoding import decode_in_batches
from pipelines.feeds.tabular.options import TableOptions
from pipelines.feeds.tabular.source import SourceFile, is_workbook
from pipelines.feeds.tabular.workbooks import workbook_rows

SAMPLE_ROWS = 60
_BATCH_ROWS = 50_000
# In order of preference: a file with semicolons often has as many decimal commas.
_DELIMITERS = "\t;,|"
_QUOTED = re.compile(r'"[^"]*"')
_WRAPPED_ROW = re.compile(r'"((?:[^"]|"")*+)"[;,\t]*')
_DECLARED = re.compile(r'"?sep=([\t;,|])"?[\t;,]*', re.IGNORECASE)
_REMARK = ("#", "```")


@dataclass(frozen=True)
class Sheet:
    """Rows that hold something, still as text, and the line on which each starts."""

    name: str
    rows: list[str]
    lines: NDArray[np.int64]
    delimiter: str
    # A large file's sheet has only the first rows. The others come from here, once.
    following: Iterator["Sheet"] | None = None

    def batches(self) -> Iterator["Sheet"]:
        """These rows, and then any that follow them."""
        return chain([self], self.following or ())

    def cells(self, row: int) -> list[str]:
        """One row, split at the delimiter and trimmed."""
        try:
            cells = _split(self.rows[row], self.delimiter)
            # A spreadsheet may have wrapped only those rows that hold a quotation mark.
            is_wrapped = len(cells) == 1 and self.delimiter in cells[0] and "\n" not in cells[0]
            return _split(cells[0], self.delimiter) if is_wrapped else cells
        except csv.Error as error:
            raise self.error(row, f"not a row of a table ({error})") from error

    def error(self, row: int, cause: str) -> InputError:
        """An error that names the row's file and line."""
        return InputError(f"{self.name}, line {self.lines[row]}: {cause}")

    def take(self, rows: Sequence[int]) -> "Sheet":
        """Only these rows, which keep their line numbers."""
        if rows == range(len(self.rows)):
            return replace(self, following=None)
        lines = self.lines[np.asarray(rows, dtype=np.int64)]
        return Sheet(self.name, [self.rows[row] for row in rows], lines, self.delimiter)

    def columns(self, width: int) -> list[pa.ChunkedArray]:
        """Every row's first `width` cells, as columns of text."""
        if (columns := self._regular_columns(width)) is not None:
            return columns
        rows = self._padded_rows(width)
        return [pa.chunked_array([[row[column] for row in rows]], pa.string()) for column in range(width)]

    def _regular_columns(self, width: int) -> list[pa.ChunkedArray] | None:
        """The quick way, if all rows have the full width. In batches, to hold few copies of a large file."""
        names = [str(column) for column in range(width)]
        batches = []
        for first in range(0, len(self.rows), _BATCH_ROWS):
            text = "\n".join([*self.rows[first : first + _BATCH_ROWS], ""])
            if f'{self.delimiter} "' in text:
                return None
            try:
                batch = pyarrow.csv.read_csv(
                    pa.BufferReader(text.encode()),
                    pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=4 * len(text)),
                    pyarrow.csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
                    pyarrow.csv.ConvertOptions(
                        column_types=dict.fromkeys(names, pa.string()), check_utf8=False
                    ),
                )
            except pa.ArrowInvalid:
                return None
            batches.append(batch)
        if not batches or sum(map(len, batches)) != len(self.rows):
            return None
        return list(pa.concat_tables(batches).columns)

    def _padded_rows(self, width: int) -> list[list[str]]:
        rows = [self.cells(row) for row in range(len(self.rows))]
        # Some exports end the header with a label that no row fills. One short row has lost a cell.
        widths = Counter(min(len(cells), width) for cells in rows)
        usual = max(widths, key=lambda each: (widths[each], each), default=0)
        for row, cells in enumerate(rows):
            if (
                len(cells) == 1 < usual
                and re.fullmatch(r"[^\W\d]{4}[^\d]*", cells[0])
                and row + 1 < len(rows)
            ):
                cause = f"{cells[0][:40]!r} seems to start a second table; put the two side by side"
                raise self.error(row, cause)
            if len(cells) < usual:
                raise self.error(row, f"only {len(cells)} of the {usual} cells in other rows; is it cut off?")
            if any(cells[width:]):
                cause = (
                    f"{len(cells)} cells under a header of {width}; quote cells that hold {self.delimiter!r}"
                )
                raise self.error(row, cause)
            cells.extend([""] * (width - len(cells)))
        return rows


def read_sheets(source: SourceFile, options: TableOptions) -> Iterator[Sheet]:
    """The one sheet of a text file, or each visible sheet of a workbook."""
    if is_workbook(source):
        yield from _workbook_sheets(source, options.sheet)
    else:
        batches = _text_sheets(source.name, decode_in_batches(source, options.encoding))
        first = next(batches)
        yield (
            replace(first, following=(batch for batch in batches if batch.rows)) if source.is_large else first
        )


def _split(row: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([row], delimiter=delimiter, skipinitialspace=True), [])]


def _text_sheets(name: str, texts: Iterable[str]) -> Iterator[Sheet]:
    """A sheet for each batch of lines. The first batch shows how all are written."""
    delimiter, is_wrapped, lines_before, carried = "", False, 0, list[str]()
    for text, following in pairwise(chain(texts, [None])):
        rows = (text or "").removesuffix("\n").split("\n")
        has_quotes = bool(carried) or '"' in (text or "")
        if not delimiter and (declared := _DECLARED.fullmatch(rows[0])):
            rows[0], delimiter = "", declared[1]
        is_wrapped = is_wrapped if lines_before else has_quotes and _is_wrapped(rows)
        rows = carried + (_unwrapped(rows) if is_wrapped else rows)
        delimiter, whole = delimiter or _find_delimiter(rows), len(rows)
        if has_quotes and any(row.count('"') % 2 for row in rows):
            whole = _join_quoted_lines(rows, delimiter)
        rows, carried = rows[:whole], rows[whole:]
        if carried and (following is None or sum(map(len, carried)) > csv.field_size_limit()):
            raise InputError(f"{name}, line {lines_before + whole + 1}: a quotation mark is never closed")
        yield _without_blanks(name, rows, delimiter, lines_before)
        lines_before += whole


def _without_blanks(name: str, rows: list[str], delimiter: str, lines_before: int = 0) -> Sheet:
    filler = f' \t\xa0"{delimiter}'
    # Most rows show by their first character that they are neither blank nor a remark.
    if all(rows) and set(map(itemgetter(0), rows)).isdisjoint(filler + "#`"):
        return Sheet(name, rows, np.arange(len(rows)) + lines_before + 1, delimiter)
    kept = [
        index
        for index, row in enumerate(rows)
        if row.lstrip(filler) and not (row.startswith(_REMARK) and delimiter not in row.rstrip(filler))
    ]
    return Sheet(
        name, [rows[index] for index in kept], np.array(kept, dtype=np.int64) + lines_before + 1, delimiter
    )


def _sample(rows: list[str]) -> list[str]:
    return [row for row in rows[: 10 * SAMPLE_ROWS] if row.strip()][:SAMPLE_ROWS]


def _find_delimiter(rows: list[str]) -> str:
    sample = [_QUOTED.sub("x", row) for row in _sample(rows)]
    # Separators that only pad the end of a row are a spreadsheet's, not the table's.
    return max(_DELIMITERS, key=lambda mark: sum(mark in row.rstrip(_DELIMITERS) for row in sample))


def _is_wrapped(rows: list[str]) -> bool:
    """Whether a spreadsheet took each row for one cell, and quoted it whole."""
    sample = _sample(rows)
    return 2 * sum(bool(_WRAPPED_ROW.fullmatch(row)) for row in sample) >= len(sample)


def _unwrapped(rows: list[str]) -> list[str]:
    return [inner[1].replace('""', '"') if (inner := _WRAPPED_ROW.fullmatch(row)) else row for row in rows]


def _join_quoted_lines(rows: list[str], delimiter: str) -> int:
    """Move the rest of a cell that spans lines up to its first, leaving blanks so that numbers hold.

    Returns how many rows come before a quotation mark that is not closed.
    """
    reader = csv.reader([*rows, ""], delimiter=delimiter, skipinitialspace=True)
    first = 0
    with suppress(csv.Error):
        for _ in reader:
            if reader.line_num > len(rows):
                break
            if reader.line_num > first + 1:
                parts = rows[first : reader.line_num]
                rows[first : reader.line_num] = ["\n".join(parts), *[""] * (len(parts) - 1)]
            first = reader.line_num
    return first


def _workbook_sheets(source: SourceFile, wanted: str | None) -> Iterator[Sheet]:
    sheets = workbook_rows(source, wanted)
    if not sheets:
        raise InputError(
            f"{source.name}: the workbook has no sheet" + (f" named {wanted!r}" if wanted else "")
        )
    for title, rows in sheets.items():
        name = source.name if len(sheets) == 1 else f"{source.name}, sheet {title}"
        width = max(map(len, rows), default=0)
        if width == 1:
            # A CSV file that the spreadsheet opened without splitting it.
            yield from _text_sheets(name, ["\n".join("".join(cells) for cells in rows)])
        else:
            yield _without_blanks(name, [_joined(cells, width) for cells in rows], "\t")


def _joined(cells: list[str], width: int) -> str:
    quoted = [
        '"' + cell.replace('"', '""') + '"' if re.search(r'["\t\n\r]', cell) else cell for cell in cells
    ]
    return "\t".join(quoted + [""] * (width - len(cells)))
