"""`flexledger inspect`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from domain.errors import InputError

if TYPE_CHECKING:
    from pipelines.feeds.options import DataOptions

_SETTING_HELP = (
    "A setting of the file's entry in a portfolio's data, such as timezone=UTC, unit=EUR/kWh or "
    "columns.DA_price=day_ahead_price. May be repeated."
)


def inspect(
    file: Annotated[Path, typer.Argument(help="Any data, homes or network file.")],
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help=_SETTING_HELP)
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show how a file is understood. Stores nothing."""
    from pipelines.feeds.reader import read_data
    from pipelines.feeds.source import read_source
    from pipelines.feeds.summary import summarise

    summary = summarise(read_data(read_source(file), _options(settings or []), None))
    if as_json:
        typer.echo(json.dumps(summary))
    else:
        _show(summary)


def _options(settings: list[str]) -> "DataOptions":
    from pydantic import ValidationError

    from pipelines.feeds.headers import suggestion
    from pipelines.feeds.options import DataOptions

    given: dict[str, Any] = {}
    for setting in settings:
        name, equals, value = setting.rpartition("=")
        key, dot, column = name.partition(".")
        if not equals:
            raise InputError(f"--set {setting}: write KEY=VALUE")
        if key not in DataOptions.model_fields:
            known = DataOptions.model_fields
            raise InputError(
                f"--set {setting}: unknown key" + (suggestion(key, known) or f"; use {', '.join(known)}")
            )
        earlier = given.get(key)
        given[key] = (earlier if isinstance(earlier, dict) else {}) | {column: value} if dot else value
    try:
        return DataOptions(**given)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"--set {first['loc'][0]}: {first['msg'].removeprefix('Value error, ')}") from error


def _show(summary: dict[str, Any]) -> None:
    from rich.console import Console
    from rich.table import Column, Table

    console = Console(markup=False, highlight=False, emoji=False)
    console.print(_printable(f"{summary['file']}: {summary['format']}"), style="bold")
    if series := summary["series"]:
        words = (Column(title, overflow="fold") for title in ("Series", "Zone", "Unit"))
        figures = (
            Column(title, justify="right", no_wrap=True) for title in ("Minutes", "Points", "Gaps", "Mean")
        )
        table = Table(*words, *figures, box=None, pad_edge=False)
        for entry in series:
            table.add_row(
                *(_printable(entry[key] or "-") for key in ("name", "zone", "unit")),
                *(f"{entry[key]:,}" for key in ("resolution_minutes", "points", "gaps")),
                f"{entry['mean']:,.4f}",
            )
        console.print(table)
        console.print(_coverage(series))
    for document in summary["documents"][:20]:
        details = ", ".join(
            f"{key} {_plain(value)}" for key, value in document.items() if key != "kind" and value != ""
        )
        console.print(_printable(f"{document['kind']}: {details}"))
    for note in summary["notes"]:
        console.print(_printable(f"Note: {note}"), style="yellow")


def _coverage(series: list[dict[str, Any]]) -> str:
    start, end = min(entry["start"] for entry in series), max(entry["end"] for entry in series)
    feeds = ", ".join(dict.fromkeys(entry["feed"] for entry in series if entry["feed"]))
    return f"From {start} to {end}." + (f" Ingested as {feeds}." if feeds else "")


def _plain(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(str, value))
    return f"{value:,.6g}" if isinstance(value, float) else str(value)


def _printable(text: str) -> str:
    """A file's text must not steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
