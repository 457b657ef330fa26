"""A generated energy community behind a congested transformer."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from domain.core.quarter_hours import MARKET_TIMEZONE
from ops.examples import europe_data
from ops.examples.example import Example

_PORTFOLIO = """\
# An example. The homes, prices, weather, profiles and charging sessions are all generated.
name = "example-europe"
market = "europe"
zone = "NL"
strategy = "flex"  # "day-ahead" keeps to the day-ahead schedule
homes = "homes.csv"
data = ["generated-*.csv"]  # ENTSO-E, Elia and NEM12 files can be listed as they come
# Add "estimates.csv", which is generated too, to trade on the grid operator's estimates of the imbalance price.

[community]
imbalance_minutes = 30  # how often the imbalance run is made: 15, 30 or 60
price_rule = "marginal"  # or "paper"
margin_per_mwh = 20  # added to the cost of flexibility offered to the DSO

[dso]  # leave the limits out for a DSO whose messages come from outside
import_limit_kw = 30  # of all the homes together
export_limit_kw = 35
penalty_per_mwh = 100  # for ordered energy that is not delivered
"""

_HOMES = """\
home,aggregator,profile,pv_kw,battery_kw,battery_kwh,initial_kwh,wear_cost_per_mwh,\
ev_kw,ev_kwh,ev_discharge_kw,ev_arrival,ev_departure,ev_driver,\
heat_pump_kw,building_loss_kw_per_c,building_mass_kwh_per_c
h1,street,p1,5,5,10,3,20,,,,,,,,,
h2,street,p2,4,3.6,7,2,20,,,,,,,2.5,0.15,6
h3,street,p3,6,5,13.5,5,25,7.4,60,,18:00,07:30,commuter,,,
h4,street,p4,3,,,,30,11,75,7,17:30,08:00,,3,0.2,8
h5,street,p1,7,6,15,4,15,,,,,,,,,
h6,street,p2,,,,,,3.7,40,,19:00,07:00,,2,0.12,5
"""


def write(directory: Path, day: date = date(2026, 3, 17), history_days: int = 14, seed: int = 0) -> Example:
    """Write the example's files. Its data run from `history_days` before `day` to four days after it."""
    random = np.random.default_rng(seed)
    midnights = pd.date_range(day - timedelta(history_days), day + timedelta(4), tz=MARKET_TIMEZONE)
    starts = pd.date_range(midnights[0], midnights[-1], freq="15min", inclusive="left")
    sun = europe_data.sunshine(random, starts)
    prices = europe_data.prices(random, starts, sun)
    prices.to_csv(directory / "generated-prices.csv")
    europe_data.weather(random, starts).to_csv(directory / "generated-weather.csv")
    europe_data.profiles(random, starts, sun, count=4).to_csv(directory / "generated-profiles.csv")
    europe_data.sessions(random, midnights, "commuter").to_csv(
        directory / "generated-sessions.csv", index=False
    )
    europe_data.estimates(random, prices.loc[midnights[history_days] :]).to_csv(directory / "estimates.csv")
    (directory / "homes.csv").write_text(_HOMES, encoding="utf-8")
    (directory / "portfolio.toml").write_text(_PORTFOLIO, encoding="utf-8")
    return Example(directory / "portfolio.toml", str(day), str(day + timedelta(2)), ("day-ahead", "flex"))
