"""A backtest's inputs, taken from a ledger instead of from files."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path, PurePath
from typing import Any

from domain.assets.events import ReadingsSetAside
from domain.assets.membership import Membership
from domain.core.errors import InputError
from domain.core.events import Fact
from domain.core.input_events import FileIngested, PortfolioConfigured, SeriesPublished
from domain.core.portfolio import Portfolio
from persistence.ledger.appending import Batch
from persistence.ledger.filters import EventFilter
from persistence.ledger.ledger import Ledger
from pipelines.engine.market import Setup
from pipelines.engine.model import View
from pipelines.engine.wiring import find_market
from pipelines.feeds.tabular.source import SourceFile
from pipelines.portfolio.inputs import settings_facts
from pipelines.portfolio.membership import REGISTRATIONS
from pipelines.queries.history import RUN_RECORDS


@dataclass(frozen=True)
class _RecordedSetup(Setup):
    """Loaders run again, since a setting such as a voltage limit is worked into what they yield."""

    recorded: Mapping[str, SourceFile] = field(default_factory=dict)

    def read(self, path: str) -> SourceFile:
        if PurePath(path).name not in self.recorded:
            raise InputError(f"{path}: the ledger holds no such file; use `backtest` to try other inputs")
        return self.recorded[PurePath(path).name]


class RecordedInputs:
    """The homes, files and data that a ledger holds of one portfolio, without its decisions."""

    def __init__(self, ledger: Ledger, view: View) -> None:
        self._registrations: list[Fact[Any]] = []  # with their dates, so that homes move as they did
        self._files: dict[str, Fact[FileIngested]] = {}
        self._named: set[str] = set()  # files that settings have named
        self.data: list[Batch] = []
        self.left_out = Counter[str]()
        name = view.portfolio.name
        rows = ledger.rows(EventFilter(portfolio=name, decided=False, other_types_than=RUN_RECORDS))
        for run, of_run in groupby(rows, key=lambda row: row.run):
            facts = ledger.decode(list(of_run))
            if run.startswith((f"{name}/setup/", f"{name}/restate/")):
                self._note_setup(facts)
            elif run.startswith(f"{name}/ingest/") or all(
                isinstance(f.event, SeriesPublished | ReadingsSetAside) for f in facts
            ):
                self.data.append(Batch(run, name, facts))
            elif run != f"{name}/price-gaps":  # Each backtest treats them anew, under its own settings.
                self.left_out.update(type(fact.event).__name__ for fact in facts)

    def standing_facts(self, portfolio: Portfolio) -> list[Fact[Any]]:
        """The recorded homes and files under these settings, with what the loaders make of them."""
        homes = {name: own.homes for name, own in Membership.of(self._registrations).present().items()}
        files = {
            name: SourceFile(name, b"".join(map(bytes, fact.event.parts)))
            for name, fact in self._files.items()
        }
        # The homes file is the one that no table of settings names.
        homes_file = next((file for name, file in reversed(files.items()) if name not in self._named), None)
        setup = _RecordedSetup(portfolio, Path(), homes, homes_file if homes else None, recorded=files)
        loaded = [fact for loader in find_market(portfolio.market).loaders for fact in loader(setup)]
        return [
            *settings_facts(portfolio),
            *self._registrations,
            *self._files.values(),
            *(fact for fact in loaded if not isinstance(fact.event, REGISTRATIONS)),
        ]

    def _note_setup(self, facts: Sequence[Fact[Any]]) -> None:
        for fact in facts:
            if isinstance(fact.event, FileIngested):
                self._files.pop(fact.event.name, None)
                self._files[fact.event.name] = fact
            elif isinstance(fact.event, REGISTRATIONS):
                self._registrations.append(fact)
            elif isinstance(fact.event, PortfolioConfigured):
                self._named.update(PurePath(text).name for text in _texts_in(fact.event.portfolio.sections))


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _texts_in(inner)
