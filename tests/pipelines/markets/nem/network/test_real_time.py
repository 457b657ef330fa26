"""Homes keep the feeder within its limits under load that no forecast knew, as power-grid-model finds it."""

import pandas as pd
import pytest

from tests.pipelines.exports import exported
from tests.pipelines.markets.nem.network.backtests import NO_MARGINS, NOON, exported_excess


def use_from_noon(directory, load_kw):
    [path] = directory.glob("*profiles.csv")
    profiles = pd.read_csv(path)
    profiles.loc[pd.to_datetime(profiles["interval_start"]) >= NOON.start, "load_kw"] = load_kw
    profiles.to_csv(path, index=False)


def power_by_bus(cli, table, result):
    rows = exported(cli, table, result["ledger"])
    return rows.set_index(["case", "interval_start", "bus"])["p_kw"]


def test_set_points_alone_need_a_margin_for_forecast_errors(backtest, cli, directory):
    use_from_noon(directory, 0.0)
    bare, _ = backtest(*NO_MARGINS, "rolling.follow=set-points")
    padded, _ = backtest(
        "feeder.voltage_margin_pu=0.012", "feeder.loading_margin=0.2", "rolling.follow=set-points"
    )
    assert (bare["figures"]["violations_cleared"], bare["figures"]["violations_actual"]) == (0, 4)
    assert exported_excess(cli, directory, bare["ledger"], "metered-injections")[0] > 1e-3
    assert padded["figures"]["violations_actual"] == 0


@pytest.mark.parametrize(
    "setting", ["rolling.follow=range", "rolling.follow=target", "feeder.reactive_support=true"]
)
def test_secured_ranges_need_no_margin(backtest, cli, directory, setting):
    use_from_noon(directory, 0.0)
    result, _ = backtest(*NO_MARGINS, setting)
    assert exported_excess(cli, directory, result["ledger"], "metered-injections")[0] < 1e-4
    assert result["figures"]["violations_actual"] == 0
    assert 0.5 < result["figures"]["reserve_deliverable_share"] <= 1
    metered = exported(cli, "metering", result["ledger"])
    assert power_by_bus(cli, "metered-injections", result)["energy"].sum() == pytest.approx(
        metered["net_kw"].sum(), abs=0.01
    )
    assert cli("replay", "--ledger", result["ledger"], "--json").json["different"] == 0


def test_a_bus_that_holds_its_target_delivers_what_cleared(backtest, cli, directory):
    use_from_noon(directory, 1.0)

    def off_by_kw(follow):
        result, _ = backtest(*NO_MARGINS, f"rolling.follow={follow}")
        metered, cleared = (
            power_by_bus(cli, table, result)["energy"] for table in ("metered-injections", "injections")
        )
        return (metered - cleared).abs().groupby("bus").max()

    homes = pd.read_csv(directory / "homes.csv")
    with_batteries = homes["bus"][homes["battery_kw"] > 0].unique()
    assert (
        off_by_kw("target")[with_batteries].max()
        < 0.01
        < 1
        < off_by_kw("set-points")[with_batteries].median()
    )
