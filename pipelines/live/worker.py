"""Making a run in a process of its own, which can be killed whatever its solver is doing."""

import os
import pickle
import signal
import subprocess
import sys
import time
import traceback
from contextlib import suppress
from dataclasses import dataclass, replace

from sqlalchemy import URL

from persistence.ledger.appending import Receipt
from persistence.ledger.ledger import Ledger
from persistence.server.database import connect
from pipelines.engine.executor import Job, RunConditions
from pipelines.engine.processes import fewer_collections, python_command
from pipelines.live.recording import is_foreseen, public_cause_of, record_run

# A step that watches its deadline is told to stop this early, so that there is time to commit.
_SOLVING_SHARE = 0.9
_FAILED, _WAS_SECOND, _NOT_COMPILED = 1, 75, 76


@dataclass(frozen=True)
class _Order:
    database: URL
    ledger: str
    portfolio: str
    job: Job
    conditions: RunConditions
    ends_at_s: float  # by time.time(), which two processes can share


@dataclass(frozen=True)
class WorkerOutcome:
    """How a worker's process ended."""

    trouble: str = ""  # the run may have been committed even so
    was_second: bool = False  # another runner had committed it


def run_in_worker(
    ledger: Ledger, portfolio: str, job: Job, conditions: RunConditions, seconds: float
) -> WorkerOutcome:
    """Decide and commit a run in a new process, which is killed after `seconds`."""
    order = _Order(ledger.engine.url, ledger.name, portfolio, job, conditions, time.time() + seconds)
    command, environment = python_command(__name__)
    if conditions.interpreted:
        environment["NUMBA_DISABLE_JIT"] = "1"
    overran = WorkerOutcome(f"the worker had not finished after {seconds:.0f} s, and was killed")
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, process_group=0
    ) as worker:
        try:
            cause, _ = worker.communicate(pickle.dumps(order), timeout=seconds)
        except subprocess.TimeoutExpired:
            return overran
        finally:
            # The whole group, in case a solver has started processes of its own.
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(worker.pid, signal.SIGKILL)
    if worker.returncode == _NOT_COMPILED:
        interpreted = replace(conditions, interpreted=True)
        return run_in_worker(ledger, portfolio, job, interpreted, order.ends_at_s - time.time())
    if worker.returncode == -signal.SIGALRM:
        return overran
    if worker.returncode < 0:
        return WorkerOutcome(f"the worker died ({signal.strsignal(-worker.returncode)})")
    if worker.returncode in (0, _WAS_SECOND):
        return WorkerOutcome(was_second=worker.returncode == _WAS_SECOND)
    return WorkerOutcome(
        cause.decode(errors="replace") or f"the worker died (exit status {worker.returncode})"
    )


def _carry_out(order: _Order) -> Receipt | None:
    seconds = max(order.ends_at_s - time.time(), 0.001)
    # Nothing handles this signal, so it ends the process even inside a solver, and even if the parent is gone.
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    conditions = replace(order.conditions, ends_at_monotonic_s=time.monotonic() + seconds * _SOLVING_SHARE)
    if conditions.fallback_reason and not conditions.interpreted:
        _leave_rather_than_compile()
    ledger = Ledger.open(connect(order.database), order.ledger)
    return record_run(ledger, order.portfolio, order.job, conditions).receipt


def _leave_rather_than_compile() -> None:
    """Compiling can take longer than a fallback has. Without its kernels, it is made again as plain Python."""
    from numba.core import event

    class Leave(event.Listener):
        def on_start(self, started: object) -> None:
            os._exit(_NOT_COMPILED)

        def on_end(self, ended: object) -> None:
            pass

    event.register("numba:compile", Leave())


def _main() -> None:
    # Only the cause of a failure goes to the parent. What a solver prints joins standard error.
    with os.fdopen(os.dup(1), "w", encoding="utf-8") as parent:
        os.dup2(2, 1)
        try:
            receipt = _carry_out(pickle.load(sys.stdin.buffer))
            status = 0 if receipt and receipt.is_new else _WAS_SECOND
        except Exception as error:
            if not is_foreseen(error):
                traceback.print_exc()
            parent.write(public_cause_of(error))
            status = _FAILED
    # The bid is waiting to be sent, and an orderly exit from the numerical libraries takes a while.
    os._exit(status)


if __name__ == "__main__":
    with fewer_collections():
        _main()
