"""The [community] and [dso] tables of a portfolio."""

import re
from datetime import date
from math import inf
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from domain.core.portfolio import Section
from domain.core.records import Finite, NotNegative, Positive

PriceRule = Literal["marginal", "paper"]
ContractKind = Literal["flexibility", "capacity-limit"]

BY_DNS = "dns"

# As UFTP's schemas have them.
_Domain = Annotated[str, Field(pattern=r"^([a-z0-9]+(-[a-z0-9]+)*\.)+[a-z]{2,}$")]
_CongestionPoint = Annotated[
    str, Field(pattern=r"^(ea1\.[0-9]{4}-[0-9]{2}\..{1,244}:.{1,244}|ean\.[0-9]{12,34})$")
]


class CommunitySettings(Section):
    """How an energy community trades in the day-ahead auction and against imbalance prices, and how it prices
    the flexibility that it offers to a distribution system operator (DSO)."""

    section: ClassVar[str] = "community"

    product_minutes: Literal[15, 60] | None = None
    """The length of a day-ahead product, within which each device's power is level. Without it the length is
    15 in a coupled zone from 2025-10-01, or where the last published prices change within an hour, and otherwise 60.
    Imbalance is always settled by the quarter-hour."""

    gate_closure: str | None = None
    """When the exchange stops taking orders on the day before delivery, in Central European time, such as
    `"10:50"`. It lies between 06:00 and 12:00, and the `day-ahead` run is made an hour earlier. Without it the
    gate is at 11:00 in CH and RS, at 10:20 in GB, and at 12:00 elsewhere. Confirm yours with your exchange."""

    volume_step_kw: Positive | None = None
    """The exchange's smallest step of volume, such as 100 for EPEX's 0.1 MW. Each product of an aggregator's
    position is rounded to the nearest step, and the rest is settled as imbalance. Without it nothing is
    rounded."""

    exchange_rates: dict[Annotated[str, Field(pattern="^[A-Z]{3}$")], Positive | dict[date, Positive]] = (
        Field(default={})
    )
    """What one unit of another currency is worth in the portfolio's, as in `{ PLN = 0.235 }`, or from each of
    some delivery days on, as in `{ PLN = { 2025-01-01 = 0.234, 2025-02-01 = 0.238 } }`. Prices are converted as
    they are recorded, and a price in a currency that has no rate is refused."""

    price_floor_per_mwh: Finite | None = None
    """The auction's lowest price; a published price below it is refused. Without it the harmonised limit of
    the delivery day applies: EUR −500, or −600 from 2026-05-29, converted if `exchange_rates` has a rate for EUR."""

    price_cap_per_mwh: Finite | None = None
    """The auction's highest price; a published price above it is refused. Without it the harmonised limit of
    EUR 4,000 applies, converted in the same way."""

    imbalance_minutes: Literal[15, 30, 60] = 15
    """The time from one `imbalance` run to the next."""

    trade_imbalance: bool = True
    """Whether the homes may leave their day-ahead schedule on purpose, without a DSO's order, to earn
    imbalance prices. Some countries forbid it."""

    price_rule: PriceRule = "marginal"
    """How flexibility is priced. `marginal` asks what the rest of the day loses when a step is forced.
    `paper` is the rule of Kaffash et al.: the whole horizon's gain, divided by that step's energy."""

    margin_per_mwh: NotNegative = 20.0
    """Added to the cost of each flexibility offer. It must also cover the risk of penalties."""

    @field_validator("gate_closure")
    @classmethod
    def _in_the_morning(cls, clock: str | None) -> str | None:
        # The results are taken to be out at 13:00, which a later gate would contradict.
        if clock is not None and not (
            re.fullmatch(r"[01][0-9]:[0-5][0-9]", clock) and "06:00" <= clock <= "12:00"
        ):
            raise ValueError('must be a time from "06:00" to "12:00"')
        return clock


class DsoSettings(Section):
    """The distribution system operator (DSO) that buys the community's flexibility. In paper trading, either
    limit turns on a simulated DSO. Otherwise requests and orders come from outside."""

    section: ClassVar[str] = "dso"
    operator_keys = ("import_limit_kw", "export_limit_kw", "max_price_per_mwh")

    import_limit_kw: NotNegative | None = None
    """The most that all the homes together may import before the simulated DSO asks for relief."""

    export_limit_kw: NotNegative | None = None
    """The most that all the homes together may export before the simulated DSO asks for relief."""

    max_price_per_mwh: NotNegative = 1000.0
    """The most that the simulated DSO pays for relief."""

    penalty_per_mwh: NotNegative = 100.0
    """Charged on energy that the DSO ordered and the homes did not deliver, or that passed an ordered limit."""

    domain: _Domain | None = None
    """The Internet domain that is a real DSO's name in [UFTP](uftp.md). It needs `aggregator_domains`."""

    aggregator_domains: dict[str, _Domain] = Field(default_factory=dict)
    """Each aggregator's name in UFTP, as in `{ street = "street.example" }`. One that is not listed sends no
    prognosis of its own accord, and takes no signed messages."""

    public_key: Annotated[str, Field(pattern=rf"^({BY_DNS}|[A-Za-z0-9+/]{{43}}=)$")] | None = None
    """The Base64 key that verifies the DSO's signatures, or `"dns"` to look it up under `domain`. Without it
    no signed message is taken."""

    congestion_point: _CongestionPoint | None = None
    """The part of the grid that the homes lie behind, such as `"ean.871234567890123456"`. With `domain`, it
    turns on the daily prognosis. Requests and direct orders for another point are rejected."""

    uftp_version: Literal["3.0.0", "3.1.0"] = "3.1.0"
    """The version of the daily prognosis. A message that answers the DSO repeats the DSO's version."""

    uftp_time_zone: Annotated[str, Field(pattern=r"^Europe/[A-Za-z_]{3,}$")] = "Europe/Amsterdam"
    """What the daily prognosis calls Central European time. An offer repeats the request's time zone."""

    send_prognoses: bool = True
    """Whether the DSO is sent D-Prognoses. Turn it off for one that takes none."""

    prognosis_tolerance_kw: NotNegative = 0.1
    """A new prognosis is sent when the planned power of a quarter-hour has changed by more than this."""

    single_option: bool = False
    """Whether an offer has one option only, for a DSO that refuses several."""

    contracts: dict[str, ContractKind] = Field(default_factory=dict)
    """The kind of each contract with the DSO, by its ID, as in `{ C-0001 = "capacity-limit" }`. Once any is
    listed, messages under other contracts are rejected. Until then, a contract's kind is
    [told from its requests](uftp.md#contracts)."""

    limit_margin_kw: NotNegative = 0.0
    """How far inside an ordered capacity limit the homes are planned, to allow for forecast errors."""

    @model_validator(mode="after")
    def _names_both_sides(self) -> Self:
        if bool(self.domain) != bool(self.aggregator_domains):
            raise ValueError("domain and aggregator_domains need each other")
        if self.public_key and not self.domain:
            raise ValueError("public_key needs domain")
        if len(set(self.aggregator_domains.values())) < len(self.aggregator_domains):
            raise ValueError("each of aggregator_domains must be different")
        return self

    @property
    def limits_kw(self) -> tuple[float, float]:
        """The lowest and highest export of all the homes together."""
        return (
            -inf if self.import_limit_kw is None else -self.import_limit_kw,
            inf if self.export_limit_kw is None else self.export_limit_kw,
        )

    @property
    def has_limit(self) -> bool:
        """Whether either limit is set."""
        return self.import_limit_kw is not None or self.export_limit_kw is not None
