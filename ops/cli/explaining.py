"""`explain`."""

import shutil
import sys
import textwrap
from typing import TYPE_CHECKING, Annotated

import typer

from domain.core.errors import InputError
from domain.core.events import OPERATOR
from ops.cli.selecting import Reader
from ops.cli.terminal import AsJson, LedgerName, PortfolioName, open_ledger, print_json, say
from pipelines.portfolio.times import parse_time

if TYPE_CHECKING:
    from pipelines.queries.explanation import EventLine, Explanation, RunStory


def explain(
    at: Annotated[str | None, typer.Option(metavar="TIME", help="The interval that holds this time.")] = None,
    event: Annotated[
        int | None,
        typer.Option(help="A bid, a settlement line or any other, as `events` and `export` number it."),
    ] = None,
    run: Annotated[str | None, typer.Option(help="The run with this key, as `export runs` lists it.")] = None,
    ledger: LedgerName = "live",
    aggregator: Reader = None,
    portfolio: PortfolioName = None,
    as_json: AsJson = False,
) -> None:
    """Say in plain words what was known, bid, cut, cleared, delivered and paid."""
    from pipelines.queries.explanation import explain_event, explain_moment, explain_run
    from pipelines.queries.history import Selection

    if [at, event, run].count(None) != 2:
        raise InputError("give one of --at, --event and --run")
    opened, selection = open_ledger(ledger), Selection(portfolio, None, aggregator or OPERATOR)
    if at is not None:
        found = explain_moment(opened, selection, parse_time(at, selection.settings(opened).timezone, "--at"))
    elif event is not None:
        found = explain_event(opened, selection, event)
    else:
        found = explain_run(opened, selection, str(run))
    if as_json:
        print_json(found.summary())
    else:
        _print_explanation(found)


def _print_explanation(found: "Explanation") -> None:
    from ops.reports.wording import span_text

    portfolio = found.portfolio
    say(f"{portfolio.name}, {span_text(found.interval, portfolio)}. Money is in {portfolio.currency}.")
    if found.subject:
        _print_lines("Asked about", [found.subject], found, with_time=True)
    for story in found.runs:
        _print_story(story, found)
    if found.others:
        say()
        _print_lines("Recorded outside these runs", found.others, found, with_time=True)
    if found.reasons:
        say("\nWhy those prices")
        for reason in found.reasons:
            _print_item(reason)


def _print_story(story: "RunStory", found: "Explanation") -> None:
    from ops.reports.wording import moment_text

    say(f"\nThe {story.kind} run, at {moment_text(story.clock, found.portfolio)} ({story.run})")
    if story.reason:
        _print_item(f"{story.status.capitalize()}: {story.reason}")
    if story.outcome:
        _print_item(f"Outcome: {story.outcome}" + f" ({story.outcome_reason})" * bool(story.outcome_reason))
    _print_lines(
        "It knew" if story is found.runs[0] else "It also knew", story.knew, found, with_time=True, run=story
    )
    _print_lines("It decided", story.decided, found, with_time=False)
    if not story.decided and story.status != "failed":
        say("  It had nothing to do.")


def _print_lines(
    title: str,
    lines: list["EventLine"],
    found: "Explanation",
    *,
    with_time: bool,
    run: "RunStory | None" = None,
) -> None:
    from ops.reports.wording import since_text

    if lines:
        say(f"  {title}:")
    for line in lines:
        whose = "" if line.party.startswith("@") else f"{line.party}: "
        since = f"; {since_text(line, found.portfolio, run.clock if run else None)}" if with_time else ""
        _print_item(f"{whose}{line.text} [event {line.event}{since}]")


def _print_item(text: str) -> None:
    if sys.stdout.isatty():
        width = min(shutil.get_terminal_size().columns, 120)
        say(textwrap.fill(text, width, initial_indent="  - ", subsequent_indent="    "))
    else:
        say(f"  - {text}")
