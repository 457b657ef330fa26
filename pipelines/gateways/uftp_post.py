"""The way to a real DSO: its messages are signed and posted, and all others take the market's gateway."""

import os
import time
from dataclasses import dataclass, field
from xml.etree import ElementTree

from nacl.signing import SigningKey

from domain.core.errors import InputError
from domain.core.portfolio import Portfolio
from domain.markets.europe.settings import BY_DNS, DsoSettings
from pipelines.gateways.gateway import Gateway, GatewayAnswer, Message, Undelivered, is_in_the_clear
from pipelines.gateways.http_post import HttpPost
from pipelines.gateways.oauth import ClientCredentials
from pipelines.gateways.uftp_discovery import NotDiscovered, discover_endpoint
from pipelines.gateways.uftp_signing import seal, signing_key
from pipelines.portfolio.operations_settings import OperationsSettings

SECRET_VARIABLE = "FLEXLEDGER_UFTP_CLIENT_SECRET"
_UFTP_FORM = "xml"
_MOST_REMEMBERED = 1000


@dataclass
class UftpPost:
    """The gateway that carries UFTP messages to one DSO, and hands the rest to `market`."""

    market: Gateway
    dso_domain: str
    endpoint: str = field(repr=False)  # or BY_DNS
    key: SigningKey = field(repr=False)
    login: ClientCredentials | None
    _delivered: dict[str, GatewayAnswer] = field(default_factory=dict)
    _trouble: str = ""
    _resting_until_s: float = 0.0

    def deliver(self, message: Message, seconds: float) -> GatewayAnswer:
        """Post once. A status of 200 only says that it arrived; the DSO's verdict follows as a message."""
        if message.form != _UFTP_FORM:
            return self.market.deliver(message, seconds)
        recipient = ElementTree.fromstring(message.body).get("RecipientDomain")
        if recipient != self.dso_domain:
            return GatewayAnswer(False, f"it is for {recipient!r}, and [dso] names {self.dso_domain}")
        if (started_s := time.monotonic()) < self._resting_until_s:
            raise Undelivered(self._trouble)
        try:
            answer = self._post(message, seconds)
        except Undelivered as trouble:
            # Else each waiting message would spend its own time-out on a silent DSO, with a bid queued behind.
            self._trouble, self._resting_until_s = str(trouble), 2 * time.monotonic() - started_s
            raise
        if len(self._delivered) >= _MOST_REMEMBERED:
            del self._delivered[next(iter(self._delivered))]
        self._delivered[message.reference] = answer
        return answer

    def earlier_answer(self, message: Message) -> GatewayAnswer | None:
        """What this process was told, so that an offer's prognosis is not repeated with each try of the offer."""
        if message.form != _UFTP_FORM:
            return self.market.earlier_answer(message)
        return self._delivered.get(message.reference)

    def _post(self, message: Message, seconds: float) -> GatewayAnswer:
        try:
            url = discover_endpoint(self.dso_domain) if self.endpoint == BY_DNS else self.endpoint
        except (NotDiscovered, InputError) as missing:
            raise Undelivered(str(missing)) from missing
        post = HttpPost(url, self.login.token(seconds) if self.login else "", "text/xml; charset=utf-8")
        try:
            answer = post.deliver(
                Message(message.reference, message.form, seal(message.body, self.key)), seconds
            )
        except Undelivered:
            if self.login:
                self.login.forget()
            raise
        return GatewayAnswer(answer.accepted, f"{answer.detail} (signed, to {self.dso_domain})")


def with_uftp(market: Gateway, portfolio: Portfolio, operations: OperationsSettings) -> UftpPost:
    """The gateway of a portfolio that has a `uftp_endpoint`. Raises InputError if something is not set up."""
    domain, endpoint = portfolio.settings(DsoSettings).domain, operations.uftp_endpoint or ""
    if domain is None:
        raise InputError(f"portfolio {portfolio.name}: uftp_endpoint needs domain in [dso]")
    return UftpPost(market, domain, endpoint, signing_key(), _login(operations, endpoint))


def _login(operations: OperationsSettings, endpoint: str) -> ClientCredentials | None:
    url, client_id = operations.uftp_token_url, operations.uftp_client_id
    secret = os.environ.get(SECRET_VARIABLE, "").strip()
    if not (url or client_id):
        return None
    if not (url and client_id and secret):
        raise InputError(f"an OAuth2 login needs uftp_token_url, uftp_client_id and {SECRET_VARIABLE}")
    for key, address in (("uftp_token_url", url), ("uftp_endpoint", endpoint)):
        if is_in_the_clear(address):
            raise InputError(f"{key} must use https, since it is sent a secret")
    return ClientCredentials(url, client_id, secret)
