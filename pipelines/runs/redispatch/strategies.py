"""The strategy of a portfolio that trades in the congestion market alone."""

from pipelines.runs.model import Step, Strategy
from pipelines.runs.redispatch import findings, idle_homes
from pipelines.runs.redispatch.kinds import Host, congestion_kinds

_IDLE_HOMES = Host(
    spare=idle_homes.spare,
    battery_kw=idle_homes.battery_kw,
    simulation=(Step("run-batteries", idle_homes.run_activated_batteries, hindsight=True),),
    settlement_kind="settlement",
)

AUCTION = Strategy(
    kinds=congestion_kinds(_IDLE_HOMES),
    figures=(findings.figures,),
    charts=(findings.charts,),
    insecurities=(findings.insecurities,),
    tables=findings.TABLES,
)
