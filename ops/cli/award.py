"""`award`: what someone else's congestion auction accepted."""

from dataclasses import replace
from typing import Annotated

import typer

from domain.core.errors import InputError
from ops.cli.terminal import AsJson, PortfolioPath, open_ledger, print_json, say
from pipelines.portfolio.times import parse_time


def award(
    portfolio: PortfolioPath,
    at: Annotated[str, typer.Option(metavar="TIME", help="The start of the auction's interval.")],
    ratio: Annotated[float | None, typer.Option(help="The accepted share of the bid, from 0 to 1.")] = None,
    accepted_mw: Annotated[
        float | None,
        typer.Option(help="In place of --ratio: the accepted volume, in both directions together."),
    ] = None,
    price_per_mwh: Annotated[
        float | None, typer.Option(help="The price paid. By default, what was bid.")
    ] = None,
    aggregator: Annotated[
        str | None, typer.Option(metavar="NAME", help="Whose bid it is, if several bid.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Record the award that an outside auctioneer gave a congestion bid, and activate the homes behind it."""
    from domain.core.intervals import format_utc
    from domain.core.known import Known
    from persistence.ledger.sources import Snapshot
    from pipelines.live.recording import commit_first, utc_now
    from pipelines.markets.redispatch.outside import award_facts
    from pipelines.portfolio.file import load_portfolio

    settings, ledger = load_portfolio(portfolio).portfolio, open_ledger("live")
    start, known = parse_time(at, settings.timezone, "--at"), Known(Snapshot(ledger, settings.name))
    facts = award_facts(
        known, start, aggregator, ratio=ratio, accepted_mw=accepted_mw, price_per_mwh=price_per_mwh
    )
    # The key of the same result over HTTP, so that a bid is awarded once whichever way its award comes.
    run, now = f"{settings.name}/api/clearings/congestion/{facts[0].party}/{format_utc(start)}", utc_now()
    receipt = commit_first(ledger, settings.name, run, [replace(fact, known_at=now) for fact in facts])
    recorded = [fact.event for fact in ledger.load(list(receipt.positions))]
    if not recorded[0].equals(facts[0].event):
        raise InputError(f"this bid has another award already. {recorded[0].describe()}")
    if as_json:
        print_json({"run": run, "new": receipt.is_new, **recorded[0].model_dump()})
    else:
        say(
            " ".join(event.describe() for event in recorded)
            + ("" if receipt.is_new else " It was already recorded.")
        )
