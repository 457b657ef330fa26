"""Choosing a part of a ledger's history, on the recorded examples."""

import pytest

from ops.examples import redispatch
from tests.pipelines.queries.recorded import FIRST_RUN
from tests.recorded_examples import END, MIDDLE, START


@pytest.fixture
def database(recorded_database):
    return recorded_database


def test_events_are_filtered(events, elastic):
    assert len(events("--type", "BidSubmitted")) == 12
    assert len(events("--type", "BidSubmitted", "--from", MIDDLE, "--to", END)) == 6
    assert len(events("--type", "BidSubmitted", "--type", "BidCleared", "--at", "2025-01-15T12:04")) == 4
    assert [event["position"] for event in events("--run", FIRST_RUN)] == list(
        elastic.receipt(FIRST_RUN).positions
    )
    assert {event["party"] for event in events("--aggregator", "north", "--at", START)} == {
        "north",
        "@public",
    }
    # The first interval is metered when it ends.
    assert [len(events("--type", "FleetMetered", "--as-of", f"2025-01-15T12:0{m}")) for m in (4, 5)] == [0, 2]


def test_events_come_a_page_at_a_time(cli, events, elastic):
    assert [event["position"] for event in events("--after", 3, "--limit", 2)] == [4, 5]
    assert len(events("--limit", 0)) == elastic.head()[0]
    assert "--after 2" in cli("events", "--ledger", elastic.name, "--limit", 2).err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("events", "--type", "BidSubmited"), "did you mean 'BidSubmitted'"),
        (("events", "--run", "x"), "no run 'x'"),
        (("events", "--aggregator", "nobody"), "no aggregator"),
        (("explain",), "give one of"),
        (("explain", "--at", "2024-01-01"), "no run for 2024-01-01"),
        (("explain", "--event", 10**30), "no event"),
        (("explain", "--event", 2, "--aggregator", "north"), "no event 2"),
        (("export", "entries", "--from", "2026-01-01"), "is empty"),
    ],
)
def test_mistakes_are_bad_input(cli, elastic, arguments, cause):
    assert cause in cli(*arguments, "--ledger", elastic.name, status=2).err


def test_events_of_an_empty_ledger_and_of_several_portfolios(cli, recorded, tmp_path):
    assert cli("events", "--json").json["events"] == []
    cli("ingest", recorded.folder / "portfolio.toml")
    cli("ingest", redispatch.write(tmp_path).portfolio)
    listed = cli("events", "--type", "PortfolioConfigured", "--json").json["events"]
    assert [event["portfolio"] for event in listed] == ["example-nem", "example-redispatch"]
    assert "choose --portfolio" in cli("events", "--at", START, status=2).err
