"""`db`: the embedded server, the schema, and whole ledgers."""

import typer

from ops.cli.console import AsJson, LedgerName, open_ledger, print_json, print_table, say

app = typer.Typer(help="The embedded server, migrations and ledgers.", no_args_is_help=True)


def _report(as_json: bool, text: str, **result: object) -> None:
    if as_json:
        print_json(result)
    else:
        say(text)


@app.command()
def start(as_json: AsJson = False) -> None:
    """Start the embedded server. Any command that needs it does this too."""
    from persistence.database import open_database
    from persistence.embedded import EmbeddedServer, home_directory

    open_database(EmbeddedServer().start())
    _report(as_json, f"PostgreSQL is running in {home_directory()}.", running=True)


@app.command()
def stop(as_json: AsJson = False) -> None:
    """Stop the embedded server."""
    from persistence.embedded import EmbeddedServer

    EmbeddedServer().stop()
    _report(as_json, "PostgreSQL is stopped.", running=False)


@app.command()
def url(as_json: AsJson = False) -> None:
    """Print the database's URL, for psql and other tools. A password is left out."""
    from persistence.database import database_url

    address = database_url()._replace(password=None).difference_update_query(["password"]).render_as_string()
    _report(as_json, address, url=address)


@app.command()
def upgrade(as_json: AsJson = False) -> None:
    """Bring the schema up to date."""
    from persistence import database

    engine = database.connect(database.database_url())
    database.upgrade(engine)
    revision = database.stored_revision(engine)
    _report(as_json, f"The schema is at revision {revision}.", revision=revision)


@app.command("list")
def list_all(as_json: AsJson = False) -> None:
    """List the ledgers."""
    from persistence.database import open_database
    from persistence.ledger import list_ledgers

    ledgers = list_ledgers(open_database())
    if as_json:
        print_json({"ledgers": [{"ledger": name, "events": events} for name, events in ledgers]})
    else:
        print_table(["ledger", "events"], [(name, f"{events:,}") for name, events in ledgers])


@app.command()
def drop(ledger: LedgerName, as_json: AsJson = False) -> None:
    """Remove a backtest's ledger whole."""
    open_ledger(ledger).drop()
    _report(as_json, f"Dropped {ledger}.", dropped=ledger)


@app.command()
def rebuild(ledger: LedgerName = "live", as_json: AsJson = False) -> None:
    """Recompute a ledger's balances from its events."""
    from persistence.balances import current_balances

    count = len(current_balances(open_ledger(ledger), rebuild=True))
    _report(as_json, f"Rebuilt {count} balances.", balances=count)
