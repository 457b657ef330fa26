"""Operating envelopes from the network operator."""

from typing import Annotated, Any

import numpy as np
import pyarrow as pa
from fastapi import APIRouter
from pydantic import Field

from domain.core.errors import InputError
from domain.core.events import Fact
from ops.api.access import AsNetworkOperator
from ops.api.fields import MAX_ROWS, Amount, Body, Moment, Name
from ops.api.receiving import Recorded, RequiredKey, receive, sender_key
from pipelines.feeds.networks.envelopes import read_envelopes
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.contents import Document
from pipelines.feeds.tabular.options import TableOptions

router = APIRouter(tags=["network"])


class Limit(Body):
    """The most that a home or a bus may export and import.

    With no interval it is a default, which holds where no timed limit does.
    """

    home: Name | None = None
    feeder: Name | None = None
    bus: Name | int | None = None
    interval_start: Moment | None = None
    interval_end: Moment | None = None
    export_limit_kw: Amount | None = None
    import_limit_kw: Amount | None = None


class NetworkLimits(Body):
    """Operating envelopes that are published together."""

    limits: Annotated[list[Limit], Field(min_length=1, max_length=MAX_ROWS, fail_fast=True)]


@router.post("/network-limits")
def network_limits(access: AsNetworkOperator, body: NetworkLimits, key: RequiredKey) -> Recorded:
    """Record operating envelopes, all for homes or all for buses.

    They bind from the next run, and replace earlier limits of their kind.
    """
    if access.portfolio().market != "nem":
        raise InputError("only a NEM portfolio's runs read operating envelopes")
    homes, facts = access.homes(), list[Fact[Any]]()
    for part in read_envelopes(_as_table(body.limits), TableOptions(), None):
        if isinstance(part, Document) and part.facts:
            facts += part.facts(homes)
    return receive(access, sender_key(access, "limits", key), lambda _: facts)


def _as_table(limits: list[Limit]) -> TextTable:
    """So that they meet the same checks as a file of envelopes."""
    rows = [limit.model_dump(mode="json", exclude_none=True) for limit in limits]
    labels = tuple(name for name in Limit.model_fields if any(name in row for row in rows))
    columns = [pa.chunked_array([[str(row.get(label, "")) for row in rows]]) for label in labels]
    # As text, because a table takes the number 0 to mean that it has no line to name.
    places: Any = np.arange(len(rows)).astype(str)
    options = TableOptions(decimal="point")
    return TextTable("request", labels, places, lambda: columns, options, header_line=0, row_word="limit")
