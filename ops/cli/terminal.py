"""What the commands share: options, and output in which users' text stays text."""

import getpass
import json
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date, datetime, time
from decimal import Decimal
from functools import partial
from math import isfinite
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Column, Table
from rich.text import Text

from domain.core.intervals import format_utc
from domain.core.text import printable
from pipelines.backtest.progress import logged_progress

if TYPE_CHECKING:
    from persistence.ledger.ledger import Ledger

_UNLIMITED_WIDTH = 10_000

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
LedgerName = Annotated[str, typer.Option("--ledger", help="`live`, or a backtest's ledger.")]
PortfolioPath = Annotated[Path, typer.Argument(metavar="PORTFOLIO", help="The portfolio's TOML file.")]
PortfolioName = Annotated[
    str | None, typer.Option("--portfolio", help="The portfolio's name. Needed if the ledger holds several.")
]
PeriodStart = Annotated[str, typer.Option("--from", metavar="TIME", help="The start of the period.")]
PeriodEnd = Annotated[str, typer.Option("--to", metavar="TIME", help="The end of the period, not included.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="TABLE.KEY=VALUE", help="Change one setting, written as in TOML; repeatable."
    ),
]


def open_ledger(name: str) -> "Ledger":
    """Open a ledger by name, starting the embedded server if need be."""
    from persistence.ledger.ledger import Ledger
    from persistence.server.database import open_database

    return Ledger.open(open_database(), name)


def say(text: str = "", *, error: bool = False) -> None:
    """Print a line with its control characters made harmless, on standard error if `error`."""
    typer.echo(printable(text), err=error)


def warn(text: str) -> None:
    """Say on standard error what may be wrong, though the command goes on."""
    say(f"warning: {text}", error=True)


def user_name() -> str:
    """Who gave the command, for the record."""
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return f"user {os.getuid()}"


def still_unanswered(reference: str, trouble: str) -> str:
    """What a command says of a submission that it must leave in the outbox."""
    return f"{reference} has no answer yet: {trouble}. `flexledger up`, or this command again, goes on sending it."


def print_json(result: dict[str, Any]) -> None:
    """Print one JSON object, with times in UTC and null for numbers that are not finite."""
    typer.echo(json.dumps(_plain(result), allow_nan=False))


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(inner) for inner in value]
    if isinstance(value, Decimal | float):
        return float(value) if isfinite(value) else None
    if isinstance(value, datetime) and value.tzinfo:
        return format_utc(value)
    if isinstance(value, date | time):
        return value.isoformat()
    return _plain(value.tolist()) if hasattr(value, "tolist") else value


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]], *, text_columns: int = 1) -> None:
    """The first columns are aligned left, and the rest, which hold numbers, right."""
    columns = [
        Column(Text(printable(header)), justify="left" if index < text_columns else "right", overflow="fold")
        for index, header in enumerate(headers)
    ]
    table = Table(*columns, box=None, pad_edge=False, header_style="bold")
    for row in rows:
        table.add_row(*(Text(printable(str(cell))) for cell in row))
    console = Console()
    (console if console.is_terminal else Console(width=_UNLIMITED_WIDTH)).print(table)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float, float], None]]:
    """On standard error, so that it never mixes with results. Where that is no terminal, it is written as lines."""
    console = Console(stderr=True)
    if not console.is_terminal:
        with logged_progress(label, partial(say, error=True)) as progress:
            yield progress
        return
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
    )
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task(printable(label), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
