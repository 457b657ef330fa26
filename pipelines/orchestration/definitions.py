"""Dagster's entry point. It serves the portfolio files that FLEXLEDGER_PORTFOLIOS lists."""

import os
from collections.abc import Sequence
from pathlib import Path

import dagster as dg

from pipelines.engine.wiring import strategy_of
from pipelines.live.slots import commands
from pipelines.orchestration.checks import check_definitions
from pipelines.orchestration.instance import PORTFOLIOS_VARIABLE
from pipelines.orchestration.lineage import step_specs
from pipelines.orchestration.runs import run_definitions
from pipelines.orchestration.scheduled import Scheduled
from pipelines.orchestration.sensors import failure_hook, feeds_definitions, follow_ups_sensor
from pipelines.orchestration.upkeep import ledger_definitions


def build_definitions(paths: Sequence[Path]) -> dg.Definitions:
    """All assets, jobs, schedules and sensors for these portfolio files."""
    portfolios = [Scheduled.load(path) for path in paths]
    return dg.Definitions.merge(
        *map(_portfolio_definitions, portfolios),
        ledger_definitions(portfolios),
        dg.Definitions(sensors=[failure_hook(portfolios)], executor=dg.in_process_executor),
    )


@dg.definitions
def definitions() -> dg.Definitions:
    """What Dagster loads: the definitions of the portfolios that the environment lists."""
    return build_definitions([Path(name) for name in os.environ[PORTFOLIOS_VARIABLE].splitlines()])


def _portfolio_definitions(scheduled: Scheduled) -> dg.Definitions:
    runs = [run_definitions(scheduled, kind) for kind in scheduled.active(commands(scheduled.portfolio))]
    followers = [kind for kind in scheduled.active(strategy_of(scheduled.portfolio).kinds) if kind.follows]
    return dg.Definitions.merge(
        feeds_definitions(scheduled),
        *runs,
        check_definitions(scheduled),
        dg.Definitions(
            assets=[spec for kind in followers for spec in step_specs(scheduled, kind)],
            sensors=[follow_ups_sensor(scheduled)],
        ),
    )
