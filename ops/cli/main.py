"""The `flexledger` command. Each command imports what it needs when it runs, so that all start quickly."""

import errno
import os
import sys

import typer

from domain.core.errors import Failure, InputError, NotReady
from ops.cli import (
    auditing,
    award,
    backtesting,
    bench,
    checking,
    database,
    examples,
    explaining,
    exporting,
    fetch,
    halting,
    inspect,
    running,
    status,
    tokens,
    up,
)
from ops.cli.terminal import print_json, say
from pipelines.engine.processes import fewer_collections

FAILED, BAD_INPUT = 1, 2
_OUT_OF_MEMORY = "out of memory. Split the largest input file, or give this process more memory"

app = typer.Typer(
    help="Market operations for home batteries, PV, EVs and heat pumps, on a ledger that can be audited.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    examples.demo,
    examples.init,
    inspect.inspect,
    fetch.fetch,
    running.ingest,
    running.run,
    award.award,
    running.restate,
    up.up,
    status.status,
    halting.halt,
    halting.resume,
    backtesting.backtest,
    checking.replay,
    checking.verify,
    exporting.events,
    explaining.explain,
    exporting.export,
    exporting.report,
    bench.bench,
):
    app.command()(command)
app.add_typer(auditing.app, name="audit")
app.add_typer(tokens.app, name="token")
app.add_typer(database.app, name="db")


def main() -> None:
    """Run a command. Bad input exits with status 2 and an expected failure with 1, each with one message."""
    # The arrays are small, and one thread gives the same sums whatever the number of cores.
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    try:
        with fewer_collections():
            app(prog_name="flexledger")
    except InputError as error:
        _leave(str(error), BAD_INPUT)
    except MemoryError:
        _leave(_OUT_OF_MEMORY, BAD_INPUT)
    except Exception as error:
        if isinstance(error, OSError) and error.errno == errno.ENOMEM:
            _leave(_OUT_OF_MEMORY, BAD_INPUT)
        cause = _expected_failure(error)
        if cause is None:
            raise
        _leave(cause, FAILED)


def _expected_failure(error: Exception) -> str | None:
    """The message for a failure that is no fault in the code, and so needs no traceback."""
    from persistence.server.database import database_trouble

    if cause := database_trouble(error):
        return f"database: {str(cause).splitlines()[0]}"
    return str(error) if isinstance(error, Failure | NotReady | OSError) else None


def _leave(message: str, exit_status: int) -> None:
    say(f"error: {message}", error=True)
    if "--json" in sys.argv:
        print_json({"error": message})
    sys.exit(exit_status)


if __name__ == "__main__":
    main()
