"""A job and a schedule for each kind of run."""

from collections.abc import Iterator
from datetime import date, timedelta

import dagster as dg
from pydantic import Field

from domain.core.errors import Failure, InputError, NotReady
from domain.core.intervals import Interval
from domain.core.run_events import SCHEDULE, RunCompleted
from domain.core.trading_events import SubmissionWithheld
from pipelines.engine.model import RunKind
from pipelines.live.intake import take_in_settings
from pipelines.live.recording import utc_now
from pipelines.live.runner import LiveRunner, RunResult
from pipelines.live.slots import next_slot, slots_opening
from pipelines.orchestration.lineage import step_metadata, step_specs
from pipelines.orchestration.scheduled import ALERTED_TAG, Scheduled
from pipelines.portfolio.times import parse_time


class RunOrder(dg.Config):
    """Which intervals a job is to run."""

    at: list[str] = Field(
        default=[], description="Starts of intervals. By default the partition's, or the next."
    )
    unattended: bool = Field(default=False, description="Refuse a past gate, even on paper.")


def run_definitions(scheduled: Scheduled, kind: RunKind) -> dg.Definitions:
    """The assets, job and schedule of one kind of run."""
    name = scheduled.name(kind.name)

    # A settlement is made whole whichever of its steps is asked for. A bid is made only if all of them are.
    @dg.multi_asset(name=f"{name}__run", specs=step_specs(scheduled, kind), can_subset=kind.revisable)
    def steps(context: dg.AssetExecutionContext, config: RunOrder) -> Iterator[dg.MaterializeResult]:
        yield from _make_runs(context, config, scheduled, kind)

    job = dg.define_asset_job(
        name,
        dg.AssetSelection.assets(steps).without_checks(),
        description=f"The {kind.name} run.",
        run_tags=scheduled.tags(serial=kind.name if kind.revisable else ""),
    )

    @dg.schedule(
        name=f"{name}__schedule",
        job=job,
        cron_schedule=cron_of(scheduled, kind),
        execution_timezone=scheduled.portfolio.timezone_name,
        default_status=dg.DefaultScheduleStatus.RUNNING,
    )
    def on_time(context: dg.ScheduleEvaluationContext) -> list[dg.RunRequest] | dg.SkipReason:
        tick = Interval.of(context.scheduled_execution_time, 1)
        slots = slots_opening(scheduled.portfolio, kind, tick, scheduled.operations.lead)
        requests = [request(scheduled, kind, [slot.interval]) for slot in slots if slot.closes > utc_now()]
        return requests or dg.SkipReason("No gate is open for this tick.")

    return dg.Definitions(assets=[steps], jobs=[job], schedules=[on_time])


def request(scheduled: Scheduled, kind: RunKind, intervals: list[Interval]) -> dg.RunRequest:
    """Ask Dagster for an unattended run of these intervals."""
    starts = [scheduled.portfolio.local(interval.start).isoformat() for interval in intervals]
    return dg.RunRequest(
        job_name=scheduled.name(kind.name),
        run_config=dg.RunConfig({f"{scheduled.name(kind.name)}__run": RunOrder(at=starts, unattended=True)}),
        partition_key=scheduled.day_key(intervals[0]) if scheduled.is_daily(kind) else None,
        tags={"flexledger/interval": starts[0]},
    )


def cron_of(scheduled: Scheduled, kind: RunKind) -> str:
    """A cron line that covers each opening of a kind's slots, in a winter and a summer day.

    A tick at which nothing opens is skipped.
    """
    portfolio = scheduled.portfolio
    days = [Interval.local_day(date(utc_now().year, month, 15), portfolio.timezone) for month in (1, 7)]
    slots = [slot for day in days for slot in slots_opening(portfolio, kind, day, scheduled.operations.lead)]
    openings = [portfolio.local(slot.opens) for slot in slots]
    minutes = sorted({moment.minute for moment in openings})
    hours = sorted({moment.hour for moment in openings})
    # A list of hours would skip the one that is repeated when the clocks go back.
    return f"{','.join(map(str, minutes))} {'*' if len(hours) > 1 else hours[0]} * * *"


def _make_runs(
    context: dg.AssetExecutionContext, order: RunOrder, scheduled: Scheduled, kind: RunKind
) -> Iterator[dg.MaterializeResult]:
    live = scheduled.live_portfolio(_launcher(context))
    if kind.gate:
        take_in_settings(live)
    runner, last, problems, outcomes = live.runner(), None, [], []
    for start in _starts(context, order, runner, kind):
        try:
            job = runner.job(kind.name, parse_time(start, runner.portfolio.timezone, "at"))
            last = runner.submit(job) if order.unattended else runner.run(job)
            outcomes += _report(context, last)
        except NotReady as missing:
            context.log.info(f"Waiting: {missing}. The watchdog settles it when that arrives.")
        except (InputError, Failure) as error:
            problems.append(str(error))
    if last and (receipt := runner.ledger.receipt(last.run)):
        for key, metadata in step_metadata(scheduled, kind, runner.ledger, receipt).items():
            took = f" in {metadata['seconds']} s" if "seconds" in metadata else ""
            context.log.info(
                f"Step {key.path[-1]} made {metadata['events']} events{took}.\n{metadata['decided']}"
            )
            if key in context.selected_asset_keys:
                yield dg.MaterializeResult(asset_key=key, metadata=metadata)
    if outcomes and not problems:
        context.instance.add_run_tags(context.run.run_id, {ALERTED_TAG: "true"})
    if problems or outcomes:
        raise dg.Failure("; ".join(problems + outcomes), allow_retries=False)


def _launcher(context: dg.AssetExecutionContext) -> str:
    """Dagster's pages have no login, so a person is known only by the run that they launched."""
    run = context.run
    if "dagster/schedule_name" in run.tags and run.parent_run_id is None and "dagster/tick" in run.tags:
        return SCHEDULE
    return (
        f"a person, in Dagster's {'backfill' if 'dagster/backfill' in run.tags else 'run'} {run.run_id[:8]}"
    )


def _starts(
    context: dg.AssetExecutionContext, order: RunOrder, runner: LiveRunner, kind: RunKind
) -> list[str]:
    if order.at or context.has_partition_key:
        return order.at or [context.partition_key]
    slot = next_slot(runner.portfolio, kind, runner.now(), timedelta())
    return [slot.interval.start.isoformat()] if slot else []


def _report(context: dg.AssetExecutionContext, result: RunResult) -> list[str]:
    """Log a run, and return each way in which its bids are not the ones intended."""
    context.log.info(f"Run {result.run} {'is recorded' if result.is_new else 'was already recorded'}.")
    lines = [
        f"{each['reference']} is {each['status']}. {each['detail']}".strip() for each in result.submissions()
    ]
    for line in lines:
        context.log.info(line)
    events = [fact.event for fact in result.facts]
    return [
        *([] if result.all_acknowledged else lines),
        *(event.describe() for event in events if isinstance(event, SubmissionWithheld)),
        *(
            f"The {event.kind} run used its fallback: {event.fallback_reason}."
            for event in events
            if isinstance(event, RunCompleted) and event.fallback_reason
        ),
    ]
