"""Checking an audit file with a public key and no database."""

import csv
import io
import re
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO
from zipfile import BadZipFile, ZipFile

from domain.accounting.entries import Book
from domain.accounting.events import EntriesPosted
from domain.accounting.terms import settings_at
from domain.core.errors import InputError
from domain.core.event_index import EventIndex
from domain.core.events import Fact
from domain.core.input_events import PortfolioConfigured
from domain.core.known import Header, Known, Stream
from domain.core.run_events import RunCompleted
from persistence.ledger.arrays import ArrayReader, DamagedArray, StoredArray, referenced_arrays
from persistence.ledger.fact_cache import FactCache
from persistence.ledger.rows import Row, decode_rows, first_hash, link
from persistence.signing.checkpoint_store import CheckpointStore
from persistence.signing.keys import is_signed, with_successors
from pipelines.audit import file_format
from pipelines.audit.file_format import Manifest, Proof, Stretch
from pipelines.audit.held_checkpoints import Compared, compare, genuine_checkpoints
from pipelines.audit.proof import AuditFailed, ShownTree, WholeChain, require
from pipelines.engine.model import View
from pipelines.queries.history import StoredEvent
from pipelines.queries.table_files import write_csv
from pipelines.queries.tables import GENERAL_TABLES, ExportTable, Rows, entries_in, statement_lines

_LARGEST_MANIFEST_BYTES = 2**26
_MALFORMED = (
    *(BadZipFile, zlib.error, EOFError, OSError, NotImplementedError, RuntimeError),
    *(ValueError, KeyError, TypeError, AttributeError, OverflowError),
)


class AuditFile:
    """The events of a file that has passed every check."""

    def __init__(self, zip_file: ZipFile, manifest: Manifest) -> None:
        self._zip, self._members, self.manifest = zip_file, set(zip_file.namelist()), manifest
        self.rows: dict[int, Row] = {}  # those shown in full
        # Of every event with a line that is the aggregator's or public, shown in full or not.
        self.index = EventIndex(self.load)
        self.hidden = self.arrays = 0
        self.compared = Compared()
        self._arrays, self._cache = ArrayReader(self.stored_arrays), FactCache()

    def decode(self, rows: Sequence[Row]) -> list[Fact[Any]]:
        """The facts that rows hold, with their arrays read from the file."""
        return decode_rows(rows, self._arrays)

    def load(self, positions: Sequence[int]) -> list[Fact[Any]]:
        """The facts at these positions, in the same order."""
        facts = [self._cache.get(position) or self.decode([self.rows[position]])[0] for position in positions]
        for position, fact in zip(positions, facts, strict=True):
            self._cache.put(position, fact)
        return facts

    def rows_of_period(self, event_type: type[Any]) -> list[Row]:
        """The events of one type that overlap the file's period."""
        period, name = self.manifest.period, event_type.__name__
        return [
            row
            for row in self.rows.values()
            if row.envelope.type == name and file_format.overlaps(row, period)
        ]

    def of_period(self, event_type: type[Any]) -> Iterator[StoredEvent]:
        """The same, with the facts that they hold."""
        return (StoredEvent(row, self.decode([row])[0]) for row in self.rows_of_period(event_type))

    def stored_arrays(self, digests: Collection[str]) -> dict[str, StoredArray]:
        """The stored bytes of arrays, by content hash. One that is missing is left out."""
        members = {digest: file_format.array_member(digest) for digest in digests}
        return {
            digest: StoredArray(self._zip.read(member))
            for digest, member in members.items()
            if member in self._members
        }


@contextmanager
def verified_audit(path: Path, keys: set[str], held: CheckpointStore | None = None) -> Iterator[AuditFile]:
    """Open an audit file, once its signature, chain, arrays, runs and books have been checked.

    Raises AuditFailed at the first fault. `held` are checkpoints that the auditor was given earlier.
    """
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    with file:
        try:
            audit = _verify(file, keys, held)
        except _MALFORMED as error:
            raise AuditFailed(f"it is damaged, or not an audit file: {_first_line(error)}") from error
        yield audit


def _verify(file: BinaryIO, keys: set[str], held: CheckpointStore | None) -> AuditFile:
    zip_file = ZipFile(file)
    with zip_file.open(file_format.MANIFEST) as member:
        manifest = Manifest.model_validate_json(member.read(_LARGEST_MANIFEST_BYTES))
    checkpoint, trusted = manifest.checkpoint, with_successors(keys, manifest.handovers)
    require(not (fault := checkpoint.fault(checkpoint.ledger, trusted)), fault)
    _check_signature(file, checkpoint.key)
    names = zip_file.namelist()
    require(len(set(names)) == len(names), "it holds two members with one name")

    audit, proof = AuditFile(zip_file, manifest), _proof(zip_file, manifest)
    others = genuine_checkpoints(checkpoint, held, trusted) if held else []
    with zip_file.open(file_format.CHAIN) as chain:
        hashes, withheld = _read_chain(audit, proof.stretches, io.BufferedReader(chain))  # type: ignore[type-var]
    has_tree = manifest.format == file_format.FORMAT
    tree = ShownTree(proof, checkpoint.position, hashes) if has_tree else WholeChain(hashes)
    require(tree.matches(checkpoint), f"its events do not lead to {checkpoint.label}")
    audit.compared = compare(checkpoint, others, tree, proof.chained_to)
    if isinstance(tree, ShownTree):
        of_period = sorted(
            position
            for position, row in audit.rows.items()
            if file_format.overlaps(row, manifest.period) and not file_format.is_open_ended(row)
        )
        tree.require_complete(
            manifest, of_period, (each for each in others if each.position <= checkpoint.position)
        )
    _check_arrays(audit, _check_runs(audit, hashes.keys() - withheld.keys(), withheld))
    _check_books(audit, zip_file)
    return audit


def _proof(zip_file: ZipFile, manifest: Manifest) -> Proof:
    signed = manifest.checkpoint
    if manifest.format == file_format.FORMAT:
        require(bool(signed.root), f"{signed.label} signs no tree")
        return Proof.model_validate_json(zip_file.read(file_format.PROOF))
    whole = Stretch(first=1, last=signed.position, previous=first_hash(signed.ledger).hex())
    return Proof(stretches=(whole,), leaves=(), summaries={}, summary_hashes={}, nodes=())


def _check_signature(file: BinaryIO, key: str) -> None:
    content = file_format.signed_message(file)
    signature = file.read().decode("latin-1")
    is_genuine = bool(re.fullmatch("[0-9a-f]+", signature)) and is_signed(content, key, signature)
    require(is_genuine, "it was changed after it was signed")


def _read_chain(
    audit: AuditFile, stretches: Sequence[Stretch], lines: Iterator[bytes]
) -> tuple[dict[int, bytes], dict[int, str]]:
    """Returns each line's hash, and the run of each own or public event whose payload is left out."""
    hashes, withheld = dict[int, bytes](), dict[int, str]()
    own_tags, period, checkpoint = audit.manifest.own_tags, audit.manifest.period, audit.manifest.checkpoint
    unfit = f"its events do not lead to {checkpoint.label}"
    for stretch in stretches:
        previous = bytes.fromhex(stretch.previous)
        for position in range(stretch.first, stretch.last + 1):
            require(bool(line := next(lines, b"")) and position not in hashes, unfit)
            tag, sealed, row, has_payload = file_format.read_line(line, position)
            previous = hashes[position] = link(previous, tag, sealed)
            if row is None:
                require(tag not in own_tags, f"event {position} is public or the aggregator's, but is hidden")
                audit.hidden += 1
                continue
            require(tag in own_tags, f"event {position} is another party's, but is shown")
            said = row.envelope
            header = Header(said.interval_end, said.known_at, position, said.interval_start)
            audit.index.add(Stream(said.type, said.topic, said.party), header)
            if has_payload:
                audit.rows[position] = row
            else:
                require(
                    not file_format.overlaps(row, period),
                    f"event {position} is of the period, but is left out",
                )
                withheld[position] = row.run
    require(next(lines, None) is None, unfit)
    return hashes, withheld


def _check_runs(audit: AuditFile, accounted: set[int], withheld: dict[int, str]) -> set[int]:
    """Returns the positions that the period's runs read. `accounted` are those shown in full, or as another's."""
    incomplete, read = set(withheld.values()), set[int]()
    for row, fact in audit.of_period(RunCompleted):
        require(row.run not in incomplete, f"an event of run {row.run} is left out")
        inputs = fact.event.input_positions()
        require(accounted.issuperset(inputs), f"an event that run {row.run} read is left out")
        read.update(inputs)
    return read


def _check_arrays(audit: AuditFile, read: set[int]) -> None:
    needed = (
        row for row in audit.rows.values() if row.position in read or not file_format.is_open_ended(row)
    )
    digests = {digest for row in needed for digest in referenced_arrays(row.payload)}
    for _, array in ArrayReader(audit.stored_arrays).each(digests):
        if isinstance(array, DamagedArray):
            raise array
    audit.arrays = len(digests)


def _check_books(audit: AuditFile, zip_file: ZipFile) -> None:
    posted = list(audit.of_period(EntriesPosted))
    for row, fact in posted:
        require(all(entry.balanced for entry in fact.event.entries), f"event {row.position} does not balance")
    manifest, known = audit.manifest, Known(audit.index, reader=audit.manifest.aggregator)
    require(bool(known.parties(PortfolioConfigured)), f"the ledger has no portfolio {manifest.portfolio}")
    view = View(settings_at(known), manifest.period, known, (manifest.aggregator,))
    for name, required in file_format.CHECKED_TABLES.items():
        member = file_format.table_member(name)
        given = csv.DictReader(io.StringIO(zip_file.read(member).decode(), newline=""))
        require(set(required) <= set(given.fieldnames or ()), f"{member} lacks a column")
        # A file from another release may have fewer columns or more, so those that both know are compared.
        columns = tuple(
            column for column in GENERAL_TABLES[name].header.split(",") if column in (given.fieldnames or ())
        )
        expected = io.StringIO(newline="")
        write_csv(
            ExportTable(_expected_rows(name, posted, view, by_book="book" in columns), columns), expected
        )
        expected.seek(0)
        follows = [{column: row[column] for column in columns} for row in given] == list(
            csv.DictReader(expected)
        )
        require(follows, f"{member} does not follow from the events")


def _expected_rows(name: str, posted: list[StoredEvent], view: View, *, by_book: bool) -> Rows:
    table = GENERAL_TABLES[name]
    if by_book or name != "statement":
        return table.of(posted, view, tuple(Book)).rows
    # Release 1.0's statement added both books up.
    entries = [entry._replace(book=Book.REAL) for entry in entries_in(posted, view, tuple(Book))]
    return (dict(zip(table.header.split(","), line, strict=True)) for line in statement_lines(entries, view))


def _first_line(error: Exception) -> str:
    return next(iter(str(error).splitlines()), type(error).__name__)
