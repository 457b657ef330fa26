"""Checkpoints as files. The folder holds no key and no event, and is meant to be copied to other hands."""

import json
import os
import re
import time
from bisect import bisect_left
from collections.abc import Callable, Iterable
from hashlib import sha256
from itertools import chain
from pathlib import Path
from typing import Annotated, TypeVar
from urllib.parse import quote

from pydantic import Field, ValidationError

from domain.core.errors import Failure, InputError
from domain.core.records import Record, added_field
from persistence.files import home_directory, write_whole
from persistence.signing.keys import Handover, KeyRing, Signer, is_signed, message, now_text, with_successors

R = TypeVar("R", bound=Record)

_LONGEST_FOLDER_NAME = 150
_FILE_NAME = re.compile(r"[0-9]{12}.*\.json")


Hash = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]


class Continuation(Record):
    """The proof that a checkpoint continues the one at an earlier position. It needs no signature."""

    position: int
    proof: tuple[Hash, ...]
    # Release 1.0 signed no root, so of its checkpoints the proof is that their event is a leaf of the tree.
    leaf: bool = added_field(False)
    summary_hash: Hash | None = added_field()  # if that leaf holds one


class Checkpoint(Record):
    """A signed statement of a ledger's first `position` events: the last one's hash, and their tree's root."""

    ledger: str
    position: int
    hash: str
    signed_at: str
    key: str
    signature: str
    root: Hash | None = added_field()  # release 1.0 signed none
    # Of the events since the checkpoint before. A later summary that denies one of these is thereby shown false.
    summaries: dict[int, str] = added_field({})
    root_signature: str | None = added_field()
    continues: Continuation | None = added_field()
    handovers: tuple[Handover, ...] = added_field(())  # in a copy that is to stand alone

    @classmethod
    def signed(
        cls,
        signer: Signer,
        ledger: str,
        position: int,
        event_hash: bytes,
        root: bytes,
        summaries: dict[int, str],
    ) -> "Checkpoint":
        """A new checkpoint, signed now. Its first signature is the one that programs written for 1.0 check."""
        unsigned = cls(
            ledger=ledger,
            position=position,
            hash=event_hash.hex(),
            signed_at=now_text(),
            key=signer.key,
            signature="",
            root=root.hex(),
            summaries=summaries,
        )
        return unsigned.replace(
            signature=signer.sign(unsigned._message()), root_signature=signer.sign(unsigned._root_message())
        )

    @property
    def label(self) -> str:
        """How a message refers to it."""
        return f"the checkpoint of {self.signed_at} at event {self.position}"

    def fault(self, ledger: str, trusted: set[str]) -> str:
        """Why it cannot be believed, or nothing."""
        if self.key not in trusted:
            return f"{self.label} is signed by a key that is not trusted, {self.key}"
        if not is_signed(self._message(), self.key, self.signature) or (
            self.root and not is_signed(self._root_message(), self.key, self.root_signature or "")
        ):
            return f"{self.label} does not match its signature"
        return "" if self.ledger == ledger else f"{self.label} is of another ledger, {self.ledger}"

    def _message(self) -> bytes:
        return message("checkpoint", self.ledger, self.position, self.hash, self.signed_at)

    def _root_message(self) -> bytes:
        summaries = chain.from_iterable(sorted(self.summaries.items()))
        return message("tree", self.ledger, self.position, self.hash, self.signed_at, self.root, *summaries)


def read_checkpoint(path: Path) -> Checkpoint:
    """The checkpoint in a file that a user names."""
    try:
        return _read(path, Checkpoint)
    except Failure as fault:
        raise InputError(str(fault)) from fault


def file_bytes(record: Record) -> bytes:
    """A checkpoint or a handover as its file holds it."""
    return f"{record.model_dump_json(indent=2)}\n".encode()


def own_keys() -> KeyRing:
    """This installation's signing keys, under FLEXLEDGER_HOME."""
    return KeyRing(home_directory() / "keys")


class CheckpointStore:
    """A folder of checkpoints and handovers: by default FLEXLEDGER_CHECKPOINTS, or one under the home."""

    def __init__(self, folder: Path | None = None) -> None:
        configured = os.environ.get("FLEXLEDGER_CHECKPOINTS")
        self.folder = folder or (
            Path(configured).expanduser() if configured else home_directory() / "checkpoints"
        )

    @classmethod
    def holding(cls, path: Path, checkpoint: Checkpoint) -> "CheckpointStore | None":
        """The folder of checkpoints that a checkpoint's file lies in, if it does."""
        own = path.resolve().parent
        store = cls(own.parent.parent)
        return store if store._folder_of(checkpoint.ledger) == own else None

    def add(self, checkpoint: Checkpoint) -> None:
        """Write a checkpoint as a file named after its position. One of release 1.0 there is kept."""
        path = self._folder_of(checkpoint.ledger) / f"{checkpoint.position:012}.json"
        _write(path.with_suffix(".tree.json") if path.exists() else path, checkpoint)

    def positions(self, ledger: str) -> list[int]:
        """Where a ledger has checkpoints, in order, without reading them."""
        return [position for position, _ in self._files(ledger)]

    def of_ledger(
        self, ledger: str, wanted: Callable[[int], bool] = lambda position: True
    ) -> list[Checkpoint]:
        """A ledger's checkpoints, or those at the wanted positions, oldest first."""
        folder = self._folder_of(ledger)
        return [
            _read(folder / name, Checkpoint) for position, name in self._files(ledger) if wanted(position)
        ]

    def latest(self, ledger: str) -> Checkpoint | None:
        """A ledger's newest checkpoint, if it has any."""
        names = self._names(ledger)
        return _read(self._folder_of(ledger) / max(names), Checkpoint) if names else None

    def last_without_root(self, ledger: str) -> int:
        """The position of the last checkpoint that release 1.0 made, or 0."""
        folder, files = self._folder_of(ledger), self._files(ledger)
        count = bisect_left(files, True, key=lambda file: bool(_read(folder / file[1], Checkpoint).root))
        return files[count - 1][0] if count else 0

    def set_aside(self, ledger: str) -> None:
        """Move a dropped backtest's checkpoints away, since its name may be used again."""
        folder = self._folder_of(ledger)
        if folder.exists():
            (self.folder / "dropped").mkdir(exist_ok=True)
            folder.rename(self.folder / "dropped" / f"{folder.name}-{time.time_ns()}")

    def handovers(self) -> list[Handover]:
        """Each change of signing key, oldest first."""
        return [_read(path, Handover) for path in sorted((self.folder / "handovers").glob("[0-9]*.json"))]

    def rotate(self, keys: KeyRing) -> Handover:
        """Replace the signing key, and store the old key's statement of its successor."""
        with keys.rotation() as (number, handover):
            _write(self.folder / "handovers" / f"{number:04}.json", handover)
        return handover

    def _files(self, ledger: str) -> list[tuple[int, str]]:
        return [(int(name[:12]), name) for name in sorted(self._names(ledger))]

    def _names(self, ledger: str) -> list[str]:
        folder = self._folder_of(ledger)
        # Years of hourly checkpoints are too many to make a Path of each.
        return list(filter(_FILE_NAME.fullmatch, os.listdir(folder))) if folder.is_dir() else []  # noqa: PTH208

    def _folder_of(self, ledger: str) -> Path:
        name = quote(ledger, safe="").replace(".", "%2E")
        if len(name) > _LONGEST_FOLDER_NAME:
            name = f"{name[:_LONGEST_FOLDER_NAME]}-{sha256(name.encode()).hexdigest()[:16]}"
        return self.folder / "ledgers" / name


def trusted_keys(
    keys: set[str], store: CheckpointStore | None, checkpoints: Iterable[Checkpoint]
) -> set[str]:
    """These keys and their successors, by a folder's handovers and by those that copies of checkpoints carry."""
    carried = (handover for checkpoint in checkpoints for handover in checkpoint.handovers)
    return with_successors(keys, [*(store.handovers() if store else ()), *carried])


def _write(path: Path, record: Record) -> None:
    write_whole(path, file_bytes(record), 0o644)


def _read(path: Path, record_type: type[R]) -> R:
    try:
        # Editors and shells on Windows may have saved it with a byte-order mark, or as UTF-16.
        return record_type.model_validate(json.loads(path.read_bytes()))
    except OSError as error:
        raise Failure(f"{path}: {error.strerror}") from error
    except ValidationError as error:
        first = error.errors()[0]
        cause = f"{'.'.join(map(str, first['loc'])) or 'its content'}: {first['msg']}"
    except (ValueError, RecursionError) as error:
        cause = f"it is not JSON: {error}"
    raise Failure(f"{path} is damaged, or not a {record_type.__name__.lower()} ({cause})")
