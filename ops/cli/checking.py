"""`verify` and `replay`."""

from typing import TYPE_CHECKING

import typer

from ops.cli.console import AsJson, LedgerName, open_ledger, print_json, progress_bar, say

if TYPE_CHECKING:
    from persistence.verification import Verification
    from pipelines.replay import Replay

_MOST_SHOWN = 20


def verify(ledger: LedgerName = "live", as_json: AsJson = False) -> None:
    """Check a ledger's hashes, stored arrays and books."""
    from persistence.verification import verify_ledger

    found = verify_ledger(open_ledger(ledger))
    if as_json:
        print_json({"ledger": ledger, "ok": found.ok, **vars(found)})
    else:
        print_verification(ledger, found)
    raise typer.Exit(0 if found.ok else 1)


def replay(ledger: LedgerName = "live", as_json: AsJson = False) -> None:
    """Recompute every run from the events that it read, and compare."""
    from pipelines.replay import replay_ledger

    with progress_bar("replay") as progress:
        found = replay_ledger(open_ledger(ledger), progress)
    if as_json:
        print_json({"ledger": ledger, **replay_json(found)})
    else:
        print_replay(ledger, found)
    raise typer.Exit(1 if found.differences else 0)


def print_verification(name: str, found: "Verification") -> None:
    verdict = "intact" if found.ok else "DAMAGED"
    say(f"{name} is {verdict}: checked {found.events:,} events, {found.arrays:,} arrays and the books.")
    _say_some(found.problems)


def replay_json(found: "Replay") -> dict[str, object]:
    return vars(found) | {"different": len(found.differences), "other_versions": sorted(found.other_versions)}


def print_replay(name: str, found: "Replay") -> None:
    say(f"{name}: replayed {found.runs:,} runs, {len(found.differences):,} different.")
    _say_some([f"{run}: {difference}" for run, difference in found.differences.items()])
    _say_some(
        [f"{run} was cut short, and is taken as recorded at {at}" for run, at in found.cut_short.items()]
    )
    _say_some([f"Recorded by other code than this: {versions}" for versions in sorted(found.other_versions)])


def _say_some(lines: list[str]) -> None:
    for line in lines[:_MOST_SHOWN]:
        say(f"  {line}")
    if len(lines) > _MOST_SHOWN:
        say(f"  and {len(lines) - _MOST_SHOWN:,} more; --json lists them all")
