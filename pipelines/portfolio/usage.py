"""Which settings and columns of the homes file each strategy uses. Every built-in strategy needs a line here."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from enum import Flag, auto
from typing import Any, NamedTuple

from domain.core.portfolio import Portfolio
from pipelines.engine.wiring import STRATEGIES

LIMIT_COLUMNS = ("export_limit_kw", "import_limit_kw", "hybrid_kva")
_COLUMN = "column:"


class Does(Flag):
    """What a strategy does, as far as some setting depends on it."""

    NOTHING_MORE = 0
    RESERVE = auto()
    PRICE_FORECASTS = auto()
    VALUE_EACH_HOME = auto()
    NEGOTIATE = auto()
    REDISPATCH = auto()
    IMBALANCE_RUNS = auto()
    ASSESS = auto()
    LOCAL_MARKET = auto()
    PRICE_BAND = auto()
    PRICE_RANGES = auto()
    UNCERTAINTY = auto()


_NEM = Does.REDISPATCH | Does.RESERVE | Does.PRICE_FORECASTS
_PRICED = _NEM | Does.VALUE_EACH_HOME
_LOCAL = Does.REDISPATCH | Does.IMBALANCE_RUNS | Does.LOCAL_MARKET
STRATEGY_DOES = {
    "nem": {
        "energy-only": _PRICED & ~Does.RESERVE,
        "sequential": _PRICED,
        "inelastic": _PRICED,
        "elastic": _PRICED,
        "stochastic": _NEM,
        "perfect": _PRICED & ~Does.PRICE_FORECASTS,
        "admm": _NEM | Does.NEGOTIATE,
    },
    "europe": {
        "day-ahead": Does.NOTHING_MORE,
        "flex": Does.REDISPATCH | Does.IMBALANCE_RUNS | Does.ASSESS,
        "multi-range": _LOCAL | Does.UNCERTAINTY | Does.PRICE_BAND | Does.PRICE_RANGES,
        "robust": _LOCAL | Does.UNCERTAINTY | Does.PRICE_BAND,
        "risk-neutral": _LOCAL | Does.UNCERTAINTY,
        "hindsight": _LOCAL,
    },
    "redispatch": {"auction": Does.REDISPATCH},
}
OWN_STRATEGY_DOES = {"nem": _NEM}


@dataclass(frozen=True)
class Usage:
    """What decides whether a setting is used."""

    portfolio: Portfolio
    columns: Collection[str]  # of the homes file, in which some cell is filled

    def does(self, what: Does) -> bool:
        """Whether the portfolio's strategy does all of this."""
        market, strategy = self.portfolio.market, self.portfolio.strategy
        is_built_in = strategy in STRATEGIES[market]
        return what in (STRATEGY_DOES[market][strategy] if is_built_in else OWN_STRATEGY_DOES[market])

    def has(self, *tables: str) -> bool:
        """Whether the portfolio has any of these tables, which are among those that may be left out."""
        return any(table in self.portfolio.sections for table in tables)

    def value(self, key: str) -> Any:
        """A recorded setting by its dotted name; None if the portfolio has no such table."""
        table, name = key.split(".")
        return self.portfolio.sections.get(table, {}).get(name)


class Rule(NamedTuple):
    """Settings that go unused, when, and why."""

    names: str  # apart by spaces: tables, dotted keys in which * is any name, and columns as `column:NAME`
    is_unused: Callable[[Usage], bool]
    why: str

    @property
    def settings(self) -> list[str]:
        """The tables and dotted keys among its names."""
        return [name for name in self.names.split() if not name.startswith(_COLUMN)]

    @property
    def columns(self) -> list[str]:
        """The columns among its names."""
        return [name.removeprefix(_COLUMN) for name in self.names.split() if name.startswith(_COLUMN)]


def _without(what: Does) -> Callable[[Usage], bool]:
    return lambda usage: not usage.does(what)


def _outside(market: str) -> Callable[[Usage], bool]:
    return lambda usage: usage.portfolio.market != market


def _in_redispatch(usage: Usage) -> bool:
    return usage.portfolio.market == "redispatch"


def _bids_in_redispatch(usage: Usage) -> bool:
    return usage.does(Does.REDISPATCH) and usage.has("grid", "auctioneer")


def _draws_at_random(usage: Usage) -> bool:
    is_misjudged = usage.does(Does.UNCERTAINTY) and bool(usage.value("local_market.forecast_error"))
    return usage.does(Does.LOCAL_MARKET) and (
        is_misjudged or bool(usage.value("local_market.generated_scale"))
    )


def _has_no_real_dso(usage: Usage) -> bool:
    return not (usage.value("dso.domain") or usage.value("dso.contracts"))


def _has_no_limits(usage: Usage) -> bool:
    return not set(LIMIT_COLUMNS).intersection(usage.columns)


_SCENARIOS = "local_market.scenarios local_market.heat_pump_adjustment_per_mwh"

# A name is reported under the first rule that finds it unused, so whole tables come before their keys.
RULES = (
    # The NEM
    Rule("nem_rules", lambda usage: usage.value("rolling.bid_rules") != "nem", 'bid_rules is not "nem"'),
    Rule("admm", _without(Does.NEGOTIATE), "it does not negotiate with the feeder"),
    Rule("admm", lambda usage: not usage.has("feeder"), "there is no [feeder] to negotiate with"),
    Rule("admm.warm_start", lambda usage: usage.value("admm.solver") == "central", 'solver is "central"'),
    Rule(
        "rolling.fcas rolling.contingency_probability nem_rules.units.*.fcas",
        _without(Does.RESERVE),
        "it offers no reserve",
    ),
    Rule("rolling.contingency_probability", lambda usage: not usage.value("rolling.fcas"), "fcas is empty"),
    # Under the NEM's rules it also bounds the plan that is sent for the later periods.
    Rule(
        "rolling.sustain_minutes",
        lambda usage: (
            not (usage.does(Does.RESERVE) and usage.value("rolling.fcas"))
            and usage.value("rolling.bid_rules") != "nem"
        ),
        "it offers no reserve",
    ),
    Rule("rolling.solver", _without(Does.VALUE_EACH_HOME), "it values stored energy in its own way"),
    Rule("rolling.stale_prices_minutes", _without(Does.PRICE_FORECASTS), "it knows the actual prices"),
    Rule(
        "feeder.reactive_support feeder.limits",
        lambda usage: usage.does(Does.NEGOTIATE),
        "it negotiates real power for every step",
    ),
    Rule(
        "operations.participant_id operations.drop_format operations.silent_share live_feed.unit_results",
        _outside("nem"),
        "it does not trade in the NEM",
    ),
    # Europe
    Rule(
        "dso",
        lambda usage: not usage.does(Does.IMBALANCE_RUNS) and _has_no_real_dso(usage),
        "it offers a DSO no flexibility, and only counts what passes a limit",
    ),
    Rule(
        "dso.import_limit_kw dso.export_limit_kw dso.max_price_per_mwh dso.prognosis_tolerance_kw dso.single_option "
        "community.price_rule community.margin_per_mwh",
        _without(Does.IMBALANCE_RUNS),
        "it offers a DSO no flexibility",
    ),
    Rule(
        "community.trade_imbalance community.imbalance_minutes",
        _without(Does.IMBALANCE_RUNS),
        "it makes no imbalance run",
    ),
    Rule(
        "community.imbalance_minutes",
        _without(Does.ASSESS),
        "recourse_minutes in [local_market] times its runs",
    ),
    Rule(
        "trading.min_price_per_mwh trading.max_price_per_mwh",
        lambda usage: usage.portfolio.market == "europe" and not usage.does(Does.IMBALANCE_RUNS),
        "it names no price",
    ),
    Rule(
        "operations.uftp_endpoint operations.uftp_token_url operations.uftp_client_id",
        _outside("europe"),
        "it does not trade with a DSO",
    ),
    # The local market
    Rule("local_market", _without(Does.LOCAL_MARKET), "it does not bid in a local market"),
    Rule(
        "local_market.price_band local_market.risk_weight",
        _without(Does.PRICE_BAND),
        "it plans for one price",
    ),
    Rule(
        "local_market.range_weights local_market.sell_budget_hours local_market.buy_budget_hours",
        _without(Does.PRICE_RANGES),
        "it does not cut the price band into ranges",
    ),
    Rule(
        "local_market.forecast_error local_market.scenarios",
        _without(Does.UNCERTAINTY),
        "it knows what will happen",
    ),
    Rule(
        f"local_market.resale {_SCENARIOS}",
        lambda usage: usage.value("local_market.markets") == "local",
        'markets is "local"',
    ),
    Rule(_SCENARIOS, lambda usage: not usage.value("community.trade_imbalance"), "trade_imbalance is false"),
    Rule("seed", lambda usage: not _draws_at_random(usage), "it draws nothing at random"),
    # Redispatch
    Rule("grid auctioneer redispatch", _without(Does.REDISPATCH), "it does not bid in the redispatch market"),
    Rule("redispatch", lambda usage: not _bids_in_redispatch(usage), "there is no [grid] or [auctioneer]"),
    Rule(
        "redispatch.overload_price_per_mwh", lambda usage: usage.has("auctioneer"), "the auction is another's"
    ),
    Rule("redispatch.home_margin_per_mwh", lambda usage: not usage.columns, "there are no homes"),
    Rule("grid.emergency_rating", lambda usage: not usage.value("grid.n_minus_1"), "n_minus_1 is false"),
    # Backtests
    Rule(
        "backtest.delay_minutes.nem_dispatch backtest.delay_minutes.nem_p5min backtest.delay_minutes.nem_predispatch",
        _outside("nem"),
        "it does not trade in the NEM",
    ),
    Rule(
        "backtest.delay_minutes.day_ahead backtest.delay_minutes.imbalance backtest.delay_minutes.imbalance_estimate",
        _outside("europe"),
        "it does not trade in Europe",
    ),
    Rule(
        "backtest.delay_minutes.imbalance_estimate",
        _without(Does.IMBALANCE_RUNS),
        "it makes no imbalance run",
    ),
    # The redispatch market's zone. Any other gateway writes it into each submission.
    Rule(
        "zone",
        lambda usage: _in_redispatch(usage) and usage.value("trading.gateway") == "paper",
        "it reads no zone's prices",
    ),
    # The homes file. In the NEM, bids are made bus by bus even without a feeder.
    Rule("column:feeder", _outside("nem"), "only the NEM has feeders"),
    Rule(
        "column:bus",
        lambda usage: usage.portfolio.market != "nem" and not _bids_in_redispatch(usage),
        "it trades on no network",
    ),
    Rule(
        "column:ev_* column:heat_pump_* column:building_* column:comfort_*",
        _in_redispatch,
        "it bids only the homes' batteries",
    ),
    Rule(
        "column:tariff column:replacement_cost", _in_redispatch, "it counts only wear_cost_per_mwh as a cost"
    ),
    Rule(
        "column:profile column:pv_kw column:pv_kva column:pv_curtailable",
        lambda usage: _in_redispatch(usage) and _has_no_limits(usage),
        "load and PV bear on a battery only behind a limit or a shared inverter",
    ),
)
