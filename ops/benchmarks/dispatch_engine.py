"""The NEM dispatch engine against nempy, and its distance from AEMO's prices."""

from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from domain.core.nem_time import MARKET_TIME
from ops.benchmarks.measurement import Measurement, real_data
from ops.benchmarks.peers.engine_comparison import Comparison
from ops.examples.aemo_bid_tables import write_tables


def measure() -> list[Measurement]:
    """Speed, cost and prices beside nempy; with real data, also the distance from AEMO's prices."""
    if directory := real_data("aemo/bids-2022-01-01"):
        comparison = Comparison(directory)
        return _against_nempy(comparison, "AEMO's bids") + _against_aemo(comparison)
    with TemporaryDirectory() as scratch:
        write_tables(Path(scratch), datetime(2022, 1, 1, tzinfo=MARKET_TIME), intervals=12, units=390)
        return _against_nempy(Comparison(Path(scratch)), "generated bids of 390 units")


def _against_nempy(comparison: Comparison, sample: str) -> list[Measurement]:
    agreements = [comparison.with_nempy(end) for end in comparison.interval_ends]
    our_s, nempy_s = np.mean([(one.our_seconds, one.nempy_seconds) for one in agreements], axis=0)
    prices, not_unique = (
        sum(one.prices for one in agreements),
        sum(one.prices_not_unique for one in agreements),
    )
    return [
        Measurement(
            "speed against nempy",
            float(nempy_s / our_s),
            "x",
            f"{len(agreements)} intervals of {sample}; CPU time to build and solve one: "
            f"{our_s * 1000:.1f} ms against {nempy_s * 1000:.0f} ms",
            at_least=10,
        ),
        Measurement(
            "largest cost difference from nempy",
            max(one.cost_difference_per_hour for one in agreements),
            "AUD/h",
            "bids and violations together; nempy reads the tables and applies the FCAS rules itself",
            at_most=0.01,
        ),
        Measurement(
            "unique prices that differ from nempy's",
            sum(one.prices_wrong for one in agreements),
            "prices",
            f"of {prices:,}; another {not_unique} differ where both lie between the cost's left and right slopes",
            at_most=0,
        ),
    ]


def _against_aemo(comparison: Comparison) -> list[Measurement]:
    return [
        Measurement(
            f"distance from AEMO's energy prices, {variant}",
            float(errors[:, 0].mean()),
            "AUD/MWh",
            f"mean absolute, median {np.median(errors[:, 0]):.2f}; "
            f"for FCAS {errors[:, 1:].mean():.2f}, median {np.median(errors[:, 1:]):.2f}",
        )
        for variant, errors in comparison.errors_per_mwh().items()
    ]
