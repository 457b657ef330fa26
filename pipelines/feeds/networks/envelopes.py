"""Tables of operating envelopes, for homes or for buses."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any, Literal

import numpy as np

from domain.assets.homes import Homes
from domain.core.events import PUBLIC, Fact
from domain.core.intervals import ALWAYS, Interval
from domain.core.records import Flags, Floats, Ints, Texts
from domain.grid.envelopes import Envelopes, node_names
from domain.grid.events import EnvelopesPublished
from pipelines.feeds.homes.homes_file import bus_labels
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.contents import Document, Note, Part
from pipelines.feeds.tabular.options import TableOptions
from pipelines.feeds.tabular.stamps import as_datetime

# Each limit in kW, or in watts under its CSIP-AUS name.
_LIMITS = (("export_limit_kw", "opModExpLimW"), ("import_limit_kw", "opModImpLimW"))
_OTHER_COLUMNS = ("home", "feeder", "bus", "interval_start", "interval_end", "known_at")
_INTERVAL_S, _DAY_S = 300, 86_400


def read_envelopes(table: TextTable, options: TableOptions, timezone: tzinfo | None) -> Iterator[Part]:
    """Export and import limits for homes or for buses. A row with no interval is a default."""
    table.refuse_unknown((*_OTHER_COLUMNS, *_LIMITS[0], *_LIMITS[1]))
    if table.has("home") == table.has("bus"):
        raise table.error(None, "envelopes need a column home or a column bus, but not both")
    start, end, published = (table.times(name, timezone, optional=True) for name in _OTHER_COLUMNS[3:])
    table.refuse(np.isnat(start) != np.isnat(end), "give both ends of the interval, or neither for a default")
    table.refuse(end <= start, "interval_end must be after interval_start")
    start_s, end_s, published_s = (
        np.where(np.isnat(t), 0, t.astype(np.int64)) for t in (start, end, published)
    )
    table.refuse(
        (start_s % _INTERVAL_S > 0) | (end_s % _INTERVAL_S > 0), "times must be on the 5-minute grid"
    )
    limit_kw = np.array(
        [
            np.fmin(table.numbers(kw, np.nan, minimum=0), table.numbers(watts, np.nan, minimum=0) / 1000)
            for kw, watts in _LIMITS
        ]
    )
    table.refuse(np.isnan(limit_kw).all(axis=0), "the row sets neither limit")
    if table.has("home"):
        subject = table.texts("home")
    else:
        subject = node_names(table.texts("feeder", ""), bus_labels(table.texts("bus")))
    controls = _Controls(table, subject, np.isnat(start), start_s, end_s, published_s, limit_kw)
    summary = {"envelopes": len(table), "subjects": len(np.unique(subject))}
    yield Document("operating envelopes", summary, controls.facts)
    if not controls.is_default.any():
        yield Note("No row is a default (with no interval), so there is no limit outside the listed times.")


@dataclass(frozen=True)
class _Controls:
    table: TextTable
    subject: Texts
    is_default: Flags
    start_s: Ints
    end_s: Ints
    published_s: Ints
    limit_kw: Floats

    def facts(self, homes: Mapping[str, Homes]) -> list[Fact[Any]]:
        """A home's envelopes go to its aggregator alone. A bus's are public."""
        applies_to: Literal["home", "bus"] = "home" if self.table.has("home") else "bus"
        if applies_to == "home":
            rows_of = {party: np.isin(self.subject, own.home) for party, own in homes.items()}
        else:
            nodes = [node_names(*own.nodes[:2]) for own in homes.values()]
            rows_of = {PUBLIC: np.isin(self.subject, np.concatenate([np.array([""]), *nodes]))}
        unknown = ~np.any([np.zeros(len(self.table), np.bool_), *rows_of.values()], axis=0)
        if unknown.any():
            where = "in the portfolio is called" if applies_to == "home" else "is on bus"
            raise self.table.error(unknown.argmax(), f"no home {where} {str(self.subject[unknown][0])!r}")
        return [
            self._fact(applies_to, party, rows)
            for party, own in rows_of.items()
            for rows in self._batches(np.flatnonzero(own))
        ]

    def _batches(self, rows: Ints) -> list[Ints]:
        """By publication and day, so that a run loads only what it needs."""
        keys = np.array([self.start_s // _DAY_S, self.is_default, self.published_s])[:, rows]
        order = np.lexsort(keys)
        boundaries = np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1
        return np.split(rows[order], boundaries) if len(rows) else []

    def _fact(self, applies_to: Literal["home", "bus"], party: str, rows: Ints) -> Fact[Any]:
        subjects, subject = np.unique(self.subject[rows], return_inverse=True)
        timed = rows[~self.is_default[rows]]
        start_s, end_s = self.start_s[timed], self.end_s[timed]
        envelopes = Envelopes(
            subjects=subjects, subject=subject, start_s=start_s, end_s=end_s, limit_kw=self.limit_kw[:, rows]
        )
        interval = ALWAYS
        if len(timed):
            interval = Interval(as_datetime(start_s.min()), as_datetime(end_s.max()))
        known_at = as_datetime(self.published_s[rows[0]])
        return Fact(EnvelopesPublished(applies_to=applies_to, envelopes=envelopes), interval, known_at, party)
