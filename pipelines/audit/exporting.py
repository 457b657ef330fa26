"""Writing one aggregator's record of a period as a signed file."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile

from domain.accounting.entries import Book
from domain.core.errors import Failure, InputError
from domain.core.events import OPERATOR
from persistence.ledger.array_codec import npy_file, plain
from persistence.ledger.arrays import ArrayReader, DamagedArray, DamagedRecord, referenced_arrays
from persistence.ledger.filters import EventFilter
from persistence.ledger.ledger import Ledger
from persistence.ledger.rows import party_tag
from persistence.signing.checkpoint_store import Checkpoint, CheckpointStore, own_keys
from persistence.signing.checkpoints import checkpoint_ledger
from persistence.signing.continuations import continuing
from persistence.signing.tree import StoredTree
from pipelines.audit import file_format
from pipelines.audit.contents import ListedEvents
from pipelines.audit.file_format import Manifest, Stretch
from pipelines.audit.proof import ShownTree, make_proof
from pipelines.engine.model import View
from pipelines.queries.history import Selection
from pipelines.queries.table_files import output_file, write_csv
from pipelines.queries.tables import GENERAL_TABLES, ExportTable, strategy_tables

# An auditor's copy of the checkpoints is seldom older than this many.
_RECENT_CHECKPOINTS = 72


@dataclass(frozen=True)
class Exported:
    """What went into an audit file."""

    manifest: Manifest
    events: int  # shown in full
    arrays: int


def export_audit(
    ledger: Ledger, selection: Selection, path: Path, held: Sequence[Checkpoint] = ()
) -> Exported:
    """Write the selected aggregator's signed audit file, which can be compared with the `held` checkpoints too.

    The ledger is signed at its head first, so the file also answers for late corrections.
    """
    if selection.reader == OPERATOR:
        raise InputError("an audit file is for one aggregator")
    view, store, signer = selection.view(ledger), CheckpointStore(), own_keys().signer()
    with output_file(path) as staging, staging.open("w+b") as file:
        manifest = Manifest(
            format=file_format.FORMAT,
            portfolio=view.portfolio.name,
            aggregator=selection.reader,
            period_start=view.interval.start,
            period_end=view.interval.end,
            checkpoint=checkpoint_ledger(ledger, store, signer)[0],
            handovers=tuple(store.handovers()),
        )
        view = replace(selection, period=view.interval, head=manifest.checkpoint.position).view(ledger)
        with ZipFile(file, "w", ZIP_DEFLATED) as zip_file:
            zip_file.comment = b"0" * file_format.SIGNATURE_LENGTH
            exported = _Writer(zip_file, ledger, manifest, view, held).write(
                _likely_held(store, manifest.checkpoint)
            )
        signature = signer.sign(file_format.signed_message(file))
        file.seek(-file_format.SIGNATURE_LENGTH, 2)
        file.write(signature.encode())
    return exported


def _likely_held(store: CheckpointStore, own: Checkpoint) -> list[int]:
    """The positions at which an auditor's copy of the checkpoints may end: lately, or at the upgrade from 1.0."""
    earlier = [position for position in store.positions(own.ledger) if position < own.position]
    return list(filter(None, [store.last_without_root(own.ledger), *earlier[-_RECENT_CHECKPOINTS:]]))


class _Writer:
    def __init__(
        self, zip_file: ZipFile, ledger: Ledger, manifest: Manifest, view: View, held: Sequence[Checkpoint]
    ) -> None:
        self._zip, self._ledger, self._manifest, self._view = zip_file, ledger, manifest, view
        self._tree, self._held = StoredTree(ledger), held
        for other in held:
            continuing(self._tree, other, manifest.checkpoint)
        # A checkpoint of release 1.0 signed only the chain, so nothing short of that can be compared with it.
        chained_to = max((other.position for other in held if not other.root), default=0)
        self._contents = ListedEvents(ledger, self._tree, manifest, view, chained_to)
        self._shown = 0
        self._hashes: dict[int, bytes] = {}  # as the lines give them
        self._array_users: dict[str, str] = {}

    def write(self, checkpoints: Sequence[int]) -> Exported:
        view, contents, signed = self._view, self._contents, self._manifest.checkpoint
        shown = {
            *checkpoints,
            *(other.position for other in self._held),
            signed.position,
        }
        proof = make_proof(self._tree, signed.position, contents.stretches, contents.summaries, shown)
        self._zip.writestr(file_format.MANIFEST, self._manifest.model_dump_json(indent=2))
        self._zip.writestr(file_format.SETTINGS, view.portfolio.model_dump_json(indent=2))
        self._zip.writestr(file_format.PROOF, proof.model_dump_json())
        with (
            self._zip.open(file_format.CHAIN, "w", force_zip64=True) as member,
            io.BufferedWriter(member) as chain,
        ):
            for stretch in proof.stretches:
                chain.writelines(self._lines(stretch))
        # So that damage is not signed.
        if not ShownTree(proof, signed.position, self._hashes).matches(signed):
            raise self._damaged()
        for name, general in GENERAL_TABLES.items():
            self._write_table(name, general.of(general.read(self._ledger, view), view, tuple(Book)))
        for name, rows in strategy_tables(view).items():
            self._write_table(name, ExportTable(rows(view)))
        self._write_arrays()
        return Exported(self._manifest, self._shown, len(self._array_users))

    def _write_table(self, name: str, table: ExportTable) -> None:
        member = self._zip.open(file_format.table_member(name), "w", force_zip64=True)
        with io.TextIOWrapper(member, "utf-8", newline="") as text:
            write_csv(table, text)

    def _lines(self, stretch: Stretch) -> Iterator[bytes]:
        position, previous, own_tags = (
            stretch.first - 1,
            bytes.fromhex(stretch.previous),
            self._manifest.own_tags,
        )
        for row in self._ledger.rows(EventFilter(positions=range(stretch.first, stretch.last + 1))):
            position += 1
            previous = self._hashes[position] = row.expected_hash(previous, row.content_hash())
            if party_tag(row.envelope.portfolio, row.envelope.party) not in own_tags:
                yield file_format.hidden_line(row)
                continue
            if is_full := self._contents.is_full(row):
                self._shown += 1
                for digest in referenced_arrays(row.payload) if self._contents.has_arrays(row) else ():
                    self._array_users.setdefault(digest, row.label)
            yield file_format.shown_line(row, with_payload=is_full)
        if position != stretch.last:
            raise self._damaged()

    def _write_arrays(self) -> None:
        """In the plain form, which any checker can read."""
        for digest, array in ArrayReader(self._ledger.stored_arrays).each(self._array_users):
            if isinstance(array, DamagedArray):
                raise DamagedRecord(f"{array}; {self._array_users[digest]} uses it")
            self._zip.writestr(file_format.array_member(digest), plain(npy_file(array)), ZIP_STORED)

    def _damaged(self) -> Failure:
        return Failure(f"ledger {self._ledger.name} is damaged; `flexledger verify` says where")
