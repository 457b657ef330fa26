"""What a day of 1,410 homes stores and holds in memory."""

import os
import subprocess
import sys

from sqlalchemy import Engine

from ops.benchmarks.measurement import Measurement
from ops.benchmarks.scratch import scratch_database
from ops.examples import nem
from ops.examples.example import Example
from persistence.server.database import stored_bytes

_HOMES, _BUSES = 1410, 140


def measure() -> list[Measurement]:
    """A backtest's storage and peak memory, with a battery at a third of the homes and at all of them."""
    (size_mb, peak_mb), (all_size_mb, all_peak_mb) = _stored_and_peak_mb(1 / 3), _stored_and_peak_mb(1)
    method = (
        f"an elastic day of {_HOMES:,} generated homes on a congested feeder, each with its own profile and a third "
        "with batteries; indexes, source files and a week of history included"
    )
    return [
        Measurement("stored", size_mb, "MB", method, at_most=50),
        Measurement("peak memory", peak_mb, "MB", "the same backtest's process", at_most=1000),
        Measurement("stored, with a battery at every home", all_size_mb, "MB", "otherwise the same backtest"),
        Measurement(
            "peak memory, with a battery at every home", all_peak_mb, "MB", "that backtest's process"
        ),
    ]


def _stored_and_peak_mb(battery_share: float) -> tuple[float, float]:
    with scratch_database() as (engine, directory):
        example = nem.write(
            directory, _HOMES, _BUSES, profiles=_HOMES, battery_share=battery_share, strategy="elastic"
        )
        before = stored_bytes(engine)
        peak_bytes = _backtest_in_a_process(engine, example)
        return (stored_bytes(engine) - before) / 1e6, peak_bytes / 1e6


def _backtest_in_a_process(engine: Engine, example: Example) -> int:
    command = [sys.executable, "-m", "ops.cli.main", "backtest", str(example.portfolio)]
    environment = os.environ | {"FLEXLEDGER_DATABASE_URL": engine.url.render_as_string()}
    arguments = [*command, "--from", example.start, "--to", example.end]
    with subprocess.Popen(arguments, env=environment, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(status, arguments)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
