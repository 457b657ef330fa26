"""Which aggregators decide in whole watts and cents."""

from domain.markets.nem.settings import RollingSettings
from pipelines.engine.model import Context


def is_rounded(context: Context) -> bool:
    """Whether the aggregator whose step this is has homes enough."""
    fewest = context.settings(RollingSettings).round_from_homes
    return fewest > 0 and len(context.homes) >= fewest
