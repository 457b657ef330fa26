"""What any release stored must open whole in this one. The folders here hold generated data; see make.py."""

import csv
import io
import json
import shutil
from pathlib import Path

import pytest
import zstandard

from ops.examples import nem
from persistence.ledger.array_codec import bases_of
from persistence.ledger.ledger import Ledger
from tests.releases.make import stored_types

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/database.dump"))

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


@pytest.fixture
def restore(cli, database, monkeypatch):
    def restore_and_upgrade(release):
        monkeypatch.setenv("FLEXLEDGER_ARCHIVE", str(release / "archive"))
        with database.begin() as connection:
            connection.exec_driver_sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
        cli("db", "restore", release / "database.dump")
        cli("db", "upgrade")
        return json.loads((release / "ledgers.json").read_text())["ledgers"]

    return restore_and_upgrade


@each_release
def test_its_database_upgrades_verifies_and_reads(release, restore, cli, database):
    signed = ("--checkpoints", release / "checkpoints", "--key", release / "public.pem")
    for expected in restore(release):
        verified = cli("verify", "--ledger", expected["ledger"], *signed, "--json").json
        assert verified["events"] == verified["signed_to"] == expected["events"]
        ledger = Ledger.open(database, expected["ledger"])
        assert all(fact.event.describe() for fact in ledger.load(range(1, expected["events"] + 1)))
    then = list(csv.DictReader((release / "statement.csv").read_text().splitlines()))
    now = list(csv.DictReader(io.StringIO(cli("export", "statement").out)))
    assert then and [{column: row[column] for column in then[0]} for row in now] == then
    assert "cleared" in cli("explain", "--at", "2025-01-15T12:00").out


@each_release
def test_every_run_that_it_recorded_replays_identically(release, restore, cli, database):
    for expected in restore(release):
        if (name := expected["ledger"]) != "specimens":  # one event of each type, made by no run
            [(runs,)] = Ledger.open(database, name).query(
                "SELECT count(*) FROM events WHERE ledger_id = %(ledger)s AND type = 'RunCompleted'"
            )
            replayed = cli("replay", "--ledger", name, "--json").json
            assert (replayed["runs"], replayed["different"], replayed["cut_short"]) == (runs, 0, {})
            assert runs > 0


@each_release
def test_its_audit_file_verifies_and_replays(release, cli):
    signed = (release / "audit.zip", "--key", release / "public.pem", "--json")
    assert cli("audit", "verify", *signed).json["ok"]
    assert cli("audit", "verify", *signed, "--checkpoints", release / "checkpoints").json["checkpoints"] > 0
    replayed = cli("audit", "replay", *signed).json
    assert replayed["recomputed"] > 0 and replayed["different"] == 0


def test_the_newest_holds_every_type_of_event(restore, live):
    restore(RELEASES[-1])
    held = {name for (name,) in live.query("SELECT DISTINCT type FROM events")}
    assert stored_types() <= held


def test_the_newest_holds_every_form_of_array(restore, live):
    restore(RELEASES[-1])
    stored = [data for (data,) in live.query("SELECT data FROM arrays")]
    assert {data[:4] for data in stored} == {b"FLC1", zstandard.FRAME_HEADER}
    assert any(map(bases_of, stored)) and live.query("SELECT 1 FROM archived_arrays")


def test_a_ledger_from_1_0_goes_on_being_traded_and_corrected(restore, cli, tmp_path):
    restore(RELEASES[0])
    portfolio = nem.write(tmp_path, homes=8, buses=3, profiles=2).portfolio
    noon = ("--from", "2025-01-15T12:00", "--to", "2025-01-15T12:05")

    def energy_at_noon():
        lines = csv.DictReader(io.StringIO(cli("export", "statement", *noon).out))
        return {
            line["party"]: (line["amount"], line["provisional"])
            for line in lines
            if line["market"] == "energy"
        }

    before = energy_at_noon()
    homes = tmp_path / "homes.csv"
    rows = list(csv.DictReader(homes.read_text().splitlines()))
    homes.write_text(homes.read_text().replace("north", "east"))
    cli("run", "rolling", portfolio, "--at", "2025-01-15T12:05")
    cli("run", "settlement", portfolio, "--at", "2025-01-15")
    assert energy_at_noon() == before and before["north"][1] == "true"

    readings = [f"2025-01-15T12:00+10:00,2025-01-15T12:05+10:00,{row['home']},0" for row in rows]
    (tmp_path / "meters.csv").write_text("\n".join(["interval_start,interval_end,home,net_kw", *readings]))
    cli("ingest", portfolio, tmp_path / "meters.csv")
    cli("run", "settlement", portfolio, "--at", "2025-01-15")
    assert energy_at_noon() == dict.fromkeys(before, ("0.00", "false"))
    assert cli("verify", "--json").json["ok"]
    assert cli("replay", "--strict", "--json").json["different"] == 0


def test_a_ledger_from_1_0_carries_on_under_the_tree(restore, cli, tmp_path):
    release = RELEASES[0]
    restore(release)
    shutil.copytree(release / "checkpoints", tmp_path / "home/checkpoints")
    (tmp_path / "keys.pem").write_text((release / "public.pem").read_text() + cli("audit", "key").out)
    shutil.copy(release / "public.pem", tmp_path / "home/keys/0000.pub")
    [old], key = (release / "checkpoints/ledgers/live").iterdir(), ("--key", tmp_path / "keys.pem")
    portfolio = nem.write(tmp_path, homes=8, buses=3, profiles=2).portfolio

    assert len(cli("audit", "checkpoint", "--json").json["checkpoints"]) == 3
    cli("run", "rolling", portfolio, "--at", "2025-01-15T12:05")
    cli("audit", "prove", old, tmp_path / "new.json")
    cli("audit", "export", tmp_path / "new.zip", "--aggregator", "north", "--since", old)

    cli("audit", "continues", old, tmp_path / "new.json", *key)
    assert cli("verify", "--since", old, "--json").json["checkpoints"] == 2
    held = ("--checkpoints", release / "checkpoints", "--json")
    assert cli("audit", "verify", tmp_path / "new.zip", *key, *held).json["checkpoints"] == 1
    assert cli("audit", "replay", tmp_path / "new.zip", *key, "--json").json["different"] == 0
    since = ("--checkpoints", tmp_path / "home/checkpoints", "--json")
    assert cli("audit", "verify", release / "audit.zip", *key, *since).json["checkpoints"] == 2
