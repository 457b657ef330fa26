"""`explain`, on the recorded examples."""

import re

import pytest

from domain.core.events import Fact
from domain.core.run_events import RunFailed
from persistence.ledger.appending import Batch
from tests.pipelines.queries.recorded import FIRST, FIRST_RUN
from tests.recorded_examples import MIDDLE, START


@pytest.fixture
def database(recorded_database):
    return recorded_database


def test_an_interval_is_explained_from_what_was_known_to_what_was_paid(cli, elastic, events):
    text = cli("explain", "--ledger", elastic.name, "--at", "2025-01-15T12:17", "--aggregator", "north").out
    told = (
        "nem_predispatch",
        "was forecast",
        "bid was prepared",
        "voltage limit at bus",
        "market cleared",
        "Settled",
    )
    places = [text.index(words) for words in told]
    assert places == sorted(places)
    assert re.search(r"nem_predispatch.*known since 15 Jan 2025 12:01", text)
    assert re.search(r"nem_dispatch gave.*hindsight.*15 Jan 2025 12:16", text)
    assert "of discharging starts at" in text
    assert "alert" not in text
    [posted] = events("--type", "EntriesPosted", "--at", MIDDLE, "--aggregator", "north")
    assert f"{posted['description']} [event {posted['position']}]" in text


def test_the_reason_for_a_price_is_the_worked_number(cli, recorded, tmp_path):
    """Stored energy can only be sold at 200 later, so it is worth 0.9 × (200 − 20) = 162."""
    (tmp_path / "homes.csv").write_text(
        "home,aggregator,battery_kw,battery_kwh,initial_kwh,round_trip_efficiency,wear_cost_per_mwh\nh,a,5,10,2,0.81,20\n"
    )
    prices = [
        f"2025-01-15T{12 + n // 12}:{n % 12 * 5:02}+10:00,2025-01-15T11:59+10:00,200" for n in range(48)
    ]
    (tmp_path / "prices.csv").write_text("\n".join(["interval_start,issued_at,energy_price", *prices]))
    (tmp_path / "one.toml").write_text(
        'name = "one"\nmarket = "nem"\nzone = "SA1"\nhomes = "homes.csv"\ndata = ["prices.csv"]\n'
        '[rolling]\nhorizon = ["36x5min"]\nfcas = []\ndefault_load_kw = 0\n'
    )
    cli("run", "rolling", tmp_path / "one.toml", "--at", START)
    reasons = " ".join(cli("explain", "--at", START, "--json").json["reasons"])
    assert (
        "5.00 kW of charging stops at 145.80/MWh, because energy put in store was worth 162.00/MWh" in reasons
    )
    assert (
        "5.00 kW of discharging starts at 200.00/MWh, because energy taken from store was worth 162.00/MWh"
        in reasons
    )


def test_a_settlement_line_and_a_run_lead_to_the_same_story(cli, table, elastic):
    line = table("entries")[0]
    explain = ("explain", "--ledger", elastic.name, "--json")
    of_line, of_run = cli(*explain, "--event", line["event"]).json, cli(*explain, "--run", FIRST_RUN).json
    assert of_line["subject"]["type"] == "EntriesPosted"
    assert [run["kind"] for run in of_line["runs"]] == ["rolling", "rolling-clearing", "rolling-delivery"]
    assert of_line["runs"] == of_run["runs"] == cli(*explain, "--at", START).json["runs"]


@pytest.mark.parametrize("strategy", ["flex", "auction"])
def test_other_markets_lines_are_explained(cli, table, recorded, strategy):
    line = table("entries", ledger=recorded.ledger(strategy))[-1]
    found = cli("explain", "--ledger", recorded.ledger(strategy), "--event", line["event"], "--json").json
    decided = {line["type"] for run in found["runs"] for line in run["decided"]}
    assert {"EntriesPosted", "PositionSubmitted" if strategy == "flex" else "AuctionCleared"} <= decided


def test_a_failed_run_is_explained_and_listed(cli, table, elastic):
    failed = Fact(RunFailed(kind="rolling", cause="no solver"), FIRST, FIRST.start, "@operator")
    elastic.append([Batch(f"{FIRST_RUN}/failed", "example-nem", [failed])])
    assert "Failed: no solver" in cli("explain", "--ledger", elastic.name, "--at", START).out
    assert [(row["status"], row["reason"]) for row in table("runs")] == [("completed", "")] * 18 + [
        ("failed", "no solver")
    ]
