"""Live rolling runs of 100,000 homes that send telemetry, and of a tenth as many."""

from ops.benchmarks.measurement import Measurement
from ops.benchmarks.rolling_runs import FIFTH_OF_INTERVAL_S, MEMORY_METHOD, timed_fleet
from ops.benchmarks.scratch import scratch_database

HOMES = 100_000


def measure() -> list[Measurement]:
    """A large fleet's time, memory and storage for a run, and how the time grows with the homes."""
    with scratch_database() as (engine, files):
        small = timed_fleet(engine, files / "small", HOMES // 10, warm=("elastic",))
        large = timed_fleet(engine, files / "large", HOMES, warm=("elastic", "stochastic"))
        whole = timed_fleet(engine, files / "whole-homes", HOMES, whole_homes=True)
    small_s, large_s, stochastic_s = (
        small.warm_s["elastic"],
        large.warm_s["elastic"],
        large.warm_s["stochastic"],
    )
    warm = "each the best of three runs in a process already started"
    growth = (
        f"{large_s:.2f} s against {small_s:.2f} s, {warm}; with its start, {large.later_s:.1f} s against "
        f"{small.later_s:.1f} s"
    )
    with_cars = (
        f"the same homes with two tariffs, connection limits and a car at every third, in {whole.peak_gb:.1f} GB. "
        f"The day's first run takes {whole.first_s:.0f} s. Both also choose some homes' peak allowances"
    )
    risk = f"{stochastic_s:.2f} s against {large_s:.2f} s, {warm}"
    return [
        Measurement("a rolling run", large.later_s, "s", large.method, at_most=FIFTH_OF_INTERVAL_S),
        Measurement(
            "the day's first rolling run", large.first_s, "s", large.first_method, at_most=FIFTH_OF_INTERVAL_S
        ),
        Measurement("memory", large.peak_gb, "GB", MEMORY_METHOD, at_most=4),
        Measurement("ten times the homes", large_s / small_s, "x", growth, at_most=12),
        Measurement("stochastic against elastic", stochastic_s / large_s, "x", risk, at_most=3),
        Measurement(
            "storage", large.stored_mb, "MB", "growth of the database by one bid, clearing and set-points"
        ),
        Measurement("a rolling run with tariffs and cars", whole.later_s, "s", with_cars),
    ]
