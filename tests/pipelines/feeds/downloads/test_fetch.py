import pytest

from domain.core.input_events import SeriesPublished
from pipelines.feeds.downloads import client
from tests.pipelines.feeds.downloads.servers import TOKEN, entsoe, nemweb, serving
from tests.pipelines.feeds.reading import at, zipped

PERIOD = ("--from", "2025-06-02", "--to", "2025-06-03")


@pytest.fixture
def portfolio(tmp_path, monkeypatch):
    monkeypatch.setattr(client, "SPACING_SECONDS", 0)
    (tmp_path / "homes.csv").write_text("home,aggregator,battery_kw,battery_kwh\nh1,a,5,10\n")

    def write(rest, market="europe", zone="NL"):
        path = tmp_path / "portfolio.toml"
        path.write_text(f'name = "p"\nmarket = "{market}"\nzone = "{zone}"\nhomes = "homes.csv"\n{rest}')
        return path

    return write


def test_fetched_history_can_be_backtested_and_holds_no_token(cli, live, portfolio):
    with serving(entsoe(at("2025-06-04T00:00+02:00"))) as server:
        path = portfolio(f'data = ["fetched"]\n[live_feed]\nsource = "entsoe"\nurl = "{server.url}"')
        assert cli("fetch", path, *PERIOD, "--json").json["files"]
        assert cli("fetch", path, *PERIOD, "--json").json["files"] == []
    cli("ingest", path)
    payloads = live.query("SELECT type, payload FROM events WHERE ledger_id = %(ledger)s")
    assert SeriesPublished.__name__ in {event_type for event_type, _ in payloads}
    assert TOKEN not in str(payloads) and server.url not in str(payloads)
    (result,) = cli("backtest", path, *PERIOD, "--strategy", "day-ahead", "--foresight", "--json").json[
        "results"
    ]
    # The stand-in's price is flat within a day, so there is nothing to earn and nothing need be lost.
    assert result["benefit"] == pytest.approx(0, abs=1e-6)


def test_a_fetch_that_finds_nothing_fails(cli, portfolio):
    with serving(nemweb({})) as server:
        path = portfolio(f'[live_feed]\nsource = "nemweb"\nurl = "{server.url}"', "nem", "SA1")
        assert "NEMWEB has no DISPATCHIS files" in cli("fetch", path, *PERIOD, status=1).err


@pytest.mark.parametrize(
    ("rules", "first_price", "first_forecast"), [("continuous", 19, 19), ("nem", 11, 18)]
)
def test_only_the_history_that_runs_read_is_downloaded(cli, portfolio, rules, first_price, first_forecast):
    reports = {"DISPATCHIS": "DispatchIS", "P5MIN": "P5", "PREDISPATCHIS": "PredispatchIS"}
    files = {
        f"/Reports/Archive/{folder}_Reports/PUBLIC_{name}_202506{day:02}.zip": zipped(report="made up")
        for name, folder in reports.items()
        for day in range(1, 31)
    }
    with serving(nemweb(files)) as server:
        tables = f'[rolling]\nbid_rules = "{rules}"\n[live_feed]\nsource = "nemweb"\nurl = "{server.url}"'
        fetched = cli(
            "fetch", portfolio(tables, "nem", "SA1"), "--from", "2025-06-20", "--to", "2025-06-21", "--json"
        ).json
    days = {name: [int(path[-6:-4]) for path in fetched["files"] if f"_{name}_" in path] for name in reports}
    assert fetched["missing"] == [] and days == {
        "DISPATCHIS": list(range(first_price, 23)),
        "P5MIN": [19, 20],
        "PREDISPATCHIS": list(range(first_forecast, 21)),
    }
