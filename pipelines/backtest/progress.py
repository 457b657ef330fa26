"""Saying how far long work has got."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

logger = logging.getLogger("flexledger")

Progress = Callable[[float, float], None]  # how much is done, and how much there is
ProgressDisplay = Callable[[str], AbstractContextManager[Progress]]

_LINE_EVERY_S = 10


@contextmanager
def logged_progress(
    label: str, write: Callable[[str], None] = logger.info, clock: Callable[[], float] = time.monotonic
) -> Iterator[Progress]:
    """A `ProgressDisplay` for logs: a line every ten seconds, and none for work that is over sooner."""
    first: tuple[float, float] | None = None  # the time and share at which it began, or was resumed
    written_at_s, has_written = clock(), False

    def report(done: float, total: float) -> None:
        nonlocal first, written_at_s, has_written
        now_s, share = clock(), done / total if total else 1.0
        first = first or (now_s, share)
        if now_s - written_at_s >= _LINE_EVERY_S and first[1] < share < 1:
            left_s = (now_s - first[0]) * (1 - share) / (share - first[1])
            left = f"{left_s:.0f} s" if left_s < 120 else f"{left_s / 60:.0f} min"
            write(f"{label}: {int(100 * share)}% done, about {left} left")
            written_at_s, has_written = now_s, True

    yield report
    if has_written:
        write(f"{label}: done")
