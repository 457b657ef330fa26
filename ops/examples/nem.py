"""A generated fleet on a weak feeder, trading in the NEM."""

import json
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from ops.examples.example import Example
from ops.examples.feeder import write_feeder
from ops.examples.nem_data import REGION, write_prices, write_profiles

DAY = datetime.fromisoformat("2025-01-15")
_HISTORY_DAYS = 7

_NOTE = """\
The portfolio's own strategy, stochastic, keeps energy back for price spikes. On this one day, with one day
of prices to learn from, it earns a little less than elastic and ends with more in store. Compare over weeks."""

_PORTFOLIO = """\
# An example. The homes, the feeder, the profiles and the prices are all generated.
name = "example-nem"
market = "nem"
zone = "{zone}"
strategy = "{strategy}"  # for live runs, and for a backtest that names none
homes = "homes.csv"
# Files, folders or patterns, relative to this file. AEMO's own zips can be listed as they come.
data = {data}

[rolling]
horizon = ["1x5min", "48x30min"]  # the first step is bid; the rest give stored energy its value
fcas = ["1SEC", "6SEC", "60SEC", "5MIN"]
sustain_minutes = 10  # how long a battery must be able to keep up its reserve
contingency_probability = 0.01  # that reserve is called in any one interval

{feeder}"""


def write(
    directory: Path,
    homes: int = 60,
    buses: int = 15,
    profiles: int = 12,
    day: datetime = DAY,
    battery_share: float = 0.6,
    strategy: str = "stochastic",
) -> Example:
    """Write the example's files.

    Its profiles start a week before `day`, which is in market time, and its prices a day before. Both end two days
    after it starts.
    """
    table = generate_homes(homes, buses, profiles, battery_share)
    table.to_csv(directory / "homes.csv", index=False)
    feeder = write_feeder(
        directory, table["bus"].to_numpy(), (table["pv_kw"] + table["battery_kw"]).to_numpy()
    )
    data = [
        *write_prices(directory, day - timedelta(days=1), days=3),
        write_profiles(directory, day - timedelta(days=_HISTORY_DAYS), _HISTORY_DAYS + 2, profiles),
    ]
    portfolio = directory / "portfolio.toml"
    portfolio.write_text(
        _PORTFOLIO.format(zone=REGION, strategy=strategy, data=json.dumps(data), feeder=feeder),
        encoding="utf-8",
    )
    start, end = (f"{day + timedelta(days=days):%Y-%m-%d}" for days in (0, 1))
    return Example(portfolio, start, end, ("inelastic", "elastic", "stochastic"), _NOTE)


def generate_homes(
    count: int, buses: int, profiles: int, battery_share: float = 0.6, seed: int = 0
) -> pd.DataFrame:
    """A homes table of two aggregators, in which every battery differs from every other."""
    random = np.random.default_rng(seed)
    has_battery = random.random(count) < battery_share
    battery_kwh = random.uniform(7, 16, count).round(3) * has_battery
    return pd.DataFrame(
        {
            "home": [f"h{number + 1}" for number in range(count)],
            "aggregator": random.choice(["north", "south"], count),
            "bus": np.arange(count) % buses + 1,
            "profile": [f"p{number % profiles + 1}" for number in random.permutation(count)],
            "pv_kw": random.uniform(3, 8, count).round(2) * (has_battery | (random.random(count) < 0.6)),
            "battery_kw": random.uniform(3.5, 6, count).round(3) * has_battery,
            "battery_kwh": battery_kwh,
            "round_trip_efficiency": random.uniform(0.84, 0.93, count).round(4),
            "initial_kwh": (battery_kwh * random.uniform(0.1, 0.6, count)).round(3),
            "wear_cost_per_mwh": random.uniform(15, 40, count).round(2),
        }
    )
