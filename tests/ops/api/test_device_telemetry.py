"""Live runs take cars and buildings as they report themselves."""

from datetime import UTC, datetime

import pandas as pd
import pytest

from tests.pipelines.fleet.portfolios import DAY, by_hour, write_days

HOME = {
    "ev_kw": 7, "ev_kwh": 60, "ev_efficiency": 1, "ev_target_kwh": 40, "ev_arrival": "18:00", "ev_departure": "07:00",
    "heat_pump_kw": 3, "building_loss_kw_per_c": 0.2, "building_mass_kwh_per_c": 5, "building_initial_c": 22,
}  # fmt: skip


@pytest.fixture(params=["europe", "nem"])
def told(request, api, cli, tmp_path):
    """The set-points of a dear hour, after one report through the API or in a file."""
    is_nem = request.param == "nem"
    portfolio = write_days(tmp_path, request.param, HOME, by_hour(50, _12_13=900, _20_21=900))
    portfolio.write_text(portfolio.read_text().replace('"day-ahead"', '"flex"'))
    cli("ingest", portfolio)

    def run(hour, in_a_file=False, **report):
        start = pd.Timestamp(f"{DAY}T{hour}:00{'+10:00' if is_nem else '+02:00'}")
        api.now, client = start.to_pydatetime().astimezone(UTC), api.client("aggregator", "street", "a")
        reading = {
            "home": "h",
            "interval_start": (start - pd.Timedelta(minutes=10)).isoformat(),
            "load_kw": 0,
        } | report
        if in_a_file:
            reading["interval_end"] = (start - pd.Timedelta(minutes=5)).isoformat()
            pd.DataFrame([reading]).to_csv(tmp_path / "telemetry.csv", index=False)
            cli("ingest", portfolio, tmp_path / "telemetry.csv")
        else:
            if "ev_leaves_in_minutes" in reading:
                reading["ev_departure"] = (
                    start + pd.Timedelta(minutes=reading.pop("ev_leaves_in_minutes"))
                ).isoformat()
            api.now -= pd.Timedelta(minutes=4)
            answer = client.post("telemetry", json={"resolution_minutes": 5, "readings": [reading]})
            assert answer.status_code == 200 and not answer.json().get("set_aside"), answer.text
        if not is_nem:
            cli("run", "day-ahead", portfolio, "--at", DAY)
        cli("run", "rolling" if is_nem else "imbalance", portfolio, "--at", start.isoformat())
        api.now = datetime.fromtimestamp(start.timestamp() + 295, UTC)
        [set_point] = client.get("set-points").json()["set_points"]
        assert cli("replay", "--json").json["different"] == 0
        return set_point.get("ev_kw", 0), set_point["heat_pump_kw"]

    return run


def test_a_car_that_must_leave_and_a_cold_building_draw_whatever_the_price(told):
    assert told(
        12, ev_plugged_in=True, ev_stored_kwh=20, ev_leaves_in_minutes=60, indoor_c=16
    ) == pytest.approx((-7, -3))


def test_a_car_with_time_and_a_warm_building_wait(told):
    found = told(12, in_a_file=True, ev_plugged_in="on", ev_stored_kwh=20, ev_stay_hours=7, indoor_c=21.5)
    assert found == pytest.approx((0, 0), abs=1e-6)


def test_a_car_that_has_not_come_home_is_not_charged(told):
    assert told(22, ev_plugged_in=False, indoor_c=21.5)[0] == 0
