import subprocess
import sys
from datetime import date

import numpy as np
import pytest

import flexledger
from domain.core import errors
from domain.markets.nem.events import BidSubmitted
from persistence.ledger.ledger import Ledger
from tests.pipelines.markets.nem.fleets import events_of, write_fleet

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


def test_a_table_with_no_rows_still_has_its_columns(portfolio):
    [result] = flexledger.backtest(portfolio, *EVENING)
    paper, real = (flexledger.read_table(result.ledger, "statement", book=book) for book in ("paper", "real"))
    assert real.empty and not paper.empty
    assert list(real.columns) == list(paper.columns) and real["amount"].sum() == 0


def test_dates_are_accepted_and_checked(portfolio):
    with pytest.raises(flexledger.InputError, match="must be later"):
        flexledger.backtest(portfolio, date(2025, 1, 15), date(2025, 1, 15))


def test_its_types_are_its_own_and_its_errors_are_exported(portfolio, monkeypatch, tmp_path):
    for name in ("Result", "Forecast", "BatteryPrices", "Check", "Portfolio"):
        assert getattr(flexledger, name).__module__ == "flexledger"
    [result] = flexledger.backtest(portfolio, *EVENING)
    assert type(result) is flexledger.Result and result.benefit == sum(result.by_market.values())
    ours = {name for name, value in vars(errors).items() if isinstance(value, type)}
    assert ours <= set(flexledger.__all__)

    monkeypatch.setenv("FLEXLEDGER_DATABASE_URL", f"postgresql://nobody@/none?host={tmp_path}")
    for call in (lambda: flexledger.verify("live"), lambda: flexledger.backtest(portfolio, *EVENING)):
        with pytest.raises(flexledger.DatabaseUnavailable, match="connection"):
            call()


def _import_beside(folder, name):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text("MINE = True\n")
    command = [sys.executable, "-c", "import flexledger; print(flexledger.verify('live').ok)"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


@pytest.mark.parametrize("name", ["ops.py", "domain.py", "pipelines/__init__.py"])
def test_a_module_of_the_analysts_own_that_hides_ours_is_named(tmp_path, name):
    last_line = _import_beside(tmp_path, name).stderr.splitlines()[-1]
    assert last_line.startswith("ImportError: flexledger has a package named") and name in last_line


@pytest.mark.parametrize("name", ["migrations/__init__.py", "ops/notes.txt"])
def test_other_folders_of_those_names_do_no_harm(database, tmp_path, name):
    assert _import_beside(tmp_path, name).stdout == "True\n"
