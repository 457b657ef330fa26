"""A ledger of many days: proofs between its checkpoints, and checking only a part of it."""

import json
import shutil
from datetime import timedelta
from hashlib import sha256

import pytest

from domain.core.intervals import Interval
from persistence.ledger.filters import EventFilter
from persistence.ledger.queries import positions_of
from persistence.signing import signed_ledger
from persistence.signing.checkpoint_store import CheckpointStore
from persistence.signing.signed_ledger import SignedLedger
from tests.persistence.ledger.samples import NOON, as_superuser, batch, reading, sale, without_roots
from tests.superuser import rewrite

RUNS_A_DAY, DAYS = 48, 8  # of three events each


def record_day(live, day):
    numbers = range(288 * day, 288 * (day + 1), 288 // RUNS_A_DAY)
    live.append([batch(f"run-{n}", reading(n, size=20), reading(n, party="south"), sale(n)) for n in numbers])


def day_from(day):
    return Interval.of(NOON + timedelta(days=day), 24 * 60)


@pytest.fixture
def files(live, cli):
    """A checkpoint of each day's end."""
    for day in range(DAYS):
        record_day(live, day)
        cli("audit", "checkpoint")
    return sorted((CheckpointStore().folder / "ledgers/live").iterdir())


def with_another_sale(position):
    def change(rows):
        return [
            row._replace(payload=row.payload.replace("33.3", "43.3")) if row.position == position else row
            for row in rows
        ]

    return change


def test_the_root_is_that_of_the_standards_own_recursion(files, live):
    def tree_hash(leaves):
        if len(leaves) == 1:
            return sha256(b"\0" + leaves[0]).digest()
        split = max(2**power for power in range(20) if 2**power < len(leaves))
        return sha256(b"\1" + tree_hash(leaves[:split]) + tree_hash(leaves[split:])).digest()

    summaries = dict(live.query("SELECT 64 * number, summary FROM tree_groups"))
    leaves = [
        row.hash + (sha256(summaries[row.position].encode()).digest() if row.position % 64 == 0 else b"")
        for row in live.rows()
    ]
    for checkpoint in map(json.loads, (file.read_text() for file in files)):
        assert checkpoint["root"] == tree_hash(leaves[: checkpoint["position"]]).hex()


def test_an_auditor_follows_checkpoints_with_no_database(files, cli, public_key, tmp_path, monkeypatch):
    old, new = (shutil.copy(file, tmp_path) for file in (files[1], files[-1]))
    cli("audit", "key", "--rotate")
    cli("audit", "prove", old, tmp_path / "proven.json")
    monkeypatch.setenv("FLEXLEDGER_DATABASE_URL", "no database")
    key = ("--key", public_key)

    assert cli("audit", "continues", old, tmp_path / "proven.json", *key, "--json").json["events"] == 6 * 144
    assert len(json.loads((tmp_path / "proven.json").read_text())["continues"]["proof"]) <= 12
    cli("audit", "continues", old, files[-1], *key)  # through the folder that it lies in
    assert "audit prove" in cli("audit", "continues", old, new, *key, status=1).out
    assert "old checkpoint first" in cli("audit", "continues", new, old, *key, status=2).err
    assert "not a checkpoint" in cli("audit", "continues", public_key, new, *key, status=2).err


def test_a_rewritten_ledger_cannot_be_shown_to_continue(files, live, cli, public_key, tmp_path):
    old = shutil.copy(files[3], tmp_path / "old.json")
    honest_proof = json.loads(files[4].read_text())["continues"]
    rewrite(live, with_another_sale(300))
    shutil.rmtree(CheckpointStore().folder)

    assert "does not continue" in cli("audit", "prove", old, tmp_path / "new.json", status=1).err
    forged = CheckpointStore().latest("live").model_dump() | {"continues": honest_proof}
    (tmp_path / "new.json").write_text(json.dumps(forged))
    assert (
        "does not continue"
        in cli("audit", "continues", old, tmp_path / "new.json", "--key", public_key, status=1).out
    )


def test_since_checks_only_what_is_new(files, live, cli):
    record_day(live, DAYS)
    as_superuser(live.engine, "UPDATE events SET topic = 'other' WHERE position = 10")
    assert cli("verify", "--since", "latest", "--json").json["events"] == 144
    assert cli("verify", "--since", files[5], "--json").json["checked"] == [[6 * 144 + 1, 9 * 144]]
    as_superuser(live.engine, "UPDATE events SET topic = 'other' WHERE position = 900")
    assert "event 900" in cli("verify", "--since", files[5], status=1).out


def test_since_notices_a_rewrite_from_before_its_checkpoint(files, live, cli):
    rewrite(live, with_another_sale(3))
    assert "rewritten" in cli("verify", "--since", files[5], status=1).out


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE events SET payload = replace(payload, '33.3', '43.3') WHERE position = 480",
        "DELETE FROM events WHERE position BETWEEN 449 AND 512",
        "UPDATE events SET interval_start = interval_start - interval '1 year',"
        " interval_end = interval_end - interval '1 year' WHERE position BETWEEN 433 AND 576",
        "DELETE FROM arrays WHERE strpos((SELECT payload FROM events WHERE position = 478), hash) > 0",
    ],
)
def test_a_period_is_checked_alone_and_nothing_in_it_can_hide(files, live, statement):
    intact = SignedLedger(live).period(day_from(3))
    assert intact.found.ok and intact.found.events < 0.6 * live.head()[0]
    assert all(any(position in each for each in intact.stretches) for position in range(433, 577))
    as_superuser(live.engine, statement)
    assert not SignedLedger(live).period(day_from(3)).found.ok


def test_a_period_that_was_rewritten_consistently_does_not_lead_to_the_signed_root(files, live):
    signed = live.query("SELECT position, hash FROM events WHERE position > 600")
    rewrite(live, with_another_sale(480))
    for position, own in signed:  # so that the newest checkpoint's hash still matches
        as_superuser(live.engine, f"UPDATE events SET hash = '\\x{own.hex()}' WHERE position = {position}")
    for file in files[:-1]:
        file.unlink()
    assert not SignedLedger(live).period(Interval.of(NOON + timedelta(days=3, hours=7), 60)).found.ok


def test_nights_check_what_is_new_and_reach_every_older_event_in_turn(files, live, cli, monkeypatch):
    monkeypatch.setattr(signed_ledger, "FEWEST_OLD_EVENTS_A_NIGHT", 500)
    assert cli("verify", "--nightly", "--json").json["checked"] == [[1, 1152]]
    record_day(live, DAYS)
    cli("audit", "checkpoint")
    as_superuser(live.engine, "UPDATE events SET topic = 'other' WHERE position = 1100")

    assert cli("verify", "--nightly", "--json").json["checked"] == [[1, 500], [1153, 1296]]
    assert cli("verify", "--nightly", "--json").json["checked"] == [[501, 1000]]
    for _ in range(2):  # a night that fails is done again
        assert "event 1100" in cli("verify", "--nightly", status=1).out


def test_a_damaged_tree_is_not_signed_over_and_can_be_rebuilt(files, live, cli):
    as_superuser(live.engine, "UPDATE tree_groups SET summary = '{}' WHERE number = 16")
    record_day(live, DAYS)
    assert "db rebuild" in cli("verify", status=1).out
    assert "db rebuild" in cli("audit", "checkpoint", status=1).err
    cli("db", "rebuild")
    cli("audit", "checkpoint")
    assert cli("verify", "--json").json["checkpoints"] == DAYS + 1


def test_the_index_of_periods_finds_what_a_scan_finds(files, live):
    live.append([batch("long", reading(5, size=1000), reading(900, size=13))])
    rows = list(live.rows())
    for minutes in range(-200, DAYS * 1440, 997):
        period = Interval.of(NOON + timedelta(minutes=minutes), 1 + minutes % 300)
        overlapping = {
            r.position
            for r in rows
            if Interval(r.envelope.interval_start, r.envelope.interval_end).overlaps(period)
        }
        assert set(positions_of(live, EventFilter(overlapping=period))) == overlapping


def test_nights_return_to_the_start_of_a_ledger_that_grows_every_day(files, live, cli, monkeypatch):
    monkeypatch.setattr(signed_ledger, "FEWEST_OLD_EVENTS_A_NIGHT", 600)
    older = []
    for day in range(DAYS, DAYS + 4):
        older.append(cli("verify", "--nightly", "--json").json["checked"][0])
        record_day(live, day)
        cli("audit", "checkpoint")
    assert older == [[1, 1152], [1, 600], [601, 1152], [1, 600]]


def test_a_period_is_held_to_the_whole_copy_and_not_only_to_its_newest(files, live, cli, tmp_path):
    held = shutil.move(CheckpointStore().folder, tmp_path / "held")
    period = Interval.of(NOON + timedelta(days=3, hours=7), 60)
    for number in (2, 3):  # a copy with gaps is no fault
        (held / "ledgers/live" / files[number].name).unlink()
    assert SignedLedger(live, CheckpointStore(held)).period(period).found.ok

    rewrite(live, with_another_sale(480))
    record_day(live, DAYS)
    cli("audit", "checkpoint")
    shutil.copytree(CheckpointStore().folder, held, dirs_exist_ok=True)
    assert not SignedLedger(live, CheckpointStore(held)).period(period).found.ok


def test_since_notices_that_later_checkpoints_sign_another_tree(files, live, cli, tmp_path, monkeypatch):
    old = shutil.copy(files[3], tmp_path / "old.json")
    shutil.rmtree(CheckpointStore().folder)
    monkeypatch.setattr("persistence.signing.tree.summary_of", lambda parts, exact=False: "{}")
    cli("audit", "checkpoint")
    assert "does not continue" in cli("verify", "--since", old, status=1).out


def test_checkpoints_of_1_0_serve_every_check_and_lead_on_to_the_tree(
    files, live, cli, public_key, monkeypatch
):
    without_roots()
    monkeypatch.setattr(signed_ledger, "FEWEST_OLD_EVENTS_A_NIGHT", 500)
    assert SignedLedger(live).period(day_from(3)).found.ok
    for _ in range(2):
        assert cli("verify", "--nightly", "--json").json["checked"] == [[1, 1152]]

    cli("audit", "checkpoint")  # at the same position as the last of 1.0
    record_day(live, DAYS)
    cli("audit", "checkpoint")
    said = cli("audit", "continues", files[-1], max(files[-1].parent.iterdir()), "--key", public_key).out
    assert "is sound" in said and "only that its last event was kept" in said


def test_a_copy_that_was_saved_on_windows_is_read_like_a_single_file(live, cli):
    record_day(live, 0)
    cli("audit", "checkpoint")
    [file] = (CheckpointStore().folder / "ledgers/live").iterdir()
    text = file.read_text()
    for encoding in ("utf-8-sig", "utf-16"):
        file.write_text(text, encoding, newline="\r\n")
        assert cli("verify", "--since", file, "--json").json["checkpoints"] == 1
    file.write_text(text.replace('"position": 144', '"position": null'))
    assert "(position: " in cli("verify", "--since", file, status=2).err


def test_a_backup_from_just_before_a_checkpoint_verifies_and_is_signed_on(files, live, cli, tmp_path):
    record_day(live, DAYS)
    cli("db", "backup", tmp_path / "backup")
    cli("audit", "checkpoint")
    with live.engine.begin() as connection:
        connection.exec_driver_sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    cli("db", "restore", tmp_path / "backup")
    assert cli("verify", "--json").json["checkpoints"] == DAYS + 1
    record_day(live, DAYS + 1)
    assert cli("audit", "checkpoint", "--json").json["checkpoints"][0]["position"] == 144 * (DAYS + 2)


def test_a_proven_copy_brings_the_handover_of_its_key(files, live, cli, public_key, tmp_path):
    held = shutil.copytree(CheckpointStore().folder, tmp_path / "held")
    cli("audit", "key", "--rotate")
    record_day(live, DAYS)
    cli("audit", "prove", files[-1], held / f"ledgers/live/{live.head()[0]:012}.json")
    assert cli("verify", "--checkpoints", held, "--key", public_key, "--json").json["checkpoints"] == DAYS + 1


@pytest.mark.parametrize("junk", ["junk", '{"a":[1]}'])
def test_a_garbled_summary_is_reported_by_a_partial_check(files, live, cli, junk):
    record_day(live, DAYS)
    live.query("UPDATE tree_groups SET summary = %(junk)s WHERE number = 18 RETURNING 1", junk=junk)
    assert "db rebuild" in cli("verify", "--since", "latest", status=1).out
    assert "db rebuild" in SignedLedger(live).period(day_from(0)).found.problems[0]
