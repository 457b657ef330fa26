"""Nothing fails quietly, and an alert goes when its cause does."""

import json
import threading
from datetime import timedelta

import pytest

from domain.core.errors import Failure, InputError
from domain.core.operation_events import AlertsChanged, GateMissed
from domain.core.run_events import RunCompleted
from domain.core.trading_events import SubmissionAbandoned
from domain.markets.nem.events import HomesForecast
from ops.stack.supervisor import take_in
from pipelines.live.alerts import post_alert
from pipelines.live.conditions import Conditions
from pipelines.live.duty import Duty
from pipelines.live.halting import halt
from pipelines.live.intake import take_in_files, take_in_settings
from pipelines.live.ledger_tail import WebhookTail
from pipelines.live.live_portfolio import LivePortfolio
from pipelines.live.missed_gates import unrecorded_misses
from pipelines.live.open_alerts import open_alerts, update_alerts
from tests.pipelines.live_fleet import START, STEP


@pytest.fixture
def running(fleet):
    return LivePortfolio(fleet.ledger, fleet.path, fleet.now)


def alerts(running, *duties):
    Conditions(running, list(duties)).update_alerts()
    return {key: alert.text for key, alert in open_alerts(running.ledger, "fleet").items()}


def report(fleet, end, *homes):
    rows = [f"{(end - STEP).isoformat()},{end.isoformat()},{home},0.5" for home in homes]
    fleet.write(f"telemetry-{end:%d%H%M}.csv", "interval_start,interval_end,home,load_kw", rows)
    fleet.ingest()


def test_gates_missed_while_down_are_recorded_once_and_sent_as_one_line(fleet, running, counterparty):
    fleet.configure(operations={"webhook_url": counterparty.url})
    take_in(running)
    fleet.commit_without_sending()
    fleet.moment = START + 4.5 * STEP
    assert len(unrecorded_misses(fleet.ledger, running.runner().portfolio, fleet.now())) == 4

    for _ in range(2):
        take_in(running)
        WebhookTail(running).catch_up()

    assert [fact.interval.start for fact in fleet.facts(GateMissed, topic="rolling")] == [
        START + n * STEP for n in (1, 2, 3, 4)
    ]
    [(_, body)] = counterparty.posts
    assert json.loads(body)["problems"] == [
        "fleet: 4 gates closed with no bid, for the intervals from 2025-01-15T18:05+10:00 to 2025-01-15T18:20+10:00."
    ]
    assert "missed" in alerts(running)["bids/rolling"]
    fleet.commit_without_sending(START + 5 * STEP)
    assert alerts(running) == {}


def test_a_paper_run_for_a_past_time_promises_no_gate(fleet, cli):
    cli("run", "rolling", fleet.configure().path, "--at", START.isoformat())
    assert unrecorded_misses(fleet.ledger, fleet.runner().portfolio, START + timedelta(days=900)) == []
    assert fleet.events(RunCompleted, topic="rolling")[0].launched_by.endswith("at the command line")


def test_a_limit_binds_as_soon_as_it_is_saved_even_beside_a_typo(fleet):
    fleet.trade_through("file", drop_directory="out").commit_without_sending()
    runner = fleet.runner()
    fleet.configure({"bid_rulez": "nem"}, trading={"gateway": "file", "max_volume_kw": 500})

    runner.sender.send()

    assert ["over the limit of 500" in each.detail for each in fleet.events(SubmissionAbandoned)] == [
        True,
        True,
    ]
    assert not list(fleet.directory.glob("out/*"))


def test_a_typo_stops_a_first_start_but_not_a_restart(fleet, running):
    fleet.configure({"horizn": 1})
    with pytest.raises(InputError, match="horizn"):
        take_in(running)
    fleet.configure(trading={"max_volume_kw": 7})
    take_in(running)
    fleet.path.write_text("name = ")

    [warning] = take_in(running)

    assert "the last good settings stay in force" in warning
    assert running.runner().portfolio.sections["trading"]["max_volume_kw"] == 7


def test_a_real_gateway_warns_of_an_open_ui(fleet, running):
    fleet.trade_through("file", drop_directory="out")
    assert any("--ui-read-only" in warning for warning in take_in(running))
    assert not any("--ui-read-only" in warning for warning in take_in(running, is_ui_read_only=True))


def test_history_silences_no_home_and_live_silence_raises_an_alert(fleet, running):
    fleet.configure(operations={"stale_feed_minutes": {"telemetry": 9999}})
    take_in(running)
    report(fleet, START - timedelta(days=1), "small")
    fleet.commit_without_sending()
    assert not fleet.events(HomesForecast, "south")[0].silent.any() and alerts(running) == {}

    report(fleet, START - STEP, "small")
    fleet.commit_without_sending(START + STEP)
    assert alerts(running) == {"silent/south": "1 of the 2 homes of south are silent, and are not bid"}
    fleet.commit_without_sending(START + 5 * STEP)
    assert fleet.events(HomesForecast, "south")[-1].silent.all()
    assert alerts(running) == {"silent/south": "2 of the 2 homes of south are silent, and are not bid"}
    assert [len(changed.raised) for changed in fleet.events(AlertsChanged)] == [1, 0]

    report(fleet, START + 5 * STEP, "small", "other")
    fleet.moment = START + 5.6 * STEP
    fleet.commit_without_sending(START + 6 * STEP)
    assert alerts(running) == {}


def test_a_refused_file_and_a_stale_feed_are_open_until_mended(fleet, running):
    fleet.configure(operations={"stale_feed_minutes": {"nem_dispatch": 10}}).write_price(START - 6 * STEP)
    fleet.write("broken.csv", "SETTLEMENTDATE,REGIONID,RRP", ["2025/01/15 18:05:00,NSW1,dear"])
    take_in(running)
    assert sorted(key.partition("/")[0] for key in alerts(running)) == ["feed", "file"]

    fleet.write("broken.csv", "SETTLEMENTDATE,REGIONID,RRP", ["2025/01/15 18:05:00,NSW1,70"])
    take_in_files(running, settling_seconds=0)
    assert alerts(running) == {}


def test_refused_settings_are_tried_again_since_another_file_may_mend_them(fleet, running, monkeypatch):
    fleet.configure()
    take_in(running)
    fleet.path.write_text(fleet.path.read_text().replace("homes.csv", "new-homes.csv"))
    take_in_settings(running, settling_seconds=0)
    [text] = alerts(running).values()
    assert "new-homes.csv" in text

    monkeypatch.setattr("pipelines.live.intake._RETRY_SECONDS", 0)
    (fleet.directory / "new-homes.csv").write_text(
        "home,aggregator,battery_kw,battery_kwh\nbig,north,five,10\n"
    )
    take_in_settings(running, settling_seconds=0)
    alerts(running)
    changed = fleet.events(AlertsChanged)[-1]
    assert changed.cleared == (text,) and "five" in changed.raised[0]

    (fleet.directory / "homes.csv").rename(fleet.directory / "new-homes.csv")
    assert take_in_settings(running, settling_seconds=0) == "" and alerts(running) == {}


def test_a_duty_that_keeps_failing_is_an_alert_until_it_works(fleet, running, counterparty):
    fleet.configure(operations={"webhook_url": counterparty.url})
    take_in(running)
    posting = Duty("alerts", 5, WebhookTail(running).catch_up)
    halt(fleet.ledger, "fleet", "drill", "someone")
    counterparty.replies = [(500, b"")] * 2

    seen = [posting.take_turn() or list(alerts(running, posting).values()) for _ in range(3)]

    assert seen == [
        [],
        ['the watchdog keeps failing at its duty "alerts": the webhook answered HTTP 500'],
        [],
    ]


def test_a_duty_that_hangs_is_an_alert(fleet, running, monkeypatch):
    fleet.configure()
    take_in(running)
    monkeypatch.setattr("pipelines.live.duty.LONGEST_TURN_MINUTES", 0)
    meanwhile = {}
    duty = Duty("corrections", 20, lambda: meanwhile.update(alerts(running, duty)))
    duty.take_turn()
    assert list(meanwhile) == ["duty/corrections"] and alerts(running, duty) == {}


def test_a_survey_that_fails_says_so_and_clears_nothing(fleet, running, monkeypatch):
    def broken(_):
        raise Failure("no survey")

    fleet.configure()
    take_in(running)
    update_alerts(fleet.ledger, "fleet", {"feed/meter": "it is stale"}, fleet.now())
    monkeypatch.setattr("pipelines.live.conditions.stale_feeds", broken)
    conditions = Conditions(running)
    conditions.duties = [duty := Duty("conditions", 10, conditions.update_alerts)]
    for _ in range(3):
        duty.take_turn()
    assert set(open_alerts(fleet.ledger, "fleet")) == {"feed/meter", "duty/conditions"}


def test_a_duty_outlives_its_failures_and_logs_each_once(caplog):
    stopping, causes = threading.Event(), ["database down", "database down", "disk full"]

    def work():
        if causes:
            raise Failure(causes.pop(0))
        stopping.set()

    Duty("sending", 0, work).repeat(stopping)
    assert caplog.messages == ["sending: database down", "sending: disk full"]


def test_an_alert_holds_no_markup_and_no_error_names_the_webhook(counterparty):
    post_alert(counterparty.url, "fleet", ["<!channel> & co"])
    assert json.loads(counterparty.posts[0][1])["text"] == "&lt;!channel&gt; &amp; co"

    counterparty.usual_reply = (404, b"")
    with pytest.raises(Failure, match="^the webhook answered HTTP 404$"):
        post_alert(counterparty.url, "fleet", ["again"])
