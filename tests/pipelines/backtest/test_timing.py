"""A backtest knows a value when a live run would have, and no sooner."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from domain.assets.events import MetersRead
from domain.core.event_index import EventIndex
from domain.core.events import PUBLIC, Fact
from domain.core.input_events import SeriesPublished
from domain.core.intervals import ALWAYS, EPOCH, Interval
from domain.core.known import Known
from domain.core.run_events import RunCompleted
from domain.core.series import NO_SUBJECT
from domain.markets.europe.events import PositionCleared
from domain.markets.europe.flex_events import FlexibilityAssessed
from domain.markets.nem.events import FleetMetered, PricesForecast, SetPointsIssued
from ops.examples import europe
from persistence.ledger.ledger import Ledger
from pipelines.engine.wiring import strategy_of
from pipelines.live.slots import slot_of
from pipelines.portfolio.file import load_portfolio
from tests.domain.markets.europe.cases import BATTERY, events, stamps, write_portfolio
from tests.pipelines.markets.nem.fleets import events_of, write_fleet
from tests.timing import AT_ONCE

MINUTE = timedelta(minutes=1)
HALF_HOUR = ("--from", "2025-01-15T15:00", "--to", "2025-01-15T15:30")


@pytest.mark.parametrize(
    ("as_of", "prices"),
    [(44, [0, 0, 0]), (45, [10, 0, 0]), (50, [10, 0, 30]), (60, [10, 20, 30]), (90, [10, 25, 30])],
)
def test_a_delay_holds_back_only_values_that_have_no_later_date(as_of, prices):
    def published(start, known_at, price):
        event = SeriesPublished(
            feed="imbalance", names=("price",), subjects=NO_SUBJECT, step_minutes=15, values=[[[price]]]
        )
        return Fact(event, Interval.of(EPOCH + start * MINUTE, 15), EPOCH + known_at * MINUTE, PUBLIC)

    facts = [published(0, 15, 10), published(15, 30, 20), published(30, 50, 30), published(15, 90, 25)]
    known = Known(EventIndex.of(facts), EPOCH + as_of * MINUTE, delays={"imbalance": 30 * MINUTE})
    seen = known.series("imbalance", ["price"], Interval.of(EPOCH, 45), 15)[0]
    assert np.nan_to_num(seen).tolist() == prices
    latest = known.latest(SeriesPublished, topic="imbalance")
    assert (latest.event.values.item() if latest else 0) == max(prices)


@pytest.fixture
def street(tmp_path):
    """Imbalance prices leave the day-ahead price for hours at a time, so the last one foretells the next."""
    tables = "community.imbalance_minutes = 60"
    portfolio = write_portfolio(
        tmp_path, "2024-01-03", 8, homes=BATTERY + "a,one,,0,5,10,0.9,5\n", tables=tables
    )
    portfolio.write_text(portfolio.read_text().replace(', "profiles.csv"', ""))
    price = pd.read_csv(tmp_path / "day-ahead.csv", index_col=0)["day_ahead_price"]
    spread = np.random.default_rng(0).choice([-150, 150], 8 * 6).repeat(16)
    (price + spread).round(2).rename("imbalance_price").to_csv(tmp_path / "imbalance.csv")
    return portfolio


@pytest.fixture
def flex(cli, database, street):
    def backtest(*options):
        day = ("--from", "2024-01-10", "--to", "2024-01-11")
        [result] = cli("backtest", street, *day, *options, "--json").json["results"]
        ledger = Ledger.open(database, result["ledger"])
        return result, ledger, [each.long_price_per_mwh[0] for each in events(ledger, FlexibilityAssessed)]

    return backtest


def test_the_days_imbalance_prices_come_too_late_to_trade_on(flex, street):
    (late, _, expected), (at_once, _, expected_at_once) = flex(), flex(*AT_ONCE)
    assert (late["hindsight"], at_once["hindsight"]) == ([], ["no delay of imbalance"])
    prices = pd.read_csv(street.parent / "imbalance.csv", index_col=0)
    prices.iloc[-96:] += 500
    prices.to_csv(street.parent / "imbalance.csv")
    assert flex()[2] == expected
    assert flex(*AT_ONCE)[2] != expected_at_once


def test_the_last_estimate_to_arrive_guides_trading_and_final_prices_settle(cli, flex, street):
    _, _, without = flex()
    final = pd.read_csv(street.parent / "imbalance.csv")["imbalance_price"].to_numpy()[-96:]
    minutes = stamps("2024-01-10", 1, 1)
    # Only each quarter-hour's thirteenth minute is right. The two after it arrive too late for the next run.
    estimates = final.repeat(15) + 1000 * (minutes.minute % 15 != 12)
    pd.DataFrame({"estimated_imbalance_price": estimates}, minutes).to_csv(street.parent / "estimates.csv")
    street.write_text(street.read_text().replace('"imbalance.csv"', '"imbalance.csv", "estimates.csv"'))

    result, ledger, expected = flex()
    assert result["hindsight"] == []
    assert np.abs(expected - final[::4]).mean() < 0.7 * np.abs(without - final[::4]).mean()
    deviation_kw = events(ledger, MetersRead)[0].net_kw[0] - events(ledger, PositionCleared)[0].power_kw
    assert result["by_market"]["imbalance"] == pytest.approx(deviation_kw @ final / 4000) != 0
    assert cli("replay", "--ledger", ledger.name, "--json").json["different"] == 0


def test_final_imbalance_prices_that_come_early_are_labelled_in_exports_too(cli, flex):
    result, *_ = flex("--set", "backtest.delay_minutes.imbalance=30")
    assert result["hindsight"] == ["short delay of imbalance"]
    for table in (["entries"], ["uftp-messages"], ["devices", "--from", "2024-01-10T23:00"]):
        exported = cli("export", *table, "--ledger", result["ledger"], "--json")
        assert exported.json["hindsight"] == result["hindsight"]
        assert "used hindsight: short delay of imbalance" in exported.err


def test_the_examples_estimates_end_close_to_its_imbalance_prices(cli, tmp_path):
    portfolio = europe.write(tmp_path, history_days=1).portfolio
    [read] = cli("inspect", portfolio.parent / "estimates.csv", "--json").json["series"]
    assert (read["feed"], read["points"]) == ("imbalance_estimate", 4 * 1440)
    estimates = pd.read_csv(tmp_path / "estimates.csv")["estimated_imbalance_price"].to_numpy()
    final = pd.read_csv(tmp_path / "generated-prices.csv").filter(like="imbalance").mean(axis=1)[96:]
    error = np.abs(estimates.reshape(-1, 15) - final.to_numpy()[:, None]).mean(axis=0)
    assert 0 < error[-1] < error[0] / 3


def test_a_what_if_can_change_a_delay(cli, flex):
    (late, *_), (at_once, *_) = flex(), flex(*AT_ONCE)
    found = cli("replay", "--ledger", late["ledger"], "--set", "backtest.delay_minutes.imbalance=0", "--json")
    assert found.json["after"]["benefit"] == at_once["benefit"] != late["benefit"]


def test_a_changed_delay_records_no_file_again(cli, live, street):
    cli("ingest", street)
    before = len(events(live, SeriesPublished, ALWAYS, topic="imbalance"))
    street.write_text(street.read_text() + "backtest.delay_minutes = 5\n")
    cli("ingest", street, street.parent / "imbalance.csv", "--again")
    assert len(events(live, SeriesPublished, ALWAYS, topic="imbalance")) == before == 8 * 96


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("delay_minutes.imbalence=5", "imbalance"),
        ("delay_minutes=-1", "delay_minutes"),
        ("lead_minutes=x", "lead"),
    ],
)
def test_a_wrong_timing_is_refused(cli, tmp_path, setting, message):
    assert (
        message
        in cli("backtest", write_fleet(tmp_path), *HALF_HOUR, "--set", f"backtest.{setting}", status=2).err
    )


def test_one_feeds_delay_cannot_be_set_within_a_single_number(cli, tmp_path):
    both = ("--set", "backtest.delay_minutes=0", "--set", "backtest.delay_minutes.meter=5")
    refusal = cli("backtest", write_fleet(tmp_path), *HALF_HOUR, *both, status=2).err
    assert "backtest.delay_minutes is not a table here" in refusal


def test_a_nem_bid_is_made_when_the_scheduler_would_make_it(cli, database, tmp_path):
    portfolio = write_fleet(tmp_path)
    portfolio.write_text(portfolio.read_text() + "[operations]\nlead_minutes = 3\n")
    [result] = cli("backtest", portfolio, *HALF_HOUR, "--json").json["results"]
    live = load_portfolio(portfolio).portfolio
    bids = [
        f
        for f in events_of(Ledger.open(database, result["ledger"]), RunCompleted)
        if f.event.kind == "rolling"
    ]
    assert len(bids) == 6 and result["hindsight"] == []
    for bid in bids:
        slot = slot_of(live, strategy_of(live).kind("rolling"), bid.interval, 3 * MINUTE)
        assert bid.event.clock == slot.opens == bid.interval.start - 3 * MINUTE


def test_a_forecast_is_used_from_the_first_bid_after_its_file_appears(cli, database, tmp_path):
    """The run is written at 15:01:30 and appears at 15:06:30. The bid for 15:10 is made at 15:08."""
    portfolio = write_fleet(tmp_path)
    (tmp_path / "generated-predispatch.csv").write_text(
        "REGIONID,RRP,DATETIME,LASTCHANGED\n"
        "NSW1,10,2025-01-15 15:30,2025-01-15 14:31:30\nNSW1,20,2025-01-15 15:30,2025-01-15 15:01:30\n"
    )
    for options, prices, hindsight in (
        ((), [10, 10, 20, 20, 20, 20], []),
        (AT_ONCE, [10, 20, 20, 20, 20, 20], ["no delay of nem_predispatch", "no lead before the gate"]),
    ):
        [result] = cli("backtest", portfolio, *HALF_HOUR, *options, "--json").json["results"]
        forecasts = events_of(Ledger.open(database, result["ledger"]), PricesForecast)
        assert [fact.event.price_per_mwh[0, 0] for fact in forecasts] == prices
        assert result["hindsight"] == hindsight


def test_energy_that_a_call_took_after_the_next_bid_stays_spent(cli, database, tmp_path):
    portfolio = write_fleet(tmp_path)
    starts = pd.date_range("2025-01-15T15:00+10:00", periods=6, freq="5min", name="interval_start")
    pd.DataFrame({"raise_called_seconds": 200}, starts).to_csv(tmp_path / "generated-calls.csv")
    [result] = cli("backtest", portfolio, *HALF_HOUR, "--json").json["results"]
    ledger = Ledger.open(database, result["ledger"])
    issued, metered = (
        [fact.event for fact in events_of(ledger, kind) if fact.party == "north"]
        for kind in (SetPointsIssued, FleetMetered)
    )
    assert metered[0].stored_kwh[0] < issued[0].expected_kwh[0]
    assert [each.stored_kwh[0] for each in issued[1:]] == [each.stored_kwh[0] for each in metered[:-1]]
