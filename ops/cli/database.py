"""`db`: the embedded server, the schema, backups, and whole ledgers."""

from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from domain.core.errors import Failure, InputError
from ops.cli.terminal import AsJson, LedgerName, open_ledger, print_json, print_table, progress_bar, say

app = typer.Typer(
    help="The embedded server, migrations, backups, the archive and ledgers.", no_args_is_help=True
)


def _report(as_json: bool, text: str, **result: object) -> None:
    if as_json:
        print_json(result)
    else:
        say(text)


@app.command()
def start(as_json: AsJson = False) -> None:
    """Start the embedded server. Any command that needs it does this too."""
    from persistence.files import home_directory
    from persistence.server.database import open_database
    from persistence.server.embedded import EmbeddedServer

    open_database(EmbeddedServer().start())
    _report(as_json, f"PostgreSQL is running in {home_directory()}.", running=True)


@app.command()
def stop(as_json: AsJson = False) -> None:
    """Stop the embedded server."""
    from persistence.server.embedded import EmbeddedServer

    EmbeddedServer().stop()
    _report(as_json, "PostgreSQL is stopped.", running=False)


@app.command()
def url(as_json: AsJson = False) -> None:
    """Print the database's URL, for psql and other tools. A password is left out."""
    from persistence.server.database import database_url, without_password

    address = without_password(database_url()).render_as_string()
    _report(as_json, address, url=address)


@app.command()
def upgrade(as_json: AsJson = False) -> None:
    """Bring the schema up to date."""
    from persistence.server import database

    engine = database.connect(database.database_url())
    database.upgrade(engine)
    revision = database.stored_revision(engine)
    _report(as_json, f"The schema is at revision {revision}.", revision=revision)


@app.command("list")
def list_all(as_json: AsJson = False) -> None:
    """List the ledgers."""
    from persistence.ledger.ledger import list_ledgers
    from persistence.server.database import open_database

    ledgers = list_ledgers(open_database())
    if as_json:
        print_json({"ledgers": [{"ledger": name, "events": events} for name, events in ledgers]})
    else:
        print_table(["ledger", "events"], [(name, f"{events:,}") for name, events in ledgers])


@app.command()
def drop(
    ledger: Annotated[str, typer.Option(help="The backtest's ledger.")], as_json: AsJson = False
) -> None:
    """Remove a backtest's ledger whole."""
    from persistence.signing.checkpoints import drop_ledger

    drop_ledger(open_ledger(ledger))
    _report(as_json, f"Dropped {ledger}.", dropped=ledger)


@app.command()
def rebuild(ledger: LedgerName = "live", as_json: AsJson = False) -> None:
    """Recompute a ledger's balances and its Merkle tree from its events."""
    from persistence.projections.balances import current_balances
    from persistence.signing.checkpoints import rebuild_tree

    opened = open_ledger(ledger)
    count = len(current_balances(opened, rebuild=True))
    rebuild_tree(opened)
    _report(as_json, f"Rebuilt {count} balances and the tree.", balances=count)


@app.command()
def archive(
    to: Annotated[
        str | None,
        typer.Option(
            metavar="PLACE", help="A folder, or s3://bucket/prefix. By default, FLEXLEDGER_ARCHIVE."
        ),
    ] = None,
    older_than_days: Annotated[
        float | None, typer.Option(help="By default, FLEXLEDGER_ARCHIVE_AFTER_DAYS, or else 90.")
    ] = None,
    ledger: LedgerName = "live",
    as_json: AsJson = False,
) -> None:
    """Move old arrays and source files out of the database. Whatever needs one fetches it from there."""
    from persistence.ledger.archive_files import LOCATION_VARIABLE, Archive, configured_archive
    from persistence.ledger.archiving import archive_arrays, configured_age

    place, age = (
        configured_archive() if to is None else Archive.at(to, "--to"),
        configured_age(older_than_days),
    )
    if place is None:
        raise InputError(f"say where to archive, with --to or {LOCATION_VARIABLE}")
    with progress_bar("archiving") as progress:
        moved = archive_arrays(open_ledger(ledger), place, datetime.now(UTC) - age, progress)
    text = f"Moved {moved.arrays:,} arrays, {moved.size_bytes:,} bytes, to {place.location}."
    lines = [text, *(f"  Left in the database, DAMAGED: {problem}" for problem in moved.problems)]
    _report(as_json, "\n".join(lines), location=place.location, ok=not moved.problems, **vars(moved))
    raise typer.Exit(1 if moved.problems else 0)


@app.command()
def backup(
    file: Annotated[Path, typer.Argument(help="The file to write, which must be new.")],
    as_json: AsJson = False,
) -> None:
    """Write every ledger and token to one file, while runs go on."""
    from persistence.ledger.archiving import archive_locations
    from persistence.server import database
    from persistence.server.backups import write_backup

    # Not `open_database`, which refuses the old schema that is being backed up before an upgrade.
    engine = database.connect(database.database_url())
    if database.stored_revision(engine) is None:
        raise InputError("this database holds nothing of flexledger's; check FLEXLEDGER_HOME")
    write_backup(engine, file)
    size_bytes = file.stat().st_size
    archives = archive_locations(engine)
    lines = [f"Wrote {file}, {size_bytes:,} bytes."]
    lines += [
        f"It needs the {size:,} bytes archived at {place}; back those up too."
        for place, size in archives.items()
    ]
    _report(as_json, "\n".join(lines), file=str(file), bytes=size_bytes, archives=list(archives))


@app.command()
def restore(
    file: Annotated[Path, typer.Argument(help="A file from `db backup`.")], as_json: AsJson = False
) -> None:
    """Load a backup into an empty database, bring its schema up to date, and verify every ledger."""
    from persistence.ledger.ledger import Ledger, list_ledgers
    from persistence.server import database
    from persistence.server.backups import restore_backup
    from persistence.signing.checkpoints import complete_tree
    from persistence.signing.verification import verify_ledger

    engine = database.connect(database.database_url())
    restore_backup(engine, file)
    database.upgrade(engine)
    found = {}
    for name, _ in list_ledgers(engine):
        ledger = Ledger.open(engine, name)
        with suppress(Failure):  # the check says where it is damaged
            complete_tree(ledger)
        found[name] = verify_ledger(ledger)
    problems = [f"{name}: {problem}" for name, each in found.items() for problem in each.problems]
    events = sum(each.events for each in found.values())
    fault = "DAMAGED" if any(each.is_damaged for each in found.values()) else "NOT FULLY CHECKED"
    verdict = f"{fault}: {problems[0]}" if problems else "All are intact."
    text = f"Restored {events:,} events in {len(found)} ledgers. {verdict}"
    _report(as_json, text, ledgers=list(found), events=events, ok=not problems, problems=problems)
    raise typer.Exit(1 if problems else 0)
