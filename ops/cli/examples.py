"""`demo` and `init`: the first things that a new user runs."""

import shlex
import shutil
import tempfile
from dataclasses import asdict
from enum import StrEnum
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from domain.core.errors import InputError
from ops.cli.backtesting import print_comparison
from ops.cli.checking import print_replay, print_verification
from ops.cli.terminal import AsJson, print_json, progress_bar, say
from ops.cli.up import live_demo
from ops.examples.example import Example


class ExampleName(StrEnum):
    """The examples that `init` can write, each a module of `ops.examples`."""

    NEM = "nem"
    NEM_FCAS = "nem-fcas"
    NEM_TARIFFS = "nem-tariffs"
    EUROPE = "europe"
    FLANDERS = "flanders"
    LOCAL = "local"
    REDISPATCH = "redispatch"


def init(
    directory: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder to write into. No file in it is replaced.")
    ],
    market: Annotated[
        ExampleName,
        typer.Option(
            help="The example's market. `nem-fcas` bids reserve only, under the NEM's own rules. "
            "`nem-tariffs` and `flanders` have homes on tariffs. `local` is Europe with a local market."
        ),
    ] = ExampleName.NEM,
    as_json: AsJson = False,
) -> None:
    """Write a commented example portfolio, with generated data."""
    with tempfile.TemporaryDirectory() as scratch:
        example: Example = import_module(f"ops.examples.{market.name.lower()}").write(Path(scratch))
        for name in sorted(path.name for path in Path(scratch).iterdir()):
            if (directory / name).exists():
                raise InputError(f"{directory / name} exists already; choose another folder")
        try:
            directory.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{directory}: {error.strerror}") from error
        for path in Path(scratch).iterdir():
            shutil.move(path, directory)
    portfolio = directory / example.portfolio.name
    command = ["flexledger", "backtest", str(portfolio), "--from", example.start, "--to", example.end]
    command += [word for strategy in example.strategies for word in ("--strategy", strategy)]
    if as_json:
        print_json({"portfolio": str(portfolio), "command": command})
    else:
        say(f"Wrote {portfolio} and its generated data. Try:\n\n    {shlex.join(command)}")
        if example.note:
            say(f"\n{example.note}")


def demo(
    report: Annotated[Path, typer.Option(metavar="FILE", help="Where the report goes.")] = Path(
        "demo-report.html"
    ),
    live: Annotated[
        bool, typer.Option("--live", help="Instead, trade generated feeds in real time.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Backtest a generated fleet on a congested feeder, then verify and replay it."""
    if live:
        live_demo(as_json)
        return
    from ops.demo.backtest import run_demo

    say(
        "Generated data: 60 homes, two aggregators, one weak feeder, one day. A first run compiles.\n",
        error=as_json,
    )
    shown = run_demo(report, progress_bar)
    if as_json:
        print_json(
            {
                "results": [{"label": label} | asdict(outcome) for label, outcome in shown.outcomes.items()],
                "ok": shown.ok,
                "runs": shown.replay.runs,
                "different": len(shown.replay.differences),
                "report": str(report),
            }
        )
    else:
        print_comparison(list(shown.outcomes.values()), list(shown.outcomes))
        say()
        for ledger, verification in shown.verifications.items():
            print_verification(ledger, verification)
        print_replay(shown.replayed_ledger, shown.replay)
        say(f"The report is in {report}.")
    raise typer.Exit(0 if shown.ok else 1)
