"""Australia's National Electricity Market."""

from datetime import timedelta

from domain.bidding.rules.settings import NemRulesSettings
from domain.bidding.settings import RollingSettings
from domain.errors import InputError
from domain.grid.settings import FeederSettings
from domain.negotiation.settings import AdmmSettings
from pipelines.markets import Market
from pipelines.runs.nem.network.loading import load_network
from pipelines.runs.redispatch.market import SECTIONS as CONGESTION_SECTIONS
from pipelines.runs.redispatch.market import load_grid

REGIONS = ("NSW1", "QLD1", "SA1", "TAS1", "VIC1")


def _market_time(zone: str) -> str:
    if zone not in REGIONS:
        raise InputError(f"{zone!r} is not a NEM region; choose from {', '.join(REGIONS)}")
    # UTC+10 all year, in every region. The sign in this name is reversed by convention.
    return "Etc/GMT-10"


MARKET = Market(
    currency="AUD",
    timezone_name=_market_time,
    default_strategy="elastic",
    sections=(RollingSettings, NemRulesSettings, AdmmSettings, FeederSettings, *CONGESTION_SECTIONS),
    loaders=(load_network, load_grid),
    history=timedelta(days=15),
    lookahead=timedelta(days=2),
)
