from datetime import date

import numpy as np
import pytest

import flexledger
from domain.bidding.events import BidSubmitted
from persistence.ledger import Ledger
from tests.rolling.fleets import events_of, write_fleet

EVENING = ("2025-01-15T18:00", "2025-01-15T18:30")

STRATEGY_FILE = """
import flexledger

@flexledger.strategy("from-a-file")
def never(forecast):
    return flexledger.BatteryPrices(-float("inf"), float("inf"))
"""


@pytest.fixture
def portfolio(database, tmp_path):
    return flexledger.load_portfolio(write_fleet(tmp_path / "fleet"))


def test_own_prices_become_the_bands_and_a_changed_strategy_is_noticed(database, portfolio):
    def supply(discharge_above):
        flexledger.strategy("fixed")(lambda forecast: flexledger.BatteryPrices(40, discharge_above))

    supply(150)
    [first] = flexledger.backtest(portfolio, *EVENING, "fixed")
    south = events_of(Ledger.open(database, first.ledger), BidSubmitted)[1].event.bid
    assert south.band_price_per_mwh[south.band_kw > 0] == pytest.approx([40, 150])
    assert flexledger.verify(first.ledger).ok
    assert flexledger.replay(first.ledger) == flexledger.Check(checked=18, problems=[])
    entries = flexledger.read_table(first.ledger, "entries")
    assert set(entries.market) == set(first.by_market)

    supply(np.inf)
    assert not flexledger.replay(first.ledger).ok
    [second] = flexledger.backtest(portfolio, *EVENING, "fixed")
    assert "wear" in first.by_market and "wear" not in second.by_market


def test_the_commands_load_a_strategy_only_from_the_named_file(cli, tmp_path, monkeypatch):
    arguments = ("backtest", write_fleet(tmp_path / "fleet"), "--from", EVENING[0], "--to", EVENING[1])
    assert "FLEXLEDGER_STRATEGIES" in cli(*arguments, "--strategy", "from-a-file", status=2).err
    (tmp_path / "mine.py").write_text(STRATEGY_FILE)
    monkeypatch.setenv("FLEXLEDGER_STRATEGIES", str(tmp_path / "mine.py"))
    [result] = cli(*arguments, "--strategy", "from-a-file", "--json").json["results"]
    assert cli("replay", "--ledger", result["ledger"], "--json").json["different"] == 0


@pytest.mark.parametrize("answer", [(100, 50), (np.nan, 50), ([1, 2, 3], 50), None])
def test_an_impossible_answer_is_refused(portfolio, answer):
    flexledger.strategy("broken")(lambda forecast: answer)
    with pytest.raises(flexledger.InputError, match="strategy broken"):
        flexledger.backtest(portfolio, *EVENING, "broken")


def test_dates_are_accepted_and_checked(portfolio):
    with pytest.raises(flexledger.InputError, match="must be later"):
        flexledger.backtest(portfolio, date(2025, 1, 15), date(2025, 1, 15))
