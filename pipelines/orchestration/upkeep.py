"""The upkeep of the ledger, and of Dagster's own history."""

from collections.abc import Sequence
from datetime import timedelta

import dagster as dg

from domain.core.errors import Failure
from persistence.ledger.archive_files import configured_archive
from persistence.ledger.archiving import archive_arrays, configured_age
from persistence.signing.checkpoints import checkpoint_ledgers
from persistence.signing.signed_ledger import SignedLedger
from pipelines.audit.unsettled import unsettled_intervals, unsettled_problems
from pipelines.live.recording import utc_now
from pipelines.orchestration.checks import MOST_PROBLEMS_SHOWN, problem_check, utc_schedule
from pipelines.orchestration.instance import SERIAL_TAG
from pipelines.orchestration.lineage import last_keys
from pipelines.orchestration.scheduled import Scheduled, live_ledger

LEDGER_KEY = dg.AssetKey("ledger")
_RUNS_KEPT_FOR = timedelta(days=30)


def ledger_definitions(portfolios: Sequence[Scheduled]) -> dg.Definitions:
    """The upkeep that portfolios share: hourly checkpoints, and nightly verifying, archiving and tidying."""

    @dg.asset(
        key=LEDGER_KEY,
        deps=[key for scheduled in portfolios for key in last_keys(scheduled, revisable=True)],
        group_name="flexledger",
    )
    def ledger() -> dg.MaterializeResult:
        """A signed checkpoint of every ledger that has grown."""
        signed = {made.ledger: made.position for made in checkpoint_ledgers(live_ledger().engine)}
        return dg.MaterializeResult(metadata={"signed up to": dg.MetadataValue.json(signed)})

    intact = problem_check(
        "intact_ledger", LEDGER_KEY, lambda: SignedLedger(live_ledger()).nightly().found.problems
    )
    complete = problem_check(
        "complete_books",
        LEDGER_KEY,
        lambda: unsettled_problems(unsettled_intervals(live_ledger(), utc_now())),
    )
    signing = dg.define_asset_job(
        "sign_checkpoints",
        dg.AssetSelection.assets(ledger).without_checks(),
        run_tags={SERIAL_TAG: "signing"},
    )
    verifying = dg.define_asset_job(
        "verify_ledger", dg.AssetSelection.checks(intact, complete), run_tags={SERIAL_TAG: "verify"}
    )
    return dg.Definitions(
        assets=[ledger],
        asset_checks=[intact, complete],
        jobs=[signing, verifying, archive_ledger, forget_old_runs],
        schedules=[
            utc_schedule("6 * * * *", signing),
            utc_schedule("11 2 * * *", verifying),
            utc_schedule("41 2 * * *", forget_old_runs),
            utc_schedule("11 3 * * *", archive_ledger),
        ],
    )


@dg.op
def move_old_arrays(context: dg.OpExecutionContext) -> None:
    """Move old arrays and source files to FLEXLEDGER_ARCHIVE, if that is set."""
    if archive := configured_archive():
        moved = archive_arrays(live_ledger(), archive, utc_now() - configured_age())
        context.log.info("moved %d arrays, %d bytes, to %s", moved.arrays, moved.size_bytes, archive.location)
        if moved.problems:
            raise Failure("; ".join(moved.problems[:MOST_PROBLEMS_SHOWN]))


@dg.job(run_tags={SERIAL_TAG: "archive"})
def archive_ledger() -> None:
    """The nightly job that keeps the database from growing by more than its events."""
    move_old_arrays()


@dg.op
def delete_old_runs(context: dg.OpExecutionContext) -> None:
    """Delete Dagster's own records of old runs; the ledger keeps everything.

    Daily runs stay, as they show which partitions are done.
    """
    old = context.instance.get_run_records(dg.RunsFilter(created_before=utc_now() - _RUNS_KEPT_FOR))
    for run in (record.dagster_run for record in old):
        if run.is_finished and "dagster/partition" not in run.tags:
            context.instance.delete_run(run.run_id)


@dg.job
def forget_old_runs() -> None:
    """The nightly job that keeps Dagster's run history from growing without end."""
    delete_old_runs()
