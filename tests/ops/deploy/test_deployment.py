"""An external server with passwords and an application role; backups; and the API as a process."""

import os
import socket
import subprocess
import sys

import httpx
import psutil
import psycopg
import pytest

from persistence.ledger.ledger import list_ledgers
from persistence.server.embedded import BINARIES, EmbeddedServer
from tests.conftest import ROOT
from tests.ops.portfolios import EVENING, readings, write_nem
from tests.pipelines.live.faults import crash_database
from tests.pipelines.live_fleet import eventually

PASSWORD = "p@ss/word"


def execute(url, *statements):
    with psycopg.connect(url.render_as_string(hide_password=False), autocommit=True) as connection:
        for statement in statements:
            connection.execute(statement)


def use(monkeypatch, url):
    monkeypatch.setenv("FLEXLEDGER_DATABASE_URL", url.render_as_string(hide_password=False))


@pytest.fixture(scope="module")
def roles(own_home):
    """The URLs of the superuser, an owner that is not one, and the application."""
    admin, rules = EmbeddedServer(own_home).start(), own_home / "postgres/pg_hba.conf"
    rules.write_text("local all books_owner,books_app scram-sha-256\n" + rules.read_text())
    names = ("books_owner", "books_app")
    execute(
        admin,
        *(f"CREATE ROLE {name} LOGIN PASSWORD '{PASSWORD}'" for name in names),
        "SELECT pg_reload_conf()",
    )
    return admin, *(admin.set(username=name, password=PASSWORD) for name in names)


def grant(owner, *options):
    script = ["-v", "ON_ERROR_STOP=1", "-v", "role=books_app", *options, "-qf", ROOT / "ops/deploy/role.sql"]
    subprocess.run([BINARIES / "psql", owner.render_as_string(hide_password=False), *script], check=True)


@pytest.fixture
def application(roles, cli, monkeypatch, request):
    """Set up as docs/reference/deployment.md says, and in use by the commands."""
    name = request.node.name[:40]
    execute(roles[0], f"CREATE DATABASE {name} OWNER books_owner")
    owner, app = (url.set(database=name) for url in roles[1:])
    use(monkeypatch, owner)
    cli("db", "upgrade")
    grant(owner)
    use(monkeypatch, app)
    return app


def test_the_application_role_does_all_the_work_and_can_alter_no_event(application, cli, tmp_path):
    path = write_nem(tmp_path / "fleet")
    cli("run", "rolling", path, "--at", "2025-01-15T18:00")
    tested = cli("backtest", path, "--from", "2025-01-15T18:00", "--to", "2025-01-15T18:10", "--json").json
    cli("db", "drop", "--ledger", tested["results"][0]["ledger"])
    cli("db", "rebuild")
    cli("audit", "checkpoint")
    cli("token", "create", "desk", "--role", "auditor")
    cli("token", "revoke", "desk")
    assert PASSWORD[-4:] not in cli("db", "url").out
    cli("db", "backup", tmp_path / "by-the-application.dump")
    before = cli("verify", "--json").json

    for statement in (
        *(f"DELETE FROM {table}" for table in ("events", "appends", "arrays", "archived_arrays", "tokens")),
        "UPDATE events SET payload = '{}'",
        "UPDATE arrays SET data = ''",
        "UPDATE tokens SET role = 'operator'",
        "UPDATE ledgers SET name = 'gone'",
        "TRUNCATE events",
        "DROP TABLE events",
        "ALTER TABLE events DISABLE TRIGGER no_change",
        "DROP FUNCTION refuse_change CASCADE",
        "SET session_replication_role = replica",
    ):
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            execute(application, statement)
    for statement in ("DELETE FROM ledgers WHERE name = 'live'", "UPDATE ledgers SET head_position = 1"):
        with pytest.raises(psycopg.errors.RaiseException):
            execute(application, statement)
    assert cli("verify", "--json").json == before
    assert cli("replay", "--json").json["different"] == 0


def test_archiving_is_a_right_of_its_own_and_a_backup_finds_the_archive(
    application, roles, cli, monkeypatch, tmp_path
):
    cli("run", "rolling", write_nem(tmp_path / "fleet"), "--at", "2025-01-15T18:00")
    archive = ("db", "archive", "--to", tmp_path / "cold", "--older-than-days", 0)
    assert "archives=on" in cli(*archive, status=1).err
    grant(application.set(username="books_owner"), "-v", "archives=on")
    assert cli(*archive, "--json").json["arrays"] > 0
    cli("run", "rolling", tmp_path / "fleet/portfolio.toml", "--at", "2025-01-15T18:05")
    with pytest.raises(psycopg.errors.RaiseException, match="not archived"):
        execute(application, "DELETE FROM arrays")
    assert "back those up too" in cli("db", "backup", tmp_path / "ledger.dump").out

    execute(roles[0], "CREATE DATABASE beside_archive OWNER books_owner")
    use(monkeypatch, roles[1].set(database="beside_archive"))
    assert cli("db", "restore", tmp_path / "ledger.dump", "--json").json["ok"]
    assert cli("replay", "--json").json["different"] == 0


def test_a_wrong_password_is_reported_without_being_repeated(application, cli, monkeypatch):
    use(monkeypatch, application.set(password="guessed-wrong"))
    message = cli("verify", status=1).err
    assert "password authentication failed" in message and "guessed-wrong" not in message


def test_a_restored_backup_has_the_same_record_and_trading_goes_on(
    cli, live, fleet, roles, monkeypatch, tmp_path
):
    file = tmp_path / "ledger.dump"
    cli("run", "rolling", fleet, "--at", "2025-01-15T18:00")
    cli("token", "create", "desk", "--role", "auditor")
    cli("audit", "checkpoint")
    cli("db", "backup", file)
    [(_, events)], rows = list_ledgers(live.engine), cli("export", "events").out
    assert file.stat().st_mode & 0o077 == 0
    assert "never replaces" in cli("db", "backup", file, status=2).err
    assert "tables already" in cli("db", "restore", file, status=2).err
    cli("run", "rolling", fleet, "--at", "2025-01-15T18:05")
    continued = cli("export", "statement").out

    execute(roles[0], "CREATE DATABASE restored OWNER books_owner")
    use(monkeypatch, restored := roles[1].set(database="restored"))
    assert "not a file from" in cli("db", "restore", fleet, status=2).err
    (tmp_path / "cut.dump").write_bytes(file.read_bytes()[:-2000])
    cli("db", "restore", tmp_path / "cut.dump", status=1)
    assert cli("db", "restore", file, "--json").json["events"] == events

    assert cli("export", "events").out == rows
    assert cli("verify", "--json").json["checkpoints"] == 1
    assert cli("token", "list", "--json").json["tokens"][0]["name"] == "desk"
    with pytest.raises(psycopg.errors.RaiseException):
        execute(restored, "DELETE FROM events")
    cli("run", "rolling", fleet, "--at", "2025-01-15T18:05")
    assert cli("export", "statement").out == continued
    assert cli("replay", "--json").json["different"] == 0


def test_the_served_api_outlives_a_crash_of_the_database(application, cli, own_home, monkeypatch, tmp_path):
    cli("ingest", write_nem(tmp_path / "fleet"))
    token = cli("token", "create", "desk", "--role", "operator").out.strip()
    monkeypatch.setenv("FLEXLEDGER_HOME", str(own_home))
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    command = [sys.executable, "-c", f"from ops.api.server import serve; serve(port={port})"]
    client = httpx.Client(
        base_url=f"http://127.0.0.1:{port}", headers={"Authorization": f"Bearer {token}"}, trust_env=False
    )

    def send():
        return client.post(
            "/v1/portfolios/fleet/telemetry", json=readings(("north-home-1", EVENING, {"pv_kw": 1}))
        )

    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(ROOT)}) as server, client:
        try:
            listening = eventually(
                lambda: [c.laddr for c in psutil.Process(server.pid).net_connections("tcp")]
            )
            assert listening == [("127.0.0.1", port)]
            assert send().json()["new"]
            crash_database()
            assert (client.get("/health").status_code, send().status_code) == (503, 503)
            EmbeddedServer().start()
            assert client.get("/health").json()["ok"] and not send().json()["new"]
        finally:
            server.terminate()
