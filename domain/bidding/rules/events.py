"""The daily part of an offer under the NEM's rules."""

from domain.bidding.rules.band_prices import BandPrices
from domain.events import Event


class BandPricesFixed(Event):
    """For the trading day that is the fact's interval."""

    prices: BandPrices
    source: str

    def describe(self) -> str:
        ladder = ", ".join(f"{price:,.2f}" for price in self.prices.generation_per_mwh)
        return f"The trading day's energy prices were fixed at {ladder}/MWh, from {self.source}."
