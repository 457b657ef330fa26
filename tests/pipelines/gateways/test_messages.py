"""What a recorded submission becomes when it leaves."""

import json
from datetime import date, datetime
from xml.etree import ElementTree

from domain.markets.europe.flex_events import FlexOffered
from ops.examples import europe, redispatch
from persistence.ledger.filters import EventFilter
from persistence.ledger.ledger import Ledger
from pipelines.gateways.messages import Outgoing
from pipelines.portfolio.file import load_portfolio
from tests.pipelines.markets.nem.fleets import events_of


def outgoing(fact, path):
    return Outgoing(
        "REF", fact, datetime.fromisoformat("2026-03-17T10:00Z"), load_portfolio(path).portfolio, {}
    )


def test_a_congestion_bid_leaves_without_its_prosumers(live, cli, tmp_path):
    example = redispatch.write(tmp_path)
    [result] = cli(
        "backtest", example.portfolio, "--from", example.start, "--to", example.end, "--json"
    ).json["results"]
    ledger = Ledger.open(live.engine, result["ledger"])
    [fact] = ledger.decode([next(ledger.rows(EventFilter(types=["AggregatorBidMade"])))])

    [message] = outgoing(fact, example.portfolio).messages()

    sent = json.loads(message.body)["submission"]
    assert sent["bid"]["price_per_mwh"] == fact.event.bid.price_per_mwh and "split" not in sent


def test_a_flexibility_offer_leaves_as_two_uftp_messages(live, cli, tmp_path):
    path = europe.write(tmp_path, date(2026, 3, 17), history_days=3).portfolio
    path.write_text(path.read_text().replace("import_limit_kw = 30", "import_limit_kw = 8"))
    cli("run", "day-ahead", path, "--at", "2026-03-17")
    assert cli("run", "imbalance", path, "--at", "2026-03-17", "--json").json["submissions"]

    messages = outgoing(events_of(live, FlexOffered)[0], path).messages()

    assert [(m.reference, ElementTree.fromstring(m.body).tag) for m in messages] == [
        ("REF-1", "D-Prognosis"),
        ("REF-2", "FlexOffer"),
    ]
