"""`token`: who may use the HTTP API."""

from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal

import typer

from ops.cli.terminal import AsJson, open_ledger, print_json, print_table, say

app = typer.Typer(help="Tokens for the HTTP API.", no_args_is_help=True)


@app.command()
def create(
    name: Annotated[
        str, typer.Argument(help="A name that says whose it is. It is recorded with what it writes.")
    ],
    role: Annotated[
        Literal["operator", "aggregator", "network-operator", "auditor"],
        typer.Option(help="What it may read and write. `aggregator` needs --portfolio and --aggregator."),
    ],
    portfolio: Annotated[
        str | None, typer.Option(help="The name of the only portfolio that it reaches.")
    ] = None,
    aggregator: Annotated[
        str | None, typer.Option(help="The aggregator that it acts for, named as in the homes file.")
    ] = None,
    days: Annotated[
        int | None, typer.Option(min=1, max=36_500, help="The days until it expires; by default, never.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Print a new token. It is shown only this once."""
    from domain.assets.events import AggregatorsListed
    from domain.core.known import Known
    from persistence.ledger.sources import Snapshot
    from persistence.server.tokens import Role, Token, issue_token

    ledger = open_ledger("live")
    expires_at = datetime.now(UTC) + timedelta(days=days) if days else None
    token = Token(name, Role(role), portfolio, aggregator, expires_at)
    secret = issue_token(ledger.engine, token)
    if portfolio is not None:
        listed = Known(Snapshot(ledger, portfolio)).latest(AggregatorsListed)
        if listed is None:
            say(f"Note: the live ledger has no portfolio named {portfolio!r} yet.", error=True)
        elif aggregator and aggregator not in listed.event.aggregators:
            say(
                f"Note: {aggregator!r} has no homes in {portfolio}; it can only send congestion bids.",
                error=True,
            )
    if as_json:
        print_json(asdict(token) | {"token": secret})
    else:
        say(secret)


@app.command("list")
def list_all(as_json: AsJson = False) -> None:
    """List the tokens, without their secrets."""
    from persistence.server.database import open_database
    from persistence.server.tokens import list_tokens

    tokens, now = list_tokens(open_database()), datetime.now(UTC)
    if as_json:
        print_json({"tokens": [asdict(token) | {"status": token.status(now)} for token in tokens]})
        return
    rows = [
        (
            t.name,
            t.role,
            t.portfolio or "(all)",
            t.aggregator or "",
            t.expires_at.date() if t.expires_at else "",
            t.status(now),
        )
        for t in tokens
    ]
    print_table(["name", "role", "portfolio", "aggregator", "expires", "status"], rows, text_columns=6)


@app.command()
def revoke(
    name: Annotated[str, typer.Argument(help="The token's name, as `token list` shows it.")],
    as_json: AsJson = False,
) -> None:
    """Refuse a token from its next request on."""
    from persistence.server.database import open_database
    from persistence.server.tokens import revoke_token

    revoke_token(open_database(), name)
    if as_json:
        print_json({"revoked": name})
    else:
        say(f"Revoked {name}.")
