import csv
import io
import re
from datetime import UTC, datetime
from decimal import Decimal

import pyarrow.parquet
import pytest

from domain.accounting.entries import Entry
from domain.accounting.events import EntriesPosted
from domain.core.events import Fact
from domain.core.intervals import Interval
from domain.core.run_events import RunFailed
from ops.examples import redispatch
from persistence.ledger.appending import Batch
from pipelines.queries.table_files import write_csv
from pipelines.queries.tables import ExportTable
from tests.pipelines.exports import exported_rows
from tests.recorded_examples import AWKWARD, END, MIDDLE, START

FIRST = Interval.of(datetime(2025, 1, 15, 2, tzinfo=UTC), 5)
FIRST_RUN = "example-nem/rolling/2025-01-15T02:00:00Z"


@pytest.fixture
def database(recorded_database):
    return recorded_database


@pytest.fixture
def table(cli, elastic):
    def read(name, *options, ledger=elastic.name):
        return exported_rows(cli, name, "--ledger", ledger, *options)

    return read


@pytest.fixture
def events(cli, elastic):
    return lambda *options: cli("events", "--ledger", elastic.name, "--json", *options).json["events"]


def total(rows):
    return sum(Decimal(row["amount"]) for row in rows)


def test_entries_sum_to_the_benefit_and_adjoining_periods_share_none(table, recorded):
    assert total(table("entries")) == recorded.outcomes["elastic"].benefit
    assert table("entries", "--to", MIDDLE) + table("entries", "--from", MIDDLE) == table("entries")
    assert (
        total(table("entries", "--aggregator", "north"))
        == recorded.outcomes["elastic"].by_aggregator["north"]
    )


def test_a_statement_rounds_sums_and_not_entries(table, elastic):
    fees = [Entry.payment("fees", Decimal("0.005"), 1.0)] * 5
    correction = EntriesPosted(entries=(Entry.payment("fees", Decimal("0.01"), 0.0),), correction=True)
    facts = [Fact(posted, FIRST, FIRST.end, "north") for posted in (EntriesPosted(entries=fees), correction)]
    elastic.append([Batch("fees", "example-nem", facts)])
    [line] = [row for row in table("statement") if row["market"] == "fees"]
    assert (line["party"], line["quantity_mwh"], line["amount"], line["currency"]) == (
        "north",
        "5.0",
        "0.04",
        "AUD",
    )


def test_parquet_holds_the_same_rows_with_their_types(cli, table, elastic, tmp_path):
    cli("export", "entries", "--ledger", elastic.name, "-o", tmp_path / "entries.parquet")
    rows = pyarrow.parquet.read_table(tmp_path / "entries.parquet").to_pylist()
    assert [row["amount"] for row in rows] == [Decimal(row["amount"]) for row in table("entries")]
    assert rows[0]["interval_start"] == FIRST.start
    assert {row["party"] for row in rows} == {"north", AWKWARD}
    assert {row["party"] for row in table("entries")} == {"north", f"'{AWKWARD}"}


def test_a_strategys_own_table_is_exported(cli, table, elastic):
    rows = table("injections")
    assert list(rows[0]) == ["interval_start", "case", "bus", "p_kw", "q_kvar"]
    assert len({(row["interval_start"], row["case"]) for row in rows}) == 6 * 3
    assert "injections" in cli("export", "injection", "--ledger", elastic.name, status=2).err


@pytest.mark.parametrize(
    ("value", "cell"),
    [
        *((text, f"'{text}") for text in ("=A1", "+cmd", "-2+3", "@SUM(1)", " =A1", '"=A1')),
        ("a;=A1", "a;'=A1"),
        ("-12.5", "-12.5"),
        ("a-b", "a-b"),
        (-1.5, "-1.5"),
        (Decimal("-1E-8"), "-0.00000001"),
        (float("nan"), ""),
    ],
)
def test_text_stays_text_in_a_spreadsheet_and_numbers_stay_numbers(value, cell):
    text = io.StringIO()
    write_csv(ExportTable([{"a": 1, "b": value}]), text)
    assert list(csv.reader(io.StringIO(text.getvalue()))) == [["a", "b"], ["1", cell]]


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
