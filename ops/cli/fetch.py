"""`fetch`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from domain.core.errors import Failure, InputError
from domain.core.intervals import Interval
from ops.cli.terminal import AsJson, Overrides, PeriodEnd, PeriodStart, PortfolioPath, print_json, say
from pipelines.portfolio.times import parse_period


def fetch(
    portfolio: PortfolioPath,
    start: PeriodStart,
    end: PeriodEnd,
    into: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="The folder to save in. By default `fetched`, beside the portfolio."
        ),
    ] = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Download the market data that a backtest of this period needs. Run it again to resume."""
    from pipelines.feeds.downloads.downloads import Downloads
    from pipelines.feeds.downloads.settings import LiveFeed
    from pipelines.portfolio.file import load_portfolio

    file = load_portfolio(portfolio, overrides or ())
    if file.market.public_data is None:
        raise InputError(f"{portfolio.name}: the {file.portfolio.market} market has no public data to fetch")
    settings = file.settings(LiveFeed) or LiveFeed.model_validate({"source": file.market.public_data})
    period = parse_period(start, end, file.portfolio.timezone)
    needed = Interval(period.start - file.market.history, period.end + file.market.lookahead)
    directory = into or portfolio.parent / "fetched"
    saved: list[str] = []
    missing: list[str] = []
    used = file.market.periods_used(file.portfolio, period) if file.market.periods_used else None
    with Downloads(settings, file.portfolio.zone, used=used) as downloads:
        for path in downloads.fetch(needed, directory, missing):
            saved.append(str(path))
            say(f"Saved {path}", error=True)
    if not any(directory.iterdir()):
        raise Failure("; ".join(missing))
    if as_json:
        print_json({"directory": str(directory), "files": saved, "missing": missing})
        return
    for gap in missing:
        say(f"{gap}.")
    say(f"{len(saved)} new files in {directory}.")
    if not any(entry.path.resolve() == directory.resolve() for entry in file.data):
        say(f'Add "{os.path.relpath(directory, portfolio.parent)}" to data in {portfolio.name} to use them.')
