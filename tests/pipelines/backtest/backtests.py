"""Short periods of the NEM fleet and the European street, and their backtests."""

import pandas as pd

EVENING = ("--from", "2025-01-15T19:30", "--to", "2025-01-15T20:30")
DAYS = ("--from", "2024-01-09", "--to", "2024-01-12", "--strategy", "day-ahead")


def backtest(cli, *arguments):
    return cli("backtest", *arguments, "--json").json["results"]


def table(cli, name, result):
    return pd.DataFrame(cli("export", name, "--ledger", result["ledger"], "--json").json["rows"])
