"""Made-up days for whole homes, in either market, small enough to work out on paper."""

import numpy as np
import pandas as pd

from tests.domain.markets.europe.cases import stamps

DAY, NEXT_DAY = "2024-06-12", "2024-06-13"  # a Wednesday, in a month of 30 days


def by_hour(usual, **spans):
    """`by_hour(50, _12_14=-100)` is 50 all day, but -100 from 12:00 to 14:00."""
    values = np.full(24, float(usual))
    for span, value in spans.items():
        values[slice(*map(int, span.split("_")[1:]))] = value
    return values


def write_days(folder, market, home, price, load_kw=0.0, pv_per_kw=0.0, tables=""):
    """One home, whose every day has the same hourly prices, load and PV."""
    is_nem = market == "nem"
    starts = stamps("2024-06-09", 7)
    if is_nem:
        starts = pd.date_range("2024-06-11T00:00+10:00", periods=4 * 288, freq="5min", name="interval_start")
    price, load_kw, pv_per_kw = (
        np.broadcast_to(values, 24)[starts.hour] for values in (price, load_kw, pv_per_kw)
    )
    names = ["energy_price"] if is_nem else ["day_ahead_price", "imbalance_price"]
    pd.DataFrame(dict.fromkeys(names, price) | {"temperature_c": 5.0}, starts).to_csv(folder / "prices.csv")
    pd.DataFrame({"profile": "p", "load_kw": load_kw, "pv_per_kw": pv_per_kw}, starts).to_csv(
        folder / "profile.csv"
    )
    pd.DataFrame([{"home": "h", "aggregator": "a", "profile": "p"} | home]).to_csv(
        folder / "homes.csv", index=False
    )
    own = 'zone = "NSW1"' if is_nem else 'zone = "NL"\nstrategy = "day-ahead"'
    rolling = '[rolling]\nhorizon = ["48x5min", "18x30min"]\nfcas = []\n' if is_nem else ""
    (folder / "portfolio.toml").write_text(
        f'name = "street"\nmarket = "{market}"\n{own}\nhomes = "homes.csv"\n'
        f'data = ["prices.csv", "profile.csv"]\n{rolling}{tables}\n'
    )
    return folder / "portfolio.toml"


def best_day(cli, portfolio, start=DAY, end=NEXT_DAY):
    """The backtest of a day whose prices, load and PV are known."""
    how = (
        ("--strategy", "perfect")
        if "NSW1" in portfolio.read_text()
        else ("--strategy", "day-ahead", "--foresight")
    )
    [result] = cli("backtest", portfolio, "--from", start, "--to", end, *how, "--json").json["results"]
    return result
