"""What a running portfolio takes in: files, downloads and changed settings."""

import weakref
from datetime import timedelta

import pytest

from domain.core.errors import InputError
from domain.core.input_events import SeriesPublished
from pipelines.live.intake import LivePoller, changed_files, refusals, take_in_files
from pipelines.live.live_portfolio import LivePortfolio
from tests.pipelines.feeds.downloads.servers import nemweb, serving
from tests.pipelines.feeds.reading import zipped
from tests.pipelines.live_fleet import START


def take_in(fleet):
    return take_in_files(LivePortfolio(fleet.ledger, fleet.path, fleet.now), settling_seconds=0)


def test_a_bad_file_keeps_no_other_out_and_is_tried_again_when_it_changes(fleet):
    fleet.configure().write("a-broken.csv", "SETTLEMENTDATE,REGIONID,RRP", ["2025/01/15 18:05:00,NSW1,dear"])
    fleet.write_price(START)

    intake = take_in(fleet)
    assert intake.files == 2 and len(intake.problems) == 1 and "a-broken.csv, line 2" in intake.problems[0]
    assert changed_files(fleet.path, 0) == {}

    fleet.write("a-broken.csv", "SETTLEMENTDATE,REGIONID,RRP", ["2025/01/15 18:10:00,NSW1,70"])
    assert changed_files(fleet.path, settling_seconds=3600) == {}
    intake = take_in(fleet)
    assert (intake.files, intake.problems) == (1, [])


def take_in_twice_listed(fleet, price, temperature):
    """One file that has an entry for each of its two columns."""
    entries = (
        '{ file = "data/both.csv", resolution_minutes = 5, columns = { p = "energy_price" } }, '
        '{ file = "data/both.csv", resolution_minutes = 5, columns = { t = "temperature_c" } }'
    )
    fleet.path.write_text(fleet.configure().path.read_text().replace('["data"]', f"[{entries}]"))
    fleet.write("both.csv", "interval_start,p,t", [f"{START.isoformat()},{price},{temperature}"])
    return take_in(fleet)


def test_a_file_stays_refused_though_a_later_entry_can_read_it(fleet):
    assert take_in_twice_listed(fleet, "dear", 20).files == 0
    [cause] = refusals(fleet.path)
    assert "both.csv, line 2" in cause


def test_a_file_that_is_put_back_is_read_again_under_each_entry(fleet):
    for price, temperature in ((70, 20), (80, 25), (70, 20)):
        assert take_in_twice_listed(fleet, price, temperature).problems == []
    recorded = {
        feed: [event.values.item() for event in fleet.events(SeriesPublished, topic=feed)]
        for feed in ("nem_dispatch", "weather")
    }
    assert recorded == {"nem_dispatch": [70, 80, 70], "weather": [20, 25, 20]}


def test_a_broken_portfolio_or_homes_file_costs_neither_a_bid_nor_a_price(fleet):
    take_in(fleet.configure(trading={"max_volume_kw": 9000}))
    fleet.path.write_text("name = ")
    (fleet.directory / "homes.csv").write_text("half a")
    fleet.write_price(START)

    intake = take_in(fleet)

    assert intake.files == 1 and "the last good settings stay in force" in intake.problems[0]
    runner = LivePortfolio(fleet.ledger, fleet.path).runner()
    assert len(runner.run(runner.job("rolling", START)).submissions()) == 2


def test_a_new_limit_applies_at_once_and_a_new_timetable_needs_a_restart(fleet):
    take_in(fleet.configure())
    live = LivePortfolio(fleet.ledger, fleet.path)
    live.runner()

    assert take_in(fleet.configure(trading={"max_volume_kw": 7})).problems == []
    assert live.runner().portfolio.sections["trading"]["max_volume_kw"] == 7

    assert "restart `flexledger up`" in take_in(fleet.configure(operations={"lead_minutes": 3})).problems[0]
    assert live.runner().operations.lead_minutes == 2


def test_a_live_feed_is_downloaded_once_even_across_a_restart(fleet):
    report = (
        "I,DISPATCH,PRICE,5,SETTLEMENTDATE,REGIONID,RRP\nD,DISPATCH,PRICE,5,2025/01/15 17:55:00,NSW1,81.5\n"
    )
    name = "/Reports/Current/DispatchIS_Reports/PUBLIC_DISPATCHIS_202501151755_0000000441234567.zip"
    with serving(nemweb({name: zipped(report=report)})) as server:
        take_in(fleet.configure(live_feed={"source": "nemweb", "url": server.url}))
        polls = [LivePoller(LivePortfolio(fleet.ledger, fleet.path, fleet.now)).poll() for _ in range(2)]

    assert [poll.files for poll in polls] == [1, 0]
    assert [path for path, _ in server.requests].count(name) == 1
    assert len(polls[0].problems) == 2  # it has no forecasts
    assert fleet.events(SeriesPublished, topic="nem_dispatch")[0].values.ravel().tolist() == [81.5]


def test_a_live_feed_that_cannot_be_set_up_fails_at_every_poll(fleet):
    """A duty raises an alert only when it fails twice in a row."""
    with serving(nemweb({})) as server:
        take_in(fleet.configure(live_feed={"source": "entsoe", "url": server.url}))
        poller = LivePoller(LivePortfolio(fleet.ledger, fleet.path, fleet.now))
        for _ in range(2):
            with pytest.raises(InputError, match="ENTSO-E has no zone 'NSW1'"):
                poller.poll()


def test_a_running_portfolio_lets_go_of_what_it_read_a_quarter_hour_ago(fleet):
    live = LivePortfolio(fleet.configure().ingest().ledger, fleet.path, fleet.now)
    first = weakref.ref(live.ledger.load([1])[0].event)
    fleet.moment += timedelta(minutes=14)
    assert live.ledger.load([1])[0].event is first()
    fleet.moment += timedelta(minutes=1)
    live.runner()
    assert first() is None
