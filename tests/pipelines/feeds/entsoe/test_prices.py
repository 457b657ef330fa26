import pytest

from domain.assets.membership import Membership
from domain.core.errors import InputError
from domain.core.exchange_rates import ExchangeRates
from pipelines.feeds.entsoe.zones import ENTSOE_CODES, GERMAN_CONTROL_AREAS
from pipelines.feeds.entsoe.zones import GERMANY as GERMAN_IMBALANCE_AREA
from pipelines.feeds.publications import to_facts
from pipelines.feeds.reader import read_data
from pipelines.feeds.tabular.options import DataOptions
from tests.pipelines.feeds.reading import (
    acknowledgement,
    at,
    entsoe_document,
    entsoe_series,
    facts,
    imbalance_document,
    points,
    series,
    source,
    zipped,
)

SPAN = ("2025-06-01T22:00Z", "2025-06-02T02:00Z")
GERMANY = ENTSOE_CODES["DE-LU"]
SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"
OLD_LAYOUT = """"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|NL"
"27.03.2022 01:00 - 27.03.2022 02:00","1.00","EUR"
"27.03.2022 02:00 - 27.03.2022 03:00","",""
"27.03.2022 03:00 - 27.03.2022 04:00","2.00","EUR"
"30.10.2022 02:00 - 30.10.2022 03:00","3.00","EUR"
"30.10.2022 02:00 - 30.10.2022 03:00","4.00","EUR"
"30.10.2022 03:00 - 30.10.2022 04:00","-",""
"""


def values(published, name="day_ahead_price"):
    return {start: value for start, (_, value) in points(published, name).items()}


def test_an_omitted_repeat_is_filled_and_a_real_gap_is_not():
    repeats, gaps = (
        facts(entsoe_document("A44", entsoe_series(*SPAN, {1: 10, 3: -5}, curve=curve)))
        for curve in ("A03", "A01")
    )
    assert list(values(repeats).values()) == [10, 10, -5, -5]
    assert values(gaps) == {"06-01 22:00": 10, "06-02 00:00": -5}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_xml_saved_by_an_editor(encoding):
    document = entsoe_document("A44", entsoe_series(*SPAN, {1: 10}))
    assert series(document.encode(encoding)) == series(document)


def test_day_ahead_prices_are_known_an_hour_after_the_gate():
    published = facts(entsoe_document("A44", entsoe_series("2025-03-30T21:00Z", "2025-03-30T23:00Z", {1: 1})))
    assert [fact.known_at for fact in published] == [
        at("2025-03-29T13:00+01:00"),
        at("2025-03-30T13:00+02:00"),
    ]


@pytest.mark.parametrize("labelled", [True, False])
def test_the_second_auction_never_stands_in_for_the_first(labelled):
    first, second = (
        entsoe_series(*SPAN, {1: n}, minutes, area=GERMANY, extra=f"<{SEQUENCE}>{n}</{SEQUENCE}>" * labelled)
        for n, minutes in ((1, 60), (2, 15))
    )
    both = entsoe_document("A44", first, second)
    assert set(values(facts(both, "DE")).values()) == {1}
    assert [entry["name"] for entry in series(both)] == ["day_ahead_price", "day_ahead_price_sequence_2"]
    assert facts(entsoe_document("A44", second), "DE-LU") == []


def test_imbalance_prices_are_paired_and_known_when_their_period_ends():
    sides = (entsoe_series(*SPAN, {1: price}, category=side) for side, price in (("A04", 20), ("A05", 90)))
    published = facts(zipped(reply=entsoe_document("A85", *sides)))
    assert [fact.event.values.ravel().tolist() for fact in published] == [[20, 90]] * 4
    assert published[0].event.names == ("imbalance_long_price", "imbalance_short_price")
    assert all(fact.known_at == fact.interval.end for fact in published)


def test_the_old_web_layout_across_both_changes_of_the_clocks():
    expected = {"03-27 00:00": 1, "03-27 01:00": 2, "10-30 00:00": 3, "10-30 01:00": 4}
    assert points(facts(OLD_LAYOUT), "day_ahead_price") == {
        start: (60, price) for start, price in expected.items()
    }


def test_the_new_web_layout_with_two_auctions():
    published = facts(
        """MTU (CET/CEST),Area,Sequence,Day-ahead Price (EUR/MWh),Intraday Period (CET/CEST)
        26/10/2025 02:45:00 (CEST) - 26/10/2025 02:00:00 (CET),BZN|AT,Sequence 1,1,
        26/10/2025 02:45:00 (CEST) - 26/10/2025 02:00:00 (CET),BZN|AT,Sequence 2,9,
        26/10/2025 02:45:00 (CET) - 26/10/2025 03:00:00,BZN|AT,Sequence 1,2,""",
        "AT",
    )
    assert points(published, "day_ahead_price") == {"10-26 00:45": (15, 1), "10-26 01:45": (15, 2)}


@pytest.mark.parametrize(
    "content",
    [
        "Imbalance settlement period (UTC),"
        "- Imbalance Price [EUR/MWh] - SCA|BE,+ Imbalance Price [EUR/MWh] - SCA|BE\n"
        "01.02.2023 00:00 - 01.02.2023 00:15,90,20",
        "DateTime;Resolution code;Positive imbalance price;Negative imbalance price\n"
        "2023-02-01T01:00:00+01:00;PT15M;20;90",
    ],
)
def test_positive_imbalance_is_long(content):
    published = facts(content, "BE")
    assert points(published, "imbalance_long_price") == {"02-01 00:00": (15, 20)}
    assert points(published, "imbalance_short_price") == {"02-01 00:00": (15, 90)}


def test_elias_prices_by_the_minute_are_estimates():
    published = facts(
        "Datetime;Resolution code;Imbalance price\n"
        "2025-02-01T01:00:00+01:00;PT1M;20\n2025-02-01T01:01:00+01:00;PT1M;35\n",
        "BE",
    )
    assert {fact.event.feed for fact in published} == {"imbalance_estimate"}
    assert points(published, "estimated_imbalance_price") == {"02-01 00:00": (1, 20), "02-01 00:01": (1, 35)}


def test_another_currency_is_refused():
    contents = read_data(source(OLD_LAYOUT.replace("EUR", "PLN")), DataOptions(), None)
    with pytest.raises(InputError, match="is in PLN/MWh, but the portfolio trades in EUR"):
        to_facts(contents, "NL", Membership.of([]), None, ExchangeRates("EUR"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (acknowledgement("No matching data found"), "ENTSO-E sent no prices: No matching data found"),
        (entsoe_document("A65"), "line 3: a document of type 'A65'"),
        (entsoe_document("A44", entsoe_series(*SPAN, {1: 1, 5: 1})), "line 6: position 5 is not one of"),
        (
            entsoe_document("A44", entsoe_series(*SPAN, {1: "n/e"})),
            "line 5: price.amount 'n/e' is not a number",
        ),
        (entsoe_document("A44", entsoe_series(*SPAN, {1: 1}))[:-40], "line 5: not well-formed XML"),
        ('<!DOCTYPE d [<!ENTITY a "b">]><Publication_MarketDocument/>', "entities are not read"),
    ],
)
def test_a_bad_document_names_its_cause(content, message):
    with pytest.raises(InputError, match=message):
        facts(content)


def test_area_codes_have_the_right_check_character():
    alphabet = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ-"
    for code in (*ENTSOE_CODES.values(), *GERMAN_CONTROL_AREAS, GERMAN_IMBALANCE_AREA):
        total = sum(alphabet.index(character) * (16 - place) for place, character in enumerate(code[:15]))
        assert code[15] == alphabet[36 - (total - 1) % 37], code


@pytest.mark.parametrize("order", [1, -1])
def test_a_final_price_prevails_over_an_intermediate_one_beside_it(order):
    final = imbalance_document("A02", entsoe_series(SPAN[0], "2025-06-01T23:00Z", {1: 90}, category="A04"))
    intermediate = imbalance_document("A01", entsoe_series(*SPAN, {1: 50}, category=""))
    published = facts(zipped(**dict(zip("ab", [final, intermediate][::order], strict=True))))
    assert list(values(published, "imbalance_long_price").values()) == [90, 50, 50, 50]
    assert list(values(published, "imbalance_short_price").values()) == [50] * 4


TENNET = """\
Timeinterval Start Loc;Timeinterval End Loc;Isp;Currency Unit Name;Price Shortage;Price Surplus;Regulation State
2025-10-26T02:15;2025-10-26T02:30;14;EUR;120.5;-3.25;2
2025-10-26T02:15;2025-10-26T02:30;10;EUR;80.0;80.0;1
2025-03-30T03:00;2025-03-30T03:15;9;EUR;70.0;60.0;2
2025-03-30T03:15;2025-03-30T03:30;10;EUR;;;
"""


@pytest.mark.parametrize("content", [TENNET, TENNET.replace(";", ","), TENNET.replace(".", ",")])
def test_tennets_periods_are_placed_by_their_numbers_when_the_clocks_change(content):
    published = facts(content)
    assert values(published, "imbalance_long_price") == {
        "03-30 01:00": 60,
        "10-26 00:15": 80,
        "10-26 01:15": -3.25,
    }
    assert values(published, "imbalance_short_price") == {
        "03-30 01:00": 70,
        "10-26 00:15": 80,
        "10-26 01:15": 120.5,
    }


def test_tennets_stamps_are_taken_at_their_word_once_they_have_an_offset():
    content = "Timeinterval Start Loc,Isp,Price Shortage,Price Surplus\n2025-06-01T10:00Z,49,9,8\n"
    assert points(facts(content), "imbalance_long_price") == {"06-01 10:00": (15, 8)}
    with pytest.raises(InputError, match="holds NL, but the portfolio's zone is BE"):
        facts(content, "BE")


def test_the_sample_messages(shared):
    def read(name, zone):
        return facts((shared / "faults/messages" / name).read_bytes(), zone)

    assert set(values(read("a85-final-and-intermediate.zip", "AT"), "imbalance_short_price").values()) == {90}
    assert read("a44-sequence-2-only.xml", "DE-LU") == []
    tennet = read("tennet-settlement-prices.csv", "NL")
    long, short = (values(tennet, f"imbalance_{side}_price") for side in ("long", "short"))
    assert (len(long), long["10-27 00:15"], short["10-27 00:15"], long["10-27 01:15"]) == (
        20,
        71.61,
        97.88,
        97.88,
    )
    zloty = read_data(source((shared / "faults/messages/a85-pln.xml").read_bytes()), DataOptions(), None)
    for rates, price in ((ExchangeRates("PLN"), 500), (ExchangeRates("EUR", {"PLN": 0.25}), 125)):
        published = to_facts(zloty, "PL", Membership.of([]), None, rates)
        assert list(values(published, "imbalance_long_price").values()) == [price] * 4
