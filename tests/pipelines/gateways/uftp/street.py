"""A street of three homes, and its DSO's messages as the UFTP library itself writes them."""

import json
from base64 import b64encode
from decimal import Decimal
from uuid import uuid4

import shapeshifter_uftp as uftp
from nacl.signing import SigningKey
from shapeshifter_uftp.transport import from_xml, to_xml
from xsdata.models.datatype import XmlDate, XmlDuration

from domain.assets.events import HomesScheduled, MetersRead
from domain.assets.homes import Homes
from domain.assets.membership import Membership
from pipelines.feeds.publications import to_facts
from pipelines.feeds.reader import read_data
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.source import SourceFile
from pipelines.markets.europe.tables import uftp_rows
from pipelines.queries.results import open_view
from tests.domain.markets.europe.cases import DAY, events, write_portfolio

CONVERSATION = str(uuid4())
PERIOD = {
    "isp_duration": XmlDuration("PT15M"),
    "period": XmlDate(2024, 1, 10),
    "congestion_point": "ean.123456789012",
}
# From 14:00 to 15:00 and from 16:00 to 16:30, consume at least 3 kW less.
ISPS = ((57, 4), (65, 2))
STEPS = [56, 57, 58, 59, 64, 65]


def sent(time, day=10):
    return {
        "sender_domain": "grid.example",
        "recipient_domain": "one.example",
        "time_stamp": f"2024-01-{day:02}T{time}:00+01:00",
        "message_id": str(uuid4()),
        "conversation_id": CONVERSATION,
    }


def request(time="09:50", day=10, isps=ISPS, **changes):
    listed = [
        uftp.FlexRequestISP(start=start, duration=n, min_power=-50_000, max_power=-3000) for start, n in isps
    ]
    fields = PERIOD | {
        "revision": 1,
        "expiration_date_time": f"2024-01-{day:02}T22:00:00+01:00",
        "isps": listed,
    }
    return uftp.FlexRequest(**sent(time, day), **fields | changes)


def order(offer, time="10:20", day=10, option=0, factor="1.00"):
    chosen = offer.offer_options[option]
    return uftp.FlexOrder(
        **sent(time, day), **PERIOD, flex_offer_message_id=offer.message_id, order_reference="R1", currency="EUR",
        price=chosen.price * Decimal(factor), activation_factor=Decimal(factor),
        isps=[uftp.FlexOrderISP(start=isp.start, duration=isp.duration, power=isp.power) for isp in chosen.isps],
    )  # fmt: skip


def limit_request(time="09:50", first=9, count=8, watts=(0, 2000), **changes):
    isps = [
        uftp.FlexRequestISP(start=first + n, min_power=watts[0], max_power=watts[1], disposition="Requested")
        for n in range(count)
    ]
    message = request(time, contract_id="C-1", version="3.0.0", **changes)
    message.isps = isps
    return message


def direct_order(start, watts, time="09:50", day=10, duration=1, **changes):
    fields = {"unsolicited": True, "contract_id": "C-1", "order_reference": f"D{start}", "price": Decimal(0)}
    isps = [uftp.FlexOrderISP(start=start, duration=duration, power=watts)]
    return uftp.FlexOrder(**sent(time, day), **PERIOD | fields | changes, currency="EUR", isps=isps)


def settlement(*lines):
    """Each line is an order's reference and its net amount."""
    powers = dict.fromkeys(
        ("baseline_power", "ordered_flex_power", "actual_power", "delivered_flex_power"), 0
    )
    period, reserved = PERIOD["period"], [uftp.ContractSettlementISP(start=57, reserved_power=0)]
    return uftp.FlexSettlement(
        **sent("09:00", day=11) | {"conversation_id": str(uuid4())},
        period_start=period,
        period_end=period,
        currency="EUR",
        flex_order_settlements=[
            uftp.FlexOrderSettlement(
                order_reference=reference,
                period=period,
                congestion_point=PERIOD["congestion_point"],
                price=net,
                net_settlement=net,
                isps=[uftp.FlexOrderSettlementISP(start=57, **powers)],
            )
            for reference, net in lines
        ],
        contract_settlements=[
            uftp.ContractSettlement(periods=[uftp.ContractSettlementPeriod(period=period, isps=reserved)])
        ],
    )


def dso_table(**more):
    keys = {"domain": "grid.example", "congestion_point": PERIOD["congestion_point"]} | more
    lines = (f"{key} = {json.dumps(value)}" for key, value in keys.items())
    return "\n".join(["[dso]", 'aggregator_domains = { one = "one.example" }', *lines, ""])


def read(xml):
    contents = read_data(SourceFile("message.xml", xml.encode()), DataOptions(), None)
    return to_facts(contents, "NL", Membership.undated({"one": Homes.build(["a"])}), None)


class Street:
    """A live portfolio with its day-ahead position taken."""

    def __init__(self, cli, ledger, folder, tables=""):
        self.cli, self.ledger, self.folder = cli, ledger, folder
        self.portfolio = write_portfolio(folder, tables=tables)
        self.run("day-ahead", "2024-01-10")

    def run(self, kind, at):
        self.cli("run", kind, self.portfolio, "--at", at)

    def receive(self, message):
        (path := self.folder / f"{uuid4()}.xml").write_text(to_xml(message))
        self.cli("ingest", self.portfolio, path)

    def messages(self, name):
        rows = uftp_rows(open_view(self.ledger, period=DAY))
        return [from_xml(row["xml"]) for row in rows if row["message"] == name]

    def offer(self, **changes):
        self.receive(request(**changes))
        self.run("imbalance", "2024-01-10T10:00")
        return self.messages("FlexOffer")[0]

    def settled_kw(self):
        self.run("settlement", "2024-01-10")
        return events(self.ledger, MetersRead)[0].net_kw.sum(axis=0)

    def replays_identically(self):
        return self.cli("replay", "--ledger", "live", "--json").json["different"] == 0

    def settled_change_kw(self):
        self.run("settlement", "2024-01-10")
        metered_kw, planned_kw = (
            events(self.ledger, MetersRead)[0].net_kw,
            events(self.ledger, HomesScheduled)[0].position_kw,
        )
        return (metered_kw - planned_kw).sum(axis=0)


class Keys:
    """A new pair, written as UFTP's libraries write them."""

    def __init__(self):
        key = SigningKey.generate()
        self.public = b64encode(bytes(key.verify_key)).decode()
        self.private = b64encode(bytes(key) + bytes(key.verify_key)).decode()
