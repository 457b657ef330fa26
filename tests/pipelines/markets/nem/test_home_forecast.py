"""A fleet too large to learn its daily shapes in one run."""

import numpy as np

from domain.markets.nem.events import HomeShapesLearned
from ops.examples import nem
from persistence.ledger.filters import EventFilter
from persistence.ledger.ledger import Ledger
from pipelines.markets.nem import home_forecast


def test_shapes_that_are_learned_over_several_runs_come_out_the_same(cli, database, tmp_path, monkeypatch):
    portfolio = nem.write(tmp_path, homes=8, buses=3, profiles=2, strategy="elastic").portfolio

    def learned(seed):
        period = ("--from", "2025-01-15T12:00", "--to", "2025-01-15T12:45", "--set", f"seed={seed}")
        ledger = Ledger.open(
            database, cli("backtest", portfolio, *period, "--json").json["results"][0]["ledger"]
        )
        assert cli("replay", "--ledger", ledger.name, "--json").json["different"] == 0
        rows = ledger.rows(EventFilter(types=[HomeShapesLearned.__name__], parties=["north"]))
        return [fact.event for fact in ledger.decode(list(rows))]

    [at_once] = learned(1)
    # The example has a week of history, which is 42 parts.
    monkeypatch.setattr(home_forecast, "_MOST_READ_A_RUN", 10 * len(at_once.homes))
    in_parts = learned(2)
    assert [each.read_until is None for each in in_parts] == [False] * 4 + [True]
    assert not np.allclose(in_parts[0].power_kw, at_once.power_kw)
    assert np.allclose(in_parts[-1].power_kw, at_once.power_kw, rtol=1e-6, atol=0)
