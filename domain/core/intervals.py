"""Half-open spans of UTC time."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True, order=True, slots=True)
class Interval:
    """[start, end), held in UTC so that arithmetic is not bent by daylight saving."""

    start: datetime
    end: datetime

    def __post_init__(self) -> None:
        for name in () if self.start.tzinfo is self.end.tzinfo is UTC else ("start", "end"):
            moment = getattr(self, name)
            if moment.tzinfo is None:
                raise ValueError(f"an interval's {name} needs a time zone")
            if moment.tzinfo is not UTC:
                object.__setattr__(self, name, moment.astimezone(UTC))
        if self.end <= self.start:
            raise ValueError(f"an interval must end after it starts: {self.start} to {self.end}")

    @classmethod
    def of(cls, start: datetime, minutes: float) -> "Interval":
        """The interval that begins at `start` and lasts so many minutes."""
        start = start.astimezone(UTC)
        return cls(start, start + timedelta(minutes=minutes))

    @classmethod
    def local_day(cls, day: date, timezone: tzinfo) -> "Interval":
        """A calendar day, 23 to 25 hours long."""
        return cls(*(datetime.combine(day + timedelta(days=n), time(), timezone) for n in (0, 1)))

    @property
    def minutes(self) -> float:
        """The elapsed time in minutes, whatever the wall clock does."""
        return (self.end - self.start).total_seconds() / 60

    @property
    def hours(self) -> float:
        """The elapsed time in hours, by which power becomes energy."""
        return self.minutes / 60

    def overlaps(self, other: "Interval") -> bool:
        """Whether the two share a moment. Intervals that only touch do not."""
        return self.start < other.end and other.start < self.end

    def steps(self, minutes: int) -> list["Interval"]:
        """The intervals of the clock's `minutes` grid that start inside this one."""
        step = timedelta(minutes=minutes)
        first = self.start + (EPOCH - self.start) % step
        count = -((first - self.end) // step)
        return [Interval(first + n * step, first + (n + 1) * step) for n in range(count)]

    def local_days(self, timezone: tzinfo) -> list["Interval"]:
        """The calendar days that start inside this interval."""
        first, last = (moment.astimezone(timezone).date() for moment in (self.start, self.end))
        days = (Interval.local_day(first + timedelta(n), timezone) for n in range((last - first).days + 1))
        return [day for day in days if self.start <= day.start < self.end]


# The interval of a fact that is not about one delivery period, such as a setting.
ALWAYS = Interval(EPOCH, datetime(2200, 1, 1, tzinfo=UTC))


def instant(moment: datetime) -> Interval:
    """The shortest interval that holds a moment. As a period, it selects the intervals that hold it too."""
    return Interval(moment, moment + timedelta(microseconds=1))


def joined(intervals: Iterable[Interval]) -> list[Interval]:
    """The stretches of time that some intervals cover, in order."""
    stretches: list[Interval] = []
    for interval in sorted(intervals):
        if stretches and interval.start <= stretches[-1].end:
            stretches[-1] = Interval(stretches[-1].start, max(interval.end, stretches[-1].end))
        else:
            stretches.append(interval)
    return stretches


def format_utc(moment: datetime) -> str:
    """ISO 8601 with a Z, as used in run keys and JSON."""
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")
