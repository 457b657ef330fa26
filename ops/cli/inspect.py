"""`inspect`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from domain.core.errors import InputError
from ops.cli.terminal import AsJson, print_json, print_table, say

if TYPE_CHECKING:
    from pipelines.feeds.tabular.options import DataOptions

_SETTING_HELP = (
    "A setting of the file's entry in a portfolio's data, such as timezone=UTC, unit=EUR/kWh or "
    "columns.DA_price=day_ahead_price. May be repeated."
)


def inspect(
    file: Annotated[Path, typer.Argument(help="Any data, homes or network file.")],
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help=_SETTING_HELP)
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show how a file is understood. Stores nothing."""
    from pipelines.feeds.reader import read_data
    from pipelines.feeds.summary import summarise
    from pipelines.feeds.tabular.source import read_source

    summary = summarise(read_data(read_source(file), _options(settings or []), None))
    if as_json:
        print_json(summary)
    else:
        _show(summary)


def _options(settings: list[str]) -> "DataOptions":
    from pydantic import ValidationError

    from domain.core.text import suggestion
    from pipelines.feeds.tabular.options import DataOptions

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
    say(f"{summary['file']}: {summary['format']}")
    if series := summary["series"]:
        headers = ("Series", "Zone", "Unit", "Feed", "From", "To", "Minutes", "Points", "Gaps", "Mean")
        print_table(headers, map(_row, series), text_columns=6)
    for document in summary["documents"]:
        details = (
            f"{key} {_plain(value)}" for key, value in document.items() if key != "kind" and value != ""
        )
        say(f"{document['kind']}: {', '.join(details)}")
    for note in summary["notes"]:
        say(f"Note: {note}")
    for proposal in summary["proposals"]:
        say(
            f"\nThis entry of a portfolio's data would read it:\n\n  {proposal['entry']},\n\nCheck what was guessed:"
        )
        for guess in proposal["guesses"]:
            say(f"  {guess}")


def _row(entry: dict[str, Any]) -> list[str]:
    return [
        *(entry[key] or "-" for key in ("name", "zone", "unit", "feed")),
        *(entry[key].replace(":00Z", "Z") for key in ("start", "end")),
        *(f"{entry[key]:,}" for key in ("resolution_minutes", "points", "gaps")),
        f"{entry['mean']:,.4f}",
    ]


def _plain(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(str, value))
    return f"{value:,.6g}" if isinstance(value, float) else str(value)
