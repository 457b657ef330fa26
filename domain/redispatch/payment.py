"""Pay-as-bid settlement of an award."""

from decimal import Decimal

from domain.redispatch.bids import Award
from domain.settlement import money

MARKET = "redispatch"


def payment(
    award: Award, hours: float, delivered_share: float = 1.0, penalty_per_mwh: float = 0.0
) -> Decimal:
    """The bid's price for what was delivered, less a penalty on the rest."""
    ordered_mwh = award.charged_mw * hours
    return money(
        ordered_mwh * (delivered_share * award.bid.price_per_mwh - (1 - delivered_share) * penalty_per_mwh)
    )
