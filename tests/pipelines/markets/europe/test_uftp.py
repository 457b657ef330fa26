"""The exchange with an outside DSO, whose messages are written and read with the UFTP library itself."""

from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest
import shapeshifter_uftp as uftp
from shapeshifter_uftp.transport import to_xml

from domain.assets.events import DevicesDispatched
from domain.markets.europe.events import StatementIssued
from domain.markets.europe.flex_events import (
    FlexOffered,
    FlexOrderRefused,
    FlexRequested,
    FlexRequestRefused,
    FlexSettled,
)
from persistence.ledger.appending import Batch
from persistence.ledger.filters import EventFilter
from persistence.ledger.ledger import Ledger
from pipelines.markets.europe.tables import uftp_rows
from pipelines.queries.results import open_view
from tests.domain.markets.europe.cases import DAY, events, write_portfolio
from tests.pipelines.gateways.uftp.street import (
    CONVERSATION,
    ISPS,
    PERIOD,
    STEPS,
    Street,
    order,
    read,
    request,
    sent,
    settlement,
)


@pytest.fixture
def street(cli, live, tmp_path):
    return Street(cli, live, tmp_path)


def write_spike(folder):
    """A forecast of imbalance prices from 12:00 to 12:30, which the homes would gladly trade on."""
    header = "interval_start,issued_at,imbalance_long_price,imbalance_short_price"
    rows = [f"2024-01-10T12:{minute}+01:00,2024-01-10T09:00+01:00,900,900" for minute in ("00", "15")]
    (folder / "spike.csv").write_text("\n".join([header, *rows]))
    return folder / "spike.csv"


@pytest.mark.parametrize(
    ("option", "factor", "delivered_kw"), [(0, "1.00", [3] * 6), (2, "0.40", [0, 0, 0, 0, 1.2, 1.2])]
)
def test_an_order_whole_or_in_part_is_delivered_and_paid(street, option, factor, delivered_kw):
    offer = street.offer()
    assert (offer.sender_domain, offer.conversation_id, offer.version) == (
        "one.example",
        CONVERSATION,
        "3.1.0",
    )
    assert [(isp.start, isp.duration, isp.power) for isp in offer.offer_options[0].isps] == [
        (*each, -3000) for each in ISPS
    ]
    ordered = order(offer, option=option, factor=factor)
    street.receive(ordered)
    street.run("imbalance", "2024-01-10T10:30")
    street.run("imbalance", "2024-01-10T14:15")
    assert street.settled_change_kw()[STEPS] == pytest.approx(delivered_kw, abs=1e-6)
    [settled] = street.messages("FlexSettlement")
    [line] = settled.flex_order_settlements
    assert line.net_settlement == line.price == ordered.price > 0
    assert line.isps[-1].actual_power - line.isps[-1].baseline_power == -1000 * delivered_kw[-1]
    statement = events(street.ledger, StatementIssued)[0]
    shares = statement.cents[:, statement.markets.index("flexibility")]
    assert shares.sum() == pytest.approx(float(ordered.price) * 100, abs=1) and shares[2] == 0
    assert street.replays_identically()


@pytest.mark.parametrize("answer", ["none", "rejection", "late order"])
def test_an_offer_that_is_not_taken_leaves_the_day_ahead_schedule_in_force(street, answer):
    street.cli("ingest", street.portfolio, write_spike(street.folder))
    offer = street.offer()
    if answer == "rejection":
        rejection = {"flex_offer_message_id": offer.message_id, "result": uftp.AcceptedRejected.REJECTED}
        street.receive(uftp.FlexOfferResponse(**sent("10:05"), **rejection))
    if answer == "late order":
        street.receive(order(offer, "11:05"))
    result = street.cli("run", "imbalance", street.portfolio, "--at", "2024-01-10T12:00", "--json").json
    assert result["deviation_kw"] == pytest.approx(8)
    assert street.settled_change_kw() == pytest.approx(0, abs=1e-9)
    assert len(events(street.ledger, FlexOffered)) == (1 if answer == "rejection" else 2)
    refusals = [response.rejection_reason for response in street.messages("FlexOrderResponse")]
    assert refusals == (["the offer had expired"] if answer == "late order" else [])


def test_the_same_kilowatt_is_not_sold_twice(street):
    offer = street.offer()
    street.receive(request("10:10", revision=2))
    street.run("imbalance", "2024-01-10T10:15")
    street.receive(order(offer))
    street.receive(order(offer, "10:25"))
    street.run("imbalance", "2024-01-10T10:30")
    assert len(events(street.ledger, FlexOffered)) == 1
    assert [each.reason for each in events(street.ledger, FlexOrderRefused)] == [
        "the offer has already been ordered or rejected"
    ]


def test_a_request_for_tomorrow_is_answered_today(street):
    street.run("day-ahead", "2024-01-09")
    street.receive(request("15:00", day=9))
    street.run("imbalance", "2024-01-09T15:00")
    street.receive(order(street.messages("FlexOffer")[0], "15:10", day=9))
    street.run("imbalance", "2024-01-09T15:15")
    assert street.settled_change_kw()[STEPS] == pytest.approx(3)


def test_an_order_that_no_run_acted_on_is_penalised_and_the_dsos_own_figure_disputed(street):
    street.receive(order(street.offer()))
    street.settled_change_kw()
    assert events(street.ledger, FlexSettled)[0].net == Decimal("-0.45")  # 4.5 kWh at 100
    street.receive(theirs := settlement(("R1", Decimal(-2)), ("R9", Decimal(1))))
    [response] = street.messages("FlexSettlementResponse")
    assert response.conversation_id == theirs.conversation_id != CONVERSATION
    assert [
        (s.order_reference, s.disposition.value, s.dispute_reason)
        for s in response.flex_order_settlement_statuses
    ] == [
        ("R1", "Disputed", "Our readings give -0.4500"),
        ("R9", "Disputed", "We accepted no such order for that day"),
    ]


def test_the_simulated_dsos_messages_read_back_as_the_same_requests(cli, database, tmp_path):
    portfolio = write_portfolio(
        tmp_path, tables="[community]\nimbalance_minutes = 60\n[dso]\nimport_limit_kw = 7"
    )
    [result] = cli("backtest", portfolio, "--from", "2024-01-10", "--to", "2024-01-11", "--json").json[
        "results"
    ]
    ledger = Ledger.open(database, result["ledger"])
    rows = list(uftp_rows(open_view(ledger)))
    assert {row["message"] for row in rows} >= {"DPrognosis", "FlexOffer", "FlexOrder", "FlexSettlement"}
    [_, again], original = read(rows[0]["xml"]), events(ledger, FlexRequested)[0]
    assert (again.interval, again.known_at, again.event.conversation) == (
        DAY,
        DAY.start,
        original.conversation.replace(version="3.1.0", time_zone="Europe/Brussels"),
    )
    assert again.event.need_kw == pytest.approx(original.need_kw, abs=5e-4) and original.need_kw.any()
    assert np.isinf(again.event.max_kw).all()


def test_a_late_order_and_one_on_the_next_offer_do_not_both_get_the_same_steps(street):
    first = street.offer()
    street.run("imbalance", "2024-01-10T11:00")
    second = street.messages("FlexOffer")[1]
    street.receive(order(first, time="10:58"))
    street.receive(order(second, time="11:05"))
    street.run("imbalance", "2024-01-10T11:15")
    moved_kw = street.settled_change_kw()[STEPS]
    [settled] = events(street.ledger, FlexSettled)
    assert settled.delivered_kw[STEPS] == pytest.approx(moved_kw)


def test_room_given_before_the_day_ahead_run_is_used_only_once(cli, live, tmp_path):
    portfolio = write_portfolio(tmp_path)
    isps = [
        uftp.FlexRequestISP(start=1, duration=96, min_power=-1000, max_power=1000, disposition="Available")
    ]
    expiry = "2024-01-10T22:00:00+01:00"
    room = uftp.FlexRequest(**sent("09:00", 9), **PERIOD, revision=1, expiration_date_time=expiry, isps=isps)
    (tmp_path / "room.xml").write_text(to_xml(room))
    cli("ingest", portfolio, tmp_path / "room.xml", write_spike(tmp_path))
    cli("run", "day-ahead", portfolio, "--at", "2024-01-10")
    for time in ("10:00", "10:15", "10:30"):
        cli("run", "imbalance", portfolio, "--at", f"2024-01-10T{time}")
    noon_kw = [dispatched.power_kw[:, -48].sum() for dispatched in events(live, DevicesDispatched)]
    assert noon_kw[-1] - noon_kw[0] == pytest.approx(1)


def test_a_day_is_corrected_for_the_homes_that_it_had(street):
    street.run("settlement", "2024-01-10")
    homes = street.folder / "homes.csv"
    homes.write_text(homes.read_text().replace("a,one,", "newcomer,one,") + "e,two,p,0,0,0,0.9,0\n")
    street.run("settlement", "2024-01-10")
    [statement] = events(street.ledger, StatementIssued)
    assert statement.homes.tolist() == ["a", "b", "c"]


def test_a_request_that_does_not_fit_its_day_is_refused_once_and_stops_no_run(street):
    street.receive(request())
    [received] = street.ledger.decode(list(street.ledger.rows(EventFilter(types=["FlexRequested"]))))
    cut_off = {name: getattr(received.event, name)[:92] for name in ("min_kw", "max_kw", "requested")}
    malformed = replace(received, event=received.event.replace(message_id="short", **cut_off))
    street.ledger.append([Batch("malformed", open_view(street.ledger).portfolio.name, [malformed])])
    for time in ("10:00", "10:15"):
        street.run("imbalance", f"2024-01-10T{time}")
    assert [refusal.request_id for refusal in events(street.ledger, FlexRequestRefused)] == ["short"]
    assert len(events(street.ledger, FlexOffered)) == 1


@pytest.mark.parametrize("trades", ["true", "false"])
def test_the_plan_around_an_order_seeks_an_imbalance_price_only_if_it_may(cli, live, tmp_path, trades):
    street = Street(cli, live, tmp_path, f"[community]\ntrade_imbalance = {trades}")
    cli("ingest", street.portfolio, write_spike(street.folder))
    street.receive(order(street.offer()))
    street.run("imbalance", "2024-01-10T10:30")
    scheduled, *later = events(live, DevicesDispatched)
    [around] = [each for each in later if each.reason.startswith("order")]
    at_noon_kw = (around.power_kw[:, 48 - 96] - scheduled.power_kw[:, 48]).sum()
    assert (at_noon_kw > 1e-6) == (trades == "true")
