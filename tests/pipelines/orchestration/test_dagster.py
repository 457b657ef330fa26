import os
from datetime import date, datetime, timedelta
from itertools import takewhile
from zoneinfo import ZoneInfo

import dagster as dg
import pytest
from dagster._utils.schedules import cron_string_iterator
from sqlalchemy import text

from domain.accounting.events import EntriesPosted
from domain.core.run_events import RunCompleted
from domain.core.trading_events import SubmissionAcknowledged
from domain.markets.nem.events import BidSubmitted
from ops.examples import europe, redispatch
from persistence.projections.balances import current_balances
from persistence.signing.checkpoint_store import CheckpointStore
from pipelines.live.intake import changed_files
from pipelines.live.recording import utc_now
from pipelines.orchestration.definitions import build_definitions
from pipelines.orchestration.instance import SERIAL_TAG
from pipelines.orchestration.upkeep import archive_ledger
from tests.persistence.ledger.samples import as_superuser, batch, reading
from tests.pipelines.live_fleet import START, STEP, Fleet

BRUSSELS = ZoneInfo("Europe/Brussels")


@pytest.fixture(scope="module")
def other_markets(tmp_path_factory):
    paths = [
        europe.write(tmp_path_factory.mktemp("europe"), history_days=1).portfolio,
        redispatch.write(tmp_path_factory.mktemp("redispatch")).portfolio,
    ]
    definitions = build_definitions(paths)
    dg.Definitions.validate_loadable(definitions)
    return definitions


def ticks(schedule, start, end):
    coming = cron_string_iterator(start.timestamp(), schedule.cron_schedule, schedule.execution_timezone)
    return list(takewhile(lambda tick: tick.timestamp() < end.timestamp(), coming))


def requests(definitions, name, tick):
    context = dg.build_schedule_context(
        scheduled_execution_time=tick, repository_def=definitions.get_repository_def()
    )
    return definitions.resolve_schedule_def(name).evaluate_tick(context).run_requests


def execute(definitions, job, *, at=None, **options):
    config = {"ops": {f"{job}__run": {"config": {"at": [at.isoformat()]}}}} if at else None
    options = {"run_config": config, "raise_on_error": False} | options
    return definitions.resolve_job_def(job).execute_in_process(**options)


@pytest.mark.parametrize(("day", "half_hours"), [(date(2150, 3, 29), 46), (date(2150, 10, 25), 50)])
def test_each_interval_is_scheduled_once_when_the_clocks_change(other_markets, day, half_hours):
    start, end = (datetime.combine(day + timedelta(n), datetime.min.time(), BRUSSELS) for n in (0, 1))
    name = "example_europe__imbalance__schedule"
    asked = [
        request.tags["flexledger/interval"]
        for tick in ticks(other_markets.resolve_schedule_def(name), start, end)
        for request in requests(other_markets, name, tick)
    ]
    assert len(asked) == len(set(asked)) == half_hours

    [tick] = ticks(other_markets.resolve_schedule_def("example_europe__day_ahead__schedule"), start, end)
    assert tick.astimezone(BRUSSELS).hour == 11


def test_a_run_that_has_a_gate_is_in_no_queue(other_markets):
    serial = {job.name for job in other_markets.resolve_all_job_defs() if SERIAL_TAG in job.run_tags}
    assert "example_europe__settlement" in serial
    assert not serial & {
        "example_europe__day_ahead",
        "example_europe__imbalance",
        "example_redispatch__congestion",
    }


def test_lineage_runs_from_the_feeds_to_the_ledger(fleet):
    graph = build_definitions([fleet.configure().path]).resolve_asset_graph()

    def ancestors(key):
        return {each for parent in graph.get(key).parent_keys for each in {parent, *ancestors(parent)}}

    chain = ["feeds", "rolling/forecast_prices", "rolling/bid", "rolling/submit", "rolling_clearing/clear"]
    chain += ["rolling_delivery/settle", "settlement/correct"]
    keys = [dg.AssetKey.from_user_string(f"fleet/{name}") for name in chain] + [dg.AssetKey("ledger")]
    assert all(keys[n] in ancestors(keys[n + 1]) for n in range(len(keys) - 1))
    assert [key for key in keys if graph.get(key).is_partitioned] == [keys[-2]]


def test_the_five_minute_schedule_bids_before_its_gate_and_never_after(live, tmp_path):
    now = utc_now().replace(second=0, microsecond=0)
    fleet = Fleet(live, tmp_path, now - timedelta(minutes=now.minute % 5) + 3 * STEP).configure().ingest()
    definitions, lead = build_definitions([fleet.path]), timedelta(minutes=2)
    schedule = definitions.resolve_schedule_def("fleet__rolling__schedule")
    assert ticks(schedule, fleet.start - STEP, fleet.start) == [fleet.start - lead]
    assert requests(definitions, schedule.name, fleet.start - 3 * STEP - lead) == []

    [request] = requests(definitions, schedule.name, fleet.start - lead)
    result = execute(definitions, "fleet__rolling", run_config=request.run_config)

    assert result.success and len(fleet.events(SubmissionAcknowledged)) == 2
    assert {fact.interval.start for fact in fleet.facts(BidSubmitted)} == {fleet.start}
    shown = {
        event.asset_key.path[-1]: event.materialization.metadata
        for event in result.get_asset_materialization_events()
    }
    assert "The bid was submitted" in shown["submit"]["decided"].value
    assert shown["bid"]["seconds"].value > 0
    assert fleet.events(RunCompleted, topic="rolling")[0].launched_by.startswith("a person, in Dagster's run")
    assert shown["submit"]["events read"].value["SeriesPublished nem_predispatch"] == 1

    late = {"ops": {"fleet__rolling__run": {"config": {"at": [START.isoformat()], "unattended": True}}}}
    assert not execute(definitions, "fleet__rolling", run_config=late).success
    assert len(fleet.events(BidSubmitted)) == 2


def test_a_time_that_names_two_moments_makes_no_run(tmp_path, live):
    definitions = build_definitions([europe.write(tmp_path, history_days=1).portfolio])
    result = execute(definitions, "example_europe__imbalance", at=datetime.fromisoformat("2025-10-26T02:30"))
    [failed] = result.get_step_failure_events()
    assert "at 2025-10-26T02:30:00: the clocks change then" in failed.step_failure_data.error.message


def sense(definitions, name, cursor=None):
    context = dg.build_sensor_context(cursor=cursor, definitions=definitions)
    return definitions.resolve_sensor_def(name).evaluate_tick(context)


def age_files(directory):
    for path in directory.glob("*.*"):
        os.utime(path, (1, 1))


def test_a_revised_price_is_ingested_and_its_day_settled_again(fleet):
    fleet.configure().publish_price(START)
    definitions = build_definitions([fleet.path])
    assert execute(definitions, "fleet__rolling", at=START).success
    shown = {event.asset_key.path[-1] for event in sense(definitions, "fleet__follow_ups").asset_events}
    assert {"clear", "dispatch", "meter", "settle"} <= shown

    fleet.write_price(START, 500)
    age_files(fleet.directory)
    age_files(fleet.directory / "data")
    assert len(sense(definitions, "fleet__new_files").run_requests) == 1
    assert execute(definitions, "fleet__ingest").success and changed_files(fleet.path) == {}

    assert execute(definitions, "fleet__settlement", partition_key="2025-01-15").success
    [correction] = [posted for posted in fleet.events(EntriesPosted, "north") if posted.correction]
    # 5 MW for five minutes, at 100/MWh more.
    assert "+41.6667" in correction.describe()


def failed_checks(definitions, job):
    result = execute(definitions, job)
    failed = {
        check.check_name: check.description
        for check in result.get_asset_check_evaluations()
        if not check.passed
    }
    assert result.success == (not failed)
    return failed


def test_each_check_passes_and_can_fail(live, database, tmp_path):
    now = utc_now().replace(second=0, microsecond=0)
    fleet = Fleet(live, tmp_path, now - timedelta(minutes=now.minute % 5) - 2 * STEP)
    fleet.configure().publish_price(fleet.start)
    definitions = build_definitions([fleet.path])
    assert execute(definitions, "fleet__rolling", at=fleet.start).success
    assert failed_checks(definitions, "fleet__checks") == failed_checks(definitions, "verify_ledger") == {}
    assert execute(definitions, "sign_checkpoints").success
    assert CheckpointStore().latest("live").position == live.head()[0]

    fleet.configure(
        trading={"max_volume_kw": 1}, operations={"stale_feed_minutes": {"nem_dispatch": 1}}
    ).ingest()
    assert not execute(definitions, "fleet__rolling", at=fleet.start + STEP).success  # it is withheld
    current_balances(live)
    with database.begin() as connection:
        connection.execute(text("UPDATE balances SET amount = amount + 1 WHERE party = 'north'"))

    failed = failed_checks(definitions, "fleet__checks") | failed_checks(definitions, "verify_ledger")
    assert "feed nem_dispatch ends" in failed["fresh_inputs"]
    assert "over the limit" in failed["secure_bids"]
    assert "accounts of north sum to" in failed["balanced_books"]
    assert "but its entries sum to" in failed["intact_ledger"]


def test_the_nightly_job_archives_once_it_is_told_where_and_fails_on_damage(
    other_markets, live, tmp_path, monkeypatch
):
    def succeeds_and_leaves():
        result = archive_ledger.execute_in_process(raise_on_error=False)
        return result.success, live.query("SELECT count(*) FROM arrays")[0][0]

    assert other_markets.resolve_schedule_def("archive_ledger_schedule").cron_schedule == "11 3 * * *"
    live.append([batch("first", reading(1, size=30), reading(2, size=40))])
    monkeypatch.setenv("FLEXLEDGER_ARCHIVE_AFTER_DAYS", "0")
    assert succeeds_and_leaves() == (True, 2)
    monkeypatch.setenv("FLEXLEDGER_ARCHIVE", str(tmp_path / "cold"))
    assert succeeds_and_leaves() == (True, 0)
    assert live.load([2])[0].event.equals(reading(2, size=40).event)

    live.append([batch("second", reading(3, size=50))])
    as_superuser(live.engine, "UPDATE arrays SET data = 'junk'")
    assert succeeds_and_leaves() == (False, 1)
