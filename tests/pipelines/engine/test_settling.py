"""The four rules of the books, on numbers that can be worked by hand."""

from decimal import Decimal

import pytest

from tests.pipelines.exports import exported_rows
from tests.pipelines.live_fleet import START, STEP


def test_a_change_of_strategy_or_charge_leaves_a_settled_day_alone(local):
    local.run("day-ahead", local.DAY)
    local.read(local.DAY, h1=-1000)
    local.settle()
    before = local.table("statement")
    assert local.amounts("local")["street"] > 0

    local.edit("portfolio.toml", "= 30", "= 60")
    assert not local.settle()["new"]
    local.edit("portfolio.toml", "multi-range", "day-ahead")
    assert not local.settle()["new"]
    assert local.table("statement") == before

    local.read(local.DAY, h1=-2000)
    local.settle()
    # 48 MWh short, and what was bought and sold locally cancels. The charge is still 30.
    assert local.amounts("deviation-charge") == {"street": -1440}
    assert local.amounts("local")["street"] == Decimal(
        next(row for row in before if row["market"] == "local")["amount"]
    )
    local.assert_provable()


def test_a_restatement_applies_a_new_charge_and_says_who_and_why(local):
    local.run("day-ahead", local.DAY)
    local.read(local.DAY, h1=-1000)
    local.settle()
    local.edit("portfolio.toml", "= 30", "= 60")

    done = local.restate(local.DAY, local.NEXT, "--by", "the controller")

    assert float(done["differences"]["street"]["deviation-charge"]) == pytest.approx(-720)
    assert "the controller restated this period" in local.cli("events", "--type", "PeriodRestated").out
    local.edit("portfolio.toml", "= 60", "= 90")
    local.settle()
    assert local.amounts("deviation-charge") == {"street": -1440}
    local.assert_provable()


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        ("2025-01-03T12:00", (), "--from must start a settlement interval, such as 2025-01-04"),
        ("2025-01-03", ("--by", " "), "needs a reason and the name"),
        ("2025-01-04", (), "nothing to restate"),
    ],
)
def test_a_restatement_that_makes_no_sense_is_refused(local, start, options, message):
    local.run("day-ahead", local.DAY)
    assert message in local.restate(start, "2025-01-05", *options, status=2)["error"]
    assert "restated" not in local.cli("events").out


def test_an_interval_whose_run_was_missed_is_reported_and_then_settled(nem):
    nem.bid(0, 10)
    nem.read(0, 5, 10, a=10, b=20, c=-5)

    found = nem.cli("verify", "--json", status=1).json
    assert [(each["party"], each["interval_start"]) for each in found["unsettled"]] == [
        ("north", "2025-01-15T08:05:00Z"),
        ("south", "2025-01-15T08:05:00Z"),
    ]
    nem.settle()

    assert nem.amounts("energy") == {"north": 9, "south": Decimal("-1.5")}
    nem.assert_provable()


def test_readings_from_before_the_first_run_are_history_and_not_money(nem):
    nem.read(0, 5, a=10, b=20, c=-5)
    nem.bid(5)
    nem.settle()
    assert nem.amounts("energy") == {"north": 3, "south": Decimal("-0.5")}


def test_a_european_day_with_no_bid_is_all_imbalance(local):
    local.run("day-ahead", local.DAY)
    local.read(local.NEXT, h1=1000)
    local.settle(local.NEXT)
    assert local.amounts("imbalance", "--from", local.NEXT, "--to", "2025-01-05") == {"street": 24 * 50}


def test_a_settlement_with_nothing_to_settle_says_so(nem):
    assert "nothing to settle" in nem.cli("run", "settlement", nem.path, "--at", nem.DAY).out


def test_money_is_provisional_until_every_meter_has_reported(nem, tmp_path):
    def provisional():
        return {
            row["party"]: row["provisional"] for row in nem.table("statement") if row["market"] == "energy"
        }

    def report():
        nem.cli("report", tmp_path / "report.html")
        return (tmp_path / "report.html").read_text()

    nem.bid(0)
    assert provisional() == {"north": "true", "south": "true"}
    assert "is provisional" in report() and "metered" not in report()

    nem.read(0, a=1, c=1)
    nem.settle()
    assert provisional() == {"north": "true", "south": "false"}
    assert {row["home"]: row["estimated"] for row in nem.table("metering")} == {
        "a": "false",
        "b": "true",
        "c": "false",
    }

    # Even a reading that equals the estimate makes it final.
    nem.read(0, b=next(row["net_kw"] for row in nem.table("metering") if row["home"] == "b"))
    nem.settle()
    assert provisional() == {"north": "false", "south": "false"}
    assert "is provisional" not in report()
    nem.assert_provable()


def test_paper_money_stays_out_of_the_real_statement(fleet, cli):
    fleet.configure({"bid_rules": "nem"})
    starts = [START + number * STEP for number in range(4)]
    for start in starts:
        fleet.write_price(start, 1200)
    fleet.write(
        "meters.csv", "interval_start,home,net_kw", [f"{at},big,{10**n}" for n, at in enumerate(starts)]
    )
    cli("run", "rolling", fleet.path, "--at", START)
    # The second interval is missed before going live, and the fourth after.
    fleet.trade_through("file", drop_directory="out")
    cli("halt", fleet.path)
    fleet.commit_without_sending(starts[2])
    cli("run", "settlement", fleet.path, "--at", "2025-01-15")

    def energy(*options):
        lines = exported_rows(cli, "statement", "--aggregator", "north", "--to", "2025-01-16", *options)
        return next(line["amount"] for line in lines if line["market"] == "energy")

    assert (energy(), energy("--book", "paper")) == ("110.00", "1.10")
    assert "--book paper" in cli("export", "statement").err
    fleet.assert_provable()


def test_a_settled_day_takes_no_bid_that_its_books_could_not_hold(local):
    local.run("day-ahead", local.DAY)
    local.edit("portfolio.toml", "multi-range", "day-ahead")
    local.read(local.NEXT, h1=1)
    local.settle(local.NEXT)
    local.edit("portfolio.toml", '"day-ahead"', '"robust"')
    assert "already settled" in local.run("day-ahead", local.NEXT, status=2)["error"]
    local.edit("portfolio.toml", '"robust"', '"day-ahead"')
    local.run("day-ahead", local.NEXT)
