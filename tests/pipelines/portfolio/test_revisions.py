"""A revision is known when it arrives, and the books can be read as they stood at any time."""

from datetime import UTC, datetime


def prices(nem, *options):
    found = nem.cli("events", "--type", "SeriesPublished", "--at", "2025-01-15T18:00", *options, "--json")
    return [event["description"] for event in found.json["events"] if event["topic"] == "nem_dispatch"]


def test_a_revised_price_and_its_correction_are_dated_when_they_arrived(nem):
    nem.read(0, a=10, b=0, c=0)
    nem.bid(0)
    before = datetime.now(UTC).isoformat()
    nem.deliver("SETTLEMENTDATE,REGIONID,RRP", "2025/01/15 18:05:00,NSW1,2400")
    nem.settle()

    assert len(prices(nem)) == 2 and "revised" in prices(nem)[1]
    assert prices(nem, "--as-of", before) == prices(nem, "--recorded-by", before) == prices(nem)[:1]
    posted = nem.cli(
        "events", "--type", "EntriesPosted", "--aggregator", "north", "--as-of", before, "--json"
    )
    assert len(posted.json["events"]) == 1
    assert (nem.amounts("energy", "--recorded-by", before)["north"], nem.amounts("energy")["north"]) == (1, 2)
    nem.assert_provable()


def test_the_original_file_read_again_does_not_undo_a_revision(nem):
    nem.read(0, a=10, b=0, c=0)
    nem.bid(0)
    nem.deliver("SETTLEMENTDATE,REGIONID,RRP", "2025/01/15 18:05:00,NSW1,2400")
    nem.homes("a,north", "b,north", "c,south", "d,south")
    nem.settle()
    assert nem.amounts("energy")["north"] == 2


def test_an_edit_can_be_undone_and_an_old_file_only_on_request(nem):
    def north():
        nem.settle()
        return nem.amounts("energy")["north"]

    nem.read(0, a=10, b=0, c=0)
    nem.bid(0)
    nem.edit("prices.csv", "1200", "2400")
    assert north() == 2
    nem.edit("prices.csv", "2400", "1200")
    assert north() == 1 and not nem.settle()["new"]

    nem.read(0, a=30, b=0, c=0)
    assert "--again" in nem.read(0, a=10, b=0, c=0).out
    assert north() == 3
    nem.cli("ingest", nem.path, nem.folder / "delivery-1.csv", "--again")
    assert north() == 1


def test_an_undone_edit_is_noticed_behind_other_files_of_the_same_name(nem):
    def deliver(folder, kw):
        (nem.folder / folder).mkdir(exist_ok=True)
        row = f"2025-01-15T18:00+10:00,2025-01-15T18:05+10:00,{folder},{kw}"
        path = nem.write(f"{folder}/meter.csv", "interval_start,interval_end,home,net_kw", row)
        return nem.cli("ingest", nem.path, path, "--json").json["files"]

    assert [deliver("a", 1), deliver("a", 2), deliver("b", 1), deliver("b", 2)] == [1, 1, 1, 1]
    assert [deliver("a", 2), deliver("a", 1), deliver("a", 1)] == [0, 1, 0]
