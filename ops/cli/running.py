"""`ingest`, `run` and `restate`: work on the live ledger."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from domain.core.errors import InputError
from ops.cli.terminal import (
    AsJson,
    PeriodEnd,
    PeriodStart,
    PortfolioPath,
    open_ledger,
    print_json,
    say,
    still_unanswered,
    user_name,
    warn,
)
from pipelines.portfolio.times import parse_period, parse_time

if TYPE_CHECKING:
    from domain.core.portfolio import Portfolio
    from pipelines.live.runner import RunResult
    from pipelines.portfolio.file import PortfolioFile
    from pipelines.portfolio.ingestion import Ingested

_MOST_SHOWN = 10


def ingest(
    portfolio: PortfolioPath,
    files: Annotated[
        list[Path] | None, typer.Argument(help="The files to record. By default, the portfolio's `data`.")
    ] = None,
    again: Annotated[
        bool, typer.Option("--again", help="Read files that were recorded before, undoing later revisions.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Record files as events. Doing it again adds nothing."""
    from pipelines.portfolio import ingestion
    from pipelines.portfolio.file import load_portfolio
    from pipelines.portfolio.inputs import PortfolioInputs

    inputs = PortfolioInputs(load_portfolio(portfolio))
    _check_gateway(inputs.file)
    _warn_of_unused(inputs.file)
    deliveries = [each for path in files for each in inputs.named(path)] if files else inputs.listed()
    added = ingestion.ingest(open_ledger("live"), inputs, deliveries, again=again)
    if as_json:
        print_json(asdict(added))
    else:
        say(f"Recorded {added.events:,} events from {added.files} new of {len(deliveries)} files.")
        if files and added.files < len(files):
            say("The others were recorded before, and any later revision stands. --again reads them anew.")
        _note_ingestion(added, inputs.file.portfolio)


def run(
    kind: Annotated[
        str,
        typer.Argument(
            help="The kind of run, such as rolling, day-ahead, imbalance, congestion or settlement."
        ),
    ],
    portfolio: PortfolioPath,
    at: Annotated[str, typer.Option(metavar="TIME", help="The start of the interval.")],
    as_json: AsJson = False,
) -> None:
    """Make one run on the live ledger, after ingesting the portfolio's data."""
    from pipelines.live.runner import LiveRunner
    from pipelines.portfolio import ingestion
    from pipelines.portfolio.file import load_portfolio
    from pipelines.portfolio.inputs import PortfolioInputs

    file = load_portfolio(portfolio)
    start = parse_time(at, file.portfolio.timezone, "--at")
    ledger = open_ledger("live")
    runner = LiveRunner.of(ledger, file, launcher=_launcher())
    job = runner.job(kind, start)
    inputs = PortfolioInputs(file)
    _warn_of_unused(file)
    _note_ingestion(ingestion.ingest(ledger, inputs, inputs.listed()), file.portfolio)
    # A settlement is dated when it is made, which must be after what was just recorded.
    job = replace(job, clock=runner.now()) if runner.kind(kind).revisable else job
    result = runner.run(job)
    if as_json:
        print_json(
            {
                "run": result.run,
                "new": result.is_new,
                "waiting": result.waiting,
                "submissions": result.submissions(),
            }
            | result.headline()
        )
    else:
        _describe(result)
    raise typer.Exit(0 if result.all_acknowledged else 1)


def restate(
    portfolio: PortfolioPath,
    start: PeriodStart,
    end: PeriodEnd,
    reason: Annotated[
        str, typer.Option(help="Why. It goes on the record, where every aggregator can read it.")
    ],
    by: Annotated[
        str | None, typer.Option(metavar="NAME", help="Who asks for it. By default, your login name.")
    ] = None,
    settings: Annotated[
        bool, typer.Option("--settings", help="Apply the portfolio's present settings. This is the default.")
    ] = False,
    homes: Annotated[
        bool, typer.Option("--homes", help="Apply the present homes file, with its dates.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Settle a past period again, on purpose, under the settings or the homes as they now stand."""
    from domain.accounting.events import PeriodRestated
    from pipelines.live import restating
    from pipelines.live.runner import LiveRunner
    from pipelines.portfolio import ingestion
    from pipelines.portfolio.file import load_portfolio
    from pipelines.portfolio.inputs import PortfolioInputs

    file, ledger = load_portfolio(portfolio), open_ledger("live")
    period = parse_period(start, end, file.portfolio.timezone)
    runner = LiveRunner.of(ledger, file, launcher=_launcher())
    who = user_name() if by is None else by.strip()
    order = PeriodRestated(by=who, reason=reason.strip(), settings=settings or not homes, homes=homes)
    restating.check_order(file.portfolio, period, order)
    inputs = PortfolioInputs(file)
    ingestion.ingest(ledger, inputs, inputs.listed())
    done = restating.restate(runner, period, order)
    if as_json:
        times = {"period_start": done.period.start, "period_end": done.period.end}
        print_json({"event": done.event, **times, "differences": done.differences, "waiting": done.waiting})
        return
    first, last = map(file.portfolio.local_minute, (done.period.start, done.period.end))
    say(
        f"Restated {first} to {last}, as event {done.event}."
        + ("" if done.differences else " No amount changed.")
    )
    for party, by_market in done.differences.items():
        changes = ", ".join(f"{market} {amount:+,.2f}" for market, amount in by_market.items())
        say(f"  {party}: {changes} {file.portfolio.currency}")
    for why in done.waiting:
        say(f"  Waiting, {why}.")


def _launcher() -> str:
    return f"{user_name()}, at the command line"


def _check_gateway(file: "PortfolioFile") -> None:
    """Data may be recorded before a gateway is ready. But `up` runs on recorded settings, and would stop bidding."""
    from pipelines.gateways.choosing import check_gateway
    from pipelines.live.live_portfolio import has_been_accepted, operations_of

    try:
        check_gateway(file.portfolio, operations_of(file))
    except InputError as error:
        if has_been_accepted(file.path.absolute()):
            raise
        warn(f"{error}. Until then, every run is refused.")


def _warn_of_unused(file: "PortfolioFile") -> None:
    from pipelines.portfolio.unused import unused_warnings

    for warning in unused_warnings(file):
        warn(warning)


def _note_ingestion(added: "Ingested", portfolio: "Portfolio") -> None:
    for warning in added.warnings:
        warn(warning)
    if added.homes_changed_from:
        since = portfolio.local_minute(added.homes_changed_from)
        say(
            f"The change of homes holds from {since}. `flexledger restate --homes` applies it further back.",
            error=True,
        )


def _describe(result: "RunResult") -> None:
    say(f"Run {result.run}" + ("" if result.is_new else " was already recorded"))
    for fact in result.facts:
        say(f"  {'' if fact.party.startswith('@') else f'{fact.party}: '}{fact.event.describe()}")
    for reference, trouble in result.unanswered.items():
        say(f"  {still_unanswered(reference, trouble)}")
    if len(result.facts) == 1 and result.facts[0].event.kind.endswith("settlement") and not result.waiting:
        say("  It found nothing to settle or correct.")
    for reason in result.waiting[:_MOST_SHOWN]:
        say(f"  Waiting, {reason}.")
    if len(result.waiting) > _MOST_SHOWN:
        say(f"  {len(result.waiting) - _MOST_SHOWN:,} more are waiting; --json lists them all.")
