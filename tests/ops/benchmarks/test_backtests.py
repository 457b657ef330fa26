from ops.benchmarks.backtests import write_battery
from pipelines.portfolio.file import load_portfolio
from pipelines.portfolio.inputs import PortfolioInputs


def test_its_portfolio_is_read_as_one_battery(tmp_path):
    [homes] = PortfolioInputs(load_portfolio(write_battery(tmp_path))).homes.values()
    assert (homes.battery_kw.tolist(), homes.battery_kwh.tolist()) == ([5], [10])
