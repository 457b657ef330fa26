"""The first interval of the recorded NEM example, and its run."""

from datetime import UTC, datetime

from domain.core.intervals import Interval

FIRST = Interval.of(datetime(2025, 1, 15, 2, tzinfo=UTC), 5)
FIRST_RUN = "example-nem/rolling/2025-01-15T02:00:00Z"
