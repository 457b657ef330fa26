"""The tables of markets and strategies. Entries are imported when first used, which keeps commands quick."""

import os
import runpy
from functools import cache
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING
from uuid import uuid4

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

_supplied: dict[tuple[str, str], tuple["Strategy", str]] = {}


def find_market(name: str) -> "Market":
    if name not in MARKETS:
        raise InputError(f"unknown market {name!r}; choose from {', '.join(MARKETS)}")
    return resolve_name(MARKETS[name])


def find_strategy(market: str, name: str) -> "Strategy":
    if name in STRATEGIES[market]:
        return _built_in(market, name)
    # Only the user's environment says which code to load; a ledger or a portfolio never does.
    if (market, name) not in _supplied and (path := os.environ.get("FLEXLEDGER_STRATEGIES")):
        if not Path(path).is_file():
            raise InputError(f"FLEXLEDGER_STRATEGIES: {path} is not a file")
        runpy.run_path(path)
    if (market, name) not in _supplied:
        raise InputError(
            f"market {market} has no strategy {name!r}; choose from {', '.join(STRATEGIES[market])}, "
            "or name the file that supplies it in FLEXLEDGER_STRATEGIES"
        )
    return _supplied[market, name][0]


def supply_strategy(market: str, name: str, strategy: "Strategy") -> None:
    """Make a user's own strategy known to this process."""
    if name in STRATEGIES[market]:
        raise InputError(f"{name!r} is a built-in strategy; give yours another name")
    _supplied[market, name] = strategy, uuid4().hex


def strategy_edition(market: str, name: str) -> str:
    """New each time a user's strategy is supplied, since nothing tells whether its code has changed."""
    return _supplied[market, name][1] if (market, name) in _supplied else ""


@cache
def _built_in(market: str, name: str) -> "Strategy":
    return resolve_name(STRATEGIES[market][name])
