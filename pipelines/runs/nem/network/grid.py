"""Reading a portfolio's network back from its record."""

from domain.grid.envelopes import Envelopes
from domain.grid.events import EnvelopesPublished, FeedersRegistered
from domain.grid.feeder import Feeder
from domain.grid.settings import FeederSettings
from domain.intervals import Interval
from pipelines.runs.model import View


def feeders_of(view: View) -> dict[str, Feeder]:
    """By the name in the homes' feeder column. For the operator only."""
    if not view.portfolio.has(FeederSettings):
        return {}
    return {feeder.name: feeder for feeder in view.known.require(FeedersRegistered).feeders}


def enforced_settings(view: View) -> FeederSettings | None:
    """None where there is no feeder, or bids ignore it."""
    enforced = view.portfolio.has(FeederSettings) and not view.portfolio.ignore_network
    return view.settings(FeederSettings) if enforced else None


def envelopes_of(view: View, applies_to: str, window: Interval) -> list[Envelopes]:
    """Those for homes or for buses that bear on the window, in the order that they were published."""
    return [fact.event.envelopes for fact in view.known.between(EnvelopesPublished, window, topic=applies_to)]
