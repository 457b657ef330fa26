import logging

import pytest

from domain.core.errors import InputError
from domain.core.intervals import Interval
from pipelines.feeds.downloads import client as clients
from pipelines.feeds.downloads.client import Client, FeedUnavailable
from pipelines.feeds.downloads.downloads import Downloads
from pipelines.feeds.downloads.settings import TOKEN_VARIABLE, LiveFeed
from tests.pipelines.feeds.downloads.servers import DROP, HANG, TOKEN, Clock, entsoe, nemweb, serving
from tests.pipelines.feeds.reading import acknowledgement, at, facts, points, zipped

REPORT = zipped(report="made up")
MONTHLY = "/Data_Archive/Wholesale_Electricity/MMSDM/2024/MMSDM_2024_{}/MMSDM_Historical_Data_SQLLoader/{}"
JUNE = Interval(at("2025-06-02T00:00+02:00"), at("2025-06-12T00:00+02:00"))
LAST_HOUR = Interval.of(at("2025-06-02T13:00+02:00"), 60)


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)


@pytest.fixture
def clock():
    return Clock()


def downloads(source, server, clock):
    return Downloads(LiveFeed(source=source, url=server.url), "NL", Client(5, clock, clock.sleep))


def test_a_mirrors_address_holds_no_password_since_messages_repeat_it():
    with pytest.raises(ValueError, match="must hold no query, user or token"):
        LiveFeed(source="nemweb", url="http://:secret@127.0.0.1/")


def test_passing_faults_are_retried_with_growing_pauses(clock):
    with serving(lambda *_: (200, "prices")) as server:
        server.faults = [(503, ""), DROP, HANG, (200, "cut", ("Content-Length", 99))]
        assert Client(0.5, clock, clock.sleep).get(server.url).content == b"prices"
    assert clock.now == 1 + 2 + 4 + 8


def test_a_dead_service_is_given_up_on(clock):
    with serving(lambda *_: (502, "")) as server, pytest.raises(FeedUnavailable, match="gave up; HTTP 502"):
        Client(5, clock, clock.sleep).get(server.url)
    assert len(server.requests) == clients.ATTEMPTS


def test_requests_stay_under_400_a_minute(clock):
    with serving(lambda *_: (200, "")) as server:
        client = Client(5, clock, clock.sleep)
        for _ in range(11):
            client.get(server.url)
    assert clock.now >= 10 * 60 / 400


@pytest.mark.parametrize(("headers", "pause"), [([], 600), ([("Retry-After", 7)], 7)])
def test_a_rate_limit_is_sat_out(clock, headers, pause):
    with serving(lambda *_: (200, "")) as server:
        server.faults = [(429, "", *headers)]
        assert Client(5, clock, clock.sleep).get(server.url).status == 200
    assert clock.now == pause


def test_an_oversized_reply_is_refused(clock, monkeypatch):
    monkeypatch.setattr(clients, "MAX_FILE_BYTES", 10)
    with serving(lambda *_: (200, "x" * 11)) as server, pytest.raises(FeedUnavailable, match="larger than"):
        Client(5, clock, clock.sleep).get(server.url)


def test_only_redirects_within_the_service_are_followed(clock):
    with serving(lambda *_: (200, "")) as server, serving(lambda *_: (200, "")) as other:
        server.faults = [(301, "", ("Location", "/moved")), (302, "", ("Location", other.url))]
        assert Client(5, clock, clock.sleep).get(server.url, {"securityToken": TOKEN}).status == 302
    assert ([path for path, _ in server.requests], other.requests) == (["/", "/moved"], [])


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


@pytest.mark.parametrize(
    "service",
    [
        {},
        {"hours_per_series": 1},
        {"longest_days": 2},
        {"longest_days": 2, "too_long": "Provided time interval is larger than maximum allowed period 'P2D'"},
    ],
    ids=["weeks", "pages", "halves", "shorter"],
)
def test_entsoe_history_is_complete(clock, tmp_path, service):
    with serving(entsoe(JUNE.end, **service)) as server, downloads("entsoe", server, clock) as feed:
        published = [fact for path in feed.fetch(JUNE, tmp_path, []) for fact in facts(path.read_bytes())]
    assert len(points(published, "day_ahead_price")) == len(points(published, "imbalance_short_price")) == 240
    assert server.requests[0][1] == {
        "documentType": "A44",
        "periodStart": "202506012200",
        "periodEnd": "202506082200",
        "in_Domain": "10YNL----------L",
        "out_Domain": "10YNL----------L",
        "contract_MarketAgreement.type": "A01",
        "offset": "0",
        "securityToken": TOKEN,
    }


def test_no_matching_data_is_not_a_failure_whatever_its_status(clock, tmp_path):
    missing = []
    with serving(entsoe(JUNE.start)) as server, downloads("entsoe", server, clock) as feed:
        assert list(feed.fetch(Interval.of(JUNE.start, 60), tmp_path, missing)) == []
    assert [note.split()[3] for note in missing] == ["day-ahead", "imbalance"]


def test_entsoe_polling_gives_only_changed_prices(clock):
    with serving(entsoe(at("2025-06-03T00:00+02:00"))) as server, downloads("entsoe", server, clock) as feed:
        have = {file.name for file in feed.poll(LAST_HOUR, ()).files}
        assert (len(have), feed.poll(LAST_HOUR, have).files) == (3, [])
        server.answer = entsoe(JUNE.end)
        (tomorrow,) = feed.poll(LAST_HOUR, have).files
    assert facts(tomorrow.content)[-1].interval.end == at("2025-06-04T00:00+02:00")


def test_polling_neither_waits_out_a_ban_nor_breaks_it(clock):
    with serving(entsoe(JUNE.end)) as server, downloads("entsoe", server, clock) as feed:
        server.faults = [(429, "")]
        assert [len(feed.poll(LAST_HOUR, ()).failures) for _ in range(2)] == [2, 2]
        assert (clock.now, len(server.requests)) == (0, 1)
        clock.sleep(600)
        assert len(feed.poll(LAST_HOUR, ()).files) == 3


def test_the_token_reaches_no_log_message_or_file(clock, caplog):
    caplog.set_level(logging.DEBUG)
    prices = entsoe(JUNE.end)

    def echoing(path, query):
        status, document = prices(path, query)
        if "offset" in query:
            document = document.replace("<type>", f"<!-- {TOKEN} --><type>")
        return status, document

    with serving(echoing) as server, downloads("entsoe", server, clock) as feed:
        server.faults = [(400, acknowledgement(f"Bad request {TOKEN}")), (200, f"<html>{TOKEN}")]
        refused, served = feed.poll(LAST_HOUR, ()), feed.poll(LAST_HOUR, ())
    assert (len(refused.failures), len(served.files)) == (2, 3)
    assert "securityToken=***" in caplog.text
    assert TOKEN not in caplog.text + str(refused.failures) + str([file.content for file in served.files])


def test_a_missing_or_wrong_token_names_its_variable(clock, tmp_path, monkeypatch):
    with serving(entsoe(JUNE.end)) as server:
        for token in ("", "expired"):
            monkeypatch.setenv(TOKEN_VARIABLE, token)
            with pytest.raises(InputError, match=TOKEN_VARIABLE), downloads("entsoe", server, clock) as feed:
                list(feed.fetch(JUNE, tmp_path, []))
