"""The generated community in Flanders, where homes pay for their monthly peak."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from ops.examples import europe
from ops.examples.example import Example

_PORTFOLIO = """\
# An example. The homes, prices, weather, profiles and charging sessions are all generated. The tariff
# has the form of the Flemish capacity tariff, with round rates: take your own from your grid operator.
name = "example-flanders"
market = "europe"
zone = "BE"
strategy = "day-ahead"
homes = "homes.csv"
data = ["generated-*.csv"]

[tariffs.digital-meter]  # charges on top of market prices
import_per_kwh = [  # the network's rate and the levies, which change with the year
  { rate = 0.11, valid_until = 2026-01-01 },
  { rate = 0.115 },
]
daily_charge = 0.05
peak_per_kw_month = 4.5  # EUR 54 a year for each kW of the month's highest quarter-hour
peak_minimum_kw = 2.5
"""


def write(directory: Path) -> Example:
    """Write the example's files. Each home has a 40 A connection."""
    example = europe.write(directory)
    (directory / "estimates.csv").unlink()  # its strategy does not trade on imbalance prices
    homes = pd.read_csv(directory / "homes.csv", dtype=str)
    homes.assign(tariff="digital-meter", import_limit_kw="9.2").to_csv(directory / "homes.csv", index=False)
    example.portfolio.write_text(_PORTFOLIO, encoding="utf-8")
    return replace(example, strategies=("day-ahead",))
