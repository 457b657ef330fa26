"""Offers, rebids and withdrawals, against a strict stand-in for AEMO's bidding API."""

import json
from datetime import datetime, timedelta

import pytest

from domain.core.errors import InputError
from domain.core.trading_events import SubmissionAbandoned, SubmissionAcknowledged, SubmissionRejected
from domain.markets.nem.events import BandPricesFixed, DailyOfferSubmitted, UnitWithdrawn
from pipelines.gateways import aemo_api
from pipelines.live.halting import halt, resume
from tests.pipelines.gateways import aemo
from tests.pipelines.gateways.aemo import LOSE_REPLY, LOSE_REQUEST
from tests.pipelines.live_fleet import Fleet

STANDING = {
    "generation": [-960, 0, 25, 50, 80, 120, 290, 900, 5000, 16_000],
    "load": [-900, -40, 10, 30, 60, 100, 200, 400, 3000, 15_000],
    "raise_6sec": [0, 1, 2, 3, 4, 5, 6, 7, 8, 9000],
    "lower_6sec": [0.5, 1, 2, 3, 4, 5, 6, 7, 8, 9000],
}
REGISTRATION = f"""
[nem_rules.units.north]
generation_mw = 6
load_mw = 7
loss_factor = 0.9663
load_loss_factor = 1.012
fcas = {{ raise_6sec = {{ max_mw = 4 }}, lower_6sec = {{ max_mw = 3 }} }}
[nem_rules.units.north.standing_prices]
{"".join(f"{name} = {prices}{chr(10)}" for name, prices in STANDING.items())}
"""
UNIT = {"GEN": 6, "LOAD": 7, "RAISE6SEC": 4, "LOWER6SEC": 3, "factors": {"GEN": 0.9663, "LOAD": 1.012}}


def at(time):
    return datetime.fromisoformat(f"2025-01-{time}+10:00")


@pytest.fixture
def fleet(live, tmp_path):
    """One unit. Its forecast is from noon, and is not taken to be stale for two days."""
    fleet = Fleet(live, tmp_path, at("15T12:00"))
    homes = tmp_path / "homes.csv"
    homes.write_text("\n".join(homes.read_text().splitlines()[:2]))
    return fleet


@pytest.fixture
def server(fleet, tmp_path, monkeypatch):
    own, client = (aemo.write_certificate(tmp_path / name) for name in ("aemo.pem", "client.pem"))
    for name, value in {
        "USER": aemo.USER,
        "PASSWORD": aemo.PASSWORD,
        "CERTIFICATE": client,
        "AUTHORITY": own,
    }.items():
        monkeypatch.setenv(f"FLEXLEDGER_AEMO_{name}", value)
    market = aemo.Market({"VPPN1": dict(UNIT)}, fleet.now)
    for kind, prices in zip(("GEN", "LOAD", "RAISE6SEC", "LOWER6SEC"), STANDING.values(), strict=True):
        market.prices["VPPN1", kind] = {"2025-01-01": prices}
    with aemo.serving(market, own, client) as server:
        configure(fleet, server)
        yield server


def configure(fleet, server, gateway="aemo", registration=REGISTRATION):
    operations = {"gateway_url": server.url, "participant_id": aemo.PARTICIPANT, "units": {"north": "VPPN1"}}
    rolling = {"bid_rules": "nem", "horizon": ["1x5min", "48x30min"]}
    fleet.configure(rolling, trading={"gateway": gateway}, operations=operations)
    fleet.path.write_text(fleet.path.read_text() + registration)
    fleet.ingest()


def decide(fleet, time="15T12:00"):
    fleet.moment = at(time) - timedelta(minutes=2)
    fleet.commit_without_sending(at(time))


def bid(fleet, *times):
    for time in times:
        decide(fleet, time)
        assert fleet.runner().sender.send() == {}


def details(fleet, answer_type):
    return [answer.detail for answer in fleet.events(answer_type)]


def days_of(document):
    return sorted({each["tradingDate"][8:10] for each in document["energyBids"]})


def test_two_days_of_offers_and_rebids_are_all_taken(fleet, server):
    bid(fleet, "15T12:00", "15T12:05", "15T12:10", "15T12:35", "16T04:00")

    assert details(fleet, SubmissionAcknowledged) == [f"VALID, transaction t{n}" for n in range(6)]
    taken = server.market.taken
    assert list(map(days_of, taken)) == [["15"], ["15"], ["16"], ["15"], ["15", "16"], ["16"]]
    assert taken[0]["energyBids"][0]["prices"] == STANDING["generation"]
    offered = taken[2]["energyBids"][0]["prices"]
    assert (offered[0], offered[-1]) == (-966.30, 16_910.25)
    assert taken[-1]["energyBids"][0]["prices"] == offered
    assert not fleet.ledger.query("SELECT 1 FROM events WHERE payload LIKE '%%ssword%%'")
    fleet.assert_provable()


def test_after_a_halt_over_the_lock_the_standing_prices_go_on(fleet, server):
    halt(fleet.ledger, "fleet", "drill", "tester")
    bid(fleet, "15T12:05", "15T12:30")
    resume(fleet.ledger, "fleet", "over", "tester")
    bid(fleet, "15T12:35", "16T04:00")

    assert len(server.market.taken) == 2 and details(fleet, SubmissionRejected) == []
    assert fleet.events(BandPricesFixed)[-1].prices.generation_per_mwh.tolist() == STANDING["generation"]


def most_available_mw(market):
    """By trading date, in the last bid that the market took for each offer."""
    last = {
        (each["tradingDate"][8:10], each.get("service") or each["direction"]): each
        for document in market.taken
        for each in document["energyBids"] + document["fcasBids"]
    }
    most_mw = dict.fromkeys((day for day, _ in last), 0)
    for (day, _), each in last.items():
        periods = each.get("energyPeriods") or each["fcasPeriods"]
        most_mw[day] = max(most_mw[day], *(period["maxAvail"] for period in periods))
    return most_mw


@pytest.mark.parametrize(
    ("time", "days"),
    [
        ("15T12:05", ["15", "16"]),
        ("15T12:35", ["15", "16"]),
        ("15T12:00", ["15"]),
    ],
)
def test_a_halt_takes_the_unit_off_offer_without_a_run(fleet, server, time, days):
    bid(fleet, time)
    assert max(most_available_mw(server.market).values()) > 0
    halt(fleet.ledger, "fleet", "a private matter", "tester")
    for _ in range(2):
        assert fleet.runner().sender.send() == {}
    assert most_available_mw(server.market) == dict.fromkeys(days, 0)
    assert len(fleet.events(UnitWithdrawn)) == 1 and "private" not in json.dumps(server.market.taken)
    fleet.assert_provable()


def test_a_withdrawal_is_repeated_if_refused_and_dropped_on_resuming(fleet, server):
    bid(fleet, "15T12:35")
    halt(fleet.ledger, "fleet", "drill", "tester")
    server.faults = [(200, {"data": {"status": "CORRUPT"}}), LOSE_REQUEST]
    for minutes in (0, 1, 5):
        fleet.moment += timedelta(minutes=minutes)
        fleet.runner().sender.send()
    resume(fleet.ledger, "fleet", "over", "tester")
    bid(fleet, "15T12:45")
    assert len(fleet.events(UnitWithdrawn)) == 2 and min(most_available_mw(server.market).values()) > 0
    assert details(fleet, SubmissionAbandoned) == ["trading was resumed before it was acknowledged"]


def test_a_refused_offer_is_made_again_and_fixes_nothing(fleet, server):
    refusal = 200, {"data": {"status": "CORRUPT"}, "errors": [{"code": "E9", "detail": "try\x1b again"}]}
    for time in ("15T12:25", "15T12:30"):
        server.faults = [None, refusal]
        bid(fleet, time)
    bid(fleet, "16T04:00")

    first, second = fleet.events(DailyOfferSubmitted)
    assert first.prices.equals(second.prices)
    assert details(fleet, SubmissionRejected) == ["CORRUPT, E9 try again"] * 2
    assert server.market.taken[-1]["energyBids"][0]["prices"] == STANDING["generation"]


def test_an_offer_on_paper_fixes_nothing_at_aemo(fleet, server):
    configure(fleet, server, "paper")
    bid(fleet, "15T12:05")
    configure(fleet, server)
    bid(fleet, "16T04:00")
    assert len(fleet.events(DailyOfferSubmitted)) == len(server.market.taken) == 1


def test_without_standing_prices_rebids_are_refused_until_the_first_offer_holds(fleet, server):
    configure(fleet, server, registration=REGISTRATION.partition("[nem_rules.units.north.standing")[0])
    bid(fleet, "15T12:05", "16T04:00")
    [refused] = details(fleet, SubmissionRejected)
    assert "a rebid cannot change prices" in refused
    assert list(map(days_of, server.market.taken)) == [["16"], ["16"]]


def test_prices_that_were_set_by_other_means_replace_an_offers(fleet, server):
    bid(fleet, "15T12:05")
    for by_day in server.market.prices.values():
        by_day["2025-01-16"] = by_day["2025-01-01"]
    configure(
        fleet,
        server,
        registration=REGISTRATION.replace("load_mw", "standing_prices_day = 2025-01-16\nload_mw"),
    )
    bid(fleet, "16T04:00")
    assert len(server.market.taken) == 3


@pytest.mark.parametrize(
    ("fault", "posts", "not_found"),
    [
        (LOSE_REPLY, 1, (422, None)),
        (LOSE_REQUEST, 2, (404, None)),
        ((200, "ok"), 2, (200, {"data": None, "errors": ["none"]})),
    ],
)
def test_it_asks_before_it_sends_again(fleet, server, fault, posts, not_found):
    decide(fleet)
    server.faults, server.not_found = [fault], not_found
    assert len(fleet.runner().sender.send()) == 1
    assert fleet.runner().sender.send() == {}
    assert server.calls == ["getSubmission", "submitBids", "getSubmission", "submitBids"][: 2 + posts]
    assert len(server.market.taken) == len(fleet.events(SubmissionAcknowledged)) == 1


def test_nothing_is_posted_while_the_look_up_fails_and_the_gate_still_closes(fleet, server):
    decide(fleet)
    server.look_up_faults = [(500,)] * 9
    assert "the look-up did not tell" in str(fleet.runner().sender.send())
    fleet.moment = at("15T11:59:55")
    assert fleet.runner().sender.send() == {} and "submitBids" not in server.calls
    assert "the gate closed" in details(fleet, SubmissionAbandoned)[0]


def test_a_repeat_that_overtook_the_look_up_is_not_taken_for_a_refusal(fleet, server):
    decide(fleet)
    server.faults = [LOSE_REPLY]
    fleet.runner().sender.send()
    server.look_up_faults = [(404,)]
    fleet.runner().sender.send()
    assert server.calls.count("submitBids") == 2
    assert details(fleet, SubmissionAcknowledged) == ["VALID, transaction t0"]


def test_a_wrong_password_is_not_tried_over_and_over(fleet, server, monkeypatch):
    monkeypatch.setenv(aemo_api.PASSWORD_VARIABLE, "expired")
    decide(fleet)
    sender = fleet.runner().sender
    assert all("HTTP 401" in str(sender.send()) for _ in range(3)) and len(server.calls) == 1


def test_both_certificates_are_checked(fleet, server, tmp_path, monkeypatch):
    decide(fleet)
    for variable in (aemo_api.CERTIFICATE_VARIABLE, aemo_api.AUTHORITY_VARIABLE):
        with monkeypatch.context() as changed:
            changed.setenv(variable, aemo.write_certificate(tmp_path / "stranger.pem"))
            assert "the request failed" in str(fleet.runner().sender.send())
    assert server.calls == []


@pytest.mark.parametrize(
    ("name", "value"),
    [("USER", ""), ("PASSWORD", ""), ("CERTIFICATE", ""), ("KEY", "none"), ("AUTHORITY", "none")],
)
def test_a_missing_credential_is_named(fleet, server, monkeypatch, name, value):
    monkeypatch.setenv(f"FLEXLEDGER_AEMO_{name}", value)
    with pytest.raises(InputError, match=f"FLEXLEDGER_AEMO_{name}"):
        fleet.runner()


def test_a_relay_that_passes_on_corrupt_has_not_acknowledged(fleet, counterparty):
    fleet.trade_through("http", gateway_url=counterparty.url).commit_without_sending()
    reply = {"errors": [{"detail": "x" * 3000}], "data": {"status": "CORRUPT"}}
    counterparty.usual_reply = 200, json.dumps(reply).encode()
    fleet.runner().sender.send()
    assert (len(fleet.events(SubmissionRejected)), fleet.events(SubmissionAcknowledged)) == (1, [])
