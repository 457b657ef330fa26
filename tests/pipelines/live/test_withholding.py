"""Trading limits and halts withhold a bid, and its homes rest."""

from datetime import date

import pytest

from domain.accounting.events import EntriesPosted
from domain.core.trading_events import SubmissionWithheld, TradingHalted, TradingResumed
from domain.markets.europe.events import PositionCleared
from domain.markets.nem.events import BidCleared, BidSubmitted, SetPointsIssued
from ops.examples import europe
from tests.pipelines.live_fleet import START, STEP, is_at_rest, toml_tables
from tests.pipelines.markets.nem.fleets import events_of


def run(cli, fleet, start=START):
    return cli("run", "rolling", fleet.path, "--at", start.isoformat(), "--json").json


def test_a_volume_limit_withholds_only_the_bid_that_breaks_it(fleet, cli):
    fleet.configure(trading={"max_volume_kw": 4000}).write_price(START)

    assert run(cli, fleet)["withheld"] == "its volume of 5,000.00 kW is over the limit of 4,000.00 kW"

    assert [fact.party for fact in fleet.facts(SubmissionWithheld)] == ["north"]
    assert [fact.party for fact in fleet.facts(BidSubmitted) + fleet.facts(BidCleared)] == ["south", "south"]
    assert [is_at_rest(fleet.events(SetPointsIssued, party)[0]) for party in ("north", "south")] == [
        True,
        False,
    ]
    assert len(fleet.events(EntriesPosted)) == 2
    fleet.assert_provable()


@pytest.mark.parametrize(
    ("limits", "withheld"),
    [
        ({"max_volume_kw": 5000, "min_price_per_mwh": -1000, "max_price_per_mwh": 17_500}, None),
        ({"max_price_per_mwh": 10}, "is over the limit of 10.00/MWh"),
        ({"min_price_per_mwh": 1000}, "is under the limit of 1,000.00/MWh"),
    ],
)
def test_a_bid_is_withheld_only_if_a_price_is_beyond_its_limits(fleet, cli, limits, withheld):
    result = run(cli, fleet.configure(trading=limits))
    assert result["withheld"].endswith(withheld) if withheld else len(result["submissions"]) == 2


def test_a_backtest_keeps_the_same_limits(fleet, cli):
    fleet.configure().write_price(START)
    period = ("--from", START.isoformat(), "--to", (START + STEP).isoformat(), "--json")
    free, limited = (
        cli("backtest", fleet.path, *period, "--set", f"trading.max_volume_kw={most_kw}").json["results"][0]
        for most_kw in (5000, 1)
    )
    assert free["benefit"] > 100 and limited["benefit"] == 0


def test_halt_and_resume_are_recorded_and_obeyed(fleet, cli):
    fleet.configure().write_price(START)
    fleet.write_price(START + STEP)
    fleet.ingest()

    assert cli("halt", fleet.path, "--reason", "meter fault", "--json").json["changed"]
    assert not cli("halt", "fleet", "--json").json["changed"]
    assert run(cli, fleet)["withheld"] == "trading is halted (meter fault)"
    assert fleet.events(BidSubmitted) == fleet.events(BidCleared) == []
    assert [is_at_rest(issued) for issued in fleet.events(SetPointsIssued)] == [True, True]

    assert "is now trading" in cli("resume", "fleet", "--reason", "repaired").out
    assert len(run(cli, fleet, START + STEP)["submissions"]) == len(fleet.events(BidCleared)) == 2
    assert [event.reason for event in fleet.events(TradingHalted) + fleet.events(TradingResumed)] == [
        "meter fault",
        "repaired",
    ]
    fleet.assert_provable()
    assert "has no portfolio 'flete'; it has fleet" in cli("halt", "flete", status=2).err


def test_a_position_over_the_limit_is_not_cleared_in_europe_either(live, cli, tmp_path):
    path = europe.write(tmp_path, date(2026, 3, 17), history_days=3).portfolio
    path.write_text(path.read_text() + toml_tables(trading={"max_volume_kw": 1}))

    assert (
        "over the limit of 1.00 kW"
        in cli("run", "day-ahead", path, "--at", "2026-03-17", "--json").json["withheld"]
    )
    assert not events_of(live, PositionCleared)[0].event.power_kw.any()
