"""What a gateway to the outside does."""

from dataclasses import dataclass
from typing import Protocol
from urllib.parse import urlsplit

# Of a counterparty's reply, this much is kept as the detail of an event.
LONGEST_REPLY_BYTES = 2000
# A secret may go to these hosts without TLS.
_THIS_MACHINE = ("localhost", "127.0.0.1", "::1")


class Undelivered(Exception):
    """There is no answer yet, so the same message must be sent again."""


@dataclass(frozen=True)
class Message:
    """One document for a counterparty. It has the same bytes on every attempt."""

    reference: str
    form: str  # "json" or "xml"
    body: bytes


@dataclass(frozen=True)
class GatewayAnswer:
    """Whether the counterparty took a message, and what it said."""

    accepted: bool
    detail: str = ""


class Gateway(Protocol):
    """A way of carrying messages to a counterparty."""

    def deliver(self, message: Message, seconds: float) -> GatewayAnswer:
        """Send it once, in about `seconds` at most."""

    def earlier_answer(self, message: Message) -> GatewayAnswer | None:
        """The answer to an earlier attempt, if that can be told without sending again."""


def is_in_the_clear(url: str) -> bool:
    """Whether what is sent to an address would leave this machine without TLS."""
    address = urlsplit(url)
    return address.scheme == "http" and address.hostname not in _THIS_MACHINE


def reply_text(reply: bytes) -> str:
    """A counterparty's reply as one line that is safe to store and to print."""
    text = reply[:LONGEST_REPLY_BYTES].decode(errors="replace")
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())
