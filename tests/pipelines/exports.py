"""Reading what `flexledger export` prints."""

import csv
import io

import pandas as pd


def exported_rows(cli, table, *options):
    """Every cell stays text, as it was printed."""
    return list(csv.DictReader(io.StringIO(cli("export", table, *options).out)))


def exported(cli, table, ledger="live", *options):
    return pd.read_csv(io.StringIO(cli("export", table, "--ledger", ledger, *options).out))
