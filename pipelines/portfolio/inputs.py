"""Turning a portfolio's settings and files into facts, without storing any."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import cached_property, partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from domain.assets.homes import Homes
from domain.assets.membership import Membership, listings
from domain.core.errors import InputError
from domain.core.events import PUBLIC, Fact, standing
from domain.core.input_events import FileIngested, OperatorConfigured, PortfolioConfigured
from domain.core.intervals import ALWAYS, Interval
from domain.core.known import Known
from domain.core.portfolio import Portfolio
from persistence.ledger.appending import Batch
from persistence.ledger.ledger import Ledger
from persistence.ledger.sources import Snapshot
from pipelines.engine.market import Setup
from pipelines.engine.wiring import find_market
from pipelines.feeds.homes.homes_file import read_homes
from pipelines.feeds.publications import to_facts
from pipelines.feeds.reader import read_data
from pipelines.feeds.tabular.contents import Contents
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.source import MIB, SourceFile, read_source
from pipelines.portfolio.file import DataFile, PortfolioFile, market_sections
from pipelines.portfolio.membership import (
    first_start_from,
)

# PostgreSQL holds no value above 1 GB, and each one is whole in memory when it is stored or checked.
_PART_BYTES = 32 * MIB

IncomingFile = tuple[SourceFile, DataOptions]


class PortfolioInputs:
    """A portfolio's files, turned into facts."""

    def __init__(self, file: PortfolioFile) -> None:
        _refuse_split_meters(file.data)
        self.file = file
        self.warnings: list[str] = []
        self._homes_file = read_source(file.homes_path) if file.homes_path else None
        is_start = partial(_is_start, file.portfolio)
        self._registered = (
            read_homes(self._homes_file, file.portfolio.timezone, is_start) if self._homes_file else {}
        )
        self.homes: Mapping[str, Homes] = {name: own.homes for name, own in self._registered.items()}

    def listed(self) -> list[IncomingFile]:
        """Read each file that the portfolio's `data` names, with its options."""
        return [(read_source(entry.path), entry.options) for entry in self.file.data_files()]

    def named(self, path: Path) -> list[IncomingFile]:
        """Read a file named apart from `data`, once for each entry that lists it, or else a file of its name."""
        alike = [entry for entry in self.file.data_files() if entry.path.name == path.name]
        entries = [entry for entry in alike if entry.path.resolve() == path.resolve()] or alike
        if len({entry.path for entry in entries}) > 1 and any(
            each.options != entries[0].options for each in entries
        ):
            raise InputError(
                f"{path}: data lists several files of this name with different settings; give this one an entry"
            )
        source = read_source(path)
        return [(source, entry.options) for entry in entries] or [(source, DataOptions())]

    def standing_facts(self, portfolio: Portfolio) -> list[Fact[Any]]:
        """The settings, the homes, and whatever the market's loaders find."""
        setup = Setup(portfolio, self.file.path.parent, self.homes, self._homes_file)
        loaded = [fact for loader in self.file.market.loaders for fact in loader(setup)]
        sources = [self._homes_file] if self._homes_file else []
        return [
            *settings_facts(portfolio),
            *listings(self._registered, ALWAYS),
            *(standing(own, name) for name, own in self._registered.items()),
            *map(_kept, sources + setup.files_read),
            *loaded,
        ]

    def key(self, source: SourceFile, options: DataOptions) -> str:
        """The run key of a file's ingestion: the file and how it is read, then whom it is read for."""
        digest = source.digest()
        digest.update(
            options.model_dump_json(exclude_defaults=True).encode() + self.file.portfolio.zone.encode()
        )
        return f"{self.file.portfolio.name}/ingest/{digest.hexdigest()[:32]}/{self._audience}"

    def batch(
        self, source: SourceFile, options: DataOptions, membership: Membership, window: Interval | None = None
    ) -> Batch:
        """A file and its facts as one batch, limited to a window if one is given."""
        contents = read_data(source, options, self.file.portfolio.timezone)
        self.warnings += [note.text for note in contents.notes if note.warning]
        return self._batch(source, options, self._facts(contents, membership, window))

    def batch_for_newcomers(
        self, source: SourceFile, options: DataOptions, now: Membership, then: Membership
    ) -> Batch:
        """The batch of a file that was already recorded `then`: its documents, and profiles that have new users.

        Homes' own readings are not read again. They are handed over when a home moves.
        """
        contents = read_data(source, options, self.file.portfolio.timezone)
        facts = []
        for readings in contents.series:
            if readings.feed.startswith("profiles"):
                pairs = readings.subject, readings.start.astype(np.float64)
                before = then.profile_users(*pairs)
                for party, rows in now.profile_users(*pairs).items():
                    if (rows := rows & ~np.asarray(before.get(party, False))).any():
                        own = replace(contents, series=[readings.take(rows)], documents=[])
                        facts += [fact for fact in self._facts(own, now, None) if fact.party == party]
        documents = self._facts(replace(contents, series=[]), now, None)
        return self._batch(source, options, facts + [fact for fact in documents if fact.party in self.homes])

    def _facts(self, contents: Contents, membership: Membership, window: Interval | None) -> list[Fact[Any]]:
        portfolio = self.file.portfolio
        return to_facts(
            contents, portfolio.zone, membership, window, self.file.market.exchange_rates(portfolio)
        )

    def _batch(self, source: SourceFile, options: DataOptions, facts: list[Fact[Any]]) -> Batch:
        return Batch(
            self.key(source, options), self.file.portfolio.name, [_kept(source, source.origin), *facts]
        )

    @cached_property
    def _audience(self) -> str:
        digest = sha256()
        for name, homes in sorted(self.homes.items()):
            digest.update(name.encode() + homes.home.tobytes() + homes.profile.tobytes())
        return digest.hexdigest()[:12]


class InputsForRegisteredHomes(PortfolioInputs):
    """Reads data files for the homes that the ledger holds, and leaves settings and homes as they are."""

    def __init__(self, ledger: Ledger, file: PortfolioFile) -> None:
        registered = Membership(Known(Snapshot(ledger, file.portfolio.name))).present()
        self.file, self.homes = file, {name: own.homes for name, own in registered.items()}
        self.warnings = []

    def standing_facts(self, portfolio: Portfolio) -> list[Fact[Any]]:
        """Nothing, so that what is recorded stays in force."""
        return []


def settings_facts(portfolio: Portfolio) -> list[Fact[Any]]:
    """The settings that every party may read, and those that are the operator's alone."""
    public, private = portfolio.split(market_sections(find_market(portfolio.market)).values())
    withheld = [standing(OperatorConfigured(sections=private))] if private else []
    return [standing(PortfolioConfigured(portfolio=public), PUBLIC), *withheld]


def _refuse_split_meters(entries: Sequence[DataFile]) -> None:
    """Each file's net power would replace the other's."""
    one_way = {}
    for entry in entries:
        directions = {"import_kw", "export_kw"}.intersection(entry.options.columns.values())
        if entry.options.home and len(directions) == 1:
            one_way[entry.options.home, directions.pop()] = entry.path.name
    for (home, direction), name in one_way.items():
        if direction == "import_kw" and (other := one_way.get((home, "export_kw"))):
            raise InputError(
                f"{name} has the import of home {home!r} and {other} its export, so one would replace the other. "
                "Put both columns in one table. If the files are of different periods, map the export to net_kw"
            )


def _is_start(portfolio: Portfolio, moment: datetime) -> bool:
    return first_start_from(portfolio, moment) == moment


def _kept(source: SourceFile, origin: str | None = None) -> Fact[Any]:
    # A file may hold several aggregators' data, so it is the operator's.
    content = np.frombuffer(source.held, np.uint8) if isinstance(source.held, bytes) else source.held.mapped()
    first, *further = np.split(content, range(_PART_BYTES, len(content), _PART_BYTES))
    digest = source.digest().hexdigest()
    return standing(
        FileIngested(
            name=source.name, sha256=digest, content=first, origin=origin, further_parts=tuple(further)
        )
    )
