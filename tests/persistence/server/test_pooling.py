"""Connections through PgBouncer."""

import os
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from sqlalchemy import text

from persistence.server.database import connect
from pipelines.orchestration.instance import prepare_instance
from tests.ops.portfolios import write_nem
from tests.pipelines.live_fleet import eventually


@pytest.fixture
def pooled(database):
    """The database's address through PgBouncer, set up as the manual says."""
    if not (program := shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")):
        pytest.skip("needs PgBouncer")
    is_root = os.geteuid() == 0
    with TemporaryDirectory(prefix="flexledger-test-") as name:
        folder, url = Path(name), database.url
        (folder / "users.txt").write_text('"postgres" ""\n')
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host={url.query['host']} port={url.query['port']}\n"
            f"[pgbouncer]\nunix_socket_dir = {folder}\nauth_type = trust\nauth_file = {folder}/users.txt\n"
            "pool_mode = session\ndefault_pool_size = 60\nignore_startup_parameters = options\n"
        )
        if is_root:
            shutil.chown(folder, "pgserver")
        with subprocess.Popen(
            [program, "-q", folder / "pgbouncer.ini"], user="pgserver" if is_root else None
        ) as pooler:
            eventually((folder / ".s.PGSQL.6432").exists, 20)
            yield url.update_query_dict({"host": name, "port": "6432"})
            pooler.terminate()


def test_a_portfolio_trades_through_pgbouncer(cli, pooled, monkeypatch, tmp_path):
    monkeypatch.setenv("FLEXLEDGER_DATABASE_URL", pooled.render_as_string())
    cli("run", "rolling", write_nem(tmp_path / "fleet"), "--at", "2025-01-15T18:00")
    assert cli("verify", "--json").json["ok"] and cli("replay", "--json").json["runs"] == 3


def test_dagster_keeps_its_tables_apart_through_pgbouncer(database, pooled, monkeypatch, tmp_path):
    from dagster import DagsterInstance

    with database.begin() as connection:
        connection.execute(text(f'ALTER DATABASE "{pooled.database}" SET search_path = dagster, public'))
    engine = connect(pooled)
    for name, value in prepare_instance(engine, tmp_path, tmp_path / "code", []).items():
        monkeypatch.setenv(name, value)
    with DagsterInstance.from_config(str(tmp_path)) as instance:
        assert instance.get_runs() == []
    with engine.connect() as connection:
        found = connection.execute(text("SELECT tablename, schemaname FROM pg_tables")).all()
    engine.dispose()
    assert [schema for table, schema in sorted(found) if table in ("events", "runs")] == ["public", "dagster"]
