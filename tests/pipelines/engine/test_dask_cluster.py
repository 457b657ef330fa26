"""Real worker processes, of which one is killed while it has work in hand."""

import os
import re
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from persistence.ledger.ledger import Ledger, list_ledgers
from persistence.server.database import connect
from pipelines.engine.dask_cluster import SCHEDULER_VARIABLE
from tests.conftest import ROOT
from tests.ops.portfolios import write_nem
from tests.pipelines.live_fleet import eventually

distributed = pytest.importorskip("distributed")

LOOPBACK = "127.0.0.1"


@pytest.fixture(scope="module")
def cluster():
    """Three workers, which nothing restarts."""
    address = {
        "host": LOOPBACK,
        "dashboard_address": f"{LOOPBACK}:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        distributed.LocalCluster(n_workers=0, **address) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        options = f"--no-nanny --nthreads 1 --no-dashboard --host {LOOPBACK} --dashboard-address {LOOPBACK}:0".split()
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address, *options]
        environment = os.environ | {
            "PYTHONPATH": str(ROOT),
            "FLEXLEDGER_DATABASE_URL": "",
            "OPENBLAS_NUM_THREADS": "1",
        }
        workers = {
            worker.pid: worker for worker in (subprocess.Popen(command, env=environment) for _ in range(3))
        }
        try:
            client.wait_for_workers(3, timeout=300)
            by_address = {name: workers[pid] for name, pid in client.run(os.getpid).items()}
            yield SimpleNamespace(address=local.scheduler_address, client=client, workers=by_address)
        finally:
            for worker in workers.values():
                worker.kill()
                worker.wait()


def with_a_worker_killed(cluster, work, once=lambda: True):
    def kill():
        busy = eventually(
            lambda: once() and [name for name, tasks in cluster.client.processing().items() if tasks], 300
        )
        cluster.workers[busy[0]].kill()

    with ThreadPoolExecutor(1) as pool:
        killing = pool.submit(kill)
        result = work()
        killing.result()
    return result


def contents(engine):
    """Every ledger's events, less the time of recording and the salted hash that covers it."""
    ledgers = [Ledger.open(engine, name) for name, _ in list_ledgers(engine)]
    return {
        ledger.name: [(row.position, row.run, row.envelope, row.payload) for row in ledger.rows()]
        for ledger in ledgers
    }


@pytest.fixture
def elsewhere(database, new_database, monkeypatch):
    """Call it to go on in a second database, with a scheduler."""
    url = new_database()
    engine = connect(url)

    def move(scheduler):
        monkeypatch.setenv("FLEXLEDGER_DATABASE_URL", url.render_as_string())
        monkeypatch.setenv(SCHEDULER_VARIABLE, scheduler)
        return engine

    yield move
    engine.dispose()


def test_feeders_on_workers_give_the_events_of_one_process(
    cluster, cli, database, elsewhere, tmp_path, caplog
):
    run = ("run", "rolling", write_nem(tmp_path, feeders=True), "--at", "2025-01-15T18:00")
    cli(*run)
    spread = elsewhere(cluster.address)
    with_a_worker_killed(cluster, lambda: cli(*run))
    assert "in this process instead" not in caplog.text

    def decided(engine):
        events = (event for event in contents(engine)["live"] if "/answer/" not in event[1])
        return [(*event[:3], re.sub(r'"step_seconds":\{.*?\}', "", event[3])) for event in events]

    assert decided(spread) == decided(database)
    assert "BidCurtailed" in {event[2].type for event in decided(spread)}


def test_backtests_on_workers_give_the_ledgers_of_one_process(cluster, cli, database, elsewhere, tmp_path):
    backtest = ["backtest", *(write_nem(tmp_path / name, name) for name in ("one", "two")), "--json"]
    backtest += [
        "--from",
        "2025-01-15T18:00",
        "--to",
        "2025-01-15T19:30",
        "--strategy",
        "inelastic",
        "--strategy",
        "elastic",
    ]
    alone = cli(*backtest).json["results"]
    spread = elsewhere(cluster.address)
    finished = with_a_worker_killed(
        cluster, lambda: cli(*backtest), once=lambda: any(n for _, n in list_ledgers(spread))
    )
    assert finished.json["results"] == alone
    assert [result["portfolio"] for result in alone] == ["one", "one", "two", "two"]
    assert contents(spread) == contents(database)


def test_with_no_scheduler_a_run_still_bids_and_a_backtest_says_so(cli, monkeypatch, tmp_path, caplog):
    path = write_nem(tmp_path, feeders=True)
    monkeypatch.setattr("pipelines.engine.dask_cluster._CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as ours:
        ours.bind((LOOPBACK, 0))
        monkeypatch.setenv(SCHEDULER_VARIABLE, f"tcp://{LOOPBACK}:{ours.getsockname()[1]}")
        assert "fallback" not in cli("run", "rolling", path, "--at", "2025-01-15T18:00").out
        assert "in this process instead" in caplog.text
        period = ("--from", "2025-01-15T18:00", "--to", "2025-01-15T18:10")
        failed = cli("backtest", path, *period, "--strategy", "elastic", "--strategy", "inelastic", status=1)
    assert "no Dask scheduler answers" in failed.err
