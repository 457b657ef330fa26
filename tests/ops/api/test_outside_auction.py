"""Bidding in someone else's auction, from its call to the books."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from domain.core.errors import InputError
from domain.core.intervals import ALWAYS
from domain.markets.redispatch.events import AggregatorBidMade, HomesDelivered, NoBidMade, ProsumersActivated
from ops.examples.nem_data import write_prices
from persistence.ledger.ledger import Ledger
from pipelines.live import recording
from pipelines.live.runner import LiveRunner
from pipelines.portfolio.file import load_portfolio
from tests.domain.markets.europe.cases import known_in, write_portfolio
from tests.ops.portfolios import get, post

NOON, HOUR = datetime(2025, 3, 3, 12, tzinfo=UTC), timedelta(hours=1)
AT = ("--at", "2025-03-03T12:00Z")
HOMES = """\
home,aggregator,bus,battery_kw,battery_kwh,initial_kwh,round_trip_efficiency,wear_cost_per_mwh
a,north,7,4,20,10,1,20
b,north,7,6,20,10,1,40
elsewhere,north,9,5,20,10,1,0
"""
CALL = "interval_start,interval_end,line,wanted_relief_mw,bus,relief_per_mw\n"
CALL_AT_NOON = CALL + "2025-03-03T12:00Z,2025-03-03T14:00Z,east,0.004,7,0.5\n"
# The relief takes 8 kW: 4 from home a at 20 + 10 a MWh, and 4 from home b at 40 + 10. So the bid is at 40.


def write(folder, tables="", top='homes = "homes.csv"\ndata = ["calls.csv"]', **files):
    for name, text in ({"homes": HOMES, "calls": CALL_AT_NOON} | files).items():
        (folder / f"{name}.csv").write_text(text)
    path = folder / "portfolio.toml"
    path.write_text(f'name = "bidder"\nmarket = "redispatch"\n{top}\n[auctioneer]\nname = "TSO"\n{tables}\n')
    return path


def recorded(live, event_type, **which):
    return [fact.event for fact in known_in(live, "bidder").between(event_type, ALWAYS, **which)]


def statement(cli, *options):
    lines = cli("export", "statement", *options).rows
    return {(line["party"], line["market"]): float(line["amount"]) for line in lines}


def entries(cli):
    rows = cli("export", "entries").rows
    keys = {(row["party"], row["market"]) for row in rows}
    return {
        key: sum(float(row["amount"]) for row in rows if (row["party"], row["market"]) == key) for key in keys
    }


class Bidder:
    """A portfolio whose bids go over HTTP, on a clock that the test sets."""

    def __init__(self, cli, live, api, path, auctioneer):
        self.live, self.api, self.path, self.auctioneer = live, api, path, auctioneer
        cli("ingest", path)
        self.operator = api.client("operator", "bidder")

    def run(self, kind, now, start=NOON):
        self.api.now = now
        runner = LiveRunner.of(self.live, load_portfolio(self.path), lambda: self.api.now)
        return runner.run(runner.job(kind, start))

    def award(self, now, status=200, **award):
        self.api.now = now
        body = {"market": "congestion", "interval_start": NOON.isoformat(), **award}
        return post(self.operator, "clearings", body, status)


@pytest.fixture
def trading(cli, live, api, tmp_path, counterparty):
    def start(**changes):
        tables = (
            "[redispatch]\nshortfall_penalty_per_mwh = 100\n"
            f'[trading]\ngateway = "http"\n[operations]\ngateway_url = "{counterparty.url}"'
        )
        return Bidder(cli, live, api, write(tmp_path, tables, **changes), counterparty)

    return start


def minutes(count):
    return NOON + timedelta(minutes=count)


def test_a_call_leads_to_a_bid_and_its_award_to_set_points_and_money(cli, live, api, trading, tmp_path):
    bidder, api.now = trading(top='homes = "homes.csv"'), minutes(-60)
    line = {"name": "east", "wanted_relief_mw": 0.004, "relief_per_mw": {"7": 0.5}}
    call = {"interval_start": NOON.isoformat(), "interval_end": (NOON + HOUR).isoformat(), "lines": [line]}
    post(api.client("aggregator", "bidder", "north"), "congestion-calls", call, 403)
    post(api.client("network-operator", "bidder"), "congestion-calls", call)
    assert "made no congestion bid" in bidder.award(minutes(-30), 409, ratio=1)["error"]

    assert bidder.run("congestion", minutes(-25)).all_acknowledged
    [(_, body)] = bidder.auctioneer.posts
    sent = json.loads(body)["submission"]
    assert (sent["bid"]["buses"], sent["bid"]["change_mw"]) == ([7], pytest.approx([0.008]))
    assert sent["bid"]["price_per_mwh"] == pytest.approx(40) and "split" not in sent
    assert not recorded(live, ProsumersActivated, topic="homes")
    post(bidder.operator, "congestion-calls", call, 409, key="late")

    for wrong, cause in [
        ({"accepted_mw": 8}, "the bid allows 0 to 0.008"),
        ({"ratio": 1.5}, "from 0 to 1"),
        ({"ratio": 1, "price_per_mwh": 30}, "the bid allows 40"),
        ({}, "give either"),
    ]:
        assert cause in bidder.award(minutes(-10), 422, **wrong)["error"]
    assert bidder.award(minutes(-10), ratio=0.75, price_per_mwh=200)["new"]
    assert not bidder.award(minutes(-9), ratio=0.75, price_per_mwh=200)["new"]
    bidder.award(minutes(-9), 409, ratio=1)
    api.now = NOON
    set_points = get(bidder.operator, "set-points")["set_points"]
    assert {row["home"]: row["battery_kw"] for row in set_points} == pytest.approx({"a": 3, "b": 3})

    bidder.run("settlement", minutes(61))
    wear = -(3 * 20 + 3 * 40) / 1000
    assert entries(cli) == pytest.approx({("north", "redispatch"): 0.006 * 200, ("north", "wear"): wear})
    (tmp_path / "metered.csv").write_text(
        "interval_start,interval_end,participant,bid,delivered_mw\n2025-03-03T12:00Z,2025-03-03T13:00Z,north,homes,0.005\n"
    )
    cli("ingest", bidder.path, tmp_path / "metered.csv")
    bidder.run("settlement", minutes(90))
    assert statement(cli, "--book", "real")["north", "redispatch"] == pytest.approx(0.005 * 200 - 0.001 * 100)
    [row] = cli("export", "redispatch-awards").rows
    assert (row["evidence"], float(row["payment"]), row["book"]) == ("metered", pytest.approx(0.9), "real")
    assert cli("verify", "--json").json["ok"] and cli("replay", "--json").json["different"] == 0


@pytest.mark.parametrize(("arrives", "share"), [(15, 0.75), (120, 0)])
def test_a_late_award_is_paid_only_for_the_time_that_was_left(cli, trading, monkeypatch, arrives, share):
    bidder = trading()
    bidder.run("congestion", minutes(-25))
    if arrives > 61:
        bidder.run("settlement", minutes(61))
        assert entries(cli) == {}
    monkeypatch.setattr(recording, "utc_now", lambda: minutes(arrives))
    assert cli("award", bidder.path, *AT, "--accepted-mw", "0.008", "--json").json["new"]
    monkeypatch.setattr(recording, "utc_now", lambda: minutes(arrives + 1))
    assert not cli("award", bidder.path, *AT, "--accepted-mw", "0.008", "--json").json["new"]
    assert "another award already" in cli("award", bidder.path, *AT, "--ratio", "0.5", status=2).err
    bidder.award(minutes(arrives), 409, ratio=0.5)
    bidder.run("settlement", minutes(130))
    assert entries(cli)["north", "redispatch"] == pytest.approx(0.008 * (share * 40 - (1 - share) * 100))
    assert cli("replay", "--json").json["different"] == 0


@pytest.mark.parametrize("answered", [True, False])
def test_homes_are_not_offered_again_while_their_bid_is_open(live, trading, answered):
    bidder = trading()
    bidder.run("congestion", minutes(-25))
    if answered:
        bidder.award(minutes(-10), ratio=0)
    bidder.run("congestion", minutes(35), NOON + HOUR)
    assert len(recorded(live, AggregatorBidMade)) == (2 if answered else 1)
    assert len(recorded(live, NoBidMade)) == (0 if answered else 1)
    assert not recorded(live, ProsumersActivated, topic="homes")


def test_a_bid_that_was_rejected_or_late_takes_no_award(trading):
    bidder = trading()
    bidder.auctioneer.replies = [(422, b"unknown unit")]
    assert not bidder.run("congestion", minutes(-25)).all_acknowledged
    assert "no real auctioneer holds this bid" in bidder.award(minutes(-10), 409, ratio=1)["error"]
    with pytest.raises(InputError, match="gate"):
        bidder.run("congestion", minutes(46), NOON + HOUR)


def test_on_paper_the_cheapest_relief_is_accepted_first(cli, tmp_path):
    # Only half of node n2's power reaches bus 7. North's 4 kW give 2 of relief, and south's 8 are needed by half.
    path = write(
        tmp_path,
        'paper_max_price_per_mwh = 100\ndistribution = { factors = "factors.csv" }\n'
        '[redispatch]\nprosumers = "offers.csv"',
        top='data = ["calls.csv"]',
        factors="node,bus,tgdf,tldf\nn1,7,1,1\nn2,7,0.5,0.5\nn2,8,0.5,0.5\n",
        offers="prosumer,aggregator,bus,change_kw,price_per_mwh\np,north,n1,4,50\nq,south,n2,16,30\nr,west,n1,8,101\n",
    )
    period = ("--from", "2025-03-03T11:00Z", "--to", "2025-03-03T13:00Z", "--strategy", "auction", "--json")
    [result] = cli("backtest", path, *period).json["results"]
    assert result["by_aggregator"] == pytest.approx({"north": 0.004 * 50, "south": 0.008 * 30})
    assert result["benefit"] == pytest.approx(0.44)
    assert result["figures"] == {"congestion_bids": 3, "congestion_awards": 2}


def test_a_paper_bid_takes_no_posted_award_and_no_call_means_no_bid(cli, tmp_path):
    path = write(tmp_path)
    assert cli("run", "congestion", path, *AT, "--json").json["called"]
    assert "no real auctioneer" in cli("award", path, *AT, "--ratio", "1", status=2).err
    uncalled = cli("run", "congestion", path, "--at", "2025-03-03T14:00Z", "--json").json
    assert (uncalled["called"], uncalled["submissions"], uncalled["cost"]) == (False, [], 0)


@pytest.mark.parametrize("market", ["europe", "nem"])
def test_homes_that_trade_in_another_market_deliver_their_award(cli, database, tmp_path, market):
    homes = "home,aggregator,bus,battery_kw,battery_kwh,initial_kwh,profile\nh,north,7,2,20,10,p\n"
    path = write_portfolio(tmp_path, homes=homes, tables='[auctioneer]\nname = "TSO"')
    text, period = (
        path.read_text().replace("data = [", 'data = ["calls.csv", '),
        ("2024-01-10", "2024-01-11", "flex"),
    )
    if market == "nem":
        write_prices(tmp_path, datetime(2024, 1, 10), days=1)
        (tmp_path / "homes.csv").write_text(homes.replace(",p\n", ",\n"))
        text = 'name = "street"\nmarket = "nem"\nzone = "NSW1"\nhomes = "homes.csv"\n'
        text += 'data = ["calls.csv", "generated-*.csv"]\n[rolling]\nhorizon = ["1x5min", "2x30min"]\n'
        text += '[auctioneer]\nname = "TSO"'
        period = "2024-01-10T08:30Z", "2024-01-10T10:00Z", "elastic"
    path.write_text(text)
    (tmp_path / "calls.csv").write_text(CALL + "2024-01-10T09:00Z,2024-01-10T10:00Z,east,0.001,7,1\n")
    options = [part for pair in zip(("--from", "--to", "--strategy"), period, strict=True) for part in pair]
    [result] = cli("backtest", path, *options, "--json").json["results"]
    known = known_in(Ledger.open(database, result["ledger"]))
    [activated], [delivered] = (
        known.between(ProsumersActivated, ALWAYS, topic="homes"),
        known.between(HomesDelivered, ALWAYS),
    )
    assert (activated.event.award.charged_mw, delivered.event.share) == pytest.approx((0.001, 1))
    assert result["by_market"]["redispatch"] == pytest.approx(activated.event.award.cost_per_hour)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"tables": '[grid]\ncase = "grid.m"'}, "not both"),
        ({"tables": '[redispatch]\nbids = "bids.csv"'}, "cannot go with [auctioneer]"),
        (
            {"calls": CALL_AT_NOON + CALL_AT_NOON.splitlines()[1].replace("0.004", "5")},
            "line 3: this line's wanted",
        ),
    ],
)
def test_contradictions_are_refused(cli, tmp_path, changes, cause):
    assert cause in cli("ingest", write(tmp_path, **changes), status=2).err
