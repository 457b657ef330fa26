"""Generated portfolios, and requests for them."""

from datetime import UTC, datetime, timedelta

import numpy as np

from ops.examples.feeder import write_feeder
from ops.examples.nem_data import write_prices, write_profiles
from tests.pipelines.markets.nem.fleets import events_of

EVENING = datetime(2025, 1, 15, 8, tzinfo=UTC)  # 18:00 in the NEM
MIDNIGHT = EVENING - timedelta(hours=18)
FIVE_MINUTES = timedelta(minutes=5)
# The European example, and the start of 17 March on its clock.
COMMUNITY, COMMUNITY_MIDNIGHT = "example-europe", datetime(2026, 3, 16, 23, tzinfo=UTC)

_HOMES = """\
home,aggregator,feeder,bus,profile,pv_kw,battery_kw,battery_kwh,initial_kwh,wear_cost_per_mwh
north-home-1,north,f1,1,p1,5,5,10,5,20
north-home-2,north,f2,2,p2,4,4,12,9,25
north-home-3,north,f3,2,p2,4,0,0,0,0
south-home-1,south,f1,2,p2,3,3,7,4,30
south-home-2,south,f3,3,p1,6,5,13,11,15
"""

_PORTFOLIO = """\
name = "{name}"
market = "nem"
zone = "NSW1"
homes = "homes.csv"
data = ["generated-*.csv"]

[rolling]
horizon = ["1x5min", "6x30min"]

"""


def write_nem(directory, name="fleet", feeders=False, more=""):
    """Two aggregators. The feeders are too weak for them."""
    directory.mkdir(exist_ok=True)
    write_prices(directory, datetime(2025, 1, 15), days=1)
    write_profiles(directory, datetime(2025, 1, 14), days=2, count=2)
    (directory / "homes.csv").write_text(_HOMES)
    if feeders:
        more += write_feeder(directory, np.array([1, 2, 3]), np.array([1.0, 1.0, 1.0]))
    (directory / "portfolio.toml").write_text(_PORTFOLIO.format(name=name) + more)
    return directory / "portfolio.toml"


def readings(*rows, minutes=5):
    """Each row is a home, the interval's start, and its values."""
    listed = [{"home": home, "interval_start": start.isoformat(), **values} for home, start, values in rows]
    return {"resolution_minutes": minutes, "readings": listed}


def post(client, path, body, status=200, key="first"):
    answer = client.post(path, json=body, headers={"Idempotency-Key": key} if key else {})
    assert answer.status_code == status, answer.text
    return answer.json()


def get(client, path, status=200, **parameters):
    answer = client.get(path, params=parameters)
    assert answer.status_code == status, answer.text
    return answer.json()


def last_of(ledger, event_type, party):
    return [fact.event for fact in events_of(ledger, event_type) if fact.party == party][-1]
