"""The `[operations]` table. No decision reads it and it may hold addresses, so it stays out of the ledger."""

from datetime import date, timedelta
from typing import Annotated, ClassVar, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from domain.core.backtest_settings import USUAL_LEAD_MINUTES
from domain.core.portfolio import Section

TOKEN_VARIABLE = "FLEXLEDGER_GATEWAY_TOKEN"
DUID = r"^[A-Z0-9_#/-]{1,10}$"


def _web_address(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError("must start with http:// or https:// and name a host")
    if "@" in parts.netloc:
        raise ValueError(f"must hold no user or password; a gateway's token goes in {TOKEN_VARIABLE}")
    return url


def _endpoint(url: str) -> str:
    return url if url == "dns" else _web_address(url)


WebAddress = Annotated[str, AfterValidator(_web_address)]


class OperationsSettings(Section):
    """The timing, addresses and alerts of live operation."""

    section: ClassVar[str] = "operations"
    recorded: ClassVar[bool] = False

    lead_minutes: int = Field(default=USUAL_LEAD_MINUTES, ge=1, le=60)
    """A run starts at its usual time, or this long before its gate if that is earlier. Set it to at least
    twice what a run takes, plus half a minute."""

    result_wait_seconds: float = Field(default=90, ge=0, le=3600)
    """How long the homes wait for a NEM clearing before they are put at rest for that interval. A later
    result is still settled."""

    drop_directory: str | None = Field(default=None, min_length=1)
    """The folder that the `file` gateway writes submissions into, relative to the portfolio. That gateway
    requires it."""

    drop_format: Literal["plain", "aemo-zip"] = "plain"
    """With `aemo-zip`, the `file` gateway packs and names each NEM bid as AEMO's file interface wants it."""

    participant_id: str | None = Field(default=None, pattern=r"^[A-Z0-9]{1,10}$")
    """Your participant ID at AEMO, in up to ten capitals and digits. The `aemo` gateway and the format
    `aemo-zip` require it."""

    await_receipt: bool = False
    """Whether the `file` gateway waits for a file `REFERENCE.ack` before a submission counts as acknowledged.
    If not, writing the submission is enough."""

    gateway_url: WebAddress | None = None
    """The address that the `http` gateway posts submissions to, or for `aemo` the part of the API's address
    before `/submitBids`. Both require it. It may hold no user or password. With a token in
    `FLEXLEDGER_GATEWAY_TOKEN` it must be https, except on loopback."""

    uftp_endpoint: Annotated[str, AfterValidator(_endpoint)] | None = None
    """The address that signed [UFTP messages](uftp.md) are posted to, or `"dns"` to look it up under `domain` in
    `[dso]`. Without it they take the gateway like any submission, unsigned. Nothing is sent on paper."""

    uftp_token_url: WebAddress | None = None
    """Where to log in by OAuth2, if `uftp_endpoint` wants that. It must be https, except on loopback."""

    uftp_client_id: str | None = Field(default=None, min_length=1)
    """The name to log in with. Its secret goes in `FLEXLEDGER_UFTP_CLIENT_SECRET`."""

    units: dict[str, Annotated[str, Field(pattern=DUID)]] = Field(default_factory=dict)
    """What the market calls each aggregator, as in `{ north = "VPPN1" }`: up to ten capitals, digits, `_`,
    `#`, `/` or `-`. One that is not listed goes by its own name."""

    webhook_url: WebAddress | None = None
    """The http or https address to which alerts are posted as JSON. It may hold no user or password."""

    stale_feed_minutes: dict[str, Annotated[int, Field(gt=0)]] = Field(default_factory=dict)
    """How long ago each feed's data may end before an alert is raised, as in `{ meter = 2880 }`.
    A feed that is not listed gets 90 minutes. `flexledger inspect` shows a file's feeds."""

    silent_share: float = Field(default=0.2, ge=0, le=1)
    """An alert is raised while more than this share of an aggregator's homes is silent."""

    first_day: date = date(2020, 1, 1)
    """The first of Dagster's daily partitions, and so the earliest day that can be backfilled."""

    @property
    def lead(self) -> timedelta:
        """`lead_minutes` as a duration."""
        return timedelta(minutes=self.lead_minutes)
