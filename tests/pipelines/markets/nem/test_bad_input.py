import pytest


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        (
            "portfolio.toml",
            "horizon",
            "horizn",
            "portfolio.toml, line 8: rolling.horizn: unknown key; did you mean",
        ),
        ("portfolio.toml", "[rolling]", "[roling]", "line 7: roling: unknown key; did you mean"),
        ("portfolio.toml", "market", "markte", "line 2: markte: unknown key; did you mean"),
        ("portfolio.toml", '"1x5min"', '"1x7min"', "line 8: rolling.horizon: '1x7min' is not"),
        ("portfolio.toml", '"NSW1"', '"NSW"', "line 3: zone: 'NSW' is not a NEM region"),
        ("portfolio.toml", '"nem"', "nem", "portfolio.toml: not valid TOML: Invalid value (at line 2"),
        (
            "portfolio.toml",
            '"generated-*.csv"',
            '{ file = "x.csv", unti = "kW" }',
            "line 5: data[1].unti: unknown",
        ),
        ("portfolio.toml", '"generated-*.csv"', '"generated-*.csv", "gone.csv"', "gone.csv: No such file"),
        ("homes.csv", "0.85", "1.85", "homes.csv, line 4"),
        (
            "generated-profiles.csv",
            "2025-01-13 10:00:00+10:00,p2,",
            "2025-01-13 10:00:00+10:00,p2,x",
            ", line 262",
        ),
    ],
)
def test_a_bad_file_gets_one_message_and_stores_nothing(cli, live, fleet, name, old, new, message):
    path = fleet.parent / name
    path.write_text(path.read_text().replace(old, new))
    refused = cli("run", "rolling", fleet, "--at", "2025-01-15T12:00", status=2)
    assert message in refused.err
    assert len(refused.err.splitlines()) == 1
    assert live.query("SELECT FROM events UNION ALL SELECT FROM arrays") == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("run", "rolling", "--at", "2025-01-15T12:02"), "such as 2025-01-15T12:00+10:00"),
        (("run", "rolling", "--at", "noon"), "--at noon: not a time"),
        (("run", "day-ahead", "--at", "2025-01-15"), "has no day-ahead run"),
        (("backtest", "--from", "2025-01-15", "--to", "2025-01-14"), "must be later"),
        (
            ("backtest", "--from", "2025-01-15", "--to", "2025-01-16", "--strategy", "flex"),
            "choose from energy-only",
        ),
    ],
)
def test_bad_arguments_are_named(cli, fleet, arguments, message):
    assert message in cli(*arguments, fleet, "--json", status=2).json["error"]
