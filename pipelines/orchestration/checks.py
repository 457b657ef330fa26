"""Asset checks. A failed check fails its job."""

from collections.abc import Callable
from typing import Any

import dagster as dg

from pipelines.live import health
from pipelines.live.slots import commands
from pipelines.orchestration.lineage import last_keys
from pipelines.orchestration.scheduled import Scheduled

_RUNNING = dg.DefaultScheduleStatus.RUNNING
MOST_PROBLEMS_SHOWN = 20


def check_definitions(scheduled: Scheduled) -> dg.Definitions:
    """One portfolio's checks of its inputs, bids and books, run every quarter-hour."""
    kinds = scheduled.active(commands(scheduled.portfolio))
    bidding = next((kind for kind in kinds if kind.gate), kinds[0])
    settled = last_keys(scheduled, revisable=True) or last_keys(scheduled, revisable=False)
    checks = [
        problem_check(
            "fresh_inputs",
            scheduled.feeds_key,
            lambda: list(health.stale_feeds(scheduled.live_portfolio()).values()),
        ),
        problem_check(
            "secure_bids",
            scheduled.step_key(bidding, bidding.steps[-1]),
            lambda: health.bid_violations(scheduled.live_portfolio()),
        ),
        problem_check(
            "balanced_books", settled[0], lambda: health.unbalanced_books(scheduled.live_portfolio())
        ),
    ]
    job = dg.define_asset_job(
        scheduled.name("checks"), dg.AssetSelection.checks(*checks), run_tags=scheduled.tags("checks")
    )
    # A minute after the quarter-hour, when no gate is near.
    return dg.Definitions(
        asset_checks=checks, jobs=[job], schedules=[utc_schedule("1,16,31,46 * * * *", job)]
    )


def problem_check(
    name: str, key: dg.AssetKey, problems_now: Callable[[], list[str]]
) -> dg.AssetChecksDefinition:
    """A check of an asset, which passes while no problems are found."""

    @dg.asset_check(asset=key, name=name, blocking=True)
    def check() -> dg.AssetCheckResult:
        problems = problems_now()
        return dg.AssetCheckResult(
            passed=not problems,
            description="; ".join(problems[:MOST_PROBLEMS_SHOWN]),
            metadata={"problems": len(problems)},
        )

    return check


def utc_schedule(cron: str, job: Any) -> dg.ScheduleDefinition:
    """A schedule that is on from the start, by a cron line in UTC."""
    return dg.ScheduleDefinition(
        job=job, cron_schedule=cron, execution_timezone="UTC", default_status=_RUNNING
    )
