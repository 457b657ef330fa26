"""A made-up NEM portfolio of two aggregators, and a clock that the test sets."""

import json
import time
from datetime import datetime, timedelta

from domain.core.intervals import ALWAYS
from domain.core.known import Known
from persistence.ledger.sources import Snapshot
from persistence.signing.verification import verify_ledger
from pipelines.audit.replay import replay_ledger
from pipelines.engine.executor import decide
from pipelines.live.recording import commit_first
from pipelines.live.runner import LiveRunner
from pipelines.portfolio.file import load_portfolio
from pipelines.portfolio.ingestion import ingest
from pipelines.portfolio.inputs import PortfolioInputs

START = datetime.fromisoformat("2025-01-15T18:00+10:00")
STEP = timedelta(minutes=5)

_HOMES = """\
home,aggregator,scale,battery_kw,battery_kwh,initial_kwh,wear_cost_per_mwh
big,north,1000,5,10,6,10
small,south,500,4,10,6,10
other,south,500,2,5,3,20
"""


def toml_tables(**tables):
    def value(setting):
        if isinstance(setting, dict):
            return "{" + ", ".join(f"{key} = {json.dumps(each)}" for key, each in setting.items()) + "}"
        return json.dumps(setting)

    return "".join(
        f"[{name}]\n" + "".join(f"{key} = {value(each)}\n" for key, each in table.items())
        for name, table in tables.items()
    )


def eventually(condition, seconds=120, pause_seconds=0.1):
    ends_at_s = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < ends_at_s, "it never happened"
        time.sleep(pause_seconds)
    return found


class Fleet:
    def __init__(self, ledger, directory, start=START):
        self.ledger, self.directory, self.start = ledger, directory, start
        self.path = directory / "portfolio.toml"
        self.moment = start - timedelta(minutes=2)
        (directory / "homes.csv").write_text(_HOMES)
        (directory / "data").mkdir()
        # Dear now and cheap later, so that a battery which follows its bid discharges.
        half_hour = start - timedelta(minutes=start.minute % 30)
        forecast = [
            f"{self._aemo(start - timedelta(minutes=20))},{self._aemo(half_hour + n * 6 * STEP)},NSW1,{price},5,2"
            for n, price in enumerate([300, 300, 40, 30, 20, 20])
        ]
        self.write("predispatch.csv", "LASTCHANGED,DATETIME,REGIONID,RRP,RAISE6SECRRP,LOWER6SECRRP", forecast)

    def now(self):
        return self.moment

    def write(self, name, header, rows):
        (self.directory / "data" / name).write_text("\n".join([header, *rows, ""]))

    def write_price(self, start, price=400):
        header = "SETTLEMENTDATE,REGIONID,RRP,RAISE6SECRRP,LOWER6SECRRP"
        self.write(
            f"dispatch-{start:%d%H%M}-{price}.csv", header, [f"{self._aemo(start + STEP)},NSW1,{price},5,2"]
        )

    def publish_price(self, start, price=400):
        self.write_price(start, price)
        self.ingest()

    def configure(self, rolling=(), **tables):
        rolling = {"horizon": ["1x5min", "4x30min"], "fcas": ["6SEC"]} | dict(rolling)
        top = 'name = "fleet"\nmarket = "nem"\nzone = "NSW1"\nhomes = "homes.csv"\ndata = ["data"]\n'
        self.path.write_text(top + toml_tables(rolling=rolling, **tables))
        return self

    def trade_through(self, gateway, **operations):
        return self.configure(
            {"bid_rules": "nem"}, trading={"gateway": gateway}, operations=operations
        ).ingest()

    def ingest(self):
        inputs = PortfolioInputs(load_portfolio(self.path))
        ingest(self.ledger, inputs, inputs.listed())
        return self

    def runner(self):
        return LiveRunner.of(self.ledger, load_portfolio(self.path), self.now)

    def commit_without_sending(self, start=None):
        """What a runner leaves behind if it is killed straight after its commit."""
        job = self.runner().job("rolling", start or self.start)
        commit_first(
            self.ledger, "fleet", job.key("fleet"), decide(Snapshot(self.ledger, "fleet"), job).facts
        )
        return job

    def facts(self, event_type, party=None, topic=""):
        return Known(Snapshot(self.ledger, "fleet")).between(event_type, ALWAYS, party=party, topic=topic)

    def events(self, event_type, party=None, topic=""):
        return [fact.event for fact in self.facts(event_type, party, topic)]

    def assert_provable(self):
        assert verify_ledger(self.ledger).problems == []
        replay = replay_ledger(self.ledger)
        assert replay.runs and replay.differences == {}

    def _aemo(self, moment):
        return f"{moment.astimezone(START.tzinfo):%Y/%m/%d %H:%M:%S}"


def is_at_rest(issued):
    set_points = issued.set_points
    return not (set_points.battery_kw.any() or set_points.raise_kw.any() or set_points.lower_kw.any())
