"""Units' targets and enablement, as AEMO publishes them."""

import pandas as pd
import pytest

from domain.markets.nem.events import UnitResultsPublished
from tests.pipelines.feeds.reading import facts


def test_a_real_dispatch_file_is_read_as_pandas_reads_it(shared):
    path = shared / "data/aemo/bids-2022-01-01/DISPATCHLOAD_202201010000.csv.gz"
    read = [fact.event for fact in facts(path.read_bytes()) if isinstance(fact.event, UnitResultsPublished)]
    by_interval = pd.read_csv(path).sort_values("DUID").groupby("SETTLEMENTDATE")
    assert len(read) == 48
    for event, (_, rows) in zip(read, by_interval, strict=True):
        assert event.unit.tolist() == rows["DUID"].tolist()
        assert event.target_mw == pytest.approx(rows["TOTALCLEARED"].to_numpy())
        assert event.enabled_mw[:, event.services.index("raise_5min")] == pytest.approx(
            rows["RAISE5MIN"].to_numpy()
        )
