"""The warnings about settings and columns that a strategy does not use."""

from importlib import import_module
from pkgutil import resolve_name

import pytest

from domain.assets.homes import Homes
from domain.core.backtest_settings import USUAL_DELAY_MINUTES
from ops.cli.examples import ExampleName
from ops.stack.supervisor import take_in
from pipelines.engine.wiring import (
    COMMON_SECTIONS,
    MARKETS,
    OWN_STRATEGIES,
    STRATEGIES,
    find_market,
    find_strategy,
)
from pipelines.live.live_portfolio import LivePortfolio
from pipelines.portfolio.file import PortfolioKeys, load_portfolio
from pipelines.portfolio.unused import unused_warnings
from pipelines.portfolio.usage import OWN_STRATEGY_DOES, RULES, STRATEGY_DOES, Does
from tests.pipelines.markets.local.cases import DAY, results, write_street

GRID = '[grid]\ncase = "grid.m"\n'
ZONES = {"nem": 'zone = "SA1"', "europe": 'zone = "NL"', "redispatch": ""}


def test_every_strategy_says_what_it_does_and_its_runs_agree():
    assert {market: set(own) for market, own in STRATEGY_DOES.items()} == {
        market: set(own) for market, own in STRATEGIES.items()
    }
    assert OWN_STRATEGY_DOES.keys() == OWN_STRATEGIES.keys()
    by_step = {
        "bid-from-homes": Does.REDISPATCH,
        "offer-limits": Does.IMBALANCE_RUNS,
        "assess": Does.ASSESS,
        "recourse": Does.LOCAL_MARKET,
        "negotiate": Does.NEGOTIATE,
    }
    for market, own in STRATEGY_DOES.items():
        for name, does in own.items():
            steps = {step.name for kind in find_strategy(market, name).kinds for step in kind.steps}
            assert {step for step, what in by_step.items() if what in does} == steps & by_step.keys(), name


def test_every_rule_names_settings_and_columns_that_exist():
    sections = [
        *map(resolve_name, COMMON_SECTIONS),
        *(s for name in MARKETS for s in find_market(name).sections),
    ]
    known = {*PortfolioKeys.model_fields, *(f"column:{name}" for name in Homes.model_fields)}
    known |= {section.section for section in sections}
    known |= {f"{section.section}.{key}" for section in sections for key in section.model_fields}
    known |= {f"backtest.delay_minutes.{feed}" for feed in USUAL_DELAY_MINUTES}
    named = {name.split(".*")[0] for rule in RULES for name in rule.names.split() if not name.endswith("_*")}
    assert named <= known


@pytest.mark.parametrize(
    ("market", "strategy", "tables", "columns", "unused"),
    [
        (
            "nem",
            "elastic",
            "[backtest]\ndelay_minutes.imbalance = 5",
            {},
            ["backtest.delay_minutes.imbalance"],
        ),
        ("nem", "elastic", "[admm]\ntolerance_w = 2", {}, ["[admm]"]),
        (
            "nem",
            "admm",
            '[admm]\n[feeder]\ncase = "f.m"\nlimits = "first-step"',
            {"bus": 1},
            ["feeder.limits"],
        ),
        ("nem", "elastic", "[nem_rules]\nscheduled = false", {"bus": 1}, ["[nem_rules]"]),
        ("nem", "energy-only", '[rolling]\nfcas = ["6SEC"]\nsolver = "fast"', {}, ["rolling.fcas"]),
        (
            "nem",
            "energy-only",
            '[rolling]\nbid_rules = "nem"\n[nem_rules.units.a]\nfcas.raise_6sec = { max_mw = 1 }',
            {},
            ["[nem_rules.units.a.fcas]"],
        ),
        ("nem", "elastic", "[tariffs.a]\n[tariffs.b]", {"tariff": "a"}, ["[tariffs.b]"]),
        ("nem", "perfect", "[redispatch]\ninterval_minutes = 15", {}, ["[redispatch]"]),
        ("europe", "flex", "[local_market]\nresale = false\n[dso]", {"bus": ""}, ["[local_market]"]),
        ("europe", "flex", "", {"Bus": 3, "feeder": "f"}, ["the column feeder", "the column Bus"]),
        ("europe", "robust", GRID, {"bus": 3}, []),
        (
            "europe",
            "day-ahead",
            GRID + "[dso]\nimport_limit_kw = 5",
            {"bus": 3},
            ["[dso]", "[grid]", "the column bus"],
        ),
        (
            "europe",
            "day-ahead",
            '[dso]\ncontracts = { c = "capacity-limit" }\nlimit_margin_kw = 1\nsingle_option = true',
            {},
            ["dso.single_option"],
        ),
        (
            "europe",
            "robust",
            "[local_market]\nprice_band = 0.1\nbuy_budget_hours = 1",
            {},
            ["local_market.buy_budget_hours"],
        ),
        ("europe", "multi-range", "[community]\nimbalance_minutes = 30", {}, ["community.imbalance_minutes"]),
        (
            "redispatch",
            "auction",
            GRID,
            {"bus": 1, "ev_kw": 7, "ev_kwh": 50, "tariff": "a"},
            ["the column ev_kw, the column ev_kwh", "the column tariff"],
        ),
        (
            "europe",
            "flex",
            '[operations]\nunits = { a = "A1" }\nsilent_share = 0.5',
            {},
            ["operations.silent_share"],
        ),
        ("redispatch", "auction", f'zone = "NL"\n{GRID}', {}, ["zone"]),
        ("redispatch", "auction", f'zone = "NL"\n{GRID}[trading]\ngateway = "file"', {}, []),
        ("redispatch", "auction", GRID, {"pv_kw": 5}, ["the column pv_kw"]),
        ("redispatch", "auction", GRID, {"pv_kw": 5, "Export limit kW": 5}, []),
    ],
)
def test_just_what_is_written_and_unused_is_named(tmp_path, market, strategy, tables, columns, unused):
    columns = {"home": "h1", "aggregator": "a"} | columns
    (tmp_path / "homes.csv").write_text(f"{','.join(columns)}\n{','.join(map(str, columns.values()))}\n")
    keys = f'name = "p"\nmarket = "{market}"\nstrategy = "{strategy}"\nhomes = "homes.csv"\n{ZONES[market]}\n'
    (path := tmp_path / "portfolio.toml").write_text(keys + tables)
    warnings = unused_warnings(load_portfolio(path))
    assert [each.split(f"strategy {strategy} does not use ")[1].split(": ")[0] for each in warnings] == unused


@pytest.mark.parametrize("name", ExampleName)
def test_no_example_warns(tmp_path, name):
    example = import_module(f"ops.examples.{name.name.lower()}").write(tmp_path)
    assert unused_warnings(load_portfolio(example.portfolio)) == []


def test_no_shared_case_warns(shared):
    paths = list(shared.glob("cases/*/*.toml"))
    assert paths and [each for path in paths for each in unused_warnings(load_portfolio(path))] == []


def test_each_command_warns_once_and_goes_on(cli, live, tmp_path):
    street = write_street(tmp_path)
    street.write_text(street.read_text() + "[community]\nimbalance_minutes = 30\n")
    warning = "strategy multi-range does not use community.imbalance_minutes"
    assert cli("ingest", street, "--json").err.count(warning) == 1
    assert cli("run", "day-ahead", street, "--at", "2025-01-03").err.count(warning) == 1
    assert sum(warning in each for each in take_in(LivePortfolio(live, street))) == 1
    strategies = ("--strategy", "multi-range", "--strategy", "day-ahead")
    said = cli("backtest", street, *DAY, *strategies, "--set", "dso.import_limit_kw=9").err
    assert said.count(warning) == said.count("strategy day-ahead does not use [dso] (given with --set)") == 1
    assert said.count("does not use [dso]") == said.count("does not use [local_market]:") == 1


def test_what_is_called_unused_changes_nothing(cli, tmp_path):
    street = write_street(tmp_path)
    changes = [
        "seed=7",
        "community.imbalance_minutes=60",
        "local_market.resale=false",
        "local_market.scenarios=1",
    ]
    changes += ["local_market.range_weights=[0.9, 0.1]", "local_market.buy_budget_hours=0"]
    options = ["--strategy", "robust", *(word for each in changes for word in ("--set", each))]
    changed = cli("backtest", street, *DAY, *options, "--json")
    assert all(f"{each.split('=')[0]} (given with --set)" in changed.err for each in changes)
    plain = results(cli, street, *DAY, "--strategy", "robust")["robust"]
    assert [(each["by_market"], each["figures"]) for each in changed.json["results"]] == [
        (plain["by_market"], plain["figures"])
    ]
    replayed = cli(
        "replay", "--ledger", plain["ledger"], *options, "--set", "local_market.gap=0.01", "--json"
    )
    assert all(each.split("=")[0] in replayed.err for each in changes)
    assert "local_market.gap" not in replayed.err and replayed.json["different"] == 0
