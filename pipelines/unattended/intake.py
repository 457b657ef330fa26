"""Taking in new files and downloads. A bad one is reported, and keeps no other out."""

import json
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from pathlib import Path

from domain.errors import InputError
from domain.input_events import FileIngested
from domain.intervals import Interval
from pipelines.feeds.live.downloads import Downloads
from pipelines.feeds.live.settings import LiveFeed
from pipelines.feeds.options import DataOptions
from pipelines.feeds.source import SourceFile, read_source
from pipelines.portfolio_file import PortfolioFile
from pipelines.unattended.desk import Desk, accepted_file, state_path, write_state

# A file that changed more recently than this may still be being written.
_SETTLING_SECONDS = 2.0
_POLLED_PERIOD, _POLL_SECONDS = timedelta(days=1), 20.0

Reading = Callable[[], tuple[SourceFile, DataOptions]]


@dataclass
class Intake:
    files: int = 0
    events: int = 0
    problems: list[str] = field(default_factory=list)


def changed_files(path: Path, settling_seconds: float = _SETTLING_SECONDS) -> dict[str, str]:
    """The stamp of each of a portfolio's files that is new or changed since it was last taken in."""
    file, seen = accepted_file(path), _seen(path)
    stamps = {str(watched): _stamp(watched, settling_seconds) for watched in _watched(file)}
    return {name: stamp for name, stamp in stamps.items() if stamp and stamp != seen.get(name)}


def take_in_files(
    desk: Desk, *, everything: bool = False, settling_seconds: float = _SETTLING_SECONDS
) -> Intake:
    """A file that is refused is tried again when it changes, or when the settings or homes do."""
    intake, changed = Intake(), changed_files(desk.path, settling_seconds)
    if changed.keys() & {str(desk.path), str(desk.file().homes_path)}:
        try:
            desk.accept()
            everything, changed = True, changed | changed_files(desk.path, settling_seconds)
        except InputError as error:
            intake.problems.append(f"{error} (the last good settings stay in force)")
    file = desk.file()
    entries = [entry for entry in file.data_files() if everything or str(entry.path) in changed]
    _record(desk, [partial(_read, entry.path, entry.options) for entry in entries], intake)
    watched = set(map(str, _watched(file)))
    seen = {name: stamp for name, stamp in (_seen(desk.path) | changed).items() if name in watched}
    write_state(state_path(desk.path, ".json"), json.dumps(seen))
    return intake


class LivePoller:
    """It keeps its connection, which remembers for how long a service has asked to be left alone."""

    def __init__(self, desk: Desk) -> None:
        self._desk = desk
        self._settings: LiveFeed | None = None
        self._downloads: Downloads | None = None
        self._downloaded: set[str] = set()

    def poll(self) -> Intake:
        file, now = self._desk.file(), self._desk.now()
        if (settings := file.settings(LiveFeed)) != self._settings:
            self._settings = settings
            self._downloads = Downloads(settings, file.portfolio.zone) if settings else None
        if self._downloads is None:
            return Intake()
        if not self._downloaded:
            self._downloaded = _recorded_names(self._desk, file, 3 * _POLLED_PERIOD)
        polled = self._downloads.poll(Interval(now - _POLLED_PERIOD, now), self._downloaded, _POLL_SECONDS)
        intake = Intake(problems=list(polled.failures))
        _record(self._desk, [partial(_as_downloaded, source) for source in polled.files], intake)
        self._downloaded.update(source.name for source in polled.files)
        return intake


def _recorded_names(desk: Desk, file: PortfolioFile, age: timedelta) -> set[str]:
    found = desk.ledger.query(
        "SELECT topic FROM events WHERE ledger_id = %(ledger)s AND portfolio = %(portfolio)s AND type = %(type)s"
        " AND recorded_at > %(since)s",
        portfolio=file.portfolio.name,
        type=FileIngested.__name__,
        since=desk.now() - age,
    )
    return {name for (name,) in found}


def _record(desk: Desk, readings: Sequence[Reading], intake: Intake) -> None:
    if not readings:
        return
    from pipelines.ingestion import ingest
    from pipelines.unattended.registered_homes import InputsForRegisteredHomes

    inputs = InputsForRegisteredHomes(desk.ledger, desk.file())
    for reading in readings:
        try:
            added = ingest(desk.ledger, inputs, [reading()])
        except InputError as error:
            intake.problems.append(str(error))
        else:
            intake.files += added.files
            intake.events += added.events


def _read(path: Path, options: DataOptions) -> tuple[SourceFile, DataOptions]:
    return read_source(path), options


def _as_downloaded(source: SourceFile) -> tuple[SourceFile, DataOptions]:
    return source, DataOptions()


def _watched(file: PortfolioFile) -> list[Path]:
    return [file.path, *filter(None, [file.homes_path]), *(entry.path for entry in file.data_files())]


def _seen(path: Path) -> dict[str, str]:
    record = state_path(path, ".json")
    return json.loads(record.read_text(encoding="utf-8")) if record.exists() else {}


def _stamp(path: Path, settling_seconds: float) -> str | None:
    try:
        status = path.stat()
    except OSError:
        return None
    is_settling = abs(time.time() - status.st_mtime) < settling_seconds
    return None if is_settling else f"{status.st_size}/{status.st_mtime_ns}/{status.st_ino}"
