"""Polling NEMWEB, and fetching its history."""

import pytest

from domain.core.intervals import Interval
from pipelines.feeds.downloads.client import Client, FeedUnavailable
from pipelines.feeds.downloads.downloads import Downloads
from pipelines.feeds.downloads.settings import LiveFeed
from tests.pipelines.feeds.downloads.servers import downloads, nemweb, serving
from tests.pipelines.feeds.reading import at, zipped

REPORT = zipped(report="made up")
MONTHLY = "/Data_Archive/Wholesale_Electricity/MMSDM/2024/MMSDM_2024_{}/MMSDM_Historical_Data_SQLLoader/{}"
LAST_HOUR = Interval.of(at("2025-06-02T13:00+02:00"), 60)


def test_nemweb_polling_takes_what_is_new_and_survives_a_broken_feed(clock):
    dispatch = "/Reports/Current/DispatchIS_Reports/PUBLIC_DISPATCHIS_20250602{}_0000000123.zip"
    files = {dispatch.format(time): REPORT for time in ("2055", "2150", "2155", "2200")}
    files |= {f"/Reports/Current/P5_Reports/PUBLIC_P5MIN_202506022{n}_1.zip": "<html>" for n in (155, 200)}
    predispatch = "/Reports/Current/PredispatchIS_Reports/PUBLIC_PREDISPATCHIS_20250602{}_20250602213000.zip"
    files |= {predispatch.format(time): REPORT for time in ("2130", "2200")}
    with serving(nemweb(files)) as server, downloads("nemweb", server, clock) as feed:
        polled = feed.poll(LAST_HOUR, have={"PUBLIC_DISPATCHIS_202506022150_0000000123.zip"})
    assert [file.name.split("_")[1:3] for file in polled.files] == [
        ["DISPATCHIS", "202506022200"],
        ["DISPATCHIS", "202506022155"],
        ["PREDISPATCHIS", "202506022200"],
    ]
    (failure,) = polled.failures
    assert failure.startswith("P5MIN") and failure.endswith("not a whole zip archive")


def test_nemweb_history_goes_from_monthly_tables_to_archives_to_current_reports(clock, tmp_path):
    wanted = [
        MONTHLY.format("07", "DATA/PUBLIC_DVD_DISPATCHPRICE_202407010000.zip"),
        MONTHLY.format("08", "DATA/PUBLIC_ARCHIVE#DISPATCHPRICE#FILE01#202408010000.zip"),
        MONTHLY.format("08", "DATA/PUBLIC_ARCHIVE#DISPATCHPRICE#FILE02#202408010000.zip"),
        "/Reports/Archive/DispatchIS_Reports/PUBLIC_DISPATCHIS_20240901.zip",
        "/Reports/Current/DispatchIS_Reports/PUBLIC_DISPATCHIS_202409020005_77.zip",
        MONTHLY.format("07", "PREDISP_ALL_DATA/PUBLIC_DVD_PREDISPATCHPRICE_202407010000.zip"),
        "/Reports/Archive/PredispatchIS_Reports/PUBLIC_PREDISPATCHIS_20240828_20240903.zip",
    ]
    unwanted = [
        MONTHLY.format("07", "DATA/PUBLIC_DVD_PREDISPATCHPRICE_202407010000.zip"),
        MONTHLY.format("06", "DATA/PUBLIC_DVD_DISPATCHPRICE_202406010000.zip"),
        "/Reports/Archive/DispatchIS_Reports/PUBLIC_DISPATCHIS_20240831.zip",
        "/Reports/Current/DispatchIS_Reports/PUBLIC_DISPATCHIS_202409020000_76.zip",
    ]
    period, missing = Interval(at("2024-07-30T00:00+10:00"), at("2024-09-03T00:00+10:00")), []
    files = {path: zipped(report=path) for path in wanted + unwanted}
    with serving(nemweb(files)) as server, downloads("nemweb", server, clock) as feed:
        saved = list(feed.fetch(period, tmp_path, missing))
        assert list(feed.fetch(period, tmp_path, [])) == []
    assert [path.read_bytes() for path in saved] == [files[path] for path in wanted]
    assert missing == [
        "NEMWEB has no DISPATCHIS files from 2024-09-02 00:05 to 2024-09-03 00:00",
        "NEMWEB has no P5MIN files from 2024-07-30 00:00 to 2024-09-03 00:00",
        "NEMWEB has no PREDISPATCHIS files from 2024-08-01 00:00 to 2024-08-28 00:00",
    ]


@pytest.mark.parametrize("name", ["PUBLIC_DVD_DISPATCHPRICE_", "PUBLIC_ARCHIVE#DISPATCHPRICE#FILE01#"])
def test_nemwebs_passing_403_is_waited_out(clock, tmp_path, name):
    answer, asked = nemweb({MONTHLY.format("07", f"DATA/{name}202407010000.zip"): REPORT}), []

    def busy_at_first(path, query):
        asked.append(path)
        return (403, "") if asked.count(path) <= 2 else answer(path, query)

    day = Interval.of(at("2024-07-10T00:00+10:00"), 1440)
    with serving(busy_at_first) as server, downloads("nemweb", server, clock) as feed:
        assert [path.read_bytes() for path in feed.fetch(day, tmp_path, [])] == [REPORT]
        server.answer = lambda *_: (403, "")
        with pytest.raises(FeedUnavailable, match="gave up; HTTP 403"):
            list(feed.fetch(day, tmp_path, []))


@pytest.mark.parametrize("unit_results", [False, True])
def test_nemweb_polling_takes_revisions_and_on_request_unit_results(clock, unit_results):
    revision = (
        "/Reports/Current/DISPATCHIS_PRICE_REVISIONS/PUBLIC_PRICE_REVISION_DISPATCHIS_{}_0000000453111936.zip"
    )
    results = "/Reports/Current/Next_Day_Dispatch/PUBLIC_NEXT_DAY_DISPATCH_{}_0000000337689171.zip"
    paths = [
        *map(revision.format, (20250301163013, 20250602213013)),
        *map(results.format, (20250530, 20250601)),
    ]
    day = Interval(at("2025-06-01T22:00+10:00"), at("2025-06-02T22:00+10:00"))
    with serving(nemweb(dict.fromkeys(paths, REPORT))) as server:
        settings = LiveFeed(source="nemweb", url=server.url, unit_results=unit_results)
        with Downloads(settings, "NSW1", Client(5, clock, clock.sleep)) as feed:
            names = [file.name for file in feed.poll(day, ()).files]
            assert feed.poll(day, ()).files == []
            assert len(feed.poll(Interval.of(day.start, 1445), names[1:]).files) == 1
    assert names == [path.rpartition("/")[2] for path in paths[1::2]][: 1 + unit_results]
