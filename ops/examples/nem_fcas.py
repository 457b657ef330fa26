"""A generated fleet that bids FCAS only, as the NEM's real fleets of homes do."""

import json
from datetime import timedelta
from pathlib import Path

from ops.examples.example import Example
from ops.examples.nem import DAY, generate_homes
from ops.examples.nem_data import REGION, write_prices, write_profiles

_KINDS_OF_HOME, _HOMES_OF_A_KIND, _PROFILES = 12, 100, 4

_PORTFOLIO = """\
# An example. The homes, the registration, the profiles and the prices are all generated.
name = "example-nem-fcas"
market = "nem"
zone = "{zone}"
strategy = "stochastic"
homes = "homes.csv"  # each row stands for {scale} homes
# For live trading, also list the folder in which AEMO's dispatch files for your unit arrive.
data = {data}

[rolling]
bid_rules = "nem"  # one unit, whole MW, and ten prices fixed a day ahead
fcas = ["6SEC", "60SEC", "5MIN"]

[nem_rules]
scheduled = false  # energy is not bid, and settles at the spot price

[nem_rules.units.vpp]  # what AEMO has registered for the aggregator `vpp`
loss_factor = 0.98
fcas.raise_6sec = {{ max_mw = 3 }}
fcas.raise_60sec = {{ max_mw = 4 }}
fcas.raise_5min = {{ max_mw = 4 }}
fcas.lower_6sec = {{ max_mw = 3 }}
fcas.lower_60sec = {{ max_mw = 4 }}
fcas.lower_5min = {{ max_mw = 4 }}
# Before you trade, give each service's ten prices as AEMO now holds them:
# standing_prices.raise_6sec = [0, 0.5, 1, 2, 4, 8, 20, 100, 1000, 15000]

# To bid for real:
# [trading]
# gateway = "aemo"
# [operations]
# gateway_url = "https://AEMO-HOST/NEMWholesale/bidding/v1"
# participant_id = "MYVPP"
# units = {{ vpp = "MYVPPN1" }}
"""


def write(directory: Path) -> Example:
    """Write the example's files. Its prices start early enough for the first day's bands to be chosen from them."""
    homes = generate_homes(_KINDS_OF_HOME, 1, _PROFILES, battery_share=1.0).drop(columns="bus")
    homes.assign(aggregator="vpp", scale=_HOMES_OF_A_KIND).to_csv(directory / "homes.csv", index=False)
    first_day = DAY - timedelta(days=4)
    data = [*write_prices(directory, first_day, days=6), write_profiles(directory, first_day, 6, _PROFILES)]
    portfolio = directory / "portfolio.toml"
    text = _PORTFOLIO.format(zone=REGION, scale=_HOMES_OF_A_KIND, data=json.dumps(data))
    portfolio.write_text(text, encoding="utf-8")
    return Example(portfolio, f"{DAY:%Y-%m-%d}", f"{DAY + timedelta(days=1):%Y-%m-%d}", ("stochastic",))
