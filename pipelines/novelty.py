"""What is new in a delivery. Files overlap and grow, and saying an old thing again would undo its correction."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from domain.assets.homes import Homes
from domain.events import Fact
from domain.input_events import HomesRegistered
from domain.known import HINDSIGHT, Known, Stream
from persistence.arrays import ArrayWriter
from persistence.ledger import Ledger
from persistence.rows import Envelope, encode
from persistence.sources import Snapshot


class AlreadySaid:
    """The last payload under each envelope."""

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
        ends: dict[tuple[str, str, str], list[datetime]] = {}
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


def after_earlier_readings(snapshot: Snapshot, fact: Fact[Any]) -> Fact[Any]:
    """A meter file dates a reading by its interval, but it revises any that arrived over the API since."""
    if fact.event.topic != "meter":
        return fact
    stream = Stream(type(fact.event).__name__, fact.event.topic, fact.party)
    earlier = snapshot.overlapping(stream, fact.interval, HINDSIGHT)
    return replace(fact, known_at=max([fact.known_at, *(header.known_at for header in earlier)]))


def newcomers(then: Known, homes: Mapping[str, Homes]) -> dict[str, Homes]:
    """The homes with their names and profiles blanked wherever their aggregator had them `then`."""
    found = dict(homes)
    for party, own in homes.items():
        if earlier := then.latest(HomesRegistered, party=party):
            before = earlier.event.homes
            found[party] = own.replace(
                home=np.where(np.isin(own.home, before.home), "", own.home),
                profile=np.where(np.isin(own.profile, before.profile), "", own.profile),
            )
    return found
