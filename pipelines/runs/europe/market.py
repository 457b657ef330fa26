"""The market "europe": a zone of the coupled day-ahead auction, with its imbalance settlement."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from domain.community.market_rules import MARKET_TIMEZONE
from domain.community.settings import CommunitySettings, DsoSettings
from domain.errors import InputError
from domain.events import Fact
from domain.forecasting.forecast_events import HISTORY
from domain.intervals import ALWAYS
from domain.local_market.settings import LocalMarketSettings
from pipelines.feeds.zones import ENTSOE_CODES, entsoe_code
from pipelines.markets import Market, Setup
from pipelines.runs.redispatch.market import SECTIONS, load_grid


def _timezone_name(zone: str) -> str:
    if entsoe_code(zone) is None:
        raise InputError(f"unknown bidding zone {zone!r}; choose from {', '.join(ENTSOE_CODES)}")
    return MARKET_TIMEZONE.key


def _load_devices(setup: Setup) -> Iterator[Fact[Any]]:
    from pipelines.feeds.devices import read_devices

    if setup.homes_file:
        for aggregator, devices in read_devices(setup.homes_file).items():
            yield Fact(devices, ALWAYS, ALWAYS.start, aggregator)


MARKET = Market(
    currency="EUR",
    timezone_name=_timezone_name,
    default_strategy="flex",
    sections=(CommunitySettings, DsoSettings, LocalMarketSettings, *SECTIONS),
    loaders=(_load_devices, load_grid),
    history=HISTORY + timedelta(days=1),
)
