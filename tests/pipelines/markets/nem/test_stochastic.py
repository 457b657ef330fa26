from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from domain.accounting.events import EntriesPosted
from domain.core.intervals import Interval
from domain.markets.nem.events import BidSubmitted, PricesForecast
from domain.markets.nem.price_risk.events import PriceErrorsLearned, PriceRiskAssessed
from domain.markets.nem.price_risk.learning import learn_price_model
from ops.examples.nem_data import write_prices
from persistence.ledger.ledger import Ledger
from pipelines.markets.nem import stochastic
from pipelines.markets.nem.price_history import PriceHistory
from pipelines.portfolio.file import load_portfolio
from tests.pipelines.markets.nem.fleets import events_of, rewrite
from tests.timing import AT_ONCE

START, END = "2025-01-15T18:00", "2025-01-15T18:15"


@pytest.fixture
def seasoned(fleet):
    write_prices(fleet.parent, datetime(2025, 1, 13), days=3)
    fleet.write_text('strategy = "stochastic"\n' + fleet.read_text())
    return fleet


@pytest.fixture
def backtest(cli, database):
    def run(portfolio, *options, start=START, end=END):
        [result] = cli("backtest", portfolio, "--from", start, "--to", end, *options, "--json").json[
            "results"
        ]
        assert result["figures"]["fallback_bids"] == 0
        return result, Ledger.open(database, result["ledger"])

    return run


def same_bids(one, other):
    pairs = zip(events_of(one, BidSubmitted), events_of(other, BidSubmitted), strict=True)
    return all(mine.event.equals(theirs.event) for mine, theirs in pairs)


def test_with_no_history_it_bids_exactly_as_elastic(backtest, fleet):
    _, ledger = backtest(fleet, "--strategy", "stochastic")
    assert same_bids(ledger, backtest(fleet, "--strategy", "elastic")[1])
    [learned] = events_of(ledger, PriceErrorsLearned)
    assert "too little is known" in learned.event.describe()


def test_live_runs_learn_once_decide_as_the_backtest_and_explain_their_risk(cli, live, backtest, seasoned):
    for minute in ("00", "05", "10"):
        cli("run", "rolling", seasoned, "--at", f"2025-01-15T18:{minute}")
    result, ledger = backtest(seasoned, *AT_ONCE)
    assert same_bids(live, ledger)
    assert not same_bids(ledger, backtest(seasoned, *AT_ONCE, "--strategy", "elastic")[1])
    assert float(sum(fact.event.benefit for fact in events_of(live, EntriesPosted))) == result["benefit"]
    assert len(events_of(live, PriceErrorsLearned)) == 1
    assert cli("replay", "--json").json["different"] == 0
    risk = events_of(live, PriceRiskAssessed)[1].event
    assert risk.highest_spike_per_mwh > risk.ordinary_per_mwh + 100
    explained = " ".join(cli("explain", "--at", "2025-01-15T18:05").out.split())
    assert (
        f"2% chance of a spike in each later step: to a mean of {risk.next_spike_per_mwh:,.2f}" in explained
    )


def test_what_became_known_later_changes_no_bid(backtest, seasoned):
    result, before = backtest(seasoned)
    cut = datetime(2025, 1, 15, 18, 10)

    def scramble(name, known_at):
        def change(table):
            table.loc[known_at(table) > cut, "RRP"] = 9000
            return table

        rewrite(seasoned.parent / name, change)

    scramble("generated-dispatch.csv", lambda t: pd.to_datetime(t.SETTLEMENTDATE) - timedelta(minutes=4))
    scramble("generated-predispatch.csv", lambda t: pd.to_datetime(t.LASTCHANGED))
    changed, after = backtest(seasoned)
    assert same_bids(before, after) and changed["benefit"] != result["benefit"]


def test_errors_are_those_of_the_forecast_that_was_known_at_the_time(backtest, seasoned):
    _, before = backtest(seasoned)
    rewrite(
        seasoned.parent / "generated-predispatch.csv",
        lambda runs: pd.concat(
            [runs, runs[:50].assign(LASTCHANGED="2025/01/15 12:10:00", RRP=9000.0)], ignore_index=True
        ),
    )
    models = [events_of(each, PriceErrorsLearned)[0].event for each in (before, backtest(seasoned)[1])]
    assert models[0].equals(models[1])


@pytest.mark.parametrize("published", [True, False])
def test_it_learns_from_what_delayed_runs_really_had(backtest, seasoned, monkeypatch, published):
    write_prices(seasoned.parent, datetime(2025, 1, 12), days=4)
    if not published:
        (seasoned.parent / "generated-predispatch.csv").unlink()
    histories = []

    def spy(*history):
        histories.append(PriceHistory(*history))
        return learn_price_model(*history)

    monkeypatch.setattr(stochastic, "learn_price_model", spy)
    timing = "backtest.delay_minutes={nem_predispatch=12,nem_dispatch=4}", "backtest.lead_minutes=3"
    options = [word for each in (*timing, 'rolling.horizon=["24x5min"]') for word in ("--set", each)]
    _, ledger = backtest(seasoned, *options, start="2025-01-14T20:30", end="2025-01-15T00:05")
    history, usual = histories[-1], events_of(ledger, PriceErrorsLearned)[0].event.model.usual
    first = 14 * 288 - 42
    forecasts, risks = events_of(ledger, PricesForecast), events_of(ledger, PriceRiskAssessed)
    rows = np.flatnonzero(history.made_at >= first)
    assert len(rows) == 6
    for row, run in zip(rows, history.made_at[rows] - first, strict=True):
        assert history.forecasts_per_mwh[0, row] == pytest.approx(forecasts[run].event.price_per_mwh[0])
        assert np.isnan(history.latest_per_mwh[row, -3:]).tolist() == [False, False, True]
        assert usual.recent(history.latest_per_mwh[row]) == pytest.approx(risks[run].event.recent_per_mwh)
    assert not risks[13].event.revision_per_mwh.any()
    assert risks[14].event.revision_per_mwh.any()


def test_with_no_published_forecast_it_learns_the_errors_of_the_last_days_prices(backtest, seasoned):
    (seasoned.parent / "generated-predispatch.csv").unlink()
    _, ledger = backtest(seasoned, start="2025-01-13T23:55", end="2025-01-14T00:05")
    too_early, learned = (fact.event for fact in events_of(ledger, PriceErrorsLearned))
    assert too_early.model is None
    assert learned.model is not None
    assert not learned.of_published


def test_it_bids_under_nem_rules_with_a_tariff_and_depth_wear_and_replays(cli, backtest, seasoned):
    rewrite(
        seasoned.parent / "homes.csv",
        lambda homes: homes.assign(scale=1500, tariff="t", replacement_cost=3000),
    )
    settings = (
        'bid_rules = "nem"\n[nem_rules.units.north]\nloss_factor = 0.9\n[tariffs.t]\nimport_per_kwh = 0.1\n'
    )
    seasoned.write_text(seasoned.read_text() + settings)
    result, ledger = backtest(seasoned)
    assert len(events_of(ledger, PriceRiskAssessed)) == 3
    assert cli("verify", "--ledger", result["ledger"], "--json").json["ok"]
    assert cli("replay", "--ledger", result["ledger"], "--json").json["different"] == 0


def test_fetch_asks_for_the_fortnight_that_it_learns_from(seasoned):
    file = load_portfolio(seasoned)
    used = file.market.periods_used(file.portfolio, Interval.of(datetime.fromisoformat(f"{START}+10:00"), 15))
    for feed in ("nem_dispatch", "nem_predispatch"):
        assert used[feed].start <= datetime.fromisoformat("2025-01-01T00:00+10:00")
