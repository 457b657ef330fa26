"""Reading a data file of any known format."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import tzinfo
from pkgutil import resolve_name
from typing import Any

from domain.core.errors import InputError
from domain.core.text import name_key
from pipelines.feeds.formats import FILE_FORMATS, SHEET_FORMATS, TABLE_FORMATS
from pipelines.feeds.homes.ev_sessions import read_sessions
from pipelines.feeds.homes.proposals import read_or_propose
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.contents import Contents, Document, Note, Part, Proposal
from pipelines.feeds.tabular.decoding import head_text
from pipelines.feeds.tabular.foreign import refuse_foreign
from pipelines.feeds.tabular.gathering import Gathering
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.roles import FEED_OF_SERIES, SESSION_KEYS
from pipelines.feeds.tabular.sheets import read_sheets
from pipelines.feeds.tabular.source import SourceFile, unpack
from pipelines.feeds.tabular.table import is_parquet, parquet_table, sheet_tables

_Reading = tuple[str, Iterable[Part]]


def read_data(source: SourceFile, options: DataOptions, timezone: tzinfo | None) -> Contents:
    """Everything in a file or archive. `timezone` is the market's, or None when there is no portfolio."""
    timezone = options.timezone_or(timezone)
    contents = Contents(source.name)
    gathering, beside = Gathering(), set[Note]()
    for member in unpack(source):
        for format_name, parts in _read_file(member, options, timezone):
            notes, feeds = list[Note](), set[str]()
            for part in parts:
                if format_name not in contents.formats:
                    contents.formats.append(format_name)
                if isinstance(part, Document):
                    contents.documents.append(part)
                elif isinstance(part, Note):
                    notes.append(part)
                elif isinstance(part, Proposal):
                    contents.proposals.append(part)
                elif len(part):
                    gathering.add(part)
                    feeds.add(part.feed)
            notes = [replace(note, warning=True) if note.blocking and feeds else note for note in notes]
            contents.notes.extend(notes)
            beside.update(() if any(feeds) else notes)
    series = gathering.series(options.duplicates)
    if not series and not contents.documents:
        causes = [note.text for note in contents.notes if note.blocking]
        doubts = "".join(f". {note.text}" for note in contents.notes if note.warning)
        raise InputError(causes[0] if causes else f"{source.name}: the file holds no values{doubts}")
    # A read-me or a sheet of remarks beside the data does not hold the data up. A sheet of values warns.
    usable = any(part.feed for part in series) or any(document.facts for document in contents.documents)
    notes = [replace(note, blocking=False) if usable and note in beside else note for note in contents.notes]
    return replace(contents, series=series, notes=list(dict.fromkeys(notes)))


def _read_file(source: SourceFile, options: DataOptions, timezone: tzinfo | None) -> Iterator[_Reading]:
    if is_parquet(source):
        yield _read_table(parquet_table(source, options), options, timezone)
        return
    head = head_text(source)
    for name, pattern, reader in FILE_FORMATS:
        if re.search(pattern, head):
            yield name, _function(reader)(source, options, timezone)
            return
    refuse_foreign(source.name, head)
    if head.lstrip().startswith(("<", "{")):
        raise InputError(f"{source.name}, line 1: not a table, nor a document of a known kind")
    for sheet in read_sheets(source, options):
        for name, test, reader in SHEET_FORMATS:
            if _function(test)(sheet):
                yield name, _function(reader)(sheet, options)
                break
        else:
            for table in sheet_tables(sheet, tuple(options.columns), options):
                yield _read_table(table, options, timezone)


def _function(name: str) -> Any:
    return resolve_name(f"{__package__}.{name}")


def _read_table(table: TextTable, options: DataOptions, timezone: tzinfo | None) -> _Reading:
    if not len(table):
        empty = Note(str(table.error(None, "there are no rows below the header")), blocking=True)
        return "table", [] if table.report else [empty]
    if options.driver or set(SESSION_KEYS) & set(options.columns.values()):
        return "EV sessions", read_sessions(table, options, timezone)
    if FEED_OF_SERIES.keys() & options.columns.values():
        return "table", read_or_propose(table, options, timezone)
    keys = [name_key(label) for label in table.labels]
    for name, columns, reader in TABLE_FORMATS:
        if all(any(re.fullmatch(column, key) for key in keys) for column in columns.split()):
            return name, _function(reader)(table, options, timezone)
    if table.report or table.has("SETTLEMENTDATE", "DUID") or table.has("SETTLEMENTDATE", "REGIONID"):
        return "AEMO report", [
            Document("AEMO table that no run reads", {"table": table.report, "rows": len(table)})
        ]
    return "table", read_or_propose(table, options, timezone)
