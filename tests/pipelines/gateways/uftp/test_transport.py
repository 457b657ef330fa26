"""Signatures, responses, discovery and OAuth2, against stand-ins on loopback."""

import json
import socketserver
import threading
from base64 import b64decode, b64encode
from datetime import UTC, datetime
from urllib.parse import parse_qs
from uuid import uuid4

import dns.message
import dns.rcode
import dns.rrset
import pytest
import shapeshifter_uftp as uftp
from shapeshifter_uftp.transport import from_xml, seal_message, to_xml, unseal_message

from domain.core.errors import InputError
from pipelines.engine.executor import RunConditions
from pipelines.gateways.uftp_discovery import NotDiscovered, discover_endpoint, discover_key
from pipelines.live.alerts import alarms
from pipelines.live.halting import halt
from pipelines.live.recording import record_run
from pipelines.live.runner import LiveRunner
from pipelines.portfolio.file import load_portfolio
from tests.counterparty import listening
from tests.domain.markets.europe.cases import DAY, write_portfolio
from tests.pipelines.gateways.uftp.street import (
    PERIOD,
    Keys,
    dso_table,
    request,
    sent,
)

PATH = "/shapeshifter/api/v3/message"


@pytest.fixture
def name_server(monkeypatch):
    """The only name server that is asked. The test fills its records, as {name: (type, text)}."""
    records = {}

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            data, connection = self.request
            reply = dns.message.make_response(query := dns.message.from_wire(data))
            name = query.question[0].name
            if record := records.get(name.to_text(omit_final_dot=True)):
                reply.answer.append(dns.rrset.from_text(name, 0, "IN", *record))
            else:
                reply.set_rcode(dns.rcode.NXDOMAIN)
            connection.sendto(reply.to_wire(), self.client_address)

    with socketserver.UDPServer(("127.0.0.1", 0), Handler) as server:
        monkeypatch.setenv("FLEXLEDGER_DNS_SERVER", f"127.0.0.1:{server.server_address[1]}")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield records
        server.shutdown()


class Link:
    """A portfolio that trades for real, with `counterparty` as its DSO's endpoint."""

    def __init__(self, api, cli, live, folder, counterparty, dso_keys, our_keys, operations="", **dso):
        self.api, self.live, self.counterparty = api, live, counterparty
        self.dso_keys, self.our_keys = dso_keys, our_keys
        tables = dso_table(**{"public_key": dso_keys.public} | dso) + '[trading]\ngateway = "file"\n'
        tables += f'[operations]\ndrop_directory = "out"\nuftp_endpoint = "{counterparty.url}"\n{operations}'
        self.path = write_portfolio(folder, days=2, tables=tables)
        cli("ingest", self.path)
        api.now = datetime(2024, 1, 10, 9, tzinfo=UTC)

    def runner(self):
        return LiveRunner.of(self.live, load_portfolio(self.path), lambda: self.api.now)

    def post(self, message, keys=None, sender="grid.example", role="DSO"):
        body = seal_message(message, (keys or self.dso_keys).private)
        envelope = uftp.SignedMessage(sender_domain=sender, sender_role=role, body=body)
        return self.api.anonymous.post(PATH, content=to_xml(envelope)).status_code

    def commit(self, kind, start):
        record_run(self.live, "street", self.runner().job(kind, start), RunConditions())

    def delivered(self):
        assert self.runner().sender.send() == {}
        return [
            unseal_message(from_xml(body).body, self.our_keys.public) for _, body in self.counterparty.posts
        ]

    def alarms(self):
        return alarms(self.live, load_portfolio(self.path).portfolio, range(1, self.live.head()[0] + 1))


@pytest.fixture
def link_with(api, cli, live, tmp_path, counterparty, dso_keys, our_keys):
    return lambda **more: Link(api, cli, live, tmp_path, counterparty, dso_keys, our_keys, **more)


def test_only_the_dsos_signature_is_taken(link_with, live):
    link = link_with()
    head, from_another = live.head(), request()
    from_another.sender_domain = "other.example"
    assert link.post(request(), keys=Keys()) == 401
    assert link.post(from_another, sender="other.example") == link.post(request(), role="AGR") == 401
    assert link.post(from_another) == 400
    for body in ("", "<a/>", to_xml(request()), '<SignedMessage SenderDomain="grid.example"/>'):
        assert link.api.anonymous.post(PATH, content=body).status_code == 400
    assert live.head() == head


def test_a_halt_revokes_the_open_offer_once(link_with):
    link = link_with()
    link.api.now = datetime(2024, 1, 9, 10, tzinfo=UTC)
    link.commit("day-ahead", DAY.start)
    link.api.now = datetime(2024, 1, 10, 9, tzinfo=UTC)
    link.post(request())
    link.commit("imbalance", link.api.now)
    [offer] = [each for each in link.delivered() if isinstance(each, uftp.FlexOffer)]
    halt(link.live, "street", "a drill", "tester")
    link.delivered()
    [revocation] = [each for each in link.delivered() if isinstance(each, uftp.FlexOfferRevocation)]
    assert revocation.flex_offer_message_id == offer.message_id


def test_every_well_formed_message_gets_200_and_one_signed_response(link_with):
    link, good, for_another = link_with(), request(version="3.0.0"), request()
    same_id = request(revision=2)
    same_id.message_id, for_another.recipient_domain = good.message_id, "two.example"
    reservation = uftp.FlexReservationUpdate(
        **sent("09:50"),
        **PERIOD,
        contract_id="C-1",
        reference="r",
        isps=[uftp.FlexReservationUpdateISP(start=1, power=5)],
    )
    ping = uftp.uftp.TestMessage(**sent("09:50"))
    for message in (good, good, same_id, request(isps=[(96, 2)]), for_another, reservation, ping):
        assert link.post(message) == 200
    accepted, *rejected, pong = link.delivered()
    assert (accepted.result, accepted.flex_request_message_id, accepted.version) == (
        "Accepted",
        good.message_id,
        "3.0.0",
    )
    reasons = (
        "Duplicate Identifier",
        "outside the day's 96",
        "Unknown RecipientDomain",
        "no capacity is reserved",
    )
    for response, reason in zip(rejected, reasons, strict=True):
        assert response.result == "Rejected" and reason in response.rejection_reason
    assert (type(pong).__name__, pong.conversation_id) == ("TestMessageResponse", ping.conversation_id)
    assert len(link.delivered()) == 6 and len(link.alarms()) == 4


def test_the_dsos_responses_are_recorded_and_a_rejection_is_an_alarm(link_with):
    link = link_with()
    network, verdict = (
        link.api.client("network-operator", "street"),
        {"result": uftp.AcceptedRejected.REJECTED},
    )
    accepted = uftp.FlexOfferResponse(**sent("09:50"), flex_offer_message_id=str(uuid4()))
    rejected = uftp.DPrognosisResponse(
        **sent("09:50"), d_prognosis_message_id=str(uuid4()), rejection_reason="Lacking ISPs", **verdict
    )
    for message in (accepted, rejected):
        assert [network.post("uftp", content=to_xml(message)).json()["new"] for _ in range(2)] == [
            True,
            False,
        ]
    [alarm] = link.alarms()
    assert f"rejected our DPrognosis {rejected.d_prognosis_message_id} (Lacking ISPs)" in alarm
    assert link.delivered() == []


def test_a_token_is_fetched_once_and_again_when_it_is_refused(link_with, counterparty, monkeypatch):
    with listening() as login:
        link = link_with(operations=f'uftp_token_url = "{login.url}"\nuftp_client_id = "us"')
        with pytest.raises(InputError, match="FLEXLEDGER_UFTP_CLIENT_SECRET"):
            link.runner()
        monkeypatch.setenv("FLEXLEDGER_UFTP_CLIENT_SECRET", "hush&hush")
        grants = [
            (200, json.dumps({"access_token": token, "expires_in": 300}).encode()) for token in ("old", "new")
        ]
        login.replies, counterparty.replies = [(401, b"hush&hush"), (200, b"[]"), *grants], [(401, b"")]
        link.post(request())
        link.post(request(revision=2))
        sender, troubles = link.runner().sender, []
        while left := sender.send():
            troubles += left.values()
    assert {"the OAuth2 login was refused with HTTP 401", "the OAuth2 login gave no usable token"} < set(
        troubles
    )
    assert [headers["Authorization"] for headers, _ in counterparty.posts] == [
        "Bearer old",
        "Bearer new",
        "Bearer new",
    ]
    assert counterparty.posts[0][1] in (counterparty.posts[1][1], counterparty.posts[2][1])
    assert parse_qs(login.posts[-1][1].decode()) == {
        "grant_type": ["client_credentials"],
        "client_id": ["us"],
        "client_secret": ["hush&hush"],
    }


@pytest.mark.parametrize("key", ["", "not a key", b64encode(bytes(64)).decode()])
def test_a_missing_or_broken_signing_key_is_refused_before_any_run(link_with, monkeypatch, key):
    link = link_with()
    monkeypatch.setenv("FLEXLEDGER_UFTP_SIGNING_KEY", key)
    with pytest.raises(InputError, match="FLEXLEDGER_UFTP_SIGNING_KEY"):
        link.runner()


def test_the_dsos_key_is_looked_up_in_dns(name_server, link_with, dso_keys):
    link = link_with(public_key="dns")
    both_keys = b64encode(b64decode(dso_keys.public) + bytes(32)).decode()
    name_server["_dso._usef.grid.example"] = "TXT", '"something else"'
    assert link.post(request()) == 503
    for published in (dso_keys.public, both_keys):
        name_server["_dso._usef.grid.example"] = "TXT", f'"cs1.{published}"'
        assert (link.post(request()), link.post(request(), keys=Keys())) == (200, 401)


def test_the_dsos_endpoint_is_looked_up_in_dns(name_server):
    name_server["_usef.grid.example"] = "TXT", '"1.0.1"'
    name_server["_http._dso._usef.grid.example"] = "CNAME", "uftp.grid.example."
    with pytest.raises(NotDiscovered, match="no version 3"):
        discover_endpoint("grid.example")
    name_server["_usef.grid.example"] = "TXT", '"3.1.0"'
    assert discover_endpoint("grid.example") == f"https://uftp.grid.example{PATH}"
    with pytest.raises(NotDiscovered, match="TXT record of _dso._usef.grid.example was not found"):
        discover_key("grid.example")
