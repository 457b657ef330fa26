"""`ingest` and `run`: work on the live ledger."""

from pathlib import Path
from typing import Annotated

import typer

from ops.cli.console import AsJson, PortfolioPath, open_ledger, parse_time, print_json, say


def ingest(
    portfolio: PortfolioPath,
    files: Annotated[list[Path] | None, typer.Argument(help="By default, the portfolio's `data`.")] = None,
    as_json: AsJson = False,
) -> None:
    """Record files as events. Doing it again adds nothing."""
    from pipelines import ingestion
    from pipelines.portfolio_file import load_portfolio

    inputs = ingestion.PortfolioInputs(load_portfolio(portfolio))
    deliveries = [inputs.delivery(path) for path in files] if files else inputs.listed()
    added = ingestion.ingest(open_ledger("live"), inputs, deliveries)
    if as_json:
        print_json({"files": added.files, "events": added.events})
    else:
        say(f"Recorded {added.events:,} events from {added.files} new of {len(deliveries)} files.")


def run(
    kind: Annotated[str, typer.Argument(help="day-ahead, imbalance, rolling, congestion or settlement.")],
    portfolio: PortfolioPath,
    at: Annotated[str, typer.Option(metavar="TIME", help="The start of the interval.")],
    as_json: AsJson = False,
) -> None:
    """Make one run on the live ledger, after ingesting the portfolio's data."""
    from pipelines import ingestion
    from pipelines.live import LiveRunner
    from pipelines.portfolio_file import load_portfolio

    file = load_portfolio(portfolio)
    start = parse_time(at, file.portfolio.timezone, "--at")
    ledger = open_ledger("live")
    runner = LiveRunner(ledger, file.portfolio)
    job = runner.job(kind, start)
    inputs = ingestion.PortfolioInputs(file)
    ingestion.ingest(ledger, inputs, inputs.listed())
    result = runner.run(job)
    if as_json:
        print_json({"run": result.run, "new": result.is_new, "waiting": result.waiting} | result.headline())
        return
    say(f"Run {result.run}" + ("" if result.is_new else " was already recorded"))
    for fact in result.facts:
        say(f"  {'' if fact.party.startswith('@') else f'{fact.party}: '}{fact.event.describe()}")
    for reason in result.waiting:
        say(f"  Waiting, {reason}.")
