"""What the ENTSO-E client makes of areas, second auctions and late final prices."""

from datetime import UTC

import pytest

from domain.core.intervals import Interval
from pipelines.feeds.downloads.client import Client
from pipelines.feeds.downloads.downloads import Downloads
from pipelines.feeds.downloads.settings import TOKEN_VARIABLE, LiveFeed
from pipelines.feeds.tabular.publication_times import CENTRAL_EUROPE
from tests.pipelines.feeds.downloads.servers import TOKEN, Clock, entsoe, serving
from tests.pipelines.feeds.reading import (
    acknowledgement,
    at,
    entsoe_document,
    entsoe_series,
    facts,
    points,
    zipped,
)

TWO_DAYS = Interval(at("2025-10-21T00:00+02:00"), at("2025-10-23T00:00+02:00"))
DAYS = ("2025-10-20T22:00Z", "2025-10-21T22:00Z"), ("2025-10-21T22:00Z", "2025-10-22T22:00Z")
NO_DATA = 200, acknowledgement("No matching data found")
GERMANY, TENNET, FIFTY_HERTZ = "10Y1001A1001A83F", "10YDE-EON------1", "10YDE-VE-------2"


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)


def connect(server, zone="DE-LU"):
    clock = Clock()
    return Downloads(LiveFeed(source="entsoe", url=server.url), zone, Client(5, clock, clock.sleep))


def fetch(answer, folder):
    missing = []
    with serving(answer) as server, connect(server) as feed:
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
    with serving(entsoe(TWO_DAYS.end)) as server, connect(server, "NL") as feed:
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
        connect(server, zone) as feed,
    ):
        [saved] = feed.fetch(period, tmp_path, missing)
    assert saved.read_bytes() == content
    served = "day-ahead" if "A44" in name else "imbalance"
    assert [note.removeprefix("ENTSO-E has ") for note in missing if served in note] == lacking
