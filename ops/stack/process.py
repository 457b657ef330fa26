"""One supervised process."""

import os
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path

from pipelines.engine.processes import python_command
from pipelines.live.heartbeats import beat

_LARGEST_LOG_BYTES = 20 * 2**20

Address = tuple[str, int] | Path


@dataclass
class SupervisedProcess:
    """One service's process, which can be started again after it ends."""

    name: str  # of a function in ops.stack.services
    arguments: Sequence[str]
    environment: Mapping[str, str]
    log: Path | None  # None for the console
    address: Address | None = None  # where it listens when it is ready
    started_at_s: float = 0.0
    _process: "subprocess.Popen[bytes] | None" = field(default=None, repr=False)

    @property
    def log_name(self) -> str:
        """Where to look for what it has said."""
        return str(self.log or "its log above")

    def start(self) -> None:
        """Start it in its own session, so that Ctrl-C reaches only the supervisor, which stops things in order."""
        command, inherited = python_command("ops.stack.services")
        if isinstance(self.address, Path):
            self.address.unlink(missing_ok=True)
        beat(self.name)
        with self.log.open("ab") if self.log else nullcontext() as log:
            self._process = subprocess.Popen(
                [*command, self.name, *self.arguments],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=inherited | dict(self.environment),
                start_new_session=True,
            )
        self.started_at_s = time.monotonic()

    def rotate_log(self) -> None:
        """Move a large log's contents aside. It is copied and emptied, since the process keeps it open."""
        with suppress(OSError):
            if self.log and self.log.stat().st_size > _LARGEST_LOG_BYTES:
                shutil.copyfile(self.log, self.log.with_suffix(".old"))
                os.truncate(self.log, 0)

    def is_alive(self) -> bool:
        """Whether it was started and has not ended."""
        return self._process is not None and self._process.poll() is None

    def is_ready(self) -> bool:
        """Whether its address takes connections. One with no address always counts as ready."""
        try:
            if isinstance(self.address, Path):
                with socket.socket(socket.AF_UNIX) as connection:
                    connection.connect(str(self.address))
            elif self.address:
                socket.create_connection(self.address, timeout=2).close()
        except OSError:
            return False
        return True

    def ask_to_stop(self) -> None:
        """Send it SIGTERM, without waiting."""
        if self._process is not None:
            self._process.terminate()

    def finish(self, seconds: float) -> None:
        """Wait, then end whatever is left of it and of the processes that it started."""
        if self._process is None:
            return
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(max(seconds, 0))
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.communicate()
        self._process = None
