"""What a real DSO expects of an offer and a prognosis, and the orders that it places under a contract."""

from decimal import Decimal

import numpy as np
import pytest
import shapeshifter_uftp as uftp
from shapeshifter_uftp.transport import from_xml
from xsdata.models.datatype import XmlDate

from domain.assets.events import HomesScheduled
from domain.core.intervals import Interval
from domain.markets.europe.events import PositionSubmitted, StatementIssued
from domain.markets.europe.flex_events import FlexSettled
from pipelines.live.alerts import alarms
from pipelines.markets.europe.tables import uftp_rows
from pipelines.portfolio.file import load_portfolio
from pipelines.queries.results import open_view
from tests.domain.markets.europe.cases import DAY, events
from tests.pipelines.exports import exported_rows
from tests.pipelines.gateways.uftp.street import (
    CONVERSATION,
    STEPS,
    Street,
    direct_order,
    dso_table,
    limit_request,
    order,
    request,
    sent,
)

NOON = "2024-01-10T12:00:00+01:00"


@pytest.fixture
def street_with(cli, live, tmp_path):
    return lambda tables="": Street(cli, live, tmp_path, tables)


def planned_kw(street):
    return events(street.ledger, HomesScheduled)[0].position_kw.sum(axis=0)


def rejections(street, kind="FlexOrderResponse"):
    return [response.rejection_reason for response in street.messages(kind)]


def test_an_offer_repeats_the_request_and_follows_its_response_and_a_whole_days_prognosis(street_with):
    street = street_with()
    offer = street.offer(version="3.0.0", contract_id="C-1", expiration_date_time=NOON)
    [response], [prognosis] = street.messages("FlexRequestResponse"), street.messages("DPrognosis")
    assert (response.result, response.version, response.conversation_id) == (
        "Accepted",
        "3.0.0",
        CONVERSATION,
    )
    assert response.flex_request_message_id == offer.flex_request_message_id
    assert (offer.version, offer.time_zone, offer.contract_id) == ("3.0.0", "Europe/Amsterdam", "C-1")
    assert offer.expiration_date_time == "2024-01-10T11:00:00Z"
    assert [isp.start for isp in prognosis.isps] == list(range(1, 97))
    assert offer.d_prognosis_message_id == prognosis.message_id
    [xml] = [
        row["xml"] for row in uftp_rows(open_view(street.ledger, period=DAY)) if row["message"] == "FlexOffer"
    ]
    prices = [part.partition('"')[0] for part in xml.split(' Price="')[1:]]
    assert len(prices) == 3 and all(len(price.partition(".")[2]) == 2 for price in prices)

    ordered = order(offer, "11:59", factor="0.33")
    ordered.price = round(ordered.price, 2)
    street.receive(ordered)
    street.run("imbalance", "2024-01-10T12:00")
    assert street.settled_change_kw()[STEPS] == pytest.approx(0.99)
    assert events(street.ledger, FlexSettled)[0].net == ordered.price


def test_a_range_that_would_empty_the_batteries_is_offered_at_the_level_that_lasts(street_with):
    street, asked = street_with("[dso]\nsingle_option = true"), request(isps=[(47, 16), (90, 1)])
    asked.isps[0].max_power = -8000
    street.receive(asked)
    street.run("imbalance", "2024-01-10T10:00")
    [option] = (offer := street.messages("FlexOffer")[0]).offer_options
    first = option.isps[0]
    assert (first.start, first.duration) == (47, 16) and -8000 < first.power < 0
    street.receive(order(offer))
    street.run("imbalance", "2024-01-10T10:30")
    assert street.settled_change_kw()[46:62] == pytest.approx(-first.power / 1000, abs=1e-5)


def test_a_dso_that_refuses_several_options_is_offered_one(street_with):
    street = street_with()
    verdict = {"result": uftp.AcceptedRejected.REJECTED, "rejection_reason": "No Mutex offer support"}
    street.receive(
        uftp.FlexOfferResponse(**sent("10:05"), flex_offer_message_id=street.offer().message_id, **verdict)
    )
    street.run("imbalance", "2024-01-10T10:15")
    assert [len(offer.offer_options) for offer in street.messages("FlexOffer")] == [3, 1]
    assert len(street.messages("FlexOfferResponse")) == 1


def test_a_revised_request_gets_a_new_offer_and_the_old_one_is_revoked(street_with):
    street = street_with()
    old = street.offer(expiration_date_time=NOON)
    street.receive(request("10:10", isps=[(70, 2)], revision=2, expiration_date_time=NOON))
    street.run("imbalance", "2024-01-10T10:15")
    street.receive(order(old))
    street.run("imbalance", "2024-01-10T10:30")
    assert [each.flex_offer_message_id for each in street.messages("FlexOfferRevocation")] == [old.message_id]
    assert [isp.start for isp in street.messages("FlexOffer")[1].offer_options[0].isps] == [70]
    assert rejections(street) == ["the offer had been revoked"]


def test_the_prognosis_goes_before_the_gate_and_again_only_on_change_even_in_a_halt(street_with):
    street = street_with(dso_table(uftp_version="3.0.0"))
    [first] = street.messages("DPrognosis")
    assert (first.revision, first.version, first.time_stamp) == (1, "3.0.0", "2024-01-09T10:00:00Z")
    assert [isp.power for isp in first.isps] == pytest.approx(-1000 * planned_kw(street), abs=0.5)
    street.run("imbalance", "2024-01-10T09:45")
    assert len(street.messages("DPrognosis")) == 1

    street.cli("halt", street.portfolio, "--reason", "a drill")
    street.receive(direct_order(60, -1000))
    street.run("imbalance", "2024-01-10T10:00")
    _, second = street.messages("DPrognosis")
    change_w = [new.power - old.power for old, new in zip(first.isps, second.isps, strict=True)]
    assert (second.revision, change_w[:40], change_w[59]) == (2, [0] * 40, -1000)
    assert rejections(street) == [None]


def test_a_capacity_limit_is_offered_ordered_kept_and_settled(street_with):
    street = street_with()
    street.run("day-ahead", "2024-01-09")
    peak = int(planned_kw(street).argmin())
    first = peak - 1
    assert planned_kw(street)[peak] < -5
    street.receive(limit_request(day=9, first=first + 1, count=3))
    street.run("imbalance", "2024-01-09T10:00")
    [offer] = street.messages("FlexOffer")
    [option] = offer.offer_options
    assert [(isp.start, isp.power) for isp in option.isps] == [(first + n, 2000) for n in (1, 2, 3)]
    assert (offer.contract_id, offer.version, option.price, option.min_activation_factor) == (
        "C-1",
        "3.0.0",
        0,
        1,
    )

    street.receive(order(offer, day=9))
    for time in ("10:30", "15:00"):  # before and after tomorrow has a schedule
        street.run("imbalance", f"2024-01-09T{time}")
    street.run("imbalance", "2024-01-10T00:00")
    import_kw = -street.settled_kw()[first : first + 3]
    assert import_kw.max() == pytest.approx(2, abs=1e-3) and import_kw.max() <= 2 + 1e-6
    assert rejections(street) == [None] and events(street.ledger, FlexSettled)[0].net == 0
    assert street.replays_identically()


def test_a_limit_for_a_later_day_is_offered_and_accepted_at_once(street_with):
    street, later = street_with(), XmlDate(2024, 1, 15)

    def exported(name):
        rows = exported_rows(street.cli, "uftp-messages")
        return [from_xml(row["xml"]) for row in rows if row["message"] == name]

    street.receive(limit_request(period=later))
    street.run("imbalance", "2024-01-10T10:00")
    ordered = order(*exported("FlexOffer"))
    ordered.period = later
    street.receive(ordered)
    street.run("imbalance", "2024-01-10T10:30")
    assert [each.result for each in exported("FlexOrderResponse")] == ["Accepted"]
    assert street.replays_identically()


def test_a_limit_that_no_run_kept_is_penalised_on_the_excess(street_with):
    street = street_with('[dso]\ncontracts = { C-1 = "capacity-limit" }')
    street.receive(direct_order(1, 1000, day=9, duration=96, price=Decimal(3)))
    excess_kwh = np.maximum(-street.settled_kw() - 1, 0).sum() / 4
    [settled], [statement] = events(street.ledger, FlexSettled), events(street.ledger, StatementIssued)
    assert excess_kwh > 1 and float(settled.net) == pytest.approx(3 - 0.1 * excess_kwh, abs=1e-4)
    assert statement.cents[:, statement.markets.index("flexibility")].sum() == pytest.approx(
        float(settled.net) * 100, abs=1
    )


def test_direct_orders_are_followed_and_paid_and_an_open_offer_gives_way(street_with):
    street = street_with()
    offer = street.offer()
    street.receive(direct_order(45, -1000, "10:05", price=Decimal("0.50")))
    street.receive(direct_order(47, 2000, "10:06", activation_factor=Decimal("0.50")))
    street.run("imbalance", "2024-01-10T10:15")
    street.run("settlement", "2024-01-10")
    assert rejections(street) == [None, None]
    assert [each.flex_offer_message_id for each in street.messages("FlexOfferRevocation")] == [
        offer.message_id
    ]
    up, down = events(street.ledger, FlexSettled)
    assert (up.delivered_kw[44], down.delivered_kw[46]) == pytest.approx((1, -1))
    assert (up.net, down.net) == (Decimal("0.50"), 0) and street.replays_identically()


def test_a_direct_order_beyond_the_homes_is_followed_as_far_as_they_can_go(street_with):
    street = street_with()
    street.receive(direct_order(50, -90_000, price=Decimal(9)))
    street.run("imbalance", "2024-01-10T10:00")
    moved_kw = street.settled_change_kw()[49]
    [settled], short_kwh = events(street.ledger, FlexSettled), (90 - moved_kw) / 4
    assert rejections(street) == [None] and 1 < moved_kw <= 16
    assert float(settled.net) == pytest.approx(9 * moved_kw / 90 - 0.1 * short_kwh, abs=1e-4)
    [alarm] = alarms(street.ledger, load_portfolio(street.portfolio).portfolio, range(1, 10**6))
    assert f"will fall {short_kwh:.2f} kWh short" in alarm


@pytest.mark.parametrize("product_minutes", [15, 60])
def test_the_day_ahead_position_keeps_a_limit_that_was_ordered_before_it(street_with, product_minutes):
    tables = (
        f'[community]\nproduct_minutes = {product_minutes}\n[dso]\ncontracts = {{ C-1 = "capacity-limit" }}'
    )
    street, next_day = street_with(tables), Interval(DAY.end, DAY.end + (DAY.end - DAY.start))
    street.receive(direct_order(1, 4000, duration=96, period=XmlDate(2024, 1, 11)))
    street.run("day-ahead", "2024-01-11")
    [submitted] = events(street.ledger, PositionSubmitted, next_day)
    assert planned_kw(street).min() < -5 and submitted.power_kw.min() == pytest.approx(-4, abs=2e-3)
    assert submitted.power_kw.min() >= -4 - 1e-6 and submitted.power_kw.max() > 5


def test_a_limit_on_the_whole_day_is_kept_by_moving_load_within_it(street_with):
    street = street_with('[dso]\ncontracts = { C-1 = "capacity-limit" }')
    street.receive(direct_order(1, 4000, day=9, duration=96))
    street.run("imbalance", "2024-01-10T00:00")
    assert planned_kw(street).min() < -5 and street.settled_kw().min() >= -4 - 1e-6


def test_what_is_not_ours_or_comes_too_late_is_rejected_with_its_reason(street_with):
    street = street_with(dso_table() + 'contracts = { C-1 = "flexibility" }')
    orders = {
        "Unknown ContractID C-2": direct_order(50, -1000, contract_id="C-2"),
        "neither an offer nor a contract": direct_order(50, -1000, contract_id=None),
        "Invalid CongestionPoint": direct_order(50, -1000, congestion_point="ean.999999999999"),
        "had begun": direct_order(40, -1000),
    }
    requests = {
        "Unknown ContractID": request(contract_id="C-2", revision=5),
        "Subordinate sequence number": request("09:51", revision=4, contract_id="C-2"),
        "it had expired": request("09:52", revision=6, expiration_date_time="2024-01-10T09:00:00+01:00"),
    }
    for message in (*orders.values(), *requests.values()):
        street.receive(message)
    street.run("imbalance", "2024-01-10T10:00")
    given = rejections(street) + rejections(street, "FlexRequestResponse")
    assert all(part in reason for part, reason in zip([*orders, *requests], given, strict=True)), given
    assert not street.messages("FlexOffer")
