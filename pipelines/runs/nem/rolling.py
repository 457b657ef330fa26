"""The runs of the NEM. Strategies differ only in how they forecast prices and bid."""

from domain.bidding.settings import INTERVAL_MINUTES
from domain.intervals import Interval
from domain.portfolio import Portfolio
from pipelines.runs.model import RunKind, Scope, Step, Strategy, at_end, at_start, with_foresight
from pipelines.runs.nem import bidding, clearing, settlement
from pipelines.runs.nem.charts import rolling_charts
from pipelines.runs.nem.congestion import CONGESTION_KINDS
from pipelines.runs.nem.engine import CLEAR_IN_ENGINE
from pipelines.runs.nem.figures import rolling_figures
from pipelines.runs.nem.home_forecast import forecast_homes
from pipelines.runs.nem.network import findings as network
from pipelines.runs.nem.network.recheck import insecure_bids
from pipelines.runs.nem.network.steps import OFFER, SHAPE, SUPPORT
from pipelines.runs.nem.price_forecast import forecast_prices
from pipelines.runs.nem.reasons import band_reasons
from pipelines.runs.nem.submission import submit
from pipelines.runs.redispatch import findings as congestion


def _dispatch_intervals(portfolio: Portfolio, period: Interval) -> list[Interval]:
    return period.steps(INTERVAL_MINUTES)


def _days_open_to_revision(portfolio: Portfolio, period: Interval) -> list[Interval]:
    # A backtest settles with hindsight, so nothing in it is ever revised.
    return [] if portfolio.backtest else period.local_days(portfolio.timezone)


FORECAST_PRICES = Step("forecast-prices", forecast_prices, Scope.PUBLIC, hindsight=with_foresight)
_FORECAST_HOMES = Step("forecast-homes", forecast_homes, hindsight=with_foresight)
_SECURE_AND_SUBMIT = (SHAPE, Step("submit", submit))
_CLEAR = (CLEAR_IN_ENGINE, Step("clear", clearing.clear, hindsight=True))
_DISPATCH = (Step("dispatch", clearing.dispatch, hindsight=True), SUPPORT)

_CLEARING = RunKind(
    "rolling-clearing",
    (*_CLEAR, *_DISPATCH),
    _dispatch_intervals,
    at_start,
    follows="rolling",
    fallback=_DISPATCH,
)
_DELIVERY = RunKind(
    "rolling-delivery",
    (
        *_CLEAR,  # for a price that came too late to dispatch by
        Step("meter", settlement.meter, hindsight=True),
        Step(settlement.SETTLE, settlement.settle, hindsight=True),
    ),
    _dispatch_intervals,
    at_end,
    follows=_CLEARING.name,
)
_SETTLEMENT = RunKind(
    "settlement",
    (Step(settlement.CORRECT, settlement.correct_day, hindsight=True),),
    _days_open_to_revision,
    at_end,
    revisable=True,
)


def rolling_strategy(bid: Step, prices: Step = FORECAST_PRICES, *, negotiates: bool = False) -> Strategy:
    """`bid` yields OffersMade and BidPrepared to each aggregator.

    One that `negotiates` with the network itself gets no limits for later steps, and offers no reactive power.
    """
    rolling = RunKind(
        "rolling",
        (prices, _FORECAST_HOMES, bid, *(() if negotiates else (OFFER,)), *_SECURE_AND_SUBMIT),
        _dispatch_intervals,
        at_start,
        gate=at_start,
        fallback=(_FORECAST_HOMES, Step("hold", bidding.hold), *_SECURE_AND_SUBMIT),
    )
    return Strategy(
        (rolling, _CLEARING, _DELIVERY, _SETTLEMENT, *CONGESTION_KINDS),
        figures=(rolling_figures, *network.FIGURES, congestion.figures),
        charts=(rolling_charts, *network.CHARTS, congestion.charts),
        tables=network.TABLES | congestion.TABLES,
        insecurities=(insecure_bids, congestion.insecurities),
        reasons=(band_reasons,),
    )
