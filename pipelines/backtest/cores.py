"""Sharing backtests among this machine's cores. This process works on them too."""

import os
import pickle
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Sequence
from contextlib import suppress
from typing import IO, Any

from sqlalchemy import Engine

from domain.core.errors import Failure
from persistence.server.database import connect
from pipelines.backtest.progress import Progress
from pipelines.backtest.runner import Backtest
from pipelines.engine.executor import RunConditions
from pipelines.engine.processes import fewer_collections, python_command
from pipelines.queries.results import BacktestResult

# A worker takes about this long to start, so backtests that are over sooner are better made here.
START_AFTER_S = 1.0
_REPORT_EVERY_S = 0.5


def usable_cores() -> int:
    """How many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_cores(
    engine: Engine, backtests: Sequence[Backtest], jobs: int, progress: Progress, conditions: RunConditions
) -> list[BacktestResult]:
    """Make up to `jobs` backtests at a time. The first error stops them all, and each can be resumed."""
    team = _Team(engine, backtests, progress)
    leaders = [threading.Thread(target=team.lead_worker) for _ in range(min(jobs, len(backtests)) - 1)]
    try:
        for leader in leaders:
            leader.start()
        team.work_here(conditions)
        team.wait_for_workers()
    finally:
        team.stop()
        for leader in leaders:
            leader.join()
    return [team.results[number] for number in range(len(backtests))]


class _Team:
    """This process and its workers, each of which takes the next backtest that it can make."""

    def __init__(self, engine: Engine, backtests: Sequence[Backtest], progress: Progress) -> None:
        self._engine, self._backtests, self._progress = engine, backtests, progress
        # A strategy that a user supplied is known only to this process, which therefore takes those first.
        self._waiting = sorted(range(len(backtests)), key=lambda number: backtests[number].is_built_in)
        self._shares = [0.0] * len(backtests)
        self._changed, self._stopped = threading.Condition(), threading.Event()
        self._workers: list[subprocess.Popen[bytes]] = []
        self._errors: list[BaseException] = []
        self.results: dict[int, BacktestResult] = {}

    def work_here(self, conditions: RunConditions) -> None:
        while (number := self._take(only_built_in=False)) is not None:

            def report(done: float, total: float, number: int = number) -> None:
                self._shares[number] = done / total
                self._report()

            self.results[number] = self._backtests[number].result(self._engine, report, conditions)

    def wait_for_workers(self) -> None:
        with self._changed:
            while len(self.results) < len(self._backtests):
                self._report()
                self._changed.wait(_REPORT_EVERY_S)

    def lead_worker(self) -> None:
        """In a thread: start a worker, and hand it backtests once it is ready."""
        # The worker inherits this, so that Ctrl-C is ours alone to act on, even while it is starting.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            if worker := None if self._stopped.wait(START_AFTER_S) else self._start_worker():
                with suppress(BrokenPipeError), worker:
                    self._keep_busy(worker)
        except Exception as error:
            self._errors.append(error)
        with self._changed:
            self._changed.notify()

    def stop(self) -> None:
        with self._changed:
            self._stopped.set()
            for worker in self._workers:
                worker.kill()

    def _start_worker(self) -> subprocess.Popen[bytes] | None:
        command, environment = python_command(__name__)
        with self._changed:
            if self._stopped.is_set() or not any(self._backtests[n].is_built_in for n in self._waiting):
                return None
            self._workers.append(
                subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
            )
            return self._workers[-1]

    def _keep_busy(self, worker: subprocess.Popen[bytes]) -> None:
        assert worker.stdin and worker.stdout
        worker.stdout.read(1)
        while worker.poll() is None and (number := self._take(only_built_in=True)) is not None:
            backtest = self._backtests[number]
            try:
                _send(worker.stdin, (self._engine.url, backtest))
                while isinstance(answer := pickle.load(worker.stdout), float):
                    self._shares[number] = answer
            except (EOFError, OSError, pickle.UnpicklingError):
                raise Failure(
                    f"the process that was backtesting {backtest.portfolio.strategy} died, perhaps for want of "
                    "memory. Give the same command again to resume, with a lower --jobs"
                ) from None
            if isinstance(answer, Exception):
                raise answer
            with self._changed:
                self.results[number] = answer
                self._changed.notify()

    def _take(self, *, only_built_in: bool) -> int | None:
        with self._changed:
            for number in self._waiting:
                if self._backtests[number].is_built_in or not only_built_in:
                    self._waiting.remove(number)
                    return number
        return None

    def _report(self) -> None:
        if self._errors:
            raise self._errors[0]
        self._progress(sum(self._shares), len(self._shares))


def _send(pipe: IO[bytes], message: Any) -> None:
    pipe.write(pickle.dumps(message, protocol=5))
    pipe.flush()


def _serve() -> None:
    """Answers each backtest with its shares done, and then its result or error. It ends with its parent."""
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    parent = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a solver prints joins standard error
    os.write(parent.fileno(), b".")
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        url, backtest = pickle.load(sys.stdin.buffer)
        engine = connect(url)
        try:
            _send(parent, backtest.result(engine, lambda done, total: _send(parent, done / total)))
        except Exception as error:
            error.add_note(traceback.format_exc())
            _send(parent, error)
        engine.dispose()


if __name__ == "__main__":
    with fewer_collections():
        _serve()
