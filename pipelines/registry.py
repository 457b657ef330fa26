"""The tables of markets and strategies. Entries are imported when first used, which keeps commands quick."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

from domain.errors import InputError

if TYPE_CHECKING:
    from pipelines.markets import Market
    from pipelines.runs.model import Strategy

MARKETS = {
    "nem": "pipelines.runs.nem.market:MARKET",
    "europe": "pipelines.runs.europe.market:MARKET",
    "redispatch": "pipelines.runs.redispatch.market:MARKET",
}

STRATEGIES = {
    "nem": {
        "energy-only": "pipelines.runs.nem.strategies:ENERGY_ONLY",
        "sequential": "pipelines.runs.nem.strategies:SEQUENTIAL",
        "inelastic": "pipelines.runs.nem.strategies:INELASTIC",
        "elastic": "pipelines.runs.nem.strategies:ELASTIC",
        "perfect": "pipelines.runs.nem.strategies:PERFECT",
        "admm": "pipelines.runs.nem.admm:ADMM",
    },
    "europe": {
        "day-ahead": "pipelines.runs.europe.strategies:DAY_AHEAD",
        "flex": "pipelines.runs.europe.strategies:FLEX",
        "multi-range": "pipelines.runs.local_market.strategies:MULTI_RANGE",
        "risk-neutral": "pipelines.runs.local_market.strategies:RISK_NEUTRAL",
        "robust": "pipelines.runs.local_market.strategies:ROBUST",
        "hindsight": "pipelines.runs.local_market.strategies:HINDSIGHT",
    },
    "redispatch": {
        "auction": "pipelines.runs.redispatch.strategies:AUCTION",
    },
}

# Tables that any portfolio may have, whatever its market.
COMMON_SECTIONS = (
    "pipelines.feeds.live.settings:LiveFeed",
    "domain.trading.settings:TradingSettings",
    "pipelines.operations_settings:OperationsSettings",
)

_supplied: dict[tuple[str, str], "Strategy"] = {}


def find_market(name: str) -> "Market":
    if name not in MARKETS:
        raise InputError(f"unknown market {name!r}; choose from {', '.join(MARKETS)}")
    return resolve_name(MARKETS[name])


def find_strategy(market: str, name: str) -> "Strategy":
    if (market, name) in _supplied:
        return _supplied[market, name]
    if name not in STRATEGIES[market]:
        raise InputError(
            f"market {market} has no strategy {name!r}; choose from {', '.join(STRATEGIES[market])}"
        )
    return resolve_name(STRATEGIES[market][name])


def supply_strategy(market: str, name: str, strategy: "Strategy") -> None:
    """Make a user's own strategy known to this process."""
    if name in STRATEGIES[market]:
        raise InputError(f"{name!r} is a built-in strategy; give yours another name")
    _supplied[market, name] = strategy
