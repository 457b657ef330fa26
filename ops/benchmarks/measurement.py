"""One line of `flexledger bench`."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Measurement:
    """A ratio to a baseline timed in the same run, or a plain quantity such as seconds or megabytes."""

    name: str
    value: float
    unit: str  # "x" for a ratio
    method: str  # what was timed, on which sample, and the times themselves
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool:
        """Whether the value is within its targets, if it has any."""
        return (self.at_least is None or self.value >= self.at_least) and (
            self.at_most is None or self.value <= self.at_most
        )


def best_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The quickest of several timings, which is the one least disturbed by other processes."""
    timings = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        timings.append(time.perf_counter() - started)
    return min(timings)


def cpu_seconds(work: Callable[[], T], repeats: int = 1) -> tuple[T, float]:
    """What the work gives, and the least CPU time of several runs."""
    timings = []
    for _ in range(repeats):
        started = time.process_time()
        result = work()
        timings.append(time.process_time() - started)
    return result, min(timings)


def real_data(relative_path: str) -> Path | None:
    """A path under FLEXLEDGER_BENCH_DATA. Without it a benchmark uses generated data, and says so."""
    root = os.environ.get("FLEXLEDGER_BENCH_DATA")
    return Path(root, relative_path) if root and Path(root, relative_path).exists() else None
