"""AEMO's NEMWEB: current reports, their daily and weekly archives, and the monthly data archive."""

import io
import re
import zipfile
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from typing import NamedTuple
from urllib.parse import quote, unquote

from domain.core.intervals import Interval, joined
from domain.core.nem_time import MARKET_TIME
from pipelines.feeds.downloads.client import Client, FeedUnavailable, Reply
from pipelines.feeds.downloads.settings import LiveFeed
from pipelines.feeds.tabular.source import SourceFile

_MONTHLY = "Data_Archive/Wholesale_Electricity/MMSDM/{0:%Y}/MMSDM_{0:%Y_%m}/MMSDM_Historical_Data_SQLLoader"
_DAY = timedelta(days=1)
# The index of revisions lists thousands of files.
_BETWEEN_LOOKS_FOR_NOTICES = timedelta(minutes=5)
# NEMWEB says "forbidden" for a moment when it is busy.
_BUSY = (403,)


class _Report(NamedTuple):
    name: str
    feed: str
    folder: str
    monthly_table: str
    monthly_folder: str = "DATA"
    is_forecast: bool = True
    minutes: int = 5  # between one report and the next


_REPORTS = (
    _Report("DISPATCHIS", "nem_dispatch", "DispatchIS_Reports", "DISPATCHPRICE", is_forecast=False),
    _Report("P5MIN", "nem_p5min", "P5_Reports", "P5MIN_REGIONSOLUTION"),
    # The table of this name in DATA has only the last run for each period.
    _Report(
        "PREDISPATCHIS",
        "nem_predispatch",
        "PredispatchIS_Reports",
        "PREDISPATCHPRICE",
        "PREDISP_ALL_DATA",
        minutes=30,
    ),
)


class _Notice(NamedTuple):
    """A kind of file that comes now and then, and that only a poll looks for."""

    name: str
    folder: str
    published_after: timedelta  # the time in its name, at the latest


_REVISIONS = _Notice("PRICE_REVISION_DISPATCHIS", "DISPATCHIS_PRICE_REVISIONS", timedelta())
_UNIT_RESULTS = _Notice("NEXT_DAY_DISPATCH", "Next_Day_Dispatch", timedelta(hours=28))


class _Listed(NamedTuple):
    folder: str
    name: str
    period: Interval


class Nemweb:
    """Downloads AEMO's dispatch prices and its forecasts of them.

    File names end in numbers that cannot be foreseen, so each is taken from its folder's index.
    """

    def __init__(self, client: Client, settings: LiveFeed, used: Mapping[str, Interval]) -> None:
        self._client, self._address, self._used = client, settings.address, used
        self._notices = (_REVISIONS, _UNIT_RESULTS) if settings.unit_results else (_REVISIONS,)
        self._next_look: dict[_Notice, datetime] = {}

    def latest(self, period: Interval, have: Container[str]) -> dict[str, Callable[[], Iterator[SourceFile]]]:
        """By feed: the period's dispatch prices, newest first, the last run of each forecast, then the notices."""
        due = [notice for notice in self._notices if period.end >= self._next_look.get(notice, period.end)]
        return {report.name: partial(self._latest, report, period, have) for report in _REPORTS} | {
            notice.name: partial(self._new_notices, notice, period, have) for notice in due
        }

    def history(self, period: Interval, have: Container[str], missing: list[str]) -> Iterator[SourceFile]:
        """The period's files that are not in `have`. Each stretch that no file covers is added to `missing`."""
        for report in _REPORTS:
            needed = self._used.get(report.feed, period)
            files = self._history(report, needed)
            for hole in _holes(needed, [file.period for file in files]):
                start, end = (
                    f"{moment.astimezone(MARKET_TIME):%Y-%m-%d %H:%M}" for moment in (hole.start, hole.end)
                )
                missing.append(f"NEMWEB has no {report.name} files from {start} to {end}")
            yield from (self._download(file) for file in files if file.name not in have)

    def _new_notices(self, notice: _Notice, period: Interval, have: Container[str]) -> Iterator[SourceFile]:
        """Oldest first, so that a revision follows the one that it replaces."""
        folder = f"Reports/Current/{notice.folder}"
        for name in self._index(folder, rf"PUBLIC_{notice.name}_(\d{{8}}(?:\d{{4}})?)\d*_\d+\.zip"):
            if name[0] not in have and _market_time(name[1]) + notice.published_after >= period.start:
                yield self._download(_Listed(folder, name[0], period))
        self._next_look[notice] = period.end + _BETWEEN_LOOKS_FOR_NOTICES

    def _latest(self, report: _Report, period: Interval, have: Container[str]) -> Iterator[SourceFile]:
        files = self._current(report)
        if not files:
            raise FeedUnavailable(f"{self._address}/Reports/Current/{report.folder}/ lists no reports")
        wanted = (
            files[-1:] if report.is_forecast else [file for file in files if file.period.end > period.start]
        )
        return (self._download(file) for file in reversed(wanted) if file.name not in have)

    def _history(self, report: _Report, period: Interval) -> list[_Listed]:
        """Monthly tables as far as they are out, then archived reports, then current ones."""
        files: list[_Listed] = []
        unlisted = []
        for month in _months(period):
            files += (monthly := self._monthly(report, month))
            if not monthly:
                unlisted.append(Interval(max(month.start, period.start), min(month.end, period.end)))
        if not unlisted:
            return files
        archived = [file for file in self._archived(report) if any(map(file.period.overlaps, unlisted))]
        current = [
            file
            for file in self._current(report)
            if any(map(file.period.overlaps, unlisted))
            and not any(file.period.overlaps(archive.period) for archive in archived)
        ]
        return files + archived + current

    def _current(self, report: _Report) -> list[_Listed]:
        folder = f"Reports/Current/{report.folder}"
        names = self._index(folder, rf"PUBLIC_{report.name}_(\d{{12}})_\d+\.zip")
        ends = ((name[0], _market_time(name[1])) for name in names)
        return [
            _Listed(folder, name, Interval(end - timedelta(minutes=report.minutes), end))
            for name, end in ends
        ]

    def _archived(self, report: _Report) -> list[_Listed]:
        folder = f"Reports/Archive/{report.folder}"
        names = self._index(folder, rf"PUBLIC_{report.name}_(\d{{8}})(?:_(\d{{8}}))?\.zip")
        return [
            _Listed(folder, name[0], Interval(_market_time(name[1]), _market_time(name[2] or name[1]) + _DAY))
            for name in names
        ]

    def _monthly(self, report: _Report, month: Interval) -> list[_Listed]:
        first = month.start.astimezone(MARKET_TIME)
        folder = f"{_MONTHLY.format(first)}/{report.monthly_folder}"
        pattern = (
            rf"PUBLIC_(DVD_|ARCHIVE#){report.monthly_table}([_#]ALL|\d+)?(_|#FILE\d+#){first:%Y%m}010000\.zip"
        )
        return [_Listed(folder, name[0], month) for name in self._index(folder, pattern)]

    def _index(self, folder: str, pattern: str) -> list[re.Match[str]]:
        """Only names are taken from links, so an index cannot send a download to another place."""
        url = f"{self._address}/{folder}/"
        reply = self._client.get(url, also_passing=_BUSY)
        if reply.status not in (200, 404):
            raise FeedUnavailable(f"{url}: HTTP {reply.status}")
        links = re.findall(r"""href\s*=\s*["']([^"']+)""", reply.content.decode("latin-1"), re.IGNORECASE)
        names = sorted({unquote(unquote(link)).rpartition("/")[2] for link in links})
        return [found for name in names if (found := re.fullmatch(pattern, name, re.IGNORECASE))]

    def _download(self, file: _Listed) -> SourceFile:
        # NEMWEB has wanted the # of its monthly names encoded twice. Other servers want it once.
        forbidden = []
        for spelling in dict.fromkeys((quote(quote(file.name)), quote(file.name))):
            url = f"{self._address}/{file.folder}/{spelling}"
            reply = self._client.get(url)
            if reply.status not in (400, 403, 404):
                break
            forbidden += [url] if reply.status in _BUSY else []
        else:
            url, reply = self._once_allowed(forbidden) if forbidden else (url, reply)
        if reply.status != 200:
            raise FeedUnavailable(f"{url}: HTTP {reply.status}")
        if not zipfile.is_zipfile(io.BytesIO(reply.content)):
            raise FeedUnavailable(f"{url}: the reply is not a whole zip archive")
        return SourceFile(file.name, reply.content)

    def _once_allowed(self, urls: Sequence[str]) -> tuple[str, Reply]:
        """A 403 is waited out only after each spelling has been tried, since a wrong one may get it for good."""
        for url in urls[:-1]:
            with suppress(FeedUnavailable):
                if (reply := self._client.get(url, also_passing=_BUSY)).status == 200:
                    return url, reply
        return urls[-1], self._client.get(urls[-1], also_passing=_BUSY)


def _holes(period: Interval, covered: Sequence[Interval]) -> list[Interval]:
    edges = [period.start, *(edge for part in joined(covered) for edge in (part.start, part.end)), period.end]
    return [Interval(start, end) for start, end in zip(edges[::2], edges[1::2], strict=True) if start < end]


def _market_time(digits: str) -> datetime:
    try:
        return datetime.strptime(digits.ljust(12, "0"), "%Y%m%d%H%M").replace(tzinfo=MARKET_TIME)
    except ValueError:
        raise FeedUnavailable(f"NEMWEB lists a file for {digits}, which is not a time") from None


def _months(period: Interval) -> Iterator[Interval]:
    start = period.start.astimezone(MARKET_TIME).replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    while start < period.end:
        end = (start + 32 * _DAY).replace(day=1)
        yield Interval(start, end)
        start = end
