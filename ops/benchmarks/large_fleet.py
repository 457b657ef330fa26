"""A generated fleet of any size, on feeders of 141 buses. Its homes have no profiles: each sends telemetry."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from domain.assets.homes import Homes
from domain.core.events import Fact
from domain.core.input_events import SeriesPublished
from domain.core.intervals import Interval
from domain.core.nem_time import MARKET_TIME
from ops.examples.feeder import write_feeder
from ops.examples.nem import DAY, generate_homes
from ops.examples.nem_data import REGION, write_prices
from ops.examples.nem_tariffs import TARIFFS, with_tariffs_and_cars
from persistence.ledger.ledger import Ledger
from pipelines.portfolio.file import load_portfolio
from pipelines.portfolio.ingestion import ingest
from pipelines.portfolio.inputs import PortfolioInputs

HOMES_PER_FEEDER = 1430
HOMES_PER_REQUEST = 5000
NOON: datetime = (DAY + timedelta(hours=12)).replace(tzinfo=MARKET_TIME)

_LOAD_BUSES = 140
_PORTFOLIO = """\
name = "{name}"
market = "nem"
zone = "{zone}"
homes = "homes.csv"
data = ["generated-*.csv"]

{feeder}"""


def record_fleet(
    ledger: Ledger, directory: Path, count: int, *, whole_homes: bool = False
) -> PortfolioInputs:
    """Every home has a battery unlike any other's, and every feeder is its own and too weak for its homes."""
    directory.mkdir()
    homes = generate_homes(count, _LOAD_BUSES, profiles=1, battery_share=1.0).drop(columns="profile")
    homes["feeder"] = [f"f{number // HOMES_PER_FEEDER}" for number in range(count)]
    (with_tariffs_and_cars(homes) if whole_homes else homes).to_csv(directory / "homes.csv", index=False)
    for seed, (name, own) in enumerate(homes.groupby("feeder")):
        (directory / str(name)).mkdir()
        peak_kw = (own["pv_kw"] + own["battery_kw"]).to_numpy()
        table = write_feeder(directory / str(name), own["bus"].to_numpy(), peak_kw, seed)
    table = table.replace('"buses.csv', '"{feeder}/buses.csv').replace('"lines.csv', '"{feeder}/lines.csv')
    write_prices(directory, DAY - timedelta(days=1), days=3)
    path = directory / "portfolio.toml"
    path.write_text(
        _PORTFOLIO.format(name=directory.name, zone=REGION, feeder=table + whole_homes * f"\n{TARIFFS}"),
        encoding="utf-8",
    )
    inputs = PortfolioInputs(load_portfolio(path))
    ingest(ledger, inputs, inputs.listed())
    return inputs


def telemetry(party: str, homes: Homes, interval: Interval) -> Iterator[Fact[SeriesPublished]]:
    """As the API records it: one event for each request."""
    random = np.random.default_rng([int(interval.start.timestamp()), len(homes)])
    hours_from_noon = ((interval.start - NOON) / timedelta(hours=1) + 12) % 24 - 12
    sun = max(np.cos(hours_from_noon / 13 * np.pi), 0.0) * 0.85
    values = np.round(
        [
            random.lognormal(-0.6, 0.5, len(homes)),
            homes.pv_kw * sun * random.uniform(0.8, 1, len(homes)),
            homes.initial_kwh,
        ],
        3,
    )
    for first in range(0, len(homes), HOMES_PER_REQUEST):
        rows = slice(first, first + HOMES_PER_REQUEST)
        published = SeriesPublished(
            feed="telemetry",
            names=("load_kw", "pv_kw", "stored_kwh"),
            subjects=homes.home[rows],
            step_minutes=round(interval.minutes),
            values=values[:, rows, None],
        )
        yield Fact(published, interval, interval.end, party)
