"""`flexledger up` as an operator runs it: the embedded database, the real daemon, the web UI and the API."""

import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import httpx
import psutil
import pytest
from sqlalchemy import text

from domain.core.input_events import PortfolioConfigured, SeriesPublished
from domain.core.run_events import GATE_WATCH, SCHEDULE, RunCompleted
from domain.core.trading_events import SubmissionAcknowledged
from ops.benchmarks.tick_to_bid import lead_minutes_to_tick_after, starting_time
from ops.demo.live import free_address
from persistence.ledger.ledger import Ledger
from persistence.server.database import connect
from persistence.server.embedded import EmbeddedServer
from pipelines.live.recording import utc_now
from tests.pipelines.live_fleet import START, STEP, Fleet, eventually

# On a busy machine the first tick may pass while Dagster loads, and the next is five minutes later.
PATIENCE_SECONDS = 600


@pytest.fixture
def home(database, monkeypatch):
    """It comes after `database`, which `spawn` needs, so that `up` has to start a server of its own."""
    directory = Path(tempfile.mkdtemp(prefix="flexledger-test-"))
    monkeypatch.setenv("FLEXLEDGER_HOME", str(directory))
    monkeypatch.delenv("FLEXLEDGER_DATABASE_URL")
    yield directory
    EmbeddedServer(directory).stop()
    shutil.rmtree(directory)


class Dagster:
    def __init__(self, url):
        self._client = httpx.Client(
            base_url=url, timeout=120, limits=httpx.Limits(max_keepalive_connections=0)
        )

    def ask(self, query):
        reply = self._client.post("/graphql", json={"query": query}).json()
        assert "errors" not in reply, reply
        return next(iter(reply["data"].values()))

    def statuses(self, job):
        runs = self.ask(
            f'{{runsOrError(filter: {{pipelineName: "{job}"}}) {{... on Runs {{results {{status}}}}}}}}'
        )
        return [run["status"] for run in runs["results"]]

    def wait_for(self, job, status):
        eventually(lambda: status in self.statuses(job), PATIENCE_SECONDS, pause_seconds=2)

    def launch(self, job):
        selector = f'repositoryLocationName: "flexledger", repositoryName: "__repository__", jobName: "{job}"'
        launched = self.ask(
            f"mutation {{launchRun(executionParams: {{selector: {{{selector}}}}}) {{__typename}}}}"
        )
        assert launched["__typename"] == "LaunchRunSuccess"

    def backfill(self, asset, day):
        what = f'assetSelection: [{{path: {json.dumps(asset)}}}], partitionNames: ["{day}"]'
        launched = self.ask(
            f"mutation {{launchPartitionBackfill(backfillParams: {{{what}}}) {{__typename}}}}"
        )
        assert launched["__typename"] == "LaunchBackfillSuccess"


def listening_hosts(processes):
    connections = [each for process in processes for each in process.net_connections("tcp")]
    return [each.laddr.ip for each in connections if each.status == psutil.CONN_LISTEN]


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def freeze(process, heartbeat):
    """Returns what makes it seem frozen for so many seconds, which spares the wait."""
    process.suspend()
    eventually(lambda: process.status() == psutil.STATUS_STOPPED)
    return lambda seconds: os.utime(heartbeat, (time.time() - seconds,) * 2)


def test_up_trades_unattended_and_stops_cleanly(home, spawn, counterparty, tmp_path):
    now = utc_now()
    fleet = Fleet(None, tmp_path, now.replace(minute=now.minute // 5 * 5, second=0, microsecond=0))
    lead_minutes = lead_minutes_to_tick_after(now + starting_time())
    stale = {"nem_dispatch": 1}
    fleet.configure(
        operations={
            "lead_minutes": lead_minutes,
            "webhook_url": counterparty.url,
            "stale_feed_minutes": stale,
        }
    )
    fleet.write_price(START)
    ports = ("--port", free_address()[1], "--ui-port", free_address()[1])
    up = spawn("up", fleet.path, *ports, "--json", stdout=subprocess.PIPE)
    urls = json.loads(up.stdout.readline())
    dagster, services = Dagster(urls["dagster"]), psutil.Process(up.pid).children()
    engine = connect(EmbeddedServer(home).start())
    fleet.ledger = Ledger.open(engine)
    api, daemon = (next(each for each in services if name in each.cmdline()) for name in ("api", "daemon"))

    def await_alert(words):
        eventually(lambda: any(words.encode() in body for _, body in counterparty.posts), PATIENCE_SECONDS)

    assert httpx.get(f"{urls['api']}/health", timeout=60).status_code == 200
    assert listening_hosts(services) == ["127.0.0.1"] * 2
    assert '"telemetryEnabled": false' in httpx.get(urls["dagster"], timeout=60).text

    # A run that is stuck holds up neither the schedule nor a backfill. The rest fills the wait for the tick.
    with engine.begin() as connection:
        connection.execute(text("LOCK balances"))
        dagster.launch("fleet__checks")
        dagster.backfill(["fleet", "settlement", "correct"], "2025-01-15")
        api.kill()
        fleet.write_price(START + STEP)
        dagster.wait_for("fleet__checks", "STARTED")
        dagster.wait_for("fleet__ingest", "SUCCESS")
        dagster.wait_for("fleet__rolling", "SUCCESS")
        eventually(lambda: fleet.events(RunCompleted, topic="settlement"), PATIENCE_SECONDS, pause_seconds=1)
        assert "STARTED" in dagster.statuses("fleet__checks")
    answers = fleet.facts(SubmissionAcknowledged)
    assert answers and all(answer.known_at < answer.interval.start for answer in answers)
    # On a busy machine the watchdog may be first, but a scheduled run is never taken for a person's.
    assert fleet.events(RunCompleted, topic="rolling")[0].launched_by in (SCHEDULE, GATE_WATCH)
    assert len(fleet.events(SeriesPublished, topic="nem_dispatch")) == 2
    await_alert("Alert: feed nem_dispatch")
    await_alert("The api process had ended")
    eventually(lambda: len(listening_hosts(psutil.Process(up.pid).children())) == 2, pause_seconds=1)

    # With the daemon frozen, a new limit is still taken in. The daemon is reported, and started again.
    frozen_for = freeze(daemon, home / "heartbeats" / "daemon")
    fleet.path.write_text(fleet.path.read_text() + "[trading]\nmax_volume_kw = 50000\n")
    eventually(lambda: len(fleet.events(PortfolioConfigured)) == 2)
    frozen_for(31)
    assert httpx.get(f"{urls['api']}/health", timeout=60).json()["stuck"] == ["daemon"]
    frozen_for(46)
    await_alert("The daemon process was stuck")
    eventually(lambda: is_gone(daemon))

    engine.dispose()
    started = psutil.Process(up.pid).children(recursive=True)
    up.send_signal(signal.SIGINT)
    assert up.wait(120) == 0
    eventually(lambda: all(map(is_gone, started)))
    assert not EmbeddedServer(home).is_running()


def test_a_port_in_use_and_a_repeated_portfolio_are_refused(live, cli, tmp_path):
    fleet = Fleet(live, tmp_path)
    path = fleet.configure().path
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        refused = cli("up", path, "--port", port, status=2)
    assert f"cannot listen on 127.0.0.1:{port}: Address already in use" in refused.err
    assert "need names that differ" in cli("up", path, path, status=2).err
    assert fleet.ledger.head()[0] == 0
