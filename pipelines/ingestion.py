"""Recording a portfolio's settings and files as events. Everything is read before anything is stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from domain.assets.homes import Homes
from domain.events import OPERATOR, PUBLIC, Event, Fact
from domain.input_events import AggregatorsListed, FileIngested, HomesRegistered, PortfolioConfigured
from domain.intervals import ALWAYS, Interval
from domain.portfolio import Portfolio
from persistence.appending import Batch, Conflict
from persistence.arrays import ArrayWriter
from persistence.ledger import Ledger
from persistence.rows import Envelope, encode
from pipelines.feeds.homes import read_homes
from pipelines.feeds.options import DataOptions
from pipelines.feeds.publications import to_facts
from pipelines.feeds.reader import read_data
from pipelines.feeds.source import SourceFile, read_source
from pipelines.markets import Setup
from pipelines.portfolio_file import PortfolioFile

Delivery = tuple[SourceFile, DataOptions]


@dataclass(frozen=True)
class Ingested:
    files: int  # that were new
    events: int


class PortfolioInputs:
    """A portfolio's files, turned into facts."""

    def __init__(self, file: PortfolioFile) -> None:
        self.file = file
        self._homes_file = read_source(file.homes_path) if file.homes_path else None
        self.homes: Mapping[str, Homes] = read_homes(self._homes_file) if self._homes_file else {}

    def listed(self) -> list[Delivery]:
        return [(read_source(entry.path), entry.options) for entry in self.file.data_files()]

    def delivery(self, path: Path) -> Delivery:
        """A file named apart from `data` is read like the listed one that has its name, or else plainly."""
        options = (entry.options for entry in self.file.data_files() if entry.path.name == path.name)
        return read_source(path), next(options, DataOptions())

    def standing_facts(self, portfolio: Portfolio) -> list[Fact[Any]]:
        """The settings, the homes, and whatever the market's loaders find."""
        setup = Setup(portfolio, self.file.path.parent, self.homes, self._homes_file)
        loaded = [fact for loader in self.file.market.loaders for fact in loader(setup)]
        sources = [self._homes_file] if self._homes_file else []
        return [
            standing(PortfolioConfigured(portfolio=portfolio), PUBLIC),
            standing(AggregatorsListed(aggregators=tuple(sorted(self.homes))), OPERATOR),
            *(standing(HomesRegistered(homes=homes), name) for name, homes in sorted(self.homes.items())),
            *map(_kept, sources + setup.files_read),
            *loaded,
        ]

    def key(self, source: SourceFile, options: DataOptions) -> str:
        """The same bytes, read the same way for the same homes, are the same delivery."""
        digest = sha256(source.content)
        digest.update(options.model_dump_json(exclude_defaults=True).encode() + self._audience)
        return f"{self.file.portfolio.name}/ingest/{digest.hexdigest()[:32]}"

    def batch(self, source: SourceFile, options: DataOptions, window: Interval | None = None) -> Batch:
        portfolio = self.file.portfolio
        contents = read_data(source, options, portfolio.timezone)
        facts = to_facts(contents, portfolio.zone, self.homes, window, portfolio.currency)
        return Batch(self.key(source, options), portfolio.name, [_kept(source), *facts])

    @cached_property
    def _audience(self) -> bytes:
        digest = sha256(self.file.portfolio.zone.encode())
        for name, homes in sorted(self.homes.items()):
            digest.update(name.encode() + homes.home.tobytes() + homes.profile.tobytes())
        return digest.digest()


def ingest(ledger: Ledger, inputs: PortfolioInputs, deliveries: Sequence[Delivery]) -> Ingested:
    """One transaction. What the ledger already says is left out, so doing it again adds nothing."""
    try:
        return _ingest(ledger, inputs, deliveries)
    except Conflict:
        # Another process recorded one of these files meanwhile, so there is less left to say.
        return _ingest(ledger, inputs, deliveries)


def _ingest(ledger: Ledger, inputs: PortfolioInputs, deliveries: Sequence[Delivery]) -> Ingested:
    portfolio = inputs.file.portfolio
    fresh = {key: delivery for delivery in deliveries if not ledger.receipt(key := inputs.key(*delivery))}
    batches = [inputs.batch(*delivery) for delivery in fresh.values()]
    head_position = ledger.head()[0]
    said = _AlreadySaid(ledger, portfolio.name)
    changes = said.without_repeats(inputs.standing_facts(portfolio))
    batches = [Batch(b.run, b.portfolio, [b.facts[0], *said.without_repeats(b.facts[1:])]) for b in batches]
    if changes:
        batches.insert(0, Batch(f"{portfolio.name}/setup/{head_position}", portfolio.name, changes))
    receipts = ledger.append(batches) if batches else []
    return Ingested(len(fresh), sum(len(receipt.positions) for receipt in receipts if receipt.is_new))


def standing(event: Event, party: str) -> Fact[Any]:
    return Fact(event, ALWAYS, ALWAYS.start, party)


def _kept(source: SourceFile) -> Fact[Any]:
    # A file may hold several aggregators' data, so it is the operator's.
    content = np.frombuffer(source.content, np.uint8)
    return standing(
        FileIngested(name=source.name, sha256=sha256(content).hexdigest(), content=content), OPERATOR
    )


class _AlreadySaid:
    """The last payload under each envelope. Files overlap and grow; only what differs is a new event."""

    def __init__(self, ledger: Ledger, portfolio: str) -> None:
        self._ledger, self._portfolio = ledger, portfolio
        self._pending: dict[Envelope, str] = {}

    def without_repeats(self, facts: Sequence[Fact[Any]]) -> list[Fact[Any]]:
        encoded = [encode(self._portfolio, fact, ArrayWriter()) for fact in facts]
        last = self._stored([envelope for envelope, _ in encoded]) | self._pending
        # Where one envelope has several payloads, they stand or fall together by the last.
        changed = {envelope for envelope, payload in dict(encoded).items() if last.get(envelope) != payload}
        self._pending.update(encoded)
        return [fact for fact, (envelope, _) in zip(facts, encoded, strict=True) if envelope in changed]

    def _stored(self, envelopes: list[Envelope]) -> dict[Envelope, str]:
        ends: dict[tuple[str, str, str], list[Any]] = {}
        for envelope in envelopes:
            ends.setdefault((envelope.type, envelope.topic, envelope.party), []).append(envelope.interval_end)
        return {
            Envelope(*columns): payload
            for (event_type, topic, party), moments in ends.items()
            for *columns, payload in self._ledger.query(
                f"SELECT {', '.join(Envelope._fields)}, payload FROM events WHERE ledger_id = %(ledger)s"
                " AND (portfolio, type, topic, party) = (%(portfolio)s, %(type)s, %(topic)s, %(party)s)"
                " AND interval_end BETWEEN %(first)s AND %(last)s ORDER BY position",
                portfolio=self._portfolio,
                type=event_type,
                topic=topic,
                party=party,
                first=min(moments),
                last=max(moments),
            )
        }
