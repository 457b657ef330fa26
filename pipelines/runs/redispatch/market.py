"""The market "redispatch", and the sections and loader that add congestion to another market."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from domain.errors import InputError
from domain.events import Fact
from domain.redispatch.settings import GridSettings, RedispatchSettings
from pipelines.markets import Market, Setup

SECTIONS = (GridSettings, RedispatchSettings)


def load_grid(setup: Setup) -> Iterator[Fact[Any]]:
    if not setup.portfolio.has(GridSettings):
        if setup.portfolio.market == "redispatch":
            raise InputError("market redispatch needs a [grid] table that names a case")
        return
    from pipelines.runs.redispatch.loading import standing_facts

    yield from standing_facts(setup)


MARKET = Market(
    currency="EUR",
    timezone_name=lambda _zone: "UTC",
    default_strategy="auction",
    sections=SECTIONS,
    loaders=(load_grid,),
    needs_homes=False,
    history=timedelta(days=1),
    lookahead=timedelta(days=1),
)
