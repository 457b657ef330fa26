"""Real PostgreSQL for every test that wants it: one server a process, and a fresh database a test."""

import csv
import io
import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from unittest.mock import patch

import pytest
from hypothesis import settings
from sqlalchemy import create_engine, text

from ops.manual.environment import VARIABLES
from persistence.ledger.ledger import Ledger
from persistence.server.database import connect, open_database
from persistence.server.embedded import EmbeddedServer
from tests.counterparty import listening

pytest_plugins = ["tests.recorded_examples"]

ROOT = Path(__file__).parents[1]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

_database_numbers = count()

# These mostly wait, for a real tick or for other processes, so they start first and overlap the rest.
_SLOWEST_FILES = ("test_up.py", "test_faults.py", "test_real_prices.py")


def pytest_make_parametrize_id(val, argname):
    # Archives hold the time they were made, and parallel workers must agree on every test's name.
    return argname if isinstance(val, bytes) else None


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in _SLOWEST_FILES)


@pytest.fixture(scope="session", autouse=True)
def own_environment(tmp_path_factory):
    """Tests sign, archive and delete, so none may find the folders or servers of whoever runs them."""
    with pytest.MonkeyPatch.context() as patched:
        for name in VARIABLES:
            patched.delenv(name, raising=False)
        patched.setenv("FLEXLEDGER_HOME", str(tmp_path_factory.mktemp("home")))
        patched.setenv("no_proxy", "*")
        yield


@pytest.fixture(scope="session")
def shared():
    folder = ROOT.parent / "shared"
    if not (folder / "cases").is_dir():
        pytest.skip("needs the real data and cases in ../shared")
    return folder


@pytest.fixture(scope="session")
def server_url():
    """Its database is the template of the tests' own, so nothing may stay connected to it."""
    home = Path(mkdtemp(prefix="flexledger-test-"))
    server = EmbeddedServer(home)
    url = server.start()
    engine = open_database(url)
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        # No test cuts the power, and flushing every copied database takes most of a minute.
        connection.execute(text("ALTER SYSTEM SET fsync = off"))
        connection.execute(text("SELECT pg_reload_conf()"))
    engine.dispose()
    yield url
    server.stop()
    shutil.rmtree(home)


@pytest.fixture(scope="session")
def new_database(server_url):
    """Call it for the URL of an empty database with the schema, e.g. in a module's fixture."""
    admin = connect(server_url.set(database="template1")).execution_options(isolation_level="AUTOCOMMIT")

    def create():
        name = f"test_{next(_database_numbers)}"
        with admin.connect() as connection:
            connection.execute(text(f"CREATE DATABASE {name} TEMPLATE postgres"))
        return server_url.set(database=name)

    yield create
    admin.dispose()


@pytest.fixture
def database(new_database, monkeypatch, tmp_path):
    """An engine on a fresh database, which the product and its subprocesses also find."""
    url = new_database()
    monkeypatch.setenv("FLEXLEDGER_DATABASE_URL", url.render_as_string())
    monkeypatch.setenv("FLEXLEDGER_HOME", str(tmp_path / "home"))
    engine = connect(url)
    yield engine
    engine.dispose()


@pytest.fixture
def live(database):
    return Ledger.open(database)


@contextmanager
def as_one_process():
    """A command leaves its connections to the end of its process, which here is the end of the block."""
    engines = []

    def remembered(*arguments, **options):
        engines.append(create_engine(*arguments, **options))
        return engines[-1]

    try:
        with patch("persistence.server.database.create_engine", remembered):
            yield
    finally:
        for engine in engines:
            engine.dispose()


class Finished:
    def __init__(self, status, out, err):
        self.status, self.out, self.err = status, out, err

    @property
    def json(self):
        return json.loads(self.out)

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out)))


@pytest.fixture
def cli(database, capsys, monkeypatch):
    """`cli("verify", "--json")` runs the real entry point in this process, and checks the exit status."""
    from ops.cli.main import main

    def run(*arguments, status=0):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["flexledger", *map(str, arguments)])
        with as_one_process(), pytest.raises(SystemExit) as leaving:
            main()
        finished = Finished(leaving.value.code, *capsys.readouterr())
        assert finished.status == status, finished.out + finished.err
        return finished

    return run


@pytest.fixture
def spawn(database):
    """`spawn("backtest", ...)` starts the command as a process of its own. Any still running are killed."""
    started = []

    def start(*arguments, **options):
        command = [sys.executable, "-m", "ops.cli.main", *map(str, arguments)]
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        started.append(subprocess.Popen(command, env=environment, text=True, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def counterparty():
    with listening() as server:
        yield server


@pytest.fixture(scope="session")
def own_home():
    """A server that these tests may stop and reconfigure. Unlike the shared one, it flushes to disk."""
    with TemporaryDirectory(prefix="flexledger-test-") as home:
        EmbeddedServer(Path(home)).start()
        yield Path(home)
        EmbeddedServer(Path(home)).stop()
