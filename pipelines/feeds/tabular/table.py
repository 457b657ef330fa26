"""The one reader of tables: CSV however it was saved, AEMO's C/I/D reports, xlsx and Parquet."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from domain.core.errors import InputError
from pipelines.feeds.tabular.columns import ShelvedRows, TextTable
from pipelines.feeds.tabular.decoding import head_text
from pipelines.feeds.tabular.foreign import refuse_foreign
from pipelines.feeds.tabular.headers import distinct_labels, find_header, is_footer, is_unit_row
from pipelines.feeds.tabular.options import DateOrder, TableOptions
from pipelines.feeds.tabular.sheets import SAMPLE_ROWS, Sheet, read_sheets
from pipelines.feeds.tabular.shelf import Shelf
from pipelines.feeds.tabular.source import (
    BATCH_BYTES,
    LARGE_BYTES,
    MAX_UNPACKED_BYTES,
    MIB,
    SourceFile,
    unpack,
)
from pipelines.feeds.tabular.stamps import has_year_last, shown_date_order

_REPORT_FIELDS = 4


def read_table(
    source: SourceFile, required: Sequence[str] = (), options: TableOptions | None = None
) -> TextTable:
    """The one table in a file that has the required columns and some rows."""
    tables = list(_all_tables(source, required, options))
    if not tables:
        raise InputError(f"{source.name}: the file is empty")
    matching = [table for table in tables if table.has(*required)]
    if not matching:
        max(tables, key=lambda table: sum(map(table.has, required))).require(*required)
    filled = [table for table in matching if len(table)]
    if not filled:
        raise matching[0].error(None, "there are no rows below the header")
    if len(filled) > 1:
        raise filled[1].error(None, f"a second table like that in {filled[0].name}; keep one, or set sheet")
    return filled[0]


def _all_tables(
    source: SourceFile, required: Sequence[str], options: TableOptions | None
) -> Iterator[TextTable]:
    """Every table in a file, its sheets or its archive. `required` only helps to find each header."""
    options = options or TableOptions()
    for member in unpack(source):
        if is_parquet(member):
            yield parquet_table(member, options)
        else:
            refuse_foreign(member.name, head_text(member))
            for sheet in read_sheets(member, options):
                yield from sheet_tables(sheet, required, options)


def sheet_tables(sheet: Sheet, required: Sequence[str], options: TableOptions) -> Iterator[TextTable]:
    """Each table of an AEMO report, or the one table of any other sheet that has rows."""
    if _is_report(sheet):
        yield from _report_tables(sheet, options)
    elif sheet.rows:
        yield _plain_table(sheet, required, options)


def is_parquet(source: SourceFile) -> bool:
    """Whether the file starts with Parquet's magic number."""
    return source.starts_with(b"PAR1")


def parquet_table(source: SourceFile, options: TableOptions) -> TextTable:
    """A Parquet file with its columns as text, so that it is read by the same rules as CSV."""
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(source.stream(), pre_buffer=False, buffer_size=MIB)
        # Eight bytes a cell is the least that it takes in memory, however well it was compressed.
        least_bytes = file.metadata.num_rows * file.metadata.num_columns * 8
        if least_bytes > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{source.name}: unpacks to more than the limit of {MAX_UNPACKED_BYTES // MIB:,} MiB"
            )
        labels = tuple("" if name == "__index_level_0__" else name for name in file.schema_arrow.names)
        header = TextTable(
            source.name, labels, np.empty(0, np.int64), list, options, header_line=0, row_word="row"
        )
        if least_bytes <= LARGE_BYTES:
            return _parquet_rows(header, file.read(use_threads=False), 0)
        body, rows_before = _Body(is_large=True), 0
        for batch in file.iter_batches(max(BATCH_BYTES // (8 * len(labels)), 1), use_threads=False):
            body.add(_parquet_rows(header, pa.table(batch), rows_before))
            rows_before += len(batch)
        return body.table()
    except MemoryError:  # Arrow's is an ArrowException too
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{source.name}: not a readable Parquet table ({error})") from error


class _Body:
    """Gathers a table's batches, on disk if it is large. One batch may show how all write dates and numbers."""

    def __init__(self, *, is_large: bool) -> None:
        self._rows = ShelvedRows(Shelf(), []) if is_large else None
        self._first: TextTable | None = None
        self._date_order: DateOrder | None = None

    def add(self, batch: TextTable) -> None:
        self._first = self._first if self._first is not None and len(self._first) else batch
        if self._rows and len(batch):
            self._rows.places.append(self._rows.shelf.put(batch.as_arrow()))
            for label in () if self._date_order else batch.labels:
                if label and has_year_last(batch.first_text(label)):
                    self._date_order = self._date_order or shown_date_order(
                        batch.cells(label).unique().to_pylist()
                    )

    def table(self) -> TextTable:
        assert self._first is not None
        if not self._rows or not self._rows.places:
            return self._first
        options = self._first.options
        options = options.model_copy(update={"date_order": options.date_order or self._date_order})
        return replace(self._first, options=options, usual_decimal=self._first.decimal_mark).with_rows(
            self._rows
        )


def _parquet_rows(header: TextTable, rows: pa.Table, rows_before: int) -> TextTable:
    columns = [_as_text(column) for column in rows.columns]
    return replace(header, lines=rows_before + np.arange(1, len(rows) + 1), load=lambda: columns)


def _as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp("s", column.type.tz and "UTC"), safe=False)
    return pc.fill_null(column.cast(pa.string()), "")


def _plain_table(sheet: Sheet, required: Sequence[str], options: TableOptions) -> TextTable:
    header = find_header(sheet, required)
    labels = distinct_labels(sheet.cells(header), sheet.cells(header - 1) if header else ())
    first = header + 1
    units: list[str] = []
    while first < len(sheet.rows) and is_unit_row(sheet.cells(first)):
        units, first = sheet.cells(first), first + 1
    body = _Body(is_large=sheet.following is not None)
    for batch, following in pairwise(chain(sheet.batches(), [None])):
        assert batch is not None
        rows = range(first if batch is sheet else 0, len(batch.rows))
        if following is None and rows and is_footer(batch.cells(rows[-1]), batch.cells(max(rows[-1] - 1, 0))):
            rows = rows[:-1]
        # Files joined end to end repeat their header.
        repeated = sheet.rows[header]
        kept = batch.take(
            [row for row in rows if batch.rows[row] != repeated] if repeated in batch.rows else rows
        )
        body.add(_table(kept, labels, int(sheet.lines[header]), options, units=units))
    return body.table()


def _table(
    body: Sheet,
    labels: list[str],
    line: int,
    options: TableOptions,
    units: Sequence[str] = (),
    report: str = "",
) -> TextTable:
    return TextTable(
        body.name,
        tuple(labels),
        body.lines,
        partial(body.columns, len(labels)),
        options,
        header_line=line,
        units=tuple(units),
        report=report,
        usual_decimal=None if body.delimiter == ";" else "point",
    )


def _is_report(sheet: Sheet) -> bool:
    heads = (sheet.cells(row) for row in range(min(SAMPLE_ROWS, len(sheet.rows))))
    return any(
        len(cells) > _REPORT_FIELDS and cells[0].upper() == "I" and cells[3].isdigit() for cells in heads
    )


def _report_tables(sheet: Sheet, options: TableOptions) -> Iterator[TextTable]:
    """Each I row is the header of the D rows that share its package, table and version."""
    headers: list[tuple[list[str], int]] = []
    declared: dict[tuple[str, ...], int] = {}
    bodies = defaultdict[int, _Body](lambda: _Body(is_large=sheet.following is not None))
    for batch in sheet.batches():
        for number, rows in _report_rows(batch, headers, declared).items():
            cells, line = headers[number]
            labels, report = [""] * _REPORT_FIELDS + cells[_REPORT_FIELDS:], ",".join(_report_key(cells)[:2])
            bodies[number].add(_table(batch.take(rows), labels, line, options, report=report))
    return (body.table() for body in bodies.values())


def _report_rows(
    sheet: Sheet, headers: list[tuple[list[str], int]], declared: dict[tuple[str, ...], int]
) -> dict[int, list[int]]:
    """The D rows by the number of their I row. New I rows are added to `headers`, and `declared` by their key."""
    found: dict[int, list[int]] = {}
    prefix, rows = "\n", list[int]()
    for row, text in enumerate(sheet.rows):
        if text.startswith(prefix):
            rows.append(row)
            continue
        cells = sheet.cells(row)
        kind, key = cells[0].upper(), _report_key(cells)
        if kind == "I":
            declared[key], found[len(headers)] = len(headers), []
            headers.append((cells, int(sheet.lines[row])))
        elif kind == "D" and key in declared:
            rows = found.setdefault(declared[key], [])
            rows.append(row)
            prefix = sheet.delimiter.join([*text.split(sheet.delimiter)[:_REPORT_FIELDS], ""])
            continue
        elif kind == "D":
            raise sheet.error(row, f"no I row declares the table {','.join(key)}")
        elif kind != "C" and headers:
            raise sheet.error(row, f"a row of an AEMO report starts with C, I or D, not {cells[0][:20]!r}")
        prefix = "\n"
    return found


def _report_key(cells: list[str]) -> tuple[str, ...]:
    # A report that has been through pandas has "Unnamed: 2" where AEMO left the table's name empty.
    return tuple("" if cell.startswith("Unnamed:") else cell.upper() for cell in cells[1:_REPORT_FIELDS])
