"""The `[backtest]` table: how late a backtest learns of things, and what it does about missing prices."""

from datetime import timedelta
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, field_validator

from domain.core.portfolio import Portfolio, Section
from domain.core.records import Finite
from domain.core.text import suggestion

_DAY_MINUTES = 1440.0
USUAL_DELAY_MINUTES = {
    "nem_dispatch": 0.0,
    "nem_p5min": 2.0,
    "nem_predispatch": 5.0,
    "day_ahead": 0.0,
    "imbalance": _DAY_MINUTES,
    "imbalance_estimate": 2.0,
    "meter": _DAY_MINUTES,
    "telemetry": 0.0,
    "profiles": 0.0,
    "weather": 0.0,
    "injection_mw": 0.0,
    "flow_mw": 0.0,
}
USUAL_LEAD_MINUTES = 2


class BacktestSettings(Section):
    """[When a backtest learns of things](backtests.md#timing), and how it treats gaps. Live runs ignore it."""

    section: ClassVar[str] = "backtest"

    delay_minutes: dict[str, Annotated[Finite, Field(ge=0, le=7 * _DAY_MINUTES)]] = Field(
        default=USUAL_DELAY_MINUTES
    )
    """By feed, how long a value takes to arrive after [its date](inputs.md#when-a-value-counts-as-known), as in
    `{ imbalance = 2880 }`. A feed that is left out keeps its default, and one number sets them all. A value that is
    dated after the end of its interval, as by a `known_at` column, is not delayed further."""

    lead_minutes: int | None = Field(default=None, ge=0, le=60)
    """A run is made at its usual time, or this long before its gate if that is earlier. Without it the
    `lead_minutes` of `[operations]` applies, as it does to live runs."""

    price_gaps: Literal["refuse", "skip", "fill"] = "refuse"
    """What to do about [a short gap](backtests.md#gaps-in-prices) in the prices that settle the period: stop with
    an error, leave out what is traded in it, or carry the last price through it."""

    longest_gap_minutes: int = Field(default=60, ge=1, le=7 * 1440)
    """A longer gap is always an error."""

    @field_validator("delay_minutes", mode="before")
    @classmethod
    def _for_every_feed(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return dict.fromkeys(USUAL_DELAY_MINUTES, given)
        for feed in given.keys() - USUAL_DELAY_MINUTES.keys():
            hint = suggestion(feed, USUAL_DELAY_MINUTES) or f"; choose from {', '.join(USUAL_DELAY_MINUTES)}"
            raise ValueError(f"has the unknown feed {feed!r}{hint}")
        return USUAL_DELAY_MINUTES | given

    @cached_property
    def delays(self) -> dict[str, timedelta]:
        """Those of the feeds that have one."""
        return {feed: timedelta(minutes=minutes) for feed, minutes in self.delay_minutes.items() if minutes}

    @property
    def lead(self) -> timedelta:
        """`lead_minutes` as a duration."""
        return timedelta(minutes=USUAL_LEAD_MINUTES if self.lead_minutes is None else self.lead_minutes)


_AT_ONCE = BacktestSettings.model_validate({"delay_minutes": 0, "lead_minutes": 0})


def timing_of(portfolio: Portfolio) -> BacktestSettings:
    """The table as it applies. Live runs have no delays, and nor had the backtests from before it existed."""
    applies = portfolio.backtest and portfolio.has(BacktestSettings)
    return portfolio.settings(BacktestSettings) if applies else _AT_ONCE
