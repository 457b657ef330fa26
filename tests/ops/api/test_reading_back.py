import re
from datetime import timedelta

import pytest
from prometheus_client.parser import text_string_to_metric_families

from domain.accounting.terms import settings_at
from domain.core.known import Known
from domain.markets.nem.events import SetPointsIssued
from persistence.ledger.sources import Snapshot
from pipelines.live.missed_gates import record_misses
from tests.ops.portfolios import EVENING, FIVE_MINUTES, get, last_of, post, readings


@pytest.fixture
def operator(api, cli, fleet):
    for minute in ("00", "05"):
        cli("run", "rolling", fleet, "--at", f"2025-01-15T18:{minute}")
    api.now = EVENING + timedelta(minutes=6)
    return api.client("operator", "fleet")


def samples(client):
    families = text_string_to_metric_families(client.get("http://testserver/metrics").text)
    return {
        (s.name.removeprefix("flexledger_"), *sorted(s.labels.values())): s.value
        for f in families
        for s in f.samples
    }


def test_set_points_are_paged_and_only_for_the_present_interval(api, operator, live):
    north, issued = api.client("aggregator", "fleet", "north"), last_of(live, SetPointsIssued, "north")
    first = get(north, "set-points", limit=2)
    second = get(north, "set-points", limit=2, after=first["next"])
    rows = first["set_points"] + second["set_points"]
    assert "next" not in second and first["valid_until"] == "2025-01-15T08:10:00Z"
    assert [row["home"] for row in rows] == issued.homes.tolist()
    assert [row["battery_kw"] for row in rows] == issued.set_points.battery_kw.tolist()
    assert [row["raise_kw"] for row in rows] == issued.set_points.raise_kw.tolist()
    assert get(operator, "set-points", aggregator="north")["set_points"] == rows
    assert "north, south" in get(operator, "set-points", 422)["error"]
    api.now = EVENING + 2 * FIVE_MINUTES
    assert get(north, "set-points")["set_points"] == []


def test_pages_of_events_give_each_once_and_follow_the_ledger(operator, live):
    positions, page = [], {"next": 0, "more": True}
    while page["more"]:
        page = get(operator, "events", after=page["next"], limit=97)
        positions += [event["position"] for event in page["events"]]
    assert positions == list(range(1, live.head()[0] + 1))
    assert get(operator, "events", after=page["next"])["events"] == []
    post(operator, "telemetry", readings(("north-home-1", EVENING, {"load_kw": 1})))
    assert [event["topic"] for event in get(operator, "events", after=page["next"])["events"]] == [
        "telemetry"
    ]

    window = {"from": "2025-01-15T18:05+10:00", "to": "2025-01-15T18:10+10:00"}
    assert len(get(operator, "events", type="BidSubmitted", **window)["events"]) == 2
    assert len(get(operator, "events", type="BidSubmitted", as_of="2025-01-15T08:01Z")["events"]) == 2
    assert "did you mean" in get(operator, "events", 422, type="BidSubmited")["error"]
    get(operator, "events", 422, limit=1001)
    get(operator, "events", 422, after=2**63)


def test_statements_are_paged_by_day_and_agree_with_the_entries(operator, cli):
    first = get(operator, "statements", limit=2, **{"from": "2025-01-13"})
    assert [(day["day"], day["lines"]) for day in first["statements"]] == [
        ("2025-01-13", []),
        ("2025-01-14", []),
    ]
    second = get(operator, "statements", limit=2, **{"from": first["next"]})
    [today] = second["statements"]
    entries = cli("export", "entries").rows
    assert (
        second["next"] is None
        and len(today["lines"]) == len({(e["party"], e["market"]) for e in entries}) > 2
    )
    for line in today["lines"]:
        own = [e for e in entries if (e["party"], e["market"]) == (line["party"], line["market"])]
        assert float(line["amount"]) == pytest.approx(sum(float(e["amount"]) for e in own), abs=0.005)


def test_every_link_on_the_pages_leads_to_a_page(api, operator):
    login, seen, unseen = ("", api.token("aggregator", "fleet", "north")), set(), ["/"]
    while unseen and len(seen) < 25:
        seen.add(path := unseen.pop(0))
        page = api.anonymous.get(path, auth=login)
        assert (page.status_code, page.headers["content-type"][:9]) == (200, "text/html"), page.text
        assert login[1] not in page.text
        unseen += [
            link
            for link in dict.fromkeys(re.findall(r'href="(/[^"#]*)', page.text))
            if link not in {*seen, *unseen}
        ]
    assert {"report", "runs", "events"} <= {part for path in seen for part in path.split("/")}


def test_metrics_give_the_margin_to_the_gate_and_the_gates_missed(api, operator, live):
    record_misses(live, settings_at(Known(Snapshot(live, "fleet"))), EVENING)  # as `up` does when it starts
    api.now = EVENING + timedelta(minutes=21)
    post(operator, "telemetry", readings(("north-home-1", EVENING, {"load_kw": 1})))
    found = samples(operator)
    [(acknowledged_at,)] = live.query(
        "SELECT max(recorded_at) FROM events WHERE type = 'SubmissionAcknowledged'"
    )
    margin_s = (EVENING + FIVE_MINUTES - acknowledged_at).total_seconds()
    assert found["gate_margin_seconds", "acknowledged", "fleet", "rolling"] == pytest.approx(
        margin_s, abs=1e-3
    )
    assert found["gate_margin_seconds", "committed", "fleet", "rolling"] > margin_s
    assert found["missed_gates", "fleet", "rolling"] == 3
    assert found["next_gate_seconds", "fleet", "rolling"] == 240
    assert found["readings_accepted_total", "telemetry"] == 1
    assert found["http_request_seconds_count", "200", "POST", "telemetry"] == 1


def test_a_halt_withholds_bids_until_it_is_lifted(operator, cli, fleet):
    assert post(operator, "halt", {"reason": "prices look wrong"})["halted"]
    assert samples(operator)["halted", "fleet"] == 1
    assert (
        "prices look wrong"
        in cli("run", "rolling", fleet, "--at", "2025-01-15T18:10", "--json").json["withheld"]
    )
    assert not post(operator, "resume", {"reason": "checked"})["halted"]
    assert "withheld" not in cli("run", "rolling", fleet, "--at", "2025-01-15T18:15", "--json").json
