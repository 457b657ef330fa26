"""A portfolio's live feed: what is new since the last look, and history for a backtest."""

import re
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from domain.core.errors import InputError
from domain.core.intervals import Interval
from persistence.files import write_whole
from pipelines.feeds.downloads.client import Client, FeedUnavailable
from pipelines.feeds.downloads.entsoe import Entsoe
from pipelines.feeds.downloads.nemweb import Nemweb
from pipelines.feeds.downloads.settings import LiveFeed
from pipelines.feeds.tabular.source import SourceFile

# Long enough to sit out a ten-minute ban and then download a monthly table.
_SECONDS_PER_HISTORY_FILE = 1800
# A folder is ingested in order of name, so numbering downloads lets a revision replace what it revises.
_NUMBERED = re.compile(r"(\d{5,})-(.+)")

POLL_SECONDS = 20.0


@dataclass(frozen=True)
class Polled:
    """The new files from one look at a service, and a message for each feed that failed."""

    files: list[SourceFile] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


class Downloads:
    """A connection to the service that a portfolio's live feed names. Close it after use."""

    def __init__(
        self,
        settings: LiveFeed,
        zone: str,
        client: Client | None = None,
        used: Mapping[str, Interval] | None = None,
    ) -> None:
        """`used` narrows a feed's history to the publications of a shorter period."""
        self._client = client or Client(settings.timeout_seconds)
        self._service = (
            Nemweb(self._client, settings, used or {})
            if settings.source == "nemweb"
            else Entsoe(self._client, settings.address, zone)
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the connection."""
        self._client.close()

    def poll(self, period: Interval, have: Container[str], seconds: float = POLL_SECONDS) -> Polled:
        """Files for `period`, which ends now, whose names are not in `have`.

        It returns in about `seconds` at most. A feed that fails is reported and does not hold up the others.
        """
        polled = Polled()
        feeds = self._service.latest(period, have)
        spare_s = 0.0
        for name, new_files in feeds.items():
            self._client.allow(seconds / len(feeds) + spare_s)
            try:
                polled.files.extend(new_files())
            except (FeedUnavailable, InputError) as error:
                polled.failures.append(f"{name}: {error}")
            spare_s = self._client.seconds_left()
        return polled

    def fetch(self, period: Interval, directory: Path, missing: list[str]) -> Iterator[Path]:
        """Save the files that `directory` lacks. What the service does not have is added to `missing`."""
        try:
            directory.mkdir(parents=True, exist_ok=True)
            saved = [found for path in directory.iterdir() if (found := _NUMBERED.fullmatch(path.name))]
            last = max((int(found[1]) for found in saved), default=0)
            self._client.allow(_SECONDS_PER_HISTORY_FILE)
            files = self._service.history(period, {found[2] for found in saved}, missing)
            for number, file in enumerate(files, last + 1):
                path = directory / f"{number:05}-{file.name}"
                write_whole(path, file.content)
                yield path
                self._client.allow(_SECONDS_PER_HISTORY_FILE)
        except OSError as error:
            raise InputError(f"{directory}: {error.strerror}") from error
