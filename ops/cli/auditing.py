"""`audit`: keys, checkpoints, and files that an auditor can check without the database."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from domain.core.errors import Failure, InputError
from domain.core.intervals import format_utc
from ops.cli.checking import HeldCheckpoints, Strict, held_checkpoints, print_replay, replay_json
from ops.cli.selecting import End, Start, select
from ops.cli.terminal import AsJson, LedgerName, PortfolioName, open_ledger, print_json, progress_bar, say

if TYPE_CHECKING:
    from persistence.signing.checkpoint_store import Checkpoint
    from pipelines.audit.verifying import AuditFile

app = typer.Typer(help="Signed checkpoints, and files for an auditor.", no_args_is_help=True)

AuditPath = Annotated[Path, typer.Argument(metavar="FILE", help="The audit file, a ZIP archive.")]
PublicKey = Annotated[Path, typer.Option("--key", metavar="FILE", help="The public key, from `audit key`.")]


@app.command()
def key(
    rotate: Annotated[
        bool, typer.Option("--rotate", help="First replace the signing key with a new one.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Print the public key, to give to auditors."""
    from persistence.signing.checkpoint_store import CheckpointStore, own_keys
    from persistence.signing.keys import public_pem

    public = CheckpointStore().rotate(own_keys()).successor if rotate else own_keys().signer().key
    if as_json:
        print_json({"key": public, "pem": public_pem(public)})
    else:
        say(public_pem(public).strip())


@app.command()
def checkpoint(as_json: AsJson = False) -> None:
    """Sign every ledger that has grown since its last checkpoint."""
    from persistence.server.database import open_database
    from persistence.signing.checkpoints import checkpoint_ledgers

    made = checkpoint_ledgers(open_database())
    if as_json:
        print_json({"checkpoints": [one.model_dump() for one in made]})
    else:
        say(
            "\n".join(f"Signed {one.ledger} at event {one.position}." for one in made)
            or "No ledger has grown."
        )


@app.command()
def prove(
    old: Annotated[Path, typer.Argument(metavar="OLD", help="A checkpoint that an auditor holds.")],
    new: Annotated[Path, typer.Argument(metavar="NEW", help="The file to write.")],
    as_json: AsJson = False,
) -> None:
    """Sign the ledger as it stands, with the proof that this continues an older checkpoint."""
    from persistence.signing.checkpoint_store import CheckpointStore, file_bytes, own_keys, read_checkpoint
    from persistence.signing.checkpoints import checkpoint_ledger
    from persistence.signing.continuations import continuing
    from persistence.signing.tree import StoredTree
    from pipelines.queries.table_files import output_file

    earlier, store = read_checkpoint(old), CheckpointStore()
    if fault := earlier.fault(earlier.ledger, own_keys().public_keys()):
        raise InputError(f"{old}: {fault}")
    if new.exists() and new.samefile(old):
        raise InputError(f"{new} is the old checkpoint; name another file to write")
    ledger = open_ledger(earlier.ledger)
    with output_file(new) as staging:
        signed = continuing(
            StoredTree(ledger), earlier, checkpoint_ledger(ledger, store, own_keys().signer())[0]
        )
        staging.write_bytes(file_bytes(signed.replace(handovers=tuple(store.handovers()))))
    if as_json:
        print_json({"file": str(new), "checkpoint": signed.model_dump()})
    else:
        say(f"Wrote {new}: {signed.label}, with the proof that it continues {earlier.label}.")


@app.command()
def continues(
    old: Annotated[Path, typer.Argument(metavar="OLD", help="A checkpoint that you trust.")],
    new: Annotated[Path, typer.Argument(metavar="NEW", help="A later one of the same ledger.")],
    key: PublicKey,
    checkpoints: HeldCheckpoints = None,
    as_json: AsJson = False,
) -> None:
    """Check that a new checkpoint only adds events to an old one. It needs no database."""
    from persistence.signing.checkpoint_store import CheckpointStore, read_checkpoint
    from persistence.signing.continuations import discontinuity
    from persistence.signing.keys import read_public_keys

    earlier, later = read_checkpoint(old), read_checkpoint(new)
    if earlier.position > later.position and earlier.signed_at > later.signed_at:
        raise InputError(f"{old} is newer than {new}; give the old checkpoint first")
    store = held_checkpoints(checkpoints) or CheckpointStore.holding(new, later)
    fault = discontinuity(earlier, later, read_public_keys(key), store)
    if as_json:
        print_json(
            {
                "ok": not fault,
                "problems": [fault] if fault else [],
                "events": later.position - earlier.position,
            }
        )
    else:
        added = f"{later.position - earlier.position:,} events to {earlier.label} of ledger {earlier.ledger}"
        say(f"{new} FAILS: {fault}." if fault else f"{new} is sound: it only adds {added}.")
        if not (fault or earlier.root):
            say(
                "  Release 1.0 made that checkpoint, so this shows only that its last event was kept. "
                "An audit file that is exported with it as --since shows that the others were."
            )
    raise typer.Exit(1 if fault else 0)


@app.command()
def export(
    file: AuditPath,
    aggregator: Annotated[str, typer.Option(help="Whose record it is. No other's is disclosed.")],
    ledger: LedgerName = "live",
    start: Start = None,
    end: End = None,
    portfolio: PortfolioName = None,
    since: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="CHECKPOINT", help="A checkpoint that the auditor holds, to prove the file against."
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write one aggregator's events, inputs, settings and statement, with proof that none is missing."""
    from pipelines.audit.exporting import export_audit

    opened, held = open_ledger(ledger), [_checkpoint_of(ledger, path) for path in since or ()]
    done = export_audit(opened, select(opened, portfolio, aggregator, start, end), file, held)
    signed = done.manifest.checkpoint
    if as_json:
        print_json(
            {
                "file": str(file),
                "events": done.events,
                "arrays": done.arrays,
                "checkpoint": signed.model_dump(),
            }
        )
    else:
        say(f"Wrote {file}: {done.events:,} events and {done.arrays:,} arrays, under {signed.label}.")


@app.command()
def verify(
    file: AuditPath, key: PublicKey, checkpoints: HeldCheckpoints = None, as_json: AsJson = False
) -> None:
    """Check an audit file. It needs no database."""
    with _verified(file, key, checkpoints, as_json) as audit:
        if not as_json:
            _print_verified(file, audit)
            return
        counts = {"hidden": audit.hidden, "arrays": audit.arrays, **audit.compared._asdict()}
        claim = audit.manifest.model_dump(exclude={"handovers"})
        print_json({"ok": True, "problems": [], "events": len(audit.rows), **counts, **claim})


def _checkpoint_of(ledger: str, path: Path) -> "Checkpoint":
    from persistence.signing.checkpoint_store import own_keys, read_checkpoint

    checkpoint = read_checkpoint(path)
    if fault := checkpoint.fault(ledger, own_keys().public_keys()):
        raise InputError(f"{path}: {fault}")
    return checkpoint


def _print_verified(file: Path, audit: "AuditFile") -> None:
    manifest = audit.manifest
    period = f"from {format_utc(manifest.period_start)} to {format_utc(manifest.period_end)}"
    say(f"{file} is intact: the whole record of {manifest.aggregator} in {manifest.portfolio} {period}.")
    say(
        f"  It shows {len(audit.rows):,} events and {audit.arrays:,} arrays, and hides {audit.hidden:,} of others."
    )
    say(f"  They lead to {manifest.checkpoint.label} of ledger {manifest.checkpoint.ledger}.")
    agreed, later, unchained = audit.compared
    if agreed:
        say(f"  They agree with {agreed:,} of your checkpoints.")
    if unchained:
        say(
            f"  Release 1.0 made {unchained:,} of your checkpoints, and this file shows at most that their last events "
            "were kept. One that is exported with the last of them as --since shows that the others were."
        )
    if later:
        say(f"  {later:,} of your checkpoints lie beyond its end, so corrections may have followed.")


@app.command()
def replay(file: AuditPath, key: PublicKey, strict: Strict = False, as_json: AsJson = False) -> None:
    """Check an audit file, then recompute the aggregator's decisions from it."""
    from pipelines.audit.file_replay import replay_audit

    with _verified(file, key, None, as_json) as audit, progress_bar("replay") as progress:
        found = replay_audit(audit, progress)
    if as_json:
        print_json(
            {"ok": found.passes(strict=strict), "aggregator": audit.manifest.aggregator, **replay_json(found)}
        )
        raise typer.Exit(0 if found.passes(strict=strict) else 1)
    print_replay(str(file), found)
    say(f"  {found.recomputed:,} events were recomputed.")
    for step, counts in found.operator_steps.items():
        events = ", ".join(f"{count:,} {name}" for name, count in counts.items())
        say(
            f"  Taken as recorded from the operator's step {step}, which reads every party's events: {events}."
        )
    for step in found.bids_by_operator:
        say(f"  Step {step} made the whole bid, so this file proves what was bid but cannot recompute it.")
    raise typer.Exit(0 if found.passes(strict=strict) else 1)


@contextmanager
def _verified(file: Path, key: Path, checkpoints: Path | None, as_json: bool) -> Iterator["AuditFile"]:
    from persistence.signing.keys import read_public_keys
    from pipelines.audit.verifying import verified_audit

    try:
        with verified_audit(file, read_public_keys(key), held_checkpoints(checkpoints)) as audit:
            yield audit
    except Failure as fault:
        if as_json:
            print_json({"ok": False, "problems": [str(fault)]})
        else:
            say(f"{file} FAILS: {fault}.")
        raise typer.Exit(1) from fault
