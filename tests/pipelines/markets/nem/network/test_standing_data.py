import shutil

import numpy as np
import pytest

from domain.core.errors import InputError
from domain.grid.events import FeedersRegistered
from domain.grid.power_flow import power_flow
from pipelines.portfolio.file import load_portfolio
from pipelines.portfolio.inputs import PortfolioInputs
from tests.domain.grid.generated import case_text

TABLES = 'buses = "buses.csv"\nlines = "lines.csv"\n'
FILES = {
    "homes.csv": "home,aggregator,bus,pv_kw\nh1,a,farm,5\nh2,a,mill,5\n",
    "buses.csv": "bus,base_kv,load_kw,load_kvar\nsub,10,,\nfarm,10,100,20\nmill,10,50,\n",
    "lines.csv": "from_bus,to_bus,r_ohm,x_ohm,rating_a,in_service\n"
    "sub,farm,5,2,100,\nmill,farm,3,1,,\nmill,sub,1,1,,no\n",
}
BUSES = [(1, 3, 0, 0, 0, 0), (2, 1, 0.1, 0.02, 0, 0), (3, 1, 0.05, 0, 0, 0)]
BRANCHES = [(1, 2, 0.05, 0.02, 0, 0, 0, 1), (3, 2, 0.03, 0.01, 0, 0, 0, 1)]
NUMBERED_HOMES = "home,aggregator,bus,pv_kw\nh1,a,2,5\n"


def load(directory, table=TABLES, files=None):
    for name, text in (FILES | (files or {})).items():
        (directory / name).write_text(text)
    path = directory / "portfolio.toml"
    path.write_text(f'name = "p"\nmarket = "nem"\nzone = "SA1"\nhomes = "homes.csv"\n[feeder]\n{table}')
    file = load_portfolio(path)
    facts = PortfolioInputs(file).standing_facts(file.portfolio)
    return next(fact.event.feeders for fact in facts if isinstance(fact.event, FeedersRegistered))


def test_tables_and_a_case_of_the_same_feeder_give_the_same_power_flow(tmp_path):
    [from_tables] = load(tmp_path)
    files = {
        "f.m": case_text(BUSES, BRANCHES),
        "homes.csv": NUMBERED_HOMES,
        "r.csv": "from_bus,to_bus,rating_a\n2,1,100\n",
    }
    [from_case] = load(tmp_path, 'case = "f.m"\nratings = "r.csv"', files)
    assert from_tables.rating_kva.tolist() == [np.inf, pytest.approx(1732.05), np.inf]
    flows = [power_flow(feeder, np.zeros(3)) for feeder in (from_tables, from_case)]
    assert flows[0].voltage_pu[0, 2] == pytest.approx(0.9905, abs=1e-4)
    assert flows[0].levels == pytest.approx(flows[1].levels)


def test_settings_reach_the_feeder(tmp_path):
    [feeder] = load(
        tmp_path, TABLES + "case_load_share = 0.5\nsource_voltage_pu = 1.02\nvoltage_limits_pu = [0.9, 1.1]"
    )
    assert feeder.fixed_kw.tolist() == [0, -50, -25]
    assert (feeder.source_voltage_pu, feeder.lowest_voltage_pu, feeder.highest_voltage_pu) == (1.02, 0.9, 1.1)


def test_each_named_feeder_reads_its_own_file(tmp_path):
    files = {
        "homes.csv": "home,aggregator,feeder,bus,pv_kw\nh1,a,east,2,5\nh2,b,west,2,5\n",
        "east.m": case_text(BUSES, BRANCHES),
        "west.m": case_text(BUSES[:2], BRANCHES[:1]),
    }
    assert [(f.name, len(f)) for f in load(tmp_path, 'case = "{feeder}.m"', files)] == [
        ("east", 3),
        ("west", 2),
    ]
    assert [len(feeder) for feeder in load(tmp_path, 'case = "east.m"', files)] == [3, 3]
    files["homes.csv"] = files["homes.csv"].replace("west", "../west")
    with pytest.raises(InputError, match="cannot be part of a file's name"):
        load(tmp_path, 'case = "{feeder}.m"', files)


@pytest.mark.parametrize(
    ("name", "old", "new", "complaint"),
    [
        (
            "homes.csv",
            "mill",
            "barn",
            "homes.csv, line 3: home 'h2' is on bus 'barn', which the feeder does not have",
        ),
        ("homes.csv", "mill", "", "homes.csv, line 3: home 'h2' has no bus"),
        ("lines.csv", ",no", ",yes", "lines.csv: line mill-farm closes a loop"),
        (
            "lines.csv",
            "3,1,,",
            "3,1,,no",
            "lines.csv: no line in service joins the source to the island of bus mill",
        ),
        ("lines.csv", "mill,farm", "mill,barn", "lines.csv, line 3: the feeder has no bus 'barn'"),
        ("lines.csv", "5,2", "-5,2", "lines.csv, line 2: r_ohm is -5"),
        ("lines.csv", "100", "0", "lines.csv, line 2: a rating must be above 0"),
        ("lines.csv", "rating_a", "rating_amps", "unknown column 'rating_amps'"),
        ("buses.csv", "mill", "farm", "buses.csv, line 4: this bus is listed twice"),
    ],
)
def test_a_wrong_file_is_refused_by_name_and_cause(tmp_path, name, old, new, complaint):
    with pytest.raises(InputError, match=complaint):
        load(tmp_path, files={name: FILES[name].replace(old, new)})


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        ("", "give either case, or buses with lines"),
        ('buses = "buses.csv"', "buses and lines go together"),
        (TABLES + "voltage_limits_pu = [1.05, 0.95]", "a lower and a higher limit"),
        (TABLES + "voltage_margin_pu = 0.06", "leaves no room"),
        (TABLES + 'ratings = "r.csv"', "r.csv, line 2: line mill-sub is listed twice, or is not in service"),
    ],
)
def test_wrong_settings_are_refused(tmp_path, table, complaint):
    with pytest.raises(InputError, match=complaint):
        load(tmp_path, table, {"r.csv": "from_bus,to_bus,rating_kva\nmill,sub,50\n"})


def test_a_meshed_grid_is_refused_with_exit_status_2_and_nothing_stored(shared, example, tmp_path, cli, live):
    shutil.copytree(example, tmp_path / "p")
    path = tmp_path / "p/portfolio.toml"
    path.write_text(
        path.read_text().split("[feeder]")[0] + f"[feeder]\ncase = '{shared}/data/networks/case39.m'"
    )
    assert "closes a loop" in cli("ingest", path, status=2).err
    assert live.head()[0] == 0


def test_inspect_counts_a_feeder_table(tmp_path, cli):
    load(tmp_path)
    buses, lines = (cli("inspect", tmp_path / name, "--json").json for name in ("buses.csv", "lines.csv"))
    assert (buses["buses"], buses["load_mw"], lines["branches"]) == (3, 0.15, 3)
