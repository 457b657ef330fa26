import json

import pytest
import typer
from typer.testing import CliRunner

from domain.core.errors import InputError
from ops.cli.inspect import inspect

app = typer.Typer()
app.command()(inspect)


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.mark.parametrize(
    ("file", "name", "zone", "expected"),
    [
        (
            "aemo/native/PUBLIC_DVD_DISPATCHPRICE_201912010000.zip",
            "energy_price",
            "NSW1",
            [(5, 1440, 46.6142)],
        ),
        ("aemo/native/PRICE_AND_DEMAND_202501_NSW1.csv", "energy_price", "NSW1", [(5, 8928, 83.3364)]),
        ("europe/entsoe-day-ahead-FI-2022.csv", "day_ahead_price", "FI", [(60, 6455, 142.1346)]),
        ("europe/entsoe-day-ahead-FI-2025.csv", "day_ahead_price", "FI", [(15, 35040, 40.4782)]),
        ("europe/entsoe-A44-ES.xml", "day_ahead_price", "ES", [(60, 48, 70.9319), (15, 192, 86.6301)]),
        ("europe/entsoe-A44-DE.xml", "day_ahead_price", "DE-LU", [(60, 48, 69.3090)]),
    ],
)
def test_right_readings_of_real_files(shared, file, name, zone, expected):
    entries = json.loads(run(shared / "data" / file, "--json"))["series"]
    found = [entry for entry in entries if (entry["name"], entry["zone"]) == (name, zone)]
    assert [
        (entry["resolution_minutes"], entry["points"], round(entry["mean"], 4)) for entry in found
    ] == expected


def test_every_real_file_is_understood(shared):
    paths = list((shared / "data").glob("*/**/*.*"))
    assert paths
    for path in paths:
        summary = json.loads(run(path, "--json"))
        assert summary["series"] or summary["documents"], path


def test_a_network_is_counted_and_its_load_summed(shared):
    summary = json.loads(run(shared / "data/networks/case141.m", "--json"))
    assert (summary["buses"], summary["branches"], round(summary["load_mw"], 4)) == (141, 140, 11.9446)


def test_settings_can_be_tried_out(tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text("when,[red]cost\n01.02.2025 00:00,0.1\n01.02.2025 01:00,0.3\n")
    assert "[red]cost" in run(path)
    settings = ("columns.[red]cost=day_ahead_price", "unit=EUR/kWh", "timezone=Europe/Helsinki")
    (entry,) = json.loads(run(path, "--json", *(f"--set={setting}" for setting in settings)))["series"]
    assert (entry["name"], entry["unit"], entry["mean"]) == ("day_ahead_price", "EUR/MWh", 200)
    assert entry["start"] == "2025-01-31T22:00:00Z"


@pytest.mark.parametrize(
    ("setting", "message"),
    [("timzone=UTC", "did you mean 'timezone'"), ("timezone=Mars", "is not a time zone")],
)
def test_a_wrong_setting_is_refused_with_its_cause(tmp_path, setting, message):
    (tmp_path / "any.csv").write_text("a,b\n1,2")
    with pytest.raises(InputError, match=message):
        run(tmp_path / "any.csv", "--set", setting)
