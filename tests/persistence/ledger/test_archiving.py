"""Moving arrays to a folder and to an S3 server, and finding them there."""

import shutil
import socket
import subprocess
import sys
from dataclasses import replace
from itertools import pairwise
from zipfile import ZipFile

import httpx
import numpy as np
import pytest

from domain.core.intervals import ALWAYS
from persistence.ledger import archiving
from persistence.ledger.archive_files import Archive
from persistence.ledger.array_codec import bases_of
from persistence.ledger.ledger import Ledger
from tests.ops.portfolios import write_nem
from tests.persistence.ledger.samples import as_superuser, batch, reading
from tests.pipelines.live_fleet import eventually

NOW = ("--older-than-days", 0)
AT = "2025-01-15T18:00"


@pytest.fixture(scope="module")
def s3_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            eventually(lambda: _answers(f"http://127.0.0.1:{port}"))
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()


def _answers(address):
    try:
        return httpx.put(f"{address}/records", trust_env=False).is_success
    except httpx.TransportError:
        return False


@pytest.fixture(params=["folder", "s3"])
def place(request, tmp_path, monkeypatch):
    if request.param == "folder":
        return str(tmp_path / "cold store")
    settings = {"ENDPOINT_URL": request.getfixturevalue("s3_address"), "EC2_METADATA_DISABLED": "true"}
    settings |= {"ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": "test", "DEFAULT_REGION": "us-east-1"}
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    return f"s3://records/{tmp_path.name}"


@pytest.fixture
def traded(cli, tmp_path):
    path = write_nem(tmp_path / "fleet")
    cli("run", "rolling", path, "--at", AT)
    return path


def in_database(live):
    return {digest for (digest,) in live.query("SELECT hash FROM arrays")}


def only_file(live):
    [(name,)] = live.query("SELECT name FROM archive_files")
    return name


def test_everything_works_as_before_from_the_archive(cli, live, traded, place, public_key, tmp_path):
    shown, verified, held = cli("explain", "--at", AT).out, cli("verify", "--json").json, in_database(live)
    assert cli("db", "archive", "--to", place, "--json").json["arrays"] == 0  # nothing is 90 days old

    moved = cli("db", "archive", "--to", place, *NOW, "--json").json

    assert moved["arrays"] == len(held - in_database(live)) > len(in_database(live))
    assert cli("db", "archive", "--to", place, *NOW, "--json").json["arrays"] == 0
    assert (cli("explain", "--at", AT).out, cli("verify", "--json").json) == (shown, verified)
    assert cli("replay", "--json").json["different"] == 0
    statement = cli("export", "statement").out
    (meters := tmp_path / "meters.csv").write_text(
        "interval_start,interval_end,home,net_kw\n2025-01-15T18:00+10:00,2025-01-15T18:05+10:00,north-home-1,-9\n"
    )
    cli("ingest", traded, meters)
    cli("run", "settlement", traded, "--at", "2025-01-15")
    assert cli("export", "statement").out != statement
    cli("audit", "export", tmp_path / "audit.zip", "--aggregator", "north")
    assert (
        cli("audit", "replay", tmp_path / "audit.zip", "--key", public_key, "--json").json["different"] == 0
    )
    assert cli("db", "backup", tmp_path / "backup", "--json").json["archives"] == [place]


def test_an_altered_or_missing_file_is_reported_by_name(cli, live, traded, place):
    cli("db", "archive", "--to", place, *NOW)
    archive, name = Archive(place), only_file(live)
    [(start, size)] = live.query(
        "SELECT start_byte, size_bytes FROM archived_arrays, events"
        " WHERE topic = 'homes.csv' AND strpos(payload, archived_arrays.hash) > 0"
    )
    content = bytearray(archive.read(name))
    content[start + size // 2] ^= 1
    archive.write(name, bytes(content))
    [problem] = cli("verify", "--json", status=1).json["problems"]
    assert archive.path(name) in problem and "FileIngested homes.csv" in problem

    archive.write(name, bytes(content[:10]))
    assert (
        f"is missing from the archive file {archive.path(name)}" in cli("explain", "--at", AT, status=1).err
    )
    with archive._store() as store:
        store.rm_file(archive.path(name))
    assert f"is missing from the archive file {archive.path(name)}" in cli("replay", status=1).out


def test_a_moved_archive_is_found_where_the_variable_says(cli, live, traded, tmp_path, monkeypatch):
    cli("db", "archive", "--to", tmp_path / "old", *NOW)
    with ZipFile(tmp_path / "old" / only_file(live)) as file:
        assert file.testzip() is None
    shutil.move(tmp_path / "old", tmp_path / "new")
    unchecked = cli("verify", status=1).out
    assert "NOT FULLY CHECKED" in unchecked and only_file(live) in unchecked
    refused = cli("replay", status=1)
    assert "FLEXLEDGER_ARCHIVE" in refused.err and "different" not in refused.out
    as_superuser(live.engine, "UPDATE events SET topic = 'other' WHERE position = 10")
    assert "DAMAGED" in cli("verify", status=1).out
    assert cli("verify", "--json", status=1).json["archive_unreachable"]
    monkeypatch.setenv("FLEXLEDGER_ARCHIVE", str(tmp_path / "new"))
    [problem] = cli("verify", "--json", status=1).json["problems"]
    assert problem.startswith("event 10 ")


def test_an_archived_array_that_is_used_again_comes_back(cli, live, tmp_path):
    live.append([batch("first", reading(1, size=200), reading(2, size=200))])
    cli("db", "archive", "--to", tmp_path / "cold", *NOW)
    assert not in_database(live)
    live.append([batch("again", reading(1, size=200))])
    shutil.rmtree(tmp_path / "cold")
    assert Ledger.open(live.engine).load([3])[0].event.values[0, 0, 0] == 1


def alike():
    """Two readings, of which the later in an append is stored as a difference from the earlier."""
    fact, noise = (
        reading(1, size=2000),
        np.random.default_rng(0).integers(0, 10**6, (1, 1, 2000)).astype(float),
    )
    return [replace(fact, event=fact.event.replace(values=noise + shift)) for shift in (0, 1)]


def test_the_base_of_an_array_that_stays_stays_too(cli, live, tmp_path):
    base, difference = alike()
    live.append([batch("first", base, replace(difference, interval=ALWAYS), reading(2, size=200))])
    assert any(bases_of(data) for (data,) in live.query("SELECT data FROM arrays"))
    assert cli("db", "archive", "--to", tmp_path / "cold", *NOW, "--json").json["arrays"] == 1
    shutil.rmtree(tmp_path / "cold")
    assert Ledger.open(live.engine).load([2])[0].event.equals(difference.event)


def test_differences_form_no_long_chain_when_each_run_repeats_an_array_of_the_last(cli, live, tmp_path):
    first, _ = alike()
    states = [replace(first, event=first.event.replace(values=first.event.values + n)) for n in range(14)]
    states[-1] = replace(states[-1], interval=ALWAYS)
    for number, pair in enumerate(pairwise(states)):
        live.append([batch(f"run {number}", *pair)])
    bases = {digest: bases_of(data) for digest, data in live.query("SELECT hash, data FROM arrays")}

    def depth(digest):
        return 1 + max(map(depth, bases[digest]), default=0)

    assert max(map(depth, bases)) == 5
    assert cli("db", "archive", "--to", tmp_path / "cold", *NOW, "--json").json["arrays"] >= 14 - 5
    assert cli("verify", "--json").json["arrays"] == 14


def test_a_base_that_returns_is_not_stored_as_a_difference_from_what_needs_it(
    cli, live, tmp_path, monkeypatch
):
    base, difference = alike()
    live.append([batch("first", base, difference)])
    old_arrays = archiving._old_arrays
    monkeypatch.setattr(
        archiving, "_old_arrays", lambda *given: old_arrays(*given)[:1]
    )  # as if it were killed
    cli("db", "archive", "--to", tmp_path / "cold", *NOW)
    assert all(bases_of(data) for (data,) in live.query("SELECT data FROM arrays"))
    live.append([batch("again", difference, base)])
    assert cli("verify", "--json").json["arrays"] == 2


def test_an_outage_is_no_verdict_and_hides_no_other_archive(cli, live, traded, tmp_path, monkeypatch):
    cli("db", "archive", "--to", tmp_path / "cold", *NOW)
    (tmp_path / "other" / only_file(live)).mkdir(parents=True)  # which cannot be read
    monkeypatch.setenv("FLEXLEDGER_ARCHIVE", str(tmp_path / "other"))
    cli("verify")
    shutil.rmtree(tmp_path / "cold")
    refused = cli("replay", status=1)
    assert "cannot be used" in refused.err and "different" not in refused.out


def test_another_release_does_not_excuse_a_missing_input(cli, live, traded, tmp_path, monkeypatch):
    monkeypatch.setattr("pipelines.audit.replay.code_versions", lambda: "another release")
    as_superuser(
        live.engine,
        "DELETE FROM arrays USING events WHERE topic = 'nem_predispatch' AND strpos(payload, arrays.hash) > 0",
    )
    replayed = cli("replay", "--json", status=1).json
    assert replayed["different"] > 0 == replayed["other_release"]


def test_nothing_leaves_the_database_unless_it_reads_back(cli, live, traded, tmp_path, monkeypatch):
    held, write = in_database(live), Archive.write
    monkeypatch.setattr(Archive, "write", lambda self, name, content: write(self, name, content[:-5000]))
    assert "did not give back" in cli("db", "archive", "--to", tmp_path / "cold", *NOW, status=1).err
    assert in_database(live) == held
    monkeypatch.setattr(Archive, "write", write)
    cli("db", "archive", "--to", tmp_path / "cold", *NOW)
    cli("verify")


def test_a_damaged_array_is_left_and_named(cli, live, tmp_path):
    live.append([batch("first", reading(1, size=30), reading(2, size=40))])
    digest = min(in_database(live))
    as_superuser(live.engine, f"UPDATE arrays SET data = 'junk' WHERE hash = '{digest}'")
    assert digest in cli("db", "archive", "--to", tmp_path / "cold", *NOW, status=1).out
    assert in_database(live) == {digest}


_KILLED_AFTER = """
import os, signal, sys
from ops.cli.main import main
from persistence.ledger import archiving
from persistence.ledger.archive_files import Archive
from psycopg import Cursor

archiving.FILE_BYTES, (step, count) = 1, sys.argv.pop().split()
owner, calls = Archive if step == "write" else Cursor, []
do = getattr(owner, step)

def fatal(self, first, *rest, **options):
    done = do(self, first, *rest, **options)
    calls.extend([1] * (step == "write" or "DELETE FROM arrays" in str(first)))
    if len(calls) == int(count):
        os.kill(os.getpid(), signal.SIGKILL)
    return done

setattr(owner, step, fatal)
main()
"""


def test_a_killed_job_loses_nothing_and_the_next_finishes(cli, live, tmp_path, monkeypatch):
    live.append([batch(f"run {number}", reading(number, size=200)) for number in range(6)])
    arguments = ["db", "archive", "--to", str(tmp_path / "cold"), *map(str, NOW)]
    for moment, left in (("write 2", 5), ("execute 3", 3)):
        killed = subprocess.run([sys.executable, "-c", _KILLED_AFTER, *arguments, moment], check=False)
        assert (killed.returncode, len(in_database(live))) == (-9, left)
        assert cli("verify", "--json").json["arrays"] == 6
    monkeypatch.setattr(archiving, "FILE_BYTES", 1)
    cli(*arguments)
    assert not in_database(live) and len(list((tmp_path / "cold/live").iterdir())) == 6
    assert cli("verify", "--json").json["arrays"] == 6


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ((), "FLEXLEDGER_ARCHIVE"),
        (("--to", "ftp://somewhere/x"), "cannot archive to ftp://"),
        (("--to", "s3://key:secret@bucket"), "credentials go in the environment"),
        (("--to", "zip::file.zip"), "expected a folder"),
        (("--to", "cold", "--older-than-days", -1), "--older-than-days"),
    ],
)
def test_mistakes_are_bad_input(cli, options, cause):
    refused = cli("db", "archive", *options, status=2).err
    assert cause in refused and "secret" not in refused
