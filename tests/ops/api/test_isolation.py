"""Every route, under every role, on a ledger in which two aggregators have traded."""

import re
from datetime import UTC, datetime, timedelta

import pytest

from domain.core.events import event_types
from ops.api.events import NETWORK_EVENTS
from ops.examples import redispatch
from tests.ops.portfolios import EVENING, FIVE_MINUTES, get, post, readings, write_nem

OPERATOR, AGGREGATOR, NETWORK, AUDITOR = EVERYONE = ("operator", "aggregator", "network-operator", "auditor")
BOOK_READERS = (OPERATOR, AGGREGATOR, AUDITOR)
PORTFOLIO = "/v1/portfolios/{portfolio}"
ROLES = {
    "GET /v1/portfolios": EVERYONE,
    f"POST {PORTFOLIO}/halt": (OPERATOR,),
    f"POST {PORTFOLIO}/resume": (OPERATOR,),
    f"POST {PORTFOLIO}/telemetry": (OPERATOR, AGGREGATOR),
    f"POST {PORTFOLIO}/meter-readings": (OPERATOR, AGGREGATOR),
    f"GET {PORTFOLIO}/set-points": (OPERATOR, AGGREGATOR),
    f"POST {PORTFOLIO}/network-limits": (OPERATOR, NETWORK),
    f"POST {PORTFOLIO}/flexibility": (OPERATOR, NETWORK),
    f"POST {PORTFOLIO}/uftp": (OPERATOR, NETWORK),
    f"POST {PORTFOLIO}/congestion-bids": (OPERATOR, AGGREGATOR),
    f"POST {PORTFOLIO}/congestion-calls": (OPERATOR, NETWORK),
    f"POST {PORTFOLIO}/clearings": (OPERATOR,),
    f"GET {PORTFOLIO}/events": EVERYONE,
    f"GET {PORTFOLIO}/events/{{position}}": EVERYONE,
    f"GET {PORTFOLIO}/statements": BOOK_READERS,
    "GET /metrics": (OPERATOR, AUDITOR),
    "GET /": EVERYONE,
    "GET /pages/{portfolio}": BOOK_READERS,
    "GET /pages/{portfolio}/bids": BOOK_READERS,
    "GET /pages/{portfolio}/bids/{position}": BOOK_READERS,
    "GET /pages/{portfolio}/feeder": (OPERATOR, NETWORK, AUDITOR),
    "GET /pages/{portfolio}/homes": BOOK_READERS,
    "GET /pages/{portfolio}/statement": BOOK_READERS,
    "GET /pages/{portfolio}/backtests": (OPERATOR, AUDITOR),
    "GET /pages/{portfolio}/report": BOOK_READERS,
    "GET /pages/{portfolio}/runs": BOOK_READERS,
    "GET /pages/{portfolio}/events/{position}": BOOK_READERS,
}


@pytest.fixture
def traded(api, cli, tmp_path):
    """`other` has aggregators of the same names."""
    for name in ("fleet", "other"):
        path = write_nem(tmp_path / name, name, feeders=name == "fleet")
        cli("ingest", path)
        homes = [f"{party}-home-{number}" for party in ("north", "south") for number in (1, 2)]
        rows = [(home, EVENING - 2 * FIVE_MINUTES, {"stored_kwh": 6}) for home in homes]
        post(api.client(OPERATOR, name), "telemetry", readings(*rows))
        cli("run", "rolling", path, "--at", "2025-01-15T18:00")
    api.now = EVENING + timedelta(minutes=1)


def everything_readable(client, head_position):
    """The text of every answer to every GET route, by path."""
    positions = range(head_position - 40, head_position + 1)
    filled = {"{portfolio}": ["fleet", "other"], "{position}": [1, 2, 3, 4, 5, 6, *positions]}
    paths = [route[4:] for route in ROLES if route.startswith("GET")]
    for name, values in filled.items():
        paths = list(dict.fromkeys(path.replace(name, str(value)) for path in paths for value in values))
    paths = [path for path in paths if not re.search(r"other/(events|bids)/\d", path)]
    texts = {}
    for path in paths:
        parameters = {"from": "2025-01-15"} if path.endswith("statements") else {}
        answer = client.get(f"http://testserver{path}", params=parameters)
        assert answer.status_code < 500
        texts[path] = answer.text
    after, more = 0, True
    while more:
        page = get(client, "events", after=after, limit=1000)
        texts[f"events after {after}"], after, more = str(page), page["next"], page["more"]
    return texts


def last_position_of_fleet(live):
    return live.query("SELECT max(position) FROM events WHERE portfolio = 'fleet'")[0][0]


def test_the_table_here_lists_every_route(api):
    paths = api.anonymous.get("/openapi.json").json()["paths"]
    assert {f"{method.upper()} {path}" for path in paths for method in paths[path]} == {
        *ROLES,
        "GET /health",
        "POST /shapeshifter/api/v3/message",
    }


def test_each_route_admits_its_roles_and_no_token_for_another_portfolio(api, cli, fleet, live, tmp_path):
    cli("ingest", write_nem(tmp_path / "other", "other"))
    head = live.head()
    for role in EVERYONE:
        secret = api.token(role, "fleet", "north" if role == AGGREGATOR else None)
        for route, admitted in ROLES.items():
            method, path = route.split()

            def status(portfolio, headers, method=method, path=path):
                address = path.format(portfolio=portfolio, position=1)
                return api.anonymous.request(method, address, headers=headers, json={}).status_code

            bearer = {"Authorization": f"Bearer {secret}"}
            assert status("fleet", {}) == 401, route
            assert (status("fleet", bearer) == 403) == (role not in admitted), (role, route)
            if "{portfolio}" in path:
                assert status("other", bearer) == status("none", bearer) == (404 if role in admitted else 403)
    assert live.head() == head


def test_an_aggregator_reads_nothing_of_another(api, traded, live):
    head_position = last_position_of_fleet(live)
    texts = everything_readable(api.client(AGGREGATOR, "fleet", "north"), head_position)
    assert [path for path, text in texts.items() if "south" in text or "other/" in text] == []
    for route in ("set-points", "statements", "statement", "homes", "report", "events after 0"):
        assert any("north" in text for path, text in texts.items() if path.endswith(route)), route

    north = api.client(AGGREGATOR, "fleet", "north")
    get(north, "set-points", 403, aggregator="south")
    hidden = live.query(
        "SELECT position FROM events WHERE portfolio = 'other' OR party IN ('south', '@operator')"
    )
    unknown = get(north, "events/999999", 404)
    assert all(get(north, f"events/{position}", 404) == unknown for (position,) in hidden[:8] + hidden[-8:])


def test_an_aggregator_writes_nothing_for_another(api, cli, fleet, live, tmp_path):
    cli("ingest", redispatch.write(tmp_path).portfolio)
    head, north = live.head(), api.client(AGGREGATOR, "fleet", "north")
    for route, values in (("telemetry", {"load_kw": 1}), ("meter-readings", {"net_kw": 1})):
        theirs, absent = (
            post(north, route, readings((home, EVENING - 2 * FIVE_MINUTES, values)), 422)["error"].replace(
                home, "?"
            )
            for home in ("south-home-1", "south-hose-1")
        )
        assert theirs == absent and "south" not in theirs
    start = datetime(2025, 3, 3, 12, tzinfo=UTC)
    bids = {
        "participant": "gas-plant",
        "interval_start": start.isoformat(),
        "interval_end": (start + timedelta(hours=1)).isoformat(),
        "bids": [{"name": "raise", "buses": [5], "change_mw": [1], "price_per_mwh": 1}],
    }
    city = api.client(AGGREGATOR, "example-redispatch", "city-flex")
    post(city, "congestion-bids", bids, 403)
    assert live.head() == head
    assert "gas-plant" not in str(get(city, "events", limit=1000))


def test_the_network_operator_sees_bids_and_no_home(api, traded, live):
    network = api.client(NETWORK, "fleet")
    texts = everything_readable(network, last_position_of_fleet(live))
    assert [path for path, text in texts.items() if re.search("-home-|stored_kwh|battery", text)] == []
    bids = get(network, "events", type="BidSubmitted")["events"]
    assert [bid["party"] for bid in bids] == ["north", "south"]
    assert get(network, f"events/{bids[0]['position']}")["payload"]["bid"]["bus"] == ["1", "2", "2"]
    get(network, "events", 403, type="OffersMade")


def test_the_network_operator_does_not_see_the_prosumers_behind_a_congestion_bid(api, cli, tmp_path):
    cli("run", "congestion", redispatch.write(tmp_path).portfolio, "--at", "2025-03-03T08:00")
    for role, sees_them in ((NETWORK, False), (AUDITOR, True)):
        client = api.client(role, "example-redispatch")
        events = get(client, "events", limit=1000)["events"]
        assert "AggregatorBidMade" in {event["type"] for event in events}
        text = str([get(client, f"events/{event['position']}") for event in events[-12:]] + events)
        assert bool(re.search(r"shop\d|street\d", text)) == sees_them


def test_no_event_open_to_the_network_operator_has_a_field_about_homes():
    for name in NETWORK_EVENTS:
        event_type = event_types()[name]
        fields = event_type.model_fields.keys() - getattr(event_type, "unsent_fields", set())
        assert not fields & {"home", "homes", "devices", "split", "offers", "stored_kwh"}, name
