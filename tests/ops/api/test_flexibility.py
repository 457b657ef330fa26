"""A DSO's requests and orders that come in over HTTP, and what the runs then do with them."""

from datetime import timedelta

from domain.assets.events import DevicesDispatched
from domain.markets.europe.flex_events import FlexOrderAccepted, FlexRequested
from tests.ops.portfolios import COMMUNITY, COMMUNITY_MIDNIGHT, get, last_of, post
from tests.pipelines.markets.nem.fleets import events_of

UFTP_REQUEST = """<FlexRequest Version="3.0.0" SenderDomain="dso.example" RecipientDomain="street.example"
 TimeStamp="2020-01-01T00:00:00Z" MessageID="6a3c5f0e-1b1a-4c57-9d55-0a1b2c3d4e5f"
 ConversationID="7b3c5f0e-1b1a-4c57-9d55-0a1b2c3d4e5f" ISP-Duration="PT15M" TimeZone="Europe/Amsterdam"
 Period="2026-03-17" CongestionPoint="ean.871685900012636543" Revision="1" ExpirationDateTime="2026-03-17T10:00:00Z">
 <ISP Disposition="Requested" MinPower="-9000" MaxPower="-2000" Start="5" Duration="2"/></FlexRequest>"""


def test_a_request_leads_to_an_offer_and_an_order_to_set_points(api, cli, community, live):
    network = api.client("network-operator", COMMUNITY)
    cli("run", "day-ahead", community, "--at", "2026-03-17")
    wanted = [step in (8, 9) for step in range(96)]
    request = {
        "type": "request",
        "message_id": "r1",
        "day": "2026-03-17",
        "conversation": {
            "id": "c",
            "congestion_point": "ean.1",
            "dso_domain": "d.example",
            "aggregator_domain": "a.example",
        },
        "expires_at": "2026-03-17T02:00+01:00",
        "min_kw": [2 if step else None for step in wanted],
        "max_kw": [None] * 96,
        "requested": wanted,
    }
    assert "96 quarter-hours" in post(network, "flexibility", request | {"max_kw": [None] * 24}, 422)["error"]
    assert "must not be above" in post(network, "flexibility", request | {"max_kw": [1] * 96}, 422)["error"]
    post(network, "flexibility", request)
    cli("run", "imbalance", community, "--at", "2026-03-17T00:00")
    [listed] = get(network, "events", type="FlexOffered")["events"]
    offer = get(network, f"events/{listed['position']}")["payload"]
    option = offer["options"][0]
    assert option["power_kw"][8:10] == [2, 2]

    api.now = COMMUNITY_MIDNIGHT + timedelta(minutes=20)
    order = {"type": "order", "message_id": "o1", "day": "2026-03-17", "order_reference": "A-1"}
    order |= {
        "offer_id": offer["message_id"],
        "option_reference": option["reference"],
        "activation_factor": "0.5",
    }
    assert [post(network, "flexibility", order)["new"] for _ in range(2)] == [True, False]
    cli("run", "imbalance", community, "--at", "2026-03-17T00:30")
    assert last_of(live, FlexOrderAccepted, "street").power_kw[8:10].tolist() == [1, 1]

    api.now = COMMUNITY_MIDNIGHT + timedelta(minutes=125)
    rows = get(api.client("aggregator", COMMUNITY, "street"), "set-points")["set_points"]
    served = {f"{row['home']}/{name[:-3]}": kw for row in rows for name, kw in row.items() if name != "home"}
    last = events_of(live, DevicesDispatched)[-1]
    step = int((api.now - last.interval.start) / timedelta(minutes=15))
    assert served == dict(
        zip(last.event.devices.tolist(), last.event.power_kw[:, step].tolist(), strict=True)
    )


def test_a_uftp_message_is_known_from_its_arrival_whatever_its_stamp(api, community, live):
    network = api.client("network-operator", COMMUNITY)
    assert [network.post("uftp", content=UFTP_REQUEST).json()["new"] for _ in range(2)] == [True, False]
    [request] = events_of(live, FlexRequested)
    assert (request.known_at, request.party, request.event.need_kw[3:7].tolist()) == (
        api.now,
        "street",
        [0, 2, 2, 0],
    )
    for broken in (UFTP_REQUEST[:-9], "", "<a/>", "{}", UFTP_REQUEST.replace('Start="5"', 'Start="x"')):
        assert network.post("uftp", content=broken).status_code == 422
