"""Generated Australian homes with cars, on two network tariffs."""

import json
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from ops.examples.example import Example
from ops.examples.nem import DAY, generate_homes
from ops.examples.nem_data import REGION, write_prices, write_profiles

_HOMES, _PROFILES, _HISTORY_DAYS = 8, 4, 7

TARIFFS = """\
# Charges on top of market prices, by the local clock. The first rate that applies counts.
[tariffs.two-way]  # time of use, with a charge on midday export and a reward for evening export
import_per_kwh = [
  { rate = 0.26, hours = "15:00-21:00", months = [11, 12, 1, 2, 3, 6, 7, 8] },
  { rate = 0.05 },
]
export_per_kwh = [
  { rate = 0.012, hours = "10:00-15:00", valid_from = 2024-07-01 },
  { rate = -0.023, hours = "16:00-21:00", valid_from = 2024-07-01 },
]
daily_charge = 0.55

[tariffs.demand]  # a low rate, and a charge on the month's highest half-hour of a working afternoon
import_per_kwh = 0.025
daily_charge = 0.5
peak_per_kw_month = [
  { rate = 10.0, hours = "15:00-21:00", days = ["mon", "tue", "wed", "thu", "fri"], except_on = [2025-01-27] },
]
peak_minutes = 30
"""

_PORTFOLIO = """\
# An example. The homes, profiles and prices are generated. The tariffs have the form of
# New South Wales network tariffs, with made-up rates.
name = "example-nem-tariffs"
market = "nem"
zone = "{zone}"
strategy = "stochastic"
homes = "homes.csv"
data = {data}

{tariffs}"""


def with_tariffs_and_cars(homes: pd.DataFrame) -> pd.DataFrame:
    """The two tariffs in turn, a car at every third home, and a single-phase connection."""
    number = np.arange(len(homes))
    return homes.assign(
        tariff=np.where(number % 2, "demand", "two-way"),
        import_limit_kw=14.5,
        export_limit_kw=5,
        ev_kw=np.where(number % 3, np.nan, 7.4),
        ev_kwh=np.where(number % 3, np.nan, 50 + number % 30),
    )


def write(directory: Path) -> Example:
    """Write the example's files."""
    homes = (
        generate_homes(_HOMES, 1, _PROFILES, battery_share=0.8).drop(columns="bus").assign(aggregator="vpp")
    )
    with_tariffs_and_cars(homes).to_csv(directory / "homes.csv", index=False)
    data = [
        *write_prices(directory, DAY - timedelta(days=1), days=3),
        write_profiles(directory, DAY - timedelta(days=_HISTORY_DAYS), _HISTORY_DAYS + 2, _PROFILES),
    ]
    portfolio = directory / "portfolio.toml"
    portfolio.write_text(
        _PORTFOLIO.format(zone=REGION, data=json.dumps(data), tariffs=TARIFFS), encoding="utf-8"
    )
    return Example(portfolio, f"{DAY:%Y-%m-%d}", f"{DAY + timedelta(days=1):%Y-%m-%d}", ("stochastic",))
