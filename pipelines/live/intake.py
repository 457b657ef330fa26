"""Taking in new files and downloads. A bad one is reported, and keeps no other out."""

import json
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

from domain.core.errors import InputError
from domain.core.input_events import FileIngested
from domain.core.intervals import Interval
from persistence.ledger.filters import EventFilter
from persistence.ledger.queries import position_at, topics
from pipelines.feeds.downloads.downloads import Downloads
from pipelines.feeds.downloads.settings import LiveFeed
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.source import SourceFile, read_source
from pipelines.live.live_portfolio import (
    LivePortfolio,
    accepted_file,
    has_been_accepted,
    state_path,
    write_state,
)
from pipelines.portfolio.file import PortfolioFile

logger = logging.getLogger(__name__)

# A file that changed more recently than this may still be being written.
_SETTLING_SECONDS = 2.0
# What mends refused settings may be a file that only they name, such as a feeder's.
_RETRY_SECONDS = 15
_POLLED_PERIOD = timedelta(days=1)

# Gives a file once for each way in which it is to be read.
Reading = Callable[[], list[tuple[SourceFile, DataOptions]]]


@dataclass
class Intake:
    """How many files and events were recorded, and why others were not."""

    files: int = 0
    events: int = 0
    problems: list[str] = field(default_factory=list)


def changed_files(path: Path, settling_seconds: float = _SETTLING_SECONDS) -> dict[str, str]:
    """The stamp of each of a portfolio's files that is new or changed since it was last taken in."""
    file, seen = accepted_file(path), _state(path, ".json")
    stamps = {str(watched): _stamp(watched, settling_seconds) for watched in _watched(file)}
    return {name: stamp for name, stamp in stamps.items() if stamp and stamp != seen.get(name)}


def take_in_settings(
    live: LivePortfolio, *, restarting: bool = False, settling_seconds: float = _SETTLING_SECONDS
) -> str:
    """Accept the portfolio's file and its homes if they have changed. Returns why they are refused, if they are.

    Only a first start raises the error, since it has no good settings to go on with.
    """
    last = _state(live.path, ".settings")
    stamps = [
        _stamp(path, settling_seconds) if path.exists() else "missing"
        for path in _settings_paths(live.file())
    ]
    refusal: str = last.get("refusal", "")
    is_due = stamps != last.get("stamps") or (refusal and abs(time.time() - last["tried_s"]) > _RETRY_SECONDS)
    if restarting or (is_due and all(stamps)):
        try:
            live.accept(restarting=restarting)
            refusal = ""
        except InputError as error:
            if restarting and not has_been_accepted(live.path):
                raise
            refusal = f"{error} (the last good settings stay in force)"
        tried = {"stamps": stamps, "refusal": refusal, "tried_s": time.time()}
        write_state(state_path(live.path, ".settings"), json.dumps(tried))
    return refusal


def take_in_files(
    live: LivePortfolio, *, everything: bool = False, settling_seconds: float = _SETTLING_SECONDS
) -> Intake:
    """Record a portfolio's new and changed files.

    A file that is refused is tried again when it changes, or when the settings or homes do.
    """
    intake, changed = Intake(), changed_files(live.path, settling_seconds)
    if changed.keys() & set(map(str, _settings_paths(live.file()))):
        if refusal := take_in_settings(live, settling_seconds=settling_seconds):
            intake.problems.append(refusal)
        else:
            everything, changed = True, changed | changed_files(live.path, settling_seconds)
    file = live.file()
    # A file that several entries list is recorded, or refused, under all of them together.
    listed = defaultdict[Path, list[DataOptions]](list)
    for entry in file.data_files():
        if everything or str(entry.path) in changed:
            listed[entry.path].append(entry.options)
    causes = _record(live, [partial(_read, *each) for each in listed.items()], intake)
    watched = set(map(str, _watched(file)))
    refused = _state(live.path, ".refused") | dict(zip(map(str, listed), causes, strict=True))
    write_state(
        state_path(live.path, ".refused"),
        json.dumps({name: cause for name, cause in refused.items() if cause and name in watched}),
    )
    seen = {name: stamp for name, stamp in (_state(live.path, ".json") | changed).items() if name in watched}
    write_state(state_path(live.path, ".json"), json.dumps(seen))
    return intake


def refusals(path: Path) -> list[str]:
    """Why a portfolio's settings, and each of its data files that is still there, were last refused."""
    of_data = [cause for name, cause in _state(path, ".refused").items() if Path(name).exists()]
    return list(filter(None, [_state(path, ".settings").get("refusal"), *of_data]))


class LivePoller:
    """Downloads a portfolio's `[live_feed]`.

    It keeps its connection, which remembers for how long a service has asked to be left alone.
    """

    def __init__(self, live: LivePortfolio) -> None:
        self._live = live
        self._settings: LiveFeed | None = None
        self._downloads: Downloads | None = None
        self._downloaded: set[str] = set()

    def poll(self) -> Intake:
        """Download and record what is new of the last day."""
        file, now = self._live.file(), self._live.now()
        if (settings := file.settings(LiveFeed)) != self._settings:
            # Settings that fail here are not kept, so that each poll fails and an alert is raised.
            downloads = Downloads(settings, file.portfolio.zone) if settings else None
            if self._downloads:
                self._downloads.close()
            self._settings, self._downloads = settings, downloads
        if self._downloads is None:
            return Intake()
        if not self._downloaded:
            self._downloaded = _recorded_names(self._live, file, 3 * _POLLED_PERIOD)
        polled = self._downloads.poll(Interval(now - _POLLED_PERIOD, now), self._downloaded)
        intake = Intake(problems=list(polled.failures))
        _record(self._live, [partial(_as_downloaded, source) for source in polled.files], intake)
        self._downloaded.update(source.name for source in polled.files)
        return intake


def _recorded_names(live: LivePortfolio, file: PortfolioFile, age: timedelta) -> set[str]:
    ledger = live.ledger
    recent = range(position_at(ledger, live.now() - age) + 1, ledger.head()[0] + 1)
    files = EventFilter(portfolio=file.portfolio.name, types=[FileIngested.__name__], positions=recent)
    return topics(ledger, files)


def _record(live: LivePortfolio, readings: Sequence[Reading], intake: Intake) -> list[str]:
    """Why each was refused; empty for one that was recorded."""
    if not readings:
        return []
    from pipelines.portfolio.ingestion import ingest
    from pipelines.portfolio.inputs import InputsForRegisteredHomes

    inputs = InputsForRegisteredHomes(live.ledger, live.file())
    causes = [""] * len(readings)
    for number, reading in enumerate(readings):
        try:
            added = ingest(live.ledger, inputs, reading(), live.now)
        except InputError as error:
            causes[number] = str(error)
            intake.problems.append(str(error))
        else:
            intake.files += added.files
            intake.events += added.events
            for warning in added.warnings:
                logger.warning("%s", warning)
    return causes


def _read(path: Path, listed: Sequence[DataOptions]) -> list[tuple[SourceFile, DataOptions]]:
    source = read_source(path)
    return [(source, options) for options in listed]


def _as_downloaded(source: SourceFile) -> list[tuple[SourceFile, DataOptions]]:
    return [(source, DataOptions())]


def _settings_paths(file: PortfolioFile) -> list[Path]:
    return [file.path, *filter(None, [file.homes_path])]


def _watched(file: PortfolioFile) -> list[Path]:
    return [*_settings_paths(file), *(entry.path for entry in file.data_files())]


def _state(path: Path, suffix: str) -> dict[str, Any]:
    record = state_path(path, suffix)
    return json.loads(record.read_text(encoding="utf-8")) if record.exists() else {}


def _stamp(path: Path, settling_seconds: float) -> str | None:
    try:
        status = path.stat()
    except OSError:
        return None
    is_settling = abs(time.time() - status.st_mtime) < settling_seconds
    return None if is_settling else f"{status.st_size}/{status.st_mtime_ns}/{status.st_ino}"
