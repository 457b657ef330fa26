"""The whole cycle, through the command line and a real ledger."""

from decimal import Decimal

import pytest

from domain.accounting.events import EntriesPosted
from domain.core.events import OPERATOR
from domain.core.intervals import ALWAYS
from domain.core.known import Known
from domain.markets.redispatch.events import (
    ActivatedBatteriesRan,
    BidsCalled,
    ProsumersActivated,
    RedispatchDelivered,
)
from ops.examples import redispatch as example
from persistence.ledger.sources import Snapshot
from tests.pipelines.markets.redispatch.cases import BIDS, two_buses

NOON = "2025-03-03T12:00Z"


@pytest.fixture
def portfolio(tmp_path):
    """On the congested two buses. Keywords name files to write beside it."""

    def write(top="", grid="", redispatch="", **tables):
        (tmp_path / "grid.m").write_text(two_buses())
        for name, text in ({"bids": BIDS} | tables).items():
            (tmp_path / f"{name}.csv").write_text(text)
        path = tmp_path / "portfolio.toml"
        path.write_text(
            f'name = "two"\nmarket = "redispatch"\n{top}\n[grid]\ncase = "grid.m"\n{grid}\n'
            f'[redispatch]\nbids = "bids.csv"\n{redispatch}\n'
        )
        return path

    return write


@pytest.fixture
def run(cli):
    return lambda path, at=NOON, kind="congestion": cli("run", kind, path, "--at", at, "--json").json


def recorded(live, event_type, name="two", **which):
    return [fact.event for fact in Known(Snapshot(live, name)).between(event_type, ALWAYS, **which)]


@pytest.mark.parametrize(
    ("case", "cost", "block_mw"), [("b", 4457.93, 0), ("c", 4448.11, -9.17), ("d", 4107.60, -64.13)]
)
def test_the_papers_cases(run, shared, case, cost, block_mw):
    result = run(shared / f"cases/congestion-39/{case}.toml", "2021-01-22T12:00Z")
    assert result["cost"] == pytest.approx(cost, abs=0.005)
    block = sum(row["change_mw"] for row in result["accepted"] if row["bid"] == "aggregator/block")
    assert block == pytest.approx(block_mw, abs=0.005)
    assert [line["flow_after_mw"] for line in result["lines"]] == pytest.approx([-400, 170])


def test_the_papers_case_with_net_pricing(run, shared, tmp_path):
    folder = shared / "cases/congestion-39"
    text = (folder / "c.toml").read_text().replace('"gross"', '"net"')
    (tmp_path / "c.toml").write_text(
        text.replace('"../', f'"{folder}/../').replace('"bids-', f'"{folder}/bids-')
    )
    assert run(tmp_path / "c.toml")["cost"] == pytest.approx(4210.24, abs=0.005)


def test_a_quarter_hour_costs_a_quarter(run, portfolio):
    assert run(portfolio(redispatch="interval_minutes = 15"), "2025-03-03T12:15Z")["cost"] == 30 * 45 / 4


def test_no_congestion_means_no_auction_and_a_reason(run, portfolio, live):
    path = portfolio(grid="monitored = [{ branch = [2, 1], limit_mw = 200 }]")
    result = run(path)
    assert result["cost"] == 0
    assert "2-1 at 65.0% of its limit" in result["reason"]
    run(path, kind="settlement")
    assert recorded(live, BidsCalled) == recorded(live, EntriesPosted) == []


def test_limits_that_match_no_bidder_are_pointed_out(cli, portfolio):
    path = portfolio(redispatch='limits = [{ participant = "suoth", min_mw = 0, max_mw = 5 }]')
    assert "limits but no bid: suoth" in cli("run", "congestion", path, "--at", NOON).out


def test_a_line_named_backwards_has_its_flow_reversed(run, portfolio):
    (line,) = run(portfolio(grid="monitored = [{ branch = [2, 1], base_flow_mw = -110 }]"))["lines"]
    assert (line["flow_before_mw"], line["flow_after_mw"]) == pytest.approx((-110, -100))


def test_only_forecasts_known_at_the_auction_count(run, portfolio):
    forecasts = (
        "interval_start,interval_end,known_at,bus,injection_mw\n"
        f"{NOON},2025-03-03T13:00Z,2025-03-03T09:00Z,2,-120\n{NOON},2025-03-03T13:00Z,2025-03-03T11:50Z,2,-190\n"
    )
    assert run(portfolio('data = ["forecasts.csv"]', forecasts=forecasts))["cost"] == pytest.approx(20 * 45)


def test_a_measured_flow_is_read_without_the_redispatch_that_relieved_it(run, portfolio):
    span = "2025-03-03T10:00Z,2025-03-03T11:00Z"
    path = portfolio(
        'data = ["flows.csv", "delivered.csv"]',
        flows=f"interval_start,interval_end,line,flow_mw\n{span},1-2,104\n",
        delivered=f"interval_start,interval_end,participant,bid,delivered_mw\n{span},south,up,30\n{span},north,down,30\n",
    )
    run(path, "2025-03-03T10:00Z")
    assert run(path)["lines"][0]["flow_before_mw"] == pytest.approx(134)


def test_bids_from_outside_join_replace_or_are_refused(run, portfolio):
    span = f"{NOON},2025-03-03T13:00Z"
    outside = (
        "interval_start,interval_end,known_at,bid,participant,bus,change_mw,price_per_mwh\n"
        f"{span},2025-03-03T11:30Z,down,north,1,-100,7\n{span},2025-03-03T11:30Z,up,shop,2,10,20\n"
        f"{span},2025-03-03T11:30Z,up,lost,9,10,1\n{span},2025-03-03T11:55Z,up,late,2,50,1\n"
    )
    result = run(portfolio('data = ["outside.csv"]', outside=outside))
    assert result["cost"] == pytest.approx(30 * 7 + 10 * 20 + 20 * 40)
    assert result["refused"] == {"lost/up": "the grid has no bus 9 in service"}


def test_a_late_meter_reading_corrects_the_payment(run, cli, portfolio, live, tmp_path):
    path = portfolio(redispatch="shortfall_penalty_per_mwh = 11")
    run(path)
    run(path, kind="settlement")
    late = tmp_path / "late.csv"
    span = f"{NOON},2025-03-03T13:00Z"
    late.write_text(
        f"interval_start,interval_end,participant,bid,delivered_mw\n{span},south,up,20\n{span},north,down,35\n"
    )
    cli("ingest", path, late)
    for _ in range(2):
        run(path, kind="settlement")
    first, correction = recorded(live, EntriesPosted, party=OPERATOR)
    assert (first.benefit, first.benefit + correction.benefit) == (-1350, -(30 * 5 + 20 * 40 - 10 * 11))
    assert [row.evidence for row in recorded(live, RedispatchDelivered)[-1].deliveries] == ["metered"] * 2
    assert cli("replay", "--ledger", "live", "--json").json["different"] == 0


def test_prosumers_are_activated_through_a_table_of_factors(run, portfolio, live):
    path = portfolio(
        grid='monitored = [{ branch = [1, 2], wanted_relief_mw = 3 }]\ndistribution = { factors = "factors.csv" }',
        redispatch='prosumers = "prosumers.csv"',
        factors="node,bus,tgdf,tldf\ntown,1,0,0.25\ntown,2,1,0.75\n",
        prosumers="prosumer,aggregator,bus,change_kw,price_per_mwh\na,flex,town,3000,10\nb,flex,town,3000,12\n",
    )
    run(path)
    (activated,) = recorded(live, ProsumersActivated, topic="prosumers", party="flex")
    assert activated.split.change_kw == pytest.approx([3000, 1000])
    assert activated.award.bid.shift_keys == pytest.approx((0.25, 0.75))


HOMES = "home,aggregator,bus,scale,battery_kw,battery_kwh,round_trip_efficiency,initial_kwh\nh,ours,2,1000,5,10,1,7\n"


def test_stored_energy_is_sold_only_once(cli, run, portfolio, live):
    path = portfolio('homes = "homes.csv"', homes=HOMES)
    period = ("--from", NOON, "--to", "2025-03-03T16:00Z")
    (result,) = cli("backtest", path, *period, "--strategy", "auction", "--json").json["results"]
    assert result["benefit"] == pytest.approx(7 * 10)
    for hour in (12, 13, 14):
        run(path, f"2025-03-03T{hour}:00Z")
    assert [ran.power_kw[0] for ran in recorded(live, ActivatedBatteriesRan)] == pytest.approx([5000, 2000])


def test_a_battery_emptier_than_believed_is_paid_for_what_it_gave(run, portfolio, live):
    telemetry = f"interval_start,interval_end,home,stored_kwh\n2025-03-03T11:55Z,{NOON},h,2000\n"
    path = portfolio('homes = "homes.csv"\ndata = ["telemetry.csv"]', homes=HOMES, telemetry=telemetry)
    run(path)
    run(path, kind="settlement")
    (posted,) = recorded(live, EntriesPosted, party="ours")
    assert posted.benefit == Decimal(2 * 10)


def test_the_example_backtests_replays_and_verifies(cli, tmp_path):
    written = example.write(tmp_path)
    period = ("--from", written.start, "--to", written.end)
    (result,) = cli("backtest", written.portfolio, *period, "--strategy", "auction", "--json").json["results"]
    assert result["figures"]["auctions"] > 0 < result["figures"]["uncongested_intervals"]
    assert result["figures"]["remaining_overload_mwh"] == 0 < result["benefit"]
    replayed = cli("replay", "--ledger", result["ledger"], "--json").json
    assert (replayed["runs"] > 48, replayed["different"]) == (True, 0)
    assert cli("verify", "--ledger", result["ledger"], "--json").json["ok"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bids": BIDS + "x,y,7,1,1\n"}, "bids.csv, line 4: grid has no bus 7"),
        ({"bids": BIDS + "up,south,1,1,41\n"}, "bids.csv, line 4: block up has one price_per_mwh"),
        ({"bids": BIDS + "up,south,2,1,40\n"}, "bids.csv, line 4: bid up: a bid names each bus once"),
        ({"bids": BIDS + "x,y,1,,1\n"}, "bids.csv, line 4: change_mw has no value"),
        ({"grid": "monitored = [{ branch = [1, 3] }]"}, "has no branch 1-3"),
        ({"grid": "reference_bus = 5"}, "has no bus 5"),
        ({"top": 'homes = "homes.csv"', "homes": HOMES.replace("ours,2", "ours,8")}, "home h is at bus 8"),
        (
            {
                "grid": 'distribution = { factors = "factors.csv" }',
                "factors": "node,bus,tgdf,tldf\na,1,0.5,1\n",
            },
            "factors.csv, line 2: this node's tgdf does not sum to 1",
        ),
    ],
)
def test_bad_input_is_named(cli, portfolio, settings, message):
    assert message in cli("run", "congestion", portfolio(**settings), "--at", NOON, status=2).err


def test_congestion_is_relieved_on_a_branch_without_reactance(run, portfolio, tmp_path):
    path = portfolio()
    (tmp_path / "grid.m").write_text(two_buses(reactance_pu=0))
    assert run(path)["cost"] == pytest.approx(30 * 45)
