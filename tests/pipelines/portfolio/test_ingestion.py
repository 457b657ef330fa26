"""What ingestion does beyond reading a file."""

from persistence.ledger import appending
from persistence.ledger.filters import EventFilter
from pipelines.feeds.tabular import source
from pipelines.portfolio import deduplication, inputs
from tests.domain.markets.europe.cases import write_portfolio


def test_a_large_file_is_kept_whole_in_parts_and_compared_in_portions(nem, live, monkeypatch):
    monkeypatch.setattr(source, "LARGE_BYTES", 2000)
    monkeypatch.setattr(inputs, "_PART_BYTES", 1000)
    monkeypatch.setattr(appending, "_ARRAY_BYTES_AT_ONCE", 300)
    monkeypatch.setattr(deduplication, "_PORTION_BYTES", 100)
    rows = [f"2025-01-14T{n // 12:02}:{n % 12 * 5:02}+10:00,a,{n % 7}" for n in range(150)]
    nem.deliver("interval_start,home,net_kw", *rows[:-1])
    grown = nem.write("grown.csv", "interval_start,home,net_kw", *rows)

    # The file, and its one new reading.
    assert nem.cli("ingest", nem.path, grown, "--json").json["events"] == 2
    (kept,) = live.decode(list(live.rows(EventFilter(topics=["grown.csv"]))))
    assert len(kept.event.parts) == 5 and b"".join(map(bytes, kept.event.parts)) == grown.read_bytes()
    assert nem.cli("verify", "--json").json["ok"]


def test_import_and_export_in_two_files_do_not_replace_each_other(nem):
    for name in ("import", "export"):
        nem.write(f"{name}.csv", "time,kWh", "2025-01-15 18:00,1", "2025-01-15 18:05,2")
        entry = f'{{ file = "{name}.csv", home = "a", columns = {{ kWh = "{name}_kw" }} }}'
        nem.edit(nem.path.name, "data = [", f"data = [{entry}, ")
    assert "Put both columns in one table" in nem.cli("ingest", nem.path, status=2).err


def test_a_named_file_is_read_under_its_own_entry_and_not_a_namesakes(nem, live):
    for home in ("a", "b", "new"):
        (nem.folder / home).mkdir()
        nem.write(f"{home}/meter.csv", "interval_start,net_kw", "2025-01-15 18:00,12", "2025-01-15 18:05,12")
    entries = "".join(f'{{ file = "{home}/meter.csv", home = "{home}" }}, ' for home in "ab")
    nem.edit(nem.path.name, "data = [", f"data = [{entries}")

    nem.cli("ingest", nem.path, nem.folder / "b/meter.csv")
    published = live.decode(list(live.rows(EventFilter(topics=["meter"]))))
    assert {home for fact in published for home in fact.event.subjects} == {"b"}
    assert "give this one an entry" in nem.cli("ingest", nem.path, nem.folder / "new/meter.csv", status=2).err


def test_one_bad_file_stores_nothing_of_any(cli, live, tmp_path):
    prices = "interval_start,day_ahead_price\n2025-01-01T00:00Z,50\n2025-01-01T01:00Z,60\n"
    (tmp_path / "good.csv").write_text(prices)
    (tmp_path / "bad.csv").write_text(prices.replace("60", "sixty"))
    failed = cli("ingest", write_portfolio(tmp_path), tmp_path / "good.csv", tmp_path / "bad.csv", status=2)
    assert failed.err == "error: bad.csv, line 3: day_ahead_price 'sixty' is not a number\n"
    assert live.head()[0] == 0
