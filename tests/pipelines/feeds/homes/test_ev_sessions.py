"""Charging sessions as chargers export them."""

import pytest

from tests.pipelines.feeds.reading import at, facts
from tests.pipelines.feeds.tabular.files import inspected, proposed

SESSIONS = (
    "TransactionId,UTCTransactionStart,UTCTransactionStop,StartCard,ChargeTime,TotalEnergy\n"
    "1,2019-03-01 17:30:08,2019-03-02 06:24:55,card1,3.0,10.5\n2,2019-03-02 17:40:47,2019-03-03 07:14:05,card1,4.2,14"
)


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("Date,Duration", "2025-01-20 18:00,13:30:00", "2025-01-21 19:00,02:00:00"),
        ("Date,Duration (min)", "2025-01-20 18:00,810", "2025-01-21 19:00,120"),
        ("Date,Start time,End time", "2025-01-20,18:00,07:30", "2025-01-21,19:00,21:00"),
        (
            "User,Charger,Start,End,Energy price",
            ",c,2025-01-20 18:00,2025-01-21 07:30,31",
            "ann,c,2025-01-21 19:00,2025-01-21 21:00,31",
        ),
    ],
)
def test_ways_to_write_a_cars_stay(header, first, second):
    content = f"{header},Energy (kWh)\n{first},9\n{second},4\n{second},"
    events = [fact.event for fact in facts(content, **proposed(content))]
    assert [((each.leaves_s - each.arrives_s)[0] / 3600, each.drawn_kwh[0]) for each in events] == [
        (13.5, 9),
        (2, 4),
    ]


def test_sessions_with_mapped_columns():
    first, _ = facts(SESSIONS, columns={"StartCard": "driver"})
    assert (first.interval.start, first.event.driver[0], first.event.drawn_kwh[0]) == (
        at("2019-03-01T17:30:08Z"),
        "card1",
        10.5,
    )
    assert inspected(SESSIONS, **proposed(SESSIONS))["energy_kwh"] == 24.5


def test_one_cars_sessions_with_dates_apart_from_times():
    content = "Start date;Start time;End date;End time;Energy (Wh)\n20.01.2025;18:00;21.01.2025;07:30;9000"
    (fact,) = facts(content, driver="me")
    assert (fact.event.leaves_s[0] - fact.event.arrives_s[0], fact.event.drawn_kwh[0]) == (13.5 * 3600, 9)
