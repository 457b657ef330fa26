import io

import pandas as pd
import pytest

from domain.core.errors import InputError
from domain.core.intervals import Interval
from tests.pipelines.feeds.reading import at, facts, points, series, zipped

DISPATCH = """C,MADE.UP,DISPATCHIS,AEMO,PUBLIC,2025/01/01,10:00:10
I,DISPATCH,CASE_SOLUTION,2,SETTLEMENTDATE,NOTE
I,DISPATCH,PRICE,5,SETTLEMENTDATE,REGIONID,INTERVENTION,RRP,LASTCHANGED,RAISE6SECRRP,LOWER1SECRRP
D,DISPATCH,PRICE,5,"2025/01/01 10:05:00",SA1,0,-30.5,"2025/01/01 10:00:07",2,
D,DISPATCH,CASE_SOLUTION,2,"2025/01/01 10:05:00","two
lines"
D,DISPATCH,PRICE,5,"2025/01/01 10:05:00",SA1,1,999,"2025/01/01 10:00:07",9,9
D,DISPATCH,PRICE,5,"2025/01/01 10:05:00",VIC1,0,70,"2025/01/01 10:00:07",2,1
D,DISPATCH,PRICE,5,"2025/01/01 10:10:00",SA1,0,41,"2025/01/01 10:04:58",3,0.5
C,"END OF REPORT",9
"""
PREDISPATCH = """PREDISPATCHSEQNO,REGIONID,RRP,DATETIME,LASTCHANGED
2025010101,SA1,10,2025-01-01 04:30,2025-01-01 04:01:10
2025010101,SA1,30,2025-01-01 05:30,2025-01-01 04:01:12
2025010102,SA1,21,2025-01-01 05:00,
"""


def test_dispatch_prices_are_the_pricing_runs_in_one_region():
    published = facts(DISPATCH, "SA1")
    assert points(published, "energy_price") == {"01-01 00:00": (5, -30.5), "01-01 00:05": (5, 41)}
    assert points(published, "lower_1sec_price") == {"01-01 00:05": (5, 0.5)}
    assert {fact.event.feed for fact in published} == {"nem_dispatch"}


def test_a_dispatch_price_is_never_known_when_its_interval_starts():
    known = [fact.known_at for fact in facts(DISPATCH, "SA1")]
    assert known == [at("2025-01-01T00:00:07Z"), at("2025-01-01T00:05:01Z")]


@pytest.mark.parametrize(
    ("statuses", "changed", "known"),
    [
        ("MII_PRICE_ACCEPTED,NOT_OCD", "10:30:14", "10:01:00"),
        ("MII_PRICE_ACCEPTED,NOT_OCD", "10:00:07", "10:00:07"),
        ("MII_PRICE_REJECTED,NOT_OCD", "10:30:14", "10:30:14"),
        ("MII_PRICE_ACCEPTED,OCD_RESOLVED", "10:30:14", "10:30:14"),
        (",", "10:30:14", "10:30:14"),
    ],
)
def test_only_a_review_that_changed_a_price_delays_it(statuses, changed, known):
    header = "SETTLEMENTDATE,REGIONID,INTERVENTION,RRP,LASTCHANGED,MII_STATUS,OCD_STATUS"
    (fact,) = facts(f"{header}\n2026/04/01 10:05:00,SA1,0,65,2026/04/01 {changed},{statuses}\n", "SA1")
    assert fact.known_at == at(f"2026-04-01T{known}+10:00")


def test_zips_of_zips_plain_tables_and_parquet_agree():
    rows = [line.split(",", 4)[4] for line in DISPATCH.splitlines() if ",PRICE," in line]
    plain = "\n".join(rows)
    frame = pd.read_csv(io.StringIO(plain), parse_dates=["SETTLEMENTDATE", "LASTCHANGED"])
    aware = frame.assign(SETTLEMENTDATE=frame.SETTLEMENTDATE.dt.tz_localize("Australia/Brisbane"))
    repeated = zipped(first=zipped(report=DISPATCH), again=zipped(report=DISPATCH))
    for content in (plain, frame.to_parquet(), aware.to_parquet(), repeated):
        assert series(content) == series(DISPATCH)


def test_each_forecast_run_is_one_event_known_when_it_was_written():
    first, second = facts(PREDISPATCH, "SA1")
    assert (first.event.feed, first.known_at) == ("nem_predispatch", at("2025-01-01T04:01:12+10:00"))
    assert points([first], "energy_price") == {"12-31 18:00": (30, 10), "12-31 19:00": (30, 30)}
    assert second.known_at == at("2025-01-01T04:35+10:00")


def test_a_window_keeps_whole_publications():
    (fact,) = facts(PREDISPATCH, "SA1", Interval.of(at("2025-01-01T05:00+10:00"), 5))
    assert fact.interval == Interval.of(at("2025-01-01T04:00+10:00"), 90)


def test_a_p5min_run_is_one_forecast_of_five_minute_prices():
    (fact,) = facts(
        "I,P5MIN,REGIONSOLUTION,10,RUN_DATETIME,INTERVENTION,INTERVAL_DATETIME,REGIONID,RRP,LASTCHANGED\n"
        "D,P5MIN,REGIONSOLUTION,10,2026/01/01 21:25:00,0,2026/01/01 21:25:00,SA1,5,2026/01/01 21:20:32\n"
        "D,P5MIN,REGIONSOLUTION,10,2026/01/01 21:25:00,0,2026/01/01 21:30:00,SA1,6,2026/01/01 21:20:32\n",
        "SA1",
    )
    assert (fact.event.feed, fact.known_at) == ("nem_p5min", at("2026-01-01T21:20:32+10:00"))
    assert points([fact], "energy_price") == {"01-01 11:20": (5, 5), "01-01 11:25": (5, 6)}


def test_price_and_demand_was_half_hourly_until_five_minute_settlement():
    published = facts(
        "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE\nSA1,2021/10/01 00:00:00,1,50,TRADE\n"
        "SA1,2021/10/01 00:05:00,1,60,TRADE\nSA1,2021/10/01 00:30:00,1,70,PD\n",
        "SA1",
    )
    assert points(published, "energy_price") == {"09-30 13:30": (30, 50), "09-30 14:00": (5, 60)}
    assert published[0].known_at == at("2021-09-30T23:56+10:00")


@pytest.mark.parametrize(
    ("content", "zone", "message"),
    [
        (DISPATCH, "NSW1", "holds SA1, VIC1, but the portfolio's zone is NSW1"),
        (DISPATCH.replace(",41,", ",4l,"), "SA1", "line 9: RRP '4l' is not a number"),
        (DISPATCH.replace("10:10:00", "10:11:00"), "SA1", "line 9: SETTLEMENTDATE is not the end"),
        (DISPATCH.replace("I,DISPATCH,PRICE,5", "I,DISPATCH,PRICE,4"), "SA1", "line 4: no I row declares"),
        (DISPATCH.replace("SA1,1,", "SA1,0,"), "SA1", "line 7: energy_price .* line 4. Set duplicates"),
        (DISPATCH[: DISPATCH.index(",41,") + 2], "SA1", "line 9: only 8 of the 11 cells"),
    ],
)
def test_a_bad_report_names_its_line_and_cause(content, zone, message):
    with pytest.raises(InputError, match=message):
        facts(content, zone)
