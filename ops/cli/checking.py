"""`verify` and `replay`."""

from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from domain.core.errors import InputError
from domain.core.intervals import ALWAYS, Interval
from ops.cli.backtesting import ReportPath, print_comparison, report_on
from ops.cli.selecting import End, Start, period_within, select
from ops.cli.terminal import (
    AsJson,
    LedgerName,
    Overrides,
    PortfolioName,
    open_ledger,
    print_json,
    progress_bar,
    say,
    warn,
)

if TYPE_CHECKING:
    from persistence.ledger.ledger import Ledger
    from persistence.signing.checkpoint_store import Checkpoint, CheckpointStore
    from persistence.signing.verification import Verification
    from pipelines.audit.replay import Replay
    from pipelines.backtest.what_if import WhatIf

HeldCheckpoints = Annotated[
    Path | None,
    typer.Option("--checkpoints", metavar="DIR", help="Your own copy of the checkpoints' folder."),
]

Strict = Annotated[
    bool, typer.Option("--strict", help="Also fail for a run that another release decided otherwise.")
]

_MOST_SHOWN = 20
_SIDES = ("unchanged", "changed")


def held_checkpoints(folder: Path | None) -> "CheckpointStore | None":
    """The checkpoints in the folder given with `--checkpoints`, if one was."""
    from persistence.signing.checkpoint_store import CheckpointStore

    if folder is not None and not folder.is_dir():
        raise InputError(f"--checkpoints {folder}: not a folder")
    return CheckpointStore(folder) if folder else None


def verify(
    ledger: LedgerName = "live",
    checkpoints: HeldCheckpoints = None,
    key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Trust this public key, not this machine's.")
    ] = None,
    since: Annotated[
        str | None,
        typer.Option(
            metavar="CHECKPOINT", help="Check only what came after this checkpoint: a file, or `latest`."
        ),
    ] = None,
    start: Start = None,
    end: End = None,
    nightly: Annotated[
        bool,
        typer.Option(
            "--nightly", help="Check what is new since the last such check, and a share of the rest."
        ),
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Check a ledger's hashes, stored arrays, books and signed checkpoints, and that what was metered is settled."""
    from persistence.signing.keys import read_public_keys
    from persistence.signing.signed_ledger import SignedLedger
    from pipelines.audit.unsettled import unsettled_intervals, unsettled_problems

    if bool(start or end) + (since is not None) + nightly > 1:
        raise InputError("give only one of --since, --nightly, and --from with --to")
    held, keys = held_checkpoints(checkpoints), read_public_keys(key) if key else None
    opened = open_ledger(ledger)
    signed, period = SignedLedger(opened, held, keys), _period(opened, start, end)
    if since is not None:
        verified = signed.since(_trusted(since, signed.store, ledger))
    else:
        verified = signed.nightly() if nightly else signed.period(period) if period else signed.whole()
    found, agreed, is_whole = verified.found, verified.checkpoints, not (since or nightly or period)
    # What is missing from the books has no position, so a check of what is new cannot look for it.
    looks_for_gaps = found.ok and since is None
    unsettled = (
        unsettled_intervals(opened, datetime.now(UTC), period=period or ALWAYS) if looks_for_gaps else []
    )
    overdue = unsettled_problems(unsettled)
    ok = found.ok and not overdue
    signed_to = agreed[-1].position if agreed else 0
    if as_json:
        print_json(
            {
                "ledger": ledger,
                "ok": ok,
                **vars(found),
                "problems": found.problems + overdue,
                "unsettled": list(map(asdict, unsettled)),
                "checkpoints": len(agreed),
                "signed_to": signed_to,
                "checked": [[stretch.start, stretch.stop - 1] for stretch in verified.stretches if stretch],
            }
        )
    else:
        print_verification(ledger, found, is_whole=is_whole)
        if overdue:
            say("But its books are INCOMPLETE.")
            _say_some(overdue)
        if not_due := sum(not each.overdue for each in unsettled):
            say(f"  {not_due:,} metered intervals are unsettled, and not yet overdue; --json lists them.")
        if agreed:
            which = "every signed checkpoint" if is_whole else "the signed checkpoints that bear on them"
            say(f"  It agrees with {which} ({len(agreed):,}); the last is at event {signed_to}.")
        elif found.ok and found.events:
            say(
                "  It has no checkpoint, so a cut-off tail would not show. `flexledger audit checkpoint` makes one."
            )
    raise typer.Exit(0 if ok else 1)


def _trusted(since: str, store: "CheckpointStore", ledger: str) -> "Checkpoint":
    from persistence.signing.checkpoint_store import read_checkpoint

    checkpoint = store.latest(ledger) if since == "latest" else read_checkpoint(Path(since))
    if checkpoint is None:
        raise InputError(
            f"--since latest: ledger {ledger} has no checkpoint; `flexledger audit checkpoint` makes one"
        )
    if checkpoint.ledger != ledger:
        raise InputError(
            f"--since {since}: it is a checkpoint of ledger {checkpoint.ledger}, not of {ledger}"
        )
    return checkpoint


def _period(ledger: "Ledger", start: str | None, end: str | None) -> Interval | None:
    """Every portfolio is checked. A time without an offset is in their market time, if they share one."""
    from persistence.ledger.sources import portfolio_names
    from pipelines.queries.history import Selection

    if not (start or end):
        return None
    portfolios = [Selection(name).settings(ledger) for name in portfolio_names(ledger)] or [
        Selection().settings(ledger)
    ]
    periods = {period_within(ALWAYS, start, end, portfolio) for portfolio in portfolios}
    if len(periods) > 1:
        raise InputError("--from and --to need an offset, since the ledger's portfolios keep different times")
    return periods.pop()


def replay(
    ledger: LedgerName = "live",
    strategy: Annotated[str | None, typer.Option(help="Try another strategy on the recorded inputs.")] = None,
    overrides: Overrides = None,
    start: Start = None,
    end: End = None,
    portfolio: PortfolioName = None,
    report: ReportPath = None,
    strict: Strict = False,
    as_json: AsJson = False,
) -> None:
    """Recompute runs and compare. With --strategy or --set, show what that would have changed."""
    from pipelines.audit.replay import replay_ledger

    changes = [*(overrides or ()), *([f"strategy={strategy}"] if strategy else ())]
    if report and not changes:
        raise InputError("--report goes with --strategy or --set")
    opened = open_ledger(ledger)
    if changes:
        from pipelines.backtest.what_if import replay_with_changes

        with report_on(report, _SIDES) as ledgers:
            what_if = replay_with_changes(
                opened, select(opened, portfolio, None, start, end), changes, progress_bar, warn
            )
            ledgers += [what_if.before.ledger, what_if.after.ledger]
        return (
            print_json({"ledger": what_if.after.ledger, **asdict(what_if)})
            if as_json
            else _print_what_if(what_if)
        )
    chosen = select(opened, portfolio, None, start, end) if portfolio or start or end else None
    with progress_bar("replay") as progress:
        found = replay_ledger(opened, progress, *((chosen.portfolio, chosen.period) if chosen else ()))
    if as_json:
        print_json({"ledger": ledger, **replay_json(found)})
    else:
        print_replay(ledger, found)
    raise typer.Exit(0 if found.passes(strict=strict) else 1)


def _print_what_if(found: "WhatIf") -> None:
    print_comparison([found.before, found.after], _SIDES)
    gain = f"{found.after.benefit - found.before.benefit:+,.2f} {found.after.currency}"
    say(f"\nThe change is worth {gain}. {found.different:,} of {found.runs:,} runs decided differently.")
    for change in found.examples:
        whose = "" if change.party.startswith("@") else f", {change.party}"
        say(f"  {change.run}{whose}\n    was: {change.before}\n    now: {change.after}")
    if found.left_out:
        say(f"Left out of both: {', '.join(f'{count:,} {name}' for name, count in found.left_out.items())}.")


def print_verification(name: str, found: "Verification", *, is_whole: bool = True) -> None:
    """Print whether a ledger is intact, and its first problems."""
    verdict = "intact" if found.ok else "DAMAGED" if found.is_damaged else "NOT FULLY CHECKED"
    if is_whole:
        say(f"{name} is {verdict}: checked {found.events:,} events, {found.arrays:,} arrays and the books.")
    else:
        say(f"That part of {name} is {verdict}: checked {found.events:,} events and {found.arrays:,} arrays.")
    _say_some(found.problems)


def replay_json(found: "Replay") -> dict[str, object]:
    """A replay's keys for `--json`."""
    counts = {
        "identical": found.identical,
        "different": len(found.differences),
        "other_release": len(found.decided_otherwise),
    }
    return (
        vars(found)
        | counts
        | {"other_versions": sorted(found.other_versions), "releases": sorted(found.releases)}
    )


def print_replay(name: str, found: "Replay") -> None:
    """Print how many runs were replayed, and the first that differed or were cut short."""
    say(f"{name}: replayed {found.runs:,} runs, {len(found.differences):,} different.")
    _say_some([f"{run}: {difference}" for run, difference in found.differences.items()])
    _say_some(
        [f"{run} was cut short, and is taken as recorded at {at}" for run, at in found.cut_short.items()]
    )
    if found.decided_otherwise:
        say(
            f"{len(found.decided_otherwise):,} were made by another release, which decided otherwise. "
            "Their money recomputes exactly."
        )
        _say_some([f"{run}: {difference}" for run, difference in found.decided_otherwise.items()])
        _say_some([f"Made by {versions}" for versions in sorted(found.releases)])
        say(
            "  To replay them, install those versions in an environment of their own, and run this command there."
        )
        say("  If that release cannot read later events, give it a backup from before the upgrade.")
    _say_some(
        [
            f"Recorded by other code than this: {each}"
            for each in sorted(found.other_versions - found.releases)
        ]
    )


def _say_some(lines: list[str]) -> None:
    for line in lines[:_MOST_SHOWN]:
        say(f"  {line}")
    if len(lines) > _MOST_SHOWN:
        say(f"  and {len(lines) - _MOST_SHOWN:,} more; --json lists them all")
