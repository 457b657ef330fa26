"""One line of `flexledger bench`."""

import time
from collections.abc import Callable
from dataclasses import dataclass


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
