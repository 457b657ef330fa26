"""A home's limits and inverters, and its car and heating, as backtests deliver them."""

import pandas as pd
import pytest

from tests.pipelines.exports import exported
from tests.pipelines.fleet.portfolios import DAY, best_day, by_hour, write_days

BATTERY = {"battery_kw": 5, "battery_kwh": 10, "round_trip_efficiency": 1, "initial_kwh": 0}
CAR = {"ev_kw": 7, "ev_kwh": 60, "ev_efficiency": 1, "ev_arrival_kwh": 20, "ev_target_kwh": 30}
NOON = by_hour(0, _12_14=1)


@pytest.fixture(params=["europe", "nem"])
def hours(request, cli, tmp_path):
    """Backtests a home, in the NEM from 11:00 to 15:00 only. Outside those hours it must have nothing to do."""

    def run(home, price, **series):
        portfolio = write_days(tmp_path, request.param, home, price, **series)
        period = (f"{DAY}T11:00", f"{DAY}T15:00") if request.param == "nem" else ()
        result = best_day(cli, portfolio, *period)
        return result, exported(cli, "metering", result["ledger"])["net_kw"]

    return run


def test_a_car_and_a_battery_share_the_connection_by_value(hours):
    # Two cheap hours pass 12 kWh. The car needs 10 of them, and the battery sells the other 2.
    home = (
        BATTERY
        | CAR
        | {"ev_arrival": "11:00", "ev_departure": "14:00", "import_limit_kw": 6, "battery_kw": 6}
    )
    result, net_kw = hours(home, by_hour(100, _12_14=10, _15_24=99))
    assert net_kw.min() == pytest.approx(-6)
    assert result["benefit"] == pytest.approx((-12 * 10 + 2 * 100) / 1000, abs=1e-6)
    assert result["figures"]["ev_missed_kwh"] == result["figures"]["beyond_import_limit_kwh"] == 0


@pytest.mark.parametrize(
    ("home", "price", "benefit"),
    [
        ({"pv_kw": 6.6, "pv_kva": 5}, 100, 2 * 5 * 0.1),
        ({"pv_kw": 5}, by_hour(100, _12_13=-400), 5 * 0.1),
        ({"pv_kw": 5, "pv_curtailable": False}, by_hour(100, _12_13=-400), 5 * 0.1 - 5 * 0.4),
        # The battery takes the 3 kW that cannot leave, and gives 5 of those 6 kWh in the last dear hour.
        (BATTERY | {"pv_kw": 8, "export_limit_kw": 5}, by_hour(0, _0_15=100), 15 * 0.1),
    ],
    ids=["inverter", "curtailed", "not-curtailable", "export-limit"],
)
def test_pv_earns_what_its_inverter_and_connection_let_out(hours, home, price, benefit):
    result, net_kw = hours(home, price, pv_per_kw=NOON)
    assert result["benefit"] == pytest.approx(benefit, abs=1e-6) and net_kw.max() == pytest.approx(5)


def test_pv_and_a_battery_share_a_hybrid_inverter(hours):
    home = BATTERY | {"pv_kw": 8, "hybrid_kva": 5}
    result, net_kw = hours(home, by_hour(0, _0_15=100), pv_per_kw=NOON)
    assert result["benefit"] == pytest.approx(15 * 0.1, abs=1e-6) and net_kw.max() == pytest.approx(5)


def test_what_no_plan_can_avoid_is_reported(hours):
    home = CAR | {"ev_arrival": "11:00", "ev_departure": "12:00", "import_limit_kw": 4, "export_limit_kw": 3}
    home |= {"pv_kw": 5, "pv_curtailable": False}
    result, _ = hours(home, 50, pv_per_kw=NOON, load_kw=by_hour(0, _14_15=5.5))
    found = [
        result["figures"][name]
        for name in ("ev_missed_kwh", "beyond_export_limit_kwh", "beyond_import_limit_kwh")
    ]
    assert found == pytest.approx([10 - 4, 2 * 2, 1.5], abs=1e-5)


def test_a_stay_of_ten_minutes_gets_what_ten_minutes_deliver(hours):
    result, _ = hours(CAR | {"ev_kw": 12, "ev_arrival": "11:50", "ev_departure": "12:00"}, 50)
    assert result["figures"]["ev_missed_kwh"] == pytest.approx(10 - 2, abs=1e-5)
    assert result["benefit"] == pytest.approx(-2 * 0.05, abs=1e-6)


def test_a_building_is_heated_before_a_dear_hour_and_stays_warm(hours):
    home = {
        "heat_pump_kw": 3,
        "building_loss_kw_per_c": 0.2,
        "building_mass_kwh_per_c": 5,
        "building_initial_c": 19,
    }
    result, net_kw = hours(home, by_hour(50, _13_14=900))
    steps = len(net_kw) // (24 if len(net_kw) == 96 else 4)
    dear = net_kw[(13 if len(net_kw) == 96 else 2) * steps :][:steps]
    assert dear.tolist() == pytest.approx([0] * steps, abs=1e-6) and net_kw.min() < -1
    assert result["figures"]["cold_degree_hours"] == pytest.approx(0, abs=1e-6)


def test_deep_cycles_are_left_out_where_they_wear_more_than_they_earn(hours):
    # Each quarter of the depth costs 3000 · 5.24e-4 · Δ(depth^2.03): 0.094, 0.291, 0.492 and 0.695 for 2.5 kWh.
    home = BATTERY | {"battery_kw": 10, "initial_kwh": 10, "replacement_cost": 3000}
    result, _ = hours(home, by_hour(0, _12_13=150))
    assert result["by_market"]["wear"] == pytest.approx(-3000 * 5.24e-4 * 0.5**2.03, abs=1e-6)
    assert result["benefit"] == pytest.approx(5 * 0.15 + result["by_market"]["wear"], abs=1e-6)


@pytest.mark.parametrize(
    ("folder", "day", "benefit"),
    [
        ("negative-price-pv", "2023-07-02", 1.0644),
        ("inverter-rating", "2023-06-14", 4.5841),
        ("clipped-pv", "2023-06-14", 5.8909),
    ],
)
def test_homes_on_real_prices_earn_what_a_separate_program_found(cli, shared, folder, day, benefit):
    following = f"{pd.Timestamp(day) + pd.Timedelta(days=1):%Y-%m-%d}"
    result = best_day(cli, shared / "faults" / folder / "portfolio.toml", day, following)
    assert result["benefit"] == pytest.approx(benefit, abs=5e-5)
