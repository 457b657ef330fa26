"""A small generated portfolio of two aggregators, and ways to change it, run it and read its events."""

from datetime import datetime

import pandas as pd

from ops.examples.nem_data import write_prices, write_profiles
from persistence.ledger.filters import EventFilter

HOMES = """\
home,aggregator,profile,pv_kw,battery_kw,battery_kwh,round_trip_efficiency,initial_kwh,wear_cost_per_mwh
a,north,p1,5,5,10,0.9,5,20
b,north,p2,4,0,0,0.9,0,0
c,south,p2,0,3,7,0.85,1,30
"""

PORTFOLIO = """\
name = "fleet"
market = "nem"
zone = "NSW1"
homes = "homes.csv"
data = ["generated-*.csv"]

[rolling]
horizon = ["1x5min", "12x30min"]
"""


def write_fleet(directory):
    directory.mkdir(exist_ok=True)
    write_prices(directory, datetime(2025, 1, 15), days=1)
    write_profiles(directory, datetime(2025, 1, 12), days=4, count=2)
    (directory / "homes.csv").write_text(HOMES)
    (directory / "portfolio.toml").write_text(PORTFOLIO)
    return directory / "portfolio.toml"


def rewrite(path, change):
    change(pd.read_csv(path)).to_csv(path, index=False)


def events_of(ledger, event_type):
    return ledger.decode(list(ledger.rows(EventFilter(types=[event_type.__name__]))))


def run(cli, fleet, time, kind="rolling"):
    return cli("run", kind, fleet, "--at", f"2025-01-15T{time}", "--json").json
