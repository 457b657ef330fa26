"""Every gate gets one bid in time: the fallback, if the run cannot finish or its inputs are stale."""

import os
import signal
import subprocess
import threading
from dataclasses import replace
from datetime import timedelta

import numpy as np
import psutil
import pytest

from domain.core.errors import Failure
from domain.core.run_events import RunCompleted, RunFailed
from domain.core.trading_events import SubmissionAcknowledged
from domain.markets.nem.events import BidSubmitted, HomesForecast, SetPointsIssued
from persistence.ledger.claims import claim
from persistence.ledger.ledger import Ledger
from pipelines.audit.replay import replay_ledger
from pipelines.live import live_run, worker
from pipelines.live.gate_watch import GateWatch
from pipelines.live.runner import LiveRunner
from pipelines.portfolio.file import load_portfolio
from pipelines.portfolio.ingestion import ingest
from pipelines.portfolio.inputs import PortfolioInputs
from tests.ops.portfolios import write_nem
from tests.pipelines.live_fleet import START, STEP


@pytest.fixture
def workers(monkeypatch):
    """The workers started so far. Each gets the next of `workers.signals` as soon as it exists."""

    class Started(list):
        signals = ()

    started, popen = Started(), subprocess.Popen

    def start(*arguments, **options):
        process = popen(*arguments, **options)
        if len(started) < len(started.signals):
            os.kill(process.pid, started.signals[len(started)])
        started.append(process.pid)
        return process

    monkeypatch.setattr(worker.subprocess, "Popen", start)
    return started


def assert_fallback_was_sent(fleet, reason):
    [completed] = fleet.events(RunCompleted, topic="rolling")
    assert reason in completed.fallback_reason
    for submitted in fleet.events(BidSubmitted):
        bid = submitted.bid
        assert not (bid.min_kw.any() or bid.band_kw.any() or bid.max_raise_kw.any() or bid.max_lower_kw.any())
    assert len(fleet.events(SubmissionAcknowledged)) == 2
    fleet.assert_provable()


@pytest.mark.parametrize(
    ("fault", "reason"),
    [(signal.SIGSTOP, "had not finished after 1 s, and was killed"), (signal.SIGKILL, "worker died")],
)
def test_a_hung_or_dead_worker_gives_the_fallback(fleet, workers, monkeypatch, fault, reason):
    monkeypatch.setattr(live_run, "_FIRST_ATTEMPT_SHARE", 1 / 120)
    runner, workers.signals = fleet.configure().ingest().runner(), [fault]

    runner.run(runner.job("rolling", START))

    assert len(workers) == 2 and not any(map(psutil.pid_exists, workers))
    assert_fallback_was_sent(fleet, reason)


def test_both_attempts_end_before_the_gate_and_the_miss_is_recorded(fleet, monkeypatch):
    allowed_s = []

    def hang(ledger, portfolio, job, conditions, seconds):
        allowed_s.append(seconds)
        fleet.moment += timedelta(seconds=seconds)
        return worker.WorkerOutcome("it hung")

    monkeypatch.setattr(live_run, "run_in_worker", hang)
    runner = fleet.configure().ingest().runner()
    with pytest.raises(Failure, match="it hung"):
        runner.run(runner.job("rolling", START))

    assert allowed_s == pytest.approx([72, 38.4]) and fleet.now() < START
    assert len(fleet.events(RunFailed, topic="rolling")) == 1


def test_an_unattended_run_never_bids_into_a_past_gate(fleet):
    runner = fleet.configure().ingest().runner()
    job, fleet.moment = runner.job("rolling", START), START

    for _ in range(2):
        with pytest.raises(Failure, match="closed at 2025-01-15T18:00"):
            runner.submit(job)
    assert fleet.events(BidSubmitted) == [] and len(fleet.events(RunFailed, topic="rolling")) == 1


def test_two_runners_bid_and_send_once(fleet, counterparty, database):
    fleet.trade_through("http", gateway_url=counterparty.url)
    results = []

    def run(seconds_later):
        runner = LiveRunner.of(Ledger.open(database), load_portfolio(fleet.path), fleet.now)
        job = runner.job("rolling", START)
        results.append(runner.run(replace(job, clock=job.clock + timedelta(seconds=seconds_later))))

    threads = [threading.Thread(target=run, args=[seconds]) for seconds in (0, 1)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()

    assert sorted(result.is_new for result in results) == [False, True]
    assert len(fleet.events(BidSubmitted)) == len(counterparty.posts) == 2


def test_stale_prices_give_the_fallback(fleet, cli):
    fleet.configure({"stale_prices_minutes": 10})
    cli("run", "rolling", fleet.path, "--at", START.isoformat())
    assert_fallback_was_sent(fleet, "the newest prices are 20 minutes old")


def test_a_silent_home_is_not_counted_on_for_reserve(fleet, cli):
    ends = {"big": START - STEP, "small": START - STEP, "other": START - 6 * STEP}
    rows = [f"{(end - STEP).isoformat()},{end.isoformat()},{home},0,2400" for home, end in ends.items()]
    fleet.write("telemetry.csv", "interval_start,interval_end,home,load_kw,stored_kwh", rows)
    fleet.configure().write_price(START)

    shown = cli("run", "rolling", fleet.path, "--at", START.isoformat()).out

    assert "1 homes were silent, and were not counted on" in shown
    [forecast], [issued] = fleet.events(HomesForecast, "south"), fleet.events(SetPointsIssued, "south")
    assert issued.homes[forecast.silent].tolist() == ["other"]
    # The 2 MW battery alone, from full charge to full discharge.
    assert fleet.events(BidSubmitted, "south")[0].bid.max_raise_kw.sum() == pytest.approx(4000)
    set_points = issued.set_points
    assert not np.any(
        [kw[forecast.silent] for kw in (set_points.battery_kw, set_points.raise_kw, set_points.lower_kw)]
    )


def test_once_all_telemetry_has_stopped_no_reserve_is_offered(fleet, cli):
    end = START
    rows = [
        f"{(end - STEP).isoformat()},{end.isoformat()},{home},0,2400" for home in ("big", "small", "other")
    ]
    fleet.write("telemetry.csv", "interval_start,interval_end,home,load_kw,stored_kwh", rows)
    for start in (START, START + 4 * STEP):
        cli("run", "rolling", fleet.configure().path, "--at", start.isoformat())
    assert not any(run.fallback_reason for run in fleet.events(RunCompleted, topic="rolling"))
    bids = [submitted.bid for submitted in fleet.events(BidSubmitted)][2:]
    assert len(bids) == 2 and not any(
        bid.max_raise_kw.any() or bid.max_lower_kw.any() or bid.band_kw.any() for bid in bids
    )


def test_the_gate_watch_bids_when_the_scheduler_does_not(fleet):
    runner, watch = fleet.configure().ingest().runner(), GateWatch("rolling")
    fleet.moment = START - timedelta(seconds=91)
    assert watch.check(runner) is None

    fleet.moment += timedelta(seconds=1)
    assert watch.check(runner).is_new
    assert fleet.events(RunCompleted, topic="rolling")[0].fallback_reason == ""
    assert watch.check(runner) is None


def test_the_gate_watch_leaves_a_living_run_alone_until_the_last_call(fleet):
    runner, watch = fleet.configure().ingest().runner(), GateWatch("rolling")
    with claim(fleet.ledger, runner.job("rolling", START).key("fleet"), seconds=600):
        fleet.moment = START - timedelta(seconds=31)
        assert watch.check(runner) is None
        fleet.moment += timedelta(seconds=1)
        watch.check(runner)
    assert_fallback_was_sent(fleet, "no run had finished 30 s before the gate")


def test_the_fallback_needs_no_compiled_kernel(live, tmp_path, monkeypatch):
    file = load_portfolio(write_nem(tmp_path / "fleet", feeders=True))
    inputs = PortfolioInputs(file)
    ingest(live, inputs, inputs.listed())
    runner = LiveRunner.of(live, file, lambda: START - timedelta(minutes=2))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "kernels"))

    result = runner.submit(runner.job("rolling", START), fallback_reason="no run had finished")

    assert len(result.submissions()) == 2 and result.all_acknowledged
    assert not list(tmp_path.glob("kernels/**/*.nbc"))
    assert "not yet compiled" in replay_ledger(live).cut_short[result.run]
