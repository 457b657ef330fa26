"""Units in a table's headers."""

import pandas as pd
import pytest

from domain.core.errors import InputError
from pipelines.feeds.tabular.units import unit_in_label
from tests.pipelines.feeds.reading import facts, series
from tests.pipelines.feeds.tabular.files import PRICE, net, price_table, rows, warnings


@pytest.mark.parametrize(
    ("label", "target", "unit"),
    [
        ("Active energy Wh (A)", "kW", "Wh"),
        ("Verbrauch [kWh/15min]", "kW", "kWh"),
        ("Load (kWh/h)", "kW", "kW"),
        ("Import T1 K Wh", "kW", "kWh"),
        ("kilo_watt_hours", "kW", "kWh"),
        ("load_k_w", "kW", "kW"),
        ("kWh delivered", "kW", "kWh"),
        ("importKWh", "kW", "kWh"),
        ("power_w_l1", "kW", "W"),
        ("Usage (real energy in kilowatt-hours)", "kW", "kWh"),
        ("Inverter 5kW yield Wh today", "kW", "Wh"),
        ("Load w/o heating", "kW", ""),
        ("Yield Wh/kWp", "kW/kW", "wh/kwp"),
        ("Price ct/kWh incl. VAT", "/MWh", "ct/kWh"),
        ("kWh price", "/MWh", ""),
        ("Battery % full", "kWh", "%"),
        ("Air °F outside", "°C", "°F"),
    ],
)
def test_a_unit_counts_anywhere_in_a_header(label, target, unit):
    assert unit_in_label(label, target) == unit


def test_a_column_with_no_unit_is_not_silently_kw():
    for header, value in (("Grid", 400), ("total_act_energy", 0.25)):
        with pytest.raises(InputError, match="nothing says which unit"):
            net(rows(f"time,{header}", f"{{t}},{value}"), columns={header: "import_kw"})
    assert "taken as kW" in warnings(rows("time,Usage", "{t},0.25"), columns={"Usage": "import_kw"})


def test_prices_that_look_per_kwh_need_a_unit():
    times = pd.date_range("2025-01-01", periods=24, freq="h")
    content = price_table(times, value=lambda _: 0.125)
    with pytest.raises(InputError, match=r"may be per kWh.*Set unit"):
        facts(content, columns=PRICE)
    assert series(content, columns=PRICE, unit="EUR/kWh")[0]["mean"] == 125
    assert series(content.replace("price", "Day-ahead price [ct/kWh]"))[0]["mean"] == 1.25
