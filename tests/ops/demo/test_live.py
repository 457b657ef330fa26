import os
from datetime import datetime, timedelta

import pandas as pd

from ops.demo.live import throwaway_home, write_live_example
from pipelines.feeds.reader import read_data
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.source import read_source
from pipelines.portfolio.file import load_portfolio


def test_the_generated_market_publishes_each_price_when_its_interval_starts(tmp_path):
    now = datetime.fromisoformat("2031-07-01T09:02+10:00")
    portfolio, feeds = write_live_example(tmp_path, now, homes=6, buses=3, profiles=2)

    def published_ends():
        paths = [
            entry.path for entry in load_portfolio(portfolio).data_files() if "-dispatch" in entry.path.name
        ]
        return pd.concat(map(pd.read_csv, paths))["SETTLEMENTDATE"].tolist()

    feeds.publish(now + timedelta(minutes=2))
    before = published_ends()
    assert before[-1] == "2031/07/01 09:05:00"
    feeds.publish(now + timedelta(minutes=3))
    assert published_ends() == [*before, "2031/07/01 09:10:00"]


def test_the_demo_stays_out_of_the_users_database_and_archive(monkeypatch):
    monkeypatch.setenv("FLEXLEDGER_DATABASE_URL", "postgresql:///mine")
    monkeypatch.setenv("FLEXLEDGER_ARCHIVE", "my-archive")
    before = dict(os.environ)
    with throwaway_home() as home:
        assert os.environ["FLEXLEDGER_HOME"] == str(home) and "FLEXLEDGER_DATABASE_URL" not in os.environ
        assert "FLEXLEDGER_ARCHIVE" not in os.environ
    assert os.environ == before and not home.exists()


def test_every_file_that_it_publishes_can_be_read(tmp_path):
    now = datetime.fromisoformat("2031-07-01T09:02+10:00")
    _, feeds = write_live_example(tmp_path, now, homes=6, buses=3, profiles=2)
    feeds.publish(now + timedelta(minutes=30))
    [path] = feeds.folder.glob("*093200-generated-profiles.csv")
    load = read_data(read_source(path), DataOptions(), None).series[0]
    assert set((load.end - load.start).astype(int)) == {1800}
