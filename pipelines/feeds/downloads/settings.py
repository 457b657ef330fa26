"""The portfolio's `[live_feed]` table."""

from typing import ClassVar, Literal
from urllib.parse import urlsplit

from pydantic import Field, field_validator

from domain.core.portfolio import Section

TOKEN_VARIABLE = "FLEXLEDGER_ENTSOE_TOKEN"
PUBLIC_URLS = {"nemweb": "https://www.nemweb.com.au", "entsoe": "https://web-api.tp.entsoe.eu/api"}


class LiveFeed(Section):
    """The service from which `flexledger up` keeps the live ledger supplied with prices, and from which
    `flexledger fetch` downloads history. Without this table, `up` downloads nothing and `fetch` uses the
    market's public service."""

    section: ClassVar[str] = "live_feed"
    recorded: ClassVar[bool] = False

    source: Literal["nemweb", "entsoe"]
    """`nemweb` is AEMO's site for the NEM. `entsoe` is the ENTSO-E API for Europe, which needs a token in
    `FLEXLEDGER_ENTSOE_TOKEN`."""

    url: str | None = None
    """The http or https address of a mirror, to use in place of the public service. It may hold no query,
    fragment or user name."""

    timeout_seconds: float = Field(default=20, gt=0, le=600)
    """How long to wait for a connection, and between the parts of a reply."""

    unit_results: bool = False
    """Whether `up` also downloads every unit's targets and enablement from NEMWEB, which has them the morning
    after. They settle the intervals for which your own dispatch files did not come."""

    @field_validator("url")
    @classmethod
    def _plain_address(cls, url: str | None) -> str | None:
        if url is not None:
            parts = urlsplit(url)
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
                raise ValueError("must start with http:// or https:// and name a host")
            if parts.query or parts.fragment or "@" in parts.netloc:
                raise ValueError(f"must hold no query, user or token; a token goes in {TOKEN_VARIABLE}")
        return url

    @property
    def address(self) -> str:
        """The mirror's address or else the public service's, with no slash at the end."""
        return (self.url or PUBLIC_URLS[self.source]).rstrip("/")
