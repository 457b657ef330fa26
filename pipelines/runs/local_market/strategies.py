"""The strategies `multi-range`, `risk-neutral`, `robust` and `hindsight`: one model under four stances."""

from dataclasses import replace
from functools import partial

from domain.errors import InputError
from domain.local_market.settings import LocalMarketSettings
from pipelines.runs.europe.day_ahead import CLEAR, CLEARING_RUN, DAY_AHEAD_RUN
from pipelines.runs.europe.findings import operation
from pipelines.runs.europe.forecasts import FORECAST_STEPS
from pipelines.runs.europe.imbalance import measure
from pipelines.runs.europe.settlement import settlement_run
from pipelines.runs.europe.tables import TABLES
from pipelines.runs.local_market import findings, recourse
from pipelines.runs.local_market.clearing import CLEAR_CURVES, local_trades
from pipelines.runs.local_market.day_ahead import Stance, bid
from pipelines.runs.local_market.rivals import FORECAST_RIVALS
from pipelines.runs.model import Context, Decisions, RunKind, Step, Strategy

_LONGEST_DAY_HOURS = 25.0


def _risk_neutral(settings: LocalMarketSettings) -> LocalMarketSettings:
    return settings.replace(price_band=0.0, range_weights=(1.0,), risk_weight=0.0)


def _worst_case(settings: LocalMarketSettings) -> LocalMarketSettings:
    hours = _LONGEST_DAY_HOURS
    return settings.replace(range_weights=(1.0,), sell_budget_hours=hours, buy_budget_hours=hours)


def _knowing_everything(step: Step) -> Step:
    def decide(context: Context) -> Decisions:
        if not context.portfolio.backtest:
            raise InputError("strategy hindsight reads the future, so it runs only in a backtest")
        sections, name = context.portfolio.sections, LocalMarketSettings.section
        exact = sections | {name: sections[name] | {"forecast_error": None}}
        return step.decide(
            replace(context, portfolio=context.portfolio.replace(foresight=True, sections=exact))
        )

    return replace(step, decide=decide, hindsight=True)


def _strategy(stance: Stance, hindsight: bool = False) -> Strategy:
    """If its day-ahead run fails, it falls back on a plain wholesale position."""
    bidding = (*FORECAST_STEPS, FORECAST_RIVALS, Step("bid", partial(bid, stance)))
    settlement = settlement_run(
        lambda context: local_trades(context.known, context.interval),
        lambda context: context.settings(LocalMarketSettings).deviation_charge_per_mwh,
    )
    imbalance = (Step("run-devices", measure, hindsight=True), Step("recourse", recourse.dispatch))
    kinds = (
        replace(DAY_AHEAD_RUN, steps=tuple(map(_knowing_everything, bidding)) if hindsight else bidding),
        replace(CLEARING_RUN, steps=(CLEAR, CLEAR_CURVES)),
        replace(settlement, steps=(CLEAR_CURVES, *settlement.steps)),
        RunKind("imbalance", imbalance, recourse.recourse_intervals, lambda _, interval: interval.start),
    )
    return Strategy(
        kinds,
        figures=(findings.figures, operation),
        charts=(findings.charts,),
        tables=TABLES | {"local-curves": findings.curve_rows},
    )


MULTI_RANGE = _strategy(lambda settings: settings)
RISK_NEUTRAL = _strategy(_risk_neutral)
ROBUST = _strategy(_worst_case)
HINDSIGHT = _strategy(_risk_neutral, hindsight=True)
