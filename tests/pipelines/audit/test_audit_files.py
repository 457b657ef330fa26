import io
import json
import random
import re
import shutil
import zipfile
from dataclasses import replace
from hashlib import sha256

import pytest
import zstandard

from domain.core.errors import Failure
from persistence.ledger.arrays import referenced_arrays
from persistence.signing.checkpoint_store import CheckpointStore, own_keys
from persistence.signing.keys import read_public_keys
from pipelines.audit.verifying import verified_audit
from pipelines.queries.tables import GENERAL_TABLES
from tests.persistence.ledger.samples import as_superuser
from tests.pipelines.audit import independent_checker
from tests.pipelines.audit.conftest import members_of
from tests.pipelines.audit.independent_checker import Refused, tag_and_seal
from tests.recorded_examples import AWKWARD, END, MIDDLE, START
from tests.superuser import rewrite, with_more_wear, without_last_run


@pytest.fixture
def database(recorded_database):
    return recorded_database


def test_a_file_is_checked_and_replayed_with_only_a_public_key(
    cli, export, public_key, monkeypatch, tmp_path
):
    file = export("--from", MIDDLE, "--to", END)
    shutil.rmtree(tmp_path / "home")
    monkeypatch.setenv("FLEXLEDGER_DATABASE_URL", "no database")

    verified = cli("audit", "verify", file, "--key", public_key, "--json").json
    replayed = cli("audit", "replay", file, "--key", public_key, "--json").json

    assert verified["ok"]
    assert verified["events"] == len(independent_checker.check(file.read_bytes(), public_key.read_bytes()))
    assert (replayed["runs"], replayed["different"], replayed["bids_by_operator"]) == (9, 0, [])
    assert replayed["operator_steps"]["shape"]["BidShaped"] == 3
    assert replayed["recomputed"] >= 3 * 9
    assert not (tmp_path / "home").exists()


def test_it_holds_all_of_one_aggregator_and_nothing_of_another(export, elastic, public_key):
    file, rows = export(), list(elastic.rows())
    shown = {
        line["position"] for line in independent_checker.check(file.read_bytes(), public_key.read_bytes())
    }
    own = [row for row in rows if row.envelope.party in ("north", "@public")]
    others = [row for row in rows if row.envelope.party in (AWKWARD, "@operator")]
    assert {row.position for row in own if row.envelope.step} <= shown <= {row.position for row in own}

    members = members_of(file)
    everything = b"".join(
        zstandard.decompress(data) if name.endswith("zst") else data for name, data in members.items()
    )
    own_arrays = {digest for row in own for digest in referenced_arrays(row.payload)}
    their_arrays = {digest for row in others for digest in referenced_arrays(row.payload)} - own_arrays
    their_salts = {row.salt.hex() for row in others}
    assert len(their_arrays) > 20
    for secret in ("alert(1)", *their_arrays, *their_salts):
        assert secret.encode() not in everything
    assert not their_arrays & {name[7:71] for name in members}
    assert "alert(1)".encode("utf-32-le") not in everything


def test_changing_any_byte_is_detected(export, public_key):
    file, keys = export("--from", START, "--to", "2025-01-15T12:05"), read_public_keys(public_key)
    content, chance = file.read_bytes(), random.Random(0)
    places = [*range(60), *range(len(content) - 200, len(content)), *chance.sample(range(len(content)), 150)]
    versions = [
        content[:at] + bytes([content[at] ^ chance.choice([1, 32, 128])]) + content[at + 1 :] for at in places
    ]
    for changed in [
        *versions,
        content[:-1],
        content + b"0",
        b"0" + content,
        content[:-128] + content[-128:].upper(),
        b"",
    ]:
        file.write_bytes(changed)
        with pytest.raises(Failure), verified_audit(file, keys):
            pass


def first(lines, event_type):
    return next(line for line in lines if line.get("type") == event_type and "payload" in line)


def hide_a_bid(lines, members):
    line = first(lines, "BidSubmitted")
    lines[lines.index(line)] = dict(
        zip(("tag", "seal"), (part.hex() for part in tag_and_seal(line)), strict=True)
    )


def pass_a_bid_off_as_anothers(lines, members):
    place = lines.index(first(lines, "BidSubmitted"))
    hide_a_bid(lines, members)
    lines[place]["tag"] = "00" * 32


def withhold(event_type):
    def change(lines, members):
        line = first(lines, event_type)
        line["payload_hash"] = sha256(line.pop("payload").encode()).hexdigest()

    return change


def withhold_an_earlier_input(lines, members):
    withhold("FleetMetered")(lines, members)


def change_a_price(lines, members):
    line = first(lines, "BidCleared")
    line["payload"] = line["payload"].replace('"energy_price_per_mwh":', '"energy_price_per_mwh": ')


def drop_the_last_event(lines, members):
    lines.pop()


def swap_an_array(lines, members):
    members[next(name for name in members if name.endswith("zst"))] = zstandard.compress(b"other")


def pad_the_statement(lines, members):
    members["tables/statement.csv"] += (
        b"2025-01-15T02:15:00Z,2025-01-15T02:30:00Z,north,fees,0,-5.00,AUD,paper,false,0\n"
    )


@pytest.mark.parametrize(
    ("change", "check", "finding"),
    [
        (hide_a_bid, "parties", "is hidden"),
        (pass_a_bid_off_as_anothers, "chain", "do not lead to"),
        (withhold("BidSubmitted"), "period", "is of the period"),
        (withhold_an_earlier_input, "runs", "read is left out"),
        (change_a_price, "chain", "do not lead to"),
        (drop_the_last_event, "chain", "do not lead to"),
        (swap_an_array, "arrays", "does not match its hash"),
        (pad_the_statement, "books", "does not follow"),
    ],
)
def test_even_the_keys_holder_cannot_leave_out_or_change_an_event(
    cli, export, public_key, change, check, finding
):
    file = export("--from", MIDDLE, "--to", END)
    members = members_of(file)
    lines = [json.loads(line) for line in members["chain.jsonl"].splitlines()]
    change(lines, members)
    members["chain.jsonl"] = "".join(f"{json.dumps(line)}\n" for line in lines).encode()
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.comment = b"0" * 128
        for name, data in members.items():
            archive.writestr(name, data)
    body = packed.getvalue()[:-128]
    file.write_bytes(
        body + own_keys().signer().sign(f"flexledger audit 1\0{sha256(body).hexdigest()}".encode()).encode()
    )

    assert (
        finding in cli("audit", "verify", file, "--key", public_key, "--json", status=1).json["problems"][0]
    )
    with pytest.raises(Refused, match=check):
        independent_checker.check(file.read_bytes(), public_key.read_bytes())


def test_the_auditors_own_checkpoints_and_replay_show_a_rewrite(cli, export, elastic, public_key, tmp_path):
    export()
    held = shutil.copytree(CheckpointStore().folder, tmp_path / "held")
    assert (
        cli("audit", "verify", export(), "--key", public_key, "--checkpoints", held, "--json").json[
            "checkpoints"
        ]
        == 1
    )
    rewrite(elastic, with_more_wear)
    cli(
        "audit",
        "export",
        tmp_path / "refused.zip",
        "--ledger",
        elastic.name,
        "--aggregator",
        "north",
        status=1,
    )
    assert not list(tmp_path.glob("*refused*")) + list(tmp_path.glob(".*partial"))
    shutil.rmtree(CheckpointStore().folder)

    file = export()

    cli("audit", "verify", file, "--key", public_key)
    assert (
        "does not match"
        in cli("audit", "verify", file, "--key", public_key, "--checkpoints", held, status=1).out
    )
    assert (
        "(FleetMetered) differs in wear_cost"
        in cli("audit", "replay", file, "--key", public_key, status=1).out
    )


def test_the_auditors_own_checkpoints_show_a_cut_tail(cli, export, elastic, public_key, tmp_path):
    export()
    held = shutil.move(CheckpointStore().folder, tmp_path / "held")
    rewrite(elastic, without_last_run)
    assert (
        "cut off"
        in cli("audit", "verify", export(), "--key", public_key, "--checkpoints", held, status=1).out
    )


def test_damage_under_an_old_checkpoint_is_not_exported(cli, export, elastic, tmp_path):
    export()
    as_superuser(elastic.engine, "UPDATE events SET topic = 'other' WHERE type = 'HomesRegistered'")
    arguments = ("audit", "export", tmp_path / "new.zip", "--ledger", elastic.name, "--aggregator", "north")
    assert "is damaged" in cli(*arguments, status=1).err


def test_an_earlier_key_checks_a_later_keys_file_and_a_strangers_does_not(
    cli, export, public_key, monkeypatch, tmp_path
):
    for _ in range(2):
        cli("audit", "key", "--rotate")
    file = export(aggregator=AWKWARD)
    cli("audit", "verify", file, "--key", public_key)
    assert independent_checker.check(file.read_bytes(), public_key.read_bytes())

    monkeypatch.setenv("FLEXLEDGER_HOME", str(tmp_path / "stranger"))
    public_key.write_text(cli("audit", "key").out)
    assert "not trusted" in cli("audit", "verify", file, "--key", public_key, status=1).out
    with pytest.raises(Refused, match="key"):
        independent_checker.check(file.read_bytes(), public_key.read_bytes())


@pytest.mark.parametrize(
    ("strategy", "aggregator", "bids_by_operator"),
    [
        ("flex", "street", []),
        ("auction", "home-batteries", []),
        ("auction", "city-flex", ["bid-from-prosumers"]),
    ],
)
def test_other_markets_files_are_checked_and_replayed(
    cli, export, recorded, public_key, strategy, aggregator, bids_by_operator
):
    file = export(aggregator=aggregator, ledger=recorded.ledger(strategy))
    assert independent_checker.check(file.read_bytes(), public_key.read_bytes())
    replayed = cli("audit", "replay", file, "--key", public_key, "--json").json
    assert (replayed["different"], replayed["bids_by_operator"]) == (0, bids_by_operator)
    assert (replayed["recomputed"] > 0) == (not bids_by_operator)


def test_mistakes_are_bad_input(cli, elastic, public_key, tmp_path):
    export = ("audit", "export", "--ledger", elastic.name, "--aggregator")
    for name in ("nobody", "@public", "@operator"):
        assert "aggregator" in cli(*export, name, tmp_path / "a.zip", status=2).err
    assert "folder does not exist" in cli(*export, "north", tmp_path / "no" / "a.zip", status=2).err
    assert "No such file" in cli("audit", "verify", tmp_path / "a.zip", "--key", public_key, status=2).err
    assert "not an audit file" in cli("audit", "verify", public_key, "--key", public_key, status=1).out


def test_a_live_record_with_a_fallback_and_a_late_joiner_replays(cli, export, recorded, public_key, tmp_path):
    folder = shutil.copytree(recorded.folder, tmp_path / "portfolio")
    cli("run", "rolling", folder / "portfolio.toml", "--at", START)
    homes = folder / "homes.csv"
    homes.write_text(homes.read_text().replace(AWKWARD, "newcomer"))
    cli("run", "rolling", folder / "portfolio.toml", "--at", MIDDLE)
    cli("run", "rolling", folder / "portfolio.toml", "--at", "2025-01-25T12:00")
    assert "fallback" in cli("export", "runs").out

    for aggregator, bids in (("north", 3), ("newcomer", 2), (AWKWARD, 1)):
        file = export(aggregator=aggregator, ledger="live")
        replayed = cli("audit", "replay", file, "--key", public_key, "--json").json
        assert (replayed["different"], replayed["operator_steps"]["shape"]["BidShaped"]) == (0, bids)


@pytest.mark.parametrize(
    ("strategy", "aggregator", "secrets"),
    [
        ("flex", "street", [rb'import_limit_kw\\?": ?30']),
        ("auction", "home-batteries", [b"gas-plant", b"min_mw"]),
    ],
)
def test_a_file_holds_no_limit_of_the_network_or_of_another_participant(
    export, recorded, strategy, aggregator, secrets
):
    members = members_of(export(aggregator=aggregator, ledger=recorded.ledger(strategy)))
    for name, content in members.items():
        assert not [secret for secret in secrets if re.search(secret, content)], name


def test_a_file_from_before_a_column_was_added_still_verifies(cli, export, public_key, monkeypatch):
    file = export()
    statement = GENERAL_TABLES["statement"]
    wider = replace(
        statement,
        header=statement.header + ",remark",
        values=lambda *arguments: ((*row, "") for row in statement.values(*arguments)),
    )
    monkeypatch.setitem(GENERAL_TABLES, "statement", wider)
    assert cli("audit", "verify", file, "--key", public_key, "--json").json["ok"]
