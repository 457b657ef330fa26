"""Tariffs in plans, in the books and in each home's bill, against worked numbers."""

import pandas as pd
import pytest

from domain.assets.events import PeaksAllowed
from tests.pipelines.exports import exported
from tests.pipelines.fleet.portfolios import DAY, NEXT_DAY, best_day, by_hour, write_days
from tests.pipelines.markets.nem.fleets import events_of

BATTERY = {"battery_kw": 5, "battery_kwh": 10, "round_trip_efficiency": 1, "initial_kwh": 0, "tariff": "t"}
HOURS = {"europe": (), "nem": (f"{DAY}T11:00", f"{DAY}T15:00")}
markets = pytest.mark.parametrize("market", HOURS)


@markets
def test_a_spread_smaller_than_the_tariff_is_not_traded_but_the_homes_own_load_is_shifted(
    cli, tmp_path, market
):
    price, load_kw = by_hour(80, _0_12=81, _12_13=20, _13_15=90), by_hour(0, _14_15=2)
    portfolio = write_days(
        tmp_path, market, BATTERY, price, load_kw, tables="[tariffs.t]\nimport_per_kwh = 0.1"
    )
    result = best_day(cli, portfolio, *HOURS[market])
    assert result["by_market"]["tariff"] == pytest.approx(-2 * 0.1, abs=1e-6)
    assert result["benefit"] == pytest.approx(-2 * 0.02 - 2 * 0.1, abs=1e-6)

    [bill] = exported(cli, "bills", result["ledger"]).to_dict("records")
    assert (bill["import_kwh"], bill["market_cost"], bill["import_charge"], bill["bill"]) == (
        2,
        0.04,
        0.2,
        0.24,
    )
    assert (bill["market_cost_without"], bill["bill_without"], bill["saving"]) == (0.18, 0.38, 0.14)
    assert cli("replay", "--ledger", result["ledger"], "--json").json["different"] == 0
    assert cli("verify", "--ledger", result["ledger"], "--json").json["ok"]


@markets
def test_rates_follow_the_hour_weekday_season_and_dates_of_effect(cli, tmp_path, market):
    tables = """[tariffs.t]
        import_per_kwh = [
          { rate = 9, days = ["sat", "sun"] }, { rate = 9, months = [1] }, { rate = 9, valid_from = 2024-06-13 },
          { rate = 9, valid_until = 2024-06-12 }, { rate = 9, except_on = [2024-06-12] },
          { rate = 0.3, hours = "14:00-15:00", days = ["wed"], months = [6], valid_from = 2024-06-12 }, { rate = 0.1 },
        ]
        export_per_kwh = { rate = 0.02, hours = "12:00-13:00" }
        daily_charge = 0.6
    """
    load_kw, sun = by_hour(0, _11_12=1, _14_15=2), by_hour(0, _12_14=1)
    portfolio = write_days(tmp_path, market, {"pv_kw": 3, "tariff": "t"}, 50, load_kw, sun, tables)
    daily = 0.6 * (4 / 24 if market == "nem" else 1)
    found = best_day(cli, portfolio, *HOURS[market])["by_market"]["tariff"]
    assert found == pytest.approx(-(0.1 + 2 * 0.3 + 3 * 0.02 + daily), abs=1e-6)


@markets
def test_pv_is_curtailed_when_the_export_charge_exceeds_the_price(cli, tmp_path, market):
    home, tables = {"pv_kw": 3, "tariff": "t"}, "[tariffs.t]\nexport_per_kwh = 0.03"
    portfolio = write_days(
        tmp_path, market, home, by_hour(50, _12_13=20), by_hour(0, _12_14=1), by_hour(0, _12_14=1), tables
    )
    assert best_day(cli, portfolio, *HOURS[market])["benefit"] == pytest.approx(2 * (0.05 - 0.03), abs=1e-6)


@markets
def test_a_battery_shaves_the_monthly_peak_and_the_period_pays_its_part(cli, tmp_path, market):
    # 8 kWh fall due in an hour. The battery can give 5 kW of that, and has time to charge below the 3 kW left.
    tables = "[tariffs.t]\npeak_per_kw_month = 6\npeak_minimum_kw = 2.5"
    portfolio = write_days(
        tmp_path, market, BATTERY, by_hour(50, _0_11=51, _15_24=49), by_hour(0, _14_15=8), tables=tables
    )
    result, share = best_day(cli, portfolio, *HOURS[market]), (4 if market == "nem" else 24) / 720
    [bill] = exported(cli, "bills", result["ledger"]).to_dict("records")
    assert (bill["peak_kw"], bill["peak_kw_without"]) == pytest.approx((3, 8), abs=2e-3)
    assert result["by_market"]["peak-charge"] == pytest.approx(-6 * 3 * share, rel=1e-3)
    assert bill["peak_charge_without"] == round(6 * 8 * share, 2)


@markets
def test_a_late_reading_corrects_the_tariff_and_the_peak_and_a_new_rate_does_not(cli, tmp_path, market):
    tables = "[tariffs.t]\nimport_per_kwh = 0.1\npeak_per_kw_month = 6"
    portfolio = write_days(tmp_path, market, {"tariff": "t"}, 50, 1.0, tables=tables)
    if market == "nem":
        hours, offset, minutes = 0.25, "+10:00", 5
        for minute in ("00", "05", "10"):
            cli("run", "rolling", portfolio, "--at", f"{DAY}T12:{minute}")
    else:
        hours, offset, minutes = 24, "+02:00", 15
        cli("run", "day-ahead", portfolio, "--at", DAY)

    def settled():
        cli("run", "settlement", portfolio, "--at", DAY)
        entries = exported(cli, "entries")
        return entries.groupby("market")["amount"].sum()[["tariff", "peak-charge"]].tolist(), entries

    amounts, entries = settled()
    assert amounts == pytest.approx([-0.1 * hours, -6 * hours / 720], abs=1e-7)
    assert entries[entries["market"].isin(["tariff", "peak-charge"])]["provisional"].all()

    portfolio.write_text(portfolio.read_text().replace("0.1\n", "0.5\n").replace("= 6", "= 60"))
    starts = pd.date_range(f"{DAY}T12:00{offset}", periods=3, freq=f"{minutes}min", name="interval_start")
    pd.DataFrame({"home": "h", "net_kw": -4.0}, starts).to_csv(tmp_path / "meter.csv")
    cli("ingest", portfolio, tmp_path / "meter.csv")
    more_kwh = 3 * 3 * minutes / 60
    assert settled()[0] == pytest.approx([-0.1 * (hours + more_kwh), -6 * 4 * hours / 720], abs=1e-7)
    # The home has no device, so it would have drawn what its meter shows, whatever its profile says.
    [bill] = exported(cli, "bills").to_dict("records")
    for line in ("import_kwh", "import_charge", "peak_charge"):
        assert bill[f"{line}_without"] == bill[line] > 0
    assert cli("replay", "--json").json["different"] == 0 and cli("verify", "--json").json["ok"]


def test_a_higher_peak_later_in_the_month_is_charged_for_the_days_before_too(cli, tmp_path):
    portfolio = write_days(
        tmp_path, "europe", {"tariff": "t"}, 50, 1.0, tables="[tariffs.t]\npeak_per_kw_month = 6"
    )
    profile = pd.read_csv(tmp_path / "profile.csv")
    profile.loc[profile["interval_start"].str.startswith(f"{NEXT_DAY} 18:15"), "load_kw"] = 5
    profile.to_csv(tmp_path / "profile.csv", index=False)
    entries = exported(cli, "entries", best_day(cli, portfolio, DAY, "2024-06-14")["ledger"])
    assert entries[entries["market"] == "peak-charge"]["amount"].tolist() == pytest.approx([-0.2, -1.8])


def test_a_new_south_wales_tariff_follows_summer_time(cli, fleet_in_january):
    result = best_day(cli, fleet_in_january, "2025-01-15T13:30", "2025-01-15T14:30")
    entries = exported(cli, "entries", result["ledger"])
    charged = entries[(entries["market"] == "tariff") & (entries["amount"] != 0)]
    assert pd.to_datetime(charged["interval_start"]).min() == pd.Timestamp("2025-01-15T15:00+11:00")


@pytest.fixture
def fleet_in_january(tmp_path):
    tables = '[tariffs.t]\nimport_per_kwh = { rate = 0.2, hours = "15:00-21:00" }'
    portfolio = write_days(tmp_path, "nem", {"tariff": "t"}, 50, 1.0, tables=tables)
    for path in (tmp_path / "prices.csv", tmp_path / "profile.csv"):
        path.write_text(
            path.read_text().replace("2024-06-1", "2025-01-1").replace("-11 ", "-15 ").replace("-12 ", "-16 ")
        )
    return portfolio


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ("", ["homes.csv, line 2", "[tariffs.t]"]),
        ("[tariffs.t]\nimport_per_kw = 0.1", ["tariffs.t", "import_per_kw"]),
        ('[tariffs.t]\nimport_per_kwh = "cheap"', ["tariffs.t.import_per_kwh", "a number"]),
        ('[tariffs.t]\nimport_per_kwh = [{ rate = 1, hours = "3pm-9pm" }]', ["hours", "15:00-21:00"]),
        ('[tariffs.t]\ntimezone = "Sydney"', ["timezone", "Australia/Sydney"]),
    ],
)
def test_a_bad_tariff_is_refused_by_its_place_and_cause(cli, live, tmp_path, tables, words):
    error = cli("ingest", write_days(tmp_path, "europe", {"tariff": "t"}, 50, tables=tables), status=2).err
    assert all(word in " ".join(error.split()) for word in words), error
    assert live.head()[0] == 0


def test_explain_does_not_take_a_tariff_or_a_car_for_the_value_of_stored_energy(cli, tmp_path):
    home = BATTERY | {"ev_kw": 7, "ev_kwh": 60, "ev_arrival": "10:00", "ev_departure": "17:00"}
    portfolio = write_days(tmp_path, "nem", home, 50, tables="[tariffs.t]\nimport_per_kwh = 0.1")
    cli("run", "rolling", portfolio, "--at", f"{DAY}T12:00")
    said = " ".join(cli("explain", "--at", f"{DAY}T12:00").out.split())
    assert "7.00 kW of cars and heat pumps is offered at 50.00/MWh" in said
    assert "5.00 kW of batteries and PV, in homes with a tariff" in said and "put in store" not in said


# At this rate, a peak of 1 kW in June costs 1 an hour.
PEAK = "[tariffs.t]\npeak_per_kw_month = 720"


def write_homes(folder, *rows):
    homes = pd.DataFrame([{"home": "h", "aggregator": "a", "profile": "p"} | row for row in rows])
    homes.to_csv(folder / "homes.csv", index=False)


def test_a_home_pays_for_its_peak_only_while_its_tariff_charges_for_one(cli, tmp_path):
    tables = f"{PEAK}\n[tariffs.later]\npeak_per_kw_month = {{ rate = 720, valid_from = {NEXT_DAY} }}"
    portfolio = write_days(tmp_path, "europe", {}, 50, 1.0, tables=tables)
    write_homes(
        tmp_path,
        *(
            {"home": "leaves", "tariff": "t", "member_until": NEXT_DAY},
            {"home": "leaves", "member_from": NEXT_DAY},
        ),
        *(
            {"home": "joins", "member_until": NEXT_DAY},
            {"home": "joins", "tariff": "t", "member_from": NEXT_DAY},
        ),
        {"home": "waits", "tariff": "later"},
        {"home": "stays", "tariff": "t"},
    )
    bills = exported(cli, "bills", best_day(cli, portfolio, DAY, "2024-06-14")["ledger"]).set_index("home")
    for column in ("peak_charge", "peak_charge_without"):
        assert bills[column].to_dict() == {"leaves": 24, "joins": 24, "waits": 24, "stays": 48}


@pytest.mark.parametrize(
    ("before", "after", "intervals_charged", "after_restating"),
    [("", "t", 2 + 2, 6), ("t", "renamed", 3 + 2, 6), ("t", "", 1, 0)],
)
def test_a_tariff_can_be_added_renamed_or_removed_within_a_day(
    cli, tmp_path, before, after, intervals_charged, after_restating
):
    def configure(name, *homes):
        tables = PEAK.replace(".t]", f".{name}]") + "\npeak_minimum_kw = 1" if name else ""
        portfolio = write_days(tmp_path, "nem", {}, 50, 1.0, tables=tables)
        write_homes(tmp_path, *({"home": home, "tariff": name} for home in homes))
        return portfolio

    def charged():
        return -exported(cli, "entries").groupby("market")["amount"].sum()["peak-charge"]

    cli("run", "rolling", configure(before, "h"), "--at", f"{DAY}T12:00")
    portfolio = configure(after, "h", "newcomer")
    for minute in ("05", "10"):
        cli("run", "rolling", portfolio, "--at", f"{DAY}T12:{minute}")
    assert not exported(cli, "bills")[["peak_charge", "peak_charge_without"]].any(axis=None)
    cli("run", "settlement", portfolio, "--at", DAY)
    assert charged() == pytest.approx(intervals_charged / 12, abs=1e-6)

    restate = ("restate", portfolio, "--from", DAY, "--to", NEXT_DAY, "--reason", "a new contract")
    assert "Waiting" not in cli(*restate).out
    assert exported(cli, "bills")["peak_charge"].sum() == pytest.approx(intervals_charged / 12, abs=0.011)
    assert "Waiting" not in cli(*restate, "--homes", "--settings").out
    assert charged() == pytest.approx(after_restating / 12, abs=1e-6)
    assert cli("replay", "--json").json["different"] == 0


def test_bills_say_what_is_missing_when_only_the_homes_were_restated(cli, tmp_path):
    cli("run", "rolling", write_days(tmp_path, "nem", {}, 50, 1.0), "--at", f"{DAY}T12:00")
    portfolio = write_days(tmp_path, "nem", {"tariff": "t"}, 50, 1.0, tables=PEAK)
    said = cli("restate", portfolio, "--from", DAY, "--to", NEXT_DAY, "--reason", "late", "--homes").out
    assert "restate the settings too" in " ".join(said.split())
    assert "restate the settings too" in " ".join(cli("export", "bills", status=1).err.split())


def test_a_home_that_moves_to_a_peak_tariff_within_a_day_is_given_an_allowance(cli, tmp_path):
    portfolio = write_days(tmp_path, "nem", {}, 50, 2.0, tables=PEAK)
    moves = f"{DAY}T12:05"
    write_homes(
        tmp_path, {"member_until": moves}, {"member_from": moves, "tariff": "t"}, {"home": "g", "tariff": "t"}
    )
    for minute in ("00", "05", "10"):
        cli("run", "rolling", portfolio, "--at", f"{DAY}T12:{minute}")
    events = exported(cli, "events")
    assert events[events["type"] == "PeaksAllowed"]["known_at"].str[11:16].tolist() == ["02:00", "02:05"]


def test_a_large_fleet_gets_its_allowances_over_several_runs(cli, live, tmp_path, monkeypatch):
    monkeypatch.setattr("pipelines.markets.nem.bidding._ALLOWANCES_A_RUN", 1)
    portfolio = write_days(
        tmp_path, "nem", {}, 50, by_hour(0, _14_15=8), tables="[tariffs.t]\npeak_per_kw_month = 6"
    )
    homes = [
        BATTERY | {"home": "none", "tariff": ""},
        BATTERY | {"home": "large"},
        BATTERY | {"home": "small", "battery_kw": 2},
    ]
    pd.DataFrame(homes).assign(aggregator="a", profile="p").to_csv(tmp_path / "homes.csv", index=False)
    for minute in ("00", "05", "10"):
        cli("run", "rolling", portfolio, "--at", f"{DAY}T11:{minute}")
    first, second = (fact.event.allowance_kw.tolist() for fact in events_of(live, PeaksAllowed))
    assert first == pytest.approx([0, 3, float("nan")], nan_ok=True) and second == pytest.approx([0, 3, 6])
