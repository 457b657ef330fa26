"""Live rolling runs of a million homes that send telemetry. Recording their day takes several minutes."""

from ops.benchmarks.measurement import Measurement
from ops.benchmarks.rolling_runs import FIFTH_OF_INTERVAL_S, MEMORY_METHOD, timed_fleet
from ops.benchmarks.scratch import scratch_database

HOMES = 1_000_000


def measure() -> list[Measurement]:
    """The time and memory of a run."""
    with scratch_database() as (engine, files):
        timed = timed_fleet(engine, files / "million", HOMES)
    return [
        Measurement("a rolling run", timed.later_s, "s", timed.method, at_most=FIFTH_OF_INTERVAL_S),
        Measurement(
            "the day's first rolling run", timed.first_s, "s", timed.first_method, at_most=FIFTH_OF_INTERVAL_S
        ),
        Measurement("memory", timed.peak_gb, "GB", MEMORY_METHOD, at_most=8),
    ]
