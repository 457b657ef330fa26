"""Several backtests at once: over a sweep of settings, and on the cores."""

import os
import signal
import threading

import pytest

from domain.core.errors import InputError
from pipelines.backtest import cores
from pipelines.backtest.runner import Backtest
from pipelines.backtest.sweep import combinations

PERIOD = ("--from", "2025-01-15T17:00", "--to", "2025-01-15T17:20", "--ignore-network")


@pytest.fixture
def portfolio(cli, tmp_path):
    cli("init", tmp_path / "example")
    return tmp_path / "example" / "portfolio.toml"


@pytest.fixture
def held_up(monkeypatch):
    """This process begins its first backtest only once a worker has taken one. Lists what it made itself."""
    made_here, taken, take, result = [], threading.Event(), cores._Team._take, Backtest.result

    def noted(team, *, only_built_in):
        if (number := take(team, only_built_in=only_built_in)) is not None and only_built_in:
            taken.set()
        return number

    def later(backtest, *arguments):
        assert taken.wait(120)
        made_here.append(backtest.ledger_name)
        return result(backtest, *arguments)

    monkeypatch.setattr(cores._Team, "_take", noted)
    monkeypatch.setattr(Backtest, "result", later)
    return made_here


def test_a_sweep_on_two_cores_gives_what_each_backtest_gives_alone(cli, portfolio, held_up, monkeypatch):
    sweep = ("--sweep", 'rolling.fcas=[],["6SEC","5MIN"]', "--sweep", "strategy=elastic,inelastic")
    results = cli("backtest", portfolio, *PERIOD, *sweep, "--jobs", 2, "--json").json["results"]
    assert [(each["swept"]["rolling.fcas"], each["strategy"]) for each in results] == [
        ([], "elastic"),
        ([], "inelastic"),
        (["6SEC", "5MIN"], "elastic"),
        (["6SEC", "5MIN"], "inelastic"),
    ]
    assert len({each["benefit"] for each in results}) > 2
    by_worker = next(each for each in results if each["ledger"] not in held_up)
    assert cli("replay", "--ledger", by_worker["ledger"], "--json").json["different"] == 0

    cli("db", "drop", "--ledger", by_worker["ledger"])
    fcas = f"rolling.fcas={by_worker['swept']['rolling.fcas']}"
    alone = cli("backtest", portfolio, *PERIOD, "--set", fcas, "--strategy", by_worker["strategy"], "--json")
    assert alone.json["results"] == [by_worker | {"swept": {}}]

    rows = cli("backtest", portfolio, *PERIOD, *sweep, "--jobs", 1).out.splitlines()
    assert rows[0].split()[:3] == ["rolling.fcas", "Strategy", "Benefit"]
    assert [row.split()[2] for row in rows[1:]] == [f"{each['benefit']:.2f}" for each in results]


def test_a_workers_bad_input_is_reported_as_ours_would_be(cli, portfolio, held_up):
    sweep = ("--sweep", "rolling.clearing=prices,engine", "--jobs", 2)
    assert "cannot backtest 2025-01-15 17:00" in cli("backtest", portfolio, *PERIOD, *sweep, status=2).err
    assert len(held_up) == 1


def test_a_worker_that_dies_fails_the_command(cli, portfolio, held_up, monkeypatch):
    send = cores._send

    def kill_first(pipe, message):
        os.kill(started[0].pid, signal.SIGKILL)
        send(pipe, message)

    def remembered(team):
        started.append(start(team))
        return started[-1]

    started, start = [], cores._Team._start_worker
    monkeypatch.setattr(cores._Team, "_start_worker", remembered)
    monkeypatch.setattr(cores, "_send", kill_first)
    assert "died" in cli("backtest", portfolio, *PERIOD, "--sweep", "seed=1,2", "--jobs", 2, status=1).err


def test_values_that_make_the_same_backtest_share_it(cli, portfolio):
    sweep = ("--sweep", "rolling.sustain_minutes=5,5.0", "--strategy", "elastic", "--json")
    first, second = cli("backtest", portfolio, *PERIOD, *sweep).json["results"]
    assert first["ledger"] == second["ledger"]


def test_a_swept_strategy_has_its_share_of_the_perfect_one_with_the_same_settings(cli, portfolio):
    evening = ("--from", "2025-01-15T18:30", "--to", "2025-01-15T18:45", "--ignore-network")
    sweep = ("--sweep", "strategy=elastic,perfect", "--sweep", 'rolling.fcas=["6SEC"],["6SEC","5MIN"]')
    results = cli("backtest", portfolio, *evening, *sweep, "--jobs", 1, "--json").json["results"]
    gains = [each["gain_over_self_consumption"] for each in results]
    assert 0 < gains[2] != gains[3]
    assert [each["share_of_perfect"] for each in results] == pytest.approx(
        [gains[0] / gains[2], gains[1] / gains[3], 1, 1]
    )


def test_a_swept_date_is_text_in_the_json(cli, tmp_path):
    cli("init", tmp_path, "--market", "nem-tariffs")
    sweep = "tariffs.demand.import_per_kwh=[{ rate = 0.1, valid_from = 2024-07-01 }]"
    finished = cli(
        "backtest", tmp_path / "portfolio.toml", *PERIOD, "--sweep", sweep, "--strategy", "elastic", "--json"
    )
    assert finished.json["results"][0]["swept"] == {
        "tariffs.demand.import_per_kwh": [{"rate": 0.1, "valid_from": "2024-07-01"}]
    }


def test_a_bad_value_stops_a_sweep_before_any_ledger_is_made(cli, portfolio):
    refused = cli("backtest", portfolio, *PERIOD, "--sweep", "rolling.sustain_minutes=5,-1", status=2)
    assert "sustain_minutes" in refused.err
    assert "elastic" not in cli("db", "list").out and "stochastic" not in cli("db", "list").out


@pytest.mark.parametrize(
    ("sweeps", "cause"),
    [
        (["seed"], "expected table.key=a,b,c"),
        (["seed=1,,2"], "expected table.key=a,b,c"),
        (["seed=1", "seed=2"], "already given by --sweep"),
        (["zone=SA1"], "already given by --set"),
        ([f"{key}=0,1,2,3,4,5,6,7,8,9,10" for key in "abc"], "1,331 combinations"),
    ],
)
def test_a_malformed_sweep_is_refused(sweeps, cause):
    with pytest.raises(InputError, match=cause):
        combinations(sweeps, ["zone=NSW1"])


def test_commas_inside_a_value_do_not_split_it():
    assert combinations(["""a={ b = 1, c = 2 }, "x,\\"y", 'z,'"""]) == [
        {"a": "{ b = 1, c = 2 }"},
        {"a": '"x,\\"y"'},
        {"a": "'z,'"},
    ]
