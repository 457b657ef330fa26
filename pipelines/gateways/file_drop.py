"""A folder that another system collects from."""

import os
from dataclasses import dataclass
from pathlib import Path

from pipelines.gateways.gateway import LONGEST_REPLY_BYTES, Answer, Message, Undelivered, reply_text


@dataclass(frozen=True)
class FileDrop:
    """Without `await_receipt`, a file that is safely on disk counts as acknowledged."""

    directory: Path
    await_receipt: bool

    def deliver(self, message: Message, seconds: float) -> Answer:
        try:
            if not self._path(message).exists():
                self._write(message)
        except OSError as error:
            raise Undelivered(f"the drop directory cannot be written: {error.strerror}") from error
        if self.await_receipt:
            raise Undelivered("no receipt has appeared")
        return self._dropped(message)

    def earlier_answer(self, message: Message) -> Answer | None:
        try:
            for suffix, accepted in ((".rej", False), (".ack", True)):
                receipt = self._path(message).with_suffix(suffix)
                if receipt.is_file():
                    with receipt.open("rb") as reply:
                        return Answer(accepted, reply_text(reply.read(LONGEST_REPLY_BYTES)) or receipt.name)
            return self._dropped(message) if self._path(message).exists() and not self.await_receipt else None
        except OSError:
            return None

    def _path(self, message: Message) -> Path:
        return self.directory / f"{message.reference}.{message.form}"

    def _dropped(self, message: Message) -> Answer:
        return Answer(True, f"written as {self._path(message).name}")

    def _write(self, message: Message) -> None:
        """Under a hidden name first, so that a collector never takes half a bid."""
        self.directory.mkdir(parents=True, exist_ok=True)
        partial = self.directory / f".{message.reference}.partial"
        with partial.open("wb") as file:
            file.write(message.body)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self._path(message))
        folder = os.open(self.directory, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
