"""The `[trading]` table of a portfolio: where its submissions go, and the limits that they must keep."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from domain.events import Submission
from domain.portfolio import Section

PAPER: Literal["paper"] = "paper"
Finite = Annotated[float, Field(allow_inf_nan=False)]


class TradingSettings(Section):
    section: ClassVar[str] = "trading"

    gateway: Literal["paper", "file", "http"] = PAPER
    max_volume_kw: Annotated[Finite, Field(ge=0)] | None = None
    min_price_per_mwh: Finite | None = None
    max_price_per_mwh: Finite | None = None

    @model_validator(mode="after")
    def _prices_in_order(self) -> Self:
        lowest, highest = self.min_price_per_mwh, self.max_price_per_mwh
        if lowest is not None and highest is not None and lowest > highest:
            raise ValueError("min_price_per_mwh is above max_price_per_mwh")
        return self

    def breach(self, submission: Submission) -> str | None:
        """The first limit that it breaks. Each test is written so that NaN fails it."""
        most_kw, lowest, highest = self.max_volume_kw, self.min_price_per_mwh, self.max_price_per_mwh
        if most_kw is not None and not (volume_kw := submission.largest_volume_kw()) <= most_kw:
            return f"its volume of {volume_kw:,.2f} kW is over the limit of {most_kw:,.2f} kW"
        if lowest is None and highest is None:
            return None
        for price in submission.prices_per_mwh():
            if lowest is not None and not price >= lowest:
                return f"its price of {price:,.2f}/MWh is under the limit of {lowest:,.2f}/MWh"
            if highest is not None and not price <= highest:
                return f"its price of {price:,.2f}/MWh is over the limit of {highest:,.2f}/MWh"
        return None
