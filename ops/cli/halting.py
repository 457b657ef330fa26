"""`halt` and `resume`."""

from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from domain.core.errors import InputError
from ops.cli.terminal import AsJson, open_ledger, print_json, say, still_unanswered, user_name, warn

if TYPE_CHECKING:
    from persistence.ledger.ledger import Ledger

_WITHDRAWAL_PATIENCE = timedelta(seconds=10)

HaltedPortfolio = Annotated[
    str, typer.Argument(metavar="PORTFOLIO", help="The portfolio's file, or its name.")
]
ReasonOption = Annotated[str, typer.Option(help="Why; it goes on the record.")]


def halt(
    portfolio: HaltedPortfolio, reason: ReasonOption = "no reason was given", as_json: AsJson = False
) -> None:
    """Bid nothing more until `resume`, and withdraw what is on offer to AEMO or a DSO. Other bids stand."""
    from pipelines.live import halting

    name, ledger = _name_of(portfolio), open_ledger("live")
    changed = halting.halt(ledger, name, reason, user_name())
    _report_halt(name, halted=True, changed=changed, as_json=as_json)
    _withdraw(ledger, name, Path(portfolio))


def resume(
    portfolio: HaltedPortfolio, reason: ReasonOption = "no reason was given", as_json: AsJson = False
) -> None:
    """Submit again, from the next run."""
    from pipelines.live import halting

    name = _name_of(portfolio)
    changed = halting.resume(open_ledger("live"), name, reason, user_name())
    _report_halt(name, halted=False, changed=changed, as_json=as_json)


def _withdraw(ledger: "Ledger", name: str, path: Path) -> None:
    """The halt is on the record by now, so whatever goes wrong here is only a warning."""
    from domain.accounting.terms import settings_at
    from domain.core.known import Known
    from domain.core.trading import trades_on_paper
    from persistence.ledger.sources import Snapshot
    from pipelines.live.alerts import alarms, news
    from pipelines.live.runner import LiveRunner
    from pipelines.portfolio.file import load_portfolio

    halted_at, recorded = ledger.head()[0], settings_at(Known(Snapshot(ledger, name)))
    if trades_on_paper(recorded):
        return
    if not path.is_file():
        say(
            "`flexledger up` withdraws what is on offer. If it is down, give `halt` the portfolio's file.",
            error=True,
        )
        return
    try:
        sender = LiveRunner.of(ledger, load_portfolio(path).with_changes(**dict(recorded))).sender
    except InputError as error:
        warn(f"what is on offer cannot be withdrawn from here: {error}")
        return
    unanswered = sender.send(_WITHDRAWAL_PATIENCE)
    since = range(halted_at + 1, ledger.head()[0] + 1)
    for line in news(ledger, sender.portfolio, since) + alarms(ledger, sender.portfolio, since):
        say(line, error=True)
    for reference, trouble in unanswered.items():
        warn(still_unanswered(reference, trouble))


def _name_of(portfolio: str) -> str:
    """A name works too, since a halt must not depend on a file being readable."""
    if not Path(portfolio).is_file():
        return portfolio
    from pipelines.portfolio.file import load_portfolio

    return load_portfolio(Path(portfolio)).portfolio.name


def _report_halt(name: str, *, halted: bool, changed: bool, as_json: bool) -> None:
    if as_json:
        print_json({"portfolio": name, "halted": halted, "changed": changed})
    else:
        say(f"{name} {'is now' if changed else 'was already'} {'halted' if halted else 'trading'}.")
