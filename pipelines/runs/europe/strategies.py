"""The strategies `day-ahead` and `flex`."""

from domain.community.settings import CommunitySettings
from domain.intervals import Interval
from domain.portfolio import Portfolio
from pipelines.runs.europe import findings, imbalance, offering, simulated_dso
from pipelines.runs.europe.day_ahead import CLEARING_RUN, DAY_AHEAD_RUN
from pipelines.runs.europe.settlement import settlement_run
from pipelines.runs.europe.spare import HOST
from pipelines.runs.europe.tables import FLEX_TABLES, TABLES
from pipelines.runs.model import RunKind, Scope, Step, Strategy, at_start
from pipelines.runs.redispatch import findings as congestion_findings
from pipelines.runs.redispatch.kinds import congestion_kinds


def _imbalance_intervals(portfolio: Portfolio, period: Interval) -> list[Interval]:
    return period.steps(portfolio.settings(CommunitySettings).imbalance_minutes)


IMBALANCE_RUN = RunKind(
    "imbalance",
    (
        Step("run-devices", imbalance.measure, hindsight=True),
        Step("take-waiting-orders", imbalance.take_orders),
        Step("declare-baseline", simulated_dso.declare_baseline),
        Step("dso-request", simulated_dso.request, Scope.OPERATOR),
        Step("assess", imbalance.assess_and_dispatch),
        Step("offer", offering.offer),
        Step("dso-order", simulated_dso.order, Scope.OPERATOR),
        Step("take-orders", imbalance.take_orders),
    ),
    _imbalance_intervals,
    at_start,
)

DAY_AHEAD = Strategy(
    kinds=(DAY_AHEAD_RUN, CLEARING_RUN, settlement_run()),
    figures=(findings.forecast_errors, findings.operation),
    charts=(findings.charts,),
    tables=TABLES,
)
FLEX = Strategy(
    kinds=(*DAY_AHEAD.kinds, IMBALANCE_RUN, *congestion_kinds(HOST)),
    figures=(*DAY_AHEAD.figures, congestion_findings.figures),
    charts=(*DAY_AHEAD.charts, congestion_findings.charts),
    tables=TABLES | FLEX_TABLES | congestion_findings.TABLES,
    insecurities=(congestion_findings.insecurities,),
)
