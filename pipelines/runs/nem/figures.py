"""Figures that a rolling backtest shows beside its benefit."""

from domain.bidding.events import FleetMetered
from domain.run_events import RunCompleted
from pipelines.runs.model import View


def rolling_figures(view: View) -> dict[str, float]:
    """Benefit gives no value to what is left in the batteries, so a fair comparison needs it too."""
    last = [view.known.covering(FleetMetered, view.interval, party=party) for party in view.aggregators]
    runs = view.known.scan(RunCompleted, view.interval, topic="rolling")
    return {
        "stored_at_end_kwh": float(sum(fact.event.stored_kwh.sum() for fact in last if fact)),
        "fallback_bids": sum(bool(fact.event.fallback_reason) for fact in runs),
    }
