"""`status`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from domain.core.errors import InputError
from ops.cli.terminal import AsJson, open_ledger, print_json, say

if TYPE_CHECKING:
    from ops.console.status import PortfolioStatus


def status(
    portfolio: Annotated[
        str | None, typer.Option("--portfolio", help="One portfolio's name. By default, all.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show what each live portfolio is doing and what is wrong, whether or not `up` is running."""
    from ops.console.status import portfolio_status
    from persistence.ledger.ledger import LIVE
    from persistence.ledger.sources import portfolio_names
    from pipelines.live.recording import utc_now

    ledger, now = open_ledger(LIVE), utc_now()
    names = portfolio_names(ledger)
    if portfolio not in (None, *names):
        raise InputError(
            f"the live ledger has no portfolio {portfolio!r}; it has {', '.join(names) or 'none'}"
        )
    found = [portfolio_status(ledger, name, now) for name in names if portfolio in (None, name)]
    if as_json:
        print_json({"as_of": now, "portfolios": [each.summary() for each in found]})
        return
    if not found:
        say("The live ledger has no portfolio yet; `ingest`, `run` or `up` records one.")
    for each in found:
        if each is not found[0]:
            say()
        money = (
            "on paper" if each.gateway == "paper" else f"with real money, through the {each.gateway} gateway"
        )
        say(f"{each.portfolio.name}: {each.state} {money}" + (f"; {each.down}" if each.down else ""))
        for label, text in _lines(each):
            say(f"  {label:<14}{text}")


def _lines(found: "PortfolioStatus") -> Iterator[tuple[str, str]]:
    from ops.reports.wording import duration_text, moment_text, money_text, power_text, zone_text

    portfolio, fleet, money = found.portfolio, found.fleet, found.money
    now = found.now.replace(microsecond=0)
    yield "As of", f"{moment_text(now, portfolio)} ({zone_text(portfolio.local(now))})"
    if found.halt:
        yield "Halted", f"by {found.halt.by}: {found.halt.reason}"
    if gate := found.next_gate:
        yield (
            "Next gate",
            f"{moment_text(gate.closes, portfolio)}, in {duration_text(gate.closes - now)} ({gate.kind.name})",
        )
    for bid in found.bids[:1]:
        how, reason = bid.status
        notes = [bid.outcome_reason, f"{how}: {reason}" if reason and not bid.is_missed else ""]
        outcome = f"{bid.outcome}, for {moment_text(bid.fact.interval.start, portfolio)}"
        yield "Last bid", "; ".join(filter(None, [outcome, *notes]))
    if not found.bids:
        yield "Last bid", "none yet"
    yield "Missed gates", f"{found.missed_gates:,}"
    if last := found.delivery:
        powers = (
            f"{power_text(last.delivered_kw)} ({last.basis}) against {power_text(last.cleared_kw)} cleared"
        )
        yield "Delivered", f"{powers}, at {moment_text(last.interval_start, portfolio)}"
    available = f"{fleet.available_mw:,.3f} MW of batteries available"
    yield "Homes", f"{fleet.homes_reporting:,} of {fleet.homes:,} reporting, with {available}"
    amount = f"{money_text(money.amount)} {portfolio.currency} ({money.book})"
    yield "Money today", f"{amount}, of which {money_text(money.provisional)} is provisional"
    yield "Unsettled", f"{found.unsettled_intervals:,} intervals, {found.overdue_intervals:,} overdue"
    for part in found.health:
        yield part.name.capitalize(), f"{part.state}: {part.detail}"
    for alert in found.alerts:
        yield "Alert", f"{alert.text}, since {moment_text(alert.since.replace(microsecond=0), portfolio)}"
    if not found.alerts:
        yield "Alerts", "none open"
