"""The runs that a feed wakes during their interval, such as new targets for homes whose telemetry has come."""

from dataclasses import dataclass, field
from datetime import timedelta

from domain.core.input_events import SeriesPublished
from domain.core.intervals import Interval, instant
from domain.core.run_events import RunCompleted
from persistence.ledger.filters import EventFilter
from persistence.ledger.queries import any_event
from pipelines.engine.executor import Job
from pipelines.engine.wiring import strategy_of
from pipelines.live.live_portfolio import LivePortfolio
from pipelines.live.recording import record_run

_LONGEST_INTERVAL = timedelta(hours=1)


@dataclass
class Tracking:
    """Makes one portfolio's woken runs. One that changes nothing is not recorded."""

    live: LivePortfolio
    _seen: int = field(default=0, init=False)

    def catch_up(self) -> None:
        """Make each for the present interval, if its feed or the interval's own runs have added anything."""
        runner, ledger, now = self.live.runner(), self.live.ledger, self.live.now()
        portfolio, head = runner.portfolio, ledger.head()[0]
        kinds = strategy_of(portfolio).kinds
        for kind in (kind for kind in kinds if kind.wakes_on and head > self._seen):
            news = EventFilter(
                portfolio=portfolio.name,
                types=[SeriesPublished.__name__, RunCompleted.__name__],
                topics=[kind.wakes_on or "", *(other.name for other in kinds if other.follows)],
                positions=range(self._seen + 1, head + 1),
                overlapping=Interval(now - _LONGEST_INTERVAL, instant(now).end),
            )
            begun = kind.intervals(portfolio, Interval(now - _LONGEST_INTERVAL, instant(now).end))
            if begun and any_event(ledger, news):
                job = Job(kind.name, begun[-1], now)
                record_run(ledger, portfolio.name, job, runner.follow_ups.conditions, again=True)
        self._seen = head
