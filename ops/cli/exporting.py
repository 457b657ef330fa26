"""`events`, `export` and `report`."""

import os
import sys
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from domain.core.errors import InputError
from domain.core.events import OPERATOR
from domain.core.intervals import ALWAYS, Interval, instant
from ops.cli.selecting import BookName, End, Reader, RecordedBy, Start, head_at, period_within, select
from ops.cli.terminal import AsJson, LedgerName, PortfolioName, open_ledger, print_json, say
from pipelines.portfolio.times import parse_time

if TYPE_CHECKING:
    from domain.core.portfolio import Portfolio
    from persistence.ledger.ledger import Ledger
    from pipelines.queries.history import Selection, StoredEvent
    from pipelines.queries.tables import ExportTable


def events(
    ledger: LedgerName = "live",
    types: Annotated[
        list[str] | None,
        typer.Option("--type", help="Only events of this type, such as BidSubmitted; repeatable."),
    ] = None,
    run: Annotated[str | None, typer.Option(help="Only the events of the run with this key.")] = None,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="Only intervals that hold this time.")
    ] = None,
    start: Start = None,
    end: End = None,
    as_of: Annotated[str | None, typer.Option(metavar="TIME", help="Only what was known by then.")] = None,
    recorded_by: RecordedBy = None,
    aggregator: Reader = None,
    portfolio: PortfolioName = None,
    after: Annotated[int, typer.Option(min=0, max=2**62, help="Begin after the event with this number.")] = 0,
    limit: Annotated[int, typer.Option(min=0, max=2**62, help="The most events to list; 0 for all.")] = 200,
    as_json: AsJson = False,
) -> None:
    """List events in the order they were recorded."""
    from pipelines.queries.history import Selection, find_events

    if at and (start or end):
        raise InputError("give either --at, or --from and --to")
    opened, selection = open_ledger(ledger), Selection(portfolio, None, aggregator or OPERATOR)
    portfolios, known_by = _portfolios(opened, selection), None
    if portfolios and (at or start or end or as_of or recorded_by):
        if len({one.timezone_name for one in portfolios.values()}) > 1:
            raise InputError(
                f"the portfolios keep different times; choose --portfolio from {', '.join(portfolios)}"
            )
        first = next(iter(portfolios.values()))
        selection = replace(
            selection, period=_period(at, start, end, first), head=head_at(opened, recorded_by, first)
        )
        known_by = parse_time(as_of, first.timezone, "--as-of") if as_of else None
    found = find_events(opened, selection, types=types or (), run=run, as_of=known_by, after=after)
    shown = islice(found, limit or None)
    if as_json:
        listed = [stored.details() for stored in shown]
        print_json({"ledger": ledger, "events": listed, "more": next(found, None) is not None})
        return
    last = 0
    for stored in shown:
        _print_event(portfolios[stored.row.envelope.portfolio], stored)
        last = stored.row.position
    if not last or next(found, None):
        say(f"More follow: add --after {last}, or --limit 0." if last else "No event matches.", error=True)


def _portfolios(ledger: "Ledger", selection: "Selection") -> dict[str, "Portfolio"]:
    """The one that was chosen, or all. An aggregator belongs to one."""
    from persistence.ledger.sources import portfolio_names

    is_narrowed = selection.portfolio is not None or selection.reader != OPERATOR
    choices = (
        [selection]
        if is_narrowed
        else [replace(selection, portfolio=name) for name in portfolio_names(ledger)]
    )
    return {found.name: found for found in (choice.settings(ledger) for choice in choices)}


def _period(at: str | None, start: str | None, end: str | None, portfolio: "Portfolio") -> Interval:
    if at:
        return instant(parse_time(at, portfolio.timezone, "--at"))
    return period_within(ALWAYS, start, end, portfolio)


def _print_event(portfolio: "Portfolio", stored: "StoredEvent") -> None:
    from pipelines.queries.history import party_label

    row, fact = stored
    parts = [f"{row.position:>7}", row.envelope.type, party_label(fact.party)]
    if fact.interval != ALWAYS:
        parts.append(f"for {portfolio.local_minute(fact.interval.start)} ({fact.interval.minutes:g} min)")
    if fact.known_at != ALWAYS.start:
        parts.append(f"known {portfolio.local_minute(fact.known_at)}")
    say(f"{'  '.join(parts)}\n{'':9}{fact.event.describe()}")


def export(
    table: Annotated[
        str,
        typer.Argument(
            help="entries, statement, runs, events, or a strategy's own such as bills or injections."
        ),
    ],
    ledger: LedgerName = "live",
    start: Start = None,
    end: End = None,
    aggregator: Reader = None,
    portfolio: PortfolioName = None,
    book: BookName = None,
    recorded_by: RecordedBy = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Write to this file: Parquet if it ends in .parquet, else CSV.",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write a table as CSV on standard output, or to a file."""
    from pipelines.queries.hindsight import hindsight_of
    from pipelines.queries.tables import default_period, has_both_books, ledger_table

    opened = open_ledger(ledger)
    selection = select(opened, portfolio, aggregator, start, end, recorded_by)
    view = replace(selection, period=selection.period or default_period(table)).view(opened)
    found = ledger_table(opened, view, table, book)
    if book is None and table in ("entries", "statement") and has_both_books(opened, view):
        say("This is the real book. The period also has paper money, which --book paper shows.", error=True)
    if hindsight := hindsight_of(view):
        say(f"This ledger's decisions used hindsight: {', '.join(hindsight)}.", error=True)
    about = {"table": table, "hindsight": hindsight}
    if output and as_json:
        print_json(about | {"file": str(output), "count": _write_table(found, output)})
    elif output:
        say(f"Wrote {_write_table(found, output):,} rows to {output}.")
    elif as_json:
        print_json(about | {"rows": [dict(row) for row in found.rows]})
    else:
        _print_csv(found)


def _write_table(table: "ExportTable", path: Path) -> int:
    from pipelines.queries.table_files import output_file, write_csv, write_parquet

    with output_file(path) as staging:
        if path.suffix.lower() == ".parquet":
            return write_parquet(table, staging)
        with staging.open("w", encoding="utf-8", newline="") as file:
            return write_csv(table, file)


def _print_csv(table: "ExportTable") -> None:
    from pipelines.queries.table_files import write_csv

    try:
        if not write_csv(table, sys.stdout):
            say("The table has no rows in this period.", error=True)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def report(
    output: Annotated[Path, typer.Argument(metavar="FILE", help="The HTML file to write.")],
    ledgers: Annotated[
        list[str] | None, typer.Option("--ledger", help="`live` by default. Repeat to compare backtests.")
    ] = None,
    day: Annotated[str | None, typer.Option(metavar="DATE", help="One market day.")] = None,
    start: Start = None,
    end: End = None,
    aggregator: Reader = None,
    portfolio: PortfolioName = None,
    book: BookName = None,
    as_json: AsJson = False,
) -> None:
    """Write one self-contained HTML report."""
    from ops.reports.pages import write_report

    opened = [open_ledger(name) for name in dict.fromkeys(ledgers or ["live"])]
    if day and (start or end):
        raise InputError("give either --day, or --from and --to")
    selection = select(opened[0], portfolio, aggregator, start, end)
    if day:
        timezone = selection.settings(opened[0]).timezone
        date = parse_time(day, timezone, "--day").astimezone(timezone).date()
        selection = replace(selection, period=Interval.local_day(date, timezone))
    write_report(output, opened, selection=replace(selection, portfolio=portfolio, book=book))
    if as_json:
        print_json({"report": str(output)})
    else:
        say(f"Wrote {output}.")
