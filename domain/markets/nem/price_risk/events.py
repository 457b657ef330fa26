"""What the strategy `stochastic` learns of prices, and the risk that it sees in each run."""

from domain.core.events import Event
from domain.core.records import Floats
from domain.markets.nem.price_risk.price_model import PriceModel


class PriceErrorsLearned(Event):
    """How prices depart from their forecast was learned from the days before the interval."""

    names: tuple[str, ...]  # of the price series, energy first
    horizon_minutes: int
    of_published: bool  # whether the forecasts were published ones, or the last day's prices
    forecasts: int  # how many there were
    model: PriceModel | None  # None if they were too few

    def describe(self) -> str:
        forecasts = f"{self.forecasts:,} past forecasts" + (
            "" if self.of_published else " from the last day's prices"
        )
        if self.model is None:
            return f"With {forecasts}, too little is known of their errors, so the bids are those of elastic."
        return f"How prices depart from their forecast was learned from {forecasts}."


class PriceRiskAssessed(Event):
    """The forecast was corrected by the latest prices, and given its risk of a spike."""

    # Of the damped net price:
    recent_per_mwh: Floats  # over the last quarter-hour and three hours, and its mean move; NaN if unknown
    revision_per_mwh: Floats  # [block]: how far earlier runs' forecasts lay above this one
    # Of the energy price, after the interval that is bid:
    spike_chance: float  # in any one step
    spike_lasts_chance: float  # into the next interval
    next_spike_per_mwh: float
    highest_spike_per_mwh: float
    highest_after_minutes: int
    ordinary_per_mwh: float  # at that time

    def describe(self) -> str:
        return (
            f"Stored energy was valued with a {self.spike_chance:.0%} chance of a spike in each later step: to a "
            f"mean of {self.next_spike_per_mwh:,.2f}/MWh in the next interval, and at most to "
            f"{self.highest_spike_per_mwh:,.2f} after {self.highest_after_minutes / 60:.1f} hours, when the ordinary "
            f"price is {self.ordinary_per_mwh:,.2f}. A spike now would go on into the next interval with a chance "
            f"of {self.spike_lasts_chance:.0%}."
        )
