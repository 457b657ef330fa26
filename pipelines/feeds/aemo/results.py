"""What AEMO's dispatch gave each unit, from DISPATCHLOAD or a dispatch report's UNIT_SOLUTION."""

from collections.abc import Iterator
from datetime import tzinfo

import numpy as np

from domain.core.events import OPERATOR, Fact
from domain.core.intervals import Interval
from domain.markets.nem.bidding.services import ALL_SERVICES, aemo_name
from domain.markets.nem.events import UnitResultsPublished
from pipelines.feeds.aemo.prices import dispatch_published, interval_ends
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.contents import MINUTE, Document, Part
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.stamps import as_datetime


def read_unit_results(table: TextTable, options: DataOptions, _: tzinfo | None) -> Iterator[Part]:
    """Each unit's target and enablement, as one event for each dispatch interval.

    During an intervention, plant follows run 1. The events are the operator's, since a participant's own
    files hold what is not yet public.
    """
    end = interval_ends(table, "SETTLEMENTDATE", options, 5)
    start_s = (end - 5 * MINUTE).astype(np.int64)
    run = table.integers("INTERVENTION", 0, minimum=0, maximum=1)
    known_s = dispatch_published(table, end, options).astype(np.int64)
    unit, target_mw = table.texts("DUID"), table.numbers("TOTALCLEARED")
    services = tuple(service for service in ALL_SERVICES if table.has(aemo_name(service)))
    enabled_mw = np.reshape(
        [table.numbers(aemo_name(service), 0.0, minimum=0) for service in services],
        (len(services), len(table)),
    ).T
    order = np.lexsort([run, unit, start_s])
    is_last = np.append((np.diff(start_s[order]) != 0) | (unit[order][1:] != unit[order][:-1]), True)
    order = order[is_last]
    starts_s, first = np.unique(start_s[order], return_index=True)

    def facts(_: object) -> Iterator[Fact[UnitResultsPublished]]:
        for seconds, rows in zip(starts_s, np.split(order, first[1:]), strict=True):
            event = UnitResultsPublished(
                unit=unit[rows], target_mw=target_mw[rows], services=services, enabled_mw=enabled_mw[rows]
            )
            interval = Interval.of(as_datetime(seconds), 5)
            yield Fact(event, interval, as_datetime(known_s[rows].max()), OPERATOR)

    yield Document("AEMO unit results", {"rows": len(order), "intervals": len(starts_s)}, facts)
