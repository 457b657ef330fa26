"""Polling ENTSO-E, and fetching its history."""

import logging
from datetime import UTC

import pytest

from domain.core.errors import InputError
from domain.core.intervals import Interval
from pipelines.feeds.downloads.settings import TOKEN_VARIABLE
from pipelines.feeds.tabular.publication_times import CENTRAL_EUROPE
from tests.pipelines.feeds.downloads.servers import (
    TOKEN,
    Clock,
    downloads,
    entsoe,
    serving,
)
from tests.pipelines.feeds.reading import (
    acknowledgement,
    at,
    entsoe_document,
    entsoe_series,
    facts,
    points,
    zipped,
)

JUNE = Interval(at("2025-06-02T00:00+02:00"), at("2025-06-12T00:00+02:00"))
LAST_HOUR = Interval.of(at("2025-06-02T13:00+02:00"), 60)
TWO_DAYS = Interval(at("2025-10-21T00:00+02:00"), at("2025-10-23T00:00+02:00"))
DAYS = ("2025-10-20T22:00Z", "2025-10-21T22:00Z"), ("2025-10-21T22:00Z", "2025-10-22T22:00Z")
NO_DATA = 200, acknowledgement("No matching data found")
GERMANY, TENNET, FIFTY_HERTZ = "10Y1001A1001A83F", "10YDE-EON------1", "10YDE-VE-------2"


def fetch(answer, folder):
    missing = []
    with serving(answer) as server, downloads("entsoe", server, Clock(), "DE-LU") as feed:
        return list(feed.fetch(TWO_DAYS, folder, missing)), missing, [query for _, query in server.requests]


def auction(day, sequence, **more):
    tag = "classificationSequence_AttributeInstanceComponent.position"
    return entsoe_series(
        *day, {1: 80}, 15, area="10Y1001A1001A82H", extra=f"<{tag}>{sequence}</{tag}>", **more
    )


@pytest.mark.parametrize(
    ("series", "saved", "lacking"),
    [
        ([auction(DAYS[0], 2)], 0, "no day-ahead prices for 2 days from 2025-10-21"),
        ([auction(DAYS[0], 1), auction(DAYS[1], 2)], 1, "no day-ahead prices for 1 days from 2025-10-22"),
        (
            [auction(DAYS[0], 1, curve="A01"), auction(DAYS[1], 1)],
            1,
            "only some day-ahead prices for 1 days from 2025-10-21",
        ),
    ],
)
def test_a_day_without_the_coupled_auction_is_missing(tmp_path, series, saved, lacking):
    reply = 200, entsoe_document("A44", *series)
    files, missing, _ = fetch(lambda _, query: reply if "offset" in query else NO_DATA, tmp_path)
    assert (len(files), missing[0]) == (saved, f"ENTSO-E has {lacking}")


@pytest.mark.parametrize(
    ("replies", "asked"),
    [
        ({GERMANY: DAYS}, [GERMANY]),
        ({GERMANY: DAYS[1:], TENNET: DAYS[:1]}, [GERMANY, TENNET]),
        ({GERMANY: None, FIFTY_HERTZ: DAYS}, [GERMANY, TENNET, FIFTY_HERTZ]),
    ],
    ids=["the country", "a change of area", "a refusal"],
)
def test_german_imbalance_prices_are_found_under_whichever_area_has_them(tmp_path, replies, asked):
    def answer(_, query):
        if (area := query.get("controlArea_Domain")) not in replies:
            return NO_DATA
        if replies[area] is None:
            return 400, acknowledgement("The area is not valid for this data item")
        document = entsoe_document(
            "A85", *(entsoe_series(*day, {1: 7}, category="") for day in replies[area])
        )
        return 200, zipped(prices=document.replace("10YNL----------L</area", f"{area}</area"))

    files, missing, queries = fetch(answer, tmp_path)
    published = [fact for file in files for fact in facts(file.read_bytes(), "DE-LU")]
    assert len(points(published, "imbalance_long_price")) == 48
    assert [query["controlArea_Domain"] for query in queries[1:]] == asked
    assert not any("imbalance" in note for note in missing)


def test_polling_looks_back_a_week_for_final_prices_once_an_hour():
    with serving(entsoe(TWO_DAYS.end)) as server, downloads("entsoe", server, Clock()) as feed:
        for minutes in (1, 30, 61):
            feed.poll(Interval.of(TWO_DAYS.start, minutes), ())
    periods = [(query["periodStart"], query["periodEnd"]) for _, query in server.requests]
    assert periods.count(("202510132200", "202510202200")) == 2


@pytest.mark.parametrize(
    ("name", "zone", "days", "lacking"),
    [
        (
            "entsoe-A44-DE.xml",
            "DE-LU",
            ("2024-10-06", "2024-10-09"),
            ["no day-ahead prices for 1 days from 2024-10-08"],
        ),
        ("entsoe-A44-ES.xml", "ES", ("2025-09-29", "2025-10-03"), []),
        ("entsoe-A44-FR.xml", "FR", ("2023-05-07", "2023-05-09"), []),
        # It runs from midnight to midnight in UTC, which is an hour into the market's day.
        (
            "entsoe-A85-AT.zip",
            "AT",
            ("2024-01-01", "2024-01-05"),
            ["only some imbalance prices for 1 days from 2024-01-01"],
        ),
    ],
)
def test_real_replies_are_saved_and_their_days_counted(shared, tmp_path, name, zone, days, lacking):
    content, missing = (shared / "data/europe" / name).read_bytes(), []
    period = Interval(*(at(day).replace(tzinfo=CENTRAL_EUROPE).astimezone(UTC) for day in days))
    with (
        serving(lambda _, query: (200, content) if query["documentType"] in name else NO_DATA) as server,
        downloads("entsoe", server, Clock(), zone) as feed,
    ):
        [saved] = feed.fetch(period, tmp_path, missing)
    assert saved.read_bytes() == content
    served = "day-ahead" if "A44" in name else "imbalance"
    assert [note.removeprefix("ENTSO-E has ") for note in missing if served in note] == lacking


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
