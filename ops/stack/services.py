"""What runs in each process that `up` starts. Each ends by itself if `up` does."""

import logging
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from importlib.metadata import entry_points
from pathlib import Path

from pipelines.live.heartbeats import BEAT_SECONDS, beat

_PARTING_SECONDS = 15


def watchdog(ready: str, *portfolios: str) -> None:
    """Run the watchdog of each portfolio file, logging to the console. It listens at `ready` once it has compiled."""
    from domain.core.text import printable
    from persistence.ledger.ledger import Ledger
    from persistence.server.database import LIVE_PATIENCE_S, open_database
    from pipelines.live.live_portfolio import LivePortfolio
    from pipelines.live.watchdog import rehearse, start_watchdog

    class Plain(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            return printable(super().format(record))

    console = logging.StreamHandler(sys.stderr)
    console.setFormatter(Plain("%(asctime)s %(levelname)-7s %(message)s", "%H:%M:%S"))
    logging.getLogger("pipelines").addHandler(console)
    logging.getLogger("pipelines").setLevel(logging.INFO)
    never = threading.Event()
    engines = {Path(name): open_database(patience_s=LIVE_PATIENCE_S) for name in portfolios}
    for path, engine in engines.items():
        start_watchdog(engine, path, never)
    for path, engine in engines.items():
        rehearse(LivePortfolio(Ledger.open(engine), path))
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(ready)
        listener.listen()
        never.wait()


def code_server(address: str) -> None:
    """Serve our definitions to Dagster.

    It starts before Dagster's other processes, so it alone creates the tables.
    """
    import dagster as dg

    from pipelines.engine.processes import PACKAGES_ROOT
    from pipelines.orchestration.instance import LOCATION

    unfinished = [dg.DagsterRunStatus.STARTING, dg.DagsterRunStatus.STARTED, dg.DagsterRunStatus.CANCELING]
    with dg.DagsterInstance.get() as instance:
        # Their processes ended with the last code server, and they would hold up the runs that go one at a time.
        for record in instance.get_run_records(dg.RunsFilter(statuses=unfinished)):
            # Dagster has no public call for this.
            instance.report_run_failed(record.dagster_run, "Its process was stopped.")
    # Dagster takes the first entry off sys.path, which is ours, and puts the working directory there.
    code = ["-m", "pipelines.orchestration.definitions", "-d", PACKAGES_ROOT, "--location-name", LOCATION]
    _run_script("dagster", "api", "grpc", *code, "--socket", address, "--log-level", "warning")


def daemon(workspace: str) -> None:
    """Run Dagster's daemon, which drives the schedules, sensors and run queue."""
    _run_script("dagster-daemon", "run", "-w", workspace, "--log-level", "warning")


def web_ui(workspace: str, host: str, port: str, *options: str) -> None:
    """Serve Dagster's web pages."""
    _run_script(
        "dagster-webserver",
        "-w",
        workspace,
        "-h",
        host,
        "-p",
        port,
        "--dagster-log-level",
        "warning",
        *options,
    )


def api(host: str, port: str) -> None:
    """Serve flexledger's HTTP API."""
    from ops.api.server import serve

    serve(host, int(port))


SERVICES: dict[str, Callable[..., None]] = {
    service.__name__: service for service in (watchdog, code_server, daemon, web_ui, api)
}


def _run_script(name: str, *arguments: str) -> None:
    sys.argv = [name, *arguments]
    entry_points(group="console_scripts")[name].load()()


def _keep_beating(name: str) -> None:
    while True:
        beat(name)
        time.sleep(BEAT_SECONDS)


def _end_with_parent(lifeline: int) -> None:
    """Reading returns only when the parent's end of the pipe closes."""
    os.read(lifeline, 1)
    os.killpg(0, signal.SIGTERM)
    time.sleep(_PARTING_SECONDS)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, args=[os.dup(0)], daemon=True).start()
    threading.Thread(target=_keep_beating, args=[sys.argv[1]], daemon=True).start()
    SERVICES[sys.argv[1]](*sys.argv[2:])
