"""The database's settings and version, and connections to a server that is frozen."""

from pathlib import Path

import psutil
import pytest
from sqlalchemy import text

from domain.core.errors import InputError
from ops.benchmarks.soak import frozen
from persistence.ledger.ledger import Ledger
from persistence.server.database import OUTAGES, connect, open_database
from tests.persistence.ledger.samples import as_superuser


def setting(url, name):
    engine = connect(url)
    with engine.connect() as connection:
        value = connection.scalar(text("SELECT current_setting(:name)"), {"name": name})
    engine.dispose()
    return value


def test_a_new_database_has_checksums(database):
    assert setting(database.url, "data_checksums") == "on"


def test_the_users_own_options_are_kept_and_time_is_utc(database):
    url = database.url.update_query_dict({"options": "-c statement_timeout=7s -c timezone=Asia/Tokyo"})
    assert (setting(url, "statement_timeout"), setting(url, "TimeZone")) == ("7s", "UTC")


def test_a_frozen_server_is_an_outage_and_is_used_again_afterwards(database):
    engine = connect(database.url, patience_s=2)
    ledger = Ledger.open(engine)
    postmaster = psutil.Process(
        int(Path(database.url.query["host"], "postmaster.pid").read_text().split()[0])
    )
    with frozen([postmaster, *postmaster.children()]), pytest.raises(OUTAGES):
        ledger.head()
    assert ledger.head()[0] == 0
    engine.dispose()


def test_a_database_from_a_later_release_is_left_alone(database):
    as_superuser(database, "UPDATE flexledger_version SET version_num = '9999'")
    with pytest.raises(InputError, match="later release"):
        open_database()
