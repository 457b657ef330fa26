"""Exported tables and their files, on the recorded examples."""

import csv
import io
from decimal import Decimal

import pyarrow.parquet
import pytest

from domain.accounting.entries import Entry
from domain.accounting.events import EntriesPosted
from domain.core.events import Fact
from persistence.ledger.appending import Batch
from pipelines.queries.table_files import write_csv
from pipelines.queries.tables import ExportTable
from tests.pipelines.queries.recorded import FIRST
from tests.recorded_examples import AWKWARD, MIDDLE


@pytest.fixture
def database(recorded_database):
    return recorded_database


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
