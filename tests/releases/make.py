"""Writes this release's stored formats, all from generated data, to a new folder beside this file.

    FLEXLEDGER_SPECIMENS=/some/empty/folder pytest -p tests.releases.specimens
    FLEXLEDGER_SPECIMENS=/some/empty/folder python -m tests.releases.make VERSION

Do it for each release that changes a table or an event. A folder, once committed, is never changed.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from datetime import UTC, datetime
from pathlib import Path

from domain.core.events import OPERATOR, Fact, event_types
from domain.core.intervals import Interval
from ops.examples import nem
from persistence.ledger.appending import Batch
from persistence.ledger.ledger import Ledger
from persistence.server.database import open_database
from tests.releases.specimens import FOLDER_VARIABLE

NOON, HOUR = "2025-01-15T12:00", ("--from", "2025-03-03T06:00", "--to", "2025-03-03T07:00")


def flexledger(*arguments):
    command = [sys.executable, "-m", "ops.cli.main", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def stored_types():
    """Those that are only a base for others are never stored."""
    return {name for name, event_type in event_types().items() if not event_type.__subclasses__()}


def record_operation(scratch, release):
    (scratch / "nem").mkdir()
    # Enough homes for arrays to be rounded, and stored as differences from one another.
    portfolio = nem.write(scratch / "nem", homes=800, buses=3, profiles=2, battery_share=1).portfolio
    for name in ("generated-dispatch.csv", "generated-predispatch.csv"):
        _keep_late_morning(portfolio.parent / name)
    flexledger("run", "rolling", portfolio, "--at", NOON)
    flexledger("db", "archive", "--to", scratch / "archive", "--older-than-days", 0)
    shutil.copytree(scratch / "archive", release / "archive")
    flexledger("audit", "checkpoint")
    (release / "public.pem").write_text(flexledger("audit", "key"))
    flexledger("audit", "key", "--rotate")
    flexledger("run", "rolling", portfolio, "--at", "2025-01-15T12:05")
    flexledger("init", scratch / "grid", "--market", "redispatch")
    flexledger("backtest", scratch / "grid/portfolio.toml", *HOUR)
    day = ("--from", "2025-01-15", "--to", "2025-01-16")
    flexledger("audit", "export", release / "audit.zip", "--aggregator", "north", *day)


def _keep_late_morning(path):
    header, *rows = path.read_text().splitlines()
    path.write_text(
        "\n".join([header, *(row for row in rows if row.startswith(("2025/01/15 11", "2025/01/15 12")))])
    )


def record_specimens():
    """One event of each type that the runs above did not make."""
    ledger = Ledger.open(open_database(), "specimens", create=True)
    missing = stored_types() - {name for (name,) in ledger.query("SELECT DISTINCT type FROM events")}
    moment, facts = datetime(2025, 1, 15, tzinfo=UTC), []
    for name in sorted(missing):
        smallest = min(Path(os.environ[FOLDER_VARIABLE]).glob(f"{name}.*.json"))
        event = event_types()[name].model_validate_json(smallest.read_text())
        facts.append(Fact(event, Interval.of(moment, 5), moment, OPERATOR))
    ledger.append([Batch("specimens", "specimens", facts)])


def main(release):
    release.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["FLEXLEDGER_HOME"] = scratch
        try:
            record_operation(Path(scratch), release)
            record_specimens()
            flexledger("audit", "checkpoint")
            (release / "ledgers.json").write_text(
                json.dumps(json.loads(flexledger("db", "list", "--json")), indent=1)
            )
            (release / "statement.csv").write_text(flexledger("export", "statement"))
            shutil.copytree(Path(scratch, "checkpoints"), release / "checkpoints")
            flexledger("db", "backup", release / "database.dump")
        finally:
            flexledger("db", "stop")


if __name__ == "__main__":
    main(Path(__file__).parent / sys.argv[1])
