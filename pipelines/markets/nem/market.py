"""Australia's National Electricity Market."""

from datetime import timedelta

from domain.assets.tariff_settings import TariffSettings
from domain.core.errors import InputError
from domain.core.nem_time import MARKET_TIME_NAME
from domain.grid.settings import FeederSettings
from domain.markets.nem.settings import INTERVAL_MINUTES, AdmmSettings, NemRulesSettings, RollingSettings
from pipelines.engine.market import Market, PriceFeed
from pipelines.fleet.standing_data import check_tariffs, load_devices_if_readable
from pipelines.markets.nem.data_needs import periods_used
from pipelines.markets.nem.network.standing_data import load_network
from pipelines.markets.nem.registration import warn_of_defaults

REGIONS = ("NSW1", "QLD1", "SA1", "TAS1", "VIC1")


def _market_time(zone: str) -> str:
    if zone not in REGIONS:
        raise InputError(f"{zone!r} is not a NEM region; choose from {', '.join(REGIONS)}")
    return MARKET_TIME_NAME


MARKET = Market(
    currency="AUD",
    timezone_name=_market_time,
    default_strategy="elastic",
    sections=(RollingSettings, NemRulesSettings, AdmmSettings, FeederSettings, TariffSettings),
    loaders=(load_network, load_devices_if_readable, check_tariffs, warn_of_defaults),
    history=timedelta(days=15),
    lookahead=timedelta(days=2),
    public_data="nemweb",
    price_feeds=(PriceFeed("nem_dispatch", ("energy_price",), INTERVAL_MINUTES, "rolling"),),
    periods_used=periods_used,
)
