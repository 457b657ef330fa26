"""What goes on with no scheduler: bids, follow-ups and corrections."""

import json
import threading
from datetime import timedelta

from domain.accounting.events import EntriesPosted
from domain.core.run_events import RunCompleted
from domain.markets.nem.events import BidSubmitted, SetPointsIssued
from pipelines.live.intake import take_in_files
from pipelines.live.live_portfolio import LivePortfolio
from pipelines.live.watchdog import start_watchdog
from tests.pipelines.live_fleet import START, STEP, eventually


def test_a_revised_price_is_settled_without_waiting_for_the_day_to_end(fleet):
    fleet.configure().publish_price(START)
    fleet.moment = START + STEP
    runner = fleet.runner()
    runner.run(runner.job("rolling", START))

    def corrections_after(price_at, price):
        fleet.publish_price(price_at, price)
        runner.corrections.catch_up()
        return [posted for posted in fleet.events(EntriesPosted, "north") if posted.correction]

    assert corrections_after(START - timedelta(days=1), 500) == []
    [correction] = corrections_after(START, 500)
    # 5 MW for five minutes, at 100/MWh more.
    assert "+41.6667" in correction.describe()


def test_the_watchdog_alone_takes_an_interval_from_bid_to_settlement(fleet, counterparty, database):
    fleet.configure(operations={"webhook_url": counterparty.url})
    take_in_files(LivePortfolio(fleet.ledger, fleet.path, fleet.now), settling_seconds=0)
    counterparty.replies = [(500, b"")]
    stopping = threading.Event()
    threads = start_watchdog(database, fleet.path, stopping, fleet.now)
    try:
        fleet.moment = START - timedelta(seconds=20)
        eventually(lambda: fleet.events(BidSubmitted))
        fleet.publish_price(START)
        fleet.moment = START
        eventually(lambda: fleet.events(SetPointsIssued))
        fleet.moment = START + STEP
        eventually(lambda: fleet.events(EntriesPosted))
        eventually(lambda: len(counterparty.posts) >= 2)
    finally:
        stopping.set()
        for thread in threads:
            thread.join()

    [completed] = fleet.events(RunCompleted, topic="rolling")
    refused, repeated = (json.loads(body)["problems"][0] for _, body in counterparty.posts[:2])
    assert refused == repeated == f"fleet 2025-01-15 18:00: {completed.describe()}"
    assert "no run had finished 20 s before the gate" in refused and "by the watchdog" in refused
    fleet.assert_provable()
