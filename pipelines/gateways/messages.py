"""A submission as its market wants to read it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from pkgutil import resolve_name
from typing import Any

from domain.event_index import EventIndex
from domain.events import Fact
from domain.intervals import format_utc
from domain.known import Known
from domain.portfolio import Portfolio
from pipelines.gateways.gateway import Message

# By type of submission: its form, and the function from an Outgoing to its documents. Others go as plain JSON.
_FORMATS = {
    "BidSubmitted": ("json", "pipelines.gateways.nem_json:write_submission"),
    "FlexOffered": ("xml", f"{__name__}:_write_uftp"),
}
# By market: a function that refuses a portfolio whose submissions could not be written.
_CHECKS = {"nem": "pipelines.gateways.nem_json:check_portfolio"}


def check_writable(portfolio: Portfolio) -> None:
    if portfolio.market in _CHECKS:
        resolve_name(_CHECKS[portfolio.market])(portfolio)


@dataclass(frozen=True)
class Outgoing:
    reference: str
    fact: Fact[Any]
    recorded_at: datetime
    portfolio: Portfolio
    units: Mapping[str, str]  # what the market calls each aggregator

    @property
    def unit(self) -> str:
        return self.units.get(self.fact.party, self.fact.party)

    def messages(self) -> list[Message]:
        """To be sent in this order. Where there are several, their references are numbered."""
        form, writer = _FORMATS.get(type(self.fact.event).__name__, ("json", f"{__name__}:_write_plainly"))
        documents: list[str] = resolve_name(writer)(self)
        return [
            Message(self.reference + (f"-{number}" if len(documents) > 1 else ""), form, document.encode())
            for number, document in enumerate(documents, start=1)
        ]


def _write_plainly(outgoing: Outgoing) -> list[str]:
    event, interval = outgoing.fact.event, outgoing.fact.interval
    document = {
        "reference": outgoing.reference,
        "type": type(event).__name__,
        "schema_version": event.schema_version,
        "unit": outgoing.unit,
        "zone": outgoing.portfolio.zone,
        "interval_start": format_utc(interval.start),
        "interval_end": format_utc(interval.end),
        "recorded_at": format_utc(outgoing.recorded_at),
        "submission": json.loads(event.model_dump_json(exclude=set(event.unsent_fields))),
    }
    return [json.dumps(document)]


def _write_uftp(outgoing: Outgoing) -> list[str]:
    from pipelines.gateways.uftp import write_messages

    return [xml for _, xml in write_messages(outgoing.fact, Known(EventIndex.of([])))]
