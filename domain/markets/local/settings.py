"""The [local_market] table of a portfolio."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field, field_validator

from domain.core.portfolio import Section
from domain.core.records import NotNegative, Positive

Share = Annotated[float, Field(ge=0, lt=1)]
Solver = Literal["fast", "pyomo"]


class LocalMarketSettings(Section):
    """Bidding in a local energy market whose price the fleet itself moves. The strategies `multi-range`,
    `robust`, `risk-neutral` and `hindsight` read it."""

    section: ClassVar[str] = "local_market"

    markets: Literal["all", "local"] = "all"
    """`all` trades in the wholesale day-ahead and imbalance markets beside the local one. `local` takes no
    wholesale position, plans without scenarios, and deviates from what cleared only where it must."""

    resale: bool = True
    """Whether one period may buy in one day-ahead market and sell in the other, each within the fleet's
    capacity. Turning it off makes the problem much harder to solve."""

    deviation_charge_per_mwh: NotNegative = 0.0
    """Charged on top of the imbalance price for any deviation from the position, in either direction."""

    recourse_minutes: Annotated[int, Field(ge=15, le=1440, multiple_of=15)] = 60
    """The time from one `imbalance` run to the next, counted from local midnight. Each plans the rest of the
    day again around what cleared, and answers the DSO."""

    generated_scale: Positive | None = None
    """Generates the other participants' orders from the portfolio's `seed`, where 1 is a market of the size
    in Alahyari et al. Without it their orders come from ingested tables."""

    forecast_error: Share | None = None
    """For studies. The forecast becomes the others' actual orders, with each period's prices off by a uniform
    error of up to this share either way, which drifts over about six hours. It holds even with `--foresight`,
    but not for the strategy `hindsight`."""

    price_band: Share = 0.2
    """How far the price may lie either side of its forecast, as a share of the forecast."""

    range_weights: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=10)] = (0.25,) * 4
    """The price band is cut into one range for each weight, from the worst prices for the fleet to the best.
    The weights say how much each range counts, and must add up to 1."""

    sell_budget_hours: NotNegative = 6.0
    """For how many hours of the day the plan assumes that a range's selling price sits at its bad edge. With
    0 for both budgets the model is deterministic."""

    buy_budget_hours: NotNegative = 6.0
    """For how many hours of the day the plan assumes that a range's buying price sits at its bad edge."""

    risk_weight: Share = 0.0
    """How much the worst outcomes count. The plan maximises (1 − weight) × expected profit + weight ×
    conditional value at risk (CVaR), over price ranges and scenarios."""

    cvar_confidence: Share = 0.95
    """Which outcomes count as the worst: at 0.95, CVaR is the mean profit of the worst 5%."""

    heat_pump_adjustment_per_mwh: NotNegative = 10.0
    """The price that the plan puts on turning a heat pump down in real time. It is never booked."""

    scenarios: Annotated[int, Field(ge=1, le=50)] = 5
    """The number of scenarios of PV, load and the cars' stays that the plan allows for."""

    device_types: Annotated[int, Field(ge=1, le=100)] = 10
    """Similar devices are planned together as one type. There are at most this many types each of battery,
    car and heat pump."""

    quota_steps: Annotated[int, Field(ge=1, le=100)] = 8
    """The number of steps, for selling and for buying, in the curve of how the price moves with the fleet's
    volume. Further steps merge into the next worse price."""

    solver: Solver = "fast"
    """`fast` gives HiGHS the problem as matrices. `pyomo` solves the reference MILP, written as in the paper,
    to the same optimum but more slowly."""

    gap: Share = 0.01
    """The search stops once its answer is proved to be within this share of the best possible, or within
    `absolute_gap`."""

    absolute_gap: NotNegative = 0.001
    """The search also stops once its answer is within this amount of money of the best possible. Raise it if
    a day's profit can be near zero."""

    time_limit_s: NotNegative = 300.0
    """The seconds allowed for the search, and never more than 80% of the run's time left. The best answer so
    far is then checked and used, its gap is recorded, and replay reports the run as cut short. A first answer
    is always completed."""

    @field_validator("range_weights")
    @classmethod
    def _add_up_to_one(cls, weights: tuple[float, ...]) -> tuple[float, ...]:
        if abs(sum(weights) - 1) > 1e-6:
            raise ValueError(f"the weights must add up to 1, not {sum(weights):g}")
        return weights
